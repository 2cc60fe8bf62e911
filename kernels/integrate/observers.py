"""Dense output: samples and Poincaré sections of a run.

This is the dense output of every method: a moment inside a step is reached by taking that step
again, cut short, which is as accurate as the step. It takes the place of an ordinary step, so no
lane waits for another.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.loop import iterated, judge, stopping
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status, is_jumping
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, choose, eps, smaller


class Track(NamedTuple):
    position: Position  # the end of the latest step
    before: Any  # its start
    due: Array  # that step holds a moment that is still to be seen
    memory: Any

    def judged(self, point: Point, stop: Quantity | None = None) -> "Track":
        at = self.position
        verdicts = [*stopping(stop, point, at), (at.t >= point["t_end"], Status.OK)]
        return self._replace(position=choose(self.due, at, judge(point, at, verdicts)))

    @property
    def done(self) -> Array:
        status = self.position.status
        return (status != Status.PENDING.value) & ~(self.due & (status == Status.OK.value))


class Observation(NamedTuple):
    track: Track
    found: Array
    seen: Position


class Sampler(Protocol):
    @property
    def stepper(self) -> Stepper: ...

    def init(self, point: Point) -> Track: ...

    def step(self, point: Point, track: Track) -> Observation: ...


@dataclass(frozen=True)
class Iterates:
    """The `last` iterates of a map."""

    stepper: Stepper
    last: int

    def init(self, point: Point) -> Track:
        return Track(self.stepper.init(point), (), jnp.asarray(False), ())

    def step(self, point: Point, track: Track) -> Observation:
        t_end = point["t_end"]
        unseen = t_end - self.last

        position = iterated(self.stepper, point, track.position, unseen)
        spent = (position.status != 0) | (position.steps >= point["solver.max_steps"])
        position = choose(spent, position, self.stepper.step(point, position, t_end))
        return Observation(track._replace(position=position), position.t > unseen, position)


@dataclass(frozen=True)
class IteratesAt:
    """A map at the times `time(point, 0)`, …, where nothing looks at the iterations between."""

    stepper: Stepper
    time: Callable[[Point, Array], Array]

    def init(self, point: Point) -> Track:
        return Track(self.stepper.init(point), (), jnp.asarray(True), jnp.zeros((), int))

    def step(self, point: Point, track: Track) -> Observation:
        time = self.time(point, track.memory)
        at = iterated(self.stepper, point, track.position, time)
        found = at.t >= time
        count = track.memory + found
        return Observation(Track(at, (), self.time(point, count) <= at.t, count), found, at)


@dataclass(frozen=True)
class StopsAt:
    """A noisy flow at such times. Its path is rough, so a step must end on each."""

    stepper: Stepper
    time: Callable[[Point, Array], Array]

    def init(self, point: Point) -> Track:
        return Track(self.stepper.init(point), (), jnp.asarray(True), jnp.zeros((), int))

    def step(self, point: Point, track: Track) -> Observation:
        time = self.time(point, track.memory)
        at = iterated(self.stepper, point, track.position, smaller(time, point["t_end"]))
        found = self._has_come(time, at)
        count = track.memory + found
        return Observation(
            Track(at, (), self._has_come(self.time(point, count), at), count), found, at
        )

    def _has_come(self, time: Array, at: Position) -> Array:
        return time * (1 - 4 * eps(at.t)) <= at.t


@dataclass(frozen=True)
class SaveAt:
    """A run at the times `time(point, 0)`, `time(point, 1)`, …. The track's memory counts them."""

    stepper: Stepper
    time: Callable[[Point, Array], Array]

    def init(self, point: Point) -> Track:
        start = self.stepper.init(point)
        return self._marked_due(point, Track(start, start, start.status == 0, start.steps))

    def step(self, point: Point, track: Track) -> Observation:
        found, at, time = track.due, track.position, self.time(point, track.memory)
        start = choose(found, track.before, at)
        t_stop = jnp.where(found, smaller(time, at.t), point["t_end"])
        seen = self.stepper.step(point, start, t_stop, forced=found)
        track = Track(choose(found, at, seen), start, found, track.memory + found)
        if self.stepper.system.discrete:
            seen = at
        elif at.happened:  # the latest step may have been a jump, which can't be cut short
            seen = choose(found & (start.t == at.t), at, seen)
        return Observation(self._marked_due(point, track), found, seen)

    def _marked_due(self, point: Point, track: Track) -> Track:
        """A sample at the time of an event is taken after it."""
        at, time = track.position, self.time(point, track.memory)
        # A multiple that is the end on paper may be rounded to just beyond it.
        slack = 0 if self.stepper.system.discrete else 4 * eps(at.t)
        due = time * (1 - slack) <= at.t
        if at.happened:
            due &= ~(is_jumping(at) & (time * (1 + 4 * slack) >= at.t))
        return track._replace(due=due)


@dataclass(frozen=True)
class Stroboscope:
    """A flow at every multiple of a time."""

    stepper: Stepper
    every: Callable[[Point], Array]

    def init(self, point: Point) -> Track:
        track, every = self._save_at.init(point), self.every(point)
        status = first_status(
            (~((every > 0) & jnp.isfinite(every)), Status.INVALID),
            (point["t_end"] > every * point["solver.max_steps"], Status.MAX_STEPS),
            otherwise=track.position.status,
        )
        return track._replace(position=track.position._replace(status=status))

    def step(self, point: Point, track: Track) -> Observation:
        return self._save_at.step(point, track)

    @property
    def _save_at(self) -> Sampler:
        sampler = StopsAt if self.stepper.system.white else SaveAt
        return sampler(self.stepper, lambda point, count: count * self.every(point))


@dataclass(frozen=True)
class PoincareSection:
    """A flow where its system's section fires, just before any reset there."""

    stepper: Stepper

    def init(self, point: Point) -> Track:
        return Track(self.stepper.init(point), (), jnp.asarray(False), ())

    def step(self, point: Point, track: Track) -> Observation:
        before = track.position
        after = self.stepper.step(point, before, point["t_end"])
        found = is_jumping(before) & after.happened.section
        return Observation(track._replace(position=after), found, choose(found, before, after))
