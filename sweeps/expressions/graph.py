"""Turns a traced function into a graph in which equal subexpressions are one node."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

# Calls that guard themselves, or that hold switches. Any other is looked into.
_CLOSED = ("_where", "_interp", "remainder", "hypot", "sinc")
_SMOOTH = """
    add sub mul div neg integer_pow square pow sqrt abs exp expm1 log log2 log1p sin cos tan sinh
    cosh tanh asin atan erf sum
"""
_ELEMENTWISE = frozenset(_SMOOTH.split())
_serials = count()

Rule = Callable[["Values"], Any]


@dataclass(eq=False)
class Node:
    op: str
    args: tuple["Node", ...] = ()
    rule: Rule | None = None  # it gives the value. An input has none
    aval: Any = None
    constant: float | None = None
    moving: bool = False  # it depends on the time or a state
    rewritten: bool = False
    plain: float | None = None  # its value, if it is a fixed exponent whose powers are cheap
    serial: int = field(default_factory=lambda: next(_serials))

    def __post_init__(self) -> None:
        self.moving |= any(arg.moving for arg in self.args)
        own = frozenset([self] if self.constant is None else [])
        below = (
            frozenset().union(*(x.leaves for x in self.args)) if self.op in _ELEMENTWISE else own
        )
        self.leaves: frozenset[Node] = below  # the variables of which it is a formula


class Values:
    """Works out each node's value once. `given` holds the inputs, or stands in for some nodes."""

    def __init__(self, given: Mapping[Node, Any], outer: "Values | None" = None) -> None:
        self._known, self._outer = dict(given), outer
        self._changed = (
            frozenset().union(*(node.leaves for node in given)) if outer else frozenset()
        )

    def __getitem__(self, node: Node) -> Any:
        if node not in self._known:
            if self._outer and (not node.rule or node.leaves.isdisjoint(self._changed)):
                return self._outer[node]
            assert node.rule
            self._known[node] = node.rule(self)
        return self._known[node]


class Graph:
    def __init__(self, closed: Any, moving: Sequence[bool]) -> None:
        """`nodes` are in an order in which they can be worked out."""
        self.nodes: list[Node] = []
        self._interned: dict[Hashable, Node] = {}
        self.inputs = [Node("input", moving=flag) for flag in moving]
        self.outputs = self._read(closed, self.inputs)

    def _read(self, closed: Any, args: Sequence[Node]) -> list[Node]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[var] = self._fixed(value, id(value))

        def node(atom: Any) -> Node:
            return self._literal(atom.val) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, tuple(map(node, eqn.invars)))
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(node, jaxpr.outvars))

    def _equation(self, eqn: JaxprEqn, args: tuple[Node, ...]) -> list[Node]:
        op, params = eqn.primitive.name, eqn.params
        if op == "jit" and params["name"] not in _CLOSED:
            return self._read(params["jaxpr"], args)
        rule, avals = _binding(eqn, args), [var.aval for var in eqn.outvars]
        if op == "custom_jvp_call" and [x.primitive.name for x in params["call_jaxpr"].eqns] == [
            "pow"
        ]:
            return [
                self._node("pow", args, lambda values: rule(values)[0], avals[0], ("pow", args))
            ]
        plain = all(isinstance(x, int | float | tuple | np.dtype | None) for x in params.values())
        key = (op, args, repr(params) if plain else id(eqn))
        if eqn.primitive.multiple_results:
            whole = self._node("several", args, rule, None, key)
            return [
                self._node("part", (whole,), lambda v, i=i: v[whole][i], aval, (whole, i))  # type: ignore[misc]
                for i, aval in enumerate(avals)
            ]
        floating = (
            isinstance(dtype := getattr(avals[0], "dtype", None), np.dtype) and dtype.kind == "f"
        )
        if op in ("convert_element_type", "stage") and floating:
            if args[0].constant is not None:
                return [self._literal(np.asarray(args[0].constant, dtype))]
            if getattr(eqn.invars[0].aval, "dtype", None) == dtype:
                return [args[0]]
        if op == "integer_pow":
            args = (*args, self._literal(params["y"]))
        return [self._node(op if floating else "other", args, rule, avals[0], key)]

    def _literal(self, value: Any) -> Node:
        array = np.asarray(value)
        if array.ndim:
            return self._fixed(value, id(value))
        return self._fixed(value, (repr(array.item()), array.dtype), float(array.real))

    def _fixed(self, value: Any, key: Hashable, constant: float | None = None) -> Node:
        return self._interned.setdefault(key, Node("fixed", (), lambda _: value, None, constant))

    def _node(self, op: str, args: tuple[Node, ...], rule: Rule, aval: Any, key: Hashable) -> Node:
        if key not in self._interned:
            self._interned[key] = Node(op, args, rule, aval)
            self.nodes.append(self._interned[key])
        return self._interned[key]


def _binding(eqn: JaxprEqn, args: tuple[Node, ...]) -> Rule:
    def rule(values: Values) -> Any:
        params = eqn.primitive.get_bind_params(eqn.params)
        functions, params = (
            params if isinstance(params, tuple) else ((), params)
        )  # by JAX's version
        return eqn.primitive.bind(*functions, *(values[x] for x in args), **params)

    return rule
