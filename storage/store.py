"""Reads a store: what it is, how far it has come, and its data.

The data is read lazily, although the store may be replaced, or lose a file, after it was opened.
"""

import asyncio
import json
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

from sweepax.storage import StoreError
from sweepax.storage.folders import Folder, absolute
from sweepax.storage.layout import (
    FORMAT_VERSION,
    METADATA,
    NOTES,
    PENDING,
    STATUS,
    Chunks,
    identity,
)
from sweepax.storage.ownership import recorded_arrays

if TYPE_CHECKING:
    import xarray

# What zarr and its codecs raise for a file that is cut short or fails its checksum.
DAMAGE = (ValueError, RuntimeError)
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)
CHECKED = "sweepax_checked"  # in the encoding of a dataset whose reads are
OPENING: dict[str, Any] = {"chunks": None, "decode_times": False, "decode_timedelta": False}


@dataclass
class Tally:
    """Holds the committed chunks, and their points by status."""

    chunks: set[int] = field(default_factory=set)
    counts: np.ndarray = field(default_factory=lambda: np.zeros(256, np.int64))
    broken: set[int] = field(default_factory=set)  # chunks with a status that can't be trusted

    @property
    def points(self) -> int:
        return int(self.counts.sum())

    def add(self, index: int, counts: np.ndarray) -> None:
        self.chunks.add(index)
        self.counts += counts


def count_statuses(status: np.ndarray) -> np.ndarray:
    """A pass for each of the few codes is several times quicker than `np.bincount`."""
    counts = np.zeros(256, np.intp)
    for code in range(int(status.min(initial=255)), int(status.max(initial=0)) + 1):
        counts[code] = np.count_nonzero(status == code)
    return counts


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder, root = folder, root_metadata(folder)
        self.attrs, self._root = root["attributes"], root
        listed = (root.get("consolidated_metadata") or {}).get("metadata")
        self._listed = [name for name in recorded_arrays(root) if not listed or name in listed]
        self._status = self.array(STATUS)
        self.chunks = Chunks(self._status.shape, self._status.chunks)
        self.dims = _dims(self._status)

    @property
    def identity(self) -> str:
        return identity(self._root)

    def array(self, name: str) -> zarr.Array:
        try:
            return zarr.open_array(self.folder.zarr_store(), path=name, mode="r", zarr_format=3)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self.folder}: the array {name!r} is missing or damaged") from error

    @cached_property
    def arrays(self) -> dict[str, zarr.Array]:
        return {name: self.array(name) for name in self._listed}

    @cached_property
    def coordinates(self) -> list[str]:
        columns = str(self._status.attrs.get("coordinates", "")).split()
        return [name for name, a in self.arrays.items() if _dims(a) == (name,) or name in columns]

    @property
    def variables(self) -> list[str]:
        """Names the sweep's variables, but not any that another program has rewritten."""
        status = self._status
        return [
            name
            for name, a in self.arrays.items()
            if name not in self.coordinates
            and (a.chunks[: status.ndim], a.compressors) == (status.chunks, status.compressors)
        ]

    def chunk_of(self, key: str) -> int | None:
        """Gives the chunk that a variable's file belongs to, if it is a chunk's file."""
        parts = key.split("/")[1:]
        whole = all(part.isdecimal() for part in parts[1:])
        return self.chunks.index("/".join(parts[: 1 + len(self.dims)])) if whole else None

    def present(self, name: str) -> dict[int, bool]:
        """Gives the chunks of which a variable has files, and whether it has them all."""
        found = Counter(map(self.chunk_of, self.folder.keys(f"{name}/c")))
        each = math.prod(self.arrays[name].cdata_shape[len(self.dims) :])
        return {index: count >= each for index, count in found.items() if index is not None}

    def tally(self) -> Tally:
        """A chunk is committed if its files are there, with a sound status that isn't pending."""
        tally, listed = Tally(), self.present(STATUS)  # first, since a status is written last
        for name in self.variables:
            present = self.present(name)
            tally.broken |= {index for index in listed if not present.get(index)}
        for index in listed.keys() - tally.broken:
            try:
                counts = count_statuses(np.asarray(self._status[self.chunks[index].slices]))
            except DAMAGE:
                tally.broken.add(index)
                continue
            if not counts[PENDING]:
                tally.add(index, counts)
        return tally

    def note_keys(self) -> dict[int, str]:
        """Gives the key of each chunk's note."""
        names = {key.rpartition("/")[2]: key for key in self.folder.keys(NOTES)}
        return {int(name): key for name, key in names.items() if name.isdecimal()}

    def notes(self, tally: Tally) -> list[Any]:
        """Gives the notes of the committed chunks, in order. A damaged one is passed over."""
        notes, keys = [], self.note_keys()
        for index in sorted(keys.keys() & tally.chunks):
            with suppress(ValueError):
                notes.append(json.loads(self.folder.read(keys[index])))
        return notes

    def skeleton_keys(self) -> list[str]:
        metadata = (f"{name}/{METADATA}" for name in self.arrays)
        return [METADATA, *metadata, *(f"{name}/c/0" for name in self.coordinates)]

    def chunk_keys(self) -> list[list[str]]:
        """Gives the files of each committed chunk, with its status last."""
        keys: dict[int, list[str]] = {index: [] for index in sorted(self.tally().chunks)}
        for noted, key in self.note_keys().items():
            keys.get(noted, []).append(key)
        for name in sorted(self.variables, key=lambda name: name == STATUS):
            for key in self.folder.keys(f"{name}/c"):
                if (index := self.chunk_of(key)) in keys:
                    keys[index].append(key)
        return list(keys.values())

    def dataset(self, fault: type[Exception] = StoreError) -> "xarray.Dataset":
        """Opens the store lazily. Reading raises `fault` once it holds another sweep."""
        import xarray  # slow to import, and a run from the command line doesn't need it

        axes = len(self.dims)
        blocks = {x: self.arrays[x].cdata_shape[axes:] for x in self.variables if x != STATUS}
        files = _LazyFiles(
            self.folder.zarr_store(), self._root, axes, blocks, str(self.folder), fault
        )
        try:
            data = xarray.open_zarr(files, **OPENING)
        except DAMAGE as error:
            raise StoreError(f"{self.folder} is damaged: see sweepax verify") from error
        data.encoding |= {"source": str(absolute(self.folder)), CHECKED: True}
        return data


