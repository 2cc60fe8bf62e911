"""The back end for GPUs and for whatever `simd` can't lower: `jit` and `vmap`.

Every point's state sits in a table on the device. A fixed number of lanes take points from it,
step them for a round, put them back, and take new ones in place of those that are done.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.program import Point, Program, Results, Sample, Values, Watch
from sweepax.kernels.tracing import precision

_CPU_LANES, _ACCELERATOR_LANES = 64, 2**17
_ROUND = 16  # steps between refills
_VISIT = 0.1  # seconds between returns to the host, which reports progress and may stop


class _Work(NamedTuple):
    table: Any  # each point's state
    done: Array  # for each point
    samples: dict[str, Array]
    holds: Array  # the point in each lane; past the table's end for none
    next: Array  # the first point that no lane has had


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


class XlaKernel:
    backend = "xla"

    def __init__(self, program: Program, example: Values, dtype: np.dtype, capacity: int) -> None:
        """Batches are padded to `capacity` points, so that all share one compiled program."""
        self._dtype, self._capacity = dtype, capacity
        device = jax.devices()[0]
        self.device = f"{device.platform} ({device.device_kind})"
        self.lanes = min(capacity, _ACCELERATOR_LANES if has_accelerator() else _CPU_LANES)
        axes = {name: 0 if value.ndim else None for name, value in example.items()}
        batch = _Batch(program, axes, self.lanes)
        with precision(dtype):
            point = {
                name: jax.ShapeDtypeStruct((capacity,) * value.ndim, value.dtype)
                for name, value in example.items()
            }
            number = jax.ShapeDtypeStruct((), np.int32)
            start = jax.jit(partial(batch.start, capacity)).trace(point, number)
            work = start.out_info
            self._start = start.lower().compile()
            advance = jax.jit(batch.advance, donate_argnums=1)
            self._advance = advance.lower(point, work, number, number).compile()
            self._finish = jax.jit(batch.finish).lower(point, work).compile()

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        padding = (0, self._capacity - count)
        with precision(self._dtype):
            point = jax.device_put(
                {name: np.pad(v, padding, "edge") if v.ndim else v for name, v in values.items()}
            )
            work, rounds = self._start(point, np.int32(count)), 1
            while watch.finished < count:
                began = time.perf_counter()
                work, left = self._advance(point, work, np.int32(count), np.int32(rounds))
                watch.cells[Watch.FINISHED] = count - int(left)
                watch.raise_if_stopped()
                rounds = max(1, int(rounds * min(8, _VISIT / (time.perf_counter() - began))))
            results = self._finish(point, work)
        return {name: np.asarray(array)[:count] for name, array in results.items()}


class _Batch:
    def __init__(self, program: Program, axes: dict[str, int | None], lanes: int) -> None:
        self.program, self.axes, self.lanes = program, axes, lanes
        self.step = jax.jit(jax.vmap(program.step, (axes, 0)))

    def start(self, capacity: int, point: Point, count: Array) -> _Work:
        table, done, _ = jax.vmap(self.program.init, (self.axes,), axis_size=capacity)(point)
        samples = {}
        if self.program.samples:
            sample = jax.eval_shape(self.step, point, table).sample
            samples = {
                name: jnp.full((capacity, self.program.samples, *v.shape[1:]), jnp.nan, v.dtype)
                for name, v in sample.values.items()
            }
        done |= jnp.arange(capacity) >= count
        return _Work(table, done, samples, jnp.full(self.lanes, capacity, jnp.int32), jnp.int32(0))

    def advance(
        self, point: Point, work: _Work, count: Array, rounds: Array
    ) -> tuple[_Work, Array]:
        """Run up to `rounds` rounds. Also returns how many points aren't done."""

        def unfinished(carry: tuple[_Work, Array]) -> Array:
            work, left = carry
            return (left > 0) & ((work.next < count) | ~_vacant(work).all())

        def one_round(carry: tuple[_Work, Array]) -> tuple[_Work, Array]:
            return self._round(point, _refill(carry[0], count)), carry[1] - 1

        work, _ = lax.while_loop(unfinished, one_round, (work, rounds))
        return work, (~work.done).sum()

    def finish(self, point: Point, work: _Work) -> dict[str, Array]:
        finish = jax.vmap(self.program.finish, (self.axes, 0), axis_size=len(work.done))
        return {**work.samples, **finish(point, work.table)}

    def _round(self, point: Point, work: _Work) -> _Work:
        def take(column: Array) -> Array:
            return column.at[work.holds].get(mode="clip") if column.ndim else column

        def put(column: Array, lanes: Array) -> Array:
            return column.at[work.holds].set(lanes, mode="drop")

        held = jax.tree.map(take, point)

        def one_step(_: Array, carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
            state, done, samples = carry
            turn = self.step(held, state)
            state = jax.tree.map(partial(jax.vmap(jnp.where), done), state, turn.state)
            if turn.sample:
                samples = self._record(samples, turn.sample, work.holds, done)
            return state, done | turn.done, samples

        carry = jax.tree.map(take, work.table), _vacant(work), work.samples
        state, done, samples = lax.fori_loop(0, _ROUND, one_step, carry)
        table = jax.tree.map(put, work.table, state)
        return work._replace(table=table, done=put(work.done, done), samples=samples)

    def _record(
        self, samples: dict[str, Array], sample: Sample, holds: Array, done: Array
    ) -> dict[str, Array]:
        row = jnp.where(done | (sample.row < 0), self.program.samples, sample.row)
        return {
            name: array.at[holds, row].set(sample.values[name], mode="drop")
            for name, array in samples.items()
        }


def _vacant(work: _Work) -> Array:
    return work.done.at[work.holds].get(mode="fill", fill_value=True)


def _refill(work: _Work, count: Array) -> _Work:
    vacant = _vacant(work)
    taken = work.next + jnp.cumsum(vacant, dtype=jnp.int32)
    fresh = jnp.where(taken <= count, taken - 1, len(work.done))
    holds = jnp.where(vacant, fresh, work.holds)
    return work._replace(holds=holds, next=jnp.minimum(taken[-1], count))
