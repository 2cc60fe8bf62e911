"""Finding the switches in a function of a point, the time and the states, and holding them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.graph import Apply, Graph, Node
from sweepax.kernels.jaxpr.intervals import enclose
from sweepax.kernels.jaxpr.rules import Modes, mode_of
from sweepax.kernels.system import Shapes, Vector, eps, larger, smaller

_EXTREMES = ("reduce_max", "reduce_min")

Choice = Callable[[slice, Array, Array], Array]
"""The modes to use for some switches, given their arguments and the modes that those call for."""


class Signature(NamedTuple):
    parameters: Sequence[str]
    dtype: np.dtype
    shapes: Shapes  # of the states
    inputs: Mapping[str, tuple[int, ...]] = {}  # the shapes of any parameters that are arrays


class Traced:
    """Finds the switches of `function(point, t, y)`, in time alone and in the states."""

    def __init__(self, function: Callable[[Point, Array, Vector], Any], given: Signature) -> None:
        self.given, number = given, jax.ShapeDtypeStruct((), given.dtype)
        y = tuple(jax.ShapeDtypeStruct(shape, given.dtype) for shape in given.shapes)
        self.graph = graph = Graph(
            lambda numbers, t, y: function(
                Point(dict(zip(given.parameters, numbers, strict=True))), t, y
            ),
            [jax.ShapeDtypeStruct(given.inputs.get(x, ()), given.dtype) for x in given.parameters],
            number,
            y,
        )
        time = len(given.parameters)
        self._states = states = range(time + 1, time + 1 + len(y))
        self.on_states = graph.following(states, lambda node: True)
        moving = graph.following([time, *states], _moves)
        self._found = [
            node
            for node in graph.leading_to(graph.results)
            if node.rule and not moving.isdisjoint(node.inputs)
        ]

    def values(self, wanted: Any, point: Point, t: Array, y: Vector) -> Any:
        """Gives the values whose numbers are the leaves of `wanted`."""
        values = self.run(wanted, point, t, y, lambda node, args: node(*args))
        return jax.tree.map(values.get, wanted)

    def run(self, wanted: Any, point: Point, t: Array, y: Vector, apply: Apply) -> Any:
        given = self.given  # a point that lacks a noise has none
        silence = {k: jnp.zeros(x, given.dtype) for k, x in given.inputs.items() if k not in point}
        args = [
            *(silence[name] if name in silence else point[name] for name in given.parameters),
            t,
            *y,
        ]
        return self.graph.run(self.graph.leading_to(wanted), args, apply)

    def in_time(self, kinks: bool = True) -> "Switches":
        found = (x for x in self._found if kinks or not _is_kink(x))
        return Switches(self, [x for x in found if x.outputs[0] not in self.on_states])

    def in_states(self, *names: str) -> "Switches":
        """Finds those in these results. Error control follows a kink, unless a clock sets it."""
        graph = self.graph
        nodes = graph.leading_to([graph.results[name] for name in names])
        used = self.on_states.intersection(node.outputs[0] for node in nodes)
        slopes = zip(self._states, graph.results["rhs"], strict=True)
        dynamic = graph.following(
            (x for x, dx in slopes if dx in self.on_states), lambda node: True
        )
        found = (x for x in self._found if x.outputs[0] in used and x.rule and x.rule.value)
        return Switches(self, [x for x in found if not (_is_kink(x) and x.outputs[0] in dynamic)])

    def drifts(self, name: str) -> bool:
        """Tells whether one of the results changes with the time, other than at its switches."""
        moving = self.graph.following([len(self.given.parameters)], _moves)
        return not moving.isdisjoint(jax.tree.leaves(self.graph.results[name]))

    def wrapping(self, in_states: bool) -> set[int]:
        """Finds the values that jump when a remainder, of a state or of the time, wraps round."""
        wraps = (x.outputs[0] for x in self._found if x.rule and x.rule.wraps)
        return self.graph.following(
            (x for x in wraps if (x in self.on_states) == in_states), _moves
        )


def _is_kink(node: Node) -> bool:
    return bool(node.rule and node.rule.kink)


def _moves(node: Node) -> bool:
    """Tells whether a node's results change continuously with its operands."""
    if node.rule:
        return node.rule.smooth
    return any(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in node.eqn.outvars)  # type: ignore[attr-defined]


