"""Writes a store so that a kill at any moment loses nothing that was committed.

A folder is a store once it has its root metadata. While it is being made or cleared it has a
marker file instead, which lists the arrays that the next run may remove.
"""

import fcntl
import json
import os
import shutil
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from sweepax.storage import StoreError
from sweepax.storage.folders import Disk, Folder, nearest_existing, unstaged
from sweepax.storage.layout import (
    ARRAYS,
    METADATA,
    STATUS,
    Chunk,
    Encoder,
    Layout,
    Results,
    identity,
)
from sweepax.storage.ownership import files_to_replace, is_array_file, is_litter, recorded_arrays
from sweepax.storage.store import Store, Tally, root_metadata

_MARKER = ".sweepax-unfinished"
_ENCODING = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class Writer:
    """Writes a store. It changes nothing until `create`, `begin` or `resume`."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self._exclusive = folder, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return

    def existing(self) -> Store | None:
        """Gives the store that is there, if any. Anything else that is there is refused."""
        names = [x for x in self.folder.names() if not is_litter(x) and not _is_left_over(x)]
        if not names or (_MARKER in names and METADATA not in names):
            return None
        try:
            return Store(self.folder)
        except StoreError as error:
            raise StoreError(f"{error}. It is left as it is: choose another path") from error

    def replaced_by(self, arrays: Mapping[str, int]) -> list[str]:
        """Gives the files that a new sweep would remove, unless a foreign one is in its way.

        `arrays` has the number of dimensions of each of its arrays.
        """
        return files_to_replace(self.folder, self._old_arrays(arrays), arrays)

    def create(self, layout: Layout, attrs: Mapping[str, Any]) -> None:
        """Starts a store with every point pending, in place of any that `existing` found."""
        self._encoder = Encoder(layout)
        self.begin(self._encoder.skeleton(attrs))

    def begin(self, skeleton: Mapping[str, bytes]) -> None:
        """Starts a store from its skeleton's files. The old root goes first and the new one comes
        last, so that neither ever stands over the other's values."""
        root, folder = json.loads(skeleton[METADATA]), self.folder
        listed = root["consolidated_metadata"]["metadata"]
        arrays = {name: len(listed[name]["shape"]) for name in recorded_arrays(root)}
        doomed, names = self.replaced_by(arrays), sorted({*self._old_arrays(arrays), *arrays})
        for name in names if isinstance(folder, Disk) else ():
            try:
                os.fsencode(name)
            except UnicodeEncodeError:
                raise StoreError(
                    f"{folder}: this locale can't name a folder {name!a}. Set PYTHONUTF8=1"
                ) from None
        self._make_folder()
        folder.write([(_MARKER, json.dumps({"attributes": {ARRAYS: json.dumps(names)}}).encode())])
        folder.remove(folder.keys(METADATA))
        folder.remove(doomed)
        for name in names:
            folder.prune(name)
        folder.write((key, skeleton[key]) for key in sorted(skeleton, key=METADATA.__eq__))
        self._root = root
        self._tidy([])

    def resume(self, store: Store, layout: Layout) -> None:
        self._encoder, self._root = Encoder(layout), root_metadata(self.folder)
        for name, array in self._encoder.arrays.items():
            ours, theirs = array.metadata.to_dict(), store.array(name).metadata.to_dict()
            if any((ours.get(key) or None) != (theirs.get(key) or None) for key in _ENCODING):
                raise StoreError(
                    f"{self.folder}: {name!r} has been rewritten by another program, so the sweep "
                    "can't be resumed there: choose another path"
                )
        self._tidy(list(layout.arrays))
        if notes := store.note_keys():  # a chunk that is computed again may have none
            self.folder.remove(notes[index] for index in notes.keys() - store.tally().chunks)
        if lost := [name for name in layout.coordinates if not self.folder.keys(f"{name}/c/0")]:
            files = Encoder(layout).skeleton({})
            self.folder.write((f"{name}/c/0", files[f"{name}/c/0"]) for name in lost)

    def update(self, attrs: Mapping[str, Any]) -> None:
        """An attribute that is given as None is removed."""
        root = json.loads(self.folder.read(METADATA))
        root["attributes"].update(attrs)
        for name in (name for name, value in attrs.items() if value is None):
            del root["attributes"][name]
        self.folder.write([(METADATA, json.dumps(root, indent=2).encode())])

    def name_statuses(self, tally: Tally, flags: Mapping[str, Any]) -> None:
        """A store that an earlier version began may now hold a status that it has no word for."""
        key = f"{STATUS}/{METADATA}"
        own, root = (json.loads(self.folder.read(name)) for name in (key, METADATA))
        known = own["attributes"].get("flag_values", [])
        if tally.counts[known].sum() < tally.points:
            for metadata in (own, root["consolidated_metadata"]["metadata"][STATUS]):
                metadata["attributes"].update(flags)
            files = ((key, own), (METADATA, root))
            self.folder.write((name, json.dumps(x, indent=2).encode()) for name, x in files)

    def commit(self, chunk: Chunk, results: Results, note: bytes | None = None) -> None:
        if not self._exclusive:
            self._check_unreplaced()
        self.folder.write(self._encoder.chunk(chunk, results, note))

    def _check_unreplaced(self) -> None:
        """Where there is no lock, another run may have overwritten the store meanwhile."""
        with suppress(StoreError):
            if identity(root_metadata(self.folder)) == identity(self._root):
                return
        raise OSError(f"{self.folder} has been replaced by another run")

    def _old_arrays(self, new: Mapping[str, int]) -> list[str]:
        for key in (METADATA, _MARKER):
            try:
                return recorded_arrays(json.loads(self.folder.read(key)))
            except FileNotFoundError:
                continue
            except (ValueError, KeyError, TypeError):
                return list(new)  # version 0.1 left markers that list nothing
        return []

    def _tidy(self, arrays: list[str]) -> None:
        """Removes what a kill left. It does no harm where there is no right to remove it."""
        keys = [key for name in arrays for key in self.folder.keys(name)]
        staged = [key for key in keys if key != unstaged(key) and is_array_file(key)]
        top = [name for name in self.folder.names() if name == _MARKER or _is_left_over(name)]
        with suppress(OSError):
            self.folder.remove([*staged, *top])

    def _make_folder(self) -> None:
        return


