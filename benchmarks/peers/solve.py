"""Runs a peer in its own environment: `python solve.py PEER MATRIX.npy LOW_RANK.npy OPTIONS`.

Prints the seconds of the solve alone.
"""

import contextlib
import json
import sys
import time

import numpy as np
from pyrpca import rpca_pcp_ialm
from rpca import RobustPCA


def solve(peer: str, source: str, target: str, options: str) -> float:
    matrix, keywords = np.load(source).astype(float), json.loads(options)
    started = time.perf_counter()
    if peer == "pyrpca":
        low_rank = rpca_pcp_ialm(matrix, max(matrix.shape) ** -0.5, verbose=False, **keywords)[0]
        seconds = time.perf_counter() - started
    else:
        with contextlib.redirect_stdout(None):
            fitted = RobustPCA(verbose=False, copy=False, **keywords).fit(matrix)
        seconds = time.perf_counter() - started
        # It fits the matrix less its column means.
        low_rank = fitted.L_ + fitted.mean_
    np.save(target, low_rank)
    return seconds


if __name__ == "__main__":
    print(solve(*sys.argv[1:]))
