"""Per-frame passes for masks: the residual in blocks of 2 x 2, and the network's inputs.

A frame is its planes of luma, Cb and Cr, the last two at half size. Its sides are even.
"""

import math
from typing import Any

import numpy as np

from rpca_cli.kernels.convolution import VALUE_BITS
from rpca_cli.kernels.jit import inner_loop, kernel

NETWORK_INPUTS = 32
INPUT_SCRATCH = NETWORK_INPUTS + 4
_ONE = 2**VALUE_BITS


@inner_loop
def _block_means(luma: Any, y: int, out: Any) -> None:
    f, top, bottom = np.float32, luma[2 * y], luma[2 * y + 1]
    for x in range(out.size):
        total = f(top[2 * x]) + f(top[2 * x + 1]) + f(bottom[2 * x]) + f(bottom[2 * x + 1])
        out[x] = f(0.25) * total


@inner_loop
def _tint_change(seen: Any, expected: Any, dimming: Any, neutral: Any, out: Any) -> None:
    for x in range(out.size):
        out[x] = np.float32(seen[x]) - neutral - dimming[x] * (np.float32(expected[x]) - neutral)


@inner_loop
def _dimming(seen: Any, expected: Any, out: Any) -> None:
    """Shade fades a colour as it dims it, down to half."""
    f = np.float32
    for x in range(out.size):
        share = (seen[x] + f(1)) / (abs(expected[x]) + f(1))
        share = share if share < f(1) else f(1)
        out[x] = share if share > f(0.5) else f(0.5)


@kernel
def block_changes(frame: Any, background: Any, neutral: Any, rows: Any, out: Any) -> None:
    """For each block: the change of luma, and the size of the change of colour that is no shade.

    `rows` is scratch space for four rows of `out`.
    """
    seen, expected, dimming, red = rows[0], rows[1], rows[2], rows[3]
    for y in range(out.shape[1]):
        luma, colour = out[0, y], out[1, y]
        _block_means(frame[0], y, seen)
        _block_means(background[0], y, expected)
        _dimming(seen, expected, dimming)
        _tint_change(frame[1][y], background[1][y], dimming, neutral, colour)
        _tint_change(frame[2][y], background[2][y], dimming, neutral, red)
        for x in range(luma.size):
            luma[x] = seen[x] - expected[x]
        for x in range(luma.size):
            colour[x] = math.sqrt(colour[x] * colour[x] + red[x] * red[x])


@kernel
def z_scores(changes: Any, deviations: Any, out: Any) -> None:
    """The larger of each block's two changes, in its deviations of a rise, a fall and colour."""
    for y in range(len(out)):
        luma, colour, scores = changes[0, y], changes[1, y], out[y]
        rising, falling, tinting = deviations[0, y], deviations[1, y], deviations[2, y]
        for x in range(scores.size):
            level, up, down = luma[x], rising[x], falling[x]
            bright, tinted = abs(level) / (up if level > 0 else down), colour[x] / tinting[x]
            scores[x] = bright if bright > tinted else tinted


@kernel
def plain_changes(frame: Any, other: Any, out: Any) -> None:
    """As `block_changes`, of two frames with a sample for each block, and with no thought of shade.

    All three are flat. The frames may lack their planes of colour.
    """
    f, count = np.float32, out.size // 2
    luma, colour = out[:count], out[count:]
    for at in range(count):
        luma[at] = f(frame[at]) - f(other[at])
    if frame.size == count:
        for at in range(count):
            colour[at] = 0
        return
    blue, red, its_blue, its_red = (
        frame[count:],
        frame[2 * count :],
        other[count:],
        other[2 * count :],
    )
    for at in range(count):
        across, down = f(blue[at]) - f(its_blue[at]), f(red[at]) - f(its_red[at])
        colour[at] = math.sqrt(across * across + down * down)


