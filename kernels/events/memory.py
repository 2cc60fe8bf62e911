"""What the search for crossings keeps from step to step, and its looks at the signals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.events.bracket import Bracket
from sweepax.kernels.events.crossings import Look
from sweepax.kernels.events.switched import HELD, Held, Switched
from sweepax.kernels.program import Point
from sweepax.kernels.system import Vector, counted, eps


class Memory(NamedTuple):
    inner: Any
    held: Held
    slack: Array  # how far a signal may lie beyond its levels, having turned back just past one
    drift: Array  # the rate at which a signal would leave the switch that it slides along
    before: Look  # a step or so ago, if nothing has jumped since
    here: Look
    longest: Array  # of the next step
    stride: Array  # of the latest that was tried
    searching: Array
    bracket: Bracket
    scale: Array  # of each signal that is being searched for, and 0 for the others
    truths: Vector  # of each event's condition
    fired: Vector  # how often each event has happened
    latest: Vector  # and when it last did
    jumped: Array  # when the latest jump was
    hurried: Array  # jumps in a row that have had next to no time between them
    flips: Array  # of switches, so far


def holding(point: Point, held: Held) -> Point:
    return {**point, HELD: held}  # type: ignore[dict-item]


def look_at(
    switched: Switched, point: Point, t: Array, y: Vector, slope: Vector
) -> tuple[Look, Array, Callable[[Array, Vector], Array]]:
    """The signals; how far rounding may move each; and their derivative by time and state."""
    y, slope = y[: switched.size], slope[: switched.size]
    value, derivative = jax.linearize(lambda t, y: switched.signals(point, t, y), t, y)
    # Unequal shares, so that their effects don't cancel in a sum or a difference of states.
    shares = (4 * eps(t) * (1 - i % 2 * 2) * (1 + i * 0.618034 % 1) for i in counted(y))
    shift = derivative(5.3 * eps(t) * t, tuple(s * x for s, x in zip(shares, y, strict=True)))
    rounding = jnp.where(jnp.isfinite(shift), jnp.abs(shift), 0)
    return Look(t, value, derivative(jnp.ones_like(t), slope)), rounding, derivative


def excess(switched: Switched, memory: Memory, value: Array, rounding: Array) -> Array:
    """How far each signal has gone past its levels. It is below 0 for one that hasn't."""
    return -switched.levels.margin(memory.held.modes, value) - jnp.maximum(memory.slack, rounding)


def has_crossed(switched: Switched, memory: Memory, value: Array, rounding: Array) -> Array:
    beyond = excess(switched, memory, value, rounding) >= 0
    return beyond & (switched.levels.of(value) != memory.held.modes)
