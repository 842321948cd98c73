"""Passes over masks, whose samples are zero or one other value.

Connected regions are found among runs, which are far fewer than pixels. A run is its row, its first
column, the column after its last, and the index of its region's first run.

They take a fifth to a quarter of the CPU time of OpenCV's blur, morphology and connected
components. That saves 27% of a 720p job with the default outputs, and 20% of a 320 x 240 one that
writes only the mask.
"""

from typing import Any

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import run_end


@inner_loop
def _root(runs: Any, run: int) -> int:
    while runs[run, 3] != run:
        runs[run, 3] = runs[runs[run, 3], 3]
        run = runs[run, 3]
    return run


@kernel
def label_runs(mask: Any, of_objects: bool, runs: Any) -> int:
    """Labels the runs of objects (8-connected), or else of gaps (4-connected). Returns a count."""
    # With a plain 0, numba would compile the helpers twice: for that number, and for any.
    count = above = zero = len(runs[:0])
    for y in range(mask.shape[0]):
        row, start, first = mask[y], zero, count
        while start < row.size:
            stop = run_end(row, start)
            if (row[start] != 0) == of_objects:
                runs[count, 0], runs[count, 1], runs[count, 2] = y, start, stop
                runs[count, 3] = count
                while above < first and runs[above, 2] + of_objects <= start:
                    above += 1
                for other in range(above, first):
                    if runs[other, 1] >= stop + of_objects:
                        break
                    own, its = _root(runs, count), _root(runs, other)
                    runs[max(own, its), 3] = min(own, its)
                count += 1
            start = stop
        above = first
    for run in range(count):
        runs[run, 3] = runs[runs[run, 3], 3]
    return count


@kernel
def measure_regions(runs: Any, sums: Any) -> None:
    """At each region's first run: its left, top, right, bottom and area."""
    for run in range(len(runs)):
        y, start, stop, own = runs[run, 0], runs[run, 1], runs[run, 2], sums[runs[run, 3]]
        if runs[run, 3] == run:
            own[0], own[1], own[2], own[4] = start, y, stop, 0
        own[0], own[2], own[3] = min(own[0], start), max(own[2], stop), y + 1
        own[4] += stop - start


@kernel
def paint_regions(runs: Any, chosen: Any, value: int, mask: Any) -> None:
    """Set the regions that are `chosen` at their first runs."""
    for run in range(len(runs)):
        if chosen[runs[run, 3]]:
            samples = mask[runs[run, 0]][runs[run, 1] : runs[run, 2]]
            for x in range(samples.size):
                samples[x] = value
