"""Writing a store so that a kill at any moment loses nothing that was committed.

A folder is a store once it has its root metadata. While it is being made or cleared it has a
marker file instead, which lets the next run tell it from somebody else's folder.
"""

import fcntl
import json
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from sweepax.storage import StoreError
from sweepax.storage.chunks import Chunk
from sweepax.storage.folders import PARTIAL, Disk, Folder, write_through
from sweepax.storage.layout import METADATA, Encoder, Layout, Results
from sweepax.storage.store import Store

_MARKER = ".sweepax-unfinished"
_ENCODING = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class Writer(ABC):
    """The one writer of a store. It changes nothing until `create` or `resume`."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return

    def existing(self) -> Store | None:
        """The store that is there, if any. Anything else that is there is refused."""
        if self._empty() or (self.folder.keys(_MARKER) and not self.folder.keys(METADATA)):
            return None
        try:
            return Store(self.folder)
        except StoreError as error:
            raise StoreError(f"{error}. It is left as it is: choose another path") from error

    def create(self, layout: Layout, attrs: Mapping[str, Any]) -> None:
        """Start a store with every point pending, in place of any that `existing` found."""
        self._encoder = Encoder(layout)
        self.begin(self._encoder.skeleton(attrs))

    def begin(self, skeleton: Mapping[str, bytes]) -> None:
        """The same, from such a store's files."""
        files = {key: content for key, content in skeleton.items() if key != METADATA}
        self._replace(sorted({key.partition("/")[0] for key in files}), files)
        self._set_root(skeleton[METADATA])

    def resume(self, store: Store, layout: Layout) -> None:
        self._encoder = Encoder(layout)
        for name, array in self._encoder.arrays.items():
            ours, theirs = array.metadata.to_dict(), store.array(name).metadata.to_dict()
            if any((ours.get(key) or None) != (theirs.get(key) or None) for key in _ENCODING):
                raise StoreError(
                    f"{self.folder}: {name!r} has been rewritten by another program, so the sweep "
                    "can't be resumed there: choose another path"
                )
        keys = (
            key
            for name in (*layout.variables, *layout.coordinates)
            for key in self.folder.keys(name)
        )
        self.folder.remove(
            [*(key for key in keys if key.endswith(PARTIAL)), *self.folder.keys(_MARKER)]
        )
        if lost := [name for name in layout.coordinates if not self.folder.keys(f"{name}/c")]:
            files = Encoder(layout).skeleton({})
            self.folder.write((f"{name}/c/0", files[f"{name}/c/0"]) for name in lost)

    def update(self, attrs: Mapping[str, Any]) -> None:
        root = json.loads(self.folder.read(METADATA))
        root["attributes"].update(attrs)
        self._set_root(json.dumps(root, indent=2).encode())

    def commit(self, chunk: Chunk, results: Results) -> None:
        self.folder.write(self._encoder.chunk(chunk, results))

    @abstractmethod
    def _empty(self) -> bool: ...

    @abstractmethod
    def _replace(self, arrays: list[str], files: Mapping[str, bytes]) -> None:
        """Under the marker, remove the old arrays and write the new ones' files."""

    @abstractmethod
    def _set_root(self, content: bytes) -> None: ...


def writer_for(folder: Folder) -> Writer:
    return DiskWriter(folder) if isinstance(folder, Disk) else BucketWriter(folder)


class BucketWriter(Writer):
    """Object storage has no lock. Two runs of one spec there only repeat each other's work."""

    def _empty(self) -> bool:
        return not self.folder.exists() or not (self.folder.keys(METADATA) or self.folder.keys())

    def _replace(self, arrays: list[str], files: Mapping[str, bytes]) -> None:
        self.folder.write([(_MARKER, b"")])
        self.folder.remove(self.folder.keys(METADATA))
        for key in [key for key in self.folder.keys("") if key.partition("/")[2] == METADATA]:
            self.folder.remove(self.folder.keys(key.replace(METADATA, "c")))
            self.folder.remove([key])
        self.folder.write(files.items())

    def _set_root(self, content: bytes) -> None:
        self.folder.write([(METADATA, content)])
        self.folder.remove(self.folder.keys(_MARKER))


class DiskWriter(Writer):
    def __init__(self, folder: Disk) -> None:
        super().__init__(folder)
        self.path, self._held, self._locked = folder.path, ExitStack(), False

    def __enter__(self) -> Self:
        nearest = _nearest_existing(self.path)
        if not nearest.is_dir():
            raise StoreError(f"{nearest} is a file, and not a sweepax store: choose another path")
        if not os.access(nearest, os.W_OK):
            raise StoreError(f"{nearest}: no permission to write there")
        if self.path.exists():
            self._lock()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _empty(self) -> bool:
        return not self.path.exists() or not any(self.path.iterdir())

    def _replace(self, arrays: list[str], files: Mapping[str, bytes]) -> None:
        if not self._locked:
            self._make_folder()
        with suppress(FileNotFoundError):
            (self.path / METADATA).replace(self.path / _MARKER)
        (self.path / _MARKER).touch()
        self._clear()
        self._make_arrays(arrays)
        for key, content in files.items():
            write_through(self.path / key, content)

    def _lock(self) -> None:
        """The lock is on the folder itself and dies with the process, so it leaves no file."""
        folder = os.open(self.path, os.O_RDONLY)
        self._held.callback(os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._held.close()
            raise StoreError(f"{self.path} is being written by another run") from None
        except OSError:
            pass  # some network file systems have no such locks
        self._locked = True

    def _make_folder(self) -> None:
        try:
            self.path.mkdir(parents=True)
        except FileExistsError:
            raise StoreError(f"{self.path} is being written by another run") from None
        except OSError as error:
            raise StoreError(f"{self.path} can't be made: {error.strerror}") from error
        self._lock()

    def _clear(self) -> None:
        """Remove the arrays, and keep whatever else the user put beside them."""
        for metadata in list(self.path.glob(f"*/{METADATA}")):
            chunks = metadata.parent / "c"
            if chunks.is_dir():
                shutil.rmtree(chunks)
            chunks.unlink(missing_ok=True)
            metadata.unlink()
        for folder in self.path.iterdir():
            with suppress(OSError):
                folder.rmdir()

    def _make_arrays(self, names: list[str]) -> None:
        seen: dict[int, str] = {}
        for name in names:
            (self.path / name).mkdir(exist_ok=True)
            twin = seen.setdefault((self.path / name).stat().st_ino, name)
            if twin != name and twin.casefold() == name.casefold():
                raise StoreError(
                    f"{self.path}: this file system can't tell {twin!r} from {name!r}: rename one"
                )

    def _set_root(self, content: bytes) -> None:
        write_through(self.path / _MARKER, content)
        (self.path / _MARKER).replace(self.path / METADATA)


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(_nearest_existing(path)).free


def used_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))
