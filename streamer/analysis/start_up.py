"""Shortening the start, which is a third of the time that ten minutes of recording take."""

import atexit
import gc
import sys
from contextlib import suppress
from importlib import import_module

_BLAS = "scipy.linalg.cython_blas"


def prepare(mcap: bool) -> None:
    """Call it before anything large is imported."""
    # The libraries hold many objects and no garbage. Searching them again and again, and at exit, takes half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    _load_numba_without_scipy()
    if mcap:
        import_module("polars")  # it hooks Ctrl-C as it is imported, and `guarding` must come after that


def _load_numba_without_scipy() -> None:
    """One module of numba imports much of scipy, only to see whether `np.correlate` could use BLAS.

    No setting prevents that. If the module moves, the start is merely slower.
    """
    if _BLAS in sys.modules:
        return
    import_module("numba")
    sys.modules[_BLAS] = None  # type: ignore[assignment]  # which makes its import fail
    try:
        with suppress(ImportError):
            import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS]
