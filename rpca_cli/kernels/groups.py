"""Vector operations for scattered entries, which the kernels take GROUP at a time.

They use two kinds of `lanes.Vector`. A group vector has a lane for each of GROUP entries. A short
vector is SHORT_VECTOR_BYTES of one row of a factor: a wider one would be mostly padding at the
usual ranks. Neither depends on the CPU. The operations of `lanes` apply to both.
"""

from typing import Any

from llvmlite import ir
from numba import types

from rpca_cli.kernels.lanes import Vector, instruction, shuffled

GROUP = 4
SHORT_VECTOR_BYTES = 32


def _repeated(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    empty = ir.Constant(context.get_value_type(kind), None)
    first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
    return shuffled(builder, first, [0] * kind.lanes)


@instruction
def short_splat(typing: Any, number: Any) -> Any:
    """A short vector with `number` in every lane."""
    return Vector(number, SHORT_VECTOR_BYTES * 8 // number.bitwidth)(number), _repeated


@instruction
def group_splat(typing: Any, number: Any) -> Any:
    """A group vector with `number` in every lane."""
    return Vector(number, GROUP)(number), _repeated


@instruction
def lane_count(typing: Any, vector: Any) -> Any:
    """The number of lanes. It is a constant to the compiler, which an array's item size is not."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, vector.lanes)

    return types.intp(vector), emit


@instruction
def lane(typing: Any, vector: Any, place: Any) -> Any:
    """The number in lane `place`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.number(vector, types.intp), emit


@instruction
def tallied_total(typing: Any, counts: Any) -> Any:
    """The sum of the numbers that `lanes.tally` has counted, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(counts.number.bitwidth)
        integers = ir.VectorType(integer, counts.lanes)
        name = f"llvm.vector.reduce.add.v{counts.lanes}i{integer.width}"
        add = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(integer, [integers]))
        summed = builder.call(add, [builder.bitcast(arguments[0], integers)])
        return builder.zext(summed, ir.IntType(64))

    return types.int64(counts), emit


@instruction
def index_at(typing: Any, indices: Any, offset: Any) -> Any:
    """`indices[offset]` as a signed integer, without numba's test for a negative offset."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = context.make_array(indices)(context, builder, arguments[0]).data
        return builder.zext(builder.load(builder.gep(places, [arguments[1]])), arguments[1].type)

    readable = indices.layout == "C" and indices.dtype == types.uint32
    return (types.intp(indices, types.intp), emit) if readable else None


@instruction
def gathered(typing: Any, array: Any, indices: Any, offset: Any) -> Any:
    """The group vector `array[indices[offset : offset + GROUP]]`. The indices are unsigned."""
    kind = Vector(array.dtype, GROUP)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = context.make_array(array)(context, builder, arguments[0]).data
        places = context.make_array(indices)(context, builder, arguments[1]).data
        start = arguments[2]
        vector = ir.Constant(context.get_value_type(kind), None)
        for member in range(GROUP):
            index = builder.load(builder.gep(places, [builder.add(start, start.type(member))]))
            number = builder.load(builder.gep(numbers, [builder.zext(index, start.type)]))
            vector = builder.insert_element(vector, number, ir.IntType(32)(member))
        return vector

    readable = array.layout == indices.layout == "C" and indices.dtype == types.uint32
    return (kind(array, indices, types.intp), emit) if readable else None


def _pair_sums(builder: Any, first: Any, second: Any, run: int) -> Any:
    """Sums of neighbouring lanes. Each `run` lanes hold those of `first`, then those of `second`.

    With runs of 16 bytes this is x86's horizontal addition, which moves nothing between them.
    """
    lanes = first.type.count
    evens = [
        source + start + place
        for start in range(0, lanes, run)
        for source in (0, lanes)
        for place in range(0, run, 2)
    ]
    order = ir.VectorType(ir.IntType(32), lanes)
    return builder.fadd(
        builder.shuffle_vector(first, second, ir.Constant(order, evens)),
        builder.shuffle_vector(first, second, ir.Constant(order, [even + 1 for even in evens])),
    )


@instruction
def totals(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The group vector of the sums of four short vectors' lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        run = first.lanes // 2
        front = _pair_sums(builder, arguments[0], arguments[1], run)
        back = _pair_sums(builder, arguments[2], arguments[3], run)
        if first.lanes == GROUP:
            halves = [0, 1, 4, 5], [2, 3, 6, 7]
        else:
            front = _pair_sums(builder, front, back, run)
            halves = [0, 1, 2, 3], [4, 5, 6, 7]
        order = ir.VectorType(ir.IntType(32), GROUP)
        return builder.fadd(
            *(builder.shuffle_vector(front, back, ir.Constant(order, half)) for half in halves)
        )

    return Vector(first.number, GROUP)(first, first, first, first), emit
