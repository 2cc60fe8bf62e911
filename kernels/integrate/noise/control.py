"""Chooses the automatic steps of a noisy flow, and accepts or rejects them.

A step must pass two tests. Its error must be within `rtol` of what it does itself, which keeps each
state's variance right however weak the noise is. And the errors of all the steps must add up to
about `rtol` of each state's range. They add up for as long as the flow remembers them, which is
measured by carrying them along its linearisation. So a long run that isn't damped takes finer
steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.integrate.control import faintest, rough_exp2, rough_log2, step_factor
from sweepax.kernels.integrate.enclosure import Path
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.errors import Errors, Outline, estimate
from sweepax.kernels.integrate.noise.methods import Terms, finite
from sweepax.kernels.integrate.noise.reach import Jumps, Reach, bumps
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.jaxpr.switches import Switches
from sweepax.kernels.system import (
    System,
    Vector,
    dot,
    eps,
    greatest,
    larger,
    smaller,
    some,
)

_FEWEST = 64  # steps in a run, so that its statistics have a path to go by
_BRIEF = 2.0**-40  # of the run. Where a state leaves zero, or at a jump, no step is short enough
_ACCEPTED = 4  # times the error that a step aims at. The place, and so the error, changes at random
_BLIND = 12  # the error of a step that hides something, which makes the next a third of it
_DIGITS = 2  # binary ones, after the first, in the length of a step
_AHEAD = 256  # times as long as the run has gone on, beyond which its end is taken to be no guide

Outputs = Callable[[Point, Array, Vector], Vector]


class Control(NamedTuple):
    """Holds what the controller remembers. Its vectors have the model's own states."""

    h: Array  # the step to try next
    low: Vector  # of each state so far, and then of each output that is watched
    high: Vector
    lasting: Vector  # the sum of errors of one range in each unit of time, as the flow has left it
    signs: tuple[Vector, ...]  # of the latest two steps, if there are several noises

    def length(self, point: Point) -> Array:
        """Gives `h` to a few digits, so that rounding seldom changes the steps, and so the path."""
        bits, spare = np.dtype(f"u{self.h.dtype.itemsize}"), jnp.finfo(self.h.dtype).nmant - _DIGITS
        rounded = (lax.bitcast_convert_type(self.h, bits) + (1 << spare - 1)) >> spare << spare
        return smaller(lax.bitcast_convert_type(rounded, self.h.dtype), _longest(point))

    @property
    def sizes(self) -> Vector:
        return tuple((b - a) / 2 for a, b in zip(self.low, self.high, strict=True))


class Forecast(NamedTuple):
    """Holds what is known of a step before its noise is."""

    step: Outline
    error: Array  # as a share of that allowed. It goes as the square of the step
    brief: Array  # the step is taken whatever its error
    sizes: Vector
    variance: Vector
    shares: Vector  # of each state's range: the errors that add up, with typical signs
    jumps: Jumps
    torn: Array  # no series holds, as where the strength of the noise jumps within reach

    @property
    def is_accepted(self) -> Array:
        return (self.error <= _ACCEPTED) | self.brief

    @property
    def is_steady(self) -> Array:
        """Tells whether the error sets the step's length, so that little changes in one."""
        return (self.error <= _ACCEPTED / 2) & (self.error >= _ACCEPTED**-3)

    def is_belied(self, terms: Terms, t: Array, y: Vector, drift: Vector) -> Array:
        """Tells whether a rare increment has carried a step to where the drift is quite another."""
        step, root, found = self.step, jnp.sqrt(terms.point.rtol), []
        slope = terms.ito_drift(t, y, drift, step.signs)
        for i, (size, jump) in enumerate(zip(self.sizes, self.jumps.drift, strict=True)):
            deviation = jnp.sqrt(self.variance[i])
            most = 2 * (deviation + jump) + root * size + step.travel[i]
            found.append((deviation > 0) & (step.h * abs(slope[i] - step.slopes[2][i]) > most))
        return some(found) & ~self.brief


