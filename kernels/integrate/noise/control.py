"""Chooses the automatic step of a noisy flow: a small share of the model's shortest time scale.

A step is chosen before its noise is drawn, so the choice can't bias the path
(Fang and Giles, Ann. Appl. Probab. 30, 2020). Each measure is free of the states' units.

Derivatives tell only of the place where the path is. From a flat stretch, a long step would leap
into a steep wall, or right across a curved boundary. So `looked_ahead` also tries the places to
which the next step could carry it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.integrate.enclosure import ENDS, Path, Unseen
from sweepax.kernels.integrate.events.signals import leaps_peak
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise.boundaries import boundaries
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.system import (
    Vector,
    choose,
    counted,
    dot,
    eps,
    greatest,
    larger,
    largest,
    smaller,
    some,
)

_CELLS = 32  # at least, in a run
_FIRST = 2.0**-24  # of the run: the longest first step, from which the steps grow
_LOOKS, _STILL = 32, 4  # at the equations before the run, and of those, at the start itself
_DEEPEST = 2.0**-10  # of a cell: how far a root's noise may shorten the step as it nears zero
_YOUNG = 16  # steps, within which a run is still finding its pace
_TURN = 0.2  # radians of a forcing's cycle, in a step
_FORGET, _KEPT = 0.95, 0.995  # what is left after a step of a mean, and of a maximum
_DEVIATIONS = 4  # of the step's noise, to either side
_STRAY = 1 / 6  # of a signal's size. With much more, one of a small range could hide a crossing


class Radius(NamedTuple):
    """Finds a Jacobian's spectral radius by power iteration, carried on as the state moves."""

    direction: Vector
    stretch: Array
    value: Array  # over two stretches, since a pair of complex roots makes them alternate

    @classmethod
    def first(cls, y: Vector) -> "Radius":
        zero = jnp.zeros((), y[0].dtype)
        return cls(tuple(map(jnp.add, map(jnp.zeros_like, y), _scattered(y))), zero, zero)

    def onward(self, function: Callable[[Vector], Vector], y: Vector) -> "Radius":
        image = jax.jvp(function, (y,), (self.direction,))[1]
        image = tuple(jnp.where(jnp.isfinite(x), x, 0) for x in image)
        stretch = largest(image)
        factor = jnp.where(stretch > 0, 1 / stretch, 0)
        direction = (factor * x + 1e-6 * z for x, z in zip(image, _scattered(y), strict=True))
        return Radius(tuple(direction), stretch, jnp.sqrt(stretch * self.stretch))


def _scattered(y: Vector) -> list[np.ndarray]:
    pairs = zip(counted(y), y, strict=True)
    return [np.asarray((1 + k * 0.618034 % 1) * (1 - k % 2 * 2), x.dtype) for k, x in pairs]


class StepSize(NamedTuple):
    h: Array  # the longest next step
    ceiling: Array  # that the terms' changes along the path have set, and that rises slowly
    radius: Radius
    kicks: Radius  # the same for the strength of the noise
    moved: Vector  # how far each state is from its recent mean
    reach: Vector  # and the furthest that it has lately been
    forcing: Vector  # the greatest recent rate at which time itself changes each slope
    signs: Vector  # the last step's, as a direction in which to try the noise


def first_pace(terms: Terms, share: float, y: Vector, signs: Vector) -> tuple[Array, StepSize]:
    """Gives the length of the path's cells, and the first step.

    A start may lie in a brief, fast transient. So the cell suits either the start or a state that
    has relaxed from it, whichever allows more.
    """
    t_end = terms.point.t_end
    t = jnp.zeros_like(t_end)
    drift, kick = partial(terms.drift, t), lambda y: terms.diffusion(t, y, signs)

    def look(number: Array, state: tuple) -> tuple:
        y, slopes, kicks, at_start, _ = state
        slopes, kicks = slopes.onward(drift, y), kicks.onward(kick, y)
        rate = larger(slopes.value, jnp.square(kicks.value))
        moves = (number >= _STILL) & (rate * t_end > 1)
        y = choose(moves, terms.system.clip(stage(y, 1 / rate, (1.0,), [drift(y)])), y)
        return y, slopes, kicks, jnp.where(number < _STILL, rate, at_start), rate

    radius = Radius.first(y)
    *_, at_start, relaxed = lax.fori_loop(0, _LOOKS, look, (y, radius, radius, t, t))
    rate = jnp.where((relaxed > 0) & (relaxed < at_start), relaxed, at_start)
    longest = smaller(t_end / _CELLS, terms.point.get("solver.max_dt", jnp.inf))
    cell = _power_of_two(jnp.where(t_end > 0, smaller(longest, share / rate), 1))
    zeros = tuple(map(jnp.zeros_like, y))
    first = smaller(_FIRST * t_end, share / at_start / 16)
    forcing = () if terms.system.autonomous else zeros
    return cell, StepSize(first, cell, radius, radius, zeros, zeros, forcing, signs)


