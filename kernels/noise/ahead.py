"""A look at the places to which the next step could carry a noisy path.

Derivatives tell only of the place where it is. From a flat stretch, a long step would leap into a
steep wall, or right across a curved boundary.
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.integrate.enclosure import ENDS, Path, Unseen
from sweepax.kernels.integrate.events.signals import leaps_peak
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.noise.boundaries import boundaries
from sweepax.kernels.noise.control import End, Pace, least_step
from sweepax.kernels.noise.methods import Terms
from sweepax.kernels.system import Vector, dot, greatest, larger, smaller, some

_DEVIATIONS = 4  # of the step's noise, to either side
_STRAY = 1 / 6  # of a signal's size. With much more, one of a small range could hide a crossing


def looked_ahead(
    terms: Terms, share: Array | float, pace: Pace, cell: Array, at: End, room: Array
) -> Pace:
    """With a step that is short enough for what it could meet, within a time `room`."""
    least, wanted = least_step(cell, at.t), smaller(pace.h, room)

    def tried(state: tuple[Array, Array]) -> tuple[Array, Array]:
        h, ahead = state[0], _Ahead(terms, pace, at, state[0])
        # At a jump no step may be short enough, so each measure stops at some share of `least`.
        excesses = (
            smaller(ahead.swerve() * h / (2 * share), h / least),
            smaller(ahead.curvature() / _STRAY, 64 * h / least),
            smaller(ahead.steepness() * h / (2 * share), 1024 * h / least),
        )
        excess = greatest(excesses)
        return jnp.where(excess > 1, h / smaller(2 * excess, 16), h), excess > 1

    h, _ = lax.while_loop(lambda state: state[1], tried, (wanted, (least > 0) & (wanted > 0)))
    return pace._replace(h=jnp.where(h < wanted, h, pace.h))


class _Ahead:
    """Each state is measured by how far it has lately moved, whatever its unit."""

    def __init__(self, terms: Terms, pace: Pace, at: End, h: Array) -> None:
        self._terms, self._pace, self._at, self._h = terms, pace, at, h
        t, y = at.t + h, stage(at.y, h, (1.0,), [at.slope])
        self._centre = End(t, y, terms.drift(t, y))
        self._way = tuple(_DEVIATIONS * jnp.sqrt(h) * x for x in terms.kick(*at[:2], pace.signs))
        self._places = [stage(y, side, (1.0,), [self._way]) for side in (1, -1)]

    def swerve(self) -> Array:
        """How much the drift changes on the way that it alone would lead."""
        states = zip(self._at.slope, self._centre.slope, self._pace.reach, strict=True)
        return greatest(
            _known(abs(b - a) / larger(self._h * abs(a), reach)) for a, b, reach in states
        )

    def steepness(self) -> Array:
        """Of the drift's secants along the noise."""
        terms, way, (t, centre, slope) = self._terms, self._way, self._centre
        sizes = map(larger, self._pace.reach, map(jnp.abs, way))
        weights = tuple(_known(x / size / size) for x, size in zip(way, sizes, strict=True))

        def pull(y: Vector, drift: Vector) -> Array:
            return dot(weights, terms.ito_drift(t, y, drift, self._pace.signs))

        middle = pull(centre, slope)
        change = greatest(_known(abs(pull(y, terms.drift(t, y)) - middle)) for y in self._places)
        return _known(change / dot(weights, way))

    def curvature(self) -> Array:
        """How far the boundaries' signals stray from straight lines, over their sizes."""
        system, found = self._terms.system, [0 * self._h]
        for boundary in (x for x in boundaries(system).values() if not x.wraps):
            signals = partial(boundary.signals, self._terms.point)
            for y in map(system.clip, self._places):
                found.extend(self._strays(signals, y))
        return greatest(found)

    def _strays(self, signals: Callable[[Array, Vector], Vector], y: Vector) -> Iterator[Array]:
        """On the way to `y`. What could hide a crossing counts as twice too much."""
        way = self._h, tuple(map(jnp.subtract, y, self._at.y))
        start, end = (self._at[:2], way), ((self._centre.t, y), way)
        lines = zip(*jax.jvp(signals, *start), *jax.jvp(signals, *end), strict=True)
        for near, first, there, last in lines:
            yield _known(abs(there - near - first) / (abs(near) + abs(first)))
            side = jnp.sign(near)
            leaps = leaps_peak(side * near, side * first, side * there, side * last, 0, jnp.inf)
            leaps |= (first * jnp.sign(last) < 0) & (side * there < 0)  # a chord would misplace it
            yield 2 * _STRAY * leaps.astype(near.dtype)
        if unseen := Unseen(signals, Path(*start, *end), ENDS):
            bump = unseen.matters(
                lambda found: some((x.low < x.width) & (x.high > -x.width) for x in found)
            )
            yield 2 * _STRAY * bump.astype(self._h.dtype)


def _known(x: Array) -> Array:
    """An overflow is a finding, but a place where the model has no value is none."""
    return jnp.where(x == x, x, 0)
