"""The test for rest where no tolerance is given: each state is judged by its own sizes.

A state rests if its slope is only rounding; or if its slope has died away, and it has stopped
drifting; or if it has all but vanished, and would go on falling. A field is judged as a whole,
and an array state element by element.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.angles import difference
from sweepax.kernels.integrate.delays.lags import without_delays
from sweepax.kernels.integrate.loop import Verdicts, run_until
from sweepax.kernels.integrate.methods.runge_kutta import slope_at
from sweepax.kernels.integrate.stepper import Position, Stepper, is_jumping
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.program import Point, Program, Turn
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
    smaller,
    some,
)

_SINGLE = 100  # how much looser the test is in float32
_DRIFT = 1e3  # tolerances by which a state may still change, in as long again as the run so far
_RATTLE = 64
_PATIENCE = 2
_DEEPEST = 1e-5  # share of the tolerance to which a large slope is followed down


class Extremes(NamedTuple):
    """Of each state, over the run so far."""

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


def rests(system: System, point: Point, at: Position, seen: Extremes) -> tuple[Array, Extremes]:
    """Slopes that pass, but are above the tolerance as plain numbers, are followed a while yet."""
    share = point["analysis.tolerance"] * (_SINGLE if at.t.dtype == jnp.float32 else 1)
    seen = seen.including(at)
    passes = _passes(system, point, at, seen, share)
    seen = seen._replace(calm=jnp.where(passes & (at.t > 0), smaller(at.t, seen.calm), seen.calm))
    waited = (at.t >= smaller(_PATIENCE * seen.calm, point["t_end"])) | (at.t == 0)
    return passes & (waited | (largest(at.slope) < share)), seen


def _passes(system: System, point: Point, at: Position, seen: Extremes, share: Array) -> Array:
    ended, roundings = at.t >= point["t_end"], _RATTLE * eps(at.t) * at.steps.astype(at.t.dtype)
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
    """Far closer to zero, none that has faded is fed or grows, and the others still rest."""
    closer = float(jnp.finfo(at.t.dtype).tiny) ** 0.25
    y = tuple(jnp.where(gone, closer * x, x) for gone, x in zip(faded, at.y, strict=True))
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


def steady_state(stepper: Stepper, stop: Quantity | None = None) -> Program:
    """Stop once every |dy/dt|, or every change that a map makes, is below the tolerance.

    The test can't tell rest from a slow passage, as past a saddle or while an invader is still
    very rare: a smaller tolerance can. A calm moment proves nothing of equations that depend on
    time, so those are tested at `t_end` alone.
    """

    def verdicts(point: Point, position: Position) -> Verdicts:
        tolerance = point["analysis.tolerance"]
        calm = every(jnp.abs(dx) < tolerance for dx in position.slope)
        ended = position.t >= point["t_end"]
        steady = calm if stepper.system.autonomous else calm & ended
        return [(steady, Status.OK), (ended, Status.NOT_CONVERGED)]

    return run_until(stepper, verdicts, stop)


def steady_state_in_any_units(stepper: Stepper, stop: Quantity | None = None) -> Program:
    """The same, with the test of `rest.py`, for which the tolerance is a share."""
    system = stepper.system
    run = run_until(
        stepper, lambda point, at: [(at.t >= point["t_end"], Status.NOT_CONVERGED)], stop
    )

    def judged(point: Point, at: Position, seen: Extremes) -> Turn:
        resting, seen = rests(system, stepper.within(point, at), at, seen)
        due = at.status == Status.NOT_CONVERGED.value
        if system.autonomous:
            due |= (at.status == Status.PENDING.value) | (at.status == Status.MAX_STEPS.value)
        due &= ~is_jumping(at)
        status = jnp.where(due & resting, Status.OK.value, at.status)
        return Turn((at._replace(status=status), seen), status != Status.PENDING.value)

    def init(point: Point) -> Turn:
        start = run.init(point).state
        return judged(point, start, Extremes.empty(start.t, system.shapes))

    return replace(
        run,
        init=init,
        step=lambda point, state: judged(point, run.step(point, state[0]).state, state[1]),
        finish=lambda point, state: run.finish(point, state[0]),
    )


_State = tuple[Position, Extremes, Array]  # the last is when the present calm began


def delayed_steady_state(stepper: Stepper, stop: Quantity | None, absolute: bool) -> Program:
    """With an `absolute` tolerance for the slopes, or else with the test that needs no units."""
    system, plain = stepper.system, without_delays(stepper.system)
    own = system.delays.own
    run = run_until(
        stepper, lambda point, at: [(at.t >= point["t_end"], Status.NOT_CONVERGED)], stop
    )

    def judged(point: Point, at: Position, seen: Extremes, since: Array) -> Turn:
        present = at._replace(y=at.y[:own], slope=at.slope[:own])
        if absolute:
            calm = every(jnp.abs(dx) < point["analysis.tolerance"] for dx in present.slope)
        else:
            calm, seen = rests(plain, stepper.within(point, at), present, seen)
        since = jnp.where(calm, smaller(at.t, since), jnp.inf)
        # Strictly longer, since a jump at the calm's start is felt only after the delay.
        lasted = at.t * (1 - 64 * eps(at.t)) > since + system.delays.longest(point)
        due = at.status == Status.NOT_CONVERGED.value
        if system.autonomous:
            due |= at.status == Status.PENDING.value
        status = jnp.where(due & lasted & ~is_jumping(at), Status.OK.value, at.status)
        return Turn((at._replace(status=status), seen, since), status != Status.PENDING.value)

    def init(point: Point) -> Turn:
        start = run.init(point).state
        return judged(point, start, Extremes.empty(start.t, plain.shapes), start.t + jnp.inf)

    def step(point: Point, state: _State) -> Turn:
        return judged(point, run.step(point, state[0]).state, *state[1:])

    return replace(
        run, init=init, step=step, finish=lambda point, state: run.finish(point, state[0])
    )
