"""Compiles a program for NVIDIA's GPUs, and runs it a slice at a time."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.backends.cuda.launch import (
    CONSTANTS,
    CONTROL,
    COUNT,
    COUNTERS,
    FINISHED,
    HOLDS,
    NEXT,
    STRIDE,
    TURNS,
    WARP,
    Buffers,
    Grid,
    Launch,
)
from sweepax.kernels.backends.cuda.loops import write_kernels
from sweepax.kernels.backends.cuda.occupancy import occupancy
from sweepax.kernels.backends.llvm.table import Table, points_first, shape_of
from sweepax.kernels.devices import MOST_POINTS, Devices, paced
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.program import Program, Results, Values, Watch, row_by_row
from sweepax.kernels.tape import trace_apart

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Tuning:
    """Holds the settings of a launch, which change its speed and never its results."""

    threads: int | None = None  # on each device. By default, as many as are resident at once
    block: int = 64  # threads. Small blocks spread a small sweep over more of the GPU
    registers: int | None = None  # the most that a thread may take
    seconds: float | None = None  # in a slice, once slices have grown


def cuda_points(program: Program, example: Values, dtype: np.dtype, memory: int) -> int:
    """Tells how many points fit half of `memory` bytes. Rings and workspaces get the rest."""
    with precision(dtype):
        traced, ring = trace_apart(row_by_row(program), example)
    size = Buffers(Table(traced, example), program.samples, ring).point_bytes
    return max(1, min(memory // 2 // size, MOST_POINTS))


class CudaKernel:
    backend = "cuda"

    def __init__(
        self,
        program: Program,
        example: Values,
        dtype: np.dtype,
        capacity: int,
        devices: Devices | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        """Compiles for up to `capacity` points. Raises `Unsupported`."""
        self._dtype, self._tuning = dtype, tuning or Tuning()
        self._devices = devices = devices or Devices.visible(capacity)
        share = -(-capacity // devices.count)
        self._stride = share + -share % WARP  # so that every column starts on a whole sector
        with precision(dtype):
            traced, ring = trace_apart(row_by_row(program), example)
            self._traced = traced
            self._buffers = Buffers(Table(traced, example), program.samples, ring)
            self.launches = write_kernels(traced, self._buffers, self._tuning.registers)
            self.occupancy = occupancy(self.launches.advance, self._tuning.block, devices.first)
            self.grid = self._grid(share)
            self.device, self.lanes = str(devices), min(share, self.grid.threads) * devices.count
            self._shapes = self._buffers.shapes(self._stride, self.grid.threads)
            self._constants = self._put_constants()
            self._compile()

    def _grid(self, points: int) -> Grid:
        """Launches only resident threads, since any other would hold its point while it waited."""
        block, devices = self._tuning.block, self._devices
        threads = self._tuning.threads or self.occupancy.blocks * block * devices.multiprocessors
        workspace = max(launch.workspace for launch in self.launches) // WARP
        if size := self._buffers.ring_bytes + workspace:
            threads = min(threads, devices.room // 2 // size)
        return Grid.of(max(1, min(points, threads)), block)

    def _put_constants(self) -> Arrays:
        if CONSTANTS not in self.launches.start.signature.reads:
            return {}
        joined = self._buffers.constants.joined()
        self._shapes[CONSTANTS] = jax.ShapeDtypeStruct((1, joined.size), np.uint8)
        return self._devices.put({CONSTANTS: np.tile(joined, (self._devices.count, 1))})

    def _compile(self) -> None:
        buffers, launches, shapes = self._buffers, self.launches, self._shapes

        def on_each_point(launch: Launch, arrays: Arrays) -> Arrays:
            grid = self.grid if launch.workspace else Grid.of(self._stride, self.grid.block)
            return launch(arrays, shapes, grid)

        def start(control: Array, inputs: Arrays) -> Arrays:
            work = {x: jnp.full(shapes[x].shape, np.nan, shapes[x].dtype) for x in buffers.samples}
            work |= {name: jnp.zeros_like(shapes[name]) for name in (HOLDS, *buffers.rings)}
            return work | on_each_point(launches.start, {CONTROL: control, **inputs})

        def advance(control: Array, inputs: Arrays, work: Arrays) -> tuple[Array, Arrays]:
            work = launches.advance({CONTROL: control, **inputs, **work}, shapes, self.grid)
            return work.pop(CONTROL), work

        def finish(control: Array, inputs: Arrays, work: Arrays) -> Arrays:
            samples = {name: work[name].swapaxes(-1, -2) for name in buffers.samples}
            return samples | on_each_point(launches.finish, {CONTROL: control, **inputs, **work})

        args = shapes[CONTROL], {name: shapes[name] for name in (*buffers.inputs, *self._constants)}
        kept = HOLDS, *buffers.state, *buffers.samples, *buffers.rings
        work = {name: shapes[name] for name in kept}
        self._start = self._devices.compile(start, *args)
        self._advance = self._devices.compile(advance, *args, work, donate=[0, 2])
        self._finish = self._devices.compile(finish, *args, work)

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        return self.fetch(self.run(self.send(values, count), count, watch), count)

    def send(self, values: Values, count: int) -> Arrays:
        """Copies a batch's points to the devices."""
        if count > self._devices.count * self._stride:
            raise ValueError(f"{count:,} points don't fit the compiled kernel")
        with precision(self._dtype):
            return self._devices.put(self._dealt(values, count)) | self._constants

    def run(self, inputs: Arrays, count: int, watch: Watch) -> Arrays:
        """Computes the points that were sent, and leaves their results on the devices."""
        devices = self._devices
        control = np.zeros((devices.count, len(COUNTERS)), np.int32)
        control[:, COUNT] = [len(range(i, count, devices.count)) for i in range(devices.count)]
        control[:, STRIDE] = self._stride
        with precision(self._dtype):
            work, turns = self._start(control, inputs), 1
            while (control[:, FINISHED] < control[:, COUNT]).any():
                began, control[:, TURNS] = time.perf_counter(), turns
                counters, work = self._advance(devices.put(control), inputs, work)
                control = np.array(counters)
                # Each slice claims some points past the end, which would overflow in a long run.
                control[:, NEXT] = np.minimum(control[:, NEXT], control[:, COUNT])
                watch.cells[Watch.FINISHED] = control[:, FINISHED].sum()
                watch.raise_if_stopped()
                turns = paced(turns, time.perf_counter() - began, self._tuning.seconds)
            return self._finish(control, inputs, work)

    def fetch(self, outputs: Arrays, count: int) -> Results:
        """Copies the results of `run` to the host, and names them."""
        arrays, table, traced = jax.device_get(outputs), self._buffers.table, self._traced
        named = zip(traced.sampled + traced.results, table.samples + table.results, strict=True)
        return {
            name: points_first(self._gathered(arrays, name, value), shape_of(value), count)
            for name, value in named
        }

    def _dealt(self, values: Values, count: int) -> dict[str, np.ndarray]:
        """Deals points out like cards, since neighbours take about as long as each other."""
        buffers, devices = self._buffers, self._devices.count
        arrays = {
            name: np.zeros((devices, *self._shapes[name].shape[1:]), self._shapes[name].dtype)
            for name in buffers.inputs
        }
        for name, value in zip(self._traced.names, buffers.table.point, strict=True):
            column = value.flat[0]
            replace(column, shape=shape_of(value)).check(values[name], count)
            buffer, number = buffers.places[column]
            rows = values[name].reshape(1 if column.shared else count, -1).T
            for device, array in enumerate(arrays[buffer]):
                share = rows if column.shared else rows[:, device::devices]
                array[number : number + len(rows), : share.shape[1]] = share
        return arrays

    def _gathered(self, arrays: dict[str, np.ndarray], name: str, value: Any) -> np.ndarray:
        """Gives a value's columns, with the points back in order. One device needs no copy."""
        points = self._devices.count * self._stride
        if not value.size:
            return np.empty((0, points, *[self._buffers.rows] * (name in self._traced.sampled)))
        buffer, number = self._buffers.places[value.flat[0]]
        size = math.prod(shape_of(value))
        columns = np.moveaxis(arrays[buffer][:, number : number + size], 0, 2)
        return columns.reshape(size, points, *columns.shape[3:])
