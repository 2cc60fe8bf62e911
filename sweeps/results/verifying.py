"""Finds a store's damaged and missing files."""

from contextlib import ExitStack

from sweepax.errors import store_faults
from sweepax.running.progress import progress_bar
from sweepax.storage import verification
from sweepax.storage.folders import Location, folder_at
from sweepax.storage.store import Store
from sweepax.storage.verification import Fault
from sweepax.storage.writer import writer_for


def verify(store: Location, *, repair: bool = False, progress: bool = True) -> list[Fault]:
    """Read every file of a store, and list those that are damaged or missing.

    Args:
        store: the path or URL of a store.
        repair: make the faulty chunks pending, so that running the sweep again fills them.
        progress: show a progress bar.

    Returns:
        The faults. Each has a `key`, which is its file's path in the store, and a `problem`.

    Examples:
        >>> sweepax.verify("logistic.zarr", progress=False)
        []
        >>> import os
        >>> os.remove("logistic.zarr/x/c/0")
        >>> [fault.key for fault in sweepax.verify("logistic.zarr", repair=True, progress=False)]
        ['x/c/0']
    """
    with store_faults(), ExitStack() as held:
        folder = folder_at(store)
        opened = Store(folder)
        if repair:
            held.enter_context(writer_for(folder))
        with progress_bar(opened.chunks.points, 0, progress) as report:
            found = verification.faults(opened, report)
        if repair:
            verification.repair(opened, found)
    return found
