"""Gathers extremes, a mean and a standard deviation, from many values at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.system import Vector, choose

MEASURES = ("min", "max", "mean", "std")


def merged(old: Vector, new: Vector) -> Vector:
    """Joins two pieces' weights, means and scatters, as Chan, Golub and LeVeque (1983) do."""
    shift, share = new[1] - old[1], new[0] / (old[0] + new[0])
    scatter = old[2] + (new[2] + old[0] * share * shift * shift)
    return old[0] + new[0], old[1] + shift * share, scatter


class Summary(NamedTuple):
    weight: Array
    low: Array
    high: Array
    mean: Array
    scatter: Array  # weighted squares about the mean, so that a large mean costs no digits

    @classmethod
    def empty(cls, like: Array) -> "Summary":
        zero = jnp.zeros_like(like)
        return cls(jnp.zeros((), like.dtype), zero + jnp.inf, zero - jnp.inf, zero, zero)

    def adding(self, values: Array, counts: Array) -> "Summary":
        """Adds the values that count, which lie along the first axis."""
        weight = counts.sum().astype(values.dtype)
        mean = jnp.where(counts, values, 0).sum(0) / weight
        piece = weight, mean, jnp.where(counts, (values - mean) ** 2, 0).sum(0)
        whole, mean, scatter = merged((self.weight, self.mean, self.scatter), piece)
        low = jnp.minimum(self.low, jnp.where(counts, values, jnp.inf).min(0))
        high = jnp.maximum(self.high, jnp.where(counts, values, -jnp.inf).max(0))
        return choose(weight > 0, Summary(whole, low, high, mean, scatter), self)

    def results(self, name: str) -> dict[str, Array]:
        values = self.low, self.high, self.mean, jnp.sqrt(self.scatter / self.weight)
        known = (self.weight > 0) & ~jnp.isnan(self.mean)
        pairs = zip(MEASURES, values, strict=True)
        return {f"{name}_{measure}": jnp.where(known, value, jnp.nan) for measure, value in pairs}
