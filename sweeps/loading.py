"""Starts sweepax's own processes sooner."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """Keeps the garbage collector from searching what loads, since that is kept to the end."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