@dataclass(frozen=True)
class WeakControl:
    order: int  # the weak order of the method
    switches: Switches  # in the states, on which the equations depend
    outputs: Outputs | None  # if their course is wanted too

    def first(self, system: System, point: Point, t: Array, y: Vector) -> Control:
        own, none = y[: len(y) - system.tangents], jnp.zeros((), int)
        signs = (brownian.signs(system.white, point, none + k, t) for k in range(2))
        seen, several = self._seen(point, t, own), not brownian.is_single(system.white)
        lasting = tuple(map(jnp.zeros_like, own))
        return Control(_longest(point), seen, seen, lasting, tuple(signs) if several else ())

    def signs(self, terms: Terms, control: Control, steps: Array) -> Vector:
        """Gives the direction in which to try the noise. A single one has its sides in turn."""
        side = (1 - 2 * (steps & 1)).astype(control.h.dtype)
        return control.signs[0] if control.signs else tuple(side + x for x in terms.silence(side))

    def forecast(
        self, terms: Terms, control: Control, step: Outline, at_root: Array | None
    ) -> Forecast:
        """Judges a step. One that is `at_root` of its noise is of the first order."""
        point, h, own = terms.point, step.h, len(control.lasting)
        others, euler = control.signs[1] if control.signs else (), self.order == 1
        estimated = partial(estimate, terms, step, others=others, euler=euler, early=euler)
        if at_root is None or euler:
            errors, plain = estimated(self.order), jnp.asarray(euler)
        else:
            errors, plain = lax.cond(at_root, lambda: estimated(1), lambda: estimated(2)), at_root

        deviations = tuple(map(jnp.sqrt, errors.variance))
        moves = zip(control.sizes[:own], step.travel, deviations, errors.transfer, strict=False)
        sizes = tuple(larger(a + b + abs(c), size) + faintest(h) for size, a, b, c in moves)
        reach, zeros = Reach(terms, step, errors.variance, control.sizes[:own]), (0 * h,) * own
        blind, jumps = (
            [reach.hides_bump(), reach.blurs_boundary(), reach.spans_bounds()],
            Jumps(zeros, zeros),
        )
        torn = jnp.asarray(False)
        if self.switches:
            lost, jumps = reach.across(self.switches)
            blind.append(lost)
            torn = reach.tears(jumps)
        if self.outputs:
            blind.append(reach.blurs_outputs(partial(self.outputs, point), control.sizes[own:]))

        lasted, errors = (
            jnp.sqrt(_square(control.lasting, sizes)) + h,
            _significant(terms, step, errors, jumps),
        )
        shares = in_run(errors, plain, sizes, ahead(point, step.t + h, lasted))
        found = in_step(point.rtol, step, errors, plain, plain, sizes)
        found.append(jnp.where(h > 0, greatest(shares) * lasted / (h * point.rtol), 0))
        error = jnp.where(some(x != x for x in found), jnp.inf, greatest(found))
        error = error / jnp.square(point.get(STEP_SHARE, 1.0))
        error = jnp.where(some(blind) & (error < _BLIND), _BLIND, error)
        brief = h <= 2 * shortest(point, step.t)
        shares = tuple(
            jnp.where(e < 0, -x, x) for x, e in zip(shares, errors.direction, strict=False)
        )
        torn |= brief & (error > _ACCEPTED)
        return Forecast(step, error, brief, sizes, errors.variance, shares, jumps, torn)

    def is_polynomial(self, terms: Terms, step: Outline) -> bool:
        """Tells whether the flow has nothing to be looked for between its steps."""
        watched = terms.bounds or terms.system.events or self.switches or self.outputs
        return not (watched or bumps(terms, Path(*[(step.t, step.y)] * 4), step.signs))

    def next_step(self, point: Point, control: Control, forecast: Forecast) -> Array:
        step, error = forecast[:2]
        level = rough_log2(larger(eps(error), error))
        # It grows slowly, since the path soon returns to where it needed short steps.
        factor = jnp.where(level > 0, step_factor(2 * level, 0 * level, 2), rough_exp2(-level / 16))
        # A step that a sample or a switch in time has cut short says little of the next.
        cut, factor = step.h < 0.75 * control.h, smaller(factor, 2)
        h = jnp.where(cut, step.h, control.h) * factor
        h = jnp.where(cut & (level <= 0), larger(h, control.h), h)
        return smaller(larger(h, shortest(point, step.t + step.h)), _longest(point))

    def onward(
        self,
        point: Point,
        old: Control,
        forecast: Forecast,
        t: Array,
        y: Vector,
        lasting: Vector,
        signs: Vector,
    ) -> Control:
        """Remembers the steps that a forecast has served, given how they end."""
        h, sizes = t - forecast.step.t, forecast.sizes
        seen, lasting = self._seen(point, t, y[: len(sizes)]), finite(lasting)
        error = forecast.shares
        lasting = tuple(map(jnp.divide, lasting, sizes))
        # The worst case is that errors add up, and in chaos none lasts longer than the run.
        weight = jnp.where(dot(error, lasting) < 0, -h, h) * lax.rsqrt(dot(error, error))
        lasting = tuple(map(jnp.add, lasting, finite(weight * x for x in error)))
        share = smaller(t * lax.rsqrt(dot(lasting, lasting)), 1)
        return Control(
            old.h,
            tuple(map(smaller, seen, old.low)),
            tuple(map(larger, seen, old.high)),
            finite(share * x * size for x, size in zip(lasting, sizes, strict=True)),
            (signs, *old.signs[:1])[: len(old.signs)],
        )

    def _seen(self, point: Point, t: Array, y: Vector) -> Vector:
        return y + finite(self.outputs(point, t, y)) if self.outputs else y


