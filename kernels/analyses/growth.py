"""Steps a system with its tangent vectors, and renormalises them as often as they need."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.tangents import Stretch, Tangents, binade
from sweepax.kernels.angles import embed
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays.history import Lookup, Mixture
from sweepax.kernels.integrate.loop import march
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status, is_jumping
from sweepax.kernels.lockstep import lockstep
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    choose,
    dot,
    larger,
    largest,
    smaller,
    total,
    unflatten,
)

_ITERATIONS, _STEPS = 512, 16  # between looks at the blocks. A flow's lanes fall out of step
_LEAP = 16  # iterations of a map between renormalisations
_SPREAD = 5  # doublings by which a large model's vectors may drift apart between them


class Motion(NamedTuple):
    """Holds what changes with every step."""

    position: Position
    stretches: list[Stretch]
    low: Vector  # of each state, in this quarter of the run
    high: Vector
    path: Vector  # how far each state of a flow has travelled in that quarter
    interval: Any = None  # steps between renormalisations, of a large model


class Growth(NamedTuple):
    stepper: Stepper
    tangents: Any  # `Tangents`, or a subclass

    def advanced(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        if self.tangents.in_rows:
            return self._burst(point, t_stop, motion)
        if self.tangents.model.discrete:
            return self._iterate(point, motion, smaller(t_stop, motion.position.t + _ITERATIONS))
        return march(point, motion, t_stop, _STEPS, partial(self._move, point, t_stop))

    def squares(self, point: Point, position: Position, units: Vector) -> Array:
        """Gives the squares of the vectors' lengths, with each element in its own unit."""
        tangents = self.tangents
        return tangents.squares(tangents.orthogonal(tangents.in_units(position.y, units)))

    def place(self, position: Position) -> Vector:
        return embed(self.tangents.model.angles, position.y[: self.tangents.size])

    def afresh(self, position: Position) -> Motion:
        y, interval = self.place(position), jnp.ones((), int) if self.tangents.in_rows else None
        path = () if self.tangents.model.discrete else tuple(map(jnp.zeros_like, y))
        return Motion(position, self.tangents.unstretched(position.t), y, y, path, interval)

    def _burst(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        """Many vectors cost more to renormalise than to step, so that waits while they stay apart.

        Steps in which they have drifted too far are undone.
        """

        def move(motion: Motion) -> Motion:
            moved = self._travel(point, t_stop, motion)
            if not self.tangents.model.is_bounded:
                return moved
            return moved._replace(position=refresh(self.tangents.released(point, moved.position)))

        refresh, interval = partial(self.stepper.refresh, point), motion.interval
        far = self._renormalised(point, march(point, motion, t_stop, interval, move))
        gained = far.stretches[0].doublings - motion.stretches[0].doublings
        spread = jnp.maximum(gained.max(), 0) - jnp.minimum(gained.min(), 0)
        # Error control sees only the longest direction. Without it, only rounding matters.
        most = _SPREAD if self.stepper.adaptive else jnp.finfo(t_stop.dtype).nmant // 4
        undone = (spread > 2 * most) & (interval > 1)
        longer = jnp.minimum(interval + 1 + interval // 2, 4 * _STEPS)
        interval = jnp.where(spread > most, (interval + 1) // 2, longer)
        return choose(undone, motion, far)._replace(interval=interval)

    def _iterate(self, point: Point, motion: Motion, t_stop: Array) -> Motion:
        last = smaller(t_stop, point.max_steps.astype(t_stop.dtype)) - _LEAP
        motion, _ = lax.while_loop(
            lambda state: state[1] & (state[0].position.t <= last),
            lambda state: self._leap(point, state[0]),
            (motion, jnp.asarray(True)),
        )
        return march(point, motion, t_stop, _ITERATIONS, partial(self._move, point, t_stop))

    def _leap(self, point: Point, motion: Motion) -> tuple[Motion, Array]:
        """Iterates with no checks or rescaling, and undoes that unless all stayed in range."""

        def unchecked(_: Array, state: tuple[Motion, Array]) -> tuple[Motion, Array]:
            moved = self._travel(point, motion.position.t, state[0])
            y = self.tangents.orthogonal(moved.position.y)
            position = moved.position._replace(y=y, status=motion.position.status)
            return moved._replace(position=position), state[1] + total(y[: self.tangents.size])

        start, unroll = (motion, motion.position.t), 4 if lockstep.value else 1  # fewer launches
        far, checksum = lax.fori_loop(0, _LEAP, unchecked, start, unroll=unroll)
        safe, least = jnp.isfinite(checksum), float(jnp.finfo(checksum.dtype).tiny) ** (2 / 3)
        for v in self.tangents.split(far.position.y)[1:]:
            safe &= (dot(v, v) > least) & (dot(v, v) < 1 / least)
        return choose(safe, self._renormalised(point, far), motion), safe

    def _move(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        return self._renormalised(point, self._travel(point, t_stop, motion))

    def _renormalised(self, point: Point, motion: Motion) -> Motion:
        position, stretches = self.tangents.renormalise(point, motion.position, motion.stretches)
        return motion._replace(position=self.stepper.refresh(point, position), stretches=stretches)

    def _travel(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        position = self.stepper.step(point, motion.position, t_stop).end
        y, before = self.place(position), self.place(motion.position)
        path = tuple(s + jnp.abs(b - a) for s, a, b in zip(motion.path, before, y, strict=False))
        low, high = tuple(map(smaller, motion.low, y)), tuple(map(larger, motion.high, y))
        return motion._replace(position=position, low=low, high=high, path=path)


_FEWEST = 4  # steps between renormalisations


class DelayTangents(Tangents):
    """Holds one vector or two, each a function over the longest delay (Farmer, 1982).

    Their past lies on the tape, which isn't rewritten. So renormalising leaves a matrix by which
    older rows are multiplied as they are read, and waits until those of the last are done with.
    """

    def __init__(self, model: System, count: int) -> None:
        super().__init__(model, count)
        delays = model.delays
        readers = [lag.source for lag in delays.lags]

        def history(point: Point, t: Array) -> Vector:
            places = [delays.own + readers.index(k) for k in range(len(delays.sources))]
            seeds = [self.seeded(point, seed) for seed in self._seeds]
            return (*delays.history(point, t), *(v[place] for v in seeds for place in places))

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

    def squares(self, point: Point, position: Position, units: Vector) -> Array:
        """The first vector's is its greatest over the longest delay. It may be a brief pulse."""
        system, past = self.stepper.system, position.past
        lookup, count = (
            Lookup(system, point, position.t, past, past.segment.interpolant),
            len(system.delays.sources),
        )

        def including(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, square = state
            v = tuple(lookup.interpolant(row, count + k).terms[0][0] for k in range(count))
            v = tuple(
                x / source.of(units) for x, source in zip(v, system.delays.sources, strict=True)
            )
            factor = jnp.where(row < past.mixture.since, past.mixture.matrix[0][0], 1)
            return row + 1, larger(jnp.square(factor * largest(v)), square)

        now, *others = super().squares(point, position, units)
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
