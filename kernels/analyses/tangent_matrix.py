"""The tangent vectors of a large model, as the rows of arrays, so that their code is in loops."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.tangents import Stretch, Tangents, binade
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.system import System, Vector, flatten, unflatten

_UNROLLED = 64  # elements of all the vectors together


def tangents_for(model: System, count: int) -> Tangents:
    small = not any(model.shapes) and model.dimension * count <= _UNROLLED
    return (Tangents if small else TangentMatrix)(model, count)


class TangentMatrix(Tangents):
    """Each of the model's states has one array, with a row for each vector."""

    in_rows = True

    def _seeded(self) -> list[Vector]:
        draws = np.random.RandomState(0).normal(size=(self.model.dimension, self.count))
        return [unflatten(np.linalg.qr(draws)[0].T, self.model.shapes)]

    def _each(self, function: Callable[[Vector], Vector], rows: Vector) -> Vector:
        if len(rows[0]) > 1:
            return lax.map(function, rows)
        return tuple(x[None] for x in function(tuple(x[0] for x in rows)))

    def squares(self, state: Vector) -> Array:
        return jnp.square(flatten(state[self.size :], 1)).sum(1)

    def orthogonal(self, state: Vector) -> Vector:
        rows = _gram_schmidt(flatten(state[self.size :], 1))
        return state[: self.size] + unflatten(rows, self.model.shapes)

    def released(self, point: Point, at: Position) -> Position:
        y, rows = self.split(at.y)
        return at._replace(y=y + self._released(point, at.t, y, rows))

    def renormalise(
        self, point: Point, position: Position, stretches: list[Stretch]
    ) -> tuple[Position, list[Stretch]]:
        """It leaves `released` to its caller, who may take several steps between calls."""
        y, rows = self.split(position.y)
        matrix = _gram_schmidt(flatten(rows, 1))
        size = jnp.abs(matrix).max(1)
        exponent, factor = binade(size)
        seeds = flatten(self._start_of(self._seeds[0], size), 1)
        matrix = jnp.where((size == 0)[:, None], seeds, matrix * factor[:, None])
        ((doublings, least),) = stretches
        stretch = Stretch(doublings + exponent, jnp.minimum(least, size))
        return position._replace(y=y + unflatten(matrix, self.model.shapes)), [stretch]


def _gram_schmidt(rows: Array) -> Array:
    """The modified method: each row in turn is taken out of all those below it."""
    numbers = np.arange(len(rows), dtype=np.int32)

    def remove(rows: Array, k: Array) -> tuple[Array, None]:
        u = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        size = jnp.abs(u).max()
        u = jnp.where(size == 0, 0, u * binade(size)[1])  # so that its square is in range
        shares = jnp.where((numbers > k) & (size != 0), (rows * u).sum(1) / (u * u).sum(), 0)
        return rows - shares[:, None] * u, None

    return lax.scan(remove, rows, jnp.asarray(numbers[:-1]))[0] if len(rows) > 1 else rows
