"""A field's steps as vector code along its rows: stencil and reaction in one pass.

Each buffer keeps a border of ghost cells, which a row refreshes as it is written. Passes follow one
another down the grid a stencil's reach apart, so that several steps share one trip through memory.
A band of rows thus advances as a trapezoid, and the wedges between bands, or across the wrap, come
next.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import INDEX, Builder
from sweepax.kernels.backends.llvm.scalars import ADDRESS, Index, Memory, span
from sweepax.kernels.backends.simd.layout import LINE, RUNNING, Layout
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.backends.simd.row import Row
from sweepax.kernels.fields.stencil import Burst, Stencil
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Values
from sweepax.kernels.system import Vector

_DEPTH, _ROWS = 8, 8  # passes in flight, and the rows that each takes at a turn
_BAND_CELLS = 2**14  # fewer don't repay a thread's waits


class FieldRows:
    def __init__(
        self, stencil: Stencil, example: Values, dtype: np.dtype, cores: int, machine: Machine
    ) -> None:
        """`cores` work on each grid, if it is large enough."""
        width = machine.width(dtype.itemsize, 0) // 2  # cells are independent: one vector
        self.layout = rows = Layout(stencil, sorted(example), dtype, width)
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
            inside[:, : rows.buffers : RUNNING, species] = start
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
    room = np.zeros(size + LINE, dtype)
    return room[-room.ctypes.data % LINE // dtype.itemsize :][:size].reshape(shape)


def _module(rows: FieldRows, machine: Machine) -> ir.Module:
    module = ir.Module()
    ghosts, update = Row(rows.layout, module, "ghosts"), Row(rows.layout, module, "update")
    ghosts.begin()
    update.advance()
    for row in (ghosts, update):
        row.builder.ret_void()
    _Run(rows, module, ghosts.function, update.function).write(machine)
    return module


class _Run:
    """One band's share of every lane's burst."""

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
        """For every band. Yielding keeps it moving where threads outnumber cores."""
        b, bands, cell = self.builder, self.bands, self.arrivals.address
        if bands == 1:
            return
        arrival = Index(b, b.atomic_rmw("add", cell, INDEX(1), "acq_rel"))
        with b.repeat() as leave_if:
            leave_if(Index(b, b.load_atomic(cell, "acquire", 8)) >= (arrival // bands + 1) * bands)
            b.invoke("sched_yield", ir.IntType(32))
