"""Convolutions in 16-bit fixed point, which CPUs multiply twice as fast as float32.

Values have VALUE_BITS after the point, and weights WEIGHT_BITS. A map is rows by columns by
channels, inside a border of one pixel. Channels are read in pairs, as 32-bit words.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from rpca_cli.kernels.jit import inner_loop, kernel
from rpca_cli.kernels.lanes import Vector, address_of, instruction, load, shuffled

VALUE_BITS, WEIGHT_BITS = 8, 12
# The output channels that are summed at once. A layer has a multiple of this many.
GROUP = 16
# What becomes of a layer's sums. The last adds each to 2 x 2 pixels of a map of twice the size.
RECTIFIED, LINEAR, ADDED = range(3)


class Step(NamedTuple):
    """One layer's work. A kernel of three or four begins on its input's border."""

    # The input: where it begins and its channels, both in words, and its columns.
    source: int
    width: int
    depth: int
    # Where the output begins, in values; and the rows and columns of sums.
    target: int
    rows: int
    columns: int
    # Its weights are words of shape (groups, side, side, depth, GROUP).
    first_weight: int
    first_bias: int
    groups: int
    side: int
    stride: int
    mode: int


_SUMS = Vector(types.int32, GROUP)
_WORDS, _VALUES = (ir.VectorType(ir.IntType(bits), GROUP) for bits in (32, 16))


@instruction
def _zeros(typing: Any) -> Any:
    return _SUMS(), lambda *_: ir.Constant(_WORDS, None)


@instruction
def _add_products(typing: Any, sums: Any, pair: Any, weights: Any) -> Any:
    """Each lane gains its two weights times the two values of `pair`. On x86 it is `pmaddwd`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves, wide = (ir.VectorType(ir.IntType(bits), 2 * GROUP) for bits in (16, 32))
        first = builder.insert_element(ir.Constant(_WORDS, None), arguments[1], ir.IntType(32)(0))
        factors = shuffled(builder, first, [0] * GROUP), arguments[2]
        products = builder.mul(*(builder.sext(builder.bitcast(f, halves), wide) for f in factors))
        even, odd = (shuffled(builder, products, [*range(at, 2 * GROUP, 2)]) for at in (0, 1))
        return builder.add(arguments[0], builder.add(even, odd))

    return sums(sums, types.int32, weights), emit


def _writer(adds: bool) -> Any:
    def write(typing: Any, values: Any, offset: Any, sums: Any, floor: Any) -> Any:
        """Stores the sums as values of at least `floor`, or adds them to those that are there."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            address = address_of(context, builder, values, arguments[0], arguments[1], GROUP)
            found = builder.ashr(arguments[2], ir.Constant(_WORDS, WEIGHT_BITS))
            if adds:
                found = builder.add(found, builder.sext(builder.load(address, align=1), _WORDS))
            for test, limit in (("<", floor.literal_value), (">", 2**15 - 1)):
                bound = ir.Constant(_WORDS, limit)
                found = builder.select(builder.icmp_signed(test, found, bound), bound, found)
            builder.store(builder.trunc(found, _VALUES), address, align=1)

        is_known = isinstance(floor, types.IntegerLiteral)
        return (types.void(values, types.intp, sums, floor), emit) if is_known else None

    return instruction(write)


_store, _add_to = _writer(adds=False), _writer(adds=True)


@inner_loop
def _convolve(words: Any, weights: Any, bias: Any, layer: Any, values: Any) -> None:
    """Unless the layer is ADDED, the border of its output becomes zero."""
    source, width, depth = layer[0], layer[1], layer[2]
    target, rows, columns = layer[3], layer[4], layer[5]
    first_weight, first_bias, groups, side = layer[6], layer[7], layer[8], layer[9]
    stride, mode, like = layer[10], layer[11], _zeros()
    scale, first = 2 if mode == ADDED else 1, 1 if side < 3 else 0
    line, step, run = (width + 2) * depth, stride * depth, side * depth
    out_step = groups * GROUP
    out_line = (scale * columns + 2) * out_step
    if mode != ADDED:
        for at in range(target, target + out_line, GROUP):
            _store(values, at, like, 0)
            _store(values, (rows + 1) * out_line + at, like, 0)
        for y in range(1, rows + 2):
            for at in range(target - out_step, target + out_step, GROUP):
                _store(values, y * out_line + at, like, 0)
    u = np.uintp
    for y in range(rows):
        for group in range(groups):
            # Four pixels share each load of the weights. Past the row's end, the last is repeated.
            for x in range(0, columns, 4):
                more = min(3, columns - 1 - x)
                second, third, fourth = min(1, more) * step, min(2, more) * step, more * step
                a = b = c = d = load(bias, first_bias + group * GROUP, like)
                tap = first_weight + group * side * run * GROUP
                for down in range(side):
                    start = source + (stride * y + first + down) * line + x * step + first * depth
                    for at in range(start, start + run):
                        own = load(weights, tap, like)
                        a = _add_products(a, words[u(at)], own)
                        b = _add_products(b, words[u(at + second)], own)
                        c = _add_products(c, words[u(at + third)], own)
                        d = _add_products(d, words[u(at + fourth)], own)
                        tap += GROUP
                at = target + (scale * y + 1) * out_line + (scale * x + 1) * out_step
                at += group * GROUP
                for _ in range(more + 1):
                    if mode == RECTIFIED:
                        _store(values, at, a, 0)
                    elif mode == LINEAR:
                        _store(values, at, a, -32768)
                    else:
                        _add_to(values, at, a, -32768)
                        _add_to(values, at + out_step, a, -32768)
                        _add_to(values, at + out_line, a, -32768)
                        _add_to(values, at + out_line + out_step, a, -32768)
                    a, b, c, at = b, c, d, at + scale * out_step


@kernel
def run_steps(inputs: Any, weights: Any, bias: Any, steps: Any, words: Any, values: Any) -> None:
    """Each row of `steps` is a `Step`. The first reads `inputs`, and the others `words`.

    `words` and `values` are the same flat memory, as int32 and as int16.
    """
    for index in range(len(steps)):
        _convolve(words if index else inputs, weights, bias, steps[index], values)
