"""What a function could do within a step, unseen by the samples that the step takes of it.

A sum or a product of smooth quantities is smooth, so a narrow feature must come from one operation
whose argument moves far beside that operation's own scale. The first such argument is itself
smooth, and lies within the hull of the Bernstein coefficients of its cubic over the step. The
operation is bounded over that hull, and interval arithmetic carries that to the results, whose
width is an estimate of what the step may have passed over. Polynomials cost nothing.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import sub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from sweepax.kernels.jaxpr.graph import Graph, Node
from sweepax.kernels.jaxpr.intervals import Interval, bounded, lifted
from sweepax.kernels.jaxpr.moves import MOVES
from sweepax.kernels.jaxpr.powers import plain_power
from sweepax.kernels.jaxpr.tracing import is_real
from sweepax.kernels.lockstep import confirmed, rarely
from sweepax.kernels.system import Vector, eps, larger, smaller, some

STAGES, SAMPLES, ENDS = 8, 2, 1
"""How many times its own scale an argument may move, if a step is seen at a solver's stages, at its
ends and middle, or at its ends alone. A bump then has a sample within a few widths of its peak."""

_ROOTS = {"sqrt", "rsqrt", "cbrt", "log", "log2", "log1p", "lgamma"}  # steepest at one end
_KINKS = {"abs", "max", "min"}
_PLAIN = {
    "neg",
    "square",
    "convert_element_type",
    "reduce_sum",
    "cumsum",
    "reduce_precision",
    *MOVES,
}
NO_DERIVATIVE = {"pure_callback", "io_callback", "ffi_call", "custom_vjp_call"}
_POLYNOMIAL = 8  # the highest power of a polynomial that needs no watching


class Path(NamedTuple):
    """A path is the cubic that the time and the states follow. Its rates are per step."""

    start: tuple[Array, Vector]
    first_rate: tuple[Array, Vector]
    end: tuple[Array, Vector]
    last_rate: tuple[Array, Vector]

    @classmethod
    def between(cls, start: Any, end: Any) -> "Path":
        """Each has a time `t`, states `y` and their `slope`."""
        h = end.t - start.t
        first, last = ((h, tuple(h * x for x in at.slope)) for at in (start, end))
        return cls((start.t, start.y), first, (end.t, end.y), last)

    @property
    def middle(self) -> tuple[Array, Vector]:
        return jax.tree.map(lambda a, da, b, db: (a + b) / 2 + (da - db) / 8, *self)


class _Hull(NamedTuple):
    """Holds the Bernstein coefficients of an argument's cubic."""

    a: Array
    near: Array
    far: Array
    b: Array

    @property
    def range(self) -> Interval:
        return Interval(reduce(smaller, self), reduce(larger, self))

    @property
    def widest(self) -> Interval:
        """If it turns, perhaps at a corner, it could reach the point where its tangents meet."""
        first, last = 3 * (self.near - self.a), 3 * (self.b - self.far)
        meet = jnp.clip((self.b - self.a - last) / (first - last), 0, 1)
        apex = jnp.where(first * jnp.sign(last) < 0, self.a + first * meet, self.a)
        return Interval(smaller(self.range.low, apex), larger(self.range.high, apex))

    def sweeps(self, scale: Any) -> Array:
        low, high = self.range
        return high - low > scale

    def dips(self) -> Array:
        """Tells whether it comes at least twice as near to zero within the step as at its ends."""
        side = jnp.sign(self.a)
        ends, within = (smaller(side * x, side * y) for x, y in (self[::3], self[1:3]))
        return (ends > 0) & (within < ends / 2)


class _Watch(NamedTuple):
    """An operation's argument is the operand in one place, or the difference of those in two."""

    node: Node
    places: tuple[int, ...]
    test: str

    @property
    def operands(self) -> list[int]:
        return [self.node.inputs[place] for place in self.places]


