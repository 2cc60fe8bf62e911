"""Observers that take samples of a run.

A flow's samples are read from the interpolants of its steps. A map or a noisy flow has nothing
between its steps, so those end on the samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import Observation, Observer, Verdicts
from sweepax.kernels.integrate.stepper import Dense, Position, Step, is_jumping
from sweepax.kernels.program import FILLED, Sample, Samples, blank
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, eps

Observe = Callable[[Point, Array, Vector], dict[str, Array]]


class Schedule(ABC):
    """A schedule gives the times of a run's samples, in order."""

    samples: int

    @abstractmethod
    def time(self, point: Point, sample: Array) -> Array: ...

    def passed(self, point: Point, t: Array, known: Array) -> Array:
        """Counts the samples up to `t`, of which `known` have passed already."""
        return lax.while_loop(
            lambda k: (k < self.samples) & (self.time(point, k) <= t), lambda k: k + 1, known
        )


def reached(at: Position, system: System) -> Array:
    """Gives the time up to which samples are due. One at the time of an event is taken after it."""
    if system.discrete:
        return at.t
    late = at.t * (1 + 4 * eps(at.t))  # a time that is the end on paper may be rounded beyond it
    early = at.t * (1 - 16 * eps(at.t)) - eps(at.t) ** 3
    return jnp.where(is_jumping(at), early, late) if at.happened else late


def states_in(step: Step, wanted: Array) -> Dense:
    """Gives the states at any time in a step. Its interpolant is worked out only if `wanted`."""
    end, last = step.end, jnp.where(step.end.t > step.start.t, step.end.t, -jnp.inf)
    if step.dense is None:
        return Partial(_states, None, last, end.y)
    dense = lax.cond(wanted, step.dense, lambda: blank(jax.eval_shape(step.dense)))
    return Partial(_states, dense, last, end.y)


def _states(dense: Dense | None, last: Array, y: Vector, point: Point, t: Array) -> Vector:
    return choose(t < last, dense(point, t), y) if dense else y


class _Taken(NamedTuple):
    rows: Array  # in 32 bits, which every processor converts to floats a vector at a time
    next: Array  # the time of the next


class Sampling(Observer):
    """Fills a row with what `observe` gives at each time of a schedule."""

    dense = skips = many = True

    def __init__(self, system: System, schedule: Schedule, observe: Observe) -> None:
        self._system, self._schedule, self._observe = system, schedule, observe
        self.samples = schedule.samples

    def init(self, point: Point, start: Position) -> _Taken:
        return self._after(point, jnp.zeros((), np.int32))

    def limit(self, point: Point, at: Position, taken: _Taken) -> Array | None:
        return taken.next if self._system.rough else None

    def observe(self, point: Point, step: Step, taken: _Taken) -> Observation:
        t = reached(step.end, self._system)
        due, onward = taken.next <= t, partial(self._schedule.passed, point, t, taken.rows)
        after = lax.cond(due, lambda: self._after(point, onward()), lambda: taken)
        read = Partial(self._read, states_in(step, due))
        return Observation(after, Samples(taken.rows, after.rows - taken.rows, read))

    def results(self, point: Point, end: Position, taken: _Taken) -> dict[str, Array]:
        return {FILLED: taken.rows}

    def _after(self, point: Point, rows: Array) -> _Taken:
        time = self._schedule.time(point, rows)
        return _Taken(rows, jnp.where(rows < self.samples, time, jnp.inf))

    def _read(self, states: Dense, point: Point, row: Array) -> dict[str, Array]:
        t = self._schedule.time(point, row)
        return self._observe(point, t, states(point, t))


def _moment(point: Point, t: Array, y: Vector) -> Any:
    return t, y


@dataclass(frozen=True)
class _Multiples(Schedule):
    every: Callable[[Point], Array]
    samples: int = 2**31 - 1

    def time(self, point: Point, sample: Array) -> Array:
        return sample * self.every(point)

    def passed(self, point: Point, t: Array, known: Array) -> Array:
        return jnp.maximum(jnp.floor(t / self.every(point)).astype(known.dtype) + 1, known)


class Stroboscope(Sampling):
    """Samples the time and the states at each multiple of a time."""

    def __init__(self, system: System, every: Callable[[Point], Array]) -> None:
        super().__init__(system, _Multiples(every), _moment)
        self._every = every

    def verdicts(self, point: Point, at: Position, taken: _Taken) -> Verdicts:
        every = self._every(point)
        valid, too_many = (every > 0) & jnp.isfinite(every), point.t_end > every * point.max_steps
        return [(~valid, Status.INVALID), (too_many, Status.MAX_STEPS)]


class Iterates(Observer):
    """Samples the time and the states at the last iterates of a map."""

    skips = True

    def __init__(self, samples: int) -> None:
        self.samples = samples

    def limit(self, point: Point, at: Position, memory: Any) -> Array:
        unseen = point.t_end - self.samples
        return jnp.where(at.t < unseen, unseen, at.t + 1)

    def observe(self, point: Point, step: Step, memory: Any) -> Observation:
        found = (step.end.t > point.t_end - self.samples) & (step.end.t > step.start.t)
        return Observation(memory, Sample(jnp.where(found, 0, -1), _moment(point, *step.end[:2])))


class PoincareSection(Observer):
    """Samples the time and the states where a flow's section fires, before any reset there."""

    samples = 1

    def observe(self, point: Point, step: Step, memory: Any) -> Observation:
        found = is_jumping(step.start) & step.end.happened.section
        return Observation(memory, Sample(jnp.where(found, 0, -1), _moment(point, *step.start[:2])))
