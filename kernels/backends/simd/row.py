"""One pass over one row of a field, as vector code: its cells, and then their ghosts."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import INDEX, Builder, Lanes
from sweepax.kernels.backends.llvm.lowering import emit
from sweepax.kernels.backends.llvm.scalars import ADDRESS, Index, Memory, one_lane, span
from sweepax.kernels.backends.simd.layout import RUNNING, Layout
from sweepax.kernels.context import Piece, Point
from sweepax.kernels.fields.field import Line
from sweepax.kernels.fields.noise import Cell, Counter
from sweepax.kernels.fields.stencil import Stage
from sweepax.kernels.system import Vector

_PASSES = {
    1: [[0, 0, 1], [1, 1, 0]],
    2: [[0, 0, 1], [1, RUNNING, 0]],
    4: [[0, 0, 1], [1, 0, 2], [2, 0, 1], [1, RUNNING, 0]],
}
"""By the number of stages, a cycle of passes: the buffers that each reads, adds to and writes."""


class Row:
    """A function of one grid's buffers and numbers, a pass's number, and a row."""

    def __init__(self, rows: Layout, module: ir.Module, name: str) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ADDRESS, ADDRESS, INDEX, INDEX])
        self.rows, self.function = rows, ir.Function(module, kind, name)
        self.function.attributes.add("noinline")
        self.builder = b = Builder(self.function, rows.width)
        self.buffers, self.numbers = (Memory(b, x, rows.dtype) for x in self.function.args[:2])
        self.number, self.row = (Index(b, x) for x in self.function.args[2:])
        self.field, self.grid = rows.stencil.field, rows.stencil.field.grid
        self._stages = Memory.holding(b, np.array(rows.stencil.stages, rows.dtype))
        self._centres = self._tables(self.grid.centres)
        self._faces = self._tables(self.grid.faces) if self.field.transports else self._centres

    def line(self, buffer: Index | int, species: int, row: Index | int | None = None) -> Memory:
        rows, row = self.rows, self.row if row is None else row
        line = (buffer * rows.species + species) * rows.shape[2] + row + rows.border
        return self.buffers + (line * rows.pitch + rows.margin)

    def begin(self) -> None:
        rows = self.rows
        planes = [*((0, i) for i in range(rows.species)), *map(rows.plane, range(rows.draws))]
        self._refresh(planes, self.number)

    def advance(self) -> None:
        b, rows, stencil = self.builder, self.rows, self.rows.stencil
        # Float64 has digits to spare, but fluxes rely on exact zeros to keep a density positive.
        if rows.dtype == np.float64 and not self.field.transports:
            b.liberties += ("reassoc", "nsz")  # so that the step folds into the coefficients
        passes = np.array(_PASSES[rows.stages], np.int64)
        plan = Memory.holding(b, passes) + self.number % len(passes) * 3
        stage = self.number % rows.stages
        point, t, h = self._moment(self.number)
        stride, share = (h * self._stages.splat(stage * 3 + i) for i in (1, 2))
        last = stage.lanes().equals(rows.stages - 1)
        source, base, target, running = (
            [self.line(buffer, i) for i in range(rows.species)]
            for buffer in (plan[0], plan[0] if rows.stages == 1 else plan[1], plan[2], RUNNING)
        )
        source += [self.line(*rows.plane(i)) for i in range(rows.draws)]
        across = self._across(self._centres)

        normals = self._normals(stage) if stencil.noise else []

        with span(b, 0, rows.length, rows.width) as at:
            place = (*across, self._centres[-1].vector(at).get())
            cell = point, t, place, self._lines(source, at)
            if stencil.noise:
                shares = Stage._make(self._stages.splat(stage * 3 + i) for i in range(3))
                held = (_read(x, at) for x in (normals, base, running if rows.stages > 1 else base))
                ahead, sums = emit(b, self._with_noise, cell, shares, h, *held)
            else:
                slope = emit(b, lambda *cell: self.field.local(*self._cell(*cell)), *cell)
                ahead = emit(b, stencil.ahead, _read(base, at), stride, slope)
                pairs = zip(slope, _read(running, at) if rows.stages > 1 else (), strict=False)
                sums = [share.intrinsic("fmuladd", du, total) for du, total in pairs]
            if rows.stages > 1:
                for line, total, end in zip(running, sums, ahead, strict=True):
                    line.vector(at).set(last.where(end, total))
            for line, u in zip(target, ahead, strict=True):
                line.vector(at).set(u)
        self._refresh([(plan[2], i) for i in range(rows.species)], self.number + 1)

    def _refresh(self, planes: list[Any], number: Index) -> None:
        """Write the ghost cells that copy, or mirror, this row, for the pass of that `number`."""
        b, rows, last = self.builder, self.rows, len(self.grid.shape) - 1

        def write(axis: int, end: int, at: Index | int, row: Index | int, to: Index | int) -> None:
            edges = self._edges(axis, end, number, at) + [b.constant(0, rows.dtype)] * rows.draws
            for (buffer, species), edge in zip(planes, edges, strict=False):
                u = self.line(buffer, species).vector(at).get()
                ghost = emit(b, partial(self.grid.ghost, axis, end), u, u, edge)
                self.line(buffer, species, row).vector(to).set(ghost)

        with one_lane(b):
            for inside, outside in self._mirrors(last):
                write(last, int(outside > 0), inside, self.row, outside)
        for inside, outside in self._mirrors(0) * last:
            with b.if_then(self.row.equals(inside)), span(b, 0, rows.length, rows.width) as at:
                write(0, int(outside > 0), at, outside, at)

    def _mirrors(self, axis: int) -> list[tuple[int, int]]:
        """Each ghost along an axis, after the cell that it comes from."""
        size, reach = self.grid.shape[axis], self.rows.reach
        if self.grid.wraps(axis):
            return [(x % size, x) for x in (*range(size, size + reach), *range(-reach, 0))]
        return [(0, -1), (size - 1, size)]

    def _edges(self, axis: int, end: int, number: Index, at: Index | int) -> list[Lanes]:
        b, rows = self.builder, self.rows
        if self.grid.sides[axis][end] != "dirichlet":
            return [b.constant(0, rows.dtype)] * rows.species
        if not self.field.edges.vary:
            return [self.numbers.splat(len(rows.names) + 2 + i) for i in range(rows.species)]

        def values(point: Any, t: Any, place: Vector) -> Vector:
            return self.field.edges.values(point, t, self.grid.on_edge(place, axis, end))

        place = (*self._across(self._centres), self._centres[-1].vector(at).get())
        return list(emit(b, values, *self._moment(number)[:2], place))

    def _moment(self, number: Index) -> tuple[Any, Lanes, Lanes]:
        """The point, the time of a pass, and the step."""
        rows = self.rows
        *values, start, h = (self.numbers.splat(i) for i in range(len(rows.names) + 2))
        point = Point(dict(zip(rows.names, values, strict=True)))
        if rows.pieced:
            ends: Any = (self.numbers.splat(rows.floats - i) for i in (2, 1))
            point = point.during(Piece(*ends))
        share = self._stages.splat(number % rows.stages * 3)
        return point, start + ((number // rows.stages).lanes(rows.dtype) + share) * h, h

    def _lines(self, source: list[Memory], at: Index) -> list[Line]:
        rows, reach = self.rows, self.rows.reach
        gaps = [*[rows.pitch] * bool(rows.border), 1]
        offsets = [sign * k * gap for gap in gaps for k in range(1, reach + 1) for sign in (-1, 1)]
        near = {offset: _read(source, at + offset) for offset in (*offsets, 0)}

        def cells(gap: int) -> tuple[Any, ...]:
            return tuple(near[k * gap if abs(k) <= reach else 0] for k in range(-2, 3))

        faces: Any = tuple(self._faces[-1].vector(at + end).get() for end in (0, 1))
        number: Any = at.onwards().astype(np.int32)
        along = Line(number, faces, cells(1))
        if not self.rows.border:
            return [along]
        faces = tuple(self._faces[0].splat(self.row + end) for end in (0, 1))
        number = self.row.lanes(np.int32)
        return [Line(number, faces, cells(self.rows.pitch)), along]

    def _cell(self, point: Any, t: Any, place: Vector, lines: list[Line]) -> Cell:
        terms = self.field.cell_terms(point, t, place, lines)
        return Cell(point, t, place, lines[0].cells[2], terms)

    def _with_noise(self, cell: Any, *others: Any) -> tuple[Vector, Vector]:
        return self.rows.stencil.with_noise(self._cell(*cell), *others)

    def _normals(self, stage: Index) -> list[Memory]:
        """A step's first pass draws them, and leaves them for its second."""
        b, rows, noise = self.builder, self.rows, self.rows.stencil.noise
        assert noise
        lines = [self.line(*rows.plane(rows.draws + i)) for i in range(len(noise.names))]
        words = Memory(b, (self.numbers + rows.floats).address, rows.word)
        steps, halved, *keys = (words.splat(i).astype(np.uint32) for i in range(rows.words))
        counter = Counter(steps, halved, tuple(zip(keys[::2], keys[1::2], strict=True)))  # type: ignore[arg-type]
        index = (self.number // rows.stages).lanes(np.uint32)
        with b.if_then(stage.equals(0)), span(b, 0, noise.pairs, rows.width) as at:
            slot = (self.row * noise.pairs + at).onwards().astype(np.uint32)
            pairs = emit(b, partial(noise.pair, dtype=rows.dtype), counter, index, slot)
            for line, (first, second) in zip(lines, pairs, strict=True):
                line.vector(at).set(first)
                line.vector(at + noise.pairs).set(second)
        return lines

    def _across(self, tables: list[Memory]) -> list[Lanes]:
        return [table.splat(self.row) for table in tables[:-1]]

    def _tables(self, values: Any) -> list[Memory]:
        """For each axis, with room for a vector to run past the end."""
        rows, axes = self.rows, range(len(self.grid.shape))
        padded = (np.pad(values(axis), (0, rows.width), "edge") for axis in axes)
        return [Memory.holding(self.builder, x.astype(rows.dtype)) for x in padded]


def _read(lines: list[Memory], at: Index) -> tuple[Lanes, ...]:
    return tuple(line.vector(at).get() for line in lines)
