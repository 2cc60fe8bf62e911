"""Writes a field's bursts as vector code along its rows, with stencil and reaction in one pass.

Each buffer keeps a border of ghost cells, which a row refreshes as it is written. Passes follow one
another down the grid a stencil's reach apart, so that several stages share one trip through memory.
A band of rows thus advances as a trapezoid, and the wedges between bands, or across the wrap, come
next. Every band runs the controller for itself, on the same totals.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    I64,
    INDEX,
    Builder,
    Index,
    Lanes,
    Memory,
    Variable,
    first,
    span,
    with_width,
)
from sweepax.kernels.backends.llvm.lowering import emit
from sweepax.kernels.backends.llvm.passes import Totals, coordinates, coordinates_at, numbers_of
from sweepax.kernels.backends.llvm.record import WORD, Record
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Line, Spot
from sweepax.kernels.grids.fields.methods import Into, Stage
from sweepax.kernels.grids.fields.stencil import Burst, Held, Stencil, Work
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.system import Vector

_LINE = 64  # bytes
_DEPTH, _ROWS = 8, 8  # passes in flight, and the rows that each takes at a turn
_BAND_CELLS = 2**14  # fewer don't repay a thread's waits
_START, _END, _ODD, _EVEN, _KEPT, _EULER = range(6)
"""These number the buffers. The first two change places after each step that is accepted."""


class _Route(NamedTuple):
    """Holds a pass's work, and the buffers that it reads and writes."""

    work: Any
    source: Any
    before: Any
    kept: Any
    target: Any
    into: Any


def _routes(stencil: Stencil) -> np.ndarray:
    """A grid that a stage doesn't weigh could hold NaN, so the source stands in for it."""
    routes, firsts = [], stencil.control.firsts
    for number, (stage, work) in enumerate(stencil.passes):
        if number in firsts:
            source = before = _START
        target = _END if stage.ends else _EVEN if source == _ODD else _ODD
        read = before if stage.back else source, _KEPT if stage.kept else source
        into = {Into.NOWHERE: target, Into.KEPT: _KEPT, Into.EULER: _EULER}[stage.into]
        routes.append(_Route(stencil.works.index(work), source, *read, target, into))
        source, before = target, source
    return np.array(routes, np.int64)


