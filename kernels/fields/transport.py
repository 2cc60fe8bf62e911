"""Diffusion and advection as fluxes through faces, so that what leaves one cell enters the next.

Each flux takes from a cell at most a known multiple of what the cell holds. So a short enough Euler
step keeps a density positive, and so does Heun's method, which is a mean of such steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.fields.faces import Face, pick
from sweepax.kernels.fields.grid import moved
from sweepax.kernels.system import Vector, larger, total

Formula = Callable[[Point, Array, Vector, Vector], Array]
"""Of a point, the time, a place and the values of a cell."""


class Coefficient(NamedTuple):
    value: Formula
    varies: bool  # with the values of a cell


class Crossing(NamedTuple):
    """What passes a face. The speeds bound the loss of the cells before and after it."""

    flux: Array
    forward: Array
    backward: Array
    diffusion: Array | float = 0.0


class Gauge(NamedTuple):
    """Of one term, in each cell."""

    decay: Array  # twice the rate at which it can empty, which bounds that of any pattern
    diffusion: Array  # the mean coefficient on its faces


@dataclass(frozen=True)
class Diffusion:
    """∇·(D∇u). D is taken at the face's place, and is the mean over the two cells' values."""

    species: int
    feeds: tuple[int, ...]  # the species whose equations have this term
    coefficient: Coefficient

    upwind: ClassVar = False

    def along(self, axis: int) -> Coefficient:
        return self.coefficient

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        before, after = face.beside()
        value = partial(self.coefficient.value, point, t, face.place)
        mean = (value(before) + value(after)) * 0.5 if self.coefficient.varies else value(before)
        mean = face.shut(mean, "neumann", "outflow")
        speed = jnp.abs(mean) / face.width
        return Crossing(-mean * face.gradient(self.species), speed, speed, mean)


@dataclass(frozen=True)
class Taxis(Diffusion):
    """∇·(D∇c) in the equation of a species that D depends on, which drifts up or down c.

    D is taken upwind, or that species could be drawn out of a cell that has none.
    """

    factor: Formula  # of the term in that equation, whose sign says which way is upwind

    upwind: ClassVar = True

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        (mover,), sides = self.feeds, face.reconstructed()
        sign = jnp.where(self.factor(point, t, face.place, face.beside()[0]) < 0, -1.0, 1.0)
        pull = -sign * face.gradient(self.species)

        def flux(y: Vector) -> Array:
            value = self.coefficient.value(point, t, face.place, y)
            return face.shut(pull * value, "neumann", "outflow")

        speeds = []
        for y in sides:
            value, slope = _with_slope(flux, y, mover)
            chord = (value - flux(moved(y, mover, 0 * y[mover]))) / y[mover]
            speeds += [jnp.where(jnp.isfinite(x), x, 0) for x in (slope, chord)]
        forward, backward = _fastest(speeds)
        mean = super().crossing(point, t, face).diffusion
        upwind = _positive(flux(sides[0])) - _positive(-flux(sides[1]))
        return Crossing(sign * upwind, 2 * forward, 2 * backward, mean)


@dataclass(frozen=True)
class Advection:
    """−∇·(v u), upwind. Where v depends on the cells, the flux is that of Kurganov, Noelle and
    Petrova (2001), which also heeds the speed of waves: in a jam, they run against the traffic.
    """

    species: int
    feeds: tuple[int, ...]
    velocity: tuple[Coefficient, ...]

    upwind: ClassVar = True

    def along(self, axis: int) -> Coefficient:
        return self.velocity[axis]

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        sides, coefficient = face.reconstructed(), self.along(face.axis)
        before, after = (y[self.species] for y in sides)
        low, high = face.on("outflow")

        def velocity(y: Vector) -> Array:
            v = face.shut(coefficient.value(point, t, face.place, y), "neumann")
            return pick(low, -_positive(-v), pick(high, _positive(v), v))

        if not coefficient.varies:
            v = velocity(sides[0])
            forward, backward = _positive(v), _positive(-v)
            return Crossing(forward * before - backward * after, 2 * forward, 2 * backward)

        speeds, fluxes = [], []
        for y, u in zip(sides, (before, after), strict=True):
            v, slope = _with_slope(velocity, y, self.species)
            speeds += [v, v + jnp.where(jnp.abs(slope) < jnp.inf, u * slope, 0)]
            fluxes.append(v * u)
        forward, backward = _fastest(speeds)
        share = forward / jnp.where(forward + backward > 0, forward + backward, 1)
        # Each cell's part stands apart, so that rounding takes nothing from an empty one.
        flux = share * (fluxes[0] + backward * before) + (1 - share) * (fluxes[1] - forward * after)
        return Crossing(flux, 2 * forward, 2 * backward)


Transport = Diffusion | Advection
Sides = list[tuple[Crossing, Crossing]]
"""Of a cell: its low and high face on each axis."""


def inflow(sides: Sides, spacing: list[float]) -> Array:
    axes = zip(sides, spacing, strict=True)
    return total((low.flux - high.flux) * (1 / dx) for (low, high), dx in axes)


def gauge(sides: Sides, spacing: list[float]) -> Gauge:
    axes = zip(sides, spacing, strict=True)
    decay = total((low.backward + high.forward) * (2 / dx) for (low, high), dx in axes)
    faces = [jnp.asarray(face.diffusion) for pair in sides for face in pair]
    return Gauge(decay, total(faces) / len(faces))


def _positive(x: Array) -> Array:
    return larger(0, x)


def _fastest(speeds: list[Array]) -> tuple[Array, Array]:
    """Forwards and backwards."""
    return _positive(reduce(larger, speeds)), _positive(reduce(larger, (-x for x in speeds)))


def _with_slope(function: Callable[[Vector], Array], y: Vector, index: int) -> tuple[Array, Array]:
    return jax.jvp(lambda u: function(moved(y, index, u)), (y[index],), (jnp.ones_like(y[index]),))
