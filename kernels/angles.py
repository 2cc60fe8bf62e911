"""Handles states that live on a circle."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Angle(NamedTuple):
    """An angle's methods take JAX or NumPy arrays."""

    name: str
    state: int  # its place among the states
    low: float
    high: float

    @property
    def turn(self) -> float:
        return self.high - self.low

    def turns(self, x: Any) -> Any:
        """Gives the whole turns by which `x` lies beyond the range."""
        return x.__array_namespace__().floor((x - self.low) / self.turn)

    def wrapped(self, x: Any) -> Any:
        """Brings `x` from `low` up to but not including `high`, however it is rounded."""
        x = x - self.turn * self.turns(x)
        return x.__array_namespace__().where((x < self.low) | (x >= self.high), self.low, x)

    def shortest(self, change: Any) -> Any:
        """Takes a difference of angles the short way round."""
        return change - self.turn * change.__array_namespace__().round(change / self.turn)

    def radians(self, x: Any) -> Any:
        return x * (2 * math.pi / self.turn)


Angles = tuple[Angle, ...]


def wrap(angles: Angles, y: tuple[Array, ...]) -> tuple[Array, ...]:
    return replaced(y, {a.state: a.wrapped(y[a.state]) for a in angles})


def difference(angles: Angles, a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    """Gives a − b, in which a whole turn is no change."""
    change = tuple(map(jnp.subtract, a, b))
    return replaced(change, {x.state: x.shortest(change[x.state]) for x in angles})


def embed(angles: Angles, y: tuple[Array, ...]) -> tuple[Array, ...]:
    """Gives coordinates without a cut: an angle's cosine takes its place, and the sines come last.

    Each circle is a turn long, and lies a turn from zero, so that a share of a coordinate's size is
    about that share of a turn.
    """

    def along(function: Any, a: Angle) -> Array:
        return a.turn + a.turn / (2 * math.pi) * function(a.radians(y[a.state]))

    cosines = replaced(y, {a.state: along(jnp.cos, a) for a in angles})
    return (*cosines, *(along(jnp.sin, a) for a in angles))


def replaced(y: tuple[Array, ...], new: dict[int, Array]) -> tuple[Array, ...]:
    return tuple(new.get(index, x) for index, x in enumerate(y))
