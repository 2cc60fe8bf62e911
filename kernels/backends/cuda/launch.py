"""Lays a batch out in a device's memory, and launches a kernel's PTX on it.

Columns of one role and type share a buffer, so that there are few to move and to pass. Points lie
along its last axis, which makes neighbouring threads touch neighbouring addresses. A launch is made
from inside `jax.jit`, which leaves memory, streams and devices to JAX.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sweepax.kernels.backends.llvm.table import Column, Table, flat
from sweepax.kernels.backends.llvm.workspace import Constants
from sweepax.kernels.devices import nbytes
from sweepax.kernels.tape import Ring

WARP = 32  # threads
TARGET = "__gpu$xla.gpu.ptx"  # internal to XLA: `make gpu-check` tries it on the installed JAX
WORKSPACE = "workspace"  # a buffer that a kernel makes for its own use
CONTROL, HOLDS = "control", "holds"
"""These hold the counters below, and each thread's point, counted from 1, or 0 for none."""

CONSTANTS = "constants"
"""This buffer holds the known arrays that the kernels read, as bytes."""

RINGS = "rings"
"""This buffer holds each thread's tape, if the program has one."""

COUNT, STRIDE, TURNS, NEXT, FINISHED = COUNTERS = range(5)
"""These count the points in the batch, the length of a column, the turns in a slice, the first
untaken point, and the points done. Sizes are data, so that one kernel serves any batch."""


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
        """Gives the buffers' shapes for one device, which is their first axis."""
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
        """Counts a point's bytes, and its samples twice, as they are transposed on the device."""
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


@dataclass(frozen=True)
class Signature:
    """Names a kernel's buffers."""

    reads: list[str]
    updates: list[str]
    makes: list[str]

    @property
    def operands(self) -> list[str]:
        return self.reads + self.updates

    @property
    def results(self) -> list[str]:
        return self.updates + self.makes

    @property
    def arguments(self) -> list[str]:
        """Lists buffers as XLA passes them. One that is updated comes twice, with one address."""
        return self.operands + self.results


class Grid(NamedTuple):
    blocks: int
    block: int  # threads in each

    @classmethod
    def of(cls, threads: int, block: int) -> "Grid":
        """Gives the smallest grid that has this many threads."""
        return cls(-(-threads // block), block)

    @property
    def threads(self) -> int:
        return self.blocks * self.block


@dataclass(frozen=True)
class Launch:
    name: str
    ptx: str
    signature: Signature
    workspace: int  # bytes for each warp

    def __call__(
        self, buffers: Mapping[str, Array], shapes: Mapping[str, Any], grid: Grid
    ) -> dict[str, Array]:
        """Launches the kernel, and gives the buffers that it updates and makes."""
        operands, results = self.signature.operands, self.signature.results
        if results in ([], [WORKSPACE]):
            return {}
        size = max(1, self.workspace * grid.threads // WARP)
        shapes = {**shapes, WORKSPACE: jax.ShapeDtypeStruct((1, size), np.uint8)}
        call = jax.ffi.ffi_call(
            TARGET,
            [shapes[name] for name in results],
            input_output_aliases={
                operands.index(name): results.index(name) for name in self.signature.updates
            },
            custom_call_api_version=1,
            legacy_backend_config=self._config(grid),
        )
        made = zip(results, call(*(buffers[name] for name in operands)), strict=True)
        return {name: buffer for name, buffer in made if name != WORKSPACE}

    def _config(self, grid: Grid) -> str:
        """Writes the launch's settings as a dictionary in MLIR's syntax."""
        text = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", self.ptx)
        return (
            f'{{name = "{self.name}", kernel_type = "ptx", kernel_data = "{text}", '
            f"grid_x = {grid.blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {grid.block}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
        )
