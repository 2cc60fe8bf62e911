"""Starting one of sweepax's own processes sooner."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """What loads is kept to the end, so to search it for garbage, now or later, is a waste."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
