"""Step-size control: the size of a trial's error, the first step, and the next one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.integrate.methods.runge_kutta import Trial
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.jaxpr.magnitudes import Measured
from sweepax.kernels.program import Point
from sweepax.kernels.system import (
    System,
    Vector,
    all_finite,
    eps,
    greatest,
    larger,
    least,
    smaller,
    summed,
)

_SAFETY = -0.1  # log2 of 0.93
_SHRINK, _GROW = -2.3, 3.3  # log2 of the bounds on a step's change: a fifth, tenfold
_MEMORY = 0.2  # weight of the previous error, which calms steps that stability limits
CALM = -26.0  # log2 of a squared error too small to be worth remembering


def mean_square(vector: Vector, scale: Vector) -> Array:
    # The scale is known before the error is, so its reciprocal keeps a division out of the way.
    shares = (x * (_count(vector) ** -0.5 / s) for x, s in zip(vector, scale, strict=True))
    return summed(map(jnp.square, shares))


def rough_mean_square(vector: Vector, scale: Vector) -> Array:
    """To within about a tenth, with no division. A scale that isn't finite counts as tiny."""
    dtype, unsigned = scale[0].dtype, _bit_layout(scale[0])[2]
    # Subtracting a float's bits from a constant's takes the logarithm, negates it and undoes it.
    mirror = np.array([0.95, _count(vector) ** -0.5], dtype).view(unsigned).sum(dtype=unsigned)
    bits = (mirror - lax.bitcast_convert_type(s, unsigned) for s in scale)
    weights = (lax.bitcast_convert_type(b, dtype) for b in bits)
    return summed(jnp.square(x * weight) for x, weight in zip(vector, weights, strict=True))


def _count(vector: Vector) -> int:
    return sum(x.size for x in vector)


def combined_error(squares: list[Array]) -> Array:
    """One squared error from a method's one or two estimates, combined as DOP853 does."""
    if len(squares) == 1:
        return squares[0]
    fine, crude = squares
    share = jnp.where(fine > 0, fine / (fine + 0.01 * crude), 1)
    return fine * jnp.where(jnp.isfinite(crude), share, jnp.nan)


def first_step(
    slope_after: Callable[[Array], Vector], y: Vector, slope: Vector, scale: Vector, order: int
) -> Array:
    """A step sized from the slope and its change (Hairer, Nørsett and Wanner, section II.4)."""
    size, speed = (jnp.sqrt(mean_square(vector, scale)) for vector in (y, slope))
    probe = jnp.where((size > 1e-5) & (speed > 1e-5), 0.01 * size / speed, 1e-6)
    change = tuple(b - a for a, b in zip(slope, slope_after(probe), strict=True))
    rate = larger(jnp.sqrt(mean_square(change, scale)) / probe, speed)
    h = smaller(100 * probe, rough_exp2(rough_log2(0.01 / rate) / order))
    return jnp.where(h > 1e-30, h, 1e-6)


def first_step_by_rates(
    slope_after: Callable[[Array], Vector],
    y: Vector,
    slope: Vector,
    magnitudes: Vector,
    longest: Array,
    share: Array,
) -> Array:
    """A `share` of the shortest time in which a state or a slope changes by its own size.

    It has no unit of its own. What is still zero has no size, and is left to the error test.
    """

    def fastest(changes: Vector, sizes: Vector) -> Array:
        pairs = zip(changes, sizes, strict=False)
        return greatest(jnp.where(s > 0, jnp.abs(dx) / s, 0) for dx, s in pairs)

    rate = fastest(slope, tuple(map(jnp.abs, y)))
    probe = smaller(0.01 / rate, 1e-4 * longest)
    change = tuple(b - a for a, b in zip(slope, slope_after(probe), strict=True))
    bend = fastest(change, magnitudes)
    # A state whose terms all start at zero has only its acceleration to go by.
    idle = tuple(jnp.where(m > 0, 0, jnp.abs(x)) for x, m in zip(y, magnitudes, strict=True))
    rate = larger(larger(bend / probe, jnp.sqrt(fastest(change, idle) / probe)), rate)
    h = jnp.where(rate > 0, smaller(share / rate, longest), probe)
    # A slope that has saturated within the probe may have done so at any speed.
    h = jnp.where((bend > 0.2) & (bend < 100) | ~all_finite(change), eps(h) * probe, h)
    return larger(h, float(jnp.finfo(h.dtype).tiny) ** 0.45)  # whose square is still a number