def _dims(array: zarr.Array) -> tuple[str, ...]:
    return getattr(array.metadata, "dimension_names", None) or ()


def root_chunks(root: dict[str, Any]) -> Chunks:
    status = root["consolidated_metadata"]["metadata"][STATUS]
    return Chunks(
        tuple(status["shape"]), tuple(status["chunk_grid"]["configuration"]["chunk_shape"])
    )


def root_metadata(folder: Folder) -> dict[str, Any]:
    try:
        root = json.loads(folder.read(METADATA))
        attrs = root["attributes"]
        version, _ = int(attrs["format_version"]), json.loads(attrs["spec"])["model"]
        if version <= FORMAT_VERSION:
            recorded_arrays(root)
    except PermissionError as error:
        raise StoreError(f"{folder}: {error.strerror or error}") from error
    except FileNotFoundError as error:
        absent = not folder.exists()
        raise StoreError(
            f"{folder}{': there is no such store' if absent else ' is not a sweepax store'}"
        ) from error
    except (NotADirectoryError, IsADirectoryError, *_MALFORMED) as error:
        raise StoreError(f"{folder} is not a sweepax store") from error
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{folder} has format {version}; this sweepax reads up to {FORMAT_VERSION}: upgrade it"
        )
    return root


class _LazyFiles(WrapperStore):
    """Gives the values of one sweep only, and never an `ok` status beside values that are missing.

    A chunk that lacks a file is pending, as it is when a sweep resumes.
    """

    _supports_sync_io = False  # or zarr would read round `get`

    def __init__(
        self,
        store: Any,
        root: Mapping[str, Any],
        axes: int,
        blocks: Mapping[str, tuple[int, ...]],
        name: str,
        fault: type[Exception],
    ) -> None:
        """`blocks` has each variable's count of files along the dimensions within a point."""
        super().__init__(store)
        self._blocks, self._name, self._fault = blocks, name, fault
        self._identity, self._axes = identity(root), axes
        self._seen: bytes | None = None  # the root metadata, when it was last found to be ours
        # On a disk, the checks take less time than zarr does to hand them to a thread.
        self._path = store.root if isinstance(store, LocalStore) else None
        self._committed: dict[str, bool] = {}  # by chunk, where an answer has implied it

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        name, *parts = key.split("/")
        if parts[:1] != ["c"]:
            return content
        chunk = "/".join(parts[: 1 + self._axes])
        if name == STATUS and content is not None and chunk not in self._committed:
            self._committed.setdefault(chunk, await self._is_whole(chunk))
        # Last, since a new sweep's metadata is written before any of its values.
        await self._check_identity(prototype)
        if name == STATUS:
            return content if self._committed.get(chunk) else None
        if name in self._blocks and content is None and self._committed.setdefault(chunk, False):
            raise self._fault(f"{self._name} has lost {key} since it was opened: open it again")
        return content

    async def _is_whole(self, chunk: str) -> bool:
        keys = (
            "/".join([name, chunk, *map(str, block)])
            for name, shape in self._blocks.items()
            for block in np.ndindex(shape)
        )
        if self._path:
            return all((self._path / key).is_file() for key in keys)
        return all(await asyncio.gather(*map(self.exists, keys)))

    async def _root_text(self, prototype: Any) -> bytes:
        if not self._path:
            found = await super().get(METADATA, prototype)
            return b"" if found is None else found.to_bytes()
        try:
            return (self._path / METADATA).read_bytes()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return b""

    async def _check_identity(self, prototype: Any) -> None:
        text = await self._root_text(prototype)
        with suppress(ValueError, KeyError, TypeError):
            if text == self._seen or identity(json.loads(text)) == self._identity:
                self._seen = text
                return
        raise self._fault(f"{self._name} no longer holds the sweep that was opened: open it again")
