"""Whether a noisy field met its stop within a step, as a noisy flow's passages are found."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.fields.noise import Cell, Noise, added
from sweepax.kernels.noise.boundaries import Boundary, Look
from sweepax.kernels.noise.brownian import chances
from sweepax.kernels.system import Vector, choose, dot


class Moment(NamedTuple):
    t: Array
    y: Vector


def passage(
    noise: Noise, stop: Boundary, point: Point, steps: Array, a: Moment, b: Moment
) -> tuple[Array, Moment]:
    """Whether it did between `a` and `b`; and that moment, on the boundary, or else `b`."""
    h, cell = b.t - a.t, Cell.every(noise.field, point, *a)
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
