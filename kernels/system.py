"""A model as the numerics see it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.program import Point

Vector = tuple[Array, ...]
"""One array a state. Separate leaves stay in registers; a stacked array goes through memory."""


@dataclass(frozen=True)
class System:
    start: Callable[[Point], Vector]
    rhs: Callable[[Point, Array, Vector], Vector]
    observe: Callable[[Point, Array, Vector], dict[str, Array]]  # the states and outputs by name
    admits: Callable[[Point, Vector], Array]  # whether the model's requirements hold at the start
    nonnegative: tuple[bool, ...]
    autonomous: bool


def larger(a: Array | float, b: Array | float) -> Array:
    """The maximum in one instruction: unlike `jnp.maximum`, it passes on a NaN only from `b`."""
    return jnp.where(a > b, a, b)


def smaller(a: Array | float, b: Array | float) -> Array:
    """The minimum in one instruction. It passes on a NaN only from `b`."""
    return jnp.where(a < b, a, b)


def total(terms: Iterable[Array]) -> Array:
    """The sum, without the `0 +` that IEEE arithmetic forbids a compiler to drop."""
    return reduce(jnp.add, terms)


def largest(vector: Vector) -> Array:
    """The maximum norm of a finite vector."""
    return reduce(larger, map(jnp.abs, vector))


def all_finite(vector: Vector) -> Array:
    return reduce(jnp.logical_and, map(jnp.isfinite, vector))


def choose(condition: Array, a: Vector, b: Vector) -> Vector:
    return tuple(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True))
