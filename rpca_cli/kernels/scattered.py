"""Residuals, exact outlier limits and gradients of a matrix whose observed entries are scattered.

A line is a row or a column. Line i has the entries from `starts[i]` to `starts[i + 1]`, each with
a value and the index of the line that crosses it there. `own` arrays have a row for each line,
and `other` arrays one for each crossing line. A factor's rows are padded with zeros to whole
short vectors, so an entry costs a few vector operations at any usual rank.

Lines are padded to a multiple of LINE_MULTIPLE entries. The padding has the value zero and the
index of an extra crossing line whose factors are zero, so it adds nothing to any sum.
"""

import math
from typing import Any

from rpca_cli.kernels.groups import (
    GROUP,
    SHORT_VECTOR_BYTES,
    gathered,
    group_splat,
    index_at,
    lane,
    lane_count,
    short_splat,
    tallied_total,
    totals,
)
from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import if_greater, load, magnitude, prefetch, store, tally, total

LINE_MULTIPLE = 8
# A search for a limit interpolates for this many steps, and then bisects.
_INTERPOLATED_STEPS = 8
# A search starts above its guess by this share of it, divided by the entries in the line.
_GUESS_MARGIN = 0.5
# A factor of more bytes than this outgrows the cache, so its rows are fetched ahead of their use.
_CACHED_BYTES = 2 << 20
_ENTRIES_AHEAD = 16


