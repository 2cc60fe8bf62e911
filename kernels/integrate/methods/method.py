"""What every method for flows provides, and the arithmetic of stages that they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.interpolant import Terms
from sweepax.kernels.jaxpr.magnitudes import Measured
from sweepax.kernels.system import System, Tree, Vector, larger, replaced, total

Row = tuple[float, ...]

Gauge = Callable[[Array, Vector], Measured]
"""A gauge stands in for `slope_at` at the end of a step, so that the equations run once there."""


class Attempt(NamedTuple):
    """An attempt asks for a step of length `h` from `t`."""

    system: System
    point: Point
    t: Array
    y: Vector
    slope: Vector
    h: Array
    gauge: Gauge | None = None
    dense: bool = False  # the interpolant will be read, so the error must cover it too
    stiff: Array | None = None  # whether an automatic method is to take an implicit step

    def slope_at(self, share: float, y: Vector) -> Vector:
        return slope_at(self.system, self.point, self.t + share * self.h, y)

    def at_end(self, y: Vector) -> tuple[Vector, Measured | None]:
        if not self.gauge:
            return slope_at(self.system, self.point, self.t + self.h, y), None
        measured = self.gauge(self.t + self.h, y)
        return measured.values, measured


class Trial(NamedTuple):
    """A trial is a step that has yet to be accepted."""

    y: Vector
    slope: Vector
    errors: tuple[Vector, ...]  # per unit of time: none, an estimate, or also a cruder one
    terms: Callable[[], Terms]  # of the interpolant, which costs nothing unless it is asked for
    measured: Measured | None = None  # the slope's terms
    damping: Vector = ()  # the share of an error in each slope that an implicit step lets through
    # The differences of two stages at one time, in their slopes and in their states over h.
    probe: Callable[[], tuple[Vector, Vector]] | None = None

    def evaluated(self) -> "Trial":
        """Works out what waits to be asked for, so that the trial can leave a loop or a branch."""
        probe = self.probe and Partial(_same, self.probe())
        return self._replace(terms=Partial(_same, self.terms()), probe=probe)


def _same(value: Tree) -> Tree:
    return value


class Method(ABC):
    order: int
    error_order: int  # the power of the step to which the error estimate is proportional, or 0
    degree: int  # of the interpolant
    implicit: bool

    @abstractmethod
    def step(self, attempt: Attempt) -> Trial: ...

    @property
    @abstractmethod
    def weighs_last_slope(self) -> bool:
        """Tells whether the error estimate uses the slope at the step's end."""

    @property
    def adaptive(self) -> bool:
        return self.error_order > 0


def slope_at(system: System, point: Point, t: Array, y: Vector) -> Vector:
    """Gives dy/dt, where a state is read as within its bounds, and can't leave once on one."""
    slope = system.rhs(point, t, system.clip(y))
    for i, held in system.leaving(y, slope).items():
        slope = replaced(slope, i, jnp.where(held, 0, slope[i]))
    states = zip(y, slope, system.nonnegative, strict=True)
    return tuple(
        larger(jnp.where(x > 0, -jnp.inf, 0), dx) if bounded else dx for x, dx, bounded in states
    )


def stage(y: Vector, h: Array | float, row: Row, stages: Sequence[Vector]) -> Vector:
    """Adds term by term, so that the newest slope is one operation away from the next."""
    for weight, slope in zip(row, stages, strict=True):
        if weight:
            stride = weight * h
            y = tuple(x + stride * dx for x, dx in zip(y, slope, strict=True))
    return y


def weighed(row: Row, stages: Sequence[Vector]) -> Vector:
    return tuple(
        total(weight * k for weight, k in zip(row, column, strict=True) if weight)
        for column in zip(*stages, strict=True)
    )
