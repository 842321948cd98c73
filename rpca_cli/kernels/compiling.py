"""Compiles a kernel with numba, into machine code that runs without numba."""

import functools
import itertools
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from rpca_cli.kernels import lanes
from rpca_cli.kernels.calling import (
    C_ORDER,
    ENTRY,
    F_ORDER,
    WRITEABLE,
    InnerLoop,
    Signature,
    target_machine,
)
from rpca_cli.kernels.code_cache import MachineCode
from rpca_cli.kernels.lane_code import INTRINSICS

# Reassociation lets sums vectorise. Infinities keep their meaning: thresholds use them.
_OPTIONS = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_BYTES, _WORD = ir.IntType(8).as_pointer(), ir.IntType(64)
# What follows the object's header in NumPy's PyArrayObject: data, ndim, shape and strides.
_ARRAY_FIELDS = ir.LiteralStructType([_BYTES, ir.IntType(32), *[_WORD.as_pointer()] * 2])


def compiled(function: Callable[..., Any], signature: Signature) -> MachineCode:
    result = compilation(function, signature)
    returned = result.signature.return_type
    numbers = [] if returned == types.none else getattr(returned, "types", [returned])
    return MachineCode(
        result.library.serialize_using_object_code()[2][0],
        result.fndesc.mangled_name,
        target_machine().emit_object(llvm.parse_assembly(str(_entry(result)))),
        "".join(np.dtype(number.name).char for number in numbers),
    )


def compilation(function: Callable[..., Any], signature: Signature) -> Any:
    dispatcher = numba.njit(**_OPTIONS)(_for_numba(function))
    arguments = tuple(map(_numba_type, signature))
    dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def _for_numba(function: Any) -> Any:
    """The function, with what it calls replaced by numba's own objects."""
    names = dict(function.__globals__)
    for name in set(function.__code__.co_names) & set(names):
        if isinstance(names[name], InnerLoop):
            # The cache watches no other file for this kernel.
            assert names[name].function.__module__ in (function.__module__, lanes.__name__)
            names[name] = _inlined(names[name].function)
        elif getattr(names[name], "__module__", None) == lanes.__name__:
            names[name] = INTRINSICS[name]
    return FunctionType(function.__code__, names, function.__name__)


@functools.cache
def _inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **_OPTIONS)(_for_numba(function))


def _numba_type(kind: Any) -> Any:
    if kind is None:
        return types.none
    if isinstance(kind, type):
        return numba.typeof(kind())
    if kind[0] is tuple:
        return types.BaseTuple.from_types(list(map(_numba_type, kind[1:])))
    dtype, dimensions, flags = kind
    layout = "C" if flags & C_ORDER else "F" if flags & F_ORDER else "A"
    return types.Array(numba.from_dtype(dtype), dimensions, layout, readonly=not flags & WRITEABLE)


def _entry(result: Any) -> Any:
    """A C function of the kernel's address, the arguments' words and a place for the result."""
    context, signature = result.target_context, result.signature
    module = context.create_module(ENTRY)
    kind = ir.FunctionType(ir.IntType(32), [_BYTES, _WORD.as_pointer(), _BYTES])
    function = ir.Function(module, kind, ENTRY)
    builder = ir.IRBuilder(function.append_basic_block())
    address, words, returned = function.args
    places = (builder.gep(words, [_WORD(index)]) for index in itertools.count())
    arguments = [_unpacked(context, builder, each, places) for each in signature.args]
    inner = context.call_conv.get_function_type(signature.return_type, signature.args)
    leading = builder.bitcast(returned, inner.args[0]), builder.alloca(inner.args[1].pointee)
    flat = context.get_arg_packer(signature.args).as_arguments(builder, arguments)
    builder.ret(builder.call(builder.bitcast(address, inner.as_pointer()), [*leading, *flat]))
    return module


def _unpacked(context: Any, builder: Any, kind: Any, places: Iterator[Any]) -> Any:
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.BaseTuple):
        items = [_unpacked(context, builder, each, places) for each in kind]
        return context.make_tuple(builder, kind, items)
    own = context.get_value_type(kind)
    if isinstance(kind, types.Float):
        wide = builder.load(builder.bitcast(next(places), ir.DoubleType().as_pointer()))
        return builder.fptrunc(wide, own)
    if not isinstance(kind, types.Array):
        return builder.trunc(builder.load(next(places)), own)
    after_header = builder.add(builder.load(next(places)), _WORD(object.__basicsize__))
    fields = builder.load(builder.inttoptr(after_header, _ARRAY_FIELDS.as_pointer()))
    data, _, *lists = cgutils.unpack_tuple(builder, fields, 4)
    shape, strides = (
        [builder.load(builder.gep(each, [_WORD(axis)])) for axis in range(kind.ndim)]
        for each in lists
    )
    array = context.make_array(kind)(context, builder)
    size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, size, None)
    return array._getvalue()
