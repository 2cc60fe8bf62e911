"""Says what a store holds and how it is cut into chunks, and encodes its zarr files.

A chunk is the unit of work, of writing and of resuming.
"""

import hashlib
import json
import math
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from numcodecs import CRC32C, Zstd
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

FORMAT_VERSION = 1
METADATA = "zarr.json"
ARRAYS = "arrays"  # the attribute that tells a sweep's arrays from any that a user adds
STATUS = "status"  # the variable that commits a chunk
NOTES = f"{STATUS}/notes"  # a folder, with a JSON file for each chunk that has a note
PENDING = 0
_FILE_BYTES = 2**23
_LEVEL = 1  # of zstd

Shape = tuple[int, ...]

Results = Mapping[str, np.ndarray]
"""Results hold a chunk's values for each variable, with its points in C order on the first axis."""


@dataclass(frozen=True)
class Chunk:
    position: Shape  # in the grid of chunks
    slices: tuple[slice, ...]

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> str:
        """Names the chunk's file within an array's folder."""
        return "/".join(["c", *map(str, self.position)])


@dataclass(frozen=True)
class Chunks:
    shape: Shape
    chunk_shape: Shape

    @classmethod
    def of_at_most(cls, points: int, shape: Shape) -> "Chunks":
        """Takes whole trailing axes and part of one more, so a chunk's points are consecutive."""
        sizes = []
        for size in reversed(shape):
            sizes.append(max(1, min(size, points)))
            points //= size
        return cls(shape, tuple(reversed(sizes)))

    @property
    def grid(self) -> Shape:
        return tuple(-(-a // b) for a, b in zip(self.shape, self.chunk_shape, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def chunk_points(self) -> int:
        return math.prod(self.chunk_shape)

    def __getitem__(self, index: int) -> Chunk:
        position = tuple(map(int, np.unravel_index(index, self.grid)))
        edges = zip(position, self.chunk_shape, self.shape, strict=True)
        return Chunk(position, tuple(slice(i * n, min((i + 1) * n, end)) for i, n, end in edges))

    def index(self, key: str) -> int | None:
        """Gives the chunk that a file's key names, if it names one."""
        parts = key.split("/")[1:]
        if len(parts) != len(self.shape) or not all(part.isdecimal() for part in parts):
            return None
        index = 0
        for at, size in zip(map(int, parts), self.grid, strict=True):
            if at >= size:
                return None
            index = index * size + at
        return index


def identity(root: Mapping[str, Any]) -> str:
    """Tells one sweep from another by all that settles its values, which no later write changes.

    It is worked out from the root metadata, so that the stores of every release have one.
    """
    status = (root.get("consolidated_metadata") or {}).get("metadata", {}).get(STATUS, {})
    facts = [*origin_of(root["attributes"]), status.get("chunk_grid")]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def origin_of(attrs: Mapping[str, Any]) -> list[Any]:
    again = [attrs["mended"]] if "mended" in attrs else []  # it has replaced a first computation
    return [*(attrs.get(key) for key in ("spec", "versions", "backend", "device")), *again]


@dataclass(frozen=True)
class Axis:
    values: np.ndarray
    attrs: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, "Axis"] = field(default_factory=dict)  # further coordinates along it

    def varying(self, dim: str) -> Mapping[str, "Axis"]:
        """Gives the numbers that change along the axis, if it is called `dim`."""
        return self.columns or {dim: self}


@dataclass(frozen=True)
class Variable:
    dtype: np.dtype
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()  # within a point. They follow the sweep's axes

    @property
    def fill(self) -> Any:
        return {"f": np.nan, "T": ""}.get(self.dtype.kind, 0)

    def shape(self, inner: Mapping[str, Axis]) -> Shape:
        return tuple(len(inner[dim].values) for dim in self.dims)

    def chunk_shape(self, inner: Mapping[str, Axis]) -> Shape:
        """A point is in one file, unless it is a long series of grids."""
        shape = self.shape(inner)
        if len(shape) < 2 or self.dims[0] != "time":
            return shape
        rows = _FILE_BYTES // (math.prod(shape[1:]) * self.dtype.itemsize)
        return (max(1, min(rows, shape[0])), *shape[1:])

    def size(self, inner: Mapping[str, Axis]) -> int:
        return math.prod(self.shape(inner))


@dataclass(frozen=True)
class Layout:
    axes: Mapping[str, Axis]
    variables: Mapping[str, Variable]
    chunks: Chunks
    inner: Mapping[str, Axis] = field(default_factory=dict)

    @property
    def coordinates(self) -> dict[str, tuple[str, Axis]]:
        """Gives each coordinate with its dimension."""
        axes = {**self.axes, **self.inner}.items()
        return {
            name: (dim, x) for dim, axis in axes for name, x in {dim: axis, **axis.columns}.items()
        }

    @property
    def arrays(self) -> dict[str, int]:
        """Gives each array's number of dimensions."""
        variables = {name: len(self.axes) + len(v.dims) for name, v in self.variables.items()}
        return variables | dict.fromkeys(self.coordinates, 1)

    def limited_to(self, arrays: Collection[str]) -> "Layout":
        """A store that an earlier version began goes on without the variables added since."""
        return replace(self, variables={k: v for k, v in self.variables.items() if k in arrays})

    def attrs(self, more: Mapping[str, Any]) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, ARRAYS: json.dumps(sorted(self.arrays)), **more}

    @property
    def point_bytes(self) -> int:
        return sum(v.dtype.itemsize * v.size(self.inner) for v in self.variables.values())

    @property
    def disk_bytes(self) -> int:
        """Bounds the size, with no compression and a block of slack for every file."""
        files = (self.chunks.count + 2) * len(self.variables) + 3 * len(self.coordinates)
        coordinates = sum(axis.values.nbytes for _, axis in self.coordinates.values())
        return self.chunks.points * self.point_bytes + coordinates + 4096 * files