@inner_loop
def _fetch_rows(factor: Any, indices: Any, entry: int) -> None:
    """Start fetching the rows of `factor` that are used _ENTRIES_AHEAD entries from now."""
    width = factor.shape[1]
    ahead = min(entry + _ENTRIES_AHEAD, indices.size - GROUP)
    for member in range(GROUP):
        row = index_at(indices, ahead + member) * width
        prefetch(factor, row)
        prefetch(factor, row + width // 2)
        prefetch(factor, row + width - 1)


@inner_loop
def _residuals(values: Any, indices: Any, entry: int, own: Any, line: int, other: Any) -> Any:
    """The group vector of Y - L from `entry` on, which is in `line`."""
    width = own.shape[1]
    row0 = index_at(indices, entry) * width
    row1 = index_at(indices, entry + 1) * width
    row2 = index_at(indices, entry + 2) * width
    row3 = index_at(indices, entry + 3) * width
    fit0 = fit1 = fit2 = fit3 = zero = short_splat(own.dtype.type(0))
    lanes = lane_count(zero)
    k = 0
    # Two vectors hold the usual ranks, and are quicker outside the loop.
    if width >= 2 * lanes:
        front = load(own, line * width, zero)
        back = load(own, line * width + lanes, zero)
        fit0 = front * load(other, row0, zero) + back * load(other, row0 + lanes, zero)
        fit1 = front * load(other, row1, zero) + back * load(other, row1 + lanes, zero)
        fit2 = front * load(other, row2, zero) + back * load(other, row2 + lanes, zero)
        fit3 = front * load(other, row3, zero) + back * load(other, row3 + lanes, zero)
        k = 2 * lanes
    while k < width:
        weights = load(own, line * width + k, zero)
        fit0 = fit0 + weights * load(other, row0 + k, zero)
        fit1 = fit1 + weights * load(other, row1 + k, zero)
        fit2 = fit2 + weights * load(other, row2 + k, zero)
        fit3 = fit3 + weights * load(other, row3 + k, zero)
        k += lanes
    fits = totals(fit0, fit1, fit2, fit3)
    return load(values, entry, fits) - fits


@kernel
def line_residuals(
    values: Any,
    indices: Any,
    starts: Any,
    own: Any,
    other: Any,
    band: int,
    cursors: Any,
    residuals: Any,
) -> None:
    """Write Y - L for the entries of some consecutive lines.

    Args:
        values: The entries of all lines, (entries,), as bytes or in the factors' type.
        indices: Their crossing lines, (entries,).
        starts: Where each of these lines starts, and where the last ends, (lines + 1,).
        own: These lines' factor, (lines, padded rank).
        other: The crossing lines' factor, (crossing lines + 1, padded rank).
        band: All the lines visit this many rows of `other` before any goes on, so that those rows
            stay in the cache. It does not change the result.
        cursors: A copy of `starts`, which is used up.
        residuals: The result, from entry `starts[0]` on.
    """
    first = starts[0]
    is_uncached = min(band, len(other)) * other.shape[1] * other.itemsize > _CACHED_BYTES
    band_end = 0
    while band_end < len(other):
        band_end += band
        for line in range(len(own)):
            entry = cursors[line]
            end = starts[line + 1]
            while entry < end and index_at(indices, entry) < band_end:
                if is_uncached:
                    _fetch_rows(other, indices, entry)
                store(
                    residuals, entry - first, _residuals(values, indices, entry, own, line, other)
                )
                entry += GROUP
            cursors[line] = entry


@inner_loop
def _count_from(residuals: Any, start: int, end: int, bound: Any) -> Any:
    """How many of the residuals from `start` to `end` have a size of `bound` or more."""
    bounds = short_splat(bound)
    smaller = short_splat(residuals.dtype.type(0))
    for entry in range(start, end, lane_count(bounds)):
        smaller = tally(smaller, bounds, magnitude(load(residuals, entry, bounds)))
    return end - start - tallied_total(smaller)


@inner_loop
def _largest_under(residuals: Any, start: int, end: int, bound: Any) -> Any:
    """The largest size under `bound` among the residuals from `start` to `end`, or else zero."""
    bounds = short_splat(bound)
    lanes = lane_count(bounds)
    largest = zero = short_splat(residuals.dtype.type(0))
    for entry in range(start, end, lanes):
        size = magnitude(load(residuals, entry, zero))
        size = if_greater(bounds, size, size, zero)
        largest = if_greater(size, largest, size, largest)
    found = lane(largest, 0)
    for place in range(1, lanes):
        found = max(found, lane(largest, place))
    return found


@inner_loop
def _next_largest(residuals: Any, start: int, end: int, allowed: int, guess: Any) -> Any:
    """The largest size among the residuals from `start` to `end`, once `allowed` are taken out.

    The answer is at least `low` and under `high`. Each step counts the sizes from some trial value
    on, and moves one of the two there. Once the count is right, the answer is the largest size
    under `high`. Ties may skip that count, so a step that passes no size tries that size next.
    The guess changes only the number of steps.
    """
    number = residuals.dtype.type
    low = number(0)
    high = number(math.inf)
    from_low = end - start
    from_high = 0
    # About how far a limit moves, as a share of itself, for each size that it passes.
    reach = 3.0 / from_low
    trial = guess
    is_stuck = False
    steps = 0
    while True:
        tries_largest = is_stuck or from_high == allowed or not low < trial < high
        if tries_largest:
            trial = _largest_under(residuals, start, end, high)
            if from_high == allowed:
                return trial
        count = _count_from(residuals, start, end, trial)
        is_stuck = not tries_largest and count in (from_low, from_high)
        if count <= allowed:
            high = trial
            from_high = count
        elif tries_largest:
            return trial
        else:
            low = trial
            from_low = count

        steps += 1
        if high == math.inf:
            trial = number(low * (1 + reach * (from_low - allowed)))
            reach *= 2
        elif low == 0:
            trial = number(high / (1 + reach * (allowed - from_high)))
            reach *= 2
        elif steps < _INTERPOLATED_STEPS:
            trial = number(low + (high - low) * (from_low - allowed) / (from_low - from_high))
        else:
            trial = number(math.sqrt(low) * math.sqrt(high))


@inner_loop
def _limit(residuals: Any, start: int, end: int, allowed: int, last: Any, neighbour: Any) -> Any:
    """A line's limit. The search starts from its `last` one or, if that is zero, a neighbour's."""
    number = residuals.dtype.type
    if allowed >= end - start:
        return number(0)
    # A search ends at once if it starts between the limit and the next larger size.
    guess = number(last * (1 + _GUESS_MARGIN / (end - start))) if last > 0 else neighbour
    return _next_largest(residuals, start, end, allowed, guess)


@kernel
def select_in_lines(residuals: Any, starts: Any, allowed: Any, limits: Any) -> None:
    """Write, for each line, the least size that at most `allowed` of its residuals exceed.

    Args:
        residuals: As `line_residuals` writes them.
        starts: Where each line starts, and where the last ends, (lines + 1,).
        allowed: A count for each line, (lines,).
        limits: Holds a guess for each line, or zero, and is set to the result, (lines,). That is
            zero for a line with no more than `allowed` entries. A good guess saves time.
    """
    found = residuals.dtype.type(1)
    for line in range(limits.size):
        start = starts[line] - starts[0]
        end = starts[line + 1] - starts[0]
        found = _limit(residuals, start, end, allowed[line], limits[line], found)
        limits[line] = found


@kernel
def sweep_lines(
    values: Any,
    indices: Any,
    starts: Any,
    own: Any,
    other: Any,
    selection: Any,
    own_limits: Any,
    other_limits: Any,
    clip: bool,
    own_probe: Any,
    other_probe: Any,
    own_sums: Any,
    other_sums: Any,
    own_beyond: Any,
    other_beyond: Any,
    residuals: Any,
) -> float:
    """With D the thresholded residual of some lines, add its products with both probes to the sums.

    Args:
        values: The entries of all lines, (entries,), as bytes or in the factors' type.
        indices: Their crossing lines, (entries,).
        starts: Where each of these lines starts, and where the last ends, (lines + 1,).
        own: These lines' factor, (lines, padded rank).
        other: The crossing lines' factor, (crossing lines + 1, padded rank).
        selection: None, or the `allowed` and `limits` of `select_in_lines` and a margin. Then each
            of `own_limits` is first raised, in place, to the line's exact limit plus the margin.
        own_limits: (lines,), none negative.
        other_limits: (crossing lines + 1,).
        clip: If true, an entry beyond both limits becomes the larger limit, with its own sign.
            If false, it becomes zero.
        own_probe: What D.T is multiplied by, usually `own` itself, (lines, padded width).
        other_probe: What D is multiplied by, (crossing lines + 1, padded width).
        own_sums: Gains D @ other_probe, (lines, padded width).
        other_sums: Gains D.T @ own_probe, (crossing lines + 1, padded width).
        own_beyond: Is set to each line's count beyond its own limit, (lines,).
        other_beyond: Gains each crossing line's count beyond its limit, (crossing lines + 1,).
        residuals: Scratch space for the longest line.

    Returns:
        The sum of D's squares.
    """
    number = residuals.dtype.type
    width = own_probe.shape[1]
    # With a constant here, the compiler would unroll the loop over the width, which is slower.
    lanes = SHORT_VECTOR_BYTES // residuals.itemsize
    zero = group_splat(number(0))
    one = group_splat(number(1))
    is_uncached = max(other.size, other_probe.size) * other.itemsize > _CACHED_BYTES
    found = number(1)
    energy = 0.0
    for line in range(own_limits.size):
        start = starts[line]
        end = starts[line + 1]
        for entry in range(start, end, GROUP):
            if is_uncached:
                _fetch_rows(other, indices, entry)
                _fetch_rows(other_probe, indices, entry)
                _fetch_rows(other_sums, indices, entry)
            store(residuals, entry - start, _residuals(values, indices, entry, own, line, other))
        if selection is not None:
            allowed, exact, margin = selection
            found = _limit(residuals, 0, end - start, allowed[line], exact[line], found)
            exact[line] = found
            own_limits[line] = max(own_limits[line], found + margin)

        own_limit = group_splat(own_limits[line])
        beyond = squares = zero
        for entry in range(start, end, GROUP):
            kept = load(residuals, entry - start, zero)
            size = magnitude(kept)
            other_limit = gathered(other_limits, indices, entry)
            limit = if_greater(own_limit, other_limit, own_limit, other_limit)
            if clip:
                kept = if_greater(kept, limit, limit, kept)
                kept = if_greater(zero - limit, kept, zero - limit, kept)
            else:
                kept = if_greater(size, limit, zero, kept)
            squares = squares + kept * kept
            beyond = tally(beyond, size, own_limit)

            index0 = index_at(indices, entry)
            index1 = index_at(indices, entry + 1)
            index2 = index_at(indices, entry + 2)
            index3 = index_at(indices, entry + 3)
            exceeds = if_greater(size, other_limit, one, zero)
            other_beyond[index0] += lane(exceeds, 0)
            other_beyond[index1] += lane(exceeds, 1)
            other_beyond[index2] += lane(exceeds, 2)
            other_beyond[index3] += lane(exceeds, 3)

            kept0 = short_splat(lane(kept, 0))
            kept1 = short_splat(lane(kept, 1))
            kept2 = short_splat(lane(kept, 2))
            kept3 = short_splat(lane(kept, 3))
            k = 0
            while k < width:
                at0 = index0 * width + k
                at1 = index1 * width + k
                at2 = index2 * width + k
                at3 = index3 * width + k
                products = kept0 * load(other_probe, at0, kept0)
                products = products + kept1 * load(other_probe, at1, kept0)
                products = products + kept2 * load(other_probe, at2, kept0)
                products = products + kept3 * load(other_probe, at3, kept0)
                at = line * width + k
                store(own_sums, at, load(own_sums, at, kept0) + products)
                weights = load(own_probe, at, kept0)
                store(other_sums, at0, load(other_sums, at0, kept0) + kept0 * weights)
                store(other_sums, at1, load(other_sums, at1, kept0) + kept1 * weights)
                store(other_sums, at2, load(other_sums, at2, kept0) + kept2 * weights)
                store(other_sums, at3, load(other_sums, at3, kept0) + kept3 * weights)
                k += lanes
        own_beyond[line] = tallied_total(beyond)
        energy += total(squares)
    return energy