class Unseen:
    """Bounds `function(t, y)` along `path`. It is false if the function can hide nothing."""

    def __init__(self, function: Callable[[Array, Vector], Any], path: Path, reach: float) -> None:
        self._path, self._reach = path, reach
        self._graph = graph = Graph(function, *path.start, open_custom=True)
        moving = graph.following(range(1 + len(path.start[1])), _moves)
        self._watches: list[_Watch] = []
        curved = set[int]()  # the values that are no polynomials
        for node in graph.leading_to(graph.results):
            found = [
                watch
                for watch in _watches(node, not curved.isdisjoint(node.inputs))
                if not moving.isdisjoint(watch.operands)
            ]
            self._watches += found
            if found or not curved.isdisjoint(node.inputs):
                curved.update(node.outputs)

    def __bool__(self) -> bool:
        return bool(self._watches)

    def matters(self, judge: Callable[[Any], Array]) -> Array:
        """`judge` gets an `Interval` for each result, and only in a step that could hide something.

        The interval has no width where nothing is hidden. It lies round the middle of the step.
        """
        suspect = some(unresolved for _, unresolved in self._examined())
        return confirmed(suspect, lambda: judge(self._bounds()))

    def widths(self, like: Vector) -> Vector:
        """Gives the intervals' widths, for results that are shaped `like` these."""

        def found() -> Vector:
            pairs = zip(self._bounds(), like, strict=True)
            return tuple(jnp.where(x.width > 0, x.width, jnp.zeros_like(y)) for x, y in pairs)

        none = tuple(map(jnp.zeros_like, like))
        if not self:
            return none
        return rarely(some(unresolved for _, unresolved in self._examined()), found, none, False)

    def _examined(self) -> list[tuple[_Hull, Array]]:
        graph, path = self._graph, self._path
        numbers = [node.inputs for node, *_ in self._watches]
        nodes = graph.leading_to([watch.operands for watch in self._watches] + self._exponents)

        def arguments(t: Array, y: Vector) -> Any:
            values = graph.run(nodes, [t, *y], _differentiable)
            found = [reduce(sub, (values[k] for k in x.operands)) for x in self._watches]
            return found, [[values.get(x) for x in inputs] for inputs in numbers]

        a, da, _ = jax.jvp(arguments, path.start, path.first_rate, has_aux=True)
        b, db, operands = jax.jvp(arguments, path.end, path.last_rate, has_aux=True)
        hulls = [
            _Hull(x, x + dx / 3, y - dy / 3, y) for x, dx, y, dy in zip(a, da, b, db, strict=True)
        ]
        inner = {node.outputs for node in nodes}  # a later argument's cubic rests on their ends
        reaches = [
            min(self._reach, SAMPLES) if watch.node.outputs in inner else self._reach
            for watch in self._watches
        ]
        return list(
            zip(hulls, map(_is_unresolved, self._watches, hulls, operands, reaches), strict=True)
        )

    @property
    def _exponents(self) -> list[Any]:
        return [x.node.inputs for x in self._watches if x.node.eqn.primitive.name == "pow"]

    def _bounds(self) -> Any:
        found: dict[Any, list[tuple[_Watch, _Hull, Array]]] = {}
        for watch, examined in zip(self._watches, self._examined(), strict=True):
            found.setdefault(watch.node.outputs, []).append((watch, *examined))

        def apply(node: Node, args: list[Any]) -> list[Any]:
            margin: Any = None
            for watch, hull, unresolved in found.get(node.outputs, ()):
                low, high = hull.widest
                if watch.test == "kink":  # by as much as the other side could exceed this one
                    margin = jnp.where(unresolved, 2 * smaller(high, -low), 0)
                    continue
                own = lifted(args[watch.places[0]])
                wider = smaller(low, own.low), larger(high, own.high)
                wider = Interval(
                    *(jnp.where(unresolved, x, y) for x, y in zip(wider, own, strict=True))
                )
                args = [
                    wider if x == watch.operands[0] else old
                    for x, old in zip(node.inputs, args, strict=True)
                ]
            results = bounded(node, args)
            if margin is None:
                return results
            low, high = lifted(results[0])
            return [Interval(low - margin, high + margin)]

        graph, (t, y) = self._graph, self._path.middle
        values = graph.run(graph.leading_to(graph.results), [t, *y], apply)
        return jax.tree.map(lambda number: lifted(values[number]), graph.results)


def is_long(h: Array, t: Array, t_end: Array) -> Array:
    """Tells whether to look within a step. At a true jump or pole, none would be short enough."""
    return h > eps(h) ** 0.75 * (t + eps(h) * t_end)


def _moves(node: Node) -> bool:
    """Tells whether its results change continuously with its operands."""
    held = node.eqn.primitive.name == "stop_gradient" or (node.rule and not node.rule.smooth)
    return not held and any(map(is_real, node.eqn.outvars))


def _watches(node: Node, curved: bool) -> Iterator[_Watch]:
    """`curved` says that its operands are no polynomials."""
    name, real = node.eqn.primitive.name, all(map(is_real, node.eqn.invars[:1]))
    if not (real and _moves(node)):
        return
    if name in _KINKS:
        yield _Watch(node, tuple(range(len(node.inputs))), "kink")
    elif name == "div":
        yield _Watch(node, (1,), "dips")
    elif name == "pow":
        yield from (_Watch(node, (0,), "power"), _Watch(node, (1,), "exponent"))
    elif name == "atan2":
        yield from (_Watch(node, (place,), "dips") for place in (0, 1))
    elif name == "integer_pow":
        if not 0 <= node.eqn.params["y"] <= (2 if curved else _POLYNOMIAL):
            yield _Watch(node, (0,), "power")
    elif name in _ROOTS:
        yield _Watch(node, (0,), "dips")
    elif _is_elementwise(node) and name not in _PLAIN:
        yield _Watch(node, (0,), "sweeps")


def _is_elementwise(node: Node) -> bool:
    shapes: Any = [x.aval for x in (*node.eqn.invars, *node.eqn.outvars)]
    calls = any(hasattr(x, "eqns") for x in node.eqn.params.values())
    return (
        len(node.inputs) == len(node.outputs) == 1
        and shapes[0].shape == shapes[1].shape
        and not calls
    )


def _is_unresolved(watch: _Watch, hull: _Hull, operands: list[Any], reach: float) -> Array:
    """A root's or a quotient's tails fall off slowly, and are seen unless its argument turns."""
    low, high = hull.range
    if watch.test == "kink":
        return (hull.widest.low < 0) & (hull.widest.high > 0)
    if watch.test == "dips":
        shift = 1 if watch.node.eqn.primitive.name == "log1p" else 0
        return _Hull(*(x + shift for x in hull)).dips()
    if watch.test == "sweeps":
        return hull.sweeps(reach)
    if watch.test == "exponent":
        return jnp.abs(jnp.log(operands[0])) * (high - low) > reach
    power = operands[1] if operands[1:] else watch.node.eqn.params["y"]
    excess = jnp.abs(power - 1) - 1  # a square, or any power from 0 to 2, narrows nothing
    steep = excess * (high - low) > reach * larger(jnp.abs(hull.a), jnp.abs(hull.b))
    return steep | ((power < 1) & hull.dips())


def _differentiable(node: Node, args: list[Any]) -> list[Any]:
    if node.eqn.primitive.name in NO_DERIVATIVE:
        args = lax.stop_gradient(args)
    if node.eqn.primitive.name == "pow" and isinstance(node.eqn.invars[1], Literal):
        return [plain_power(args[0], float(args[1]))]  # whose derivative has a literal exponent too
    return node(*args)
