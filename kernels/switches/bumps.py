"""Whether a step could leap a narrow bump or a sharp peak in a signal.

A bump's tails are flat, so the signal itself gives no warning. What it is made from does: the
argument of an exponential passes near zero there, or something dips, such as a denominator or the
gap between the two sides of a `max`.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.stepper import Position
from sweepax.kernels.switches.graph import Graph
from sweepax.kernels.system import Vector, larger, smaller, some

_FLAT = 32  # beyond this argument, a function that levels off has done so to rounding

Place = tuple[Array, Vector]
"""A time and a state, or how far each would move in the whole step at its present rate."""

Test = Callable[[Array, Array, Array], Array]
"""Of an argument at the step's start, where it turns, and at the end."""

Bend = tuple[tuple[int, ...], Test]
"""The argument is the operand in one place, or the difference of those in two."""


def leaps_bump(
    signals: Callable[[Array, Vector], Any], start: tuple[Place, Place], end: tuple[Place, Place]
) -> Array | None:
    """None if the signals have nothing that could make one."""
    graph = Graph(signals, *start[0])
    moving = graph.following(range(1 + len(start[0][1])), lambda node: True)
    watched = dict.fromkeys(
        (operands, test)
        for node in graph.leading_to(graph.results)
        for places, test in _bends(node.eqn)
        if not moving.isdisjoint(operands := tuple(node.inputs[place] for place in places))
    )
    if not watched:
        return None
    numbers = [operands for operands, _ in watched]

    def arguments(t: Array, y: Vector) -> list[Array]:
        values = graph.run(graph.leading_to(numbers), [t, *y], lambda node, args: node(*args))
        return [reduce(jnp.subtract, (values[x] for x in operands)) for operands in numbers]

    ends = zip(watched, *jax.jvp(arguments, *start), *jax.jvp(arguments, *end), strict=True)
    return some(test(a, _turn(a, first, b, last), b) for (_, test), a, first, b, last in ends)


def hides_bump(
    signals: Callable[[Array, Vector], Any], start: Position, end: Position
) -> Array | None:
    """In a flow's step."""
    h = end.t - start.t
    ends = (((at.t, at.y), (h, tuple(h * x for x in at.slope))) for at in (start, end))
    return leaps_bump(signals, *ends)


def leaps_peak(a: Array, first: Array, b: Array, last: Array, low: Any, high: Any) -> Array:
    """Whether a signal that turns, perhaps at a corner, could pass a bound between its ends."""

    def beyond(x: Array) -> Array:
        return (x < low) | (x > high)

    turns = (first * jnp.sign(last) <= 0) & ~beyond(a) & ~beyond(b)
    return turns & (beyond(a + first) | beyond(b - last))


def _turn(a: Array, first: Array, b: Array, last: Array) -> Array:
    """Where the tangents at the ends meet, if the rates there are opposed. Otherwise the start."""
    share = jnp.clip((b - a - last) / (first - last), 0, 1)
    return jnp.where((first * jnp.sign(last) < 0) & (share == share), a + share * first, a)


def _sweeps(a: Array, turn: Array, b: Array) -> Array:
    """For a function that does all its bending within some units of zero."""
    low, high = smaller(smaller(a, b), turn), larger(larger(a, b), turn)
    distance = larger(larger(low, -high), 0)
    return (distance < _FLAT) & (high - low > 1 + distance / 2) & jnp.isfinite(b - a)


def _dips(a: Array, turn: Array, b: Array) -> Array:
    """For one that has no scale of its own, and is steepest at zero."""
    side = jnp.sign(a)
    return (side * b > 0) & (side * turn < smaller(side * a, side * b) / 2)


_LEVELLING = ("exp", "exp2", "expm1", "sinh", "cosh", "tanh", "logistic", "erf", "erfc", "atan")
_BENDS: dict[str, list[Bend]] = {
    **{name: [((0,), _sweeps)] for name in _LEVELLING},
    **{name: [((0,), _dips)] for name in ("sqrt", "rsqrt", "cbrt", "log", "integer_pow")},
    **{name: [((0, 1), _dips)] for name in ("max", "min", "lt", "le", "gt", "ge")},
    "div": [((1,), _dips)],
    "pow": [((0,), _dips), ((1,), lambda *ends: _sweeps(*(2.3 * x for x in ends)))],  # as for 10^x
}


def _bends(eqn: Any) -> Iterator[Bend]:
    name, inner = eqn.primitive.name, eqn.params.get("call_jaxpr")
    if inner is not None:  # a quotient or a power with a derivative of its own
        given = {id(x): i for i, x in enumerate(getattr(inner, "jaxpr", inner).invars)}
        for part in inner.eqns:
            for places, test in _bends(part):
                operands = [id(part.invars[place]) for place in places]
                if all(x in given for x in operands):
                    yield tuple(given[x] for x in operands), test
    elif name in _BENDS and not (name == "integer_pow" and eqn.params["y"] >= 0):
        yield from _BENDS[name] if jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating) else ()
