"""Writes a field's steps as vector code along its rows, with stencil and reaction in one pass.

Each buffer keeps a border of ghost cells, which a row refreshes as it is written. Passes follow one
another down the grid a stencil's reach apart, so that several steps share one trip through memory.
A band of rows thus advances as a trapezoid, and the wedges between bands, or across the wrap, come
next.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    INDEX,
    Builder,
    Index,
    Lanes,
    Memory,
    span,
    with_width,
)
from sweepax.kernels.backends.llvm.lowering import emit
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.context import Piece, Point
from sweepax.kernels.grids.fields.field import Line
from sweepax.kernels.grids.fields.noise import Cell, Counter
from sweepax.kernels.grids.fields.stencil import Burst, Stage, Stencil
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.system import Vector

_LINE = 64  # bytes
_RUNNING = 3  # the buffer that sums a step's stages
_DEPTH, _ROWS = 8, 8  # passes in flight, and the rows that each takes at a turn
_BAND_CELLS = 2**14  # fewer don't repay a thread's waits
_PASSES = {
    1: [[0, 0, 1], [1, 1, 0]],
    2: [[0, 0, 1], [1, _RUNNING, 0]],
    4: [[0, 0, 1], [1, 0, 2], [2, 0, 1], [1, _RUNNING, 0]],
}
"""Each number of stages has a cycle of passes: the buffers that each reads, adds to and writes."""


class _Layout:
    """Lays out one grid: buffers of species with a border of ghosts, and a list of numbers."""

    def __init__(self, stencil: Stencil, names: list[str], dtype: np.dtype, width: int) -> None:
        self.stencil, self.names, self.dtype, self.width = stencil, names, dtype, width
        field, noise = stencil.field, stencil.noise
        self.height, self.length = (1, *stencil.shape)[-2:]
        self.species, self.stages = len(field.system.nonnegative), len(stencil.stages)
        self.reach, self.pieced = field.reach, stencil.breaks is not None
        edges = 0 if field.edges.vary else self.species
        self.floats = len(names) + 2 + edges + 2 * self.pieced
        self.words = 2 + 2 * len(noise.names) if noise else 0  # of its counter, after the floats
        self.word = np.dtype(f"u{dtype.itemsize}")

        self.margin = _LINE // dtype.itemsize
        whole, filled = max(width, self.margin), 2 * noise.pairs if noise else self.length
        self.pitch = -(-filled // whole) * whole + 2 * self.margin
        self.border = self.reach * (len(stencil.shape) - 1)  # ghost rows at each end
        self.buffers, self.draws = 2 if self.stages == 1 else 4, len(field.draws)
        spare = -(-(self.draws + (len(noise.names) if noise else 0)) // self.species)
        self.shape = self.buffers + spare, self.species, self.height + 2 * self.border, self.pitch

    def plane(self, index: int) -> tuple[int, int]:
        """Tells where a draw, or after those a noise, lies: as a species in a further buffer."""
        return self.buffers + index // self.species, index % self.species

    def numbers(self, point: Values, order: Burst) -> np.ndarray:
        floats = [*(point[name] for name in self.names), order.t, order.h, *order.edges]
        columns = [np.asarray(x, self.dtype) for x in (*floats, *(order.piece or ()))]
        words = (np.asarray(x, self.word) for x in jax.tree.leaves(order.counter))
        return np.stack([*columns, *(x.view(self.dtype) for x in words)], -1)


class _Row:
    """Writes a function of a grid's buffers and numbers that takes one pass over one row."""

    def __init__(self, rows: _Layout, module: ir.Module, name: str) -> None:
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
            for buffer in (plan[0], plan[0] if rows.stages == 1 else plan[1], plan[2], _RUNNING)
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
        """Writes the ghost cells that copy, or mirror, this row, for the pass of that `number`."""
        b, rows, last = self.builder, self.rows, len(self.grid.shape) - 1

        def write(axis: int, end: int, at: Index | int, row: Index | int, to: Index | int) -> None:
            edges = self._edges(axis, end, number, at) + [b.constant(0, rows.dtype)] * rows.draws
            for (buffer, species), edge in zip(planes, edges, strict=False):
                u = self.line(buffer, species).vector(at).get()
                ghost = emit(b, partial(self.grid.ghost, axis, end), u, u, edge)
                self.line(buffer, species, row).vector(to).set(ghost)

        with with_width(b, 1):
            for inside, outside in self._mirrors(last):
                write(last, int(outside > 0), inside, self.row, outside)
        for inside, outside in self._mirrors(0) * last:
            with b.if_then(self.row.equals(inside)), span(b, 0, rows.length, rows.width) as at:
                write(0, int(outside > 0), at, outside, at)

    def _mirrors(self, axis: int) -> list[tuple[int, int]]:
        """Gives each ghost along an axis, after the cell that it comes from."""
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
        """Gives the point, the time of a pass, and the step."""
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
        """Gives the rows of normal numbers, which a step's first pass draws for its second too."""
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
        """Stores `values` for each axis, with room for a vector to run past the end."""
        rows, axes = self.rows, range(len(self.grid.shape))
        padded = (np.pad(values(axis), (0, rows.width), "edge") for axis in axes)
        return [Memory.holding(self.builder, x.astype(rows.dtype)) for x in padded]


def _read(lines: list[Memory], at: Index) -> tuple[Lanes, ...]:
    return tuple(line.vector(at).get() for line in lines)


