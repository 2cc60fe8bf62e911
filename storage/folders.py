"""Reads and writes a store's files, in a folder on a disk or in object storage."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import zarr

from sweepax.storage import StoreError

PARTIAL = ".partial"
_STAGED = re.compile(rf"\.[0-9a-f]{{8}}{re.escape(PARTIAL)}$")
_REQUESTS = 16  # at once
_SCHEMES = {"s3": "s3fs, which the s3 extra installs", "gs": "gcsfs", "az": "adlfs"}

Location = str | os.PathLike[str]


def unstaged(key: str) -> str:
    """Gives the name that a file was to take, if a kill left it half written."""
    return _STAGED.sub("", key)


@dataclass(frozen=True)
class Disk:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    @property
    def scratch(self) -> Path:
        """Results that are too large for memory wait here to be written."""
        return self.path

    def zarr_store(self) -> Any:
        return zarr.storage.LocalStore(self.path.absolute(), read_only=True)

    def exists(self) -> bool:
        return self.path.exists()

    def read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def names(self) -> list[str]:
        """Lists what is at the top of the folder."""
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
        """Tells which files at or under `key` are plain ones. No link is followed."""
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
        """Removes the empty folders at and under `name`."""
        if not (self.path / name).is_symlink():
            for folder, _, _ in os.walk(self.path / name, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()


@dataclass(frozen=True)
class Bucket:
    """Keeps a store's files in object storage, where an object is never seen in part.

    `files` is an fsspec file system that caches no listing. Only its calls on single objects are
    used: the others take `run[1].zarr` for a pattern.
    """

    url: str
    files: Any

    def __str__(self) -> str:
        return self.url

    @property
    def scratch(self) -> Path:
        return Path(tempfile.gettempdir())

    @property
    def _path(self) -> str:
        return self.url.partition("://")[2].lstrip("/")

    def zarr_store(self) -> Any:
        options = self.files.storage_options | {"asynchronous": True}
        return zarr.storage.FsspecStore(type(self.files)(**options), True, self._path)

    def exists(self) -> bool:
        return self.files.exists(self.url)

    def read(self, key: str) -> bytes:
        return self.files.cat_file(f"{self.url}/{key}")

    def names(self) -> list[str]:
        try:
            listed = self.files.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        names = (self._key(name).rstrip("/") for name in listed)
        return [name for name in names if name]

    def keys(self, prefix: str = "") -> list[str]:
        """Lists the objects, but not the empty ones that stand for folders and end in a slash."""
        found = self.files.find(f"{self.url}/{prefix}".rstrip("/"))
        return [self._key(name) for name in found if not name.endswith("/")]

    def entries(self, key: str) -> dict[str, bool]:
        return dict.fromkeys(self.keys(key), True)

    def ignores_case(self) -> bool:
        return False

    def write(self, files: Iterable[tuple[str, bytes]]) -> None:
        for key, content in files:
            self.files.pipe_file(f"{self.url}/{key}", content)

    def remove(self, keys: Iterable[str]) -> None:
        """Removes objects and lists them again, as a service may report success and keep one."""
        doomed = set(keys)
        with ThreadPoolExecutor(_REQUESTS) as pool:
            list(pool.map(self._remove, sorted(doomed)))
        for name in sorted({key.partition("/")[0] for key in doomed}):
            for key in sorted(doomed.intersection(self.keys(name))):
                raise OSError(f"{self.url}/{key} can't be removed: it is still there")

    def prune(self, name: str) -> None:
        """A bucket has no folders to leave behind."""

    def _remove(self, key: str) -> None:
        try:
            self.files.rm_file(f"{self.url}/{key}")
        except FileNotFoundError:
            pass
        except PermissionError as error:
            raise PermissionError(f"{self.url}/{key} can't be removed: {error}") from error

    def _key(self, name: str) -> str:
        return name.lstrip("/").removeprefix(f"{self._path}/")


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that appears whole, in place of any that was there, or not at all."""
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


Folder = Disk | Bucket


def folder_at(location: Location) -> Folder:
    scheme, is_url, rest = os.fspath(location).partition("://")
    if not is_url:
        return Disk(Path(location).expanduser())
    if scheme not in _SCHEMES or not rest.strip("/") or "?versionId=" in rest:
        raise StoreError(f"{location}: a store is a path, or a URL like s3://bucket/name.zarr")
    try:
        import fsspec

        files = fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=True)
    except ImportError:
        raise StoreError(f"{location}: this needs {_SCHEMES[scheme]}") from None
    return Bucket(os.fspath(location).rstrip("/"), files)


def absolute(folder: Folder) -> Folder:
    """Gives a folder that is the same from any working folder, and by any link."""
    return Disk(folder.path.resolve()) if isinstance(folder, Disk) else folder
