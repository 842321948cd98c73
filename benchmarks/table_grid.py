"""`decompose` against earlier releases, on matrices whose low-rank part is known.

    python -m benchmarks.table_grid FIRST LAST CHECKOUT...

It runs the grid's cases from FIRST to before LAST, and lists those with over 1.5 times the least
error of the checkouts. Then come the clustered outliers, and the CPU time on shaded pictures.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks import table_problems
from benchmarks.table_problems import grid, relative_error, shaded_pictures

_CLUSTERED, _PIXELS = ("song", "faces", "death_rates"), (900, 9000)
_WORSE, _EXACT = 1.5, 1e-8
_ROUNDS = 2


def measure(first: int, last: int, checkout: str) -> dict[str, Any]:
    sys.path.insert(0, checkout)
    from rpca_cli import RpcaError, decompose

    def error(matrix: Any, truth: Any, **options: Any) -> float:
        try:
            return relative_error(decompose(matrix, threads=1, **options).low_rank, truth)
        except RpcaError:
            return float("inf")

    def seconds(pixels: int) -> float:
        matrix, start = shaded_pictures(pixels)[0], time.process_time()
        decompose(matrix, threads=1)
        return time.process_time() - start

    return {
        "grid": [error(*case.build(), **case.options) for case in grid()[first:last]],
        "clustered": [error(*getattr(table_problems, name)()) for name in _CLUSTERED],
        "seconds": [min(seconds(pixels) for _ in range(_ROUNDS)) for pixels in _PIXELS],
    }


def compare(first: int, last: int, checkouts: list[str]) -> None:
    def in_own_process(checkout: str) -> Any:
        call = f"measure({first}, {last}, {checkout!r})"
        script = f"from benchmarks.table_grid import *; print(json.dumps({call}))"
        return json.loads(subprocess.check_output([sys.executable, "-c", script]))

    found = [in_own_process(each) for each in (str(Path(__file__).parents[1]), *checkouts)]
    cases, worse = grid()[first:last], 0
    for case, ours, *theirs in zip(cases, *(each["grid"] for each in found), strict=True):
        if ours > max(_WORSE * min(theirs), _EXACT):
            worse += 1
            print(f"{case}: {ours:.2g} against {min(theirs):.2g}")
    print(f"{worse} of {len(cases)} cases are worse. Below: this tree, then each checkout.")
    for key, names in (("clustered", _CLUSTERED), ("seconds", _PIXELS)):
        for name, *values in zip(names, *(each[key] for each in found), strict=True):
            print(key, name, *(f"{value:.3g}" for value in values))


if __name__ == "__main__":
    compare(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