def _is_left_over(name: str) -> bool:
    return name != unstaged(name) and unstaged(name) in (_MARKER, METADATA)


def writer_for(folder: Folder) -> Writer:
    return DiskWriter(folder) if isinstance(folder, Disk) else Writer(folder)


class DiskWriter(Writer):
    """Keeps other writers out with a lock, which object storage doesn't have."""

    def __init__(self, folder: Disk) -> None:
        super().__init__(folder)
        self.path, self._held, self._opened = folder.path, ExitStack(), False

    def __enter__(self) -> Self:
        nearest = nearest_existing(self.path)
        if not nearest.is_dir():
            raise StoreError(f"{nearest} is a file, and not a sweepax store: choose another path")
        if not os.access(nearest, os.W_OK):
            raise StoreError(f"{nearest}: no permission to write there")
        if self.path.exists():
            self._lock()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _lock(self) -> None:
        """The lock is on the folder itself and dies with the process, so it leaves no file."""
        folder = os.open(self.path, os.O_RDONLY)
        self._held.callback(os.close, folder)
        self._opened = True
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._held.close()
            raise StoreError(f"{self.path} is being written by another run") from None
        except OSError:
            return  # some network file systems have no such locks
        self._exclusive = True

    def _make_folder(self) -> None:
        if self._opened:
            return
        try:
            self.path.mkdir(parents=True)
        except FileExistsError:
            raise StoreError(f"{self.path} is being written by another run") from None
        except OSError as error:
            raise StoreError(f"{self.path} can't be made: {error.strerror}") from error
        self._lock()


def free_bytes(path: Path, removing: list[str] | None = None) -> int:
    """Gives the room after `removing` some files. One with another hard link frees none."""
    stats = [(path / key).lstat() for key in removing or ()]
    freed = sum(stat.st_size for stat in stats if stat.st_nlink == 1)
    return shutil.disk_usage(nearest_existing(path)).free + freed


def used_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
