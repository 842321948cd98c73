"""Draws a mask at full size from its cells on the working grid.

A frame is its planes of luma, Cb and Cr, the last two at half size.
"""

from typing import Any

import numpy as np

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import run_end


@inner_loop
def _squared_change(frame: Any, background: Any, y: int, x: int) -> Any:
    """Chroma has about half the range of luma, so it counts twice."""
    f = np.float32
    luma = f(frame[0][y, x]) - f(background[0][y, x])
    blue = f(frame[1][y >> 1, x >> 1]) - f(background[1][y >> 1, x >> 1])
    red = f(frame[2][y >> 1, x >> 1]) - f(background[2][y >> 1, x >> 1])
    return luma * luma + f(4) * (blue * blue + red * red)


@inner_loop
def _interpolated(cells: Any, down: float, across: float) -> Any:
    down = min(max(down, 0.0), cells.shape[0] - 1.001)
    across = min(max(across, 0.0), cells.shape[1] - 1.001)
    y, x = int(down), int(across)
    top = cells[y, x] + (across - x) * (float(cells[y, x + 1]) - cells[y, x])
    bottom = cells[y + 1, x] + (across - x) * (float(cells[y + 1, x + 1]) - cells[y + 1, x])
    return top + (down - y) * (bottom - top)


@inner_loop
def _largest_nearby(working: Any, row: int, column: int) -> Any:
    rows, columns = working[0][0].shape
    peak = np.float32(0)
    for y in range(max(0, row - 2), min(rows, row + 3)):
        reach = 2 - abs(y - row)
        for x in range(max(0, column - reach), min(columns, column + reach + 1)):
            change = _squared_change(working[0], working[1], y, x)
            peak = change if change > peak else peak
    return peak


@inner_loop
def _mark_rim(cells: Any, row: int, outwards: bool, rim: Any) -> None:
    """255 on the cells that border a gap; `outwards`, also on the gaps that border a cell."""
    own, above, below = cells[row], cells[max(0, row - 1)], cells[min(len(cells) - 1, row + 1)]
    either, after, later = np.uint8(255 if outwards else 0), own[1:], rim[1:]
    for x in range(rim.size):
        rim[x] = (own[x] ^ above[x]) | (own[x] ^ below[x])
    for x in range(after.size):
        rim[x] |= own[x] ^ after[x]
    for x in range(after.size):
        later[x] |= own[x] ^ after[x]
    for x in range(rim.size):
        rim[x] &= own[x] | either


@kernel
def draw_mask(
    cells: Any, working: Any, full: Any, level: Any, lefts: Any, rim: Any, mask: Any
) -> None:
    """Enlarge `cells` into the empty `mask`, and decide the pixels along their rim one by one.

    A rim pixel is foreground if the interpolated cells say so, and its change is at least `level`
    times the largest within two cells. `working` and `full` each hold a frame and its
    background. `lefts` are the mask's columns at which cells begin, and `rim` is a scratch row.
    """
    (rows, columns), (height, width) = cells.shape, mask.shape
    shrink_down, shrink_across = rows / height, columns / width
    for row in range(rows):
        top, bottom, start = row * height // rows, (row + 1) * height // rows, 0
        while start < columns:
            stop = run_end(cells[row], start)
            for y in range(top, bottom if cells[row, start] else top):
                inside = mask[y][lefts[start] : lefts[stop]]
                for x in range(inside.size):
                    inside[x] = 255
            start = stop
        _mark_rim(cells, row, rows != height or columns != width, rim)
        column = 0
        while column < columns:
            if not rim[column]:
                column = run_end(rim, column)
                continue
            least = np.float32(-1)
            for y in range(top, bottom):
                for x in range(lefts[column], lefts[column + 1]):
                    mask[y, x] = 0
                    down, across = (y + 0.5) * shrink_down - 0.5, (x + 0.5) * shrink_across - 0.5
                    if _interpolated(cells, down, across) > 127:
                        if least < 0:
                            least = level * level * _largest_nearby(working, row, column)
                        if _squared_change(full[0], full[1], y, x) >= least:
                            mask[y, x] = 255
            column += 1
