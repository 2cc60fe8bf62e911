"""Holds results held in memory, in the same form as a store."""

import json
from collections.abc import Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.storage.layout import Chunk, Layout, Results

if TYPE_CHECKING:
    import xarray


class Memory:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._notes: dict[tuple[int, ...], bytes] = {}
        self.arrays = {
            name: np.full(layout.chunks.shape + v.shape(layout.inner), v.fill, v.dtype)
            for name, v in layout.variables.items()
        }

    def commit(self, chunk: Chunk, results: Results, note: bytes | None = None) -> None:
        self._notes.pop(chunk.position, None)
        if note:
            self._notes[chunk.position] = note
        for name, array in self.arrays.items():
            array[chunk.slices] = results[name].reshape(array[chunk.slices].shape)

    def notes(self) -> list[Any]:
        return [json.loads(note) for _, note in sorted(self._notes.items())]

    def dataset(self, attrs: Mapping[str, Any]) -> "xarray.Dataset":
        import xarray  # slow to import, and a run from the command line doesn't need it

        layout = self._layout  # which a later run may share, so the caller gets copies
        return xarray.Dataset(
            {
                name: ((*layout.axes, *variable.dims), self.arrays[name], deepcopy(variable.attrs))
                for name, variable in layout.variables.items()
            },
            {
                name: (dim, axis.values.copy(), deepcopy(axis.attrs))
                for name, (dim, axis) in layout.coordinates.items()
            },
            layout.attrs(attrs),
        )