class Encoder:
    """Encodes a store in memory, so that the caller decides how it reaches the disk."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._files: dict[str, Any] = {}
        self._group = zarr.create_group(MemoryStore(self._files), zarr_format=3)
        self.arrays, grid = {}, layout.chunks
        columns = " ".join(name for axis in layout.axes.values() for name in axis.columns)
        for name, variable in layout.variables.items():
            if columns:
                variable = replace(variable, attrs={**variable.attrs, "coordinates": columns})
            dims, shape = (*layout.axes, *variable.dims), grid.shape + variable.shape(layout.inner)
            chunks = grid.chunk_shape + variable.chunk_shape(layout.inner)
            self.arrays[name] = self._array(name, variable, dims, shape, chunks)

    def skeleton(self, attrs: Mapping[str, Any]) -> dict[str, bytes]:
        """Gives every file of a store in which all points are pending."""
        for name, (dim, axis) in self._layout.coordinates.items():
            # Text of any length is in zarr's specification, and NumPy's usual kind isn't.
            values = axis.values.astype("T") if axis.values.dtype.kind == "U" else axis.values
            variable, shape = Variable(values.dtype, axis.attrs), values.shape
            self._array(name, variable, (dim,), shape, shape)[:] = values
        self._group.attrs.update(self._layout.attrs(attrs))
        with warnings.catch_warnings():
            # zarr warns that this isn't in its specification yet; xarray warns without it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self._group.store)
        return {key: self._files[key].to_bytes() for key in sorted(self._files)}

    def chunk(
        self, chunk: Chunk, results: Results, note: bytes | None = None
    ) -> Iterator[tuple[str, bytes]]:
        """Yields a chunk's files, one at a time, with the status last."""
        if note:
            yield f"{NOTES}/{self._layout.chunks.index(chunk.key)}", note
        for name in sorted(self.arrays, key=lambda name: name == STATUS):
            variable, inner = self._layout.variables[name], self._layout.inner
            whole = variable.chunk_shape(inner)
            encoded = partial(_encoded, variable, self._layout.chunks.chunk_shape + whole)
            if not whole:
                yield f"{name}/{chunk.key}", encoded(results[name].reshape(chunk.shape))
                continue
            for number, start in enumerate(range(0, variable.shape(inner)[0], whole[0])):
                block = results[name][:, start : start + whole[0]]
                key = f"{name}/{chunk.key}/{number}" + "/0" * (len(whole) - 1)
                yield key, encoded(block.reshape(chunk.shape + block.shape[1:]))

    def _array(
        self, name: str, variable: Variable, dims: tuple[str, ...], shape: Any, chunks: Any
    ) -> zarr.Array:
        return self._group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=variable.dtype,
            fill_value=variable.fill,
            dimension_names=dims,
            attributes=dict(variable.attrs),
            compressors=[ZstdCodec(level=_LEVEL), Crc32cCodec()],
            config={"write_empty_chunks": True},  # so that an absent chunk means something
        )


def _encoded(variable: Variable, shape: Shape, values: np.ndarray) -> bytes:
    """Encodes a file as zarr would, without its copies and its one event loop for all threads."""
    dtype = variable.dtype.newbyteorder("<")
    if values.shape != shape:  # at an edge of the grid
        padded = np.full(shape, variable.fill, dtype)
        padded[tuple(map(slice, values.shape))] = values
        values = padded
    return bytes(CRC32C().encode(Zstd(_LEVEL).encode(np.ascontiguousarray(values, dtype))))
