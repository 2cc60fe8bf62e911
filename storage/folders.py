"""Where a store's files are: on a disk, or in object storage."""

import os
import tempfile
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr

PARTIAL = ".partial"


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
        return self.path.absolute()

    def exists(self) -> bool:
        return self.path.exists()

    def read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def keys(self, prefix: str = "") -> list[str]:
        if (self.path / prefix).is_file():
            return [prefix]
        root = len(str(self.path / "x")) - 1
        return [
            f"{folder}/{name}"[root:]
            for folder, _, names in os.walk(self.path / prefix)
            for name in names
        ]

    def write(self, files: Iterable[tuple[str, bytes]]) -> None:
        """Every file is on the disk before any takes its name, which they do in order."""
        moves, mark = [], uuid.uuid4().hex[:8]  # a cluster may run one task twice at once
        try:
            for key, content in files:
                moves.append((self.path / f"{key}.{mark}{PARTIAL}", self.path / key))
                write_through(moves[-1][0], content)
        except BaseException:
            for partial, _ in moves:
                partial.unlink(missing_ok=True)
            raise
        for partial, final in moves:
            partial.replace(final)

    def remove(self, keys: Iterable[str]) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)


@dataclass(frozen=True)
class Bucket:
    """`files` is an fsspec file system that caches no listing. An object is never seen in part."""

    url: str
    files: Any

    def __str__(self) -> str:
        return self.url

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir())

    def zarr_store(self) -> Any:
        return zarr.storage.FsspecStore.from_url(
            self.url, self.files.storage_options, read_only=True
        )

    def exists(self) -> bool:
        return self.files.exists(self.url)

    def read(self, key: str) -> bytes:
        return self.files.cat_file(f"{self.url}/{key}")

    def keys(self, prefix: str = "") -> list[str]:
        root = self.url.partition("://")[2] + "/"
        found = self.files.find(f"{self.url}/{prefix}".rstrip("/"))
        return [name.lstrip("/").removeprefix(root.lstrip("/")) for name in found]

    def write(self, files: Iterable[tuple[str, bytes]]) -> None:
        for key, content in files:
            self.files.pipe_file(f"{self.url}/{key}", content)

    def remove(self, keys: Iterable[str]) -> None:
        if urls := [f"{self.url}/{key}" for key in keys]:
            self.files.rm(urls)


Folder = Disk | Bucket


def write_through(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
