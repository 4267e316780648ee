"""Decorators for numba kernels, and the progress that is logged while they compile.

Compiling is what a new user waits for, and tests/benchmarks/first_start.py measures it. numba compiles a helper anew
for each set of argument types and of its caller's options, and then once more within each caller. So helpers are few
levels deep, share one set of options, and are always given the same types.
"""

import gc
import hashlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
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
    # `njit` takes the next two, though its manual omits them. They spare it work that no kernel here needs.
    "no_cfunc_wrapper": True,  # a second copy of each function, for callers in C
    "no_rewrites": True,  # passes for array expressions; without them a record's field is `a.b`, never `a["b"]`
}
_KERNEL_MARK = "is_headstream_kernel"
_REPORT_EVERY_S = 3.0
_YOUNG_ONLY = 10_000, 10**6, 10**6
"""Thresholds for the garbage collector, whose full collections would otherwise take a twentieth of the time."""
_OPTIMISATION = "NUMBA_OPT"


class _WhileCompiling(event.Listener):  # type: ignore[misc]
    """Logs progress at INFO, and shortens the wait. A kernel that comes from the cache raises no event.

    Other people's functions are left alone.
    """

    def __init__(self) -> None:
        self._under_way: list[ExitStack] = []
        """What to undo at the end of a kernel, and of each helper that is being compiled within it."""
        self._module = ""
        self._began_s = self._spent_s = 0.0
        self._report_at_s = _REPORT_EVERY_S

    def on_start(self, started: Any) -> None:
        function, undo = started.data["dispatcher"].py_func, ExitStack()
        if not self._under_way:
            if _KERNEL_MARK not in vars(function):
                return
            if not self._module:
                log.info("compiling for this machine; the result is kept, so later starts are quick")
            self._module, self._began_s = function.__module__, time.monotonic()
            undo.callback(gc.set_threshold, *gc.get_threshold())
            gc.set_threshold(*_YOUNG_ONLY)
        elif _OPTIMISATION not in os.environ:
            # A helper's own machine code never runs: the kernel takes in its instructions, and optimises that in full.
            os.environ[_OPTIMISATION] = "1"
            undo.callback(numba.config.reload_config)
            undo.callback(os.environ.pop, _OPTIMISATION)
        self._under_way.append(undo)

    def on_end(self, ended: Any) -> None:
        if not self._under_way:
            return
        self._under_way.pop().close()
        spent_s = self._spent_s + time.monotonic() - self._began_s
        if spent_s >= self._report_at_s:
            self._report_at_s = spent_s + _REPORT_EVERY_S
            log.info("compiling: %.0f s so far, now at %s", spent_s, self._module)
        if not self._under_way:
            self._spent_s = spent_s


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
    yield function.__defaults__
    values = [function.__globals__.get(name) for name in names]
    modules = [vars(value) for value in values if isinstance(value, ModuleType) and value is not np]
    for value in values + [module.get(name) for module in modules for name in names]:
        if isinstance(value, int | float | str | tuple | np.generic):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, FunctionType) or is_jitted(value):
            yield from _ingredients(getattr(value, "py_func", value))
