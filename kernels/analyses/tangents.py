"""Carries tangent vectors along with a system's state, and keeps them in range.

Those of a large model are the rows of arrays, so that their code is in loops.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.angles import replaced
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.system import (
    System,
    Vector,
    choose,
    dot,
    eps,
    flatten,
    larger,
    largest,
    smaller,
    unflatten,
    zero_like,
)

_UNROLLED = 64  # elements of all the vectors together


class Stretch(NamedTuple):
    """Holds what renormalising has taken out of one vector."""

    doublings: Array
    least: Array  # its smallest size so far: 0 if it has ever been wiped out


class Tangents:
    """`system` has the model's states, and then those of `count` vectors."""

    in_rows = False  # whether the vectors share arrays, and so count as one in `split`

    def __init__(self, model: System, count: int) -> None:
        self.model, self.count, self.size = model, count, len(model.nonnegative)
        self._seeds = self._seeded()
        shapes = tuple(np.shape(x) for seed in self._seeds for x in seed)
        self.system = replace(
            model,
            start=self._start,
            rhs=jax.jit(self._rhs),
            admits=lambda point, y: model.admits(point, y[: self.size]),
            observe=lambda point, t, y: model.observe(point, t, y[: self.size]),
            nonnegative=model.nonnegative + (False,) * len(shapes),
            tangents=len(shapes),
            shapes=model.shapes + shapes,
        )

    def _seeded(self) -> list[Any]:
        # In general position: one along an axis would never feel an uncoupled state's growth.
        # NumPy keeps this generator's stream the same for ever.
        draws = np.random.RandomState(0).normal(size=(self.size, self.size))
        return np.linalg.qr(draws)[0].T[: self.count].tolist()

    def unstretched(self, zero: Array) -> list[Stretch]:
        shape = (self.count,) * self.in_rows
        return [Stretch(jnp.zeros(shape, int), jnp.ones(shape, zero.dtype))] * len(self._seeds)

    def squares(self, state: Vector) -> Array:
        """Gives the squares of the vectors' lengths."""
        return jnp.stack([dot(v, v) for v in self.split(state)[1:]])

    def identity(self, one: Array) -> Vector:
        """Gives a vector along each element, of this length."""
        return tuple(one * (i == j) for i in range(self.count) for j in range(self.size))

    def matrix(self, state: Vector) -> Array:
        """Gives the vectors as rows."""
        return jnp.stack([flatten(v) for v in self.split(state)[1:]])

    def first_two(self, state: Vector) -> list[Vector]:
        return self.split(state)[1:3]

    def split(self, y: Vector) -> list[Vector]:
        """Gives the model's state, and then each vector."""
        return [y[i : i + self.size] for i in range(0, len(y), self.size)]

    def orthogonal(self, state: Vector) -> Vector:
        y, *vectors = self.split(state)
        for i, v in enumerate(vectors):
            vectors[i] = _apart(v, vectors[:i])
        return sum(vectors, y)

    def renormalise(
        self, point: Point, position: Position, stretches: list[Stretch]
    ) -> tuple[Position, list[Stretch]]:
        """Does Gram–Schmidt, with lengths set by powers of two: exactly, with no root or log."""
        y, *vectors = self.split(position.y)
        basis: list[Vector] = []
        stretched = []
        for v, seed, (doublings, least) in zip(vectors, self._seeds, stretches, strict=True):
            apart = _wholly_apart if self.model.discrete and basis else _apart
            v = apart(self._released(point, position.t, y, v), basis)
            size = largest(v)
            exponent, factor = binade(size)
            fresh = self._start_of(seed, size)
            basis.append(choose(size == 0, fresh, tuple(x * factor for x in v)))
            stretched.append(Stretch(doublings + exponent, smaller(least, size)))
        return position._replace(y=sum(basis, y)), stretched

    def _start(self, point: Point) -> Vector:
        y = self.model.start(point)
        return sum((self.seeded(point, seed) for seed in self._seeds), y)

    def seeded(self, point: Point, seed: Any) -> Vector:
        """Gives a vector's start the proportions of the states, so that it favours no unit."""
        units = self.units(point)
        return tuple(map(jnp.multiply, self._start_of(seed, units[0]), units))

    def units(self, point: Point, ranges: Vector = ()) -> Vector:
        """Sizes each element by its start, or its range so far if that is more, beside the largest.

        One that starts at zero is sized by how far it goes while the others change by their own.
        """
        model, y = self.model, self.model.start(point)
        sizes = replaced(
            tuple(map(jnp.abs, y)), {a.state: a.turn + 0 * y[a.state] for a in model.angles}
        )
        if not model.delays:  # whose history is read in too many places to bear this
            moves = tuple(map(jnp.abs, model.rhs(point, zero_like(y), y)))
            pairs = [*zip(sizes, moves, strict=True)]
            rates = tuple(jnp.where(x > 0, dx / x, 0) for x, dx in pairs)
            pace = 1 if model.discrete else largest(rates)
            sizes = tuple(jnp.where(x > 0, x, dx / pace) for x, dx in pairs)
        if ranges:
            sizes = tuple(map(larger, ranges, sizes))
        sizes = tuple(jnp.where(x < jnp.inf, x, 0) for x in sizes)
        if model.delays:
            lags = zip(model.delays.present(sizes), sizes[model.delays.own :], strict=True)
            sizes = model.delays.holding(sizes, [tuple(now + 0 * x for now, x in lags)])
        most, least = largest(sizes), float(jnp.finfo(y[0].dtype).tiny) ** 0.2
        return tuple(jnp.where(x > 0, larger(x / most, least), 1) for x in sizes)

    def in_units(self, state: Vector, units: Vector) -> Vector:
        y, *vectors = self.split(state)
        return sum((tuple(map(jnp.divide, v, units)) for v in vectors), y)

    def _start_of(self, seed: Any, like: Array) -> Vector:
        return tuple(jnp.asarray(x, like.dtype) for x in seed)

    def _each(self, function: Callable[[Vector], Vector], vector: Vector) -> Vector:
        return function(vector)

    def _rhs(self, point: Point, t: Array, state: Vector) -> Vector:
        y, *vectors = self.split(state)
        value, derivative = jax.linearize(partial(self.model.rhs, point, t), y)
        pinned = self._pinned(y, value)
        return sum(
            (self._each(lambda v: _without(pinned, derivative(v)), v) for v in vectors), value
        )

    def _released(self, point: Point, t: Array, y: Vector, v: Vector) -> Vector:
        if self.model.discrete or not self.model.is_bounded:
            return v
        return _without(self._pinned(y, self.model.rhs(point, t, y)), v)

    def _pinned(self, y: Vector, value: Vector) -> list[Array | None]:
        """Tells which states are held at a bound, where a perturbation is forgotten."""
        model = self.model
        pinned = [
            (ahead < 0) & (model.discrete | (x <= 0)) if bounded else None
            for x, ahead, bounded in zip(y, value, model.nonnegative, strict=True)
        ]
        if model.discrete and model.bounds:
            y, value = value, tuple(map(jnp.subtract, value, model.clip(value)))
        for i, held in model.leaving(y, value).items():
            pinned[i] = held if (old := pinned[i]) is None else held | old
        return pinned


