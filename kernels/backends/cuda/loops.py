"""Writes the three kernels that carry a batch of points through a program, as one thread's PTX.

`start` and `finish` give each point a thread. Between them each launch of `advance` is a slice of
work: a thread steps a point in its registers, and takes the next when that one is done.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.cuda.launch import (
    CONSTANTS,
    CONTROL,
    COUNT,
    FINISHED,
    HOLDS,
    NEXT,
    RINGS,
    STRIDE,
    TURNS,
    WARP,
    WORKSPACE,
    Buffers,
    Launch,
    Signature,
)
from sweepax.kernels.backends.cuda.thread import Thread
from sweepax.kernels.backends.llvm.lanes import (
    BOOL,
    I64,
    INDEX,
    Cell,
    Index,
    Lanes,
    Memory,
    Variable,
    first,
    stored,
)
from sweepax.kernels.backends.llvm.looped import (
    Looped,
    Stored,
    Subscripts,
    copied,
    flattened,
    strides_of,
    write,
)
from sweepax.kernels.backends.llvm.lowering import has_large, lower, variable
from sweepax.kernels.backends.llvm.rings import write_entry
from sweepax.kernels.backends.llvm.table import Column, arrange, flat
from sweepax.kernels.backends.llvm.workspace import Layout, Workspace
from sweepax.kernels.jaxpr.tracing import Traced


class Launches(NamedTuple):
    start: Launch
    advance: Launch
    finish: Launch


def write_kernels(traced: Traced, buffers: Buffers, registers: int | None = None) -> Launches:
    """`registers` limits a thread of `advance`."""
    table, inputs, state = buffers.table, buffers.inputs, buffers.state
    kernel = partial(_Kernel, buffers, any(map(has_large, traced.parts)))
    start = kernel("start", Signature([CONTROL, *inputs], [], state))
    start.each_point(traced.init, table.point, [*table.state, table.done])
    updated = [CONTROL, HOLDS, *state, *buffers.samples, *buffers.rings]
    advance = kernel("advance", Signature(inputs, updated, []), registers)
    _Slice(advance, traced.step).write()
    finish = kernel("finish", Signature([CONTROL, *inputs, *state], [], buffers.results))
    finish.each_point(traced.finish, table.point + table.state, table.results)
    return Launches(start.launch(), advance.launch(), finish.launch())


class _Kernel:
    """If it is `looped`, it also reads the constants, and makes a workspace that nothing keeps."""

    def __init__(
        self,
        buffers: Buffers,
        looped: bool,
        name: str,
        signature: Signature,
        registers: int | None = None,
    ) -> None:
        if looped:
            reads, makes = [*signature.reads, CONSTANTS], [*signature.makes, WORKSPACE]
            signature = Signature(reads, signature.updates, makes)
        self.name, self.buffers, self.signature = name, buffers, signature
        self.thread = b = Thread.kernel(name, len(signature.arguments), registers)
        addresses = dict(zip(signature.arguments, b.function.args, strict=True))
        self.memory = {
            buffer: Memory(b, addresses[buffer], stored(shape.dtype))
            for buffer, shape in buffers.shapes(0, 0).items()
            if buffer in addresses
        }
        self.count = self.memory[CONTROL][COUNT]
        # Each warp has a workspace of its own, whose size is known only when all is written.
        self._layout = Layout(WARP, buffers.constants)
        self._bytes = ir.GlobalVariable(b.module, INDEX, "workspace_bytes")
        self._bytes.global_constant, self._bytes.linkage = True, "private"
        if looped:
            start = b.number() // WARP * Index(b, b.load(self._bytes))
            own = Memory(b, addresses[WORKSPACE], np.uint8) + start
            Workspace(b, self._layout, own.address, addresses[CONSTANTS], b.number() % WARP)

    def read(self, columns: Iterable[Column], point: Index | int) -> Iterator[tuple[Column, Any]]:
        b, cell = self.thread, self._cells(point)

        def value(column: Column) -> Any:
            if not column.shape:
                return cell(column, ()).get()
            return copied(
                b, Looped(b, column.shape, column.dtype, lambda at: cell(column, at).get())
            )

        return ((column, value(column)) for column in columns)

    def write(self, values: Mapping[Column, Any], point: Index, row: Index | None = None) -> None:
        """Stores a point's values. Samples have a `row`."""
        cell = self._cells(point, row)

        def put(column: Column, at: Subscripts, element: Lanes) -> None:
            cell(column, at).set(element)

        for column, value in values.items():
            if column.shape:
                write(self.thread, value, partial(put, column))
            else:
                put(column, (), value)

    def _cells(
        self, point: Index | int, row: Index | None = None
    ) -> Callable[[Column, Subscripts], Cell]:
        """Finds a point's elements. The stride is loaded anew, so that no step holds it."""
        stride = self.memory[CONTROL][STRIDE]

        def cell(column: Column, at: Subscripts) -> Cell:
            buffer, number = self.buffers.places[column]
            place = flattened(at, strides_of(column.shape)).first + number
            if row is not None:
                place = place * self.buffers.rows + row
            if not column.shared:
                place = place * stride + point
            return Cell(self.thread, column.dtype, (self.memory[buffer] + place).address)

        return cell

    def apply(
        self, jaxpr: Any, values: list[np.ndarray], lanes: dict[Column, Any], *more: Any
    ) -> list[Any]:
        live = self.thread.constant(True, BOOL)
        return flat(lower(self.thread, jaxpr, [*arrange(values, lanes), *more], live))

    def each_point(self, jaxpr: Any, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> None:
        """Writes a grid-stride loop, so that a launch may have fewer threads than points."""
        b = self.thread
        point = Variable(b, b.number())
        with b.repeat() as leave_if:
            leave_if(point.get() >= self.count)
            values = self.apply(jaxpr, inputs, dict(self.read(flat(inputs), point.get())))
            self.write(dict(zip(flat(outputs), values, strict=True)), point.get())
            point.set(point.get() + b.launched())

    def launch(self) -> Launch:
        self._bytes.initializer = INDEX(self._layout.bytes)
        return Launch(self.name, self.thread.ptx(), self.signature, self._layout.bytes)


class _Slice:
    """The threads of a warp take each turn together.

    A loop for each point would have them all wait for the slowest before any took another.
    """

    def __init__(self, kernel: _Kernel, step: Any) -> None:
        self.kernel, self.step, self.table = kernel, step, kernel.buffers.table
        self.thread = b = kernel.thread
        self.control, self.state = kernel.memory[CONTROL], flat(self.table.state)
        self.cells = {c: variable(b, c) for c in flat(self.table.point) + self.state}
        shared = dict(kernel.read([column for column in self.cells if column.shared], 0))
        for c in (column for column in self.cells if not column.shape):
            self.cells[c].set(shared[c] if c.shared else b.constant(0, c.dtype))
        self.point = Variable(b, kernel.memory[HOLDS][b.number()] - 1)  # -1 for none
        self.taken = Variable(b, 0)  # of the batch's points, as far as this warp knows
        self.finished = Variable(b, 0)
        self.tapes = []
        if ring := kernel.buffers.ring:
            own = kernel.memory[RINGS] + b.number() * math.prod(ring.shape)
            self.tapes.append(Stored(own, ring.shape, ring.dtype, 1))

    def write(self) -> None:
        b = self.thread
        with b.if_then(self.point.get() >= 0):
            self._load()
        self._turns()
        with b.if_then(self.point.get() >= 0):
            self._store()
        self.kernel.memory[HOLDS][b.number()] = self.point.get() + 1
        with b.if_then(self.finished.get() >= 1):
            b.fetch_add((self.control + FINISHED).address, self.finished.get())

    def _turns(self) -> None:
        b, left = self.thread, Variable(self.thread, self.control[TURNS])
        with b.repeat() as leave_if:
            vacant = b.ballot(self.point.get() < 0)
            waiting = self.taken.get() < self.kernel.count
            idle = b.and_(b.ones(vacant).equals(WARP), b.not_(waiting))
            leave_if(b.or_(idle, left.get().equals(0)))
            left.set(left.get() - 1)
            with b.if_then(b.and_(b.ones(vacant) >= 1, waiting)):
                self._refill(vacant)
            with b.if_then(self.point.get() >= 0):
                self._step()

    def _refill(self, vacant: ir.Value) -> None:
        """One thread claims a run of points for the warp, whose reads are then coalesced."""
        b = self.thread
        with b.if_then(b.leads()):
            self.taken.set(b.fetch_add((self.control + NEXT).address, b.ones(vacant)))
        start = b.broadcast(self.taken.get())
        self.taken.set(start + b.ones(vacant))
        point = start + b.rank(vacant)
        with b.if_then(b.and_(self.point.get() < 0, point < self.kernel.count)):
            ((_, done),) = self.kernel.read(self.table.done.flat, point)
            with b.if_else(done.any()) as (already, not_yet):
                with already:
                    self.finished.set(self.finished.get() + 1)
                with not_yet:
                    self.point.set(point)
                    self._load()

    def _step(self) -> None:
        lanes = {column: cell.get() for column, cell in self.cells.items()}
        results = self.kernel.apply(
            self.step, self.table.point + self.table.state, lanes, *self.tapes
        )
        for column, value in zip(self.state, results, strict=False):
            self.cells[column].set(value)
        if ring := self.kernel.buffers.ring:
            state = arrange(self.table.state, {x: self.cells[x].get() for x in self.state})
            write_entry(self.tapes[0], ring, state)
        done, *sample = results[len(self.state) :]
        if sample:
            self._record(first(sample[0].astype(I64)), sample[1:])
        with self.thread.if_then(done.any()):
            self._store()
            self.point.set(-1)
            self.finished.set(self.finished.get() + 1)

    def _record(self, row: Index, values: list[Any]) -> None:
        b, columns = self.thread, flat(self.table.samples)
        with b.if_then(b.and_(row >= 0, row < self.kernel.buffers.rows)):
            self.kernel.write(dict(zip(columns, values, strict=True)), self.point.get(), row)

    def _load(self) -> None:
        own = [column for column in self.cells if not column.shared]
        for column, value in self.kernel.read(own, self.point.get()):
            self.cells[column].set(value)

    def _store(self) -> None:
        self.kernel.write({c: self.cells[c].get() for c in self.state}, self.point.get())