def step_factor(error: Array, previous: Array, order: int) -> Array:
    """A PI controller. The errors are log2 of squares, with tolerance at 0."""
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
    """The bits in an exponent, the number of exponents, and the integer type of the same size."""
    width = jnp.finfo(x.dtype).nexp
    return width, 2.0**width, np.dtype(f"u{x.dtype.itemsize}")


SHORTEST = 16  # roundings of t in a step. With fewer, a shrunk step could round back up
_OF_STEP, _OF_STRIDE = 1 / 64, 1 / 1024
_INHERITED = 1e-3  # share of its floor that a state hands on to the slopes in which it appears
_TANGENT = 1 / 16  # of a unit vector


class History(NamedTuple):
    """What the automatic floor remembers. Vectors are empty where they aren't needed."""

    stride: Array  # the length of recent steps, before any sudden fall
    magnitudes: Vector  # of the slopes, where a method's error estimate doesn't use the last


def is_automatic(point: Point) -> bool:
    return "solver.atol" not in point


def faintest(x: Array) -> float:
    """The smallest error that can be told from underflow."""
    return 256 * float(jnp.finfo(x.dtype).tiny)


def sizes_with_floor(point: Point, y: Vector, floor: Vector) -> Vector:
    """So that a state which follows another's rounding noise isn't held to a share of that."""
    share = _INHERITED / point["solver.rtol"]
    return tuple(jnp.abs(x) + share * below for x, below in zip(y, floor, strict=True))


def allowed(system: System, point: Point, before: Position, after: Vector, floor: Vector) -> Vector:
    # When a state hits zero can't be told more closely than time is rounded.
    blur = 4 * SHORTEST * eps(before.t) * before.t
    scale = []
    states = zip(before.y, after, before.slope, floor, system.nonnegative, strict=True)
    for a, b, slope, below, bounded in states:
        lowest = below - blur * smaller(slope, 0) if bounded else below
        if is_automatic(point):  # a quarter above the mean size, as the larger one often is
            scale.append(lowest + 0.625 * point["solver.rtol"] * (jnp.abs(a) + jnp.abs(b)))
        else:
            size = larger(a, b) if bounded else larger(jnp.abs(a), jnp.abs(b))
            scale.append(lowest + point["solver.rtol"] * size)
    return tuple(scale)


def first_history(system: System, start: Measured, h: Array, guarded: bool) -> History:
    own = start.magnitudes[: len(start.magnitudes) - system.tangents]
    return History(h, own if guarded else ())


def floors(
    system: System, point: Point, before: Position, history: History, trial: Trial, h: Array
) -> Vector:
    """A state that leaves zero by a jump, or as a high power of time, has an error of its own size
    however short the step is. A share of the stride lets it through, or else time's own rounding.
    """
    assert trial.measured
    rtol, stride, blur = point["solver.rtol"], history.stride, _blur(before.t)
    span = (_OF_STEP * rtol + eps(h)) * h + _OF_STRIDE * rtol * stride
    # Steps that close in on a singularity shrink gradually, and are left to underflow.
    span = jnp.where((h <= blur) & (stride > 16 * blur), 16 * h, span)
    floor = []
    for i in range(len(before.y) - system.tangents):
        x, magnitude = before.y[i], trial.measured.magnitudes[i]
        if history.magnitudes:  # or a wild trial would excuse its own error
            moved = jnp.where(h > 0, jnp.abs(trial.y[i] - x) / h, 0)
            magnitude = smaller(magnitude, 16 * history.magnitudes[i] + 4 * moved)
        below = span * (magnitude * trial.damping[i] if trial.damping else magnitude) + faintest(h)
        if trial.measured.roots:
            falling = larger(-jnp.sign(x) * before.slope[i], 0)
            if system.delays:  # their runs are long, and in float32 any step may be this short
                falling = jnp.where(jnp.abs(x) <= 8 * blur * falling, falling, 0)
            below += jnp.where(h <= 8 * blur, blur, 0) * falling
        floor.append(below)
    return (*floor, *_tangent_floors(system, rtol, trial.y, floor))


