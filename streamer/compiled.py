"""Decorators for numba kernels, and the progress that is logged while they compile.

Compiling is what a new user waits for, and tests/benchmarks/first_start.py measures it. numba compiles a helper anew
for each set of argument types and of its caller's options, and then once more within each caller. So helpers are few
levels deep, share one set of options, and are always given the same types.
"""

import gc
import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted, register_jitable

F = TypeVar("F", bound=Callable[..., object])

log = logging.getLogger(__name__)

_OPTIONS = {
    "error_model": "numpy",  # dividing by zero gives infinity, with no check at each division
    # `njit` takes this option, though its manual omits it. Without it, each function is compiled a second time, for
    # callers in C.
    "no_cfunc_wrapper": True,
}
_KERNEL_MARK = "is_headstream_kernel"
_REPORT_EVERY_S = 3.0
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _WhileCompiling(event.Listener):  # type: ignore[misc]
    """Logs progress at INFO. A kernel that comes from the cache raises no event, so a later start says nothing.

    It also has the garbage collector run seldom, which would otherwise take a tenth of the time.
    """

    def __init__(self) -> None:
        self._kernel: Any = None
        self._thresholds = gc.get_threshold()
        self._began_s = self._spent_s = 0.0
        self._report_at_s = _REPORT_EVERY_S

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if self._kernel is None and _KERNEL_MARK in vars(dispatcher.py_func):
            if not self._spent_s:
                log.info("compiling for this machine; the result is kept, so later starts are quick")
            self._kernel, self._thresholds, self._began_s = dispatcher, gc.get_threshold(), time.monotonic()
            gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    def on_end(self, ended: Any) -> None:
        if self._kernel is None:
            return
        spent_s = self._spent_s + time.monotonic() - self._began_s
        if spent_s >= self._report_at_s:
            self._report_at_s = spent_s + _REPORT_EVERY_S
            log.info("compiling: %.0f s so far, now at %s", spent_s, self._kernel.py_func.__module__)
        if ended.data["dispatcher"] is self._kernel:
            self._kernel, self._spent_s = None, spent_s
            gc.set_threshold(*self._thresholds)


event.register("numba:compile", _WhileCompiling())


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk where a folder is writable.

    Its helpers and constants must be defined before it.
    """
    # numba notices changes to the kernel's own file only. It names the cache after the function, so a name that
    # depends on all that gets compiled in keeps an upgrade or an edit from running old code.
    digest = hashlib.sha256(repr([Path(__file__).read_bytes(), *_ingredients(function)]).encode()).hexdigest()
    function.__qualname__ += f"_{digest[:12]}"
    vars(function)[_KERNEL_MARK] = True
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def helper(function: F) -> F:
    """A function that kernels call. Called from Python, it runs as plain Python."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def _ingredients(function: Any) -> Iterator[object]:
    """The code of a function and of its helpers, and the constants that they name."""
    names: list[str] = []
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
        names += code.co_names
        yield code.co_code, code.co_names, [each for each in code.co_consts if not isinstance(each, CodeType)]
    yield function.__defaults__, vars(function).get("compiled_with")
    values = [function.__globals__.get(name) for name in names]
    modules = [vars(value) for value in values if isinstance(value, ModuleType) and value is not np]
    for value in values + [module.get(name) for module in modules for name in names]:
        if isinstance(value, int | float | str | tuple | np.generic):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, FunctionType) or is_jitted(value):
            yield from _ingredients(getattr(value, "py_func", value))
