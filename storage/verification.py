"""Finds the files of a store that are damaged or missing, and makes their chunks pending."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweepax.storage.layout import STATUS
from sweepax.storage.store import DAMAGE, Store


@dataclass(frozen=True)
class Fault:
    key: str  # the file, within the store
    problem: str  # "missing", or "damaged", which includes cut short
    chunk: int | None  # None for a coordinate


def faults(store: Store, report: Callable[[int], None] = lambda points: None) -> list[Fault]:
    """Reads every file of every chunk that has any. `report` gets the points passed so far."""
    found = []
    for name in store.coordinates:
        key = f"{name}/c/0"
        if not store.folder.keys(key):
            found.append(Fault(key, "missing", None))
        elif not _readable(store, name, (0,)):
            found.append(Fault(key, "damaged", None))
    keys = {key for name in store.variables for key in store.folder.keys(f"{name}/c")}
    passed = 0
    for index in sorted({i for i in map(store.chunk_of, keys) if i is not None}):
        chunk = store.chunks[index]
        for name in store.variables:
            for block in np.ndindex(store.arrays[name].cdata_shape[len(store.dims) :]):
                key = "/".join([name, chunk.key, *map(str, block)])
                if key not in keys:
                    found.append(Fault(key, "missing", index))
                elif not _readable(store, name, chunk.position + block):
                    found.append(Fault(key, "damaged", index))
        passed += chunk.size
        report(passed)
    return found


def repair(store: Store, found: list[Fault]) -> None:
    """Removes each faulty chunk, its status first. The next run restores coordinates too."""
    chunks = {fault.chunk for fault in found} - {None}
    for name in sorted(store.variables, key=lambda name: name != STATUS):
        keys = store.folder.keys(f"{name}/c")
        store.folder.remove(key for key in keys if store.chunk_of(key) in chunks)
    store.folder.remove(f.key for f in found if f.chunk is None and f.problem == "damaged")


def _readable(store: Store, name: str, block: tuple[int, ...]) -> bool:
    array = store.arrays[name]
    try:
        array[tuple(slice(i * n, (i + 1) * n) for i, n in zip(block, array.chunks, strict=True))]
    except DAMAGE:
        return False
    return True