def _power_of_two(x: Array) -> Array:
    """Gives the greatest power of two that doesn't exceed `x`. Its multiples are exact."""
    bits, digits = np.dtype(f"u{x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, bits) >> digits << digits, x.dtype)


class End(NamedTuple):
    """Holds either end of a step."""

    t: Array
    y: Vector
    slope: Vector


def next_pace(
    terms: Terms,
    share: Array | float,
    pace: StepSize,
    cell: Array,
    ends: tuple[End, End],
    signs: Vector,
) -> StepSize:
    """The Jacobian sets the step. Terms that change faster along the path than it shows, and
    forcing that changes fast in time, shorten it."""
    (a, b), h = ends, ends[1].t - ends[0].t
    radius = pace.radius.onward(partial(terms.drift, b.t), b.y)
    moved = tuple(_FORGET * x + (q - p) for x, p, q in zip(pace.moved, a.y, b.y, strict=True))
    reach = _recent(pace.reach, moved)
    bend = _change(a.slope, b.slope, reach) * h / (0.8 * share)
    sizes = _sizes(terms, reach, ends, smaller(1 / radius.value, b.t))
    swell = _change(terms.diffusion(a.t, a.y, signs), terms.diffusion(b.t, b.y, signs), sizes)
    excess = larger(bend, swell * swell * h / (0.64 * share))
    for angle in terms.system.angles:  # whose statistics must see every part of a turn
        turned = largest((b.y[angle.state] - a.y[angle.state],)) / angle.turn
        excess = larger(excess, 8 * turned)
    least, forcing = _least_step(cell, b.t), pace.forcing
    if forcing:
        noise = tuple(x / jnp.sqrt(cell) for x in map(jnp.ones_like, signs))
        forcing, turned, felt = _turns(terms, forcing, ends, reach, noise)
        excess, least = larger(excess, turned), smaller(h / felt, least)
    # A rough place, such as a jump in the drift, is likely to be met again.
    raised = smaller(pace.ceiling * jnp.where(_YOUNG * pace.ceiling > b.t, 2, 1.02), cell)
    lowered = larger(smaller(pace.h, h / excess), larger(pace.h / 8, smaller(least, pace.h)))
    ceiling = jnp.where(excess > 1, lowered, raised)
    longest = smaller(share / radius.value, smaller(ceiling, 4 * pace.h))
    kicks = pace.kicks.onward(partial(_unguarded_diffusion, terms, b.t, signs), b.y)
    longest = smaller(larger(share / jnp.square(kicks.value), least), longest)
    return StepSize(longest, ceiling, radius, kicks, moved, reach, forcing, signs)


def renewed_pace(
    terms: Terms, share: Array | float, pace: StepSize, cell: Array, at: End
) -> StepSize:
    """Renews the pace after a switch in time or a reset, which may leave a far faster model."""
    drift, kick = partial(terms.drift, at.t), lambda y: terms.diffusion(at.t, y, pace.signs)

    def look(_: Array, radii: tuple[Radius, Radius]) -> tuple[Radius, Radius]:
        return radii[0].onward(drift, at.y), radii[1].onward(kick, at.y)

    slopes, kicks = lax.fori_loop(0, _STILL, look, (pace.radius, pace.kicks))
    least = _least_step(cell, at.t + pace.h)  # or a root's noise near zero would stop the run
    h = smaller(larger(share / jnp.square(kicks.value), least), pace.h)
    return pace._replace(h=smaller(share / slopes.value, h), radius=slopes, kicks=kicks)


def _least_step(cell: Array, t: Array) -> Array:
    return _DEEPEST * smaller(cell, t)


def _sizes(terms: Terms, reach: Vector, ends: tuple[End, End], time_scale: Array) -> Vector:
    """A state's distance from zero is a scale too, where its noise dies away towards there.

    What lies well below the level that its inflow sustains isn't worth resolving.
    """
    (a, b), sizes = ends, list(reach)
    for i in terms.system.guarded:
        level, floor = (a.y[i] + b.y[i]) / 2, smaller(a.slope[i], b.slope[i]) * time_scale / 2
        sizes[i] = jnp.where(level < floor, floor, smaller(reach[i], level / 2))
    return tuple(sizes)


def _unguarded_diffusion(terms: Terms, t: Array, signs: Vector, y: Vector) -> Vector:
    """A nonnegative state's noise is watched by its size instead, which allows for a root."""
    states = zip(terms.diffusion(t, y, signs), terms.system.nonnegative, strict=True)
    return tuple(jnp.zeros_like(x) if guarded else x for x, guarded in states)


def _turns(
    terms: Terms, forcing: Vector, ends: tuple[End, End], reach: Vector, noise: Vector
) -> tuple[Vector, Array, Array]:
    """Gives the forcing's recent size, and how far it turned in a step: in all, and as felt.

    They feel no flicker in its last digit, as where a `tanh` levels off, which no step resolves.
    """
    y, h = ends[1].y, ends[1].t - ends[0].t
    # At one state, or the roughness of the path would pass for a turn.
    first, second = (_by_time(terms, end.t, y, noise) for end in ends)
    forcing = _recent(_recent(forcing, first), second)
    felt = tuple(larger(eps(h) * largest((*y, *reach)) / (h * h), x) for x in forcing)
    return forcing, _change(first, second, forcing) / _TURN, _change(first, second, felt) / _TURN


def _by_time(terms: Terms, t: Array, y: Vector, noise: Vector) -> Vector:
    return jax.jvp(lambda t: terms.driven(t, y, noise), (t,), (jnp.ones_like(t),))[1]


def _recent(sizes: Vector, new: Vector) -> Vector:
    fresh = (jnp.where(jnp.isfinite(x), jnp.abs(x), 0) for x in new)
    return tuple(larger(_KEPT * size, x) for size, x in zip(sizes, fresh, strict=True))


def _change(before: Vector, after: Vector, sizes: Vector) -> Array:
    """Gives the greatest change in any element, as a share of its size."""
    shares = (jnp.abs(b - a) / size for a, b, size in zip(before, after, sizes, strict=True))
    return greatest(jnp.where(jnp.isfinite(x), x, 0) for x in shares)


def looked_ahead(
    terms: Terms, share: Array | float, pace: StepSize, cell: Array, at: End, room: Array
) -> StepSize:
    """Shortens the next step to suit what it could meet, within a time `room`."""
    least, wanted = _least_step(cell, at.t), smaller(pace.h, room)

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

    def __init__(self, terms: Terms, pace: StepSize, at: End, h: Array) -> None:
        self._terms, self._pace, self._at, self._h = terms, pace, at, h
        t, y = at.t + h, stage(at.y, h, (1.0,), [at.slope])
        self._centre = End(t, y, terms.drift(t, y))
        self._way = tuple(
            _DEVIATIONS * jnp.sqrt(h) * x for x in terms.diffusion(*at[:2], pace.signs)
        )
        self._places = [stage(y, side, (1.0,), [self._way]) for side in (1, -1)]

    def swerve(self) -> Array:
        """Tells how much the drift changes on the way that it alone would lead."""
        states = zip(self._at.slope, self._centre.slope, self._pace.reach, strict=True)
        return greatest(
            _known(abs(b - a) / larger(self._h * abs(a), reach)) for a, b, reach in states
        )

    def steepness(self) -> Array:
        """Gives the steepness of the drift's secants along the noise."""
        terms, way, (t, centre, slope) = self._terms, self._way, self._centre
        sizes = map(larger, self._pace.reach, map(jnp.abs, way))
        weights = tuple(_known(x / size / size) for x, size in zip(way, sizes, strict=True))

        def pull(y: Vector, drift: Vector) -> Array:
            return dot(weights, terms.ito_drift(t, y, drift, self._pace.signs))

        middle = pull(centre, slope)
        change = greatest(_known(abs(pull(y, terms.drift(t, y)) - middle)) for y in self._places)
        return _known(change / dot(weights, way))

    def curvature(self) -> Array:
        """Tells how far the boundaries' signals stray from straight lines, over their sizes."""
        system, found = self._terms.system, [0 * self._h]
        for boundary in (x for x in boundaries(system).values() if not x.wraps):
            signals = partial(boundary.signals, self._terms.point)
            for y in map(system.clip, self._places):
                found.extend(self._strays(signals, y))
        return greatest(found)

    def _strays(self, signals: Callable[[Array, Vector], Vector], y: Vector) -> Iterator[Array]:
        """Yields the strays on the way to `y`. What could hide a crossing counts double."""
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
