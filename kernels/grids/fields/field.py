"""Gives a field's slopes. One code serves a single cell, and arrays of all the cells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid, moved
from sweepax.kernels.grids.fields.transport import Face, Sides, Transport, inflow
from sweepax.kernels.system import System, Vector


class Edges(NamedTuple):
    """Holds the species' values on Dirichlet edges."""

    values: Callable[[Point, Array, Vector], Vector]  # given the time and a place on an edge
    held: tuple[bool, ...]  # a species that stays where it is has no value there


class Line(NamedTuple):
    """Holds what a cell sees along an axis."""

    number: Array  # its own
    centres: Vector  # the coordinates of the cell before, of itself, and of the cell after
    faces: Vector  # those of its two faces
    cells: tuple[Vector, ...]  # from two before it to two after


class Spot(NamedTuple):
    """A spot is a cell at a time, with its neighbours."""

    point: Point
    t: Array
    lines: list[Line]

    @property
    def place(self) -> Vector:
        return tuple(line.centres[1] for line in self.lines)

    @property
    def values(self) -> Vector:
        return self.lines[0].cells[2]


class Cell(NamedTuple):
    """Holds the arguments of `Field.local`.

    The values are the species, and then the `draws`. The terms are each species' Laplacian, and
    then each of the `transports`.
    """

    point: Point
    t: Array
    place: Vector
    values: Vector
    terms: Vector

    def with_species(self, y: Vector) -> "Cell":
        return self._replace(values=(*y, *self.values[len(y) :]))


@dataclass(frozen=True)
class Field:
    """A field's `system` works on grids, and `local` on a `Cell`."""

    grid: Grid
    system: System
    local: Callable[[Point, Array, Vector, Vector, Vector], Vector]
    edges: Edges
    transports: tuple[Transport, ...] = ()
    draws: tuple[str, ...] = ()  # their names in a point that has them at hand
    draw: Callable[[Point, Iterable[str]], Point] = lambda point, names: point

    @property
    def species(self) -> int:
        return len(self.system.nonnegative)

    @property
    def reach(self) -> int:
        """Tells how many cells away a slope looks."""
        return 1 + any(term.upwind for term in self.transports)

    def values(self, point: Point, y: Vector) -> Vector:
        return (*y, *map(self.draw(point, self.draws).__getitem__, self.draws))

    def everywhere(self, point: Point, t: Array, y: Vector) -> Spot:
        """Gives all the cells at once."""
        grid, values = self.grid, self.values(point, y)

        def line(axis: int, count: int) -> Line:
            def along(table: np.ndarray, shifts: int) -> Vector:
                table = table.astype(t.dtype)
                return tuple(grid.along(axis, table[k : k + count]) for k in range(shifts))

            padded = [grid.padded(u, axis, 2) for u in values]
            cells = (
                tuple(lax.slice_in_dim(u, k, k + count, 1, axis) for u in padded) for k in range(5)
            )
            number = grid.along(axis, np.arange(count, dtype=np.int32))
            centres = along(grid.padded(grid.centres(axis), axis, 1), 3)
            return Line(number, centres, along(grid.faces(axis), 2), tuple(cells))

        return self.mirrored(Spot(point, t, [line(*x) for x in enumerate(grid.shape)]))

    def mirrored(self, spot: Spot) -> Spot:
        """Makes ghosts of the neighbours beyond an edge, which so far repeat the last cell."""
        grid = self.grid

        def line(axis: int, line: Line) -> Line:
            if "dirichlet" not in grid.sides[axis]:
                return line
            ends = (grid.on_edge(spot.place, axis, end) for end in (0, 1))
            edges = list(
                zip(*(self.edges.values(spot.point, spot.t, x) for x in ends), strict=True)
            )

            def cell(shift: int, values: Vector) -> Vector:
                pairs = zip(values, edges, strict=False)
                species = (grid.mirrored(axis, line.number + shift, *x) for x in pairs)
                return (*species, *values[self.species :]) if shift else values

            return line._replace(cells=tuple(map(cell, range(-2, 3), line.cells)))

        return spot._replace(lines=[line(*x) for x in enumerate(spot.lines)])

    def cell(self, spot: Spot) -> Cell:
        flows = (inflow(self.sides(x, spot), self.grid.spacing) for x in self.transports)
        return Cell(spot.point, spot.t, spot.place, spot.values, (*self.laplacians(spot), *flows))

    def every(self, point: Point, t: Array, y: Vector) -> Cell:
        return self.cell(self.everywhere(point, t, y))

    def clipped(self, cell: Cell) -> Cell:
        """The equations never see a negative density, though a stencil may need to."""
        return cell.with_species(self.system.clip(cell.values[: self.species]))

    def laplacians(self, spot: Spot) -> Vector:
        return tuple(
            self.grid.laplace(u, [(x.cells[1][i], x.cells[3][i]) for x in spot.lines])
            for i, u in enumerate(spot.values[: self.species])
        )

    def sides(self, transport: Transport, spot: Spot) -> Sides:
        """Gives what crosses the sides of a cell."""

        def crossing(axis: int, end: int) -> Any:
            number, centres, faces, cells = spot.lines[axis]
            at, beside = moved(spot.place, axis, faces[end]), centres[end : end + 2]
            held = self.edges.held
            face = Face(self.grid, axis, number + end, at, beside, cells[end : end + 4], held)
            return transport.crossing(spot.point, spot.t, face)

        return [(crossing(axis, 0), crossing(axis, 1)) for axis in range(len(spot.lines))]

    def formulas(self, point: Point, t: Array, y: Vector) -> Any:
        """Gives all that the model wrote, in which to find switches. A flux's choices are none."""
        grid, values = self.grid, self.values(point, y)
        place, terms = grid.places(t.dtype), (y[0],) * (len(y) + len(self.transports))
        found: list[Any] = [self.local(point, t, place, values, terms)]
        for axis in range(len(place)):
            edges = [grid.on_edge(place, axis, end) for end in (0, 1)]
            found += [self.edges.values(point, t, at) for at in edges]
            for term in self.transports:
                places = term.places(grid, place, axis)
                found += [term.along(axis).value(point, t, at, values) for at in places]
        return found
