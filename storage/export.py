"""Writes a dataset as CSV, Parquet or netCDF, a block at a time."""

import io
import json
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
import pyarrow as pa
import xarray
from pyarrow import csv, parquet

from sweepax.storage.folders import whole_file
from sweepax.storage.layout import STATUS, Chunks

Report = Callable[[float], None]
"""A report is told the share that is done."""

T = TypeVar("T")

_BLOCK_VALUES = 2**21
_AHEAD = 2  # blocks that are being read while one is written


def export(data: xarray.Dataset, path: Path, report: Report) -> None:
    with whole_file(path) as out:
        if stream := STREAMS.get(path.suffix.lower()):
            out.writelines(stream(data, report))
        else:
            write_netcdf(data, out, report)


def _status_first(data: xarray.Dataset) -> list[str]:
    """Puts the status first, so that it vouches for values in a store that is being written."""
    return sorted(map(str, data.data_vars), key=lambda name: name != STATUS)


def _blocks(sizes: dict[Any, int], most: int) -> Iterator[tuple[dict[Any, slice], float]]:
    blocks = Chunks.of_at_most(most, tuple(sizes.values()))
    for index in range(blocks.count):
        yield dict(zip(sizes, blocks[index].slices, strict=True)), (index + 1) / blocks.count


def _sections(data: xarray.Dataset) -> list[dict[Any, int]]:
    """Gives the dimensions of each section of a table. It crosses only those of one variable."""
    sections: list[dict[Any, int]] = []
    for variable in sorted(data.data_vars.values(), key=lambda x: (-x.ndim, -x.size)):
        if not any(section.keys() >= set(variable.dims) for section in sections):
            sections.append(dict(variable.sizes))
    return sections


class _Table:
    """Has a row for each combination of a section's dimensions, with flags in words.

    NaN is left empty, and so is a variable in the rows of a section that lacks a dimension of it.
    """

    def __init__(self, data: xarray.Dataset) -> None:
        self._sections = _sections(data)
        dims = dict.fromkeys(chain(*self._sections))
        along = [name for dim in dims for name in (dim, *data.coords) if data[name].dims == (dim,)]
        fixed = [name for name, x in data.coords.items() if not x.ndim]  # by a selection
        self.names: list[Any] = list(dict.fromkeys([*fixed, *along, *data.data_vars]))
        order = dict.fromkeys([*_status_first(data), *self.names])
        self._variables = {name: data[name].variable for name in order}

    def blocks(self, report: Report, convert: Callable[[pa.Table], T]) -> Iterator[T]:
        """Yields converted blocks in order, while threads read and convert the next few."""
        rows = sum(math.prod(sizes.values()) for sizes in self._sections)
        most, done = _BLOCK_VALUES // len(self.names), 0
        waiting = (slices for sizes in self._sections for slices, _ in _blocks(sizes, most))

        def converted(slices: dict[Any, slice]) -> tuple[T, int]:
            return convert(block := self._block(slices)), len(block)

        with ThreadPoolExecutor(_AHEAD, "sweepax") as pool:
            begun = deque(pool.submit(converted, x) for x in islice(waiting, _AHEAD))
            while begun:
                block, count = begun.popleft().result()
                begun.extend(pool.submit(converted, x) for x in islice(waiting, 1))
                yield block
                report((done := done + count) / rows)

    def _block(self, slices: dict[Any, slice]) -> pa.Table:
        shape, columns = {dim: x.stop - x.start for dim, x in slices.items()}, {}
        for name, variable in self._variables.items():
            if shape.keys() >= set(variable.dims):
                part = variable.isel({dim: slices[dim] for dim in variable.dims})
                columns[name] = _column(part, shape)
            else:
                kind = _column(variable[(slice(0),) * variable.ndim], {}).type
                columns[name] = pa.nulls(math.prod(shape.values()), kind)
        return pa.table({name: columns[name] for name in self.names})


def _column(variable: xarray.Variable, shape: dict[Any, int]) -> pa.Array:
    """Values are converted before they are repeated to fill `shape`."""

    def spread(values: np.ndarray) -> np.ndarray:
        own = xarray.Variable(variable.dims, values.reshape(variable.shape))
        return own.set_dims(shape or variable.dims).values.ravel()

    values = variable.values
    if _is_text(variable):
        return pa.array(values.ravel().tolist(), pa.string()).take(spread(np.arange(values.size)))
    if "flag_meanings" not in variable.attrs:
        gaps = values.dtype.kind != "f" or np.isnan(values).any()
        return pa.array(spread(values), from_pandas=bool(gaps))
    words = np.full(256, -1, np.int16)
    words[variable.attrs["flag_values"]] = range(len(variable.attrs["flag_values"]))
    codes = spread(words.take(np.nan_to_num(values, nan=255).astype(np.uint8, copy=False)))
    meanings = variable.attrs["flag_meanings"].split()
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), meanings)


def _is_text(variable: xarray.Variable) -> bool:
    return variable.dtype.kind in "OUT"


def _as_text(word: str) -> str:
    """Quotes a cell that begins like a formula, which a spreadsheet would run."""
    return f"'{word}" if word.lstrip().startswith(("=", "+", "-", "@")) else word


