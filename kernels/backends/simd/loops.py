"""Writes the loops that carry a batch of points through a program.

`init` and `finish` pass once over the batch, a vector at a time, and keep each point's state in a
table. Between them `advance` holds a point in each lane, and swaps it for the next when it is done.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.arrays import each
from sweepax.kernels.backends.llvm.lanes import (
    ADDRESS,
    BOOL,
    I64,
    INDEX,
    Builder,
    Cell,
    Index,
    Lanes,
    first,
    scalar_type,
    span,
    stored,
    with_width,
)
from sweepax.kernels.backends.llvm.looped import Stored, Subscript, in_memory
from sweepax.kernels.backends.llvm.lowering import lower, variable
from sweepax.kernels.backends.llvm.rings import LaneRings, write_entry
from sweepax.kernels.backends.llvm.table import Column, Table, arrange, flat
from sweepax.kernels.backends.llvm.workspace import Layout, Workspace
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.jaxpr.tracing import Traced
from sweepax.kernels.program import Watch
from sweepax.kernels.tape import Ring

SIGNATURE = ir.FunctionType(
    ir.VoidType(), [INDEX, ADDRESS.as_pointer(), INDEX.as_pointer(), ADDRESS, ADDRESS]
)
"""A function takes the count, the columns, a Watch's cells, the workspace and the constants."""


