"""A field's noise is white in space and time: over a step h, a cell gets the variance h/volume.

A normal number follows from the point's key, the step's number and the cell's. An audit takes each
step in halves, which share its increment by a Brownian bridge, and so follows the same path. A stop
that is met within a step is found as a noisy flow's passages are.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.grids.fields.field import Cell, Field
from sweepax.kernels.grids.fields.grid import Pair, moved
from sweepax.kernels.integrate.noise.boundaries import Boundary, Look
from sweepax.kernels.integrate.noise.brownian import chances
from sweepax.kernels.integrate.noise.poles import Equations, Poles
from sweepax.kernels.system import Vector, choose, dot, eps, larger, smaller, total

_VECTOR = 16  # numbers in the widest one


class Counter(NamedTuple):
    """Holds what decides a burst's numbers. Each is a uint32."""

    steps: Array  # before it
    halved: Array  # 1 in an audit, and otherwise 0
    keys: tuple[random.Words, ...]


@dataclass(frozen=True)
class Noise:
    """`scheme` says how a step takes its kick.

    ito: with the strength at the step's start. stratonovich: with the mean over its stages.
    split: after a step without noise, when it is known how much a nonnegative species can lose.
    """

    field: Field
    names: tuple[str, ...]
    scheme: Literal["ito", "stratonovich", "split"]
    poles: Poles

    def leapt(self, point: Point, t: Array, h: Array, a: Vector, b: Vector) -> Array:
        """Tells whether a cell lies beyond a pole after the time `h`."""
        system = self.field.system

        def fastest(t: Array, y: Vector) -> Vector:
            return tuple(jnp.abs(x).max() for x in system.rhs(point, t, system.clip(y)))

        return self.poles.leapt(Equations(system, point, fastest), t, h, a, b)

    @property
    def pairs(self) -> int:
        """Counts a row's pairs of normal numbers. The two of a pair go to cells this far apart."""
        return -(-self.field.grid.shape[-1] // (2 * _VECTOR)) * _VECTOR

    def counter(self, point: Point, steps: Array) -> Counter:
        keys = tuple(random.stream(point, f"noise {name}") for name in self.names)
        halved = jnp.asarray(point.get(STEP_SHARE, 1) < 1, np.uint32)
        return Counter(steps.astype(np.uint32), halved, keys)

    def pair(self, counter: Counter, index: Array, slot: Array, dtype: Any) -> list[Pair]:
        """Draws each noise's pair for a burst's step of that `index`. Slots number the pairs."""
        step = counter.steps + index.astype(np.uint32)

        def draw(slot: Array) -> list[Any]:
            count = step >> counter.halved, slot
            return [tuple(random.normals(key, count, dtype)[:2]) for key in counter.keys]

        def halves() -> list[Any]:
            sign = jnp.where(step & 1, -1, 1).astype(dtype)
            bridge = draw(slot + np.uint32(2**31))
            return jax.tree.map(lambda a, b: (a + sign * b) * 0.5**0.5, whole, bridge)

        whole = draw(slot)
        return lax.cond(counter.halved != 0, halves, lambda: whole)

    def normals(self, counter: Counter, index: Array, dtype: Any) -> Vector:
        """Draws a step's normal numbers on the whole grid."""
        *rows, length = self.field.grid.shape
        shape = math.prod(rows), min(self.pairs, length)
        row, along = (lax.broadcasted_iota(np.uint32, shape, axis) for axis in (0, 1))
        pairs = self.pair(counter, index, row * self.pairs + along, dtype)
        return tuple(jnp.concatenate(x, 1)[:, :length].reshape(*rows, length) for x in pairs)

    def normals_at(
        self, counter: Counter, index: Array, row: Array, at: Array, dtype: Any
    ) -> Vector:
        """Draws the same for one cell."""
        second = at >= self.pairs
        slot = row * self.pairs + jnp.where(second, at - self.pairs, at)
        pairs = self.pair(counter, index, slot.astype(np.uint32), dtype)
        return tuple(jnp.where(second, b, a) for a, b in pairs)

    def kick(self, cell: Cell, normals: Vector, h: Array) -> Vector:
        kicks = (self._kick(cell, *x, h) for x in zip(self.names, normals, strict=True))
        return tuple(map(total, zip(*kicks, strict=True)))

    def kicked(self, cell: Cell, y: Vector, normals: Vector, h: Array) -> Vector:
        """Where a noise vanishes with a species, no kick either way exceeds what there is.

        Only to cut off losses would add to the mean, and a thin population could never die out.
        Any other noise that moves something between species takes no more than there is.
        """
        for name, normal in zip(self.names, normals, strict=True):
            cell = cell.with_species(y)
            kicks, shares = self._kick(cell, name, normal, h), []
            gives = reduce(larger, kicks) > 0
            for i in self.field.system.guarded:
                either = jnp.abs(kicks[i]) > y[i]
                takes = gives & (-kicks[i] > y[i])
                excess = takes | (either & (self._when_empty(cell, name, i) == 0))
                shares.append(jnp.where(excess, y[i] / jnp.abs(kicks[i]) * (1 + 4 * eps(h)), 1))
            # One share for all the species, so that what a noise moves between them is conserved.
            y = self.field.system.clip(added(y, reduce(smaller, shares), kicks))
        return y

    def outlasts(self, cell: Cell, i: int, peak: Array) -> Array:
        """Tells whether the noise on a species varies with it, and yet doesn't vanish with it."""

        def variance(level: Array) -> Array:
            at = cell._replace(values=moved(cell.values, i, jnp.full_like(cell.values[i], level)))
            return total(jnp.square(self._strength(at, name)[i]) for name in self.names)

        empty = variance(0 * peak)
        return jnp.any((empty > 0) & (jnp.abs(variance(peak / 2) / empty - 1) > 1e-4))

    def lost(self, cell: Cell, h: Array) -> Vector:
        """Gives the variance that `kicked` takes from a noise that vanishes with its species."""
        found = tuple(map(jnp.zeros_like, cell.values[: self.field.species]))
        for i in self.field.system.guarded if self.scheme == "split" else ():
            u, variance = cell.values[i], found[i]
            for name in self.names:
                kick = self._kick(cell, name, jnp.ones_like(h), h)[i]
                variance += jnp.where(self._when_empty(cell, name, i) == 0, kick * kick, 0)
            room = smaller(u * lax.rsqrt(variance), 8)  # in deviations
            tails = (1 - room**2) * lax.erfc(room / 2**0.5)
            tails += room * jnp.exp(-(room**2) / 2) * (2 / math.pi) ** 0.5
            found = moved(found, i, tails * variance)
        return found

    def response(self, cell: Cell, gradient: Vector) -> tuple[Array, Vector]:
        """Gives the variance that a number with this gradient gains in unit time, and its
        covariance with each cell."""
        variance, moves, volume = 0 * cell.t, [], math.prod(self.field.grid.spacing)
        for name in self.names:
            strength = self._strength(cell, name)
            felt = total(map(jnp.multiply, gradient, strength))
            variance += jnp.square(felt).sum() / volume
            moves.append([g * felt / volume for g in strength])
        return variance, tuple(map(total, zip(*moves, strict=True)))

    def _when_empty(self, cell: Cell, name: str, i: int) -> Array:
        """Gives a noise's strength on a species, were there none of that."""
        values = moved(cell.values, i, jnp.zeros_like(cell.values[i]))
        return self._strength(cell._replace(values=values), name)[i]

    def _kick(self, cell: Cell, name: str, normal: Array, h: Array) -> Vector:
        increment = normal * jnp.sqrt(h / math.prod(self.field.grid.spacing))
        return tuple(g * increment for g in self._strength(cell, name))

    def _strength(self, cell: Cell, name: str) -> Vector:
        def slopes(value: Array) -> Vector:
            return self.field.local(cell.point | {name: value}, *cell[1:])

        zero = jnp.zeros((), cell.t.dtype)
        return jax.jvp(slopes, (zero,), (zero + 1,))[1]


def unhalved(point: Point) -> Array:
    """Gives the share of a step that an audit asks for, beyond taking it in halves."""
    return smaller(2 * point.get(STEP_SHARE, 1.0), jnp.ones_like(point.t_end))


def added(y: Vector, share: Array | float, change: Vector) -> Vector:
    return tuple(u + share * du for u, du in zip(y, change, strict=True))


class Moment(NamedTuple):
    t: Array
    y: Vector


def passage(
    noise: Noise, stop: Boundary, point: Point, steps: Array, a: Moment, b: Moment
) -> tuple[Array, Moment]:
    """Tells whether a field met its stop between `a` and `b`, and gives that moment or else `b`."""
    h, cell = b.t - a.t, noise.field.every(point, *a)
    before, pull = jax.vjp(partial(stop.signals, point, a.t), a.y)
    units = [
        tuple(jnp.full_like(x, i == k) for i, x in enumerate(before)) for k in range(len(before))
    ]
    gradients = [tuple(map(jnp.nan_to_num, pull(unit)[0])) for unit in units]
    variances, moves = zip(*(noise.response(cell, x) for x in gradients), strict=True)
    first, second = chances(point, "passage", steps, h)
    look = Look.of(stop, before, stop.signals(point, *b), tuple(h * x for x in variances), first)

    normal = random.normals(random.stream(point, "landing"), random.counter(steps), h.dtype).first
    shares = look.shares(normal, second)
    share, chord = stop.first(shares), tuple(map(jnp.subtract, b.y, a.y))
    t, y = a.t + share * h, added(a.y, share, chord)
    ways = zip(shares, stop.signals(point, t, y), gradients, moves, strict=True)

    def onto(y: Vector, way: tuple) -> Vector:
        own, value, gradient, move = way
        distance = -value / dot(gradient, move)
        return choose(
            (own == share) & (share > 0) & jnp.isfinite(distance), added(y, distance, move), y
        )

    met = stop.holds(look.reached)
    return met, choose(met, Moment(t, noise.field.system.clip(reduce(onto, ways, y))), b)
