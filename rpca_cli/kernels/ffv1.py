"""FFV1's Golomb-Rice coding (RFC 9043, sections 3 and 3.8.2), for a picture of 0 and 255 alone.

A general encoder works out a context for every pixel. A mask's row is nearly all a copy of the one
above, which is a run, and can be compared many pixels at a time.
"""

from typing import Any

import numpy as np

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import first_difference

# Each of three differences between neighbours is -1, 0 or 1, and opposite contexts are one.
CONTEXTS = 14
_DRIFT, _ERROR_SUM, _BIAS, _COUNT = range(4)
FIRST_STATE = (0, 4, 0, 1)
_RUN_BITS = np.array([*np.repeat(range(4), 4), *np.repeat(range(4, 8), 2), *range(8, 25)])


@inner_loop
def _put(out: Any, place: int, count: int, bits: int) -> int:
    """Write `count` bits, under 32, at bit number `place`. Returns the place after them."""
    byte, used = place >> 3, place & 7
    word = (np.int64(out[byte]) & (0xFF00 >> used)) << 32 | bits << (40 - used - count)
    for index in range(5):
        out[byte + index] = word >> (32 - 8 * index)
    return place + count


@inner_loop
def _rice_code(state: Any, difference: int) -> tuple[int, int]:
    """The code's length and bits; `state` adapts. Differences this small need no escape."""
    drift, error_sum, bias, count = state[_DRIFT], state[_ERROR_SUM], state[_BIAS], state[_COUNT]
    value, k = difference - bias, 0
    while count << k < error_sum:
        k += 1
    signed = -1 - value if 2 * drift + count < 0 else value
    folded = 2 * signed if signed >= 0 else -2 * signed - 1
    drift, error_sum = drift + value, error_sum + abs(value)
    if count == 128:
        drift, error_sum, count = drift >> 1, error_sum >> 1, count >> 1
    count += 1
    if drift <= -count:
        bias, drift = bias - 1, max(drift + count, 1 - count)
    elif drift > 0:
        bias, drift = bias + 1, min(drift - count, 0)
    state[_DRIFT], state[_ERROR_SUM], state[_BIAS], state[_COUNT] = drift, error_sum, bias, count
    return (folded >> k) + k + 1, (1 << k) + (folded & ((1 << k) - 1))


@inner_loop
def _level(sample: Any) -> int:
    """Differences are taken modulo 256, so 255 is one less than 0."""
    return -1 if sample else 0


@kernel
def code_slice(mask: Any, box: Any, blank: Any, states: Any, out: Any) -> int:
    """Code the slice of `mask` whose left, top, right and bottom are `box`. Returns its bytes.

    `blank` is a row of zeros, and `states` has FIRST_STATE for each of the CONTEXTS.
    """
    first, top, last, bottom = box
    width, place, run_index, corner = last - first, 0, 0, 0
    above = blank[:width]
    for y in range(top, bottom):
        row, x, run, in_run = mask[y][first:last], 0, 0, False
        while x < width or in_run:
            difference = context = 0
            if x < width:
                over, beyond = _level(above[x]), _level(above[min(x + 1, width - 1)])
                left = _level(row[x - 1]) if x else over
                diagonal = _level(above[x - 1]) if x else corner
                context = left - diagonal + 3 * (diagonal - over) + 9 * (over - beyond)
                difference = _level(row[x]) - (over if left == diagonal else left)
                difference = -difference if context < 0 else difference
                in_run = in_run or context == 0
                if in_run and difference == 0:
                    same = first_difference(row, above, x) if row[x] == above[x] else x + 1
                    run, x = run + same - x, same
                    continue
            if in_run:
                while run >= 1 << _RUN_BITS[run_index]:
                    run, run_index = run - (1 << _RUN_BITS[run_index]), run_index + 1
                    place = _put(out, place, 1, 1)
                if x == width:
                    place = _put(out, place, 1, 1) if run else place
                    break
                place = _put(out, place, 1 + _RUN_BITS[run_index], run)
                run, run_index, in_run = 0, max(0, run_index - 1), False
                difference = min(difference, 0)
            length, bits = _rice_code(states[abs(context)], difference)
            place, x = _put(out, place, length, bits), x + 1
        corner, above = _level(above[0]), row
    return (place + 7) >> 3
