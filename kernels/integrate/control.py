"""Step controllers, which choose each step's length, and accept or reject it.

The error that an adaptive step may make in a state is `rtol` of its size, and a floor for where
that size is near zero. The floor is `atol` if one is given. Otherwise it is `rtol` of what the
terms in the state's slope move in part of the step. That has the state's own units, and covers its
slope's rounding. It also shrinks with a population, which is thus followed through any trough.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.controls import within_longest_step
from sweepax.kernels.integrate.enclosure import STAGES, Path, Unseen, is_long
from sweepax.kernels.integrate.methods.method import Gauge, Method, Trial, slope_at
from sweepax.kernels.integrate.stepper import Position, first_status
from sweepax.kernels.jaxpr.magnitudes import Measured, measure
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.status import Status
from sweepax.kernels.system import (
    System,
    Vector,
    all_finite,
    choose,
    eps,
    greatest,
    larger,
    least,
    smaller,
    some,
    summed,
)

_SAFETY = -0.1  # log2 of 0.93
_SHRINK, _GROW = -2.3, 3.3  # log2 of the bounds on a step's change: a fifth, tenfold
_MEMORY = 0.2  # weight of the previous error, which calms steps that stability limits
_CALM = -26.0  # log2 of a squared error too small to be worth remembering
_BLIND = 1e6  # the squared error of a step that hides something, which makes the next a third of it
_SHORTEST = 16  # roundings of t in a step. With fewer, a shrunk step could round back up
_SETTLING = 0.02  # the error allowed on the way to rest, as a share of the distance covered
# The automatic floor is rtol of what a slope's terms move in these shares of the step, and of the
# recent stride. The second lets a state leave zero, where no shorter step would help.
_OF_STEP, _OF_STRIDE = 1 / 64, 1 / 1024
_INHERITED = 1e-3  # share of its floor that a state hands on to the slopes in which it appears
_TANGENT = 1 / 16  # of a unit vector


class Aim(NamedTuple):
    """A step of length `h` is to end at `t`, which is no later than `stop`."""

    t: Array
    h: Array
    stop: Array
    gauge: Gauge | None = None
    stiff: Array | None = None  # whether it is implicit, if that changes along the run


class Verdict(NamedTuple):
    accepted: Array
    status: Array
    memory: Any
    floor: Vector = ()


class Controller(ABC):
    adaptive: bool

    @abstractmethod
    def init(self, system: System, method: Method, point: Point, start: Position) -> Position:
        """Gives the start its `memory`, and any `floor`."""

    @abstractmethod
    def aim(self, system: System, point: Point, start: Position, t_stop: Array) -> Aim: ...

    @abstractmethod
    def judge(
        self, system: System, method: Method, point: Point, start: Position, aim: Aim, trial: Trial
    ) -> Verdict: ...

    def flushed(self, system: System, point: Point, trial: Trial) -> Trial:
        """Puts on zero any state that has become too small to be followed."""
        return trial

    def cut(self, start: Position, end: Position, t: Array) -> Any:
        """Gives the memory after an accepted step that an event has ended at `t`."""
        return end.memory

    def noise(self, point: Point, size: Array) -> Array:
        return 8 * eps(size) * size


class FixedSteps(Controller):
    """Steps end on the multiples of `dt`, which the memory counts."""

    adaptive = False

    def init(self, system: System, method: Method, point: Point, start: Position) -> Position:
        return start._replace(memory=start.t)

    def aim(self, system: System, point: Point, start: Position, t_stop: Array) -> Aim:
        # A product, since a running sum drifts. What rounding leaves of the run joins this step.
        t, tick = start.t, (start.memory + 1) * point.dt
        last = tick >= t_stop * (1 - 2 * eps(t))
        end = jnp.where(last, t_stop, tick)
        return Aim(end, jnp.where(last | (t != start.memory * point.dt), end - t, point.dt), t_stop)

    def judge(
        self, system: System, method: Method, point: Point, start: Position, aim: Aim, trial: Trial
    ) -> Verdict:
        ticks = start.memory + 1
        ticks = jnp.where(ticks * point.dt * (1 - 2 * eps(aim.t)) <= aim.stop, ticks, start.memory)
        return Verdict(
            jnp.asarray(True), first_status((~all_finite(trial.y), Status.DIVERGED)), ticks
        )

    def cut(self, start: Position, end: Position, t: Array) -> Any:
        return jnp.where(t < end.t, start.memory, end.memory)


class _History(NamedTuple):
    """The automatic floor remembers this."""

    stride: Array  # the length of recent steps, before any sudden fall
    magnitudes: Vector  # of the slopes, if the method's error estimate doesn't weigh the last


class _Next(NamedTuple):
    h: Array  # the step to try next
    error: Array  # of the last accepted step, as `step_factor` takes it
    history: _History | None = None
    stiff: Array | None = None


@dataclass(frozen=True)
class PIControl(Controller):
    """Steps keep to a tolerance, by Gustafsson's control (ACM Trans. Math. Softw. 17, 1991).

    With `settling`, they also stay short enough for the slope to die away at an equilibrium.
    Otherwise they grow to the edge of stability, and the state rattles there for ever.
    """

    automatic: bool  # the floor is, since no atol is given
    settling: bool = False

    adaptive = True

    def init(self, system: System, method: Method, point: Point, start: Position) -> Position:
        y, slope, order = start.y, start.slope, method.error_order

        def slope_after(h: Array) -> Vector:
            ahead = tuple(x + h * dx for x, dx in zip(y, slope, strict=True))
            return slope_at(system, point, h, ahead)

        def first(h: Array) -> _Next:
            return _Next(jnp.where(point.dt > 0, point.dt, h), jnp.zeros_like(h))

        if not self.automatic:
            scale = self._allowed(system, point, start, y, (point.atol,) * len(y))
            return start._replace(memory=first(_first_step(slope_after, y, slope, scale, order)))
        own = len(y) - system.tangents
        magnitudes = measure(partial(slope_at, system), point, start.t, y).magnitudes[:own]
        share = rough_exp2(rough_log2(point.rtol) / order)
        longest = jnp.where(point.t_end > 0, point.t_end / 64, 1)
        natural = _first_by_rates(slope_after, y[:own], slope, magnitudes, longest, share)
        # A given first step says nothing of the model's time scale, so it mustn't raise the floor.
        history = _History(natural, () if method.weighs_last_slope else magnitudes)
        # All the vectors' elements for one state share a floor.
        floor = tuple(map(jnp.zeros_like, y[:own])) * (len(y) // own)
        return start._replace(memory=first(natural)._replace(history=history), floor=floor)

    def aim(self, system: System, point: Point, start: Position, t_stop: Array) -> Aim:
        def gauge(t: Array, y: Vector) -> Measured:
            # A state that follows another's rounding noise mustn't be held to a share of that.
            # An exact zero has none. Its rate doesn't limit the step, so its floor would soar.
            own = len(start.y) - system.tangents
            pairs = zip(start.y[:own], start.floor, strict=False)
            floors = *(jnp.where(x == 0, 0, z) for x, z in pairs), *start.floor[own:]
            share = _INHERITED / point.rtol
            sizes = tuple(jnp.abs(x) + share * below for x, below in zip(y, floors, strict=True))
            return measure(partial(slope_at, system), point, t, y, sizes)

        end = smaller(within_longest_step(point, start.t, t_stop), start.t + start.memory.h)
        return Aim(end, end - start.t, t_stop, gauge if self.automatic else None)

    def judge(
        self, system: System, method: Method, point: Point, start: Position, aim: Aim, trial: Trial
    ) -> Verdict:
        t, h, history = start.t, aim.h, start.memory.history
        floor = _floors(system, point, start, trial, h) if history else (point.atol,) * len(trial.y)
        scale = self._allowed(system, point, start, trial.y, floor)
        error = _error(trial, h, scale)
        if (blind := _passes_over(system, point, start, trial, h, scale)) is not None:
            error = jnp.where(blind & (error < _BLIND), _BLIND, error)
        accepted = error <= 1  # NaN is rejected
        if self.settling and not method.implicit:  # which damps, and so comes to rest by itself
            restless = _error(trial, h, _movement(start, trial, h, floor)) if history else None
            calmer = larger(_unsettled(trial, h) if restless is None else restless, error)
            error = calmer if aim.stiff is None else jnp.where(aim.stiff, error, calmer)
        if history:
            history = _remembered(history, start, trial, h, accepted, error > 1e-6)
        if history and blind is not None:  # long steps that saw nothing are no guide to the scale
            stride = jnp.where(blind, larger(h, history.stride / 2), history.stride)
            history = history._replace(stride=smaller(stride, history.stride))
        level = rough_log2(error)
        h_next = h * step_factor(level, start.memory.error, method.error_order)
        level = jnp.where(accepted, smaller(larger(level, _CALM), 0), start.memory.error)

        # Only a shrinking step can be stuck: the last one before a stop may be a sliver.
        stuck = (
            (h_next <= _SHORTEST * eps(t) * t) & (h_next <= h) & ~(accepted & (aim.t >= aim.stop))
        )
        status = first_status(
            (stuck & jnp.isfinite(error), Status.STEP_UNDERFLOW), (stuck, Status.DIVERGED)
        )
        if any(system.nonnegative):
            slope = trial.slope
            if trial.damping:  # a stiff state's own slope is mostly error
                chords = tuple((b - a) / h for a, b in zip(start.y, trial.y, strict=True))
                slope = chords if aim.stiff is None else choose(aim.stiff, chords, slope)
            longest = _e_folding(system, aim, trial.y, slope)
            h_next = smaller(jnp.where(accepted, longest, jnp.inf), h_next)
        return Verdict(accepted, status, _Next(h_next, level, history), floor if history else ())

    def noise(self, point: Point, size: Array) -> Array:
        return point.rtol * size if self.automatic else point.atol + point.rtol * size

    def _allowed(
        self, system: System, point: Point, start: Position, end: Vector, floor: Vector
    ) -> Vector:
        # When a state hits zero can't be told more closely than time is rounded.
        blur, scale = 4 * _SHORTEST * eps(start.t) * start.t, []
        states = zip(start.y, end, start.slope, floor, system.nonnegative, strict=True)
        for a, b, slope, below, bounded in states:
            lowest = below - blur * smaller(slope, 0) if bounded else below
            if self.automatic:  # a quarter above the mean size, as the larger one often is
                scale.append(lowest + 0.625 * point.rtol * (jnp.abs(a) + jnp.abs(b)))
            else:
                size = larger(a, b) if bounded else larger(jnp.abs(a), jnp.abs(b))
                scale.append(lowest + point.rtol * size)
        for i in {bound.state for bound in system.bounds}:
            scale[i] += blur * jnp.abs(start.slope[i])
        return tuple(scale)


def _error(trial: Trial, h: Array, scale: Vector) -> Array:
    """Gives the square of a trial's error, as a share of `scale`."""
    # An automatic scale is known only at the end of the step, where a division would be waited for.
    norm = _rough_mean_square if trial.measured else mean_square
    return h * h * combined_error([norm(e, scale) for e in trial.errors])


