"""Compiles a program for this processor, and calls it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from sweepax.kernels.backends.llvm.arrays import is_small
from sweepax.kernels.backends.llvm.table import Table, points_first, shape_of
from sweepax.kernels.backends.llvm.workspace import Constants, Layout
from sweepax.kernels.backends.simd.loops import ENTRY, write_module
from sweepax.kernels.backends.simd.machine import Machine, vectors_to_fill
from sweepax.kernels.jaxpr.tracing import INLINE, one_point, precision
from sweepax.kernels.program import FILLED, Program, Results, Values, Watch, row_by_row
from sweepax.kernels.tape import trace_apart

_LINE = 64  # bytes, in a line of the cache


class SimdKernel:
    backend = "simd"

    def __init__(
        self,
        program: Program,
        example: Values,
        dtype: np.dtype,
        machine: Machine,
        alone: bool = False,
        single: bool = False,
    ) -> None:
        """`example` shows which values are shared, and their types. Raises `Unsupported`.

        If points run `alone`, a large model fills the lanes with the elements of its arrays. A
        small one has one lane if it only ever gets a `single` point.
        """
        self._rows, constants = program.samples, Constants()
        with precision(dtype):
            if program.dense:
                once = partial(jax.jit, inline=INLINE)
                program = replace(program, init=once(program.init), step=once(program.step))
                program = program if _is_small(program, example) else row_by_row(program)
            traced, ring = trace_apart(program, example)
            self._traced = traced
            self._table = table = Table(traced, example)
            vector = machine.vector(dtype.itemsize)
            if table.is_looped:
                self.lanes = 1 if alone else vector
            elif single:
                self.lanes = 1
            elif ring:  # more lanes would only wait longer for the last to find its row
                self.lanes = vector
            else:
                self.lanes = machine.width(dtype.itemsize, table.held, vectors_to_fill(traced.step))
            layout = Layout(self.lanes, constants, across=vector)
            module = write_module(traced, table, self._rows, layout, machine, ring)
        self.device = f"cpu ({machine.cpu}, {self.lanes} lane{'s' * (self.lanes > 1)})"
        self._workspace, self._constants = layout.bytes, constants.joined()
        self._code = machine.compile(module, ENTRY)

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        table, traced = self._table, self._traced
        padded = (count // self.lanes + 1) * self.lanes
        own = [*table.point, *table.state, table.done]
        shapes = [(1,) if value.size and value.flat[0].shared else (padded,) for value in own]
        working = _allocate(own, shapes)
        for name, value, array in zip(traced.names, table.point, working, strict=False):
            _fill(array, value, values[name], count)
        lengths = [(count, self._rows)] * len(table.samples) + [(padded,)] * len(table.results)
        outputs = _allocate(table.samples + table.results, lengths)
        sampled = outputs[: len(table.samples)]
        for array in () if traced.read else sampled:
            array.fill(np.nan)

        addresses = np.array([x for array in working + outputs for x in _rows(array)], np.uintp)
        work = np.zeros(self._workspace + _LINE, np.uint8)
        self._code(
            count, addresses, watch.cells, work[-work.ctypes.data % _LINE :], self._constants
        )
        watch.raise_if_stopped()
        if traced.read:  # most runs fill all their rows, so that none need be cleared first
            filled = outputs[len(sampled) + traced.results.index(FILLED)][0, :count]
            if filled.min(initial=self._rows) < self._rows:
                empty = np.arange(self._rows) >= filled[:, None]
                for array in sampled:
                    np.copyto(array, np.nan, where=empty)

        named = zip(
            traced.sampled + traced.results, table.samples + table.results, outputs, strict=True
        )
        return {
            name: points_first(array, value.shape, count) if value.ndim else array[0, :count]
            for name, value, array in named
        }


def _is_small(program: Program, example: Values) -> bool:
    """Tells whether a dense program has only small values, so that its rows can fill the lanes."""
    point = one_point(example)
    state = jax.eval_shape(program.init, point).state
    if not all(is_small(x.shape) for x in jax.tree.leaves((point, state))):
        return False
    row, _, read = jax.eval_shape(program.step, point, state).sample
    values = jax.eval_shape(lambda point, read, row: read(point, row), point, read, row)
    return all(is_small(x.shape) for x in values.values())


def _rows(array: np.ndarray) -> list[int]:
    """Gives the address of each row."""
    start = array.ctypes.data
    return [start + row * array.strides[0] for row in range(len(array))]


def _fill(array: np.ndarray, value: np.ndarray, given: np.ndarray, count: int) -> None:
    if value.ndim:
        array[:, :count] = given.reshape(count, -1).T
    else:
        value.item().check(given, count)
        array[0, :count] = given
    array[:, count:] = 0


def _allocate(values: list[np.ndarray], shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Makes an array for each value, with a row of that shape for each of its elements.

    They share one block, which the allocator keeps for the next batch. Many smaller ones it would
    hand back to the system, and getting their pages again takes longer than a short run.
    """
    dtypes = [value.flat[0].dtype if value.size else np.dtype(float) for value in values]
    shapes = [
        (value.size, *shape, *shape_of(value)[value.ndim :])
        for value, shape in zip(values, shapes, strict=True)
    ]
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in zip(shapes, dtypes, strict=True)]
    starts = np.cumsum([0, *(size + -size % _LINE for size in sizes)])
    block = np.empty(starts[-1] + _LINE, np.uint8)
    starts += -block.ctypes.data % _LINE
    parts = zip(shapes, dtypes, starts.tolist(), strict=False)
    return [np.ndarray(shape, dtype, block, start) for shape, dtype, start in parts]
