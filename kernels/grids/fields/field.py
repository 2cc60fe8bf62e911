"""Gives a field's slopes, on the whole grid or in one cell."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.grid import Grid, Pair, moved
from sweepax.kernels.grids.fields.transport import Crossing, Face, Sides, Transport, inflow
from sweepax.kernels.system import System, Vector


class Edges(NamedTuple):
    """Holds the species' values on Dirichlet edges."""

    values: Callable[[Point, Array, Vector], Vector]  # given the time and a place on an edge
    vary: bool  # with those
    held: tuple[bool, ...]  # a species that stays where it is has no value there


class Line(NamedTuple):
    """Holds what one cell sees along an axis."""

    number: Array  # its own
    faces: Pair  # their coordinates
    cells: tuple[Vector, ...]  # from two before it to two after


@dataclass(frozen=True)
class Field:
    """A field's `system` works on grids, and `local` on cells: (point, t, place, values, terms).

    A cell's values are its species, and then its `draws`. The terms are each species' Laplacian,
    and then each of the `transports`.
    """

    grid: Grid
    system: System
    local: Callable[[Point, Array, Vector, Vector, Vector], Vector]
    edges: Edges
    transports: tuple[Transport, ...] = ()
    draws: tuple[str, ...] = ()  # their names in a point that has them at hand
    draw: Callable[[Point, Iterable[str]], Point] = lambda point, names: point

    @property
    def reach(self) -> int:
        """Tells how many cells away a slope looks."""
        return 1 + any(term.upwind for term in self.transports)

    def values(self, point: Point, y: Vector) -> Vector:
        return (*y, *map(self.draw(point, self.draws).__getitem__, self.draws))

    def terms(self, point: Point, t: Array, y: Vector) -> Vector:
        flows = (inflow(self.sides(x, point, t, y), self.grid.spacing) for x in self.transports)
        return (*self.laplacians(point, t, y), *flows)

    def laplacians(self, point: Point, t: Array, y: Vector) -> Vector:
        grid, edges = self.grid, [self._edges(point, t, axis) for axis in range(y[0].ndim)]
        return tuple(
            grid.laplace(u, [grid.neighbours(u, axis, ends[i]) for axis, ends in enumerate(edges)])
            for i, u in enumerate(y)
        )

    def sides(self, transport: Transport, point: Point, t: Array, y: Vector) -> Sides:
        """Gives what crosses the sides of every cell. Each face is worked out once."""
        sides = []
        for axis, cells in enumerate(self.grid.shape):
            face = self._faces(point, t, y, axis)
            shape, crossing = face.cells[0][0].shape, transport.crossing(point, t, face)
            whole = [jnp.broadcast_to(jnp.asarray(x, t.dtype), shape) for x in crossing]
            low, high = (
                [lax.slice_in_dim(x, k, k + cells, 1, axis) for x in whole] for k in (0, 1)
            )
            sides.append((Crossing(*low), Crossing(*high)))
        return sides

    def formulas(self, point: Point, t: Array, y: Vector) -> Any:
        """Gives all that the model wrote, in which to find switches. A flux's choices are none."""
        terms = (y[0],) * (len(y) + len(self.transports))
        found: list[Any] = [
            self.local(point, t, self.grid.places(t.dtype), self.values(point, y), terms)
        ]
        for axis in range(y[0].ndim):
            found.append(self._edges(point, t, axis))
            for term in self.transports:
                face, value = self._faces(point, t, y, axis), term.along(axis).value
                sides = face.beside()[: 1 + term.along(axis).varies]
                found += [value(point, t, face.place, side) for side in sides]
        return found

    def cell_terms(self, point: Point, t: Array, place: Vector, lines: list[Line]) -> Vector:
        """Gives the same as `terms`, for one cell."""
        grid, y = self.grid, lines[0].cells[2][: len(self.system.nonnegative)]

        def face(axis: int, end: int) -> Face:
            number, faces, cells = lines[axis]
            at = moved(place, axis, faces[end])
            return Face(grid, axis, number + end, at, cells[end : end + 4], self.edges.held)

        def flow(transport: Transport) -> Array:
            ends = ([face(axis, 0), face(axis, 1)] for axis in range(len(lines)))
            sides = [
                (transport.crossing(point, t, a), transport.crossing(point, t, b)) for a, b in ends
            ]
            return inflow(sides, grid.spacing)

        bends = (
            grid.laplace(u, [(x.cells[1][i], x.cells[3][i]) for x in lines])
            for i, u in enumerate(y)
        )
        return (*bends, *map(flow, self.transports))

    def _edges(self, point: Point, t: Array, axis: int) -> list[Pair]:
        place = self.grid.places(t.dtype)
        ends = (self.edges.values(point, t, self.grid.on_edge(place, axis, end)) for end in (0, 1))
        return list(zip(*ends, strict=True))

    def _faces(self, point: Point, t: Array, y: Vector, axis: int) -> Face:
        grid, count = self.grid, self.grid.shape[axis] + 1
        edges = self._edges(point, t, axis) + [(0 * t, 0 * t)] * len(self.draws)
        padded = [
            grid.padded(u, axis, x) for u, x in zip(self.values(point, y), edges, strict=True)
        ]
        cells = (
            tuple(lax.slice_in_dim(u, k, k + count, 1, axis) for u in padded) for k in range(4)
        )
        place = moved(
            grid.places(t.dtype), axis, grid.along(axis, grid.faces(axis).astype(t.dtype))
        )
        number = grid.along(axis, np.arange(count, dtype=np.int32))
        return Face(grid, axis, number, place, tuple(cells), self.edges.held)
