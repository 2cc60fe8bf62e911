"""Run-time numbers with which a host varies a compiled kernel's runs.

An audit runs it more finely, or from a nearby start, and a ramp or a search starts it from a state
of its own. At their neutral values they change no result, and a point may lack them.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.system import System, Vector, shapes_of, smaller, total, unflatten

LONGEST_STEP = "audit.longest_step"  # of an adaptive method
STEP_SHARE = "audit.step_share"  # of the step that a field would choose
NUDGE = "audit.nudge"  # the share of itself by which each state's start is moved
SHIFT = "audit.shift"  # the distance by which a start at the origin is moved
WARY = "audit.wary"  # 1 has the host doubt a rest at any level, and not only at zero

NEUTRAL = {LONGEST_STEP: 1e37, STEP_SHARE: 1.0, NUDGE: 0.0, SHIFT: 0.0, WARY: 0.0}


def within_longest_step(point: Point, t: Array, t_stop: Array) -> Array:
    return smaller(t_stop, t + point[LONGEST_STEP]) if LONGEST_STEP in point else t_stop


def with_nudged_start(system: System) -> System:
    """Each state and cell moves by another amount, so that no symmetry of the start survives."""

    def start(point: Point) -> Vector:
        y = system.start(point)
        if NUDGE not in point:
            return y
        shift = jnp.where(total(jnp.abs(x).sum() for x in y) == 0, point[SHIFT], 0)
        # Every other state keeps its side, so that a nudge and its opposite differ in direction.
        nudges = point[NUDGE], jnp.abs(point[NUDGE])
        moves = (_weights(x, i) * (nudges[i % 2] * x + shift) for i, x in enumerate(y))
        return tuple(
            jnp.where(point[NUDGE] == 0, x, x + dx) for x, dx in zip(y, moves, strict=True)
        )

    def admits(point: Point, y: Vector) -> Array:
        return system.admits(point, y) | (point.get(NUDGE, 0) != 0)

    return replace(system, start=start, admits=admits)


def _weights(x: Array, index: int) -> Array | float:
    """Spreads weights from 0.25 to 1, by steps of the golden ratio."""
    cells = jnp.arange(x.size, dtype=x.dtype).reshape(x.shape) if x.ndim else 0
    return 1 - 0.75 * ((cells + index) * 0.6180339887 % 1)


START = "restart.state"  # in a point: all the states' elements, with NaN for the model's own start
RESUMED = "restart.resumed"  # 1 if a run ended there, and so has had its periodic events for t = 0
_KICK = {4: 1e-3, 8: 1e-5}  # by the bytes in a float


def restarted(point: Point, own: Vector) -> Vector:
    if START not in point:
        return own
    given = unflatten(point[START], shapes_of(own))
    return tuple(jnp.where(jnp.isnan(new), x, new) for new, x in zip(given, own, strict=True))


def kick(y: np.ndarray, sizes: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Gives a small move away from zero, unequal among the states, so that no symmetry survives.

    A state that is all but zero moves to the side that `sides` has.
    """
    share = _KICK[y.dtype.itemsize] * (1 - 0.75 * (np.arange(y.shape[-1]) * 0.6180339887 % 1))
    way = np.where(abs(y) > 0.01 * share * sizes, y, sides)
    return (np.where(way < 0, -share, share) * sizes).astype(y.dtype)