def _csv(data: xarray.Dataset, report: Report) -> Iterator[bytes | memoryview]:
    labels = {
        name: data[name].variable.copy(data=np.reshape([*map(_as_text, x)], data[name].shape))
        for name, x in _labels(data).items()
    }
    data = data.assign_coords(labels).copy()
    for variable in data.variables.values():
        if words := variable.attrs.get("flag_meanings"):
            variable.attrs["flag_meanings"] = " ".join(map(_as_text, words.split()))
    table = _Table(data)
    names = list(map(_as_text, table.names))
    header = bytes(_lines(pa.table([pa.nulls(0)] * len(names), names), header=True))
    if not "".join([*names, *_words(data)]).isascii():
        header = "\ufeff".encode() + header  # without which Excel takes it for a code page
    blocks = table.blocks(report, _lines)
    yield header + next(blocks, b"")
    yield from blocks


def _lines(block: pa.Table, header: bool = False) -> memoryview:
    file = pa.BufferOutputStream()
    csv.write_csv(block, file, csv.WriteOptions(include_header=header))
    return memoryview(file.getvalue())


def _words(data: xarray.Dataset) -> list[str]:
    flags = [variable.attrs.get("flag_meanings", "") for variable in data.variables.values()]
    return [*flags, *chain(*_labels(data).values())]


def _labels(data: xarray.Dataset) -> dict[Any, list[str]]:
    return {
        name: x.values.ravel().tolist() for name, x in data.coords.items() if _is_text(x.variable)
    }


def _parquet(data: xarray.Dataset, report: Report) -> Iterator[bytes]:
    tables = _Table(data).blocks(report, lambda block: block)
    first = next(tables)
    fields = [
        f.with_metadata({k: v for k, v in data[f.name].attrs.items() if k == "units"})
        for f in first.schema
    ]
    metadata = {
        key: x if isinstance(x, str) else json.dumps(np.asarray(x).tolist())
        for key, x in data.attrs.items()
    }
    file = io.BytesIO()  # emptied as it fills: the writer keeps its own count of bytes
    # Computed floats seldom repeat, so hashing them for a dictionary would waste time and room.
    computed = {name for name, x in data.data_vars.items() if x.dtype.kind == "f"}
    hashed = [name for name in first.column_names if name not in computed]
    schema = pa.schema(fields, metadata)
    with parquet.ParquetWriter(file, schema, compression="zstd", use_dictionary=hashed) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            yield file.getvalue()
            file.truncate(file.seek(0))
    yield file.getvalue()


class _DeferredErrorFile(io.RawIOBase):
    """HDF5 crashes the process if it closes a file that it failed to write, so no write fails.

    From the first that would, they stay in memory, and `check` raises.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._at, self._size = descriptor, 0, 0
        self._error: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        self._distinct: dict[bytes, bytes] = {}  # an array is filled with one block, over and over

    def fill(self, write: Callable[[], None]) -> None:
        """Calls `write` in a thread, where Ctrl-C can't make one of HDF5's writes fail."""
        with ThreadPoolExecutor(1) as pool:
            try:
                pool.submit(write).result()
            except BaseException as error:
                self._error = self._error or error
        self.check()

    def check(self) -> None:
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._at
        view[:] = bytes(len(view))
        try:
            stored = os.pread(self._descriptor, len(view), start)
        except OSError as error:
            stored, self._error = b"", self._error or error
        for at, block in ((start, stored), *self._unwritten):
            low, high = max(at, start), min(at + len(block), start + len(view))
            if low < high:
                view[low - start : high - start] = block[low - at : high - at]
        self._at += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            while done < len(view) and not self._error:
                done += os.pwrite(self._descriptor, view[done:], self._at + done)
        except OSError as error:
            self._error = error
        if block := bytes(view[done:]):
            self._unwritten.append((self._at + done, self._distinct.setdefault(block, block)))
        self._at += len(view)
        self._size = max(self._size, self._at)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._at if size is None else size
        try:
            os.ftruncate(self._descriptor, self._size)
        except OSError as error:
            self._error = self._error or error
        return self._size


def write_netcdf(data: xarray.Dataset, out: IO[bytes], report: Report) -> None:
    """NetCDF isn't written from start to end, and so needs a real file."""
    file = _DeferredErrorFile(out.fileno())
    file.fill(lambda: _netcdf(data, file, report))


def _netcdf(data: xarray.Dataset, out: _DeferredErrorFile, report: Report) -> None:
    import h5netcdf
    import h5py

    total, done = sum(variable.size for variable in data.variables.values()), 0
    columns = " ".join(str(name) for name in data.coords if name not in data.dims)
    with h5netcdf.File(out, "w") as file:
        file.dimensions = dict(data.sizes)
        file.attrs.update(data.attrs)
        for name in (*data.coords, *_status_first(data)):
            variable, attrs = data[name].variable, dict(data[name].attrs)
            if _is_text(variable):
                words = np.array(variable.values.tolist(), object)
                file.create_variable(name, variable.dims, h5py.string_dtype(), words)
                continue
            if truth := variable.dtype == bool:
                attrs["dtype"] = "bool"  # as xarray marks it
            if "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], variable.dtype)
            if columns and name in data.data_vars:
                attrs["coordinates"] = columns
            fill = math.nan if variable.dtype.kind == "f" and name in data.data_vars else None
            stored = file.create_variable(
                name, variable.dims, "i1" if truth else variable.dtype, fillvalue=fill
            )
            stored.attrs.update(attrs)
            for slices, share in _blocks(dict(variable.sizes), _BLOCK_VALUES):
                stored[tuple(slices.values())] = variable.isel(slices).values.astype(stored.dtype)
                out.check()
                report((done + share * variable.size) / total)
            done += variable.size


STREAMS = {".csv": _csv, ".parquet": _parquet}
FORMATS = (*STREAMS, ".nc")
