"""Follows a field's stop from step to step, by the means and extremes of which it is made."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Cell
from sweepax.kernels.grids.fields.grid import moved
from sweepax.kernels.grids.fields.stencil import Summed
from sweepax.kernels.integrate.enclosure import SAMPLES, Path, Unseen
from sweepax.kernels.integrate.noise.boundaries import Boundary
from sweepax.kernels.system import Vector, larger


class Watched(NamedTuple):
    """Holds the reductions' values at the start of a step, and at the last try of it."""

    start: Vector
    within: Vector
    end: Vector
    tries: Array  # a reduction of another needs that one's value, and so one more try


@dataclass(frozen=True)
class Stop:
    boundary: Boundary  # whose states are the values of the reductions
    arguments: Callable[[Cell, Vector], Vector]  # of the reductions, given their latest values
    kinds: tuple[str, ...]  # of each: mean, max or min
    depth: int  # of reductions within reductions
    cells: int

    def unwatched(self, t: Array) -> Watched:
        zeros = (jnp.zeros_like(t),) * len(self.kinds)
        return Watched(zeros, zeros, zeros, jnp.zeros((), int))

    def totals(self, cell: Cell, known: Vector) -> tuple[Any, ...]:
        pairs = zip(self.kinds, self.arguments(cell, known), strict=True)
        return tuple(
            Summed(x) if kind == "mean" else x if kind == "max" else -x for kind, x in pairs
        )

    def values(self, totals: tuple[Any, ...]) -> Vector:
        pairs = zip(self.kinds, totals, strict=True)
        return tuple(
            x.value / self.cells if kind == "mean" else x if kind == "max" else -x
            for kind, x in pairs
        )

    def hidden(self, cell: Cell, known: Vector, path: Path) -> Vector:
        """Bounds what a bump in each argument could hide within a cell's step."""

        def arguments(t: Array, y: Vector) -> Vector:
            return self.arguments(cell._replace(t=t).with_species(y), known)

        unseen = Unseen(arguments, path, SAMPLES)
        return unseen.widths((cell.values[0],) * len(known)) if unseen else ()

    def holds(self, point: Point, t: Array, values: Vector) -> Array:
        return self.boundary.holds(self.boundary.each(self.boundary.signals(point, t, values)))

    def could_hold(
        self, point: Point, t: Array, h: Array, share: float, seen: Watched, hidden: Vector
    ) -> Array:
        """Tells whether it may hold anywhere in a step, which is seen at its ends and a `share`.

        A signal is taken to exceed its samples by no more than its bulge from the chord, which is
        twice what their parabola can do, and by what enclosures find.
        """
        signals = partial(self.boundary.signals, point)

        def bulge(a: Array, x: Array, b: Array) -> Array:
            return x - a - share * (b - a)

        samples = [signals(t + s * h, x) for s, x in zip((0, share, 1), seen[:3], strict=True)]
        values = zip(*seen[:3], strict=True)
        bends = [(b - a, bulge(a, x, b) / (share * (1 - share))) for a, x, b in values]
        first, last = ((h, tuple(rise + sign * bend for rise, bend in bends)) for sign in (1, -1))
        path = Path((t, seen.start), first, (t + h, seen.end), last)
        margins = [Unseen(signals, path, SAMPLES).widths(samples[1])]
        for k, width in enumerate(hidden):
            shifted = (moved(seen.within, k, seen.within[k] + x) for x in (-width, width))
            sides = zip(samples[1], *(signals(t + share * h, x) for x in shifted), strict=True)
            margins.append(tuple(larger(a, larger(b, x)) - x for x, a, b in sides))
        tops = [
            reduce(larger, x) + jnp.abs(bulge(*x)) + sum(more)
            for x, more in zip(zip(*samples, strict=True), zip(*margins, strict=True), strict=True)
        ]
        return self.boundary.holds(self.boundary.each(tops))
