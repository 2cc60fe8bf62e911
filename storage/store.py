"""Reading a store: what it is, how far it has come, and its data."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from sweepax.storage import StoreError
from sweepax.storage.chunks import Chunks
from sweepax.storage.layout import FORMAT_VERSION, METADATA, PENDING, STATUS

if TYPE_CHECKING:
    import xarray

# What zarr and its codecs raise for a file that is cut short or fails its checksum.
_DAMAGE = (ValueError, RuntimeError)


@dataclass
class Tally:
    """The committed chunks, and their points by status."""

    chunks: set[int] = field(default_factory=set)
    counts: np.ndarray = field(default_factory=lambda: np.zeros(256, np.int64))

    @property
    def points(self) -> int:
        return int(self.counts.sum())

    def add(self, index: int, counts: np.ndarray) -> None:
        self.chunks.add(index)
        self.counts += counts


def count_statuses(status: np.ndarray) -> np.ndarray:
    return np.bincount(np.ravel(status), minlength=256)


def local_path(location: str | os.PathLike[str]) -> Path:
    if "://" in str(location):
        raise StoreError(f"{location}: a store must be a local path, not a URL")
    return Path(location).expanduser()


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.attrs = _attributes(path)
        self._status = self.array(STATUS)
        self.chunks = Chunks(self._status.shape, self._status.chunks)
        self.dims: tuple[str, ...] = getattr(self._status.metadata, "dimension_names", None) or ()

    def array(self, name: str) -> zarr.Array:
        try:
            return zarr.open_array(self.path / name, mode="r", zarr_format=3)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise StoreError(f"{self.path}: the array {name!r} is missing or damaged") from error

    def tally(self) -> Tally:
        """A chunk is committed if its status is there, readable, and nowhere pending."""
        tally, folder = Tally(), self.path / STATUS
        for file in folder.glob("/".join(["c", *"*" * len(self.dims)])):
            index = self.chunks.index(file.relative_to(folder).as_posix())
            if index is None:
                continue
            try:
                counts = count_statuses(np.asarray(self._status[self.chunks[index].slices]))
            except _DAMAGE:
                continue
            if not counts[PENDING]:
                tally.add(index, counts)
        return tally

    def dataset(self) -> "xarray.Dataset":
        import xarray  # slow to import, and a run from the command line doesn't need it

        return xarray.open_zarr(
            self.path.absolute(), chunks=None, decode_times=False, decode_timedelta=False
        )


def _attributes(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise StoreError(f"{path}: there is no such store")
    try:
        attrs = json.loads((path / METADATA).read_bytes())["attributes"]
        version, _ = int(attrs["format_version"]), json.loads(attrs["spec"])["model"]
    except PermissionError as error:
        raise StoreError(f"{path}: {error.strerror}") from error
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(f"{path} is not a sweepax store") from error
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format {version}; this sweepax reads up to {FORMAT_VERSION}: upgrade it"
        )
    return attrs