class FieldRows:
    def __init__(
        self, stencil: Stencil, example: Values, dtype: np.dtype, cores: int, machine: Machine
    ) -> None:
        """`cores` work on each grid, if it is large enough."""
        width = machine.width(dtype.itemsize, 0) // 2  # cells are independent: one vector
        self.layout = rows = _Layout(stencil, sorted(example), dtype, width)
        self.device = f"cpu ({machine.cpu}, {width} lanes)"
        self.bands = max(1, min(cores, rows.height * rows.length // _BAND_CELLS, rows.height // 16))
        self.depth = min(_DEPTH, rows.height // self.bands // (2 * rows.reach) + 1)
        with precision(dtype):
            self._code = machine.compile(_module(self, machine), "run")

    def __call__(self, point: Values, cells: Vector, order: Burst) -> Vector:
        rows, counts = self.layout, np.asarray(order.steps, np.int64)
        buffers = _aligned_zeros((len(counts), *rows.shape), rows.dtype)
        inside = buffers[..., rows.border :, rows.margin :][..., : rows.height, : rows.length]
        for species, u in enumerate(cells):
            start = np.asarray(u).reshape(-1, 1, rows.height, rows.length)
            inside[:, : rows.buffers : _RUNNING, species] = start
        for index, u in enumerate(map(order.drawn.__getitem__, rows.stencil.field.draws)):
            inside[:, *rows.plane(index)] = np.asarray(u).reshape(-1, rows.height, rows.length)

        args = len(counts), buffers, rows.numbers(point, order), counts, np.zeros(1, np.int64)
        with ThreadPoolExecutor(self.bands) as pool:
            for band in range(1, self.bands):
                pool.submit(self._code, band, *args)
            self._code(0, *args)
        lanes, latest = np.arange(len(counts)), counts % 2 * (rows.stages == 1)
        shape = (len(counts), *rows.stencil.shape)
        return tuple(inside[lanes, latest, i].reshape(shape) for i in range(rows.species))


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape))
    room = np.zeros(size + _LINE, dtype)
    return room[-room.ctypes.data % _LINE // dtype.itemsize :][:size].reshape(shape)


def _module(rows: FieldRows, machine: Machine) -> ir.Module:
    module = ir.Module()
    ghosts, update = _Row(rows.layout, module, "ghosts"), _Row(rows.layout, module, "update")
    ghosts.begin()
    update.advance()
    for row in (ghosts, update):
        row.builder.ret_void()
    _Run(rows, module, ghosts.function, update.function).write(machine)
    return module


class _Run:
    """Writes one band's share of every lane's burst."""

    def __init__(self, field: FieldRows, module: ir.Module, ghosts: Any, update: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INDEX, INDEX, *[ADDRESS] * 4])
        function = ir.Function(module, kind, "run")
        self.rows, self.bands, self.depth = field.layout, field.bands, field.depth
        self.ghosts, self.update = ghosts, update
        self.builder = b = Builder(function, self.rows.width)
        self.band, self.lanes = (Index(b, x) for x in function.args[:2])
        self.buffers, self.numbers = (Memory(b, x, self.rows.dtype) for x in function.args[2:4])
        self.counts, self.arrivals = (Memory(b, x, np.int64) for x in function.args[4:])

    def write(self, machine: Machine) -> None:
        b, rows = self.builder, self.rows
        mode = machine.flush_denormals(b)
        low, high = (band * rows.height // self.bands for band in (self.band, self.band + 1))
        with span(b, 0, self.lanes) as lane:
            passes = self.counts[lane] * rows.stages
            with span(b, low, high) as row:
                self._call(self.ghosts, lane, lane * 0, row)
            self._wait()
            with span(b, 0, passes, self.depth) as done:
                depth = (passes - done).at_most(self.depth)
                with span(b, low, high, _ROWS) as front, span(b, 0, depth) as k:
                    lag = k * rows.reach
                    top, bottom = (front - lag).at_least(low + lag), (front + _ROWS).at_most(high)
                    with span(b, top, bottom - lag) as row:
                        self._call(self.update, lane, done + k, row)
                self._wait()
                with span(b, 1, depth) as k:
                    lag = k * rows.reach
                    with span(b, high - lag, high + lag) as row:
                        self._call(self.update, lane, done + k, row % rows.height)
                self._wait()
        machine.set_mode(b, mode)
        b.ret_void()

    def _call(self, function: Any, lane: Index, number: Index, row: Index) -> None:
        b, rows = self.builder, self.rows
        buffers = self.buffers + lane * int(np.prod(rows.shape))
        numbers = self.numbers + lane * (rows.floats + rows.words)
        addresses = [b.bitcast(memory.address, ADDRESS) for memory in (buffers, numbers)]
        b.call(function, [*addresses, number.value, row.value])

    def _wait(self) -> None:
        """Waits for every band. Yielding keeps it moving where threads outnumber cores."""
        b, bands, cell = self.builder, self.bands, self.arrivals.address
        if bands == 1:
            return
        arrival = Index(b, b.atomic_rmw("add", cell, INDEX(1), "acq_rel"))
        with b.repeat() as leave_if:
            leave_if(Index(b, b.load_atomic(cell, "acquire", 8)) >= (arrival // bands + 1) * bands)
            b.invoke("sched_yield", ir.IntType(32))
