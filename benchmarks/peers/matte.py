"""`python matte.py IN.npz OUT.npz`: PyMatting's closed-form alpha and colours, and its CPU time."""

import sys
import time

import numpy as np
from pymatting import estimate_alpha_cf, estimate_foreground_ml


def solve(picture: np.ndarray, trimap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only the box around the figure is solved, as in rpca."""
    rows, columns = np.nonzero(trimap)
    box = np.s_[
        max(0, rows.min() - 4) : rows.max() + 5, max(0, columns.min() - 4) : columns.max() + 5
    ]
    alpha, colours = np.zeros(trimap.shape), np.zeros(picture.shape)
    alpha[box] = estimate_alpha_cf(picture[box], trimap[box])
    colours[box] = estimate_foreground_ml(picture[box], alpha[box])
    return alpha, colours


if __name__ == "__main__":
    given = np.load(sys.argv[1])
    pictures, alphas, seconds = given["pictures"] / 255, [], []
    # The first call compiles.
    solve(pictures[0], given["trimaps"][0, 0] / 2)
    for trimaps in given["trimaps"] / 2:
        started = time.process_time()
        alphas.append([solve(*pair)[0] for pair in zip(pictures, trimaps, strict=True)])
        seconds.append((time.process_time() - started) / len(pictures))
    np.savez(sys.argv[2], alphas=np.float32(alphas), seconds=seconds)