def remembered(
    history: History, before: Position, trial: Trial, h: Array, accepted: Array, strained: Array
) -> History:
    """`strained`: the step's error was near enough to the tolerance to have set its length."""
    assert trial.measured
    stride, t = history.stride, before.t
    # The first step's estimate holds for as long as that step would have lasted.
    outdated = strained & (h > _blur(t)) & (t > stride)
    latest = zip(trial.measured.magnitudes, history.magnitudes, strict=False)
    return History(
        jnp.where(accepted, larger(h, jnp.where(outdated, 0.5 * stride, stride)), stride),
        tuple(jnp.where(accepted, new, old) for new, old in latest),
    )


def _blur(t: Array) -> Array:
    return 8 * SHORTEST * eps(t) * t


def _tangent_floors(system: System, rtol: Array, y: Vector, floor: list[Array]) -> Vector:
    """A vector has about unit length, and its elements have the proportions of the states."""
    if not system.tangents:
        return ()
    scales = [rtol * jnp.abs(x) + below for x, below in zip(y, floor, strict=False)]
    unit = _TANGENT * rtol / greatest(scales[: system.delays.own] if system.delays else scales)
    return tuple(unit * scale + faintest(rtol) for scale in scales) * (
        system.tangents // len(floor)
    )


_SETTLING = 0.02  # the error allowed, as a share of the distance that a step covers


def pace(system: System, h: Array, t: Array, trial: Trial) -> Array:
    """The longest next step in which no nonnegative state changes more than about e-fold.

    Below `atol` nothing else limits that. A dwindling population would overshoot and be clipped
    to zero, from where it could never recover.
    """
    negligible = float(jnp.finfo(h.dtype).tiny) ** (2 / 3)  # well clear of underflow
    states = zip(trial.y, trial.slope, system.nonnegative, strict=True)
    times = ((x + negligible) / jnp.abs(dx) for x, dx, bounded in states if bounded)
    floor = larger(0.2 * h, 4096 * eps(t) * t)  # so that a state bound for zero gets there
    return larger(least(times), floor)


def unsettled(trial: Trial, h: Array) -> Array:
    """The squared error as a share of the step's movement, or of rounding where that is larger."""

    def square(vector: Vector) -> Array:
        return summed(map(jnp.square, vector))

    error = combined_error([square(e) for e in trial.errors])
    return (
        h * h * error / (h * h * _SETTLING**2 * square(trial.slope) + eps(h) ** 2 * square(trial.y))
    )


def movement(before: Position, trial: Trial, h: Array, floor: Vector) -> Vector:
    """The same limit for each state by itself, since their sizes may be far apart."""
    assert trial.measured
    sudden = 64 * h < before.memory.history.stride
    states = zip(before.slope, trial.slope, trial.y, trial.measured.magnitudes, floor, strict=True)
    return tuple(
        _SETTLING * h * larger(jnp.abs(a), jnp.abs(b))
        + eps(h) / 2 * (jnp.abs(x) + h * magnitude)
        + jnp.where(sudden, below, faintest(h))
        for a, b, x, magnitude, below in states
    )
