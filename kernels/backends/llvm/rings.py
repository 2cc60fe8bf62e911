"""Keeps a program's tape in memory where its point runs, and writes it in place."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import I64, Builder, Lanes, scalar_type
from sweepax.kernels.backends.llvm.looped import Stored, Subscript, Value, strides_of
from sweepax.kernels.tape import Ring


class LaneRings(Stored):
    """Lanes read different rows, so each lane's ring lies by itself."""

    @classmethod
    def of(cls, builder: Builder, ring: Ring) -> Stored:
        """A point that runs alone has a plain array, as its lanes are the elements of a loop."""
        memory = builder.workspace.allocate(_span(ring.shape), ring.dtype)
        return (cls if builder.width > 1 else Stored)(memory, ring.shape, ring.dtype, 1)

    def address(self, place: Subscript, lane: Any = 0) -> ir.Value:
        return (self.memory + place.first + lane * _span(self.shape)).address

    def load(self, place: Subscript) -> Lanes:
        return self.load_each([place.lane(lane) for lane in range(self.builder.width)])

    def window(self, corners: Sequence[Subscript], count: int) -> list[Lanes]:
        """Loads neighbours from each lane's own place, with a load a lane and a transposition."""
        b, size = self.builder, 1 << (count - 1).bit_length()
        kind = ir.VectorType(scalar_type(self.dtype), size).as_pointer()
        rows = [
            b.load(b.bitcast(self.address(corner, lane), kind), align=self.dtype.itemsize)
            for lane, corner in enumerate(corners)
        ]
        return [Lanes(b, column, self.dtype) for column in _transposed(b, rows)[:count]]


def _transposed(b: Builder, rows: list[ir.Value]) -> list[ir.Value]:
    """Transposes rows, where both sides are powers of two. Each unzipping halves the stride."""

    def shuffled(x: ir.Value, y: ir.Value, places: range) -> ir.Value:
        return b.shuffle_vector(x, y, ir.VectorType(ir.IntType(32), len(places))(list(places)))

    size, lanes = rows[0].type.count, len(rows)
    while rows[0].type.count < lanes:
        whole = range(2 * rows[0].type.count)
        rows = [shuffled(x, y, whole) for x, y in zip(rows[::2], rows[1::2], strict=True)]
    if (length := rows[0].type.count) > lanes:
        rows = [shuffled(x, x, range(i, i + lanes)) for x in rows for i in range(0, length, lanes)]
    for _ in range(size.bit_length() - 1):
        pairs = list(zip(rows[::2], rows[1::2], strict=True))
        rows = [shuffled(x, y, range(odd, 2 * lanes, 2)) for odd in (0, 1) for x, y in pairs]
    return rows


def _span(shape: Sequence[int]) -> int:
    """Leaves room for a load to overshoot, which also puts the lanes in different cache sets."""
    return math.prod(shape) + 48


def write_entry(array: Stored, ring: Ring, state: Sequence[Value]) -> None:
    """Writes the tape's next row. `state` has the leaves that a step gave."""
    rows, width = ring.shape
    starts = Subscript.each_of((state[ring.number].item().astype(I64) & (rows - 1)) * width)
    for part in (state[i] for i in ring.row):
        array.put_window(starts, part, strides_of(part.shape))
        starts = [start + part.size for start in starts]
