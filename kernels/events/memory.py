"""What the search for crossings keeps from step to step, and its looks at the signals."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.events.bracket import Bracket
from sweepax.kernels.events.crossings import Look
from sweepax.kernels.events.switched import HELD, Held, Switched
from sweepax.kernels.program import Point
from sweepax.kernels.switches.graph import Graph, Node
from sweepax.kernels.system import Vector, counted, eps
from sweepax.kernels.tracing import is_real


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
    signals, zero = _with_rounding(partial(switched.signals, point), t, y), jnp.zeros_like(t)
    value, whole = jax.linearize(signals, zero, t, y)
    shift = whole(
        eps(t) + zero,
        5.3 * eps(t) * t,
        tuple(_share(i) * eps(t) * x for i, x in zip(counted(y), y, strict=True)),
    )
    rounding, derivative = jnp.where(jnp.isfinite(shift), jnp.abs(shift), 0), partial(whole, zero)
    return Look(t, value, derivative(jnp.ones_like(t), slope)), rounding, derivative


def _share(i: Any) -> Any:
    """Roundings are unequal, so that their effects don't cancel in a sum or a difference."""
    return 4 * (1 - i % 2 * 2) * (1 + i * 0.618034 % 1)


def _with_rounding(function: Callable[..., Array], t: Array, y: Vector) -> Callable[..., Array]:
    """Adds a first argument, the derivative by which is the effect of rounding each sum.

    This is stochastic arithmetic to first order (Vignes, 1993). `(t + 12) - 12` is thus known to
    the rounding of 12, however small t is.
    """
    graph = Graph(function, t, y)
    moving = graph.following(range(1 + len(y)), lambda node: True)
    nodes, places = graph.leading_to(graph.results), itertools.count(2)

    def perturbed(unit: Array, t: Array, y: Vector) -> Array:
        def apply(node: Node, args: list[Any]) -> Any:
            is_sum = node.eqn.primitive.name in ("add", "sub") and is_real(node.eqn.outvars[0])
            if not is_sum or moving.isdisjoint(node.inputs):
                return node(*args)
            (x,) = node(*args)
            size = jnp.where(jnp.isfinite(x), lax.stop_gradient(x), 0)
            return [x + unit * (_share(next(places)) / 4 * size)]

        return graph.run(nodes, [t, *y], apply)[graph.results]

    return perturbed


def excess(switched: Switched, memory: Memory, value: Array, rounding: Array) -> Array:
    """How far each signal has gone past its levels. It is below 0 for one that hasn't."""
    return -switched.levels.margin(memory.held.modes, value) - jnp.maximum(memory.slack, rounding)


def has_crossed(switched: Switched, memory: Memory, value: Array, rounding: Array) -> Array:
    beyond = excess(switched, memory, value, rounding) >= 0
    return beyond & (switched.levels.of(value) != memory.held.modes)
