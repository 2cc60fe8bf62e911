"""Snapshots that wait on disk for their chunk to be committed."""

import os
import tempfile
import weakref
from pathlib import Path

import numpy as np


class Spool:
    """Stands in for an array of (points, rows, …), written by row and read by blocks of rows."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: Path) -> None:
        self.shape, self.dtype = shape, dtype
        self._row_bytes = int(np.prod(shape[2:])) * dtype.itemsize
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed with the spool
        weakref.finalize(self, self._file.close)

    def __setitem__(self, place: tuple[int, int], value: np.ndarray | float) -> None:
        self._seek(*place)
        self._file.write(np.broadcast_to(value, self.shape[2:]).astype(self.dtype).tobytes())

    def __getitem__(self, place: tuple[slice, slice]) -> np.ndarray:
        points, rows = (range(size)[part] for size, part in zip(self.shape, place, strict=False))
        block = np.empty((len(points), len(rows), *self.shape[2:]), self.dtype)
        for part, point in zip(block, points, strict=True):
            self._seek(point, rows.start)
            self._file.readinto(part.data.cast("B"))
        return block

    def _seek(self, point: int, row: int) -> None:
        self._file.seek((int(point) * self.shape[1] + int(row)) * self._row_bytes, os.SEEK_SET)
