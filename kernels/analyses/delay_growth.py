"""Tangent vectors of a flow with delays. Each is a function over the longest delay (Farmer, 1982).

Their past lies on the tape, which isn't rewritten. So renormalising leaves a matrix by which older
rows are multiplied as they are read, and waits until the rows before the last one are done with.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.growth import Growth, Motion
from sweepax.kernels.analyses.tangents import Stretch, Tangents, binade
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays.history import Lookup, Mixture
from sweepax.kernels.integrate.loop import march
from sweepax.kernels.integrate.stepper import Position, first_status, is_jumping
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    dot,
    larger,
    largest,
    smaller,
    total,
    unflatten,
)

_FEWEST = 4  # steps between renormalisations


class DelayTangents(Tangents):
    """Holds one vector or two, which are compared by their present and their delayed values."""

    def __init__(self, model: System, count: int) -> None:
        super().__init__(model, count)
        delays = model.delays
        readers = [lag.source for lag in delays.lags]

        def history(point: Point, t: Array) -> Vector:
            places = [delays.own + readers.index(k) for k in range(len(delays.sources))]
            seeds = [seed[place] for seed in self._seeds for place in places]
            return (*delays.history(point, t), *self._start_of(seeds, t))

        self.system = replace(self.system, delays=delays._replace(history=history))

    def _seeded(self) -> list[Any]:
        draws = np.random.RandomState(0).normal(size=(self.model.dimension, self.count))
        return [unflatten(row, self.model.shapes) for row in np.linalg.qr(draws)[0].T]

    def orthogonal(self, state: Vector) -> Vector:
        return self.mixed(state, self.shear(state))

    def shear(self, state: Vector) -> tuple[Vector, ...]:
        """The matrix that takes the first vector out of the second."""
        first, *others = self.split(state)[1:]
        square = dot(first, first)
        one, zero = jnp.ones_like(square), jnp.zeros_like(square)
        shares = (jnp.where(square > 0, dot(v, first) / square, 0) for v in others)
        return ((one, zero)[: self.count], *((-share, one) for share in shares))

    def mixed(self, state: Vector, matrix: tuple[Vector, ...]) -> Vector:
        y, *vectors = self.split(state)
        columns = list(zip(*vectors, strict=True))
        return (*y, *(total(map(jnp.multiply, row, x)) for row in matrix for x in columns))

    def released(self, point: Point, at: Position) -> Position:
        y, *vectors = self.split(at.y)
        return at._replace(y=sum((self._released(point, at.t, y, v) for v in vectors), y))


class DelayGrowth(Growth):
    def advanced(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        return march(point, motion, t_stop, 1, partial(self._move, point, t_stop))

    def squares(self, point: Point, position: Position) -> Array:
        """The first vector's is its greatest over the longest delay. It may be a brief pulse."""
        system, past = self.stepper.system, position.past
        lookup, count = (
            Lookup(system, point, position.t, past, past.segment.interpolant),
            len(system.delays.sources),
        )

        def including(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, square = state
            v = tuple(lookup.interpolant(row, count + k).terms[0][0] for k in range(count))
            factor = jnp.where(row < past.mixture.since, past.mixture.matrix[0][0], 1)
            return row + 1, larger(jnp.square(factor * largest(v)), square)

        now, *others = super().squares(point, position)
        first = past.needs() + 1, now
        greatest = lax.while_loop(lambda state: state[0] < past.latest, including, first)[1]
        squares = jnp.stack([greatest, *others])
        return jnp.where(squares == 0, 1, squares)  # one that stays so counts as wiped out

    def afresh(self, position: Position) -> Motion:
        if not position.past.mixture:
            count, zero = self.tangents.count, jnp.zeros_like(position.t)
            identity = tuple(tuple(zero + (i == j) for j in range(count)) for i in range(count))
            mixture = Mixture(position.past.latest, identity, zero + 1)
            position = position._replace(past=position.past._replace(mixture=mixture))
        return super().afresh(position)

    def _move(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        moved = self._travel(point, t_stop, motion)
        at = self.tangents.released(point, moved.position)
        past, size = at.past, largest(self.tangents.split(at.y)[1])
        mixture = past.mixture._replace(peak=larger(size, past.mixture.peak))
        # Its square must stay in range until it can be rescaled.
        least = float(jnp.finfo(size.dtype).tiny) ** 0.45
        lost = (size > 0) & (size < least), Status.STEP_UNDERFLOW
        status = first_status(lost, (size > 1 / least, Status.DIVERGED), otherwise=at.status)
        moved = moved._replace(
            position=at._replace(status=status, past=past._replace(mixture=mixture))
        )
        due = (past.needs() >= mixture.since) & (past.latest >= mixture.since + _FEWEST)
        return lax.cond(due & ~is_jumping(at), partial(self._rescaled, moved), lambda: moved)

    def _rescaled(self, motion: Motion) -> Motion:
        at, tangents = motion.position, self.tangents
        shear, peak = tangents.shear(at.y), at.past.mixture.peak
        first, *others = map(largest, tangents.split(tangents.mixed(at.y, shear))[1:])
        matrix, stretches = [], []
        sizes = jnp.where(first > 0, first, peak), *others
        for row, size, (doublings, least) in zip(shear, sizes, motion.stretches, strict=True):
            exponent, factor = binade(jnp.where(size > 0, size, 2))
            matrix.append(tuple(factor * x for x in row))
            stretches.append(Stretch(doublings + exponent, smaller(least, size)))
        mixture = Mixture(at.past.latest + 1, tuple(matrix), jnp.zeros_like(peak))
        y, slope = (tangents.mixed(x, mixture.matrix) for x in (at.y, at.slope))
        at = at._replace(y=y, slope=slope, past=at.past._replace(mixture=mixture))
        return motion._replace(position=at, stretches=stretches)
