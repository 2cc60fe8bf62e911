"""A store's files in a folder on a disk."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import zarr

PARTIAL = ".partial"
_STAGED = re.compile(rf"\.[0-9a-f]{{8}}{re.escape(PARTIAL)}$")


def unstaged(key: str) -> str:
    """The name that a file was to take, if a kill left it half written."""
    return _STAGED.sub("", key)


@dataclass(frozen=True)
class Disk:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    @property
    def scratch(self) -> Path:
        """Where results that are too large for memory wait to be written."""
        return self.path

    def zarr_store(self) -> Any:
        return zarr.storage.LocalStore(self.path.absolute(), read_only=True)

    def exists(self) -> bool:
        return self.path.exists()

    def read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def names(self) -> list[str]:
        """What is at the top of the folder."""
        return [entry.name for entry in self.path.iterdir()] if self.exists() else []

    def keys(self, prefix: str = "") -> list[str]:
        if (self.path / prefix).is_file():
            return [prefix]
        root = len(str(self.path / "x")) - 1
        return [
            f"{folder}/{name}"[root:]
            for folder, _, names in os.walk(self.path / prefix)
            for name in names
        ]

    def entries(self, key: str) -> dict[str, bool]:
        """Each file at or under `key`, and whether it is a plain one. No link is followed."""
        path = self.path / key
        if path.is_symlink() or not path.is_dir():
            return {key: path.is_file() and not path.is_symlink()} if os.path.lexists(path) else {}
        found: dict[str, bool] = {}
        for child in path.iterdir():
            found |= self.entries(f"{key}/{child.name}")
        return found

    def ignores_case(self) -> bool:
        with tempfile.NamedTemporaryFile(dir=nearest_existing(self.path), prefix=".case") as probe:
            return Path(probe.name).with_name(Path(probe.name).name.upper()).exists()

    def write(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Every file is on the disk before any takes its name, which they do in order."""
        moves, mark = [], uuid.uuid4().hex[:8]  # a cluster may run one task twice at once
        try:
            for key, content in files:
                moves.append((self.path / f"{key}.{mark}{PARTIAL}", self.path / key))
                _write_through(moves[-1][0], content)
        except BaseException:
            for partial, _ in moves:
                partial.unlink(missing_ok=True)
            raise
        for partial, final in moves:
            partial.replace(final)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)

    def prune(self, name: str) -> None:
        """Remove the empty folders at and under `name`."""
        if not (self.path / name).is_symlink():
            for folder, _, _ in os.walk(self.path / name, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """What is written appears whole, in place of any file that was there, or not at all."""
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("w+b") as file:
            with suppress(OSError):  # a private file stays so
                partial.chmod(path.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_through(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
