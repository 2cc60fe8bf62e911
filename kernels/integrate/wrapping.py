"""A stepper that takes whole turns out of a system's angles, and counts them.

So an angle keeps its digits and its tolerance, however long it winds. A map's is wrapped at every
iteration. A flow's runs smoothly through the ends of its range, and is brought back from time to
time by a step of no length. That changes nothing, since equations and results wrap what they see.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import wrap
from sweepax.kernels.integrate.stepper import Position, Stepper
from sweepax.kernels.program import Point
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
    """Turns per unit of time since the transient. NaN if no time has passed."""
    time = at.t - point["analysis.transient"]
    counts = zip(system.angles, at.turns.whole, at.turns.mark, strict=True)
    return tuple(
        jnp.where(time > 0, (whole + (at.y[a.state] - mark) / a.turn) / time, jnp.nan)
        for a, whole, mark in counts
    )


@dataclass(frozen=True)
class Wrapping:
    """With `limits_steps`, a run that is watched after a transient leaps no quarter of a turn."""

    inner: Stepper
    limits_steps: bool = False

    @property
    def system(self) -> System:
        return self.inner.system

    def init(self, point: Point) -> Position:
        start = self.inner.init(point)
        mark = self._angles(start.y)
        return start._replace(turns=Turns(tuple(map(jnp.zeros_like, mark)), mark, start.t > 0))

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        if "analysis.transient" in point and not self.system.discrete:
            t_stop = jnp.where(forced, t_stop, smaller(t_stop, self._limit(point, position)))
        end = self.inner.step(point, position._replace(turns=()), t_stop, forced)
        end = end._replace(turns=position.turns._replace(moved=end.t > position.t))
        if self.system.discrete:
            return self._marked(point, self._wrapped(point, end))
        # Between two plain steps, no search for an event is under way.
        plain = position.turns.moved & end.turns.moved & (end.status == Status.PENDING.value)
        jumps = plain & self._strays(point, position) & ~jnp.asarray(forced)
        return self._marked(point, choose(jumps, self._wrapped(point, position), end))

    def refresh(self, point: Point, position: Position) -> Position:
        renewed = self.inner.refresh(point, position._replace(turns=()))
        return renewed._replace(turns=position.turns)

    def within(self, point: Point, position: Position) -> Point:
        return self.inner.within(point, position)

    def noise(self, point: Point, size: Array) -> Array:
        return self.inner.noise(point, size)

    def _angles(self, y: Vector) -> Vector:
        return tuple(y[a.state] for a in self.system.angles)

    def _limit(self, point: Point, at: Position) -> Array:
        transient = point["analysis.transient"]
        limit = jnp.where(at.t < transient, transient, jnp.inf)
        for a in self.system.angles if self.limits_steps else ():
            limit = smaller(at.t + a.turn / 4 / largest((at.slope[a.state],)), limit)
        return limit

    def _strays(self, point: Point, at: Position) -> Array:
        most = jnp.where(at.t < point.get("analysis.transient", jnp.inf), _EARLY, _LATE)
        angles = self.system.angles
        far = (jnp.abs(at.y[a.state] - (a.low + a.high) / 2) > most * a.turn for a in angles)
        return some(far)

    def _wrapped(self, point: Point, at: Position) -> Position:
        y = wrap(self.system.angles, at.y)
        whole = tuple(
            n + jnp.round((at.y[a.state] - y[a.state]) / a.turn)
            for a, n in zip(self.system.angles, at.turns.whole, strict=True)
        )
        turned = getattr(self.inner, "turned", None)  # one that follows signals must shift them too
        at = turned(point, at, y) if turned else at._replace(y=y)
        return at._replace(turns=at.turns._replace(whole=whole))

    def _marked(self, point: Point, at: Position) -> Position:
        if "analysis.transient" not in point:
            return at
        none = tuple(map(jnp.zeros_like, at.turns.whole))
        afresh = at.turns._replace(whole=none, mark=self._angles(at.y))
        return at._replace(turns=choose(at.t <= point["analysis.transient"], afresh, at.turns))
