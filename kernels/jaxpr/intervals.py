"""Interval arithmetic on the operations of a graph (Moore, Interval Analysis, 1966)."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.jaxpr.graph import Graph, Node
from sweepax.kernels.jaxpr.moves import MOVES
from sweepax.kernels.jaxpr.tracing import is_real


class Interval(NamedTuple):
    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low


def enclose(function: Callable[[Array], Array], start: Array, end: Array) -> list[Interval]:
    """Bounds a function of time, and its rate, from `start` to `end`."""
    graph = Graph(lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),)), start, open_custom=True)
    values = graph.run(graph.leading_to(graph.results), [Interval(start, end)], bounded)
    return [lifted(values[number]) for number in graph.results]


def bounded(node: Node, args: list[Any]) -> list[Any]:
    """Applies an operation to numbers and intervals. A discrete result is taken at the low ends."""
    if not any(isinstance(x, Interval) for x in args):
        return node(*args)
    name = node.eqn.primitive.name
    if not all(map(is_real, node.eqn.outvars)) or (node.rule and not node.rule.smooth):
        return node(*(x.low if isinstance(x, Interval) else x for x in args))
    if name == "mul" and node.inputs[0] == node.inputs[1]:
        return [_by_ends(lambda x: [x * x], args[:1], turns=True)[0]]
    if name in _RULES:
        return [_RULES[name](node, *args)]
    return _by_ends(
        node, args, turns=len(args) == 1 and name not in _MONOTONE and name not in MOVES
    )


def lifted(x: Any) -> Interval:
    return x if isinstance(x, Interval) else Interval(jnp.asarray(x), jnp.asarray(x))


def _by_ends(function: Any, args: list[Any], turns: bool) -> list[Interval]:
    """Serves whatever is monotone, as sums and moves are, or `turns` only at zero."""
    ends = [[x[side] if isinstance(x, Interval) else x for x in args] for side in (0, 1)]
    if turns:
        ends.append([jnp.clip(0, *args[0])])
    return [_hull(values) for values in zip(*(function(*end) for end in ends), strict=True)]


def _hull(numbers: Iterable[Array]) -> Interval:
    """A NaN is passed over, as it comes from beyond a function's domain."""
    numbers = list(numbers)
    return Interval(reduce(jnp.fmin, numbers), reduce(jnp.fmax, numbers))


def _corners(node: Node, *args: Any) -> Interval:
    ends = (x if isinstance(x, Interval) else [x] for x in args)
    return _hull(node(*corner)[0] for corner in product(*ends))


def _unbounded(where: Array, x: Interval) -> Interval:
    return Interval(jnp.where(where, -jnp.inf, x.low), jnp.where(where, jnp.inf, x.high))


def _holds_zero(x: Any) -> Any:
    return (x.low <= 0) & (x.high >= 0) & (x.low < x.high) if isinstance(x, Interval) else False


def _power(node: Node, base: Any, *exponent: Any) -> Interval:
    """It turns, or has a pole, where its base is zero."""
    if not isinstance(base, Interval):
        return _corners(node, base, *exponent)
    nearest = _corners(node, jnp.clip(0, *base), *exponent)
    power = lifted(exponent[0]).low if exponent else node.eqn.params["y"]
    return _unbounded(
        (power < 0) & _holds_zero(base), _hull([*_corners(node, base, *exponent), *nearest])
    )


def _matrix_product(node: Node, a: Any, b: Any) -> Interval:
    """Works with midpoints and radii (Rump, Fast and parallel interval arithmetic, 1999)."""
    most = math.sqrt(jnp.finfo(jnp.result_type(*lifted(a), *lifted(b))).max) / 1e3  # no inf - inf
    finite = (Interval(*(jnp.clip(end, -most, most) for end in lifted(z))) for z in (a, b))
    (x, dx), (y, dy) = (((z.low + z.high) / 2, z.width / 2) for z in finite)
    radii = [node(dx, jnp.abs(y) + dy)[0]] * isinstance(a, Interval)
    radii += [node(jnp.abs(x), dy)[0]] * isinstance(b, Interval)
    middle, radius = node(x, y)[0], reduce(jnp.add, radii)
    return Interval(middle - radius, middle + radius)


def _passes(phase: float, period: float, x: Interval) -> Array:
    first, last = (jnp.floor((end - phase) / period) for end in x)
    return last > first


def _wave(peak: float, node: Node, x: Interval) -> Interval:
    """Bounds a sine or a cosine, which is 1 at `peak`."""
    low, high = _corners(node, x)
    trough, crest = (_passes(phase, 2 * math.pi, x) for phase in (peak + math.pi, peak))
    return Interval(jnp.where(trough, -1, low), jnp.where(crest, 1, high))


_MONOTONE = {"exp", "expm1", "tanh", "logistic", "neg", "reduce_sum", "cumsum"}
_RULES: dict[str, Callable[..., Interval]] = {
    "sub": lambda node, a, b: Interval(
        lifted(a).low - lifted(b).high, lifted(a).high - lifted(b).low
    ),
    "mul": _corners,
    "atan2": _corners,
    "div": lambda node, a, b: _unbounded(_holds_zero(b), _corners(node, a, b)),
    "pow": _power,
    "integer_pow": _power,
    "dot_general": _matrix_product,
    "sin": partial(_wave, math.pi / 2),
    "cos": partial(_wave, 0),
    "tan": lambda node, x: _unbounded(_passes(math.pi / 2, math.pi, x), _corners(node, x)),
}