def _passes_over(
    system: System, point: Point, start: Position, trial: Trial, h: Array, scale: Vector
) -> Array | None:
    """Tells whether the slopes could do more between the stages than the tolerance allows."""
    end = start._replace(t=start.t + h, y=trial.y, slope=trial.slope)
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
    return is_long(h, end.t, point.t_end) & unseen.matters(
        lambda slopes: some(h * x.width > most for x, most in zip(slopes, scale, strict=False))
    )


def mean_square(vector: Vector, scale: Vector) -> Array:
    # The scale is known before the error is, so its reciprocal keeps a division out of the way.
    shares = (x * (_count(vector) ** -0.5 / s) for x, s in zip(vector, scale, strict=True))
    return summed(map(jnp.square, shares))


def _rough_mean_square(vector: Vector, scale: Vector) -> Array:
    """Gives it to about a tenth, with no division. A scale that isn't finite counts as tiny."""
    dtype, unsigned = scale[0].dtype, _bit_layout(scale[0])[2]
    # Subtracting a float's bits from a constant's takes the logarithm, negates it and undoes it.
    mirror = np.array([0.95, _count(vector) ** -0.5], dtype).view(unsigned).sum(dtype=unsigned)
    bits = (mirror - lax.bitcast_convert_type(s, unsigned) for s in scale)
    weights = (lax.bitcast_convert_type(b, dtype) for b in bits)
    return summed(jnp.square(x * weight) for x, weight in zip(vector, weights, strict=True))