def _significant(terms: Terms, step: Outline, errors: Errors, jumps: Jumps) -> Errors:
    """Leaves out what is rounding, what is below `atol`, and what a switch has been judged for."""
    point, h, rows = terms.point, step.h, []
    magnitudes = measure(terms.system.rhs, point, step.t, step.y).magnitudes
    known: Any = zip_longest(step.y, magnitudes, *jumps, fillvalue=0)
    for (x, magnitude, drift, noise), row in zip(known, zip(*errors, strict=True), strict=True):
        own = Errors(*row)
        floor = 4 * eps(h) * h * magnitude + (0 if point.atol is None else point.atol)
        blur = jnp.square(floor + 4 * eps(h) * abs(x))
        moves = (_beyond(abs(e), 2 * drift, floor) for e in row[:3])
        squares = (_beyond(e, noise * noise, blur) for e in (own.spread, own.crossed))
        rows.append((*moves, own.variance, *squares, own.direction, own.stirred))
    return Errors(*zip(*rows, strict=True))


def _beyond(error: Any, known: Any, floor: Array) -> Array:
    return jnp.where(error - known <= floor, 0, error - known)


def in_step(
    rtol: Array, step: Outline, errors: Errors, plain: Array, held: Array, sizes: Vector
) -> list[Array]:
    """Gives the errors as shares of what the step allows.

    A `plain` step is of the first order in what the drift makes of the noise, and a `held` one in
    how the noise changes.
    """
    found = []
    for i, (x, travel) in enumerate(zip(step.y, step.travel, strict=True)):
        mean, transfer, feedback, variance, spread = (e[i] for e in errors[:5])
        deviation, blur = jnp.sqrt(variance), 4 * eps(x) * abs(x) + faintest(x)
        # A slope that leaves zero at a kink has no scale of its own, nor has a noise at its zero.
        slight = rtol * smaller(abs(x), sizes[i]) if i < len(sizes) else 0
        found.append(mean / (rtol * (travel / 4 + deviation + slight) + blur))
        # The errors in a variance are about z/2 and z²/4, where z is a rate times the step.
        first = 2 * rtol * (transfer + jnp.sqrt(feedback * deviation))
        second = 4 * rtol * (deviation + travel + transfer)
        found.append(feedback / (jnp.where(plain, first, second) + blur))
        # A series in the noise must also hold far out among the increments, or a sign could flip.
        square = variance + travel * travel
        # None holds where the noise carries another state to a root of this one's strength.
        rooted = smaller(slight * slight, errors.stirred[i])
        allowed = jnp.where(held, 2 * rtol * square + slight * slight, rtol / 8 * square + rooted)
        found.append(spread / (allowed + faintest(x)))
    return found


def in_run(errors: Errors, plain: Array, sizes: Vector, ahead: Array) -> Vector:
    """Gives each state's weak error as a share of its range, times how far `ahead` it counts.

    An error of the first order is a fixed share of a state that is leaving zero, which will have
    outgrown it before it can count for long.
    """
    found, soon = [], smaller(ahead, _ACCEPTED)
    for i, size in enumerate(sizes):
        mean, transfer, _, variance, spread, crossed = (e[i] for e in errors[:6])
        first = crossed + jnp.where(plain, spread + transfer * jnp.sqrt(variance), 0)
        second = jnp.where(plain, 0, spread + transfer * transfer / 3)
        found.append((ahead * mean + (ahead * second + soon * first) / size) / size)
    return tuple(found)


def ahead(point: Point, t: Array, lasted: Array) -> Array:
    """Tells how many times as long errors will last as the earlier ones have `lasted`.

    If that is all the time so far, they count for 2·√(t·t_end). Their shares then add up to one
    over the whole run, and yet a run that is soon stopped pays little for a distant end.
    """
    times = smaller(2 * jnp.sqrt(point.t_end / t), _AHEAD) * jnp.square(lasted / t)
    begun = smaller(t / (point.rtol * point.rtol * point.t_end), 1)  # no range is known before
    return begun * smaller(larger(times, 1), point.t_end / lasted)


def _square(vector: Vector, sizes: Vector) -> Array:
    shares = tuple(map(jnp.divide, vector, sizes))
    return dot(shares, shares)


def _longest(point: Point) -> Array:
    h = point.t_end / _FEWEST
    return (h if point.max_dt is None else smaller(point.max_dt, h)) * point.get(STEP_SHARE, 1.0)


def shortest(point: Point, t: Array) -> Array:
    return larger(_BRIEF * point.t_end, 4 * eps(t) * t)
