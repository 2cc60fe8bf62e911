"""Draws a point's Brownian path as it is walked.

Time is cut into equal cells, and a cell's increment follows from the point's key and the cell's
number alone. A step that covers part of a cell takes its share from a Brownian bridge. So a path is
the same at the cells' ends, wherever events, samples or an audit put the steps.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.system import Vector, White, eps, larger

_BLUR = 4  # roundings of t. Times that are closer are one moment


class Increments(NamedTuple):
    """Holds the noise over one step. Each vector has an element for every noise."""

    h: Array
    w: Vector
    area: Vector  # the mean height of the path above its chord
    sign: Vector  # ±1 at random, so that sums over pairs of noises cancel on average


class Path(NamedTuple):
    cell: Array  # its length
    tick: Array  # the cells that are behind
    part: Array  # the steps taken in this one
    gone: Array  # the time that they took
    ahead: Vector  # the increments over the rest of it

    @property
    def time(self) -> Array:
        """Gives the time as a product, since a running sum drifts."""
        return self.tick.astype(self.cell.dtype) * self.cell + self.gone


class Brownian(NamedTuple):
    """Normal numbers come in pairs: an increment and an area, or without `areas` two increments."""

    white: White
    point: Point
    areas: bool

    def first(self, cell: Array) -> Path:
        none = jnp.zeros((), int)
        ahead = (jnp.sqrt(cell) * x.first for x in self._drawn(none, none, cell))
        return Path(cell, none, none, 0 * cell, tuple(ahead))

    def walked(
        self, path: Path, t: Array, t_stop: Array, longest: Array
    ) -> tuple[Array, Increments, Path]:
        """Takes one step, and gives the time reached, its increments, and the path from there."""
        left = path.cell - path.gone
        h = jnp.where(left < 2 * longest, left / 2, longest)
        h = jnp.where(left <= 1.001 * longest, left, h)
        room, blur = t_stop - t, _BLUR * eps(t) * t_stop
        arrives = room <= h + blur
        h = jnp.where(room < h - blur, larger(room, 0), h)
        ends = h >= left

        # A cell's last step needs no bridge, so its number goes to the next cell's increment.
        tick, part = path.tick + ends, jnp.where(ends, 0, path.part + 1)
        drawn, share = self._drawn(tick, part, h), h / left
        spread = jnp.sqrt(jnp.where(ends, path.cell, h * (1 - share)))
        pairs = [(x, spread * z.first) for x, z in zip(path.ahead, drawn, strict=True)]
        w = tuple(jnp.where(ends, x, share * x + z) for x, z in pairs)
        ahead = (jnp.where(ends, z, x - dx) for (x, z), dx in zip(pairs, w, strict=True))

        onward = Path(path.cell, tick, part, jnp.where(ends, 0, path.gone + h), tuple(ahead))
        area = tuple(jnp.sqrt(h / 12) * x.second for x in drawn)
        signs = _signs(self.white, drawn)
        return jnp.where(arrives, t_stop, onward.time), Increments(h, w, area, signs), onward

    @property
    def stride(self) -> int:
        """Counts the cells that one pair of numbers serves."""
        return 1 if self.areas else 2

    def strode(self, path: Path) -> tuple[list[Increments], Path]:
        """Acts as `walked` for a stride of whole cells, from a multiple of it."""
        h, stride = path.cell, self.stride
        drawn = _draw(self.white, self.point, (path.tick >> (stride - 1)) + 1, 0, h)
        area = tuple(jnp.sqrt(h / 12) * x.second for x in drawn)
        *w, ahead = path.ahead, *(tuple(jnp.sqrt(h) * x[k] for x in drawn) for k in range(stride))
        steps = [Increments(h, x, area, _signs(self.white, drawn)) for x in w]
        return steps, path._replace(tick=path.tick + stride, ahead=ahead)

    def interrupted(self, path: Path, h: Array) -> Path:
        """Gives the path after part of a step, up to an event. What was drawn beyond it has told on
        the event's time, and is drawn afresh."""
        gone = jnp.minimum(path.gone + h, path.cell * (1 - eps(h)))
        drawn = self._drawn(path.tick, -1 - path.part, h)
        ahead = tuple(jnp.sqrt(path.cell - gone) * x.first for x in drawn)
        return path._replace(part=path.part + 1, gone=gone, ahead=ahead)

    def _drawn(self, tick: Array, part: Array, like: Array) -> list[random.Normals]:
        if self.areas:
            return _draw(self.white, self.point, tick, part, like)
        drawn = _draw(self.white, self.point, (tick + 1) >> 1, part, like)
        return [x._replace(first=jnp.where(tick & 1, x.first, x.second)) for x in drawn]


def signs(white: White, point: Point, steps: Array, like: Array) -> Vector:
    """Gives a direction in which each noise has the same weight, for measuring their strength."""
    return _signs(white, _draw(white, point, steps, 0, like, "signs of "))


def chances(point: Point, purpose: str, steps: Array, like: Array) -> tuple[Array, Array]:
    """Gives two uniform numbers for each element of `like`, for what happens within a step."""
    key = random.stream(point, purpose, like.shape)
    return random.uniforms(key, random.counter(steps), like.dtype)


def bridge_reach(change: Array, variance: Array, chance: Array) -> Array:
    """Tells how far a Brownian bridge's highest point lies above the mean of its ends."""
    return jnp.sqrt(change * change - 2 * variance * jnp.log(chance)) / 2


def _draw(
    white: White, point: Point, tick: Array, part: Array | int, like: Array, purpose: str = ""
) -> list[random.Normals]:
    count = random.counter(tick, part)
    keys = (random.stream(point, f"{purpose}noise {name}", shape) for name, shape in white)
    return [random.normals(key, count, like.dtype) for key in keys]


def _signs(white: White, drawn: list[random.Normals]) -> Vector:
    alone = sum(math.prod(shape) for _, shape in white) == 1
    return tuple(jnp.ones_like(x.sign) if alone else x.sign for x in drawn)
