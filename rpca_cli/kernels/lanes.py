"""A vector of numbers, for kernels whose loops numba's vectoriser gives up on.

A vector is one AVX-512 or AVX register; on other CPUs LLVM splits it over narrower ones. It has
+, - and *. Offsets count elements of a C-contiguous array, and are not checked.

The operations are numba intrinsics, which only kernels can call, without the `typing` argument.
Each gets its arguments' types, and returns a signature and a function that emits LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rpca_cli.kernels.jit import cpu_features, inner_loop

VECTOR_BYTES = 64 if "+avx512f" in cpu_features() else 32
COMPARED_BYTES = 32
# Numba's decorator has no annotations.
instruction: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
_FUSABLE = ("contract",)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, lanes: int | None = None) -> None:
        self.number = number
        self.lanes = lanes or VECTOR_BYTES * 8 // number.bitwidth
        super().__init__(name=f"Vector({self.lanes} x {number})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


register_model(Vector)(_VectorModel)


def address_of(context: Any, builder: Any, kind: Any, array: Any, offset: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


@instruction
def load(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    """The vector at `offset`, converted to the type of the vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, array, arguments[0], arguments[1], like.lanes)
        loaded = builder.load(address, align=1)
        if array.dtype == like.number:
            return loaded
        return builder.uitofp(loaded, context.get_value_type(like))

    readable = array.dtype in (like.number, types.uint8) and array.layout == "C"
    return (like(array, types.intp, like), emit) if readable else None


@instruction
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write the vector at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, array, arguments[0], arguments[1], vector.lanes)
        builder.store(arguments[2], address, align=1)

    writable = array.dtype == vector.number and array.layout == "C"
    return (types.void(array, types.intp, vector), emit) if writable else None


@instruction
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start fetching the cache line at `offset`, which may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        address = address_of(context, builder, array, arguments[0], arguments[1], 1)
        builder.call(fetch, [builder.bitcast(address, byte), word(0), word(3), word(1)])

    return types.void(array, types.intp), emit


@instruction
def splat(typing: Any, number: Any) -> Any:
    """A vector with `number` in every lane."""

    kind = Vector(number)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(kind), None)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return shuffled(builder, first, [0] * kind.lanes)

    return kind(number), emit


@instruction
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], vector.lanes // 2
        while half:
            lower, upper = (shuffled(builder, sums, [*range(at, at + half)]) for at in (0, half))
            sums, half = builder.fadd(lower, upper), half // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return vector.number(vector), emit


@instruction
def magnitude(typing: Any, vector: Any) -> Any:
    """Each lane without its sign."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.fabs.v{vector.lanes}f{vector.number.bitwidth}"
        fabs = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind]))
        return builder.call(fabs, arguments)

    return vector(vector), emit


@instruction
def if_greater(typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if `first > second` and `otherwise` if not."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return first(first, second, then, otherwise), emit


@instruction
def zero_unless(typing: Any, bits: Any, offset: Any, vector: Any) -> Any:
    """Zero the lanes whose bits, from bit number `offset` of the bytes `bits` on, are clear."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, place, values = arguments
        word = ir.IntType(max(8, vector.lanes))
        byte = address_of(context, builder, bits, array, builder.lshr(place, place.type(3)), 1)
        flags = builder.load(builder.bitcast(byte, word.as_pointer()), align=1)
        if vector.lanes < 8:
            flags = builder.lshr(flags, builder.trunc(builder.and_(place, place.type(7)), word))
            flags = builder.trunc(flags, ir.IntType(vector.lanes))
        lanes = builder.bitcast(flags, ir.VectorType(ir.IntType(1), vector.lanes))
        return builder.select(lanes, values, ir.Constant(values.type, None))

    return vector(bits, types.intp, vector), emit


def _integers(vector: Vector) -> Any:
    return ir.VectorType(ir.IntType(vector.number.bitwidth), vector.lanes)


@instruction
def tally(typing: Any, counts: Any, first: Any, second: Any) -> Any:
    """Add one where `first > second`. The bits of `counts` are integers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        minus_one = builder.sext(builder.fcmp_ordered(">", *arguments[1:]), _integers(counts))
        added = builder.sub(builder.bitcast(arguments[0], _integers(counts)), minus_one)
        return builder.bitcast(added, arguments[0].type)

    return counts(counts, first, second), emit


@instruction
def tallied(typing: Any, counts: Any) -> Any:
    """The numbers that `tally` has counted."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Converting 64-bit integers takes AVX-512.
        narrow = builder.trunc(
            builder.bitcast(arguments[0], _integers(counts)),
            ir.VectorType(ir.IntType(32), counts.lanes),
        )
        return builder.sitofp(narrow, arguments[0].type)

    return counts(counts), emit


@instruction
def unequal_bytes(typing: Any, first: Any, second: Any, offset: Any) -> Any:
    """A bit for each of the COMPARED_BYTES from `offset` on, set where the arrays differ."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, other = (
            builder.load(
                address_of(context, builder, kind, array, arguments[2], COMPARED_BYTES), align=1
            )
            for kind, array in zip((first, second), arguments[:2], strict=True)
        )
        bits = builder.bitcast(builder.icmp_unsigned("!=", one, other), ir.IntType(COMPARED_BYTES))
        return builder.zext(bits, ir.IntType(64))

    readable = all(each.dtype == types.uint8 and each.layout == "C" for each in (first, second))
    return (types.int64(first, second, types.intp), emit) if readable else None


@instruction
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return bits(bits), emit


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    def typer(first: Any, second: Any) -> Any:
        return first if isinstance(first, Vector) and first == second else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, name)(*arguments, flags=_FUSABLE)

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, Vector, Vector)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@inner_loop
def first_difference(first: Any, second: Any, start: int) -> Any:
    """The first place from `start` on where two rows of bytes differ, or else their length."""
    while start + COMPARED_BYTES <= first.size:
        bits = unequal_bytes(first, second, start)
        if bits != 0:
            return start + lowest_bit(bits)
        start += COMPARED_BYTES
    while start < first.size and first[start] == second[start]:
        start += 1
    return start


@inner_loop
def run_end(row: Any, start: int) -> Any:
    """The first place after `start` where a row of bytes has another value, or else its length."""
    return first_difference(row[1:], row[:-1], start) + 1
