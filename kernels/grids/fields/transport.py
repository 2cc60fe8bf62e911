"""Diffusion and advection are fluxes through faces, so that what leaves one cell enters the next.

Each flux takes from a cell at most a known multiple of what the cell holds. So a short enough Euler
step keeps a density positive, and so does Heun's method, which is a mean of such steps.

The values that a flux sees on either side of a face are limited as by Koren (1993): third order
where a field is smooth and monotone, and never beyond the neighbours' values. Hundsdorfer and
Verwer (2003), section III.1, derive that limiter's step limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid, Pair, moved
from sweepax.kernels.system import Vector, larger, smaller, total

_ENDS = ("neumann", "dirichlet", "outflow")


@dataclass(frozen=True)
class Face:
    """Stands for the face between two cells, or for an array of all those across an axis."""

    grid: Grid
    axis: int
    number: Array  # from 0 at the low edge
    place: Vector
    cells: tuple[Vector, ...]  # the two before it and the two after, which may be ghosts
    held: tuple[bool, ...]  # whether each value of a cell has its own on a Dirichlet edge

    @property
    def width(self) -> float:
        return self.grid.spacing[self.axis]

    def on(self, *kinds: str, inset: int = 0) -> tuple[Any, Any]:
        """Tells whether it is `inset` faces from a low edge of these kinds, and from a high one."""
        numbers = inset, self.grid.shape[self.axis] - inset
        sides = zip(self.grid.sides[self.axis], numbers, strict=True)
        low, high = (side in kinds and self.number == number for side, number in sides)
        return low, high

    def shut(self, value: Array, *kinds: str) -> Array:
        """Makes `value` zero on edges of these kinds."""
        low, high = self.on(*kinds)
        return _pick(low, 0, _pick(high, 0, value))

    def gradient(self, index: int) -> Array:
        return (self.cells[2][index] - self.cells[1][index]) * (1 / self.width)

    def beside(self) -> tuple[Vector, Vector]:
        """Gives the values in the cells before and after it."""
        pairs = (self._at_edges(i, *x) for i, x in enumerate(zip(*self.cells[1:3], strict=True)))
        before, after = zip(*pairs, strict=True)
        return before, after

    def reconstructed(self) -> tuple[Vector, Vector]:
        """Gives the values that reach it from before and from after."""
        before, after = zip(*map(self._reconstructed, range(len(self.held))), strict=True)
        return before, after

    def _reconstructed(self, index: int) -> Pair:
        line, values = [cell[index] for cell in self.cells], []
        for end, (far, near, other) in enumerate((line[:3], line[:0:-1])):
            behind = near - far
            # An edge's value is half as far away as its ghost, and is the bound.
            inner = self.on("dirichlet", inset=1)[end]
            bound = _pick(inner, behind * (0.5 * self.held[index]), behind)
            within = near + _koren(behind, other - near, bound)
            # What leaves the grid owes nothing to what is outside, and keeps its sign.
            leaving = near + smaller(jnp.abs(near), larger(-jnp.abs(near), behind * 0.5))
            values.append(_pick(self.on(*_ENDS)[1 - end], leaving, within))
        return self._at_edges(index, *values)

    def _at_edges(self, index: int, before: Array, after: Array) -> Pair:
        """Puts an edge's value outside it where there is one, and otherwise the inside's."""
        low, high = self.on(*_ENDS)
        before, after = _pick(low, after, before), _pick(high, before, after)
        if not self.held[index]:
            return before, after
        low, high = self.on("dirichlet")
        edge = (self.cells[1][index] + self.cells[2][index]) * 0.5
        return _pick(low, edge, before), _pick(high, edge, after)


def _pick(condition: Any, a: Any, b: Array) -> Array:
    return b if condition is False else jnp.where(condition, a, b)


def _koren(behind: Array, ahead: Array, bound: Array) -> Array:
    """Gives the change from a cell's centre to its face, given the changes between cells."""
    least, most = smaller(0, larger(bound, ahead)), larger(0, smaller(bound, ahead))
    return smaller(most, larger(least, (behind + 2 * ahead) * (1 / 6)))


Formula = Callable[[Point, Array, Vector, Vector], Array]
"""A formula takes a point, the time, a place and the values of a cell."""


class Coefficient(NamedTuple):
    value: Formula
    varies: bool  # with the values of a cell


class Crossing(NamedTuple):
    """Holds what passes a face. The speeds bound the loss of the cells before and after it."""

    flux: Array
    forward: Array
    backward: Array
    diffusion: Array | float = 0.0


class Gauge(NamedTuple):
    """Holds the strength of one term, in each cell."""

    decay: Array  # twice the rate at which it can empty, which bounds that of any pattern
    diffusion: Array  # the mean coefficient on its faces


@dataclass(frozen=True)
class Diffusion:
    """Stands for ∇·(D∇u). D is taken at the face, as the mean over the two cells' values."""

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
    """Stands for ∇·(D∇c) in the equation of a species in D, which drifts up or down c.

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
    """Stands for −∇·(v u), upwind. Where v depends on the cells, the flux is that of Kurganov,
    Noelle and Petrova (2001), which heeds the speed of waves: in a jam, they run against the
    traffic."""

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
            return _pick(low, -_positive(-v), _pick(high, _positive(v), v))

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
"""A cell's sides are its low and its high face on each axis."""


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
    """Gives the greatest speed forwards, and the greatest backwards."""
    return _positive(reduce(larger, speeds)), _positive(reduce(larger, (-x for x in speeds)))


def _with_slope(function: Callable[[Vector], Array], y: Vector, index: int) -> tuple[Array, Array]:
    return jax.jvp(lambda u: function(moved(y, index, u)), (y[index],), (jnp.ones_like(y[index]),))