def _apart(v: Vector, basis: list[Vector]) -> Vector:
    """Gives the part of `v` that is orthogonal to an orthogonal basis."""
    for u in basis:
        share = dot(v, u) / dot(u, u)
        v = tuple(a - share * b for a, b in zip(v, u, strict=True))
    return v


def _wholly_apart(v: Vector, basis: list[Vector]) -> Vector:
    """Projects again for as long as that cancels nearly all, as in Kahan's reorthogonalisation.

    One iteration can shrink a direction so far that the rounding of the others hides it.
    """

    def again(last: tuple[Vector, Array]) -> tuple[Vector, Array]:
        v = _apart(last[0], basis)
        return v, largest(v) < eps(v[0]) ** 0.5 * largest(last[0])

    return lax.while_loop(lambda last: last[1], again, (v, jnp.asarray(True)))[0]


def _without(pinned: list[Array | None], v: Vector) -> Vector:
    return tuple(x if p is None else jnp.where(p, 0, x) for p, x in zip(pinned, v, strict=True))


def binade(size: Array) -> tuple[Array, Array]:
    """Reads n and 2⁻ⁿ from the float's bits, such that size·2⁻ⁿ is between 2 and 4."""
    info, unsigned = jnp.finfo(size.dtype), np.dtype(f"u{size.dtype.itemsize}")
    biased = lax.bitcast_convert_type(size, unsigned) >> info.nmant
    factor = lax.bitcast_convert_type((2 * info.maxexp - 1 - biased) << info.nmant, size.dtype)
    return biased.astype(int) - info.maxexp, factor


def tangents_for(model: System, count: int) -> Tangents:
    small = not any(model.shapes) and model.dimension * count <= _UNROLLED
    return (Tangents if small else _TangentMatrix)(model, count)


class _TangentMatrix(Tangents):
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
        return jnp.square(self.matrix(state)).sum(1)

    def identity(self, one: Array) -> Vector:
        return unflatten(one * np.eye(self.count, dtype=one.dtype), self.model.shapes)

    def matrix(self, state: Vector) -> Array:
        return flatten(state[self.size :], 1)

    def first_two(self, state: Vector) -> list[Vector]:
        return [tuple(x[k] for x in state[self.size :]) for k in range(min(self.count, 2))]

    def orthogonal(self, state: Vector) -> Vector:
        rows = _gram_schmidt(flatten(state[self.size :], 1))
        return state[: self.size] + unflatten(rows, self.model.shapes)

    def released(self, point: Point, at: Position) -> Position:
        y, rows = self.split(at.y)
        return at._replace(y=y + self._released(point, at.t, y, rows))

    def renormalise(
        self, point: Point, position: Position, stretches: list[Stretch]
    ) -> tuple[Position, list[Stretch]]:
        """Renormalises, but leaves `released` to its caller, who may step often between calls."""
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
    """Uses the modified method: each row in turn is taken out of all those below it."""
    numbers = np.arange(len(rows), dtype=np.int32)

    def remove(rows: Array, k: Array) -> tuple[Array, None]:
        u = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        size = jnp.abs(u).max()
        u = jnp.where(size == 0, 0, u * binade(size)[1])  # so that its square is in range
        shares = jnp.where((numbers > k) & (size != 0), (rows * u).sum(1) / (u * u).sum(), 0)
        return rows - shares[:, None] * u, None

    return lax.scan(remove, rows, jnp.asarray(numbers[:-1]))[0] if len(rows) > 1 else rows
