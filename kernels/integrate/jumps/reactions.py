"""A network of reactions as the numerics see it: their rates, and what each does to the counts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.system import Vector, eps, every, least

_ROUNDINGS = 64  # by which a count may miss a whole number, or a rate fall below zero


class Rates(NamedTuple):
    """Holds the reactions' rates as numbers, or for a large network as one array."""

    each: Vector
    sums: Vector  # of each rate and those before it

    @classmethod
    def of(cls, each: Vector) -> "Rates":
        return cls(each, (jnp.cumsum(each[0]),) if each[0].ndim else tuple(accumulate(each)))

    @property
    def total(self) -> Array:
        return self.sums[0][-1] if self.sums[0].ndim else self.sums[-1]

    @property
    def negative(self) -> Array:
        return least(self.each) < -_ROUNDINGS * eps(self.total) * self.total


@dataclass(frozen=True, eq=False)
class Reactions:
    """A species is numbered by its place in the state, or in the state's array `pack`."""

    rates: Callable[[Point, Array, Vector], Vector]
    changes: Sequence[Mapping[int, float]]  # that each reaction makes, by species
    counts: tuple[Any, ...]  # for each state, whether it is a species, or which of its elements are
    pack: int | None = None

    def at(self, point: Point, t: Array, y: Vector) -> Rates:
        return Rates.of(self.rates(point, t, y))

    def fired(self, rates: Rates, target: Array, y: Vector) -> Vector:
        """Fires the first reaction whose sum of rates is above `target`, if there is one."""
        if self.pack is not None:
            return self._fired_in_pack(self.pack, rates, target, y)
        counts, waiting = list(y), jnp.asarray(True)
        for changes, so_far in zip(self.changes, rates.sums, strict=True):
            fires = waiting & (target < so_far)
            waiting &= ~fires
            for species, change in changes.items():
                counts[species] += jnp.where(fires, change, jnp.zeros_like(target))
        return tuple(counts)

    def rounded(self, y: Vector) -> Vector:
        """Makes whole the counts that are so but for rounding, as a density times a size is."""

        def whole(x: Array, counts: Any) -> Array:
            near = jnp.abs(x - jnp.round(x)) <= _ROUNDINGS * eps(x) * jnp.abs(x)
            return jnp.where(near & counts, jnp.round(x), x) if np.any(counts) else x

        return tuple(map(whole, y, self.counts))

    def are_whole(self, y: Vector) -> Array:
        return self._all(lambda x: x == jnp.round(x), y) & self.are_exact(y)

    def are_exact(self, y: Vector) -> Array:
        """Tells whether the counts are still small enough for their type to add one to them."""
        return self._all(lambda x: x < 2 / eps(x), y)

    def _all(self, holds: Callable[[Array], Array], y: Vector) -> Array:
        pairs = zip(y, self.counts, strict=True)
        return every(holds(x) | np.logical_not(own) for x, own in pairs if np.any(own))

    def _fired_in_pack(self, pack: int, rates: Rates, target: Array, y: Vector) -> Vector:
        (each,), (sums,), counts = rates.each, rates.sums, y[pack]
        # Sums that are formed in parallel can rise by a rounding where a rate is zero.
        numbers = jnp.where((target < sums) & (each > 0), lax.iota(np.int32, len(each)), len(each))
        species, changes = (row_of(table, numbers.min()) for table in self._padded)
        places = lax.iota(np.int32, len(counts))
        for k in range(len(species)):
            counts += jnp.where(places == species[k], changes[k].astype(counts.dtype), 0)
        return (*y[:pack], counts, *y[pack + 1 :])

    @cached_property
    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        """Lists each reaction's species and changes in rows of one length. The last is empty."""
        shape = len(self.changes) + 1, max(1, *map(len, self.changes))
        species, changes = np.zeros(shape, np.int32), np.zeros(shape)
        for row, own in enumerate(self.changes):
            species[row, : len(own)], changes[row, : len(own)] = [*own], [*own.values()]
        return species, changes


def row_of(table: Any, index: Array) -> Array:
    """Reads a row or an element, at a place that differs between points."""
    corner, shape = (index, *[jnp.zeros_like(index)] * (table.ndim - 1)), (1, *table.shape[1:])
    return lax.dynamic_slice(table, corner, shape, allow_negative_indices=False)[0]