class Function:
    """Writes one function. In a large value's column, each point's elements lie together."""

    def __init__(self, module: ir.Module, name: str, layout: Layout) -> None:
        function = ir.Function(module, SIGNATURE, name)
        function.attributes.add("noinline")  # or arithmetic could move out of the flushing mode
        self.builder, self.vector = Builder(function, layout.slots), layout.across
        self.count, self._columns, self.watch, work, constants = function.args
        Workspace(self.builder, layout, work, constants)

    def address(self, column: Column, index: ir.Value) -> ir.Value:
        b = self.builder
        start = b.load(b.gep(self._columns, [INDEX(column.index)]))
        start = b.bitcast(start, scalar_type(stored(column.dtype)).as_pointer())
        return b.gep(start, [b.mul(index, INDEX(column.size))])

    def read(self, column: Column, start: ir.Value) -> Any:
        """Reads a column for a vector of points."""
        b = self.builder
        if column.shared:
            value = b.load(self.address(column, INDEX(0)))
            return b.splat(value, stored(column.dtype)).astype(column.dtype)
        if not column.shape:
            return Cell(b, column.dtype, self.address(column, start)).get()
        array = Stored.new(b, column.shape, column.dtype)
        with b.count(INDEX(b.width)) as lane:
            self.take(column, b.add(start, lane), array, lane)
        return array

    def write(self, column: Column, start: ir.Value, value: Any) -> None:
        b = self.builder
        if not column.shape:
            Cell(b, column.dtype, self.address(column, start)).set(value)
            return
        array = in_memory(b, value)
        with b.count(INDEX(b.width)) as lane:
            self.give(column, b.add(start, lane), array, lane)

    def prefetch(self, column: Column, index: ir.Value) -> None:
        """Asks for an entry that is soon to be written. It may lie past the column's end."""
        address = self.builder.bitcast(self.address(column, index), ADDRESS)
        self.builder.invoke(
            "llvm.prefetch", ir.VoidType(), address, *map(ir.IntType(32), (1, 3, 1))
        )

    def take(self, column: Column, index: ir.Value, holder: Any, lane: ir.Value) -> None:
        """Copies one entry of a column into a lane of a `Cell` or a `Stored` array."""
        self._copy(column, index, holder, lane, inward=True)

    def give(self, column: Column, index: ir.Value, holder: Any, lane: ir.Value) -> None:
        self._copy(column, index, holder, lane, inward=False)

    def sweep(self, jaxpr: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        """Applies `jaxpr` to every point. Columns are padded to whole vectors."""
        b = self.builder
        with b.count(self.count, b.width) as start:
            args = arrange(inputs, {column: self.read(column, start) for column in flat(inputs)})
            live = Index(b, start).onwards().view(I64) < b.splat(self.count, I64)
            results = flat(lower(b, jaxpr, args, live))
            for column, value in zip(flat(outputs), results, strict=True):
                self.write(column, start, value)

    def _copy(
        self, column: Column, index: ir.Value, holder: Any, lane: ir.Value, inward: bool
    ) -> None:
        b, entry = self.builder, self.address(column, index)

        def move(own: ir.Value, outer: ir.Value) -> None:
            b.store(b.load(outer), own) if inward else b.store(b.load(own), outer)

        if not column.shape:
            move(holder.lane(lane), entry)
            return
        with span(b, 0, column.size) as k:
            move(holder.address(Subscript.of(k), Index(b, lane)), b.gep(entry, [k.value]))


ENTRY = "run"
_AHEAD = 48  # rows. Each lane writes a stream for each column, more than a processor foresees


def write_module(
    traced: Traced, table: Table, rows: int, layout: Layout, machine: Machine, ring: Ring | None
) -> ir.Module:
    module = ir.Module()
    init, advance, finish = (Function(module, name, layout) for name in ("init", "advance", "end"))
    init.sweep(traced.init, table.point, [*table.state, table.done])
    _Advance(advance, traced, table, rows, ring).write()
    finish.sweep(traced.finish, table.point + table.state, table.results)

    entry = Builder(ir.Function(module, SIGNATURE, ENTRY), layout.slots)
    mode = machine.flush_denormals(entry)
    for part in (init, advance, finish):
        part.builder.ret_void()
        entry.call(part.builder.function, entry.function.args)
    machine.set_mode(entry, mode)
    entry.ret_void()
    return module


def _all(lanes: Lanes) -> ir.Value:
    return lanes.builder.not_((~lanes).any())


class _Advance:
    def __init__(
        self, function: Function, traced: Traced, table: Table, rows: int, ring: Ring | None
    ) -> None:
        self.function, self.traced, self.table, self.rows = function, traced, table, rows
        self.builder = b = function.builder
        self.ring, self.tapes = ring, [LaneRings.of(b, ring)] if ring else []
        self.state = flat(table.state)
        inputs = flat(table.point) + self.state
        self.cells = {column: variable(b, column) for column in inputs}
        for column, cell in self.cells.items():
            cell.set(function.read(column, INDEX(0)))
        self.holds = Cell.of(b.constant(-1, I64))  # the point in each lane; -1 for none
        self.next = b.local(INDEX)
        b.store(INDEX(0), self.next)

    def write(self) -> None:
        b = self.builder
        vacant = Cell.of(b.constant(True, BOOL))
        with b.repeat() as leave_if:
            if not self.table.is_looped:
                with b.if_then(_all(vacant.get()), likely=False):
                    self._swap_whole(vacant)
            with self._each_lane(vacant.get()) as lane:
                self._retire(lane)
                self._refill(lane)
            live = self.holds.get() >= 0
            leave_if(b.or_(b.not_(live.any()), self._stopped()))
            with b.repeat() as pause_if:
                done = self._step(live) & live
                pause_if(b.or_(done.any(), self._stopped()))
            vacant.set(done)

    def _step(self, live: Lanes) -> Lanes:
        lanes = {column: cell.get() for column, cell in self.cells.items()}
        args = arrange(self.table.point + self.table.state, lanes)
        results = lower(self.builder, self.traced.step, args + self.tapes, live)
        size = len(self.table.state)
        for column, value in zip(self.state, flat(results[:size]), strict=True):
            self.cells[column].set(value)
        if self.ring:
            state = arrange(self.table.state, {x: self.cells[x].get() for x in self.state})
            write_entry(self.tapes[0], self.ring, state)
        done, *sample = results[size:]
        if self.traced.read:
            self._record_many(sample, live)
        elif sample:
            self._record(sample[0].item().astype(I64), flat(sample[1:]), live)
        return done.item()

    def _record(self, row: Lanes, values: list[Any], live: Lanes) -> None:
        b = self.builder
        due = live & (row >= 0) & (row < self.rows)
        with b.if_then(due.any()):
            places = Cell.of(self.holds.get() * self.rows + row)
            cells = [Cell.of(x) if isinstance(x, Lanes) else in_memory(b, x) for x in values]
            with self._each_lane(due) as lane:
                place = b.load(places.lane(lane))
                for column, cell in zip(flat(self.table.samples), cells, strict=True):
                    self.function.give(column, place, cell, lane)

    def _record_many(self, samples: list[Any], live: Lanes) -> None:
        """Takes each point that has rows due in turn, and fills the lanes with those rows."""
        b, (start, count, *source) = self.builder, samples
        due = live & (count.item() > 0)
        with b.if_then(due.any()):
            begin, length = (Cell.of(x.item().astype(I64)) for x in (start, count))
            cells = [each(Cell.of, x) for x in source]
            # A step has few rows, so they take one vector at a time, however many the points have.
            with self._each_lane(due) as lane, with_width(b, min(b.width, self.function.vector)):

                def spread(cell: Cell) -> Lanes:
                    return b.splat(b.load(cell.lane(lane)), stored(cell.dtype)).astype(cell.dtype)

                point = {x: spread(self.cells[x]) for x in flat(self.table.point)}
                args = arrange(self.table.point, point) + [each(spread, x) for x in cells]
                row, rows, place = (
                    Index(b, b.load(x.lane(lane))) for x in (begin, length, self.holds)
                )
                with span(b, row, end := row + rows, b.width) as row:
                    numbers = row.onwards().view(I64)
                    wanted = numbers < end.lanes(I64)
                    number = np.array(numbers.astype(start.item().dtype), object)
                    values = flat(lower(b, self.traced.read, [*args, number], wanted))
                    self._write_rows(place * self.rows + row, self.rows - row, values, wanted)

    def _write_rows(self, place: Index, room: Index, values: list[Lanes], wanted: Lanes) -> None:
        """Rows fall due in order, so a whole vector may spill into those still to come."""
        b, columns = self.builder, list(zip(flat(self.table.samples), values, strict=True))
        with b.if_else(room >= b.width) as (whole, partly):
            with whole:
                for column, value in columns:
                    self.function.write(column, place.value, value)
                    self.function.prefetch(column, (place + _AHEAD).value)
            with partly:
                cells = [(column, Cell.of(value)) for column, value in columns]
                with self._each_lane(wanted) as lane:
                    for column, cell in cells:
                        self.function.give(column, b.add(place.value, lane), cell, lane)

    def _swap_whole(self, vacant: Cell) -> None:
        """Points that end together go and come as vectors, which counts when runs are short."""
        b, function = self.builder, self.function
        old, new = first(self.holds.get()), Index(b, b.load(self.next))
        in_order = _all(self.holds.get().equals(old.onwards().view(I64)))
        with b.if_then(b.and_(in_order, old >= 0)):
            for column in self.state:
                function.write(column, old.value, self.cells[column].get())
            self.holds.set(b.constant(-1, I64))
            self._count_finished(b.width)
        enough = Index(b, function.count) >= new + b.width
        with (
            b.if_then(b.and_(_all(self.holds.get() < 0), enough)),
            b.if_then(_all(~function.read(self.table.done.item(), new.value))),
        ):
            for column, cell in self.cells.items():
                if not column.shared:
                    cell.set(function.read(column, new.value))
            self.holds.set(new.onwards().view(I64))
            b.store((new + b.width).value, self.next)
            vacant.set(b.constant(False, BOOL))

    def _retire(self, lane: ir.Value) -> None:
        b = self.builder
        point = b.load(self.holds.lane(lane))
        with b.if_then(b.icmp_signed(">=", point, INDEX(0))):
            for column in self.state:
                self.function.give(column, point, self._holder(column), lane)
            b.store(INDEX(-1), self.holds.lane(lane))
            self._count_finished()

    def _refill(self, lane: ir.Value) -> None:
        b, address = self.builder, self.function.address
        with b.repeat() as leave_if:
            point = b.load(self.next)
            leave_if(b.icmp_signed(">=", point, self.function.count))
            b.store(b.add(point, INDEX(1)), self.next)
            waiting = b.not_(b.trunc(b.load(address(self.table.done.item(), point)), ir.IntType(1)))
            with b.if_then(waiting):
                for column in (column for column in self.cells if not column.shared):
                    self.function.take(column, point, self._holder(column), lane)
                b.store(point, self.holds.lane(lane))
            leave_if(waiting)
            self._count_finished()

    def _holder(self, column: Column) -> Any:
        return self.cells[column].get() if column.shape else self.cells[column]

    @contextmanager
    def _each_lane(self, chosen: Lanes) -> Iterator[ir.Value]:
        b = self.builder
        rest = b.local(INDEX)
        b.store(b.zext(b.bitcast(chosen.value, ir.IntType(b.width)), INDEX), rest)
        with b.repeat() as leave_if:
            bits = b.load(rest)
            leave_if(b.icmp_unsigned("==", bits, INDEX(0)))
            b.store(b.and_(bits, b.sub(bits, INDEX(1))), rest)
            yield b.cttz(bits, ir.IntType(1)(1))

    def _stopped(self) -> ir.Value:
        b = self.builder
        flag = b.load_atomic(b.gep(self.function.watch, [INDEX(Watch.STOP)]), "monotonic", 8)
        return b.icmp_unsigned("!=", flag, INDEX(0))

    def _count_finished(self, points: int = 1) -> None:
        b = self.builder
        cell = b.gep(self.function.watch, [INDEX(Watch.FINISHED)])
        b.store_atomic(b.add(b.load(cell), INDEX(points)), cell, "monotonic", 8)
