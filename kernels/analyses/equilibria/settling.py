"""Running a system for a while, to learn where to look for its equilibrium."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import replaced
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import escaped, judge, march
from sweepax.kernels.integrate.stepper import Position, Stepper
from sweepax.kernels.status import Status
from sweepax.kernels.system import Vector, choose

_STEPS = 32  # between looks at whether the run has ended


class Settling(NamedTuple):
    """The vectors are of the second half of the run."""

    position: Position
    first: Vector
    area: Vector
    path: Vector

    @classmethod
    def start(cls, stepper: Stepper, point: Point) -> "Settling":
        position = stepper.init(_timed(point))
        zeros = tuple(map(jnp.zeros_like, position.y))
        return cls(position, position.y, zeros, zeros)

    def advanced(self, stepper: Stepper, point: Point) -> "Settling":
        point = _timed(point)
        halfway = _halfway(stepper, point)
        early = self.position.t < halfway
        t_stop = jnp.where(early, halfway, point.t_end)
        run = march(point, self, t_stop, _STEPS, partial(_step, stepper, point, t_stop))
        zeros = tuple(map(jnp.zeros_like, run.first))
        run = choose(early, Settling(run.position, run.position.y, zeros, zeros), run)
        ended = run.position.t >= point.t_end
        return run._replace(position=judge(point, run.position, [(ended, Status.OK)]))

    def centre(self, stepper: Stepper, point: Point) -> Vector:
        """The mean of each state that has gone to and fro, and the end of any other."""
        time = self.position.t - _halfway(stepper, _timed(point))
        states = zip(self.position.y, self.first, self.area, self.path, strict=True)
        centre = tuple(
            jnp.where(path > 3 * jnp.abs(last - first), area / time, last)
            for last, first, area, path in states
        )
        return replaced(centre, {a.state: self.position.y[a.state] for a in stepper.system.angles})

    @property
    def end(self) -> Position:
        return escaped(self.position)


def _timed(point: Point) -> Point:
    return point | {"t_end": point["analysis.settle"]}


def _halfway(stepper: Stepper, point: Point) -> Array:
    return jnp.floor(point.t_end / 2) if stepper.system.discrete else point.t_end / 2


def _step(stepper: Stepper, point: Point, t_stop: Array, run: Settling) -> Settling:
    before, after = run.position, stepper.step(point, run.position, t_stop).end
    half = (after.t - before.t) / 2
    area = tuple(s + half * (a + b) for s, a, b in zip(run.area, before.y, after.y, strict=True))
    path = tuple(s + jnp.abs(b - a) for s, a, b in zip(run.path, before.y, after.y, strict=True))
    return Settling(after, run.first, area, path)
