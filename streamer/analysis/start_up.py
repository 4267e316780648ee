"""Shortening the start, which is a third of the time that ten minutes of recording take."""

import atexit
import gc
from importlib import import_module


def prepare(mcap: bool) -> None:
    """Call it before anything large is imported."""
    # The libraries hold many objects and no garbage. Searching them again and again, and at exit, takes half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if mcap:
        import_module("polars")  # it hooks Ctrl-C as it is imported, and `guarding` must come after that
