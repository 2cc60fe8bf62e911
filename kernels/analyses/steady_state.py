"""The state at which the system comes to rest.

A given tolerance bounds every |dy/dt|, or every change that a map makes. That test can't tell rest
from a slow passage, as past a saddle or while an invader is still very rare: a smaller one can.

Otherwise each state is judged by its own sizes. It rests if its slope is only rounding; or if its
slope has died away, and it has stopped drifting; or if it has all but vanished, and would go on
falling. A field is judged as a whole, and an array state element by element. Since a slow process
can hide beneath those tests, a Newton correction then confirms the rest of a flow or a map.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.angles import difference
from sweepax.kernels.context import ABSENT, Point
from sweepax.kernels.integrate.delays.lags import without_delays
from sweepax.kernels.integrate.enclosure import NO_DERIVATIVE
from sweepax.kernels.integrate.loop import Observation, Observer, Verdicts, follow
from sweepax.kernels.integrate.methods.method import slope_at
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, within
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.jaxpr.tracing import equations, to_jaxpr
from sweepax.kernels.linear.jacobian import shifted
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.program import Program
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    Quantity,
    Shapes,
    System,
    Vector,
    eps,
    every,
    larger,
    largest,
    least,
    smaller,
    some,
)

_SINGLE = 100  # how much looser the test is in float32
_DRIFT = 1e3  # tolerances by which a state may still change, in as long again as the run so far
_RATTLE = 64
_PATIENCE = 2
_DEEPEST = 1e-5  # share of the tolerance to which a large slope is followed down


class Extremes(NamedTuple):
    """Holds the extremes of each state, over the run so far."""

    low: Vector
    high: Vector
    speed: Vector
    calm: Array  # when it first passed the test

    @classmethod
    def empty(cls, t: Array, shapes: Shapes) -> "Extremes":
        """`shapes` are those of what is judged: () for a whole field."""
        zeros = tuple(jnp.zeros(shape, t.dtype) for shape in shapes)
        return cls(zeros, zeros, zeros, jnp.full_like(t, jnp.inf))

    def including(self, at: Position) -> "Extremes":
        speeds = (jnp.where(jnp.isfinite(dx), dx, 0) for dx in self.largest(at.slope))
        return Extremes(
            tuple(map(smaller, self.low, self.judged(jnp.min, at.y))),
            tuple(map(larger, self.high, self.judged(jnp.max, at.y))),
            tuple(map(larger, self.speed, speeds)),
            self.calm,
        )

    def judged(self, over_cells: Callable[[Array], Array], vector: Iterable[Array]) -> Vector:
        pairs = zip(vector, self.low, strict=True)
        return tuple(over_cells(x) if x.ndim > like.ndim else x for x, like in pairs)

    def largest(self, vector: Vector) -> Vector:
        return self.judged(jnp.max, map(jnp.abs, vector))


def rests(
    system: System, point: Point, at: Position, seen: Extremes, confirmed: bool = False
) -> tuple[Array, Extremes]:
    """Slopes that pass, but are above the tolerance as plain numbers, are followed a while yet."""
    share = point["analysis.tolerance"] * (_SINGLE if at.t.dtype == jnp.float32 else 1)
    seen = seen.including(at)
    passes = _passes(system, point, at, seen, share)
    seen = seen._replace(calm=jnp.where(passes & (at.t > 0), smaller(at.t, seen.calm), seen.calm))
    waited = (at.t >= smaller(_PATIENCE * seen.calm, point.t_end)) | (at.t == 0)
    holds = passes & (waited | (largest(at.slope) < share))
    if not confirmed:
        return holds, seen
    check = partial(_is_near, system, point, at, seen, share)
    return rarely(holds, check, holds, cheap=False), seen


def _is_near(system: System, point: Point, at: Position, seen: Extremes, share: Array) -> Array:
    """Tells whether an implicit Euler step over the time left would leave the states in place.

    That is Newton's correction for any mode that has time to act, and it stays finite where a
    conserved total makes the Jacobian singular. The time is cut to what rounding lets it tell.
    """
    motion, y = partial(_motion, system), at.y
    if any(
        x.primitive.name in NO_DERIVATIVE for x in equations(to_jaxpr(motion, point, at.t, y)[0])
    ):
        return jnp.asarray(True)
    slopes, magnitudes, _ = measure(motion, point, at.t, y)
    tiny = jnp.finfo(at.t.dtype).tiny
    peaks = tuple(map(larger, seen.high, (-x for x in seen.low)))
    allowed = tuple(
        share * (_DRIFT * jnp.abs(x) + peak) + tiny for x, peak in zip(y, peaks, strict=True)
    )
    told = (
        x / (_RATTLE * eps(at.t) * terms + tiny)
        for x, terms in zip(allowed, magnitudes, strict=True)
    )
    time = smaller(least(told), point.t_end - at.t)
    solve = shifted(partial(motion, point, at.t), y, 1.0, time, allowed).solve
    rates = solve(slopes)
    # Near a root the next correction is far shorter (Kantorovich). In a slow passage it isn't.
    there = motion(point, at.t, tuple(x + time * rate for x, rate in zip(y, rates, strict=True)))
    again = zip(
        solve(tuple(map(jnp.subtract, there, rates))), rates, magnitudes, peaks, strict=True
    )
    slow = (
        time * (jnp.abs(next_) - jnp.abs(rate) / 8 - _RATTLE * eps(at.t) * terms) > share * peak
        for next_, rate, terms, peak in again
    )
    # One that falls as a power of time has only part of its way in a correction, and is let be.
    falls = [
        (time * rate / x < 0) & (time * rate / x > -0.75) for x, rate in zip(y, rates, strict=True)
    ]
    small = (jnp.abs(x) <= jnp.sqrt(share) * peak for x, peak in zip(y, peaks, strict=True))
    bound = tuple(map(jnp.logical_and, falls, small))
    fed = motion(point, at.t, tuple(map(_emptied, bound, y)))
    return every(
        ~jnp.where(gone, jnp.abs(time * feed) > most, passing | (jnp.abs(time * rate) > most))
        for rate, feed, gone, passing, most in zip(rates, fed, bound, slow, allowed, strict=True)
    )


def _emptied(gone: Array, x: Array) -> Array:
    """Takes a state far closer to zero, where a quotient still has a value."""
    return jnp.where(gone, float(jnp.finfo(x.dtype).tiny) ** 0.25 * x, x)


def _passes(system: System, point: Point, at: Position, seen: Extremes, share: Array) -> Array:
    ended, roundings = at.t >= point.t_end, _RATTLE * eps(at.t) * at.steps.astype(at.t.dtype)
    magnitudes = seen.largest(measure(partial(_motion, system), point, at.t, at.y).magnitudes)
    still, faded = [], []
    states = zip(seen.largest(at.y), seen.largest(at.slope), magnitudes, *seen[:3], strict=True)
    for size, speed, magnitude, low, high, fastest in states:
        drift, peak, calm = speed * smaller(at.t, seen.calm), larger(high, -low), share * fastest
        # A slow process shows only when the slope of a much faster one has fallen below its own.
        quiet = speed <= jnp.where(ended, calm, smaller(calm, larger(share, _DEEPEST * calm)))
        # A solver rattles by some tens of roundings, which in float32 can exceed the tolerance.
        rattles = (speed <= _RATTLE * eps(at.t) * magnitude) | (drift <= roundings * size)
        slow = quiet | (rattles & (speed <= 1e-4 * fastest))
        centred = (low < 0) & (high > 0) & (size <= 1e-4 * peak) & rattles
        settled = slow & (drift <= _DRIFT * share * jnp.where(centred, peak, size))
        still.append(settled | (speed <= 4 * eps(at.t) * magnitude))
        # What falls as a power of time, and not exponentially, would take for ever to vanish.
        power = (size < 8 * drift) & (drift < 4 * size) & (size <= jnp.sqrt(share) * peak)
        faded.append(~still[-1] & (speed <= calm) & (power | (size <= share * peak)))
    candidate = every(map(jnp.logical_or, still, faded))
    if not system.autonomous:
        return candidate
    vanishing = candidate & some(faded)
    check = partial(_stays_gone, system, point, at, seen, faded, share)
    return lax.cond(vanishing, check, lambda: candidate)


def _stays_gone(
    system: System, point: Point, at: Position, seen: Extremes, faded: list[Array], share: Array
) -> Array:
    """Tells whether, far closer to zero, none that has faded is fed or grows, and none moves."""
    y = tuple(map(_emptied, faded, at.y))
    slopes, magnitudes, *_ = measure(partial(_motion, system), point, at.t, y)
    rises = seen.judged(jnp.sum, (jnp.sign(x) * dx for x, dx in zip(at.y, slopes, strict=True)))
    sizes = seen.largest(slopes), seen.largest(magnitudes)
    holds = []
    for gone, rise, speed, magnitude, low, high, fastest in zip(
        faded, rises, *sizes, *seen[:3], strict=True
    ):
        falls = (rise <= 0) | ((low < 0) & (high > 0))  # or it spirals in
        holds.append(jnp.where(gone, falls, speed <= _DRIFT * share * (magnitude + fastest)))
    return every(holds)


def _motion(system: System, point: Point, t: Array, y: Vector) -> Vector:
    if system.discrete:
        return difference(system.angles, system.clip(system.rhs(point, t, y)), y)
    return slope_at(system, point, t, y)


def steady_state(stepper: Stepper, stop: Quantity | None, absolute: bool) -> Program:
    """Runs until rest, by an `absolute` tolerance for the slopes or by the test without units."""
    return follow(stepper, _Rest(stepper.system, absolute), stop=stop, ending=Status.NOT_CONVERGED)


class _Calm(NamedTuple):
    holds: Array = ABSENT  # by the test without units
    seen: Extremes = ABSENT
    since: Array = ABSENT  # with delays, the test must hold throughout the longest


class _Rest(Observer):
    def __init__(self, system: System, absolute: bool) -> None:
        self._absolute, self._delays = absolute, None if system.discrete else system.delays
        self._system = without_delays(system) if self._delays else system

    def init(self, point: Point, start: Position) -> _Calm:
        seen = ABSENT if self._absolute else Extremes.empty(start.t, self._system.shapes)
        since = start.t + jnp.inf if self._delays else ABSENT
        return self.observe(point, Step(start, start), _Calm(seen=seen, since=since)).memory

    def observe(self, point: Point, step: Step, calm: _Calm) -> Observation:
        at, own = step.end, len(self._system.shapes)
        if not self._absolute:
            present = at._replace(y=at.y[:own], slope=at.slope[:own])
            # Equations that use the time are tested only at the end, when none is left.
            confirmed = self._system.autonomous and step.end is not step.start
            calm = _Calm(
                *rests(self._system, within(point, at), present, calm.seen, confirmed), calm.since
            )
        if self._delays:
            since = jnp.where(self._holds(point, at, calm), smaller(at.t, calm.since), jnp.inf)
            calm = calm._replace(since=since)
        return Observation(calm)

    def verdicts(self, point: Point, at: Position, calm: _Calm) -> Verdicts:
        if (
            self._delays
        ):  # strictly longer, since a jump at the calm's start is felt after the delay
            holds = at.t * (1 - 64 * eps(at.t)) > calm.since + self._delays.longest(point)
        else:
            holds = self._holds(point, at, calm)
        # A calm moment proves nothing of equations that depend on time.
        return [(holds if self._system.autonomous else holds & (at.t >= point.t_end), Status.OK)]

    def _holds(self, point: Point, at: Position, calm: _Calm) -> Array:
        slopes, tolerance = at.slope[: len(self._system.shapes)], point["analysis.tolerance"]
        return every(jnp.abs(dx) < tolerance for dx in slopes) if self._absolute else calm.holds