def _count(vector: Vector) -> int:
    return sum(x.size for x in vector)


def combined_error(squares: list[Array]) -> Array:
    """Combines a method's one or two squared estimates into one, as DOP853 does."""
    if len(squares) == 1:
        return squares[0]
    fine, crude = squares
    share = jnp.where(fine > 0, fine / (fine + 0.01 * crude), 1)
    return fine * jnp.where(jnp.isfinite(crude), share, jnp.nan)


def _first_step(
    slope_after: Callable[[Array], Vector], y: Vector, slope: Vector, scale: Vector, order: int
) -> Array:
    """Sizes a step from the slope and its change (Hairer, Nørsett and Wanner, section II.4)."""
    size, speed = (jnp.sqrt(mean_square(vector, scale)) for vector in (y, slope))
    probe = jnp.where((size > 1e-5) & (speed > 1e-5), 0.01 * size / speed, 1e-6)
    change = tuple(b - a for a, b in zip(slope, slope_after(probe), strict=True))
    rate = larger(jnp.sqrt(mean_square(change, scale)) / probe, speed)
    h = smaller(100 * probe, rough_exp2(rough_log2(0.01 / rate) / order))
    return jnp.where(h > 1e-30, h, 1e-6)


def _first_by_rates(
    slope_after: Callable[[Array], Vector],
    y: Vector,
    slope: Vector,
    magnitudes: Vector,
    longest: Array,
    share: Array,
) -> Array:
    """Gives a `share` of the shortest time in which a state or a slope changes by its own size.

    It has no unit of its own. What is still zero has no size, and is left to the error test.
    """

    def fastest(changes: Vector, sizes: Vector) -> Array:
        pairs = zip(changes, sizes, strict=False)
        return greatest(jnp.where(s > 0, jnp.abs(dx) / s, 0) for dx, s in pairs)

    # A state whose terms all start at zero has only its acceleration to go by.
    idle = tuple(jnp.where(m > 0, 0, jnp.abs(x)) for x, m in zip(y, magnitudes, strict=True))
    speed = fastest(slope, tuple(map(jnp.abs, y)))
    first = smaller(0.01 / speed, 1e-4 * longest)

    def shorter(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A slope that changes much within a probe may have done so at any speed."""
        probe = last[0] / 64
        change = tuple(b - a for a, b in zip(slope, slope_after(probe), strict=True))
        bend = fastest(change, magnitudes)
        rate = larger(bend / probe, jnp.sqrt(fastest(change, idle) / probe))
        return probe, rate, ((bend > 0.2) | ~all_finite(change)) & (probe > eps(probe) * first)

    probe, rate, _ = lax.while_loop(lambda x: x[2], shorter, (64 * first, speed, first > 0))
    rate = larger(rate, speed)
    h = jnp.where((rate > 0) & (rate < jnp.inf), smaller(share / rate, longest), probe)
    return larger(h, float(jnp.finfo(h.dtype).tiny) ** 0.45)  # whose square is still a number


def step_factor(error: Array, previous: Array, order: int) -> Array:
    """Gives the next step over this one. The errors are log2 of squares, with tolerance at 0."""
    change = _SAFETY - (1 - 0.75 * _MEMORY) / (2 * order) * error + _MEMORY / (2 * order) * previous
    return rough_exp2(smaller(larger(change, _SHRINK), _GROW))


# A float's bits, read as an integer, are its logarithm to within 0.09: enough for a step size, and
# far cheaper than a power. NaN counts as huge.


def rough_log2(x: Array) -> Array:
    shift, span, unsigned = _bit_layout(x)
    bits = lax.bitcast_convert_type(jnp.abs(x), unsigned) >> shift
    frame = np.asarray(span, x.dtype).view(unsigned)  # a float whose mantissa can hold those bits
    return lax.bitcast_convert_type(bits | frame, x.dtype) - (1.5 * span - 1)


def rough_exp2(x: Array) -> Array:
    shift, span, unsigned = _bit_layout(x)
    bits = lax.bitcast_convert_type(x + (1.5 * span - 1), unsigned) << shift
    return jnp.abs(lax.bitcast_convert_type(bits, x.dtype))


def _bit_layout(x: Array) -> tuple[int, float, np.dtype]:
    """Gives the bits in an exponent, the number of exponents, and an integer type as wide."""
    width = jnp.finfo(x.dtype).nexp
    return width, 2.0**width, np.dtype(f"u{x.dtype.itemsize}")


def faintest(x: Array) -> float:
    """Gives the smallest error that can be told from underflow."""
    return 256 * float(jnp.finfo(x.dtype).tiny)


def _floors(system: System, point: Point, before: Position, trial: Trial, h: Array) -> Vector:
    """A state that leaves zero by a jump, or as a high power of time, has an error of its own size
    however short the step is. A share of the stride lets it through, or else time's own rounding.
    """
    assert trial.measured
    history: _History = before.memory.history
    rtol, stride, blur = point.rtol, history.stride, _blur(before.t)
    own = len(before.y) - system.tangents
    longer = _OF_STRIDE * rtol * stride
    span = (_OF_STEP * rtol + eps(h)) * h
    # Steps that close in on a singularity shrink gradually, and are left to underflow.
    last = (h <= blur) & (stride > 16 * blur)
    magnitudes = list(trial.measured.magnitudes[:own])
    for i, earlier in enumerate(history.magnitudes):  # or a wild trial would excuse its own error
        moved = jnp.where(h > 0, jnp.abs(trial.y[i] - before.y[i]) / h, 0)
        magnitudes[i] = smaller(magnitudes[i], 16 * earlier + 4 * moved)

    def damped(values: Any) -> Vector:
        return tuple(map(jnp.multiply, values, trial.damping) if trial.damping else values)

    def after_fall() -> Vector:
        """A fast state's terms are large and cancel, so over a stride only their sum counts."""
        sums = damped(
            smaller(jnp.abs(dx), x) for x, dx in zip(magnitudes, trial.slope, strict=False)
        )
        pairs = zip(damped(magnitudes), sums, strict=True)
        # Nothing has had time to multiply before the first step would have ended.
        ahead = larger(longer, rtol * (stride - before.t))
        return tuple(
            jnp.where(last, 16 * h, span) * x + ahead * dx + faintest(h) for x, dx in pairs
        )

    usual = tuple((span + longer) * x + faintest(h) for x in damped(magnitudes))
    floor = list(rarely(stride > 16 * h, after_fall, usual))
    for i, x in enumerate(before.y[:own] if trial.measured.roots else ()):
        falling = larger(-jnp.sign(x) * before.slope[i], 0)
        if system.delays:  # their runs are long, and in float32 any step may be this short
            falling = jnp.where(jnp.abs(x) <= 8 * blur * falling, falling, 0)
        floor[i] += jnp.where(h <= 8 * blur, blur, 0) * falling
    return (*floor, *_tangent_floors(system, rtol, trial.y, floor))


def _remembered(
    history: _History, before: Position, trial: Trial, h: Array, accepted: Array, strained: Array
) -> _History:
    """A step is `strained` if its error was near enough to the tolerance to set its length."""
    assert trial.measured
    stride, t = history.stride, before.t
    # The first step's estimate holds for as long as that step would have lasted.
    outdated = strained & (h > _blur(t)) & (t > stride)
    latest = zip(trial.measured.magnitudes, history.magnitudes, strict=False)
    return _History(
        jnp.where(accepted, larger(h, jnp.where(outdated, 0.5 * stride, stride)), stride),
        tuple(jnp.where(accepted, new, old) for new, old in latest),
    )


def _blur(t: Array) -> Array:
    return 8 * _SHORTEST * eps(t) * t


def _tangent_floors(system: System, rtol: Array, y: Vector, floor: list[Array]) -> Vector:
    """A vector has about unit length, and its elements have the proportions of the states."""
    if not system.tangents:
        return ()
    scales = [rtol * jnp.abs(x) + below for x, below in zip(y, floor, strict=False)]
    unit = _TANGENT * rtol / greatest(scales[: system.delays.own] if system.delays else scales)
    return tuple(unit * scale + faintest(rtol) for scale in scales) * (
        system.tangents // len(floor)
    )


def _e_folding(system: System, aim: Aim, y: Vector, slope: Vector) -> Array:
    """Gives the longest next step in which no nonnegative state changes more than about e-fold.

    Below `atol` nothing else limits that. A dwindling population would overshoot and be clipped
    to zero, from where it could never recover.
    """
    negligible = float(jnp.finfo(aim.h.dtype).tiny) ** (2 / 3)  # well clear of underflow
    states = zip(y, slope, system.nonnegative, strict=True)
    times = ((x + negligible) / jnp.abs(dx) for x, dx, bounded in states if bounded)
    floor = larger(
        0.2 * aim.h, 4096 * eps(aim.t) * aim.t
    )  # so that a state bound for zero gets there
    return larger(least(times), floor)


def _unsettled(trial: Trial, h: Array) -> Array:
    """Gives the squared error as a share of the step's movement, or of rounding if that is more."""

    def square(vector: Vector) -> Array:
        return summed(map(jnp.square, vector))

    error = combined_error([square(e) for e in trial.errors])
    return (
        h * h * error / (h * h * _SETTLING**2 * square(trial.slope) + eps(h) ** 2 * square(trial.y))
    )


def _movement(before: Position, trial: Trial, h: Array, floor: Vector) -> Vector:
    """Gives the same limit for each state by itself, since their sizes may be far apart."""
    assert trial.measured
    sudden = 64 * h < before.memory.history.stride
    states = zip(before.slope, trial.slope, trial.y, trial.measured.magnitudes, floor, strict=True)
    return tuple(
        _SETTLING * h * larger(jnp.abs(a), jnp.abs(b))
        + eps(h) / 2 * (jnp.abs(x) + h * magnitude)
        + jnp.where(sudden, below, faintest(h))
        for a, b, x, magnitude, below in states
    )
