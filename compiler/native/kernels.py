"""Runs a kernel in the interpreter while that is quicker than loading a compiler, and as machine code after."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")

INTERPRETED_WORK = 400_000
"""Inner-loop steps that one kernel may take in the interpreter, over all its calls: about 0.1 s."""

_repeats: ContextVar[int] = ContextVar("repeats", default=1)
_COMPILING = threading.Lock()
_SCALARS = {"i64": ctypes.c_int64, "double": ctypes.c_double, "i1": ctypes.c_bool, "void": None}
_DTYPES = {"*double": np.dtype(np.float64), "*i64": np.dtype(np.int64), "*i32": np.dtype(np.int32), "*i8": np.dtype(np.bool_)}


class _Kernel:
    def __init__(self, function: Any, statics: tuple[Any, ...]) -> None:
        self.function, self.statics = function, statics
        self.work = 0.0

    def interpreted(self, *args: Any) -> Any:
        return self.function(*map(_viewed, args))

    @functools.cached_property
    def native(self) -> Callable[..., Any]:
        from sojourn.compiler.native import machine, translate

        types: list[str | None] = []
        for annotation in translate.parameters(self.function).values():
            fields = translate.parameters(annotation).values() if translate.is_record(annotation) else [annotation]
            types += map(translate.machine_type, fields)
        returns = translate.machine_type(self.function.__annotations__["return"]) or "void"
        signature: list[Any] = [_SCALARS.get(type, ctypes.c_void_p) for type in types if type]
        address = machine.entry_address(translate.Module(self.function, self.statics).text())
        compiled = ctypes.CFUNCTYPE(_SCALARS[returns], *signature)(address)
        passed = [(position, _DTYPES.get(type)) for position, type in enumerate(types) if type]

        def call(*args: Any) -> Any:
            flat = [item for arg in args for item in (arg if isinstance(arg, tuple) else (arg,))]
            return compiled(*[flat[i] if dtype is None else _pointer(flat[i], dtype) for i, dtype in passed])

        return call


def _viewed(arg: Any) -> Any:
    """Memory views index several times faster than arrays, and give Python's own numbers."""
    if isinstance(arg, tuple):
        return cast(Any, arg)._make(map(_viewed, arg))
    return arg.data if isinstance(arg, np.ndarray) else arg.item() if isinstance(arg, np.generic) else arg


def _pointer(array: Any, dtype: Any) -> int:
    if array.dtype != dtype:
        raise TypeError(f"a kernel got an array of {array.dtype} for one of {dtype}")
    # This form is the quickest, and refuses arrays that are not contiguous.
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.size else 0


@functools.lru_cache(maxsize=512)
def _kernel(function: Any, statics: tuple[Any, ...]) -> _Kernel:
    return _Kernel(function, statics)


def kernel(function: Callable[_P, _R], work: float, *statics: Any) -> Callable[_P, _R]:
    """The function to call for about `work` inner-loop steps. `statics` are its compile-time arguments."""
    found = _kernel(function, statics)
    found.work += (work + 100) * _repeats.get()
    if found.work <= INTERPRETED_WORK:
        return found.interpreted
    with _COMPILING:
        return found.native


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Announce that the work inside will be done many times over, so that compiling pays sooner."""
    token = _repeats.set(max(1, times))
    try:
        yield
    finally:
        _repeats.reset(token)
