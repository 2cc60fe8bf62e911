"""The signals of switches and events: looking at them, and finding where they pass their levels.

Over a step, the cubic through a signal's values and rates lies within the hull of its Bernstein
coefficients. The look before the step gives the cubic's error, by which the hull is widened.
"""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Held, Point
from sweepax.kernels.integrate.events.queues import Queues
from sweepax.kernels.integrate.events.switched import Switched
from sweepax.kernels.jaxpr.graph import Graph, Node
from sweepax.kernels.jaxpr.tracing import is_real
from sweepax.kernels.system import Vector, choose, counted, eps, larger, smaller

_SECANTS = 16  # after so many the root is not a simple one, and bisection takes over


class Bracket(NamedTuple):
    """A bracket closes in on the time at which a signal passes zero."""

    t: tuple[Array, Array]
    value: tuple[Array, Array]  # at most 0, and at least 0
    precision: Array
    tries: Array
    moved_start: Array  # in the latest try

    @classmethod
    def of(cls, t: tuple[Array, Array], value: tuple[Array, Array]) -> "Bracket":
        precision = larger(eps(t[1]) ** 0.75 * (t[1] - t[0]), 4 * eps(t[1]) * t[1])
        return cls(t, value, precision, jnp.zeros((), int), jnp.asarray(False))

    @property
    def closed(self) -> Array:
        return ~(self.t[1] - self.t[0] > self.precision)

    def guess(self) -> Array:
        """Gives the secant's root, kept off the ends so that the bracket closes from both sides."""
        (start, end), (a, b) = self.t, self.value
        share = a / (a - b)
        share = jnp.where((share >= 0) & (share <= 1) & (self.tries < _SECANTS), share, 0.5)
        margin = self.precision / 2
        inside = smaller(larger(start + share * (end - start), start + margin), end - margin)
        return jnp.where(self.closed, end, inside)

    def narrowed(self, t: Array, value: Array, past: Array) -> "Bracket":
        """An end that is kept twice running has its value shrunk, by Anderson and Björck's rule."""
        (start, end), (a, b) = self.t, self.value
        value = jnp.where(past, larger(value, 0), smaller(value, 0))
        weight = 1 - value / jnp.where(past, b, a)
        weight = jnp.where(weight > 0, weight, 0.5)
        weight = jnp.where((self.tries > 0) & (past != self.moved_start), weight, 1)
        ends = choose(past, ((start, t), (weight * a, value)), ((t, end), (value, weight * b)))
        return Bracket(*ends, self.precision, self.tries + 1, ~past)


_CAUTION = 3  # times the estimated error


class Look(NamedTuple):
    """A look holds every signal at one moment."""

    t: Array
    value: Array
    rate: Array


def is_resolved(
    before: Look, start: Look, end: Look, bounds: tuple[Array, Array], allowance: Array
) -> Array:
    """Tells whether every signal stays within its bounds, or is monotone and crosses them once."""
    h = end.t - start.t
    rise, first, last = end.value - start.value, start.rate * h, end.rate * h
    error = _CAUTION / 10 * _error(before, start, h, rise, first, last)
    # Of the cubic written as a quintic, as rises from the start. The middle two bear the error.
    middle = 0.3 * rise + 0.2 * first - 0.1 * last, 0.7 * rise + 0.1 * first - 0.2 * last
    rises = 0.2 * first, *middle, rise - 0.2 * last, rise
    gaps = rises[0], *(b - a for a, b in pairwise(rises))
    doubts = [weight * error for weight in (0, 1, 2, 1, 0)]
    rising, falling = (
        reduce(
            jnp.logical_and, (way * gap >= doubt for gap, doubt in zip(gaps, doubts, strict=True))
        )
        for way in (1, -1)
    )
    least = reduce(jnp.minimum, (rises[0], jnp.minimum(*middle) - error, *rises[3:]))
    most = reduce(jnp.maximum, (rises[0], jnp.maximum(*middle) + error, *rises[3:]))
    low, high = bounds
    leaves = (start.value + least < low - allowance) | (start.value + most > high + allowance)
    leaves &= (rise != 0) | (first != 0) | (last != 0)  # it may rest on a level
    return (rising | falling | ~leaves | ~jnp.isfinite(most - least)).all()


def hides_peak(start: Look, end: Look, bounds: tuple[Array, Array], allowance: Array) -> Array:
    """No cubic follows a signal over a sharp peak, such as the corner of `abs`."""
    h, (low, high) = end.t - start.t, bounds
    ends = start.value, start.rate * h, end.value, end.rate * h
    return leaps_peak(*ends, low - allowance, high + allowance).any()


def leaps_peak(a: Array, first: Array, b: Array, last: Array, low: Any, high: Any) -> Array:
    """Tells whether a signal that turns, perhaps at a corner, could pass a bound unseen."""

    def beyond(x: Array) -> Array:
        return (x < low) | (x > high)

    turns = (first * jnp.sign(last) <= 0) & ~beyond(a) & ~beyond(b)
    return turns & (beyond(a + first) | beyond(b - last))


def _error(before: Look, start: Look, h: Array, rise: Array, first: Array, last: Array) -> Array:
    """Bounds e, if the signal is the cubic plus s²(1 - s)²·e(s) and e is a straight line."""
    back = (start.t - before.t) / h
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    miss = before.value - start.value + back * (first - back * (square - back * cube))
    slant = before.rate * h - first + back * (2 * square - 3 * back * cube)
    inverse = 1 / (back * (1 + back))
    slope = slant + 2 * miss * (1 + 2 * back) * inverse
    error = (jnp.abs(miss) + jnp.abs(slope) * (1 + back)) * inverse**2
    return jnp.where((back > 1 / 16) & jnp.isfinite(error), error, 0)


class Search(NamedTuple):
    """The search for crossings keeps this from step to step."""

    held: Held
    slack: Array  # how far a signal may lie beyond its levels, having turned back just past one
    drift: Array  # the rate at which a signal would leave the switch that it slides along
    before: Look  # a step or so ago, if nothing has jumped since
    here: Look
    longest: Array  # of the next step
    stride: Array  # of the latest that was tried
    precision: Array  # to which the time of the latest crossing is known
    truths: Vector  # of each event's condition
    fired: Vector  # how often each event has happened
    latest: Vector  # and when it last did
    jumped: Array  # when the latest jump was
    hurried: Array  # jumps in a row that have had next to no time between them
    flips: Array  # of switches, so far
    queues: Queues = ()  # of the firings that wait


def look_at(
    switched: Switched, point: Point, t: Array, y: Vector, slope: Vector
) -> tuple[Look, Array, Callable[[Array, Vector], Array]]:
    """Gives the signals, how far rounding may move each, and their derivative by time and state."""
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


def excess(switched: Switched, search: Search, value: Array, rounding: Array) -> Array:
    """Gives how far each signal has gone past its levels, which is below 0 for one that hasn't."""
    return -switched.levels.margin(search.held.modes, value) - jnp.maximum(search.slack, rounding)


def has_crossed(switched: Switched, search: Search, value: Array, rounding: Array) -> Array:
    beyond = excess(switched, search, value, rounding) >= 0
    return beyond & (switched.levels.of(value) != search.held.modes)
