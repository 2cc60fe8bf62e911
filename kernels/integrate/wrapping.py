"""A stepper that takes whole turns out of a system's angles, and counts them.

So an angle keeps its digits and its tolerance, however long it winds. A map's is wrapped at every
iteration. A flow's runs smoothly through the ends of its range, and is brought back from time to
time by a step of no length. That changes nothing, since equations and results wrap what they see.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import wrap
from sweepax.kernels.context import ABSENT, Point
from sweepax.kernels.integrate.stepper import Position, Step, Wrapper
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, largest, smaller, some

# Turns from the middle of its range that an angle may stray, in the transient and after it. One
# that then swings through less than a turn is never moved, so its extremes can be read off.
_EARLY, _LATE = 0.75, 2.0


class Turns(NamedTuple):
    whole: Vector  # taken out of each angle since the transient
    mark: Vector  # each angle then
    moved: Array  # time passed in the latest step


def windings(system: System, point: Point, at: Position) -> Vector:
    """Gives the turns per unit of time since the transient, or NaN if no time has passed."""
    time = at.t - point.transient
    counts = zip(system.angles, at.turns.whole, at.turns.mark, strict=True)
    return tuple(
        jnp.where(time > 0, (whole + (at.y[a.state] - mark) / a.turn) / time, jnp.nan)
        for a, whole, mark in counts
    )


class Wrapping(Wrapper):
    """An adaptive run that is watched after a transient leaps no quarter of a turn."""

    def init(self, point: Point) -> Position:
        start = self.inner.init(point)
        mark = self._angles(start.y)
        return start._replace(turns=Turns(tuple(map(jnp.zeros_like, mark)), mark, start.t > 0))

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        if point.transient is not None and not self.system.discrete:
            t_stop = smaller(t_stop, self._limit(point, start))
        step = self.inner.step(point, start._replace(turns=ABSENT), t_stop, dense)
        end = step.end._replace(turns=start.turns._replace(moved=step.end.t > start.t))
        if self.system.discrete:
            end = self._wrapped(point, end)
        else:  # between two plain steps, no jump is under way
            plain = start.turns.moved & end.turns.moved & (end.status == Status.PENDING.value)
            end = choose(plain & self._strays(point, start), self._wrapped(point, start), end)
        return Step(start, self._marked(point, end), step.dense)

    def refresh(self, point: Point, at: Position) -> Position:
        return self.inner.refresh(point, at)

    def _angles(self, y: Vector) -> Vector:
        return tuple(y[a.state] for a in self.system.angles)

    def _limit(self, point: Point, at: Position) -> Array:
        transient = point.transient
        limit = jnp.where(at.t < transient, transient, jnp.inf)
        for a in self.system.angles if self.adaptive else ():
            limit = smaller(at.t + a.turn / 4 / largest((at.slope[a.state],)), limit)
        return limit

    def _strays(self, point: Point, at: Position) -> Array:
        most = (
            _EARLY if point.transient is None else jnp.where(at.t < point.transient, _EARLY, _LATE)
        )
        angles = self.system.angles
        far = (jnp.abs(at.y[a.state] - (a.low + a.high) / 2) > most * a.turn for a in angles)
        return some(far)

    def _wrapped(self, point: Point, at: Position) -> Position:
        y = wrap(self.system.angles, at.y)
        whole = tuple(
            n + jnp.round((at.y[a.state] - y[a.state]) / a.turn)
            for a, n in zip(self.system.angles, at.turns.whole, strict=True)
        )
        at = self.inner.turned(point, at, y)
        return at._replace(turns=at.turns._replace(whole=whole))

    def _marked(self, point: Point, at: Position) -> Position:
        if point.transient is None:
            return at
        none = tuple(map(jnp.zeros_like, at.turns.whole))
        afresh = at.turns._replace(whole=none, mark=self._angles(at.y))
        return at._replace(turns=choose(at.t <= point.transient, afresh, at.turns))
