"""Has XLA compile a program for any device, with whatever JAX can do."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from sweepax.kernels.backends.xla.batch import STEPS, Batch, round_for
from sweepax.kernels.context import Point
from sweepax.kernels.devices import MOST_POINTS, Devices, paced, stacked
from sweepax.kernels.jaxpr.tracing import equations, precision, trace
from sweepax.kernels.lockstep import branchless, lockstep
from sweepax.kernels.program import Program, Results, Values, Watch, row_by_row

_CPU_LANES, _ACCELERATOR_LANES = 64, 2**17
_COPIES = 4  # of a point's state and results: a round's own, and a step's temporaries
_TEMPORARIES = 32  # the size of a step's largest array, such as a Jacobian or the stages


def xla_points(program: Program, example: Values, dtype: np.dtype, memory: int) -> int:
    """Tells how many points to give an accelerator at once, within `memory` bytes."""
    with precision(dtype):
        traced = trace(row_by_row(program), example)
    sample = traced.step.out_avals[len(traced.state) + 1 :]
    held = _COPIES * _bytes([*traced.step.in_avals, *traced.finish.out_avals])
    made = (var.aval for part in traced.parts for eqn in equations(part) for var in eqn.outvars)
    largest = max((_bytes([aval]) for aval in made), default=0)
    size = held + 2 * (program.samples + STEPS) * _bytes(sample) + _TEMPORARIES * largest
    return max(1, min(memory // size, MOST_POINTS))


def _bytes(avals: Sequence[Any]) -> int:
    return sum(x.size * x.dtype.itemsize for x in avals if hasattr(x, "dtype"))


class XlaKernel:
    backend = "xla"

    def __init__(
        self,
        program: Program,
        example: Values,
        dtype: np.dtype,
        capacity: int,
        devices: Devices | None = None,
    ) -> None:
        """Batches are padded to `capacity` points, so that all share one compiled program."""
        self._dtype = dtype
        self._devices = devices = devices or Devices.visible(capacity)
        self._share = share = -(-capacity // devices.count)
        lanes = min(share, _ACCELERATOR_LANES if devices.accelerated else _CPU_LANES)
        self.device, self.lanes = str(devices), lanes * devices.count
        axes = {name: 0 if value.ndim else None for name, value in example.items()}
        program = row_by_row(program)
        program = replace(program, init=jax.jit(program.init), step=jax.jit(program.step))  # cached
        with precision(dtype), lockstep(devices.accelerated), branchless(True):
            way = round_for(trace(program, example), devices.accelerated)
            batch = Batch(program, axes, share, lanes, way)
            point = Point(
                {
                    name: jax.ShapeDtypeStruct((share, *value.shape[1:])[: value.ndim], value.dtype)
                    for name, value in example.items()
                }
            )
            number = jax.ShapeDtypeStruct((), np.int32)
            work = jax.eval_shape(batch.start, point, number)
            self._start = self._compile(batch.start, point, number)
            self._advance = self._compile(batch.advance, point, work, number, donate=[1])
            self._finish = self._compile(batch.finish, point, work)

    def _compile(self, function: Callable[..., Any], *args: Any, donate: Sequence[int] = ()) -> Any:
        """Compiles `function` for arrays with a device on their first axis."""

        def on_device(*args: Any) -> Any:
            results = function(*jax.tree.map(lambda x: x[0], args))
            return jax.tree.map(lambda x: x[None], results)

        on_device.__name__ = function.__name__
        return self._devices.compile(on_device, *stacked(args, 1), donate=donate, scalar=True)

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        devices = self._devices
        counts = self._dealt(np.arange(devices.count * self._share) < count).sum(1, np.int32)
        with precision(self._dtype):
            point = devices.put(Point({name: self._dealt(value) for name, value in values.items()}))
            work, rounds = self._start(point, counts), 1
            while watch.finished < count:
                began = time.perf_counter()
                work, left = self._advance(point, work, np.full(devices.count, rounds, np.int32))
                watch.cells[Watch.FINISHED] = count - np.asarray(left).sum()
                watch.raise_if_stopped()
                rounds = paced(rounds, time.perf_counter() - began)
            results = jax.device_get(self._finish(point, work))
        return {name: _gathered(array)[:count] for name, array in results.items()}

    def _dealt(self, value: np.ndarray) -> np.ndarray:
        """Deals points out like cards, since neighbours take about as long as each other."""
        if not value.ndim:
            return np.full(self._devices.count, value)
        rows = np.arange(self._devices.count * self._share).reshape(self._share, -1).T
        return value.take(rows, 0, mode="clip")


def _gathered(array: np.ndarray) -> np.ndarray:
    devices, share, *shape = array.shape
    return array.swapaxes(0, 1).reshape(devices * share, *shape)
