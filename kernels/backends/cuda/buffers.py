"""Where a batch lies in a device's memory.

Columns of one role and type share a buffer, so that there are few to move and to pass. Points lie
along its last axis, which makes neighbouring threads touch neighbouring addresses.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import jax
import numpy as np

from sweepax.kernels.backends.llvm.table import Column, Table, flat
from sweepax.kernels.backends.llvm.workspace import Constants
from sweepax.kernels.devices import nbytes
from sweepax.kernels.tape import Ring

CONTROL, HOLDS = "control", "holds"
"""The counters below; and the point that each thread holds, counted from 1, or 0 for none."""

CONSTANTS = "constants"
"""The known arrays that the kernels read, as bytes."""

RINGS = "rings"
"""Each thread's tape, if the program has one."""

COUNT, STRIDE, TURNS, NEXT, FINISHED = COUNTERS = range(5)
"""The points in the batch, the length of a column, the turns in a slice, the first untaken point,
and the points done. Sizes are data, so that one compiled kernel serves batches of every size."""


class Place(NamedTuple):
    buffer: str
    column: int


class Buffers:
    """Gives each column its place, which is the same for any number of points and threads."""

    def __init__(self, table: Table, rows: int, ring: Ring | None = None) -> None:
        self.table, self.rows, self.ring = table, rows, ring
        self.constants = Constants()
        self.places: dict[Column, Place] = {}
        self._per_point: dict[str, jax.ShapeDtypeStruct] = {}
        point = flat(table.point)
        self._shared = self._add("shared", [column for column in point if column.shared])
        swept = self._add("swept", [column for column in point if not column.shared])
        self.inputs = [*self._shared, *swept]
        self.state = self._add("state", flat([*table.state, table.done]))
        self.samples = self._add("samples", flat(table.samples), rows)
        self.results = self._add("results", flat(table.results))
        self.rings = [RINGS] if ring else []

    def shapes(self, points: int, threads: int) -> dict[str, jax.ShapeDtypeStruct]:
        """Shapes are for one device, which is their first axis."""
        shapes = {
            CONTROL: jax.ShapeDtypeStruct((1, len(COUNTERS)), np.int32),
            HOLDS: jax.ShapeDtypeStruct((1, threads), np.int32),
        }
        if self.ring:
            shapes[RINGS] = jax.ShapeDtypeStruct((1, threads, *self.ring.shape), self.ring.dtype)
        for name, x in self._per_point.items():
            length = 1 if name in self._shared else points
            shapes[name] = jax.ShapeDtypeStruct((1, *x.shape, length), x.dtype)
        return shapes

    @property
    def point_bytes(self) -> int:
        """Samples count twice, as they are transposed before they leave the device."""
        own = [x for name, x in self._per_point.items() if name not in self._shared]
        return nbytes([own, [self._per_point[name] for name in self.samples]])

    @property
    def ring_bytes(self) -> int:
        return math.prod(self.ring.shape) * self.ring.dtype.itemsize if self.ring else 0

    def _add(self, role: str, columns: Sequence[Column], *shape: int) -> list[str]:
        names = []
        for dtype in dict.fromkeys(column.dtype for column in columns):
            name, alike = f"{role}_{dtype}", [c for c in columns if c.dtype == dtype]
            *starts, total = accumulate((column.size for column in alike), initial=0)
            self.places |= {c: Place(name, i) for c, i in zip(alike, starts, strict=True)}
            self._per_point[name] = jax.ShapeDtypeStruct((total, *shape), dtype)
            names.append(name)
        return names
