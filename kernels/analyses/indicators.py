"""Two quick indicators of chaos, from the tangents that give the exponents.

MEGNO weighs a tangent's growth by the time, and its running mean tends to 2 on a torus (Cincotta
and Simó, 2000). SALI tells how far two tangents are from lying in one line (Skokos, 2001).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import Observation, Observer
from sweepax.kernels.integrate.stepper import Position, Step
from sweepax.kernels.system import choose, dot


class _Memory(NamedTuple):
    weighed: Array  # the integral of the time by the logarithm of the first vector's length
    area: Array  # under MEGNO
    along: Array  # the second of SALI's vectors, as a unit vector in the plane of the first two
    across: Array


class Indicators(Observer):
    """It goes by what each step does to the vectors, and so needn't know how they are rescaled."""

    def __init__(self, tangents: Any, discrete: bool) -> None:
        self._tangents, self._discrete = tangents, discrete

    def init(self, point: Point, start: Position) -> _Memory:
        zero = jnp.zeros_like(start.t)
        return _Memory(zero, zero, zero, zero + 1)

    def observe(self, point: Point, step: Step, old: _Memory) -> Observation:
        start, end = (self._shape(at) for at in step[:2])
        before, after = (at.t - point.transient for at in step[:2])
        stretch = end[0] / start[0]
        weighed = old.weighed + jnp.log(stretch) * (
            after if self._discrete else (before + after) / 2
        )
        megno = [
            jnp.where(t > 0, 2 * x / t, 0) for x, t in ((old.weighed, before), (weighed, after))
        ]
        mean = megno[1] if self._discrete else (megno[0] + megno[1]) / 2
        new = old._replace(weighed=weighed, area=old.area + (after - before) * mean)
        if self._tangents.count > 1:
            along = old.along * stretch + old.across * (end[1] - start[1]) * end[0] / start[2]
            across = old.across * end[2] / start[2]
            length = jnp.sqrt(along * along + across * across)
            new = new._replace(along=along / length, across=across / length)
        return Observation(choose(before >= 0, new, old))

    def _shape(self, at: Position) -> tuple[Array, ...]:
        """Gives the first vector's length; and the second's share along it, and length across."""
        first, *others = self._tangents.first_two(at.y)
        square = dot(first, first)
        if not others:
            return (jnp.sqrt(square),)
        share = dot(first, others[0]) / square
        rest = tuple(b - share * a for a, b in zip(first, others[0], strict=True))
        return jnp.sqrt(square), share, jnp.sqrt(dot(rest, rest))

    def results(self, point: Point, end: Position, memory: _Memory) -> dict[str, Array]:
        return {
            "megno": memory.area / (end.t - point.transient),
            "sali": memory.across * jnp.sqrt(2 / (1 + jnp.abs(memory.along))),
        }
