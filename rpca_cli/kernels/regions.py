"""Passes over masks, whose samples are zero or one other value.

Connected regions are found among runs, which are far fewer than pixels. A run is its row, its first
column, the column after its last, and the index of its region's first run.
"""

from typing import Any

import numpy as np

from rpca_cli.kernels.calling import inner_loop, kernel
from rpca_cli.kernels.lanes import reflected, run_end

# Of smoothing weights, which are whole numbers.
WEIGHT_SUM = 256


@kernel
def smooth_and_threshold(picture: Any, weights: Any, down: Any, across: Any, out: Any) -> None:
    """255 where the bytes of `picture`, smoothed along both axes, are over half their range.

    `down` is scratch space of 16 bits for a row and the weights' reach, `across` of 32 for a row.
    """
    height, width = picture.shape
    reach, half = weights.size // 2, 255 * WEIGHT_SUM // 2
    middle = down[reach : reach + width]
    for y in range(height):
        for x in range(width):
            middle[x] = across[x] = 0
        for tap in range(weights.size):
            row, weight = picture[reflected(y + tap - reach, height)], weights[tap]
            for x in range(width):
                middle[x] += weight * row[x]
        for step in range(1, reach + 1):
            down[reach - step] = middle[reflected(-step, width)]
            down[reach + width - 1 + step] = middle[reflected(width - 1 + step, width)]
        for tap in range(weights.size):
            shifted, weight = down[tap : tap + width], weights[tap]
            for x in range(width):
                across[x] += weight * shifted[x]
        marks = out[y]
        for x in range(width):
            marks[x] = 255 if across[x] >= np.int32(half * WEIGHT_SUM) else 0


@kernel
def dilate(mask: Any, half_widths: Any, flip: Any, rows: Any, out: Any) -> None:
    """By the shape whose rows have these half widths. With a `flip` of 255, it erodes.

    `rows` is two rows of zeros, each two longer than the mask's.
    """
    height, width = mask.shape
    reach = half_widths.size // 2
    for y in range(height):
        held, spare = rows[0], rows[1]
        inside = held[1:]
        for x in range(width):
            inside[x] = 0
        # What is taken in first is widened most often.
        for half_width in range(half_widths[reach], -1, -1):
            for other in range(max(0, y - reach), min(height, y + reach + 1)):
                if half_widths[other - y + reach] == half_width:
                    row = mask[other]
                    for x in range(width):
                        inside[x] |= row[x] ^ flip
            if half_width:
                after, wider = held[2:], spare[1:]
                for x in range(width):
                    wider[x] = held[x] | inside[x] | after[x]
                held, spare, inside = spare, held, wider
        marks = out[y]
        for x in range(width):
            marks[x] = inside[x] ^ flip


@inner_loop
def _root(runs: Any, run: int) -> int:
    while runs[run, 3] != run:
        runs[run, 3] = runs[runs[run, 3], 3]
        run = runs[run, 3]
    return run


@kernel
def label_runs(mask: Any, of_things: bool, runs: Any) -> int:
    """The runs of things, which touch at corners too, or else of the gaps between. Counts them."""
    count = above = 0
    for y in range(mask.shape[0]):
        row, start, first = mask[y], 0, count
        while start < row.size:
            stop = run_end(row, start)
            if (row[start] != 0) == of_things:
                runs[count, 0], runs[count, 1], runs[count, 2] = y, start, stop
                runs[count, 3] = count
                while above < first and runs[above, 2] + of_things <= start:
                    above += 1
                for other in range(above, first):
                    if runs[other, 1] >= stop + of_things:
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
def measure_regions(runs: Any, picture: Any, sums: Any) -> None:
    """At each region's first run: its left, top, right, bottom, area and samples of 255."""
    for run in range(len(runs)):
        y, start, stop, own = runs[run, 0], runs[run, 1], runs[run, 2], sums[runs[run, 3]]
        if runs[run, 3] == run:
            own[0], own[1], own[2], own[4], own[5] = start, y, stop, 0, 0
        samples, full = picture[y][start:stop], np.int32(0)
        for x in range(samples.size):
            full = np.int32(full + (samples[x] == 255))
        own[0], own[2], own[3] = min(own[0], start), max(own[2], stop), y + 1
        own[4] += stop - start
        own[5] += full


@kernel
def paint_regions(runs: Any, chosen: Any, value: int, mask: Any) -> None:
    """Set the regions that are `chosen` at their first runs."""
    for run in range(len(runs)):
        if chosen[runs[run, 3]]:
            samples = mask[runs[run, 0]][runs[run, 1] : runs[run, 2]]
            for x in range(samples.size):
                samples[x] = value
