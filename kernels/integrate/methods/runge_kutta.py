"""The coefficients of an explicit Runge–Kutta method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.jaxpr.magnitudes import Measured
from sweepax.kernels.program import Point
from sweepax.kernels.system import System, Vector, larger, total

Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    """Rows of `a` start at the second stage.

    The stepper always ends with the slope at the new state, which is also the next step's first
    stage. So that stage has no row here, and a row of `errors` has one more weight than `b`.
    """

    order: int
    a: tuple[Row, ...]
    b: Row
    errors: tuple[Row, ...] = ()  # none: fixed steps. A second, cruder row scales the first
    error_order: int = 0  # the power of the step size to which the estimate is proportional
    # Weights that reach the middle of a step, to the estimate's order and with less than its error.
    middle: Row = ()

    def __post_init__(self) -> None:
        if [len(row) for row in (*self.a, self.b)] != list(range(1, len(self.b) + 1)):
            raise ValueError("the rows of a, then b, must each be one longer than the last")
        if abs(math.fsum(self.b) - 1) > 1e-14:
            raise ValueError("b must sum to 1")
        for row in self.errors:
            if len(row) != len(self.b) + 1 or abs(math.fsum(row)) > 1e-14:
                raise ValueError("error weights must be one longer than b, and sum to 0")

    @property
    def c(self) -> Row:
        # Rounded, so that a row that sums to 1 on paper never looks past the end of the step.
        return tuple(min(1.0, round(math.fsum(row), 15)) for row in self.a)

    @property
    def adaptive(self) -> bool:
        return bool(self.errors)


_MANY = 8  # tangent vectors


class Trial(NamedTuple):
    y: Vector
    slope: Vector
    errors: tuple[Vector, ...]  # per unit of time, one for each row of `Tableau.errors`
    measured: Measured | None = None  # the slope's terms
    damping: Vector = ()  # the share of an error in each slope that an implicit step lets through
    past: Any = ()  # with this step in it, if there are delays
    stages: tuple[Vector, ...] = ()  # of an explicit method


Gauge = Callable[[Array, Vector], Measured]
"""Stands in for `slope_at` at the end of a step, so that the equations are evaluated once."""


def attempt(
    method: Tableau,
    system: System,
    point: Point,
    t: Array,
    y: Vector,
    slope: Vector,
    h: Array,
    gauge: Gauge | None = None,
) -> Trial:
    take, own = partial(_attempt, method, system, point, t, h, gauge), len(y) - system.tangents
    if system.tangents and y[own].ndim > y[0].ndim and len(y[own]) >= _MANY:
        return _row_by_row(take, y, slope, own)
    return take(y, slope)


def _row_by_row(
    take: Callable[[Vector, Vector], Trial], y: Vector, slope: Vector, own: int
) -> Trial:
    """Each tangent vector goes through all the stages in turn, and so stays in the cache."""

    def one(rows: tuple[Vector, Vector]) -> tuple[tuple[Vector, ...], Trial]:
        v, rate = jax.tree.map(lambda x: x[None], rows)
        trial = take(y[:own] + v, slope[:own] + rate)
        return tuple(tuple(x[0] for x in part[own:]) for part in _vectors(trial)), trial

    rows = y[own:], slope[own:]
    _, linear, trial = jax.linearize(one, jax.tree.map(lambda x: x[0], rows), has_aux=True)
    parts = zip(_vectors(trial), lax.map(linear, rows), strict=True)
    end, rate, *errors = (states[:own] + tangents for states, tangents in parts)
    return trial._replace(y=end, slope=rate, errors=tuple(errors), stages=())


def _vectors(trial: Trial) -> tuple[Vector, ...]:
    return trial.y, trial.slope, *trial.errors


def _attempt(
    method: Tableau,
    system: System,
    point: Point,
    t: Array,
    h: Array,
    gauge: Gauge | None,
    y: Vector,
    slope: Vector,
) -> Trial:
    stages = [slope]
    for row, c in zip(method.a, method.c, strict=True):
        stages.append(slope_at(system, point, t + c * h, stage(y, h, row, stages)))
    end = moved(y, h, method.b, stages)
    measured = gauge(t + h, end) if gauge else None
    stages.append(measured.values if measured else slope_at(system, point, t + h, end))
    errors = tuple(_weigh(row, stages) for row in method.errors)
    return Trial(system.clip(end), stages[-1], errors, measured, stages=tuple(stages))


def slope_at(system: System, point: Point, t: Array, y: Vector) -> Vector:
    """dy/dt, where a nonnegative state is read as at least zero and can't fall once there."""
    states = zip(y, system.rhs(point, t, system.clip(y)), system.nonnegative, strict=True)
    return tuple(
        larger(jnp.where(x > 0, -jnp.inf, 0), dx) if bounded else dx for x, dx, bounded in states
    )


def stage(y: Vector, h: Array | float, row: Row, stages: Sequence[Vector]) -> Vector:
    """Added term by term, so that the newest slope is one operation away from the next."""
    for weight, slope in zip(row, stages, strict=True):
        if weight:
            stride = weight * h
            y = tuple(x + stride * dx for x, dx in zip(y, slope, strict=True))
    return y


def moved(y: Vector, h: Array, weights: Row, stages: Sequence[Vector]) -> Vector:
    return tuple(x + h * dx for x, dx in zip(y, _weigh(weights, stages), strict=True))


def _weigh(row: Row, stages: Sequence[Vector]) -> Vector:
    return tuple(
        total(weight * k for weight, k in zip(row, column, strict=True) if weight)
        for column in zip(*stages, strict=True)
    )
