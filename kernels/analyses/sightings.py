"""Looking at a run at chosen moments, without altering its steps.

A moment inside a step is reached by taking that step again, cut short. That is as accurate as the
step, with any method. It takes the place of an ordinary step, so no lane waits for another.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.analyses.ending import march
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.stepper import Position, Stepper, first_status
from sweepax.kernels.system import choose, eps, larger, smaller

_SECANTS = 16  # after so many the root is not a simple one, and bisection takes over


class Track(NamedTuple):
    position: Position  # the end of the latest step
    before: Any  # its start
    owed: Array  # that step holds a moment that is still to be seen
    memory: Any


class Sighting(NamedTuple):
    track: Track
    found: Array
    seen: Position


class Lookout(Protocol):
    @property
    def stepper(self) -> Stepper: ...

    def init(self, point: Point) -> Track: ...

    def step(self, point: Point, track: Track) -> Sighting: ...


@dataclass(frozen=True)
class Iterates:
    """The `last` iterates of a map."""

    stepper: Stepper
    last: int

    def init(self, point: Point) -> Track:
        return Track(self.stepper.init(point), (), jnp.asarray(False), ())

    def step(self, point: Point, track: Track) -> Sighting:
        t_end = point["t_end"]
        unseen = t_end - self.last

        def step(state: tuple[Position]) -> tuple[Position]:
            return (self.stepper.step(point, state[0], t_end),)

        (position,) = march(point, (track.position,), unseen, 512, step)
        spent = position.steps >= point["solver.max_steps"]
        (position,) = choose((position.status != 0) | spent, (position,), step((position,)))
        return Sighting(track._replace(position=position), position.t > unseen, position)


@dataclass(frozen=True)
class Strobe:
    """A flow at every multiple of a time."""

    stepper: Stepper
    every: Callable[[Point], Array]

    def init(self, point: Point) -> Track:
        start, every = self.stepper.init(point), self.every(point)
        status = first_status(
            (~((every > 0) & jnp.isfinite(every)), Status.INVALID),
            (point["t_end"] > every * point["solver.max_steps"], Status.MAX_STEPS),
            otherwise=start.status,
        )
        return Track(start._replace(status=status), start, status == 0, start.t)

    def step(self, point: Point, track: Track) -> Sighting:
        every, found = self.every(point), track.owed
        track, seen = _advance(self.stepper, point, track, track.memory * every)
        count = track.memory + found
        owed = count * every * (1 - 4 * eps(every)) <= track.position.t
        return Sighting(track._replace(owed=owed, memory=count), found, seen)


class _Bracket(NamedTuple):
    t: tuple[Array, Array]
    value: tuple[Array, Array]  # of opposite signs
    tries: Array
    moved_start: Array  # in the latest try


@dataclass(frozen=True)
class Crossings:
    """A flow where `signal` passes zero: upwards if `direction` is 1, downwards if -1, or both.

    Two crossings within one step hide each other.
    """

    stepper: Stepper
    signal: Callable[[Point, Position], Array]
    direction: int

    def init(self, point: Point) -> Track:
        start, no = self.stepper.init(point), jnp.asarray(False)
        value = self.signal(point, start)
        bracket = _Bracket((start.t, start.t), (value, value), start.steps, no)
        return Track(start, start, no, (value, bracket))

    def step(self, point: Point, track: Track) -> Sighting:
        (previous, bracket), searching = track.memory, track.owed
        length = track.position.t - track.before.t
        precision = larger(eps(length) ** 0.75 * length, 4 * eps(length) * track.position.t)
        track, seen = _advance(self.stepper, point, track, _guess(bracket, precision))
        value = self.signal(point, seen)

        bracket = _narrowed(bracket, seen.t, value)
        found = searching & ((value == 0) | ~(bracket.t[1] - bracket.t[0] > precision))
        up, down = (previous < 0) & (value >= 0), (previous > 0) & (value <= 0)
        crossed = {1: up, -1: down, 0: up | down}[self.direction]
        first = _Bracket((track.before.t, seen.t), (previous, value), 0 * seen.steps, searching)
        memory = choose(searching, (previous, bracket), (value, first))
        owed = jnp.where(searching, ~found, crossed)
        return Sighting(track._replace(owed=owed, memory=memory), found, seen)


def _advance(stepper: Stepper, point: Point, track: Track, t: Array) -> tuple[Track, Position]:
    """Go back to `t` if a moment is owed, and otherwise take a new step."""
    start = choose(track.owed, track.before, track.position)
    t_stop = jnp.where(track.owed, smaller(t, track.position.t), point["t_end"])
    seen = stepper.step(point, start, t_stop, forced=track.owed)
    return track._replace(position=choose(track.owed, track.position, seen), before=start), seen


def _guess(bracket: _Bracket, precision: Array) -> Array:
    """The secant's root, kept off the ends so that the bracket closes from both sides."""
    (start, end), (a, b) = bracket.t, bracket.value
    share = a / (a - b)
    share = jnp.where((share >= 0) & (share <= 1) & (bracket.tries < _SECANTS), share, 0.5)
    margin = smaller(precision, end - start) / 2
    return smaller(larger(start + share * (end - start), start + margin), end - margin)


def _narrowed(bracket: _Bracket, t: Array, value: Array) -> _Bracket:
    """The Illinois rule: an end that is kept twice running has its value halved."""
    (start, end), (a, b) = bracket.t, bracket.value
    short = jnp.sign(value) == jnp.sign(a)
    weight = jnp.where((bracket.tries > 0) & (short == bracket.moved_start), 0.5, 1)
    times, values = choose(
        short, ((t, end), (value, weight * b)), ((start, t), (weight * a, value))
    )
    return _Bracket(times, values, bracket.tries + 1, short)