class _Layout:
    """Lays out one grid, as buffers of species with a border of ghosts, and holds the tables."""

    def __init__(self, stencil: Stencil, numbers: Record, dtype: np.dtype, width: int) -> None:
        self.stencil, self.numbers, self.dtype, self.width = stencil, numbers, dtype, width
        field, noise = stencil.field, stencil.noise
        self.height, self.length = (1, *stencil.shape)[-2:]
        self.species, self.reach = field.species, field.reach
        self.stages, self.routes = stencil.table(dtype), _routes(stencil)
        self.coordinates = coordinates(field.grid, dtype, width)

        self.margin = _LINE // dtype.itemsize
        whole, filled = max(width, self.margin), 2 * noise.pairs if noise else self.length
        self.pitch = -(-filled // whole) * whole + 2 * self.margin
        self.border = self.reach * (len(stencil.shape) - 1)  # ghost rows at each end
        self.buffers, self.draws = int(self.routes[:, -2:].max()) + 1, len(field.draws)
        spare = -(-(self.draws + (len(noise.names) if noise else 0)) // self.species)
        self.shape = self.buffers + spare, self.species, self.height + 2 * self.border, self.pitch

    def plane(self, index: int) -> tuple[int, int]:
        """Tells where a draw, or after those a noise, lies: as a species in a further buffer."""
        return self.buffers + index // self.species, index % self.species


class _Row:
    """Writes a function that takes one pass over one row."""

    KIND = ir.FunctionType(ir.VoidType(), [*[ADDRESS] * 6, *[INDEX] * 3])

    def __init__(self, rows: _Layout, module: ir.Module) -> None:
        self.rows, self.function = (
            rows,
            ir.Function(module, self.KIND, module.get_unique_name("row")),
        )
        self.function.attributes.add("noinline")
        self.builder = b = Builder(self.function, rows.width)
        buffers, numbers, stage, route, places, totals, *indices = self.function.args
        self.buffers, self._stage, self._places, self._totals = (
            Memory(b, x, rows.dtype) for x in (buffers, stage, places, totals)
        )
        self._numbers, route = Memory(b, numbers, WORD), Memory(b, route, I64)
        self.route = _Route(*(route[k] for k in range(len(_Route._fields))))
        self.swapped, self.step, self.row = (Index(b, x) for x in indices)
        self.field, self.grid = rows.stencil.field, rows.stencil.field.grid
        self.totals = Totals(b, rows.dtype)

    def line(self, buffer: Index | int, species: int, row: Index | int | None = None) -> Memory:
        rows, row = self.rows, self.row if row is None else row
        line = (buffer * rows.species + species) * rows.shape[2] + row + rows.border
        return self.buffers + (line * rows.pitch + rows.margin)

    def _real(self, buffer: Index) -> Index:
        b = self.builder
        return Index(
            b, b.select(buffer < _ODD, b.xor(buffer.value, self.swapped.value), buffer.value)
        )

    def begin(self) -> "_Row":
        rows = self.rows
        planes = [*((_START, i) for i in range(rows.species)), *map(rows.plane, range(rows.draws))]
        self._refresh(planes, "at")
        self.builder.ret_void()
        return self

    def advance(self, work: Work) -> "_Row":
        b, rows, route = self.builder, self.rows, self.route
        # Float64 has digits to spare, but fluxes rely on exact zeros to keep a density positive.
        closes = any(work is x.work for x in rows.stencil.control.closing)
        if rows.dtype == np.float64 and not (self.field.transports or closes):
            b.liberties += ("reassoc", "nsz")  # so that the step folds into the coefficients
        buffers: Any = *map(self._real, route[1:]), self.swapped, _EULER
        source, before, kept, target, into, start, euler = (
            [self.line(buffer, i) for i in range(rows.species)] for buffer in buffers
        )
        source += [self.line(*rows.plane(i)) for i in range(rows.draws)]
        held = Held(*cast(Any, (before, start, kept, euler, self._normals())))
        point, order, stage, t = self._moment("at")
        self.totals = totals = Totals(b, rows.dtype)

        with span(b, 0, rows.length, rows.width) as at:
            spot = Spot(point, t, self._lines(source, at))
            made = emit(b, work, order, stage, spot, Held(*(_read(x, at) for x in held)))
            for lines, values in ((into, made.kept), (target, made.ahead)):
                for line, u in zip(lines, values, strict=False):
                    line.vector(at).set(u)
            valid = at.onwards().astype(I64) < rows.length if rows.length % rows.width else None
            totals.begun(made.totals).add(jax.tree.leaves(made.totals), valid)
        for k, cell in enumerate(totals.cells):
            self._totals.vector((self.row * len(totals.cells) + k) * rows.width).set(cell.get())
        if made.ahead:
            self._refresh([(buffers[3], i) for i in range(rows.species)], "then")
        b.ret_void()
        return self

    def _moment(self, when: str) -> tuple[Point, Burst, Stage, Any]:
        """Gives the point, its order, the stage, and the time that one of its fields names."""
        point, order = self.rows.numbers.read(self._numbers)
        stage = Stage(*map(self._stage.splat, range(len(Stage._fields))))
        t = (
            order.t
            + (self.step.lanes(I64).astype(self.rows.dtype) + getattr(stage, when)) * order.h
        )
        return point.during(order.piece), order, stage, t

    def _refresh(self, planes: list[Any], when: str) -> None:
        """Writes the ghost cells that copy, or mirror, this row."""
        b, rows, last = self.builder, self.rows, len(self.grid.shape) - 1

        def write(axis: int, end: int, at: Index, row: Index | int, to: Index | int) -> None:
            edges = self._edges(axis, end, when, at)
            for k, (buffer, species) in enumerate(planes):
                u = self.line(buffer, species).vector(at).get()
                if k < len(edges):
                    u = emit(b, partial(self.grid.ghost, axis, end), u, edges[k])
                self.line(buffer, species, row).vector(to).set(u)

        with with_width(b, 1):
            for inside, outside in self._mirrors(last):
                write(last, int(outside > 0), Index(b, INDEX(inside)), self.row, outside)
        for inside, outside in self._mirrors(0) * last:
            with b.if_then(self.row.equals(inside)), span(b, 0, rows.length, rows.width) as at:
                write(0, int(outside > 0), at, outside, at)

    def _mirrors(self, axis: int) -> list[tuple[int, int]]:
        """Gives each ghost along an axis, after the cell that it comes from."""
        size, reach = self.grid.shape[axis], self.rows.reach
        if self.grid.wraps(axis):
            return [(x % size, x) for x in (*range(size, size + reach), *range(-reach, 0))]
        return [(0, -1), (size - 1, size)]

    def _edges(self, axis: int, end: int, when: str, at: Index) -> tuple[Lanes, ...]:
        if self.grid.sides[axis][end] != "dirichlet":
            return ()

        def values(point: Any, t: Any, place: Vector) -> Vector:
            return self.field.edges.values(point, t, self.grid.on_edge(place, axis, end))

        point, *_, t = self._moment(when)
        place = tuple(centres[1] for _, centres, _ in self._coordinates(at))
        return tuple(emit(self.builder, values, point, t, place))

    def _coordinates(self, at: Index) -> list[Any]:
        numbers, table = [*[self.row] * bool(self.rows.border), at], self.rows.coordinates.shape
        return [
            coordinates_at(self._places, table, axis, x, x is at) for axis, x in enumerate(numbers)
        ]

    def _lines(self, source: list[Memory], at: Index) -> list[Line]:
        rows, reach = self.rows, self.rows.reach
        gaps = [*[rows.pitch] * bool(rows.border), 1]
        offsets = [sign * k * gap for gap in gaps for k in range(1, reach + 1) for sign in (-1, 1)]
        near: Any = {offset: _read(source, at + offset) for offset in (*offsets, 0)}
        return [
            Line(*own, tuple(near[k * gap if abs(k) <= reach else 0] for k in range(-2, 3)))  # type: ignore[call-arg]
            for own, gap in zip(self._coordinates(at), gaps, strict=True)
        ]

    def _normals(self) -> list[Memory]:
        """Gives the rows of normal numbers, which a step's first pass draws for its second too."""
        b, rows, noise = self.builder, self.rows, self.rows.stencil.noise
        if not noise:
            return []
        lines = [self.line(*rows.plane(rows.draws + i)) for i in range(len(noise.names))]
        counter, index = rows.numbers.read(self._numbers)[1].counter, self.step.lanes(np.uint32)
        with b.if_then(self.route.source.equals(_START)), span(b, 0, noise.pairs, rows.width) as at:
            slot = (self.row * noise.pairs + at).onwards().astype(np.uint32)
            pairs = emit(b, partial(noise.pair, dtype=rows.dtype), counter, index, slot)
            for line, (one, other) in zip(lines, pairs, strict=True):
                line.vector(at).set(one)
                line.vector(at + noise.pairs).set(other)
        return lines


def _read(lines: Any, at: Index) -> Any:
    return tuple(line.vector(at).get() for line in lines)


class FieldRows:
    def __init__(
        self, program: GridProgram, example: Values, dtype: np.dtype, cores: int, machine: Machine
    ) -> None:
        """`cores` work on each grid, if it is large enough."""
        width = machine.vector(dtype.itemsize)  # cells are independent, so one vector is enough
        self.device = f"cpu ({machine.cpu}, {width} lanes)"
        with precision(dtype):
            numbers = Record(numbers_of(program, example))
            self.layout = rows = _Layout(cast(Stencil, program.motion), numbers, dtype, width)
            cells = rows.height * rows.length
            self.bands = max(1, min(cores, cells // _BAND_CELLS, rows.height // 16))
            self.depth = min(_DEPTH, rows.height // self.bands // (2 * rows.reach) + 1)
            run = _Run(self, machine)
        self._code, self._totals = machine.compile(run.module, "run"), run.totals

    def __call__(self, point: Point, cells: Vector, order: Burst) -> tuple[Vector, Burst]:
        rows, words = self.layout, self.layout.numbers.packed((point, order._replace(drawn={})))
        buffers = _aligned_zeros((len(words), *rows.shape), rows.dtype)
        inside = buffers[..., rows.border :, rows.margin :][..., : rows.height, : rows.length]
        drawn = map(order.drawn.__getitem__, rows.stencil.field.draws)
        planes = [*((_START, i) for i in range(rows.species)), *map(rows.plane, range(rows.draws))]
        for plane, u in zip(planes, (*cells, *drawn), strict=True):
            inside[:, *plane] = np.asarray(u).reshape(-1, rows.height, rows.length)

        numbers = [words.copy() for _ in range(self.bands)]
        latest = np.zeros((self.bands, len(words)), np.int64)
        shared = np.empty(self._totals, rows.dtype), np.zeros(1, np.int64)
        args = len(words), buffers, rows.stages, rows.routes, rows.coordinates, *shared
        with ThreadPoolExecutor(self.bands) as pool:
            for band in range(1, self.bands):
                pool.submit(self._code, band, *args, numbers[band], latest[band])
            self._code(0, *args, numbers[0], latest[0])
        lanes, shape = np.arange(len(words)), (len(words), *rows.stencil.shape)
        cells = tuple(inside[lanes, latest[0], i].reshape(shape) for i in range(rows.species))
        return cells, rows.numbers.unpacked(numbers[0])[1]._replace(drawn=order.drawn)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape))
    room = np.zeros(size + _LINE, dtype)
    return room[-room.ctypes.data % _LINE // dtype.itemsize :][:size].reshape(shape)


class _Run:
    """Writes one band's share of every lane's burst."""

    def __init__(self, field: FieldRows, machine: Machine) -> None:
        self.rows, self.bands, self.depth = rows, *_ = field.layout, field.bands, field.depth
        self.module, self.control = ir.Module(), rows.stencil.control
        self.ghosts = _Row(rows, self.module).begin()
        self.works = [_Row(rows, self.module).advance(work) for work in rows.stencil.works]
        sizes = [rows.height * len(x.totals.cells) * rows.width for x in self.works]
        *self._starts, self.totals = np.cumsum([0, *sizes]).tolist()

        kind = ir.FunctionType(ir.VoidType(), [INDEX, INDEX, *[ADDRESS] * 8])
        function = ir.Function(self.module, kind, "run")
        self.builder = b = Builder(function, 1)
        band, lanes = (Index(b, x) for x in function.args[:2])
        dtypes = rows.dtype, rows.dtype, I64, rows.dtype, rows.dtype, I64, WORD, I64
        buffers, self._stages, self._routes, self._places, self._totals, *more = (
            Memory(b, *x) for x in zip(function.args[2:], dtypes, strict=True)
        )
        self._arrivals, numbers, latest = more
        self.low, self.high = (x * rows.height // self.bands for x in (band, band + 1))
        mode = machine.flush_denormals(b)
        with span(b, 0, lanes) as lane:
            self._buffers = buffers + lane * int(np.prod(rows.shape))
            self._numbers = numbers + lane * rows.numbers.words
            latest[lane] = self._burst()
        machine.set_mode(b, mode)
        b.ret_void()

    def _burst(self) -> Index:
        """Gives the buffer that holds the grid at its end."""
        b, rows, swapped = self.builder, self.rows, Variable(self.builder, 0)
        zero = swapped.get()
        with span(b, self.low, self.high) as row:
            self._call([(self.ghosts, 0)], zero, zero, zero, row)
        self._wait()
        with b.repeat() as leave_if:
            point, order = rows.numbers.read(self._numbers)
            order = emit(b, self.control.aim, point, order)
            rows.numbers.write(self._numbers, (point, order))
            steps, begins, stages = (
                first(x.astype(I64)) for x in (order.steps, order.first, order.stages)
            )
            leave_if(steps < 1)
            self._passes(steps, begins, stages, swapped.get())
            order, accepted = emit(b, self.control.judge, point, order, self._gathered())
            rows.numbers.write(self._numbers, (point, order))
            swapped.set((swapped.get() + first(accepted.astype(I64)) * steps) % 2)
            self._wait()
        return swapped.get()

    def _passes(self, steps: Index, begins: Index, stages: Index, swapped: Index) -> None:
        b, rows, low, high = self.builder, self.rows, self.low, self.high
        passes = steps * stages + len(self.control.closing)
        works = list(zip(self.works, self._starts, strict=True))

        def call(number: Index, row: Index) -> None:
            step = number * 0
            if not self.control.closing:  # or else there is one step
                step, number = number // len(rows.routes), number % len(rows.routes)
            self._call(works, begins + number, (swapped + step) % 2, step, row)

        with span(b, 0, passes, self.depth) as done:
            depth = (passes - done).at_most(self.depth)
            with span(b, low, high, _ROWS) as front, span(b, 0, depth) as k:
                lag = k * rows.reach
                top, bottom = (front - lag).at_least(low + lag), (front + _ROWS).at_most(high)
                with span(b, top, bottom - lag) as row:
                    call(done + k, row)
            self._wait()
            with span(b, 1, depth) as k:
                lag = k * rows.reach
                with span(b, high - lag, high + lag) as row:
                    call(done + k, row % rows.height)
            self._wait()

    def _call(self, works: list[Any], number: Index, *indices: Index) -> None:
        """Calls the one of `works` that the pass of that `number` has."""
        b, route = self.builder, self._routes + number * len(_Route._fields)
        stage = self._stages + number * len(Stage._fields)
        for which, (work, start) in enumerate(works):
            memories = (
                self._buffers,
                self._numbers,
                stage,
                route,
                self._places,
                self._totals + start,
            )
            with b.if_then(route[0].equals(which) if works[1:] else route[0] >= 0):
                addresses = [b.bitcast(memory.address, ADDRESS) for memory in memories]
                b.call(work.function, [*addresses, *(x.value for x in indices)])

    def _gathered(self) -> list[Any]:
        """Folds the rows' totals in their order, so that sums don't depend on the bands."""
        b, rows, found = self.builder, self.rows, []
        for one in self.control.closing:
            which = rows.stencil.works.index(one.work)
            own, memory = self.works[which].totals, self._totals + self._starts[which]
            count = len(own.cells)
            with with_width(b, rows.width):
                vectors = Totals(b, rows.dtype).like(own)
                with span(b, 0, rows.height * count, max(1, count)) as at:
                    vectors.add([memory.vector((at + k) * rows.width).get() for k in range(count)])
                gathered = [cell.get().value for cell in vectors.cells]
            whole = Totals(b, rows.dtype).like(own)
            for lane in range(rows.width):
                whole.add(
                    [b.splat(b.extract_element(x, INDEX(lane)), rows.dtype) for x in gathered]
                )
            found.append(jax.tree.unflatten(own.tree, [cell.get() for cell in whole.cells]))
        return found

    def _wait(self) -> None:
        """Waits for every band. Yielding keeps it moving where threads outnumber cores."""
        b, bands, cell = self.builder, self.bands, self._arrivals.address
        if bands == 1:
            return
        arrival = Index(b, b.atomic_rmw("add", cell, INDEX(1), "acq_rel"))
        with b.repeat() as leave_if:
            leave_if(Index(b, b.load_atomic(cell, "acquire", 8)) >= (arrival // bands + 1) * bands)
            b.invoke("sched_yield", ir.IntType(32))
