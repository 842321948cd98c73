"""How a kernel is declared and called.

Importing numba takes as long as a short clip does, so only `compiling` imports it, and only when
the cache lacks a kernel. A kernel takes arrays, numbers, None and tuples of those, by position. It
allocates nothing, and runs without the GIL.
"""

import ctypes
import functools
import logging
import os
import struct
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numpy as np

from rpca_cli.kernels.code_cache import CodeCache, MachineCode

Function = TypeVar("Function", bound=Callable[..., Any])
# For each argument: None, a number's type, `tuple` followed by its items' kinds, or an array's
# dtype, number of dimensions and flags.
Signature = tuple[Any, ...]

ENTRY = "enter_kernel"
C_ORDER, F_ORDER, WRITEABLE = 0x1, 0x2, 0x400
_FLAGS = C_ORDER | F_ORDER | WRITEABLE
# A single row or column is in both orders, and needs no kernel of its own.
_BOTH_ORDERS = {C_ORDER | F_ORDER: C_ORDER, _FLAGS: C_ORDER | WRITEABLE}
_ENTRY_TYPE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
_RESULT_TYPE = ctypes.c_double * 8
_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile on first use for this CPU, and keep the result on disk."""
    return cast(Function, Kernel(function))


def inner_loop(function: Function) -> Function:
    """A piece of the kernels in its own file, or in `lanes` of any, compiled into them."""
    return cast(Function, InnerLoop(function))


class InnerLoop:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.loaded: dict[Signature, _Loaded] = {}

    def __call__(self, *arguments: Any) -> Any:
        words: list[Any] = []
        signature = _described(arguments, words)
        return (self.loaded.get(signature) or self._load(signature, words))(words)

    def _load(self, signature: Signature, words: list[Any]) -> "_Loaded":
        with _loading:
            if signature not in self.loaded:
                source = Path(self.function.__code__.co_filename)
                cache = CodeCache(source, self.function.__name__, signature)
                if (code := cache.read()) is None:
                    _announce_compiling()
                    from rpca_cli.kernels.compiling import compiled

                    cache.write(code := compiled(self.function, signature))
                self.loaded[signature] = _Loaded(code, words)
            return self.loaded[signature]


def _described(arguments: tuple[Any, ...], words: list[Any]) -> Signature:
    """Adds a 64-bit word for each number, and for each array the address of its object."""
    kinds: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            flags = each.flags.num & _FLAGS
            kinds.append((each.dtype, each.ndim, _BOTH_ORDERS.get(flags, flags)))
            words.append(id(each))
        elif isinstance(each, tuple):
            kinds.append((tuple, *_described(each, words)))
        elif each is None:
            kinds.append(None)
        else:
            kinds.append(type(each))
            words.append(float(each) if isinstance(each, float | np.floating) else int(each))
    return tuple(kinds)


class _Loaded:
    def __init__(self, code: MachineCode, words: list[Any]) -> None:
        # The engine owns the memory that the code is in.
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        for content in (code.kernel, code.entry):
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()
        self._kernel = self._engine.get_function_address(code.kernel_symbol)
        self._entry = _ENTRY_TYPE(self._engine.get_function_address(ENTRY))
        self._words = struct.Struct("".join("d" if isinstance(w, float) else "q" for w in words))
        self._result = struct.Struct(code.result_format)

    def __call__(self, words: list[Any]) -> Any:
        result = _RESULT_TYPE()
        # The two codes by which numba says that a function returned.
        if self._entry(self._kernel, self._words.pack(*words), result) not in (0, -2):
            raise RuntimeError("a kernel raised an exception")
        values = self._result.unpack_from(result)
        return values if len(values) > 1 else next(iter(values), None)


def target_machine() -> Any:
    _start_llvm()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        codemodel="jitdefault", jit=True
    )


@functools.cache
def _start_llvm() -> None:
    if sys.platform == "linux":
        if llvm.llvm_version_info < (20,):
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        return
    # Elsewhere compiled code may call functions that only numba tells LLVM about.
    from numba.core.registry import cpu_target

    cpu_target.target_context.codegen()


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this CPU; this happens once.")


def _after_fork() -> None:
    """The thread that held the lock is not in the child."""
    global _loading
    _loading = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