@kernel
def prominent_tiles(
    changes: Any, deviations: Any, watched: Any, levels: Any, side: int, rows: Any, out: Any
) -> None:
    """For each tile of that `side`: the most that a block in it stands out, alone or in a patch.

    A block's score is its change over its deviation, of which none counts as over `levels[0]`. It
    stands out by the mean score of 3 x 3 blocks, or by its own times `levels[1]`. Blocks count only
    where `watched`, and where a rise deviates by under `levels[2]`. `rows` is scratch space for
    five rows of zeros, each two longer than one of blocks.
    """
    f, height, width = np.float32, changes.shape[1], changes.shape[2]
    most, lone, known = levels[0], levels[1], levels[2]
    sums, tops = rows[3], rows[4, :width]
    for y in range(-1, height):
        # The scores of three rows are held. Past an edge, they are mirrored.
        if y + 1 < height:
            luma, colour, scores = changes[0, y + 1], changes[1, y + 1], rows[(y + 1) % 3]
            rising, falling, tinting = (
                deviations[0, y + 1],
                deviations[1, y + 1],
                deviations[2, y + 1],
            )
            for x in range(width):
                level, up, down, tint = luma[x], rising[x], falling[x], tinting[x]
                usual = up if level > 0 else down
                bright = abs(level) / (usual if usual < most else most)
                tinted = colour[x] / (tint if tint < most else most)
                scores[x] = bright if bright > tinted else tinted
        if y < 0:
            continue
        above, own = rows[abs(y - 1) % 3], rows[y % 3]
        below, middle, after = rows[(y + 1 if y + 1 < height else y - 1) % 3], sums[1:], sums[2:]
        for x in range(width):
            middle[x] = above[x] + own[x] + below[x]
        sums[0], sums[width + 1] = sums[2], sums[width - 1]
        kept, rising, marks = f(y % side > 0), deviations[0, y], watched[y]
        for x in range(width):
            patch, alone = (sums[x] + middle[x] + after[x]) * f(1 / 9), own[x] * lone
            score, before = patch if patch > alone else alone, tops[x] * kept
            tops[x] = score if (score > before) & (marks[x] != 0) & (rising[x] < known) else before
        if y % side == side - 1 or y == height - 1:
            tiles = out[y // side]
            for tile in range(tiles.size):
                top = f(0)
                for x in range(tile * side, min(width, (tile + 1) * side)):
                    top = tops[np.uintp(x)] if tops[np.uintp(x)] > top else top
                tiles[tile] = top


@inner_loop
def _signed_scores(change: Any, rising: Any, falling: Any, out: Any) -> None:
    for x in range(out.size):
        level, up, down = change[x], rising[x], falling[x]
        out[x] = np.float32(0.25) * level / (up if level > 0 else down)


@inner_loop
def _scaled(values: Any, zero: Any, gain: Any, out: Any) -> None:
    for x in range(out.size):
        out[x] = (values[x] - zero) * gain


@inner_loop
def _every_second(row: Any, gain: Any, out: Any) -> None:
    for x in range(out.size):
        out[x] = row[2 * x] * gain


@inner_loop
def _squashed(value: Any) -> Any:
    """x / (1 + |x|), in fixed point."""
    f = np.float32
    return np.int32(np.int32(f(_ONE) * value / (f(1) + abs(value)) + f(_ONE + 0.5)) - _ONE)


@kernel
def network_inputs(
    lumas: Any, chromas: Any, deviations: Any, history: Any, levels: Any, rows: Any, pairs: Any
) -> None:
    """The channels that docs/network.md lists, as the `pairs` that `convolve` reads.

    All else is float32. `lumas` are the frame's, the background's, their difference and the detail
    of each. `chromas` are the frame's Cb and Cr, then the background's. `history` is the change of
    luma one and two frames before, and the motion now and before. `levels` are the gain, the luma
    at which ratios are zero, neutral chroma and the middle luma. `rows` is scratch space for
    INPUT_SCRATCH rows of blocks. Where `pairs` is larger, the last row and column are repeated.
    """
    f = np.float32
    gain, dark, neutral, middle = levels[0], levels[1], levels[2], levels[3]
    seen, expected, spare, energy, out = rows[0], rows[1], rows[2], rows[3], rows[4:]
    words = energy.view(np.int32)
    for line in range(len(pairs) - 2):
        y = min(line, chromas.shape[1] - 1)
        rising, falling, tinting = deviations[0, y], deviations[1, y], deviations[2, y]
        overall, ratio, agreement = out[20], out[21], out[27]
        for x in range(spare.size):
            overall[x] = agreement[x] = energy[x] = 0
        for phase in range(4):
            row, first = 2 * y + phase // 2, phase % 2
            scores, own, usual = out[4 + phase], out[8 + phase], out[12 + phase]
            _every_second(lumas[2, row][first:], f(1), spare)
            _scaled(spare, f(0), gain / f(24), out[phase])
            _signed_scores(spare, rising, falling, scores)
            _every_second(lumas[3, row][first:], gain / f(4), own)
            _every_second(lumas[4, row][first:], gain / f(4), usual)
            for x in range(spare.size):
                overall[x] += f(0.25) * scores[x] * scores[x]
            for x in range(spare.size):
                agreement[x] += own[x] * usual[x]
                energy[x] += own[x] * own[x] + usual[x] * usual[x]
        _block_means(lumas[0], y, seen)
        _block_means(lumas[1], y, expected)
        _dimming(seen, expected, spare)
        for plane in range(2):
            chroma, before = chromas[plane, y], chromas[2 + plane, y]
            change, tint = out[16 + plane], out[18 + plane]
            for x in range(spare.size):
                change[x] = (chroma[x] - before[x]) * (gain / f(8))
            _tint_change(chroma, before, spare, neutral, tint)
            for x in range(spare.size):
                tint[x] *= f(0.25) / tinting[x]
                overall[x] += tint[x] * tint[x]
            _scaled(chroma, neutral, gain / f(24), out[23 + plane])
            _scaled(deviations[plane, y], f(0), gain / f(6), out[25 + plane])
            _signed_scores(history[plane, y], rising, falling, out[28 + plane])
            _scaled(history[2 + plane, y], f(0), f(1), out[30 + plane])
        for x in range(spare.size):
            overall[x] = math.sqrt(overall[x])
            agreement[x] *= f(4) / (energy[x] + f(0.3))
        for x in range(spare.size):
            both = abs(seen[x] - dark) + abs(expected[x] - dark) + f(1)
            ratio[x] = f(4) * (seen[x] - expected[x]) / both
        _scaled(seen, middle, gain / f(60), out[22])
        blocks = pairs[line + 1, 1:-1]
        for pair in range(NETWORK_INPUTS // 2):
            low, high = out[2 * pair], out[2 * pair + 1]
            for x in range(words.size):
                words[x] = (_squashed(low[x]) & 0xFFFF) | (_squashed(high[x]) << 16)
            for x in range(words.size):
                blocks[x, pair] = words[x]
            for x in range(words.size, len(blocks)):
                blocks[np.uintp(x), pair] = words[words.size - 1]
