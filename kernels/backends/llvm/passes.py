"""What `simd` and `cuda` both need to write a field's passes: shapes, totals and coordinates."""

from typing import Any

import jax
import numpy as np

from sweepax.kernels.backends.llvm.lanes import Builder, Cell, Index, Lanes, Memory
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid
from sweepax.kernels.grids.fields.stencil import Burst, is_summed
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.jaxpr.tracing import one_point
from sweepax.kernels.program import Values


def numbers_of(program: GridProgram, example: Values) -> tuple[Point, Burst]:
    """Gives the shapes of a point and its order, without the draws, which are grids."""
    point = one_point(example)
    return point, jax.eval_shape(program.init, point).order._replace(drawn={})


class Totals:
    """Gathers the totals of a pass in registers. It is made before their number is known."""

    def __init__(self, builder: Builder, dtype: np.dtype) -> None:
        self._builder, self._dtype, self._before = builder, dtype, builder.block
        self.cells, self.summed, self.tree = list[Cell](), list[bool](), jax.tree.structure(())

    def like(self, other: "Totals") -> "Totals":
        return self.begun(jax.tree.unflatten(other.tree, [0] * len(other.cells)))

    def begun(self, totals: Any) -> "Totals":
        """Empties them, at the place in the code where this was made."""
        b, self.summed, self.tree = self._builder, is_summed(totals), jax.tree.structure(totals)
        with b.goto_block(self._before):
            self.cells = [
                Cell.of(b.constant(0 if x else -np.inf, self._dtype)) for x in self.summed
            ]
        return self

    def add(self, values: list[Lanes], valid: Lanes | None = None) -> None:
        for cell, x, summed in zip(self.cells, values, self.summed, strict=True):
            cell.set(joined(cell.get(), x, summed), valid)


def joined(total: Lanes, x: Lanes, summed: bool) -> Lanes:
    return total + x if summed else (x > total).where(x, total)


def coordinates(grid: Grid, dtype: np.dtype, spare: int = 0) -> np.ndarray:
    """Tabulates each axis's centres, from one before the first, and faces, with room to `spare`."""
    length, axes = max(grid.shape) + 2 + spare, range(len(grid.shape))
    pairs = ((grid.padded(grid.centres(axis), axis, 1), grid.faces(axis)) for axis in axes)
    return np.array(
        [[np.pad(x, (0, length - len(x)), "edge") for x in pair] for pair in pairs], dtype
    )


def coordinates_at(
    table: Memory, shape: tuple[int, ...], axis: int, at: Index, along: bool
) -> tuple[Any, ...]:
    """Reads a line's number, centres and faces. They run on through a vector if `along` it."""

    def read(kind: int, count: int) -> tuple[Lanes, ...]:
        places = (at + ((2 * axis + kind) * shape[2] + k) for k in range(count))
        return tuple(table.vector(x).get() if along else table.splat(x) for x in places)

    return (at.onwards() if along else at.lanes()).astype(np.int32), read(0, 3), read(1, 2)
