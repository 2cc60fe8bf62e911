"""Gathers extremes, a mean and a standard deviation, piece by piece."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.system import choose, larger, smaller

MEASURES = ("min", "max", "mean", "std")


def along_first(x: Any, ndim: int) -> Any:
    return x.reshape(-1, *[1] * (ndim - 1))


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

    def adding(self, values: Array, weights: Array, extremes: Array | None = None) -> "Summary":
        """Adds weighted values, which lie along the first axis."""
        weight, weights = weights.sum().astype(values.dtype), along_first(weights, values.ndim)
        counts = weights > 0
        mean = jnp.where(counts, weights * values, 0).sum(0) / weight
        scatter = jnp.where(counts, weights * (values - mean) ** 2, 0).sum(0)
        if extremes is not None:
            values, counts = extremes, jnp.asarray(True)
        merged = self.merging(weight, mean, scatter)._replace(
            low=jnp.minimum(self.low, jnp.where(counts, values, jnp.inf).min(0)),
            high=jnp.maximum(self.high, jnp.where(counts, values, -jnp.inf).max(0)),
        )
        return choose(weight > 0, merged, self)

    def merging(self, weight: Array, mean: Array, scatter: Array) -> "Summary":
        """Adds the moments of one more piece, as Chan, Golub and LeVeque merge them."""
        shift, share = mean - self.mean, weight / (self.weight + weight)
        return self._replace(
            weight=self.weight + weight,
            mean=self.mean + shift * share,
            scatter=self.scatter + (scatter + self.weight * share * shift * shift),
        )

    def reaching(self, *values: Array) -> "Summary":
        """Adds values that last no time, and so move only the extremes."""
        low, high = reduce(smaller, values, self.low), reduce(larger, values, self.high)
        return self._replace(low=low, high=high)

    def results(self, name: str) -> dict[str, Array]:
        values = self.low, self.high, self.mean, jnp.sqrt(self.scatter / self.weight)
        known = (self.weight > 0) & ~jnp.isnan(self.mean)
        pairs = zip(MEASURES, values, strict=True)
        return {f"{name}_{measure}": jnp.where(known, value, jnp.nan) for measure, value in pairs}