class Switches:
    """The modes of some switches, and their arguments, are the elements of one array."""

    def __init__(self, traced: Traced, nodes: list[Node]) -> None:
        self._traced, self._graph = traced, traced.graph
        sizes = [_argument_size(node) for node in nodes]
        self._places = {
            node.outputs: slice(end - size, end)
            for node, size, end in zip(nodes, sizes, accumulate(sizes), strict=True)
        }
        levels = np.array([node.rule.levels for node in nodes if node.rule], object)
        self.modes = Modes(np.repeat(levels, sizes))

    def __len__(self) -> int:
        return len(self.modes)

    def have_corners(self, *others: int) -> bool:
        """Tells whether some other kink goes into their arguments, or into `others`."""
        nodes = self._graph.leading_to([list(self._places), others])
        free = (x for x in nodes if x.outputs not in self._places)
        kinks = (x for x in free if _is_kink(x) or x.eqn.primitive.name in _EXTREMES)
        return any(x.outputs[0] in self._traced.on_states for x in kinks)

    def follow(self, values: Iterable[int]) -> bool:
        """Tells whether any of them depends on these values."""
        reached = self._graph.following(values, lambda node: True)
        return any(outputs[0] in reached for outputs in self._places)

    def count_in(self, name: str) -> int:
        """Counts those on which one of the function's results depends."""
        nodes = self._graph.leading_to(self._graph.results[name])
        places = (self._places[node.outputs] for node in nodes if node.outputs in self._places)
        return sum(place.stop - place.start for place in places)

    def value(self, name: str, point: Point, t: Array, y: Vector, modes: Array | None) -> Any:
        """Gives one of the function's results, held smooth across the switches by any `modes`."""
        wanted = self._graph.results[name]
        choose = None if modes is None else lambda place, *_: modes[place]
        values = self._run(wanted, point, t, y, choose)[0]
        return jax.tree.map(lambda number: jnp.asarray(values[number]), wanted)

    def arguments(self, point: Point, t: Array, y: Vector, modes: Array) -> Array:
        return self.chosen(point, t, y, lambda place, *_: modes[place])[0]

    def chosen(self, point: Point, t: Array, y: Vector, choose: Choice) -> tuple[Array, Array]:
        """Gives the arguments and the modes. One's mode may decide the next one's argument."""
        _, arguments, modes = self._run(list(self._places), point, t, y, choose)
        return jnp.concatenate(arguments), jnp.concatenate(modes)

    def _run(self, wanted: Any, point: Point, t: Array, y: Vector, choose: Choice | None) -> Any:
        given, arguments, modes = self._traced.given, [], []

        def apply(node: Node, args: list[Any]) -> list[Any]:
            if choose is None or node.rule is None or node.outputs not in self._places:
                return node(*args)
            u = node.rule.argument(*args).astype(given.dtype)
            arguments.append(u.ravel())
            own = mode_of(node.rule.levels, arguments[-1])
            modes.append(choose(self._places[node.outputs], arguments[-1], own))
            if node.rule.value is None:
                return node(*args)
            value = node.rule.value(modes[-1].reshape(u.shape), *args)
            return [value.astype(node.eqn.outvars[0].aval.dtype)]  # type: ignore[attr-defined]

        return self._traced.run(wanted, point, t, y, apply), arguments, modes


def _argument_size(node: Node) -> int:
    assert node.rule
    operands: list[Any] = [x.aval for x in node.eqn.invars]
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands)
    return jax.eval_shape(node.rule.argument, *shapes).size


_TRIES = 200  # after so many, the time that has been cleared will do: the next search goes on


class _Search(NamedTuple):
    clear: Array  # no mode changes up to this time
    length: Array  # of the interval to try next
    least: Array  # it grows while nothing else lengthens the intervals, as where a level is grazed
    found: Array
    tries: Array


def next_switch(switches: Switches, point: Point, start: Array, horizon: Array) -> Array:
    """Finds the first time after `start` at which a mode has changed, or else gives `horizon`.

    Interval arithmetic proves that none changes sooner.
    """
    modes = switches.chosen(point, start, (), lambda place, u, own: own)[1]

    def arguments(t: Array) -> Array:
        return switches.arguments(point, t, (), modes)

    def step(search: _Search) -> _Search:
        a, precision = search.clear, 2 * eps(start) * search.clear
        b = smaller(a + larger(search.length, precision), horizon)
        safe, shorter, ahead = _examine(switches.modes, modes, arguments, a, b)
        found = ~safe & (search.length <= 2 * precision)
        least = jnp.where(safe & (ahead <= search.least), 4 * search.least, precision)
        onward = smaller(larger(ahead - precision, least), 1e3 * b)
        length = jnp.where(safe, onward, smaller(shorter, 0.9 * (b - a)) - precision)
        return _Search(jnp.where(safe | found, b, a), length, least, found, search.tries + 1)

    first = _Search(start, horizon - start, 0 * start, jnp.asarray(False), jnp.zeros((), int))
    return lax.while_loop(
        lambda x: ~x.found & (x.clear < horizon) & (x.tries < _TRIES), step, first
    ).clear


def _examine(
    kinds: Modes, modes: Array, arguments: Callable[[Array], Array], a: Array, b: Array
) -> tuple[Array, Array, Array]:
    """Tells whether the modes hold from `a` to `b`, and how far to try next from each."""
    (u, rate), (v, last_rate) = (jax.jvp(arguments, (t,), (jnp.ones_like(t),)) for t in (a, b))
    (least, most), (slowest, fastest) = enclose(arguments, a, b)
    low, high = kinds.bounds(modes)
    monotone = (slowest >= 0) | (fastest <= 0)
    within = (least >= low) & (most <= high)
    within |= (u + slowest * (b - a) >= low) & (u + fastest * (b - a) <= high)  # by the mean value
    held = kinds.of(v) == modes
    safe = held & (monotone | within | ~(jnp.isfinite(u) | jnp.isfinite(v)))

    def distance(u: Array, rate: Array) -> Array:
        time = (jnp.where(rate > 0, high, low) - u) / rate
        return jnp.where((time >= 0) & (rate != 0), time, jnp.inf)

    # Newton's guess and the secant's lie on either side of the switch, so the nearer is clear.
    guess = jnp.minimum(distance(u, rate), distance(u, (v - u) / (b - a)))
    guess = jnp.where(monotone & (guess < b - a), guess, (b - a) / 4)
    return safe.all(), jnp.where(safe, jnp.inf, guess).min(), distance(v, last_rate).min()
