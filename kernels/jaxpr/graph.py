"""A traced function as a flat list of operations, which can be run again in other ways."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal

from sweepax.kernels.jaxpr.rules import Rule, rule_for


class Node(NamedTuple):
    """Values are numbered. The function's arguments come first."""

    eqn: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    rule: Rule | None

    def __call__(self, *args: Any) -> list[Any]:
        primitive = self.eqn.primitive
        params: Any = primitive.get_bind_params(self.eqn.params)
        leading, params = params if isinstance(params, tuple) else ((), params)  # by JAX's version
        results = primitive.bind(*leading, *args, **params)
        return list(results) if primitive.multiple_results else [results]


Apply = Callable[[Node, list[Any]], Sequence[Any]]


class Graph:
    """Calls are written out, and an operation that is repeated on the same values appears once."""

    def __init__(self, function: Callable[..., Any], *args: Any, open_custom: bool = False) -> None:
        """With `open_custom`, functions lose their own derivatives and are written out too."""
        self._open_custom = open_custom
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self.nodes, self.constants = list[Node](), dict[int, Any]()
        self._count, self._known = len(jax.tree.leaves(args)), dict[Any, tuple[int, ...]]()
        numbers = self._add(closed, range(self._count))
        self.results = jax.tree.unflatten(jax.tree.structure(shapes), numbers)

    def leading_to(self, wanted: Any) -> list[Node]:
        """Finds the nodes that a pytree of values' numbers needs."""
        needed, nodes = set(jax.tree.leaves(wanted)), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.outputs):
                needed.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]

    def following(self, sources: Iterable[int], passes: Callable[[Node], bool]) -> set[int]:
        """Finds the values that depend on `sources`, through the nodes that pass that on."""
        reached = set(sources)
        for node in self.nodes:
            if not reached.isdisjoint(node.inputs) and passes(node):
                reached.update(node.outputs)
        return reached

    def run(self, nodes: Iterable[Node], args: Any, apply: Apply) -> Mapping[int, Any]:
        values = dict(enumerate(args)) | self.constants
        for node in nodes:
            results = apply(node, [values[number] for number in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return values

    def _add(self, closed: Any, args: Iterable[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[var] = self._constant(value, id(value))

        def read(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return numbers[atom]
            literal: Any = atom
            key = id(literal.val) if literal.aval.shape else (literal.aval, float(literal.val))
            return self._constant(literal.val, key)

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, tuple(map(read, eqn.invars)))
            numbers.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        rule = rule_for(eqn)
        if eqn.primitive.name == "jit" and rule is None:
            return self._add(eqn.params["jaxpr"], inputs)
        if eqn.primitive.name == "custom_jvp_call" and self._open_custom:
            inner = eqn.params["call_jaxpr"]
            if "smooth_choice" not in getattr(inner, "jaxpr", inner).debug_info.func_name:
                return self._add(inner, inputs)
        key: Any = eqn.primitive, inputs, tuple(eqn.params.items())
        try:
            hash(key)
        except TypeError:
            key = object()
        if key not in self._known:
            self._known[key] = self._fresh(len(eqn.outvars))
            self.nodes.append(Node(eqn, inputs, self._known[key], rule))
        return self._known[key]

    def _constant(self, value: Any, key: Any) -> int:
        if key not in self._known:
            self._known[key] = self._fresh(1)
            self.constants[self._count - 1] = value
        return self._known[key][0]

    def _fresh(self, count: int) -> tuple[int, ...]:
        self._count += count
        return tuple(range(self._count - count, self._count))
