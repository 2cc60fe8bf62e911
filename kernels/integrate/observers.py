"""Observers that take samples of a run.

A flow's samples are read from the interpolants of its steps. A map or a noisy flow has nothing
between its steps, so those end on the samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import Observation, Observer, Verdicts
from sweepax.kernels.integrate.stepper import Dense, Position, Step, is_jumping
from sweepax.kernels.program import Samples, blank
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


class Sampling(Observer):
    """Fills a row with what `observe` gives at each time of a schedule. Its memory counts them."""

    dense = skips = many = True

    def __init__(self, system: System, schedule: Schedule, observe: Observe) -> None:
        self._system, self._schedule, self._observe = system, schedule, observe
        self.samples, self._rough = schedule.samples, system.discrete or bool(system.white)

    def init(self, point: Point, start: Position) -> Array:
        return jnp.zeros_like(start.steps)

    def limit(self, point: Point, at: Position, taken: Array) -> Array | None:
        if not self._rough:
            return None
        return jnp.where(taken < self.samples, self._schedule.time(point, taken), jnp.inf)

    def observe(self, point: Point, step: Step, taken: Array) -> Observation:
        passed = self._schedule.passed(point, reached(step.end, self._system), taken)
        read = Partial(self._read, states_in(step, passed > taken))
        return Observation(passed, Samples(taken, passed - taken, read))

    def _read(self, states: Dense, point: Point, row: Array) -> dict[str, Array]:
        t = self._schedule.time(point, row)
        return self._observe(point, t, states(point, t))


class Moment(NamedTuple):
    """A step has `found` a moment at `t`. Otherwise these are the time and states at its end."""

    found: Array
    t: Array
    y: Vector


class Moments(ABC):
    """Moments are those at which an orbit is sampled. A step holds one at most."""

    dense = False

    def limit(self, point: Point, at: Position, count: Array) -> Array | None:
        return None

    def verdicts(self, point: Point) -> Verdicts:
        return []

    @abstractmethod
    def within(self, point: Point, step: Step, count: Array) -> Moment:
        """Looks in a step for the moment that follows the first `count`."""


@dataclass(frozen=True)
class Iterates(Moments):
    """The moments are the `last` iterates of a map."""

    last: int

    def limit(self, point: Point, at: Position, count: Array) -> Array:
        unseen = point.t_end - self.last
        return jnp.where(at.t < unseen, unseen, at.t + 1)

    def within(self, point: Point, step: Step, count: Array) -> Moment:
        t = step.end.t
        return Moment((t > point.t_end - self.last) & (t > step.start.t), t, step.end.y)


@dataclass(frozen=True)
class Stroboscope(Moments):
    """The moments are the multiples of a time."""

    system: System
    every: Callable[[Point], Array]

    dense = True

    def limit(self, point: Point, at: Position, count: Array) -> Array:
        return (count + (0 if self.system.white else 0.5)) * self.every(point)

    def verdicts(self, point: Point) -> Verdicts:
        every = self.every(point)
        too_many = point.t_end > every * point.max_steps
        return [
            (~((every > 0) & jnp.isfinite(every)), Status.INVALID),
            (too_many, Status.MAX_STEPS),
        ]

    def within(self, point: Point, step: Step, count: Array) -> Moment:
        t, end = count * self.every(point), step.end
        found = t <= reached(end, self.system)
        t = jnp.where(found & (t < end.t), t, end.t)
        return Moment(found, t, states_in(step, found)(point, t))


class PoincareSection(Moments):
    """The moments are those at which a flow's section fires, just before any reset there."""

    def within(self, point: Point, step: Step, count: Array) -> Moment:
        found = is_jumping(step.start) & step.end.happened.section
        return Moment(found, *choose(found, step.start[:2], step.end[:2]))
