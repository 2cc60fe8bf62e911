"""The error that an adaptive step may make in each state.

It is `rtol` of the state's size, and a floor for where that size is near zero. The floor is `atol`
if one is given. Otherwise it is `rtol` of what the terms in the state's slope move in part of
the step. That has the state's own units, and covers its slope's rounding. It also shrinks with a
population, which is thus followed through a trough of any depth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.magnitudes import Measured
from sweepax.kernels.program import Point
from sweepax.kernels.solvers.runge_kutta import Trial
from sweepax.kernels.stepper import Position
from sweepax.kernels.system import System, Vector, eps, greatest, larger, smaller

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
