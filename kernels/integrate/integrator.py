"""Steppers for ODEs, with fixed and with adaptive steps."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import difference
from sweepax.kernels.controls import within_longest_step
from sweepax.kernels.integrate import control
from sweepax.kernels.integrate.control import SHORTEST, History, is_automatic
from sweepax.kernels.integrate.enclosure import STAGES, Path, Unseen, is_long
from sweepax.kernels.integrate.methods.rosenbrock import Rosenbrock
from sweepax.kernels.integrate.methods.runge_kutta import (
    Gauge,
    Tableau,
    Trial,
    attempt,
    moved,
    slope_at,
)
from sweepax.kernels.integrate.stepper import Position, Stepper, first_status
from sweepax.kernels.jaxpr.magnitudes import Measured, measure
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    all_finite,
    choose,
    eps,
    larger,
    smaller,
    some,
    summed,
)

_BLIND = 1e6  # the squared error of a step that hides something, which makes the next a third of it


def plain_stepper(system: System, method: Tableau | Rosenbrock, settling: bool = False) -> Stepper:
    """For smooth equations."""
    damped = isinstance(method, Rosenbrock)  # and so comes to rest by itself
    if method.adaptive:
        return Adaptive(system, method, settling and not damped)
    return Fixed(system, method)


@dataclass(frozen=True)
class _Flow:
    system: System
    method: Tableau | Rosenbrock

    def refresh(self, point: Point, position: Position) -> Position:
        return position._replace(slope=slope_at(self.system, point, position.t, position.y))

    def within(self, point: Point, position: Position) -> Point:
        return point

    def _attempt(
        self, point: Point, start: Position, h: Array, gauge: Gauge | None = None
    ) -> Trial:
        method = self.method
        take = method.attempt if isinstance(method, Rosenbrock) else partial(attempt, method)
        return take(self.system, point, start.t, start.y, start.slope, h, gauge)


class Fixed(_Flow):
    def init(self, point: Point) -> Position:
        start = _depart(self.system, point)
        return start._replace(memory=start.t)  # the multiples of dt that have been passed

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        t, steps, ticks = position.t, position.steps, position.memory
        dt = point["solver.dt"]
        # A product, since a running sum drifts. What rounding leaves of the run joins this step.
        tick = (ticks + 1) * dt
        last = tick >= t_stop * (1 - 2 * eps(t))
        t_next = jnp.where(last, t_stop, tick)
        h = jnp.where(last | (t != ticks * dt), t_next - t, dt)
        trial = self._attempt(point, position, h)
        status = first_status((~all_finite(trial.y), Status.DIVERGED))
        ticks = jnp.where(tick * (1 - 2 * eps(t)) <= t_stop, ticks + 1, ticks)
        return Position(t_next, trial.y, trial.slope, steps + 1, status, ticks, past=trial.past)

    def noise(self, point: Point, size: Array) -> Array:
        return 8 * eps(size) * size


class _Memory(NamedTuple):
    h: Array  # the step to try next
    error: Array  # of the last accepted step, as `control.step_factor` takes it
    history: History | None = None


@dataclass(frozen=True)
class Adaptive(_Flow):
    """With `settling`, steps also stay short enough for the slope to die away at an equilibrium.

    Otherwise they grow to the edge of stability, and the state rattles there for ever with an
    amplitude set by the tolerances.
    """

    settling: bool = False

    def init(self, point: Point) -> Position:
        start = _depart(self.system, point)

        def slope_after(h: Array) -> Vector:
            y = tuple(x + h * dx for x, dx in zip(start.y, start.slope, strict=True))
            return slope_at(self.system, point, h, y)

        y, slope, order = start.y, start.slope, self.method.error_order
        if not is_automatic(point):
            scale = control.allowed(self.system, point, start, y, _given_floor(point, y))
            h = _or_given(point, control.first_step(slope_after, y, slope, scale, order))
            return start._replace(memory=_Memory(h, jnp.zeros_like(h)))
        measured = measure(partial(slope_at, self.system), point, start.t, y)
        own = len(y) - self.system.tangents
        share = control.rough_exp2(control.rough_log2(point["solver.rtol"]) / order)
        longest = jnp.where(point["t_end"] > 0, point["t_end"] / 64, 1)
        h = control.first_step_by_rates(
            slope_after, y[:own], slope, measured.magnitudes[:own], longest, share
        )
        h = _or_given(point, h)
        method = self.method
        guarded = isinstance(method, Rosenbrock) or not all(row[-1] for row in method.errors)
        history = control.first_history(self.system, measured, h, guarded)
        memory = _Memory(h, jnp.zeros_like(h), history)
        # All the vectors' elements for one state share a floor.
        floor = tuple(map(jnp.zeros_like, y[:own])) * (len(y) // own)
        return start._replace(memory=memory, floor=floor)

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        return self._step(point, position, t_stop, forced)[0]

    def halved(self, point: Point, position: Position, t_stop: Array) -> tuple[Position, Position]:
        """A step, and its middle, from the same stages. The method must have weights for that."""
        end, trial = self._step(point, position, t_stop)
        h, weights = end.t - position.t, cast(Tableau, self.method).middle
        t, y = position.t + h / 2, moved(position.y, h, weights, trial.stages)
        slope = slope_at(self.system, point, t, y)
        return end, position._replace(t=t, y=self.system.clip(y), slope=slope)

    def _step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> tuple[Position, Trial]:
        t, y, slope, steps, _, memory, *_ = position
        t_next = smaller(within_longest_step(point, t, t_stop), t + memory.h)
        h = t_next - t  # exactly the time that passes
        history = memory.history
        if history:
            trial = self._attempt(point, position, h, partial(self._gauge, point, position))
            floor = control.floors(self.system, point, position, history, trial, h)
        else:
            trial, floor = self._attempt(point, position, h), _given_floor(point, y)

        scale = control.allowed(self.system, point, position, trial.y, floor)
        error = _error(trial, h, scale)
        if (blind := self._passes_over(point, position, trial, h, scale)) is not None:
            error = jnp.where(blind & (error < _BLIND), _BLIND, error)
        accepted = (error <= 1) | forced  # NaN is rejected
        if self.settling and history:
            error = larger(_error(trial, h, control.movement(position, trial, h, floor)), error)
        elif self.settling:
            error = larger(control.unsettled(trial, h), error)
        if history:
            history = control.remembered(history, position, trial, h, accepted, error > 1e-6)
        if history and blind is not None:  # long steps that saw nothing are no guide to the scale
            stride = jnp.where(blind, larger(h, history.stride / 2), history.stride)
            history = history._replace(stride=smaller(stride, history.stride))
        level = control.rough_log2(error)
        h_next = h * control.step_factor(level, memory.error, self.method.error_order)
        remembered = jnp.where(accepted, smaller(larger(level, control.CALM), 0), memory.error)

        # Only a shrinking step can be stuck: the last one before `t_stop` may be a sliver.
        stuck = (h_next <= SHORTEST * eps(t) * t) & (h_next <= h) & ~(accepted & (t_next >= t_stop))
        status = first_status(
            (stuck & jnp.isfinite(error), Status.STEP_UNDERFLOW), (stuck, Status.DIVERGED)
        )
        if any(self.system.nonnegative):
            if isinstance(self.method, Rosenbrock):  # a stiff state's own slope is mostly error
                paced = trial._replace(
                    slope=tuple((b - a) / h for a, b in zip(y, trial.y, strict=True))
                )
            else:
                paced = trial
            pace = control.pace(self.system, h, t_next, paced)
            h_next = smaller(jnp.where(accepted, pace, jnp.inf), h_next)
        end = Position(
            jnp.where(accepted, t_next, t),
            choose(accepted, trial.y, y),
            choose(accepted, trial.slope, slope),
            steps + 1,
            status,
            _Memory(h_next, remembered, history),
            floor=choose(accepted, floor, position.floor) if history else (),
            past=choose(accepted, trial.past, position.past),
        )
        return end, trial

    def _passes_over(
        self, point: Point, start: Position, trial: Trial, h: Array, scale: Vector
    ) -> Array | None:
        """Tells whether the slopes could do more between the stages than the tolerance allows."""
        system, end = self.system, start._replace(t=start.t + h, y=trial.y, slope=trial.slope)
        own, path = len(start.y) - system.tangents, Path.between(start, end)
        if trial.damping:  # a stiff state's own slope is mostly error, so its chord stands in
            chords = tuple(map(jnp.subtract, trial.y, start.y))
            first, last = (
                tuple(c + d * (x - c) for x, c, d in zip(rate, chords, trial.damping, strict=True))
                for _, rate in (path.first_rate, path.last_rate)
            )
            path = path._replace(first_rate=(h, first), last_rate=(h, last))
        unseen = Unseen(lambda t, y: system.rhs(point, t, system.clip(y))[:own], path, STAGES)
        if not unseen:
            return None
        return is_long(h, end.t, point["t_end"]) & unseen.matters(
            lambda slopes: some(h * x.width > most for x, most in zip(slopes, scale, strict=False))
        )

    def noise(self, point: Point, size: Array) -> Array:
        return point.get("solver.atol", 0.0) + point["solver.rtol"] * size

    def _gauge(self, point: Point, before: Position, t: Array, y: Vector) -> Measured:
        sizes = control.sizes_with_floor(point, y, before.floor)
        return measure(partial(slope_at, self.system), point, t, y, sizes)


def _depart(system: System, point: Point) -> Position:
    y = system.start(point)
    t = jnp.zeros_like(point["t_end"])
    slope = slope_at(system, point, t, y)
    valid = system.accepts(point, y)
    status = first_status((~valid, Status.INVALID), (~all_finite(slope), Status.DIVERGED))
    return Position(t, y, slope, jnp.zeros((), int), status)


def _or_given(point: Point, h: Array) -> Array:
    return jnp.where(point["solver.dt"] > 0, point["solver.dt"], h)


def _given_floor(point: Point, y: Vector) -> Vector:
    return (point["solver.atol"],) * len(y)


def _error(trial: Trial, h: Array, scale: Vector) -> Array:
    """Squared, as a share of `scale`."""
    # An automatic scale is known only at the end of the step, where a division would be waited for.
    norm = control.rough_mean_square if trial.measured else control.mean_square
    return h * h * control.combined_error([norm(e, scale) for e in trial.errors])


@dataclass(frozen=True)
class Iterate:
    """With `changes`, the position's slope is the latest change. Otherwise it is empty."""

    system: System
    changes: bool = False

    def init(self, point: Point) -> Position:
        y = self.system.start(point)
        status = first_status((~self.system.accepts(point, y), Status.INVALID))
        change = tuple(jnp.full_like(x, jnp.inf) for x in y if self.changes)
        return Position(jnp.zeros_like(point["t_end"]), y, change, jnp.zeros((), int), status)

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        y = self.system.clip(self.system.rhs(point, position.t, position.y))
        change = difference(self.system.angles, y, position.y) if self.changes else ()
        status = first_status((~jnp.isfinite(summed(y)), Status.DIVERGED))
        return Position(position.t + 1, y, change, position.steps + 1, status)

    def refresh(self, point: Point, position: Position) -> Position:
        return position

    def within(self, point: Point, position: Position) -> Point:
        return point

    def noise(self, point: Point, size: Array) -> Array:
        return 8 * eps(size) * size
