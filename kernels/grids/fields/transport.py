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

_CLOSED = ("neumann", "flux")  # to transport. What a flux edge lets in is a term of its own
_ENDS = (*_CLOSED, "dirichlet", "outflow")


@dataclass(frozen=True)
class Face:
    """Stands for the face between two cells, or for an array of all those across an axis."""

    grid: Grid
    axis: int
    number: Array  # from 0 at the low edge
    place: Vector
    centres: Vector  # of the cells before and after it, along the axis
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
    placed: bool  # it varies with the place, or with values that are `still`
    still: tuple[bool, ...]  # of each value, whether it stays where it is, as a material does

    def in_series(self, point: Point, t: Array, face: Face, y: Vector) -> Array:
        """Gives a diffusivity at a face, with the resistances of the half cells on either side.

        Both halves see the moving species `y`, or a front whose D vanishes ahead would stand.
        """
        if not self.placed:
            return self.value(point, t, face.place, y)
        a, b = (
            self.value(point, t, moved(face.place, face.axis, centre), self.within(cell, y))
            for centre, cell in zip(face.centres, face.beside(), strict=True)
        )
        harmonic, least = a * (2 * b / jnp.where(a + b == 0, 1, a + b)), smaller(a, b)
        return jnp.where((least < 0) & (larger(a, b) > 0), least, harmonic)

    def within(self, cell: Vector, y: Vector) -> Vector:
        """Gives the values of a cell, with `y` in place of those that move."""
        return tuple(a if still else b for a, b, still in zip(cell, y, self.still, strict=True))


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
    """Stands for ∇·(D∇u). D is the mean of its values for the states of the two cells."""

    species: int
    feeds: tuple[int, ...]  # the species whose equations have this term
    coefficient: Coefficient

    upwind: ClassVar = False

    def along(self, axis: int) -> Coefficient:
        return self.coefficient

    def places(self, grid: Grid, centres: Vector, axis: int) -> list[Vector]:
        """Tells where the coefficient is read, for the faces across an axis."""
        return [centres]

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        before, after = face.beside()
        value = partial(self.coefficient.in_series, point, t, face)
        mean = (value(before) + value(after)) * 0.5 if self.coefficient.varies else value(before)
        mean = face.shut(mean, *_CLOSED, "outflow")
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
            value = self.coefficient.in_series(point, t, face, y)
            return face.shut(pull * value, *_CLOSED, "outflow")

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

    def places(self, grid: Grid, centres: Vector, axis: int) -> list[Vector]:
        faces = grid.faces(axis).astype(centres[0].dtype)
        return [moved(centres, axis, grid.along(axis, x)) for x in (faces[:-1], faces[1:])]

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        sides, coefficient = face.reconstructed(), self.along(face.axis)
        before, after = (y[self.species] for y in sides)
        low, high = face.on("outflow")

        def velocity(y: Vector) -> Array:
            v = face.shut(coefficient.value(point, t, face.place, y), *_CLOSED)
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


@dataclass(frozen=True)
class Influx(Diffusion):
    """Stands for what enters by the flux edges. It is Robin's condition if it varies with u."""

    def places(self, grid: Grid, centres: Vector, axis: int) -> list[Vector]:
        return [grid.on_edge(centres, axis, end) for end in (0, 1)]

    def crossing(self, point: Point, t: Array, face: Face) -> Crossing:
        (low, high), coefficient = face.on("flux"), self.coefficient
        if low is False and high is False:
            return Crossing(*[jnp.zeros_like(t)] * 3)
        near, far = (
            tuple(_pick(low, a, b) for a, b in zip(face.cells[i], face.cells[3 - i], strict=True))
            for i in (2, 3)
        )
        on_edge = tuple(1.5 * a - 0.5 * b for a, b in zip(near, far, strict=True))
        entering = partial(coefficient.value, point, t, face.place)
        flux, slope = _with_slope(entering, coefficient.within(near, on_edge), self.species)
        speed = jnp.where(low | high, 1.5 * jnp.abs(jnp.nan_to_num(slope, posinf=0, neginf=0)), 0)
        return Crossing(_pick(low, flux, _pick(high, -flux, jnp.zeros_like(t))), speed, speed)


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
    return jnp.maximum(0, x)  # which an enclosure can bound, unlike a selection


def _fastest(speeds: list[Array]) -> tuple[Array, Array]:
    """Gives the greatest speed forwards, and the greatest backwards."""
    return _positive(reduce(larger, speeds)), _positive(reduce(larger, (-x for x in speeds)))


def _with_slope(function: Callable[[Vector], Array], y: Vector, index: int) -> tuple[Array, Array]:
    return jax.jvp(lambda u: function(moved(y, index, u)), (y[index],), (jnp.ones_like(y[index]),))
