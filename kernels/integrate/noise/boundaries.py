"""Tells where a noisy flow's event happens, and when a path between two states first got there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.system import Quantity, System, Vector


class Join(NamedTuple):
    every: bool  # of its parts must hold, and not just one
    parts: tuple[Any, ...]  # joins, or the numbers of signals


@dataclass(frozen=True)
class Condition:
    """A condition joins comparisons of some signals with zero."""

    strict: tuple[bool, ...]  # whether each must be above zero, and not just reach it
    logic: Join | int

    def each(self, signals: Sequence[Array]) -> list[Array]:
        return [x > 0 if strict else x >= 0 for x, strict in zip(signals, self.strict, strict=True)]

    def holds(self, truths: Sequence[Array]) -> Array:
        return _folded(self.logic, truths, jnp.logical_and, jnp.logical_or)

    def first(self, times: Sequence[Array]) -> Array:
        """Gives the time at which it first holds, from that of each signal."""
        return _folded(self.logic, times, jnp.maximum, jnp.minimum)


@dataclass(frozen=True)
class Boundary(Condition):
    """Stands in for an event's `when`."""

    quantity: Quantity
    signals: Callable[[Point, Array, Vector], Vector]
    wraps: bool = False  # a signal may leap as an angle or a remainder does, which is no crossing

    def __call__(self, point: Point, t: Array, y: Vector) -> Array:
        return self.quantity(point, t, y)


def boundaries(system: System) -> dict[int, Boundary]:
    """Gives a system's boundaries by the number of their event."""
    return {i: x.signal for i, x in enumerate(system.events) if isinstance(x.signal, Boundary)}


class Look(NamedTuple):
    """Holds a boundary's signals over a step, each turned so that it is met by rising through 0."""

    boundary: Any  # a `Condition`
    before: Vector
    after: Vector
    variances: Vector  # that the noise adds in the step
    reached: list[Array]

    @classmethod
    def of(
        cls, boundary: Condition, before: Vector, after: Vector, variances: Vector, chance: Array
    ) -> "Look":
        ends = zip(boundary.each(before), boundary.each(after), strict=True)
        bridges = (_touches(*x, chance) for x in zip(before, after, variances, strict=True))
        reached = [a | b | between for (a, b), between in zip(ends, bridges, strict=True)]
        return cls(boundary, before, after, variances, reached)

    def shares(self, normal: Array, chance: Array) -> list[Array]:
        """Gives the share of the step after which each signal first held, or 2 if it never did."""
        bridges = zip(self.before, self.after, self.variances, strict=True)
        cases = zip(self.boundary.each(self.before), self.reached, bridges, strict=True)
        return [
            jnp.where(held, 0, jnp.where(reached, _passage(*bridge, normal, chance), 2))
            for held, reached, bridge in cases
        ]


def _folded(logic: Join | int, values: Sequence[Array], every: Any, some: Any) -> Array:
    if isinstance(logic, int):
        return values[logic]
    parts = (_folded(part, values, every, some) for part in logic.parts)
    return reduce(every if logic.every else some, parts)


def _touches(before: Array, after: Array, variance: Array, chance: Array) -> Array:
    """Tells whether a Brownian bridge between two values on one side of zero reached it."""
    return 2 * before * after < -variance * jnp.log(chance)


def _passage(before: Array, after: Array, variance: Array, normal: Array, chance: Array) -> Array:
    """Gives the share of its time after which a bridge first reached zero, given that it did.

    The odds of that share are inverse Gaussian, and are drawn as by Michael, Schucany and Haas
    (1976). With no variance it is where the chord crosses.
    """
    a, b = jnp.abs(before), jnp.abs(after)
    q = normal * normal * variance / (2 * a)
    root = b + q + jnp.sqrt(q * (q + 2 * b))
    share = jnp.where(chance * (root + b) <= root, a / (a + root), a * root / (a * root + b * b))
    return jnp.where(share == share, share, 0)
