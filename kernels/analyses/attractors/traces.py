"""Samples the late part of a run, to stand for the set that it has reached."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import difference
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import (
    Observation,
    Observer,
    Verdicts,
    escaped,
    follow,
)
from sweepax.kernels.integrate.observers import Sampling, Schedule
from sweepax.kernels.integrate.stepper import Position, Step, Stepper
from sweepax.kernels.program import Program, row_by_row
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, choose, dot, eps, flatten, larger, unflatten

Every = Callable[[Point], Array] | None
SIZES = "trace.sizes"  # in a point: of the states, for the distance by which a return is judged
_GIVEN = ("status", "steps", "begin", "peak", "stride", "period")
_BACK = 2e-3  # of the furthest that a run has been, within which it has returned


def trace(stepper: Stepper, samples: int, every: Every, period: bool = False) -> Program:
    """Samples the last multiples of `every`, or without it, uneven times from the transient on.

    It gives the samples `y`, each state's `begin` and `peak`, the `stride` that `every` gave, and
    if asked, an autonomous flow's `period`.
    """
    system, times = stepper.system, _Times(samples, every)
    sampling = Sampling(system, times, lambda point, t, y: {"y": flatten(y)})
    program = follow(stepper, sampling, _Peak(system, every), *[_Return(system)] * period)

    def to_the_last(point: Point) -> Point:
        """A map is iterated to its last sample and no further."""
        whole = every and system.discrete
        return point | {"t_end": times.time(point, jnp.asarray(samples - 1))} if whole else point

    def finish(point: Point, end: Position) -> dict[str, Array]:
        results = program.finish(point, escaped(end))
        return {name: x for name, x in results.items() if name in _GIVEN}

    return row_by_row(
        replace(program, step=lambda point, at: program.step(to_the_last(point), at), finish=finish)
    )


@dataclass(frozen=True)
class _Times(Schedule):
    samples: int
    every: Every

    def time(self, point: Point, sample: Array) -> Array:
        k, transient, t_end = sample.astype(point.t_end.dtype), point.transient, point.t_end
        if self.every:
            last = jnp.floor(t_end / self.every(point) * (1 + 2 * eps(t_end)))
            return larger(last - (self.samples - 1 - k), 0) * self.every(point)
        return transient + (t_end - transient) * ((k + k * k * 0.6180339887 % 1) / self.samples)


class _Peak(Observer):
    skips = True

    def __init__(self, system: System, every: Every) -> None:
        self._system, self._every = system, every

    def init(self, point: Point, start: Position) -> Vector:
        return tuple(map(jnp.abs, start.y))

    def observe(self, point: Point, step: Step, peak: Vector) -> Observation:
        return Observation(tuple(map(larger, map(jnp.abs, step.end.y), peak)))

    def verdicts(self, point: Point, at: Position, peak: Vector) -> Verdicts:
        every = self._every and self._every(point)
        return [] if every is None else [(~((every > 0) & (every <= point.t_end)), Status.INVALID)]

    def results(self, point: Point, end: Position, peak: Vector) -> dict[str, Array]:
        stride = self._every(point) if self._every else jnp.zeros_like(end.t)
        return {
            "begin": flatten(self._system.start(point)),
            "peak": flatten(peak),
            "stride": stride,
        }


class _Lap(NamedTuple):
    t: Array  # of the anchor: the first place at which a step ends after the transient
    anchor: Vector
    normal: Vector  # the slope there
    furthest: Array  # squared
    period: Array


class _Return(Observer):
    """Finds the time to a flow's first return, or 0 if there is none."""

    def __init__(self, system: System) -> None:
        self._system = system

    def init(self, point: Point, start: Position) -> _Lap:
        return _Lap(start.t, start.y, start.slope, 0 * start.t, 0 * start.t)

    def observe(self, point: Point, step: Step, lap: _Lap) -> Observation:
        (before, at), sizes = step[:2], unflatten(point[SIZES], self._system.shapes)

        def scaled(vector: Vector) -> Vector:
            return tuple(map(jnp.divide, vector, sizes))

        h, offset = at.t - before.t, scaled(difference(self._system.angles, before.y, lap.anchor))
        change, first, last = map(
            scaled, (tuple(map(jnp.subtract, at.y, before.y)), before.slope, at.slope)
        )
        s, gap = _crossing(offset, change, first, last, scaled(lap.normal), h)
        furthest = larger(dot(offset, offset), lap.furthest)
        back = (h > 0) & (s > 0) & (s <= 1) & (gap < _BACK**2 * furthest) & (before.t > lap.t)
        period = jnp.where(back & (lap.period == 0), before.t + s * h - lap.t, lap.period)
        early = (before.t < point.transient) | (h > 0) & (lap.t == 0)
        onward = lap._replace(furthest=furthest, period=period)
        return Observation(choose(early, self.init(point, at), onward))

    def results(self, point: Point, end: Position, lap: _Lap) -> dict[str, Array]:
        return {"period": lap.period}


def _crossing(
    start: Vector, change: Vector, first: Vector, last: Vector, normal: Vector, h: Array
) -> tuple[Array, Array]:
    """Gives the share of a step at which its cubic rises through the plane, and its squared gap."""
    cubic = [
        (x, h * a, 3 * dx - h * (2 * a + b), h * (a + b) - 2 * dx)
        for x, dx, a, b in zip(start, change, first, last, strict=True)
    ]
    c = [dot(terms, normal) for terms in zip(*cubic, strict=True)]
    s = c[0] / -(c[1] + c[2] + c[3])
    for _ in range(3):
        s -= (c[0] + s * (c[1] + s * (c[2] + s * c[3]))) / (c[1] + s * (2 * c[2] + 3 * s * c[3]))
    there = tuple(x + s * (a + s * (b + s * d)) for x, a, b, d in cubic)
    rises = (c[0] < 0) & (c[0] + c[1] + c[2] + c[3] >= 0)
    return jnp.where(rises, jnp.clip(s, 1e-9, 1), -1), dot(there, there)
