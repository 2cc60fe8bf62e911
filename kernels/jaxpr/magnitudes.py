"""How large the terms are that add up to a function's values, by a running error analysis.

A slope of 0 that comes of 5 - 5 has the magnitude 10. That is the scale of its rounding error, in
its own units, however small the state is (Higham, Accuracy and Stability of Numerical Algorithms).
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import CALLS, equations, is_real, to_jaxpr
from sweepax.kernels.system import Vector, larger, smaller

_SUMS = ("add", "add_any", "sub")
_PRODUCTS = ("mul", "dot_general")
_MOVES = """
    broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice dynamic_update_slice
    gather pad reduce_sum reshape rev scatter scatter-add slice split squeeze stack stage
    stop_gradient tile transpose unstack select_n
""".split()  # noqa: SIM905  These treat magnitudes as they treat values
_ADDING_MOVES = ("cumsum", "reduce_sum", "scatter-add")
_ODD = ("sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh", "erf", "expm1", "log1p")
_ZERO_ELSEWHERE = ("cos", "log", "log2", "acos")  # these vanish at an argument of about 1
_STEPS = ("sign", "floor", "ceil", "round")
_ROOTS = {"sqrt", "cbrt", "pow"}


class _Order(IntEnum):
    """`TIME` is a time that is only shifted or scaled."""

    CONSTANT, TIME, VARYING = range(3)


class _Term(NamedTuple):
    value: Any
    order: _Order
    bound: Any = None  # its magnitude, where that isn't its absolute value
    summed: bool = False  # so that it may be far below its magnitude
    stepped: bool = False  # it changes only in jumps, so it has no rounding that varies

    @property
    def magnitude(self) -> Array:
        return jnp.abs(self.value) if self.bound is None else self.bound


class Measured(NamedTuple):
    values: Any
    magnitudes: Any
    roots: tuple[None, ...]  # empty unless a root may take a state to zero. No loop can change it


def measure(
    function: Callable[[Point, Array, Vector], Any],
    point: Point,
    t: Array,
    y: Vector,
    sizes: Vector = (),
) -> Measured:
    """Runs a function that closes over no tracer. `sizes` stand for the states' magnitudes."""
    jaxpr, shape = to_jaxpr(function, point, t, y)
    fixed = len(jax.tree.leaves(point.numbers))  # the rest, a step's context, changes along a run
    numbers = [
        _Term(x, _Order.CONSTANT if k < fixed else _Order.VARYING, stepped=True)
        for k, x in enumerate(jax.tree.leaves(point))
    ]
    states = [_Term(x, _Order.VARYING, sizes[i] if sizes else None) for i, x in enumerate(y)]
    terms = _run(jaxpr, [*numbers, _Term(t, _Order.TIME), *states])
    rebuild = partial(jax.tree.unflatten, jax.tree.structure(shape))
    return Measured(
        rebuild([jnp.asarray(term.value) for term in terms]),
        rebuild([term.magnitude for term in terms]),
        roots=(None,) * any(eqn.primitive.name in _ROOTS for eqn in equations(jaxpr)),
    )


def _run(closed: Any, args: list[_Term]) -> list[_Term]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = (_Term(x, _Order.CONSTANT) for x in getattr(closed, "consts", ()))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *args), strict=True))

    def read(atom: Any) -> _Term:
        return _Term(atom.val, _Order.CONSTANT) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in CALLS:
            outputs = _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
        else:
            outputs = _apply(eqn, inputs)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: JaxprEqn, inputs: list[_Term]) -> list[_Term]:
    def bind(*args: Any) -> list[Array]:
        result = eqn.primitive.bind(*args, **eqn.params)
        return result if eqn.primitive.multiple_results else [result]

    name, real = eqn.primitive.name, [is_real(atom) for atom in eqn.invars]
    values, order = bind(*(term.value for term in inputs)), _order(name, inputs, real)
    # Constants are rounded alike at every step, and so is a time that is only shifted or scaled.
    stepped = name in _STEPS or not all(map(is_real, eqn.outvars)) or not any(real)
    stepped |= all(term.stepped or term.order == _Order.CONSTANT for term in inputs)
    if order <= _Order.TIME or stepped:
        return [_Term(value, order, stepped=stepped) for value in values]
    if name in _MOVES:
        summed = name in _ADDING_MOVES or any(term.summed for term in inputs)
        bounds = bind(*(x.magnitude if r else x.value for x, r in zip(inputs, real, strict=True)))
        return [_Term(x, order, bound, summed) for x, bound in zip(values, bounds, strict=True)]
    if name in _PRODUCTS:
        a, b = inputs
        if a.summed and b.summed:
            bound = bind(a.magnitude, jnp.abs(b.value))[0] + bind(jnp.abs(a.value), b.magnitude)[0]
        else:
            (bound,) = bind(a.magnitude, b.magnitude)
        return [_Term(values[0], order, bound, a.summed or b.summed or name != "mul")]
    if (power := eqn.params.get("y", 2) if name in ("integer_pow", "square") else 0) > 0:
        (a,) = inputs
        lower = jnp.abs(a.value) if a.summed else a.magnitude
        return [_Term(values[0], order, lower ** (power - 1) * a.magnitude, a.summed)]
    return [_Term(value, order, *_bound(name, value, *inputs)) for value in values]


def _bound(name: str, value: Array, a: _Term, *others: _Term) -> tuple[Array | None, bool]:
    if name in _SUMS:
        return a.magnitude + others[0].magnitude, True
    if name in ("neg", "abs"):
        return a.bound, a.summed
    if name in ("max", "min"):
        return jnp.where(value == a.value, a.magnitude, others[0].magnitude), True
    if name == "sqrt" and a.summed:
        return jnp.sqrt(a.magnitude), True
    if name == "div" and others[0].order == _Order.CONSTANT:
        return a.magnitude * (1 / others[0].magnitude), a.summed
    if name == "div" and a.summed:  # without a divisor's own cancellation, as in a removable 0/0
        return larger(jnp.abs(value), a.magnitude / others[0].magnitude), True
    if name in _ODD and (a.summed or name in ("sin", "tan")) and a.order > _Order.TIME:
        return larger(jnp.abs(value), smaller(a.magnitude, 1)), True
    if name in _ZERO_ELSEWHERE and a.order > _Order.TIME:
        return larger(jnp.abs(value), 1), True
    return None, False


def _order(name: str, inputs: list[_Term], real: list[bool]) -> _Order:
    *lower, highest = sorted([_Order.CONSTANT, *(term.order for term in inputs)])
    if name in _PRODUCTS:
        kept = max(lower) == _Order.CONSTANT
    elif name == "div":
        kept = inputs[1].order == _Order.CONSTANT
    else:
        choices = (term.order for term, r in zip(inputs, real, strict=True) if not r)
        kept = name in (*_SUMS, "neg", *_MOVES) and not any(choices)
    return highest if kept or highest == _Order.CONSTANT else _Order.VARYING
