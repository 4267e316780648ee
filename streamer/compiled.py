"""Decorators for numba kernels."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

F = TypeVar("F", bound=Callable[..., object])

_OPTIONS = {"error_model": "numpy"}  # dividing by zero gives infinity, with no check at each division


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk where a folder is writable.

    Its helpers and constants must be defined before it.
    """
    return _cached(function)


def long_kernel(function: F) -> F:
    """A kernel that runs for milliseconds, and lets other threads run meanwhile."""
    return _cached(function, nogil=True)


def _cached(function: F, **options: object) -> F:
    # numba notices changes to the kernel's own file only. It names the cache after the function, so a name that
    # depends on all that gets compiled in keeps an upgrade or an edit from running old code.
    digest = hashlib.sha256(repr([Path(__file__).read_bytes(), *_ingredients(function)]).encode()).hexdigest()
    function.__qualname__ += f"_{digest[:12]}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS, **options)(function))


def helper(function: F) -> F:
    """A function that kernels call. Called from Python, it runs as plain Python."""
    return _compilable(function, forceinline=False)  # or it would be inlined wherever its caller is


def inlined(function: F) -> F:
    """A helper that is short beside the cost of calling it."""
    return _compilable(function, forceinline=True)


def vectorised(function: F) -> F:
    """A helper with a long inner loop, whose sums may be taken in any order."""
    return _compilable(function, fastmath={"reassoc", "contract", "nsz"})


def _compilable(function: F, **options: object) -> F:
    vars(function)["compiled_with"] = [name for name, value in options.items() if value]
    return cast(F, register_jitable(**_OPTIONS, **options)(function))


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
