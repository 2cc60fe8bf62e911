"""Tells whether a step with noise has leapt over a pole of its equations, such as that of 1/x.

A pole keeps a path on one side, or ends it. But a rare large kick can carry a step across, and
both its ends then look sound. A stage that falls next to the pole flings the path far away.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.graph import Node
from sweepax.kernels.jaxpr.switches import Traced
from sweepax.kernels.system import System, Vector, choose, some

# Of the step's chord, by the bytes of a float. More would let rounding pass 0/0 off as a pole.
_HALVINGS = {4: 10, 8: 20}
_STEEP = 16  # the equations next to a pole, over their size at the step's ends
_CASTS = {"convert_element_type", "broadcast_in_dim"}
_ZERO_WITH_FIRST = {"abs", "neg", "square", "sqrt", "integer_pow", "pow", "div", *_CASTS}


class Equations(NamedTuple):
    system: System
    point: Point
    slopes: Callable[[Array, Vector], Vector]  # or any measure of them that soars when they do


class Poles:
    """Watches where a pole might lie: at the divisors' zeros, and at a `tan`'s quarter turns."""

    def __init__(self, traced: Traced, slopes: Any) -> None:
        """`slopes` are those among the traced results."""
        self._traced, graph = traced, traced.graph
        nodes = graph.leading_to(slopes)
        self._makers = {node.outputs[0]: node for node in nodes}
        factors = {x for node in nodes for below in self._divisors(node) for x in self._of(below)}
        angles = {node.inputs[0] for node in nodes if node.eqn.primitive.name == "tan"}
        self._watched = [sorted(x & traced.on_states) for x in (factors, angles)]

    def __bool__(self) -> bool:
        return any(self._watched)

    def leapt(self, equations: Equations, t: Array, h: Array, a: Vector, *ends: Vector) -> Array:
        """Tells whether a pole lies between `a` and any of `ends`. A 0/0 is no pole."""
        first = self._signals(equations, t, a)

        def crosses(t: Array, y: Vector) -> Array:
            pairs = zip(first, self._signals(equations, t, y), strict=True)
            return some((p > 0) & (q <= 0) | (p < 0) & (q >= 0) for p, q in pairs)

        b = ends[0]
        for other in ends[1:]:
            b = choose(crosses(t + h, b), b, other)

        def at(share: Array | float) -> tuple[Array, Vector]:
            return t + share * h, tuple(p + share * (q - p) for p, q in zip(a, b, strict=True))

        def halved(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) / 2
            return choose(crosses(*at(middle)), (span[0], middle), (middle, span[1]))

        def soars() -> Array:
            whole = jnp.zeros_like(t), jnp.ones_like(t)
            before, after = lax.fori_loop(0, _HALVINGS[t.dtype.itemsize], halved, whole)
            # An end may itself lie next to the pole, so each is measured a little further out.
            sizes = (equations.slopes(*at(share)) for share in (-0.25, 1.25, 2 * before - after))
            states = zip(*sizes, strict=True)
            return some(abs(near) > _STEEP * (abs(p) + abs(q)) for p, q, near in states)

        return lax.cond(crosses(t + h, b), soars, lambda: jnp.asarray(False))

    def _signals(self, equations: Equations, t: Array, y: Vector) -> list[Array]:
        system, point, _ = equations
        y = system.clip(y)[: len(y) - system.tangents]
        factors, angles = self._traced.values(self._watched, point, t, y)
        return [*factors, *map(jnp.cos, angles)]

    def _divisors(self, node: Node) -> tuple[int, ...]:
        eqn = _operation(node)
        if eqn.primitive.name == "div":
            return node.inputs[1:]
        if eqn.primitive.name == "pow":
            exponent = eqn.invars[1]
            return () if isinstance(exponent, Literal) and exponent.val >= 0 else node.inputs[:1]
        return node.inputs if eqn.primitive.name == "integer_pow" and eqn.params["y"] < 0 else ()

    def _of(self, value: int) -> Iterator[int]:
        """Yields a value's factors. A square has a zero with no change of sign, unlike its root."""
        node = self._makers.get(value)
        name = _operation(node).primitive.name if node else None
        if node and (name == "mul" or name in _ZERO_WITH_FIRST):
            for factor in node.inputs[: 1 + (name == "mul")]:
                yield from self._of(factor)
        else:
            yield value


def _operation(node: Node) -> Any:
    """A quotient or a power may be wrapped, to give it a derivative of its own."""
    inner = node.eqn.params.get("call_jaxpr")
    eqns = [x for x in getattr(inner, "eqns", ()) if x.primitive.name not in _CASTS]
    return eqns[0] if len(eqns) == 1 else node.eqn
