"""Writing a store so that a kill at any moment loses nothing that was committed.

A folder is a store once it has its root metadata. While it is being made or cleared it has a
marker file instead, which lets the next run tell it from somebody else's folder.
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
from sweepax.storage.chunks import Chunk
from sweepax.storage.layout import METADATA, Encoder, Layout, Results
from sweepax.storage.store import Store

_MARKER = ".sweepax-unfinished"
_ENCODING = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "dimension_names")


class Writer:
    """The one writer of a path. It changes nothing until `create` or `resume`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._held = ExitStack()
        self._locked = False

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

    def existing(self) -> Store | None:
        """The store that is there, if any. Anything else that is there is refused."""
        if not self.path.exists() or not any(self.path.iterdir()):
            return None
        if (self.path / _MARKER).exists() and not (self.path / METADATA).exists():
            return None
        try:
            return Store(self.path)
        except StoreError as error:
            raise StoreError(f"{error}. It is left as it is: choose another path") from error

    def create(self, layout: Layout, attrs: Mapping[str, Any]) -> None:
        """Start a store with every point pending, in place of any that `existing` found."""
        self._encoder = Encoder(layout)
        files = self._encoder.skeleton(attrs)
        if not self._locked:
            self._make_folder()
        with suppress(FileNotFoundError):
            (self.path / METADATA).replace(self.path / _MARKER)
        (self.path / _MARKER).touch()
        self._clear()
        root = files.pop(METADATA)
        self._make_arrays([*layout.coordinates, *layout.variables])
        for key, content in files.items():
            _write(self.path / key, content)
        self._set_root(root)

    def resume(self, store: Store, layout: Layout) -> None:
        self._encoder = Encoder(layout)
        for name, array in self._encoder.arrays.items():
            ours, theirs = array.metadata.to_dict(), store.array(name).metadata.to_dict()
            if any((ours.get(key) or None) != (theirs.get(key) or None) for key in _ENCODING):
                raise StoreError(
                    f"{self.path}: {name!r} has been rewritten by another program, so the sweep "
                    "can't be resumed there: choose another path"
                )
        (self.path / _MARKER).unlink(missing_ok=True)

    def update(self, attrs: Mapping[str, Any]) -> None:
        root = json.loads((self.path / METADATA).read_bytes())
        root["attributes"].update(attrs)
        self._set_root(json.dumps(root, indent=2).encode())

    def commit(self, chunk: Chunk, results: Results) -> None:
        """Every file is on the disk before any takes its name, and the status goes last."""
        moves = []
        try:
            for key, content in self._encoder.chunk(chunk, results):
                moves.append((self.path / f"{key}.partial", self.path / key))
                _write(moves[-1][0], content)
        except OSError:
            for partial, _ in moves:
                partial.unlink(missing_ok=True)
            raise
        for partial, final in moves:
            partial.replace(final)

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
        _write(self.path / _MARKER, content)
        (self.path / _MARKER).replace(self.path / METADATA)


def free_bytes(path: Path) -> int:
    return shutil.disk_usage(_nearest_existing(path)).free


def used_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
