"""Keeps a formula finite, with its derivative, where it is 0/0 or 0·∞ or would overflow.

The formula is traced, and only its parts that could fail are rewritten, into forms that are equal
but for rounding. A formula without such parts is left exactly as it is. A true pole stays one.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import reduce
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.expressions.factors import (
    ONE,
    PRODUCTS,
    STEEP,
    Algebra,
    Product,
    Sum,
    alone,
    scaled,
    smooth_quotient,
    terms_of,
)
from sweepax.expressions.graph import Graph, Node, Rule, Values
from sweepax.expressions.operations import POWER
from sweepax.kernels.powers import is_plain, plain_power
from sweepax.kernels.program import Point


# A name that begins with `smooth_` says that a comparison inside is no switch of the model's.
def _frozen(function: Callable[..., Array], *args: Any) -> Array:
    """Makes a choice of scale or of branch, which leaves the result alone and has no derivative."""

    @jax.custom_jvp
    def smooth_choice(*args: Any) -> Array:
        return function(*args)

    smooth_choice.defjvp(lambda args, _: (x := smooth_choice(*args), jnp.zeros_like(x)))
    return smooth_choice(*args)


def _holds(test: Callable[..., Array], *args: Any) -> Array:
    return _frozen(lambda *args: jnp.where(test(*args), 1.0, 0.0), *args) != 0


@jax.custom_jvp
def smooth_level(value: Array, where: Array) -> Array:
    """Gives the value, with a derivative of 0 `where` that holds."""
    return value


smooth_level.defjvp(lambda x, dx: (x[0], jnp.where(x[1], 0, dx[0])))


@jax.custom_jvp
def smooth_sloped(value: Array, by: Array, slope: Array) -> Array:
    """Gives the value, with `slope`, which may be infinite, added to its derivative `by` a node."""
    return value


smooth_sloped.defjvp(lambda x, dx: (x[0], dx[0] + jnp.where(dx[1] == 0, 0, dx[1] * x[2])))


_NEAR = 1 / 16  # within this of its zero, a function is its series

# The series of f(u)/u in u, or in u² for those that are odd, and for 1 - cos(u) over u².
_WHOLE = {
    "expm1": [1 / factorial(k + 1) for k in range(9)],
    "log1p": [(-1) ** k / (k + 1) for k in range(13)],
}
_TAN = [1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925, 21844 / 6081075]
_EVEN = {
    "sin": [(-1) ** k / factorial(2 * k + 1) for k in range(5)],
    "sinh": [1 / factorial(2 * k + 1) for k in range(5)],
    "tan": _TAN,
    "tanh": [(-1) ** k * _TAN[k] for k in range(7)],
    "atan": [(-1) ** k / (2 * k + 1) for k in range(7)],
    "asin": [math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in range(7)],
    "erf": [(-1) ** k / factorial(k) / (2 * k + 1) * 2 / math.sqrt(math.pi) for k in range(6)],
    "cos": [(-1) ** (k + 1) / factorial(2 * k + 2) for k in range(5)],
    "cosh": [1 / factorial(2 * k + 2) for k in range(5)],
}


class _Zero(NamedTuple):
    """Describes a factor as `lead` times a function that vanishes with `u`, to this order."""

    function: str
    u: Product
    order: int = 1
    lead: Product = ONE


def _with_zeros_cancelled(product: Product, algebra: Algebra) -> Product:
    """Turns sin(u) or exp(u) - 1 into u times the rest, where it stands against a factor of u."""
    zeros = {x: zero for x in product.powers if (zero := _zero(x, algebra))}
    sides = defaultdict(set)
    for factor, power in product.powers.items():
        for part in (factor, *(zeros[factor].u.above() if factor in zeros else ())):
            sides[part].add(power > 0)
    for factor, zero in zeros.items():
        if any(len(sides[part]) == 2 for part in zero.u.above()):
            power = product.powers[factor]
            rest = Node("sum", (factor,), _rest(factor, zero, power < 0))
            product = product.times(alone(factor), -power).times(zero.u, zero.order * power)
            product = product.times(alone(rest), abs(power))
    return product


def _zero(factor: Node, algebra: Algebra) -> _Zero | None:
    if factor.op == "log":
        u = algebra.factorised([*algebra.terms(factor.args[0]), Product(-1.0, {})])
        return _Zero("log1p", u) if u else None
    if factor.op in (*_WHOLE, *_EVEN) and factor.op not in ("cos", "cosh"):
        return _Zero(factor.op, algebra.product(factor.args[0]))
    if not isinstance(factor, Sum) or [x.coefficient for x in factor.terms] != [1, -1]:
        return None
    first, second = factor.terms
    if not second.powers and list(first.powers.values()) == [1]:
        (only,) = first.powers
        if only.op in ("cos", "cosh"):
            return _Zero(only.op, algebra.product(only.args[0]), 2)
    ratio = first.times(second, -1).powers
    if not all(x.op in ("exp", "pow") for x in ratio):
        return None
    u = algebra.factorised([y for x, n in ratio.items() for y in scaled(_exponent(x, algebra), n)])
    return _Zero("expm1", u, lead=second._replace(coefficient=1.0)) if u else None


def _exponent(factor: Node, algebra: Algebra) -> list[Product]:
    if factor.op == "exp":
        return algebra.terms(factor.args[0])
    base, power = factor.args

    def logarithm(values: Values) -> Any:
        x = jnp.asarray(values[base], factor.aval.dtype)
        return jnp.log(jnp.where(_holds(lambda x: x > 0, x), x, jnp.finfo(x.dtype).tiny))

    return [algebra.product(power).times(alone(Node("sum", (base,), logarithm)))]


def _rest(factor: Node, zero: _Zero, inverted: bool) -> Rule:
    def rule(values: Values) -> Any:
        u = zero.u(values)
        near = _holds(lambda u: jnp.abs(u) < _NEAR, u)
        x, terms = (
            (u, _WHOLE[zero.function]) if zero.function in _WHOLE else (u * u, _EVEN[zero.function])
        )
        series = zero.lead(values) * reduce(lambda y, term: y * x + term, terms[::-1])
        pair = jnp.where(near, series, values[factor]), jnp.where(near, 1, u**zero.order)
        return smooth_quotient(*(pair[::-1] if inverted else pair))

    return rule


def _at_zero_of_logarithm(product: Product, algebra: Algebra) -> Rule | None:
    """Makes x·log(x) 0 at 0, where its derivative is still infinite."""
    parts = (x for factor in product.above() for term in terms_of(factor) for x in term.above())
    found = [
        (logarithm, x, factor)
        for logarithm in dict.fromkeys(x for x in parts if x.op in ("log", "log2"))
        for x in algebra.product(logarithm.args[0]).powers
        for factor in product.above()
        if x is factor or (factor.op in ("pow", "sqrt") and x is factor.args[0])
    ]

    def rule(values: Values) -> Any:
        zeros = [(values[x] == 0) & (values[factor] == 0) for _, x, factor in found]
        bounded: dict[Node, Any] = {}
        for (logarithm, _, _), zero in zip(found, zeros, strict=True):
            bounded[logarithm] = jnp.where(zero, 0, bounded.get(logarithm, values[logarithm]))
        result = product(Values(bounded, values))
        for (_, _, factor), zero in zip(found, zeros, strict=True):
            if product.powers[factor] == 1:
                result = smooth_sloped(result, values[factor], jnp.where(zero, jnp.nan, 0))
        return result

    return rule if found else None


def _at_origin(product: Product, algebra: Algebra) -> Rule | None:
    """Makes N·P/(N + P) 0 where N and P both are, since the numerator vanishes faster."""
    for below in product.below():
        leaves = sorted(below.leaves, key=lambda x: x.serial)
        for zero in ([x for x in leaves if x.moving], leaves):
            orders = dict.fromkeys(zero, 1.0)
            if len(zero) > 1 and _order(below, orders, algebra, True) > 0:
                if _total_order(product, orders, algebra) > 0:
                    return _zero_at(zero, product, algebra)
                break
    return None


def _zero_at(zero: list[Node], product: Product, algebra: Algebra) -> Rule:
    vanishing = [x for x in product.below() if _order(x, dict.fromkeys(zero, 1.0), algebra) > 0]
    axes = {x: _total_order(product, dict.fromkeys(zero, math.inf) | {x: 1}, algebra) for x in zero}

    def rule(values: Values) -> Any:
        origin = reduce(jnp.logical_and, (values[x] == 0 for x in zero))
        safe = {x: jnp.where(origin, 1, values[x]) for x in vanishing}
        result = product({x: values[x] for x in product.powers} | safe)  # type: ignore[arg-type]
        # Its partial derivatives there are its slopes along the axes.
        step = float(jnp.finfo(result.dtype).eps)
        for x in (x for x, order in axes.items() if x.moving and not order > 1):
            along = {y: jnp.full_like(values[y], step * (y is x)) for y in zero}
            slope = product(Values(along, values)) / step if axes[x] == 1 else jnp.nan
            result = smooth_sloped(result, values[x], jnp.where(origin, slope, 0))
        return result

    return rule


def _total_order(product: Product, orders: Mapping[Node, float], algebra: Algebra) -> float:
    return sum(n * _order(x, orders, algebra, n < 0) for x, n in product.powers.items())


def _order(
    factor: Node, orders: Mapping[Node, float], algebra: Algebra, below: bool = False
) -> float:
    """Gives the power with which a factor vanishes as its leaves do, or NaN if that is unsure."""
    if factor in orders or factor.leaves.isdisjoint(orders):
        return orders.get(factor, 0)
    if isinstance(factor, Sum):
        each = [_total_order(term, orders, algebra) for term in factor.terms]
        if any(map(math.isnan, each)):
            return math.nan
        signs = {
            term.coefficient > 0
            for term, x in zip(factor.terms, each, strict=True)
            if x == min(each)
        }
        return math.nan if below and min(each) > 0 and len(signs) > 1 else min(each)
    power = {"abs": 1, "sqrt": 0.5}.get(factor.op)
    if factor.op in ("pow", "integer_pow"):
        power = factor.args[1].constant
    if power:
        inner = algebra.product(factor.args[0]).powers.items()
        return power * sum(n * _order(x, orders, algebra, below) for x, n in inner)
    return math.nan if below and factor.op not in ("exp", "cosh") else 0


Member = Node | None
"""A member is a steep factor (an exponential or a large power), or None for the number 1."""


def _with_steep_factors_scaled(product: Product) -> Product:
    """Divides each steep factor by the largest of its group, as in a softmax, lest it overflow."""
    for below in product.below():
        if below in product.powers and (group := _group(below)):
            product = _scaled(product, group) or product
    return product


def _logarithm_of_steep(node: Node, algebra: Algebra) -> Rule | None:
    """Turns log(1 + exp(u)) into u + log(exp(-u) + 1), where u is large."""
    terms = [*algebra.terms(node.args[0]), *[Product(1.0, {})] * (node.op == "log1p")]
    inner = algebra.factorised(terms) if len(terms) > 1 else terms[0]
    for factor, power in inner.powers.items() if inner else ():
        group = _group(factor)
        if inner and group and group[0].op in ("exp", "cosh") and factor.op != "exp":
            return _logarithm(inner, factor, power, group)
    return None


def _logarithm(inner: Product, factor: Node, power: int, group: list[Node]) -> Rule:
    degree, members = _degree(factor, group), _members([factor], group, False)
    stand_ins = _stand_ins(members)
    exponentials = {x: n for x, n in inner.powers.items() if x.op == "exp"}
    others = inner.times(Product(1.0, {factor: power, **exponentials}), -1)
    rest = others.times(alone(_homogeneous(factor, group, stand_ins)), power)
    softplus = rest.coefficient == power == degree == 1 and not others.powers and len(members) == 2
    softplus &= [(x.coefficient, len(x.powers.keys() - group)) for x in terms_of(factor)] == [
        (1, 0)
    ] * 2

    def rule(values: Values) -> Any:
        exponents = [0.0 if x is None else values[x.args[0]] for x in members]
        if group[0].op == "cosh":
            top = _larger(exponents[0], -exponents[0])
        elif len(members) == 2:
            top = _larger(*exponents)
        else:
            top = _frozen(lambda *u: reduce(jnp.maximum, u), *exponents)
        if softplus and group[0].op == "exp":  # one of the two is 1, and the other may be tiny
            small = jnp.log1p(values[stand_ins[members[0]]] * values[stand_ins[members[1]]])
        else:
            small = jnp.log(rest(values))
        return (
            sum((n * values[x.args[0]] for x, n in exponentials.items()), power * degree * top)
            + small
        )

    return rule


def _larger(a: Any, b: Any) -> Any:
    return jnp.where(_holds(jnp.greater, a, b), a, b)


def _is_steep(factor: Node) -> bool:
    if factor.op not in ("pow", "integer_pow"):
        return factor.op in ("exp", "cosh")
    base, power = factor.args
    unbounded = base.op == "div" and base.args[1].moving  # as (K/x)^n is at x = 0
    return power.constant is None or abs(power.constant) > STEEP or unbounded


def _group(factor: Node) -> list[Node]:
    """Gives the steep factors in a denominator, if they can be scaled together."""
    group = list(dict.fromkeys(x for term in terms_of(factor) for x in term.powers if _is_steep(x)))
    if not isinstance(factor, Sum):
        return group if factor.op in ("exp", "cosh") else []
    if len(group) > 1:
        alike = all((x.op, x.args[1:]) == (group[0].op, group[0].args[1:]) for x in group)
        return group if alike and group[0].op != "cosh" and _degree(factor, group) == 1 else []
    return group


def _degrees(factor: Node, group: list[Node]) -> list[int]:
    return [sum(term.powers.get(x, 0) for x in group) for term in terms_of(factor)]


def _degree(factor: Node, group: list[Node]) -> int:
    return max(_degrees(factor, group))


def _members(factors: list[Node], group: list[Node], unbalanced: bool) -> list[Member]:
    mixed = any(len(set(_degrees(x, group))) > 1 for x in factors)
    return [*group, None] if mixed or unbalanced or len(group) == 1 else [*group]


def _scaled(product: Product, group: list[Node]) -> Product | None:
    growth = sum(power * _degree(x, group) for x, power in product.powers.items())
    if growth > 0:
        return None
    touched = [x for x in product.powers if _degree(x, group)]
    if len(group) > 1 and any(
        set(_group(x)) != set(group) for x in touched if product.powers[x] < 0
    ):
        return None  # a denominator without the largest of them would underflow
    stand_ins = _stand_ins(_members(touched, group, growth < 0))
    powers = {
        _homogeneous(x, group, stand_ins) if x in touched else x: power
        for x, power in product.powers.items()
    }
    whole = product._replace(powers=powers)
    return whole.times(alone(stand_ins[None]), -growth) if growth else whole


def _homogeneous(factor: Node, group: list[Node], stand_ins: Mapping[Member, Node]) -> Node:
    """Divides the factor by the group's divisor, raised to the factor's own degree."""
    terms, degree = [], _degree(factor, group)
    for term, own in zip(terms_of(factor), _degrees(factor, group), strict=True):
        term = term._replace(powers={stand_ins.get(x, x): n for x, n in term.powers.items()})
        terms.append(term.times(alone(stand_ins[None]), degree - own) if own < degree else term)
    return Sum(terms)


def _stand_ins(members: list[Member]) -> dict[Member, Node]:
    group = tuple(x for x in members if x)
    every = Node("sum", group, lambda values: _divided(members, values))
    return {x: Node("sum", (every,), lambda v, i=i: v[every][i]) for i, x in enumerate(members)}  # type: ignore[misc]


def _divided(members: list[Member], values: Values) -> list[Any]:
    """Divides each member by the largest. A pair still takes only one exponential or power."""
    first = members[0]
    assert first
    neutral = 1.0 if first.args[1:] else 0.0
    args = [jnp.asarray(values[x.args[0]] if x else neutral, first.aval.dtype) for x in members]
    if first.op == "cosh":
        small = jnp.exp(-_larger(args[0], -args[0]))
        return [(1 + small * small) / 2, small]
    if first.op == "exp" and len(members) == 2:
        gap = args[0] - args[1] if members[1] else args[0]
        above = _holds(lambda gap: gap > 0, gap)
        return _pair(above, jnp.exp(jnp.where(above, -gap, gap)))
    if first.op == "exp":
        top = _frozen(lambda *u: reduce(jnp.maximum, u), *args)
        return [jnp.exp(u - top) for u in args]
    if members[1:] == [None] and first.args[0].op == "div":
        args = [jnp.asarray(values[x], first.aval.dtype) for x in first.args[0].args]
    return _divided_powers(args, first.args[1], values)


def _divided_powers(bases: list[Any], exponent: Node, values: Values) -> list[Any]:
    number = exponent.constant if exponent.plain is None else exponent.plain
    power = values[exponent] if number is None else number
    raised = POWER.traced if exponent.plain is None else plain_power
    if len(bases) > 2:
        top = _frozen(_dominant_base, power, *bases)
        return [raised(x / top, power) for x in bases]
    above = _holds(lambda a, b: jnp.abs(a) > jnp.abs(b), *bases)
    ratio = smooth_quotient(jnp.where(above, *bases[::-1]), jnp.where(above, *bases))
    size = _larger(power, -power) if number is None else abs(power)
    return _pair(above == _holds(lambda n: n > 0, power), raised(ratio, size))


def _dominant_base(power: Any, *bases: Any) -> Any:
    sizes, info = list(map(lax.abs, bases)), jnp.finfo(bases[0].dtype)
    top = jnp.where(power > 0, reduce(jnp.maximum, sizes), reduce(jnp.minimum, sizes))
    return jnp.clip(top, info.tiny, info.max)


def _pair(first_is_larger: Any, ratio: Any) -> list[Any]:
    return [jnp.where(first_is_larger, 1, ratio), jnp.where(first_is_larger, ratio, 1)]


_ROOTS = ("sqrt", "pow")
_LOGARITHMS = ("log", "log1p")
_RISKY = ("div", "integer_pow", "log2", *_ROOTS, *_LOGARITHMS)


def kept_finite(
    function: Callable[[Any, Any], Any], fixed: Point, moving: Any, known: Mapping[str, float]
) -> Any:
    """Evaluates `function(fixed, moving)`, where the pytree `moving` has the time and the states.

    `known` has the values of those of `fixed` that are the same at every point.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, moving)
    flags = [False] * len(jax.tree.leaves(fixed)) + [True] * len(jax.tree.leaves(moving))
    graph = Graph(closed, flags)
    named = zip(sorted(fixed), graph.inputs, strict=False)
    cheaper = _specialise_powers(
        graph, {node: known[name] for name, node in named if name in known}
    )
    if not (_rewrite(graph) or cheaper):
        return function(fixed, moving)
    inputs = map(jnp.asarray, jax.tree.leaves((fixed, moving)))
    values = Values(dict(zip(graph.inputs, inputs, strict=True)))
    for node in _needed(graph):
        values[node]
    results = [jnp.asarray(values[node]) for node in graph.outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _needed(graph: Graph) -> list[Node]:
    """Lists the nodes in order, so that none recurses far. A rewritten one asks for its own."""
    needed, unchanged = set(graph.outputs), []
    for node in reversed(graph.nodes):
        if node in needed:
            unchanged.append(node)
            needed.update(node.leaves if node.rewritten else node.args)
    return unchanged[::-1]


def _rewrite(graph: Graph) -> bool:
    if not any(node.op in _RISKY for node in graph.nodes):
        return False
    whole = {x for node in graph.nodes if node.op not in PRODUCTS for x in node.args}
    whole.update(graph.outputs)
    algebra, changed = Algebra(), False
    for node in graph.nodes:
        algebra.add(node)
        rule = None
        if (
            node.op in (*PRODUCTS, "pow")
            and node in whole
            and node not in algebra.product(node).powers
        ):
            rule = _product_rule(algebra.product(node), algebra)
        elif node.op in _LOGARITHMS:
            rule = _logarithm_of_steep(node, algebra)
        elif node.op in _ROOTS and node in algebra.product(node).powers:
            rule = _length_rule(node, algebra)
        if rule:
            node.rule, changed = _shaped(rule, node.aval), True
            # 1/exp(u) must still show as part of 1 - 1/exp(u).
            node.rewritten = {x.op for x in algebra.product(node).powers} != {"exp"}
    return changed


def _shaped(rule: Rule, aval: Any) -> Rule:
    return lambda values: jnp.broadcast_to(jnp.asarray(rule(values), aval.dtype), aval.shape)


def _product_rule(original: Product, algebra: Algebra) -> Rule | None:
    product = _with_steep_factors_scaled(_with_zeros_cancelled(original, algebra))
    if rule := _at_zero_of_logarithm(product, algebra) or _at_origin(product, algebra):
        return rule
    product = _with_level_roots(product)
    return product.__call__ if product.cancelled or product != original else None


def _with_level_roots(product: Product) -> Product:
    """Levels the root in v·sqrt(|v|), whose infinite derivative is multiplied by 0."""
    for root in (x for x in product.above() if x.op in _ROOTS):
        base = root.args[0]
        if zeros := [x for x in product.above() if x.moving and (x is base or x in base.leaves)]:

            def rule(values: Values, root: Node = root, zero: Node = zeros[0]) -> Any:
                return smooth_level(values[root], (values[root.args[0]] == 0) & (values[zero] == 0))

            power = product.powers[root]
            product = product.times(alone(root), -power).times(
                alone(Node("sum", (root,), rule), power)
            )
    return product


def _length_rule(node: Node, algebra: Algebra) -> Rule | None:
    """A length has no derivative at the origin. It gets 0, the mean of those around."""
    base, own = node.args[0], node.rule
    if not (base.moving and own and (order := _even_order(base, algebra))):
        return None

    def rule(values: Values) -> Any:
        power = values[node.args[1]] if node.op == "pow" else 0.5
        bounded = _holds(lambda power: order * power >= 1, power)
        return smooth_level(own(values), (values[base] == 0) & bounded)

    return rule


def _even_order(node: Node, algebra: Algebra) -> int:
    """Gives 2 for a sum of squares, 1 for one with absolute values, and otherwise 0."""
    if node.op == "reduce_sum":
        return _even_order(node.args[0], algebra)
    if node.op == "dot_general":
        return 2 * (node.args[0] is node.args[1])

    def order(term: Product) -> int:
        even = (n for x, n in term.powers.items() if n > 0 and (n % 2 == 0 or x.op == "abs"))
        return max(even, default=0) if term.coefficient > 0 else 0

    return min(map(order, algebra.terms(node)))


_ARITHMETIC = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")}
_ARITHMETIC["div"] = operator.truediv


def _specialise_powers(graph: Graph, known: Mapping[Node, float]) -> bool:
    """Rewrites the powers whose exponents follow from `known` inputs, and tells if any did.

    They stay powers in the jaxpr, so that guards and steps are as if the exponent were swept. But
    it is a literal there, which each back end turns into products and a root.
    """
    if not known or not any(node.op == "pow" for node in graph.nodes):
        return False
    numbers, changed = {node: np.float64(x) for node, x in known.items()}, False
    for node in graph.nodes:
        args = [numbers.get(x, x.constant) for x in node.args]
        if node.op in _ARITHMETIC and None not in args:
            with np.errstate(all="ignore"):
                numbers[node] = _ARITHMETIC[node.op](*map(np.float64, args))
        elif node.op == "pow" and is_plain(exponent := float(numbers.get(node.args[1], np.nan))):
            node.args[1].plain = exponent
            node.rule, changed = _power_rule(node.args[0], exponent, node.aval), True
    return changed


def _power_rule(base: Node, exponent: float, aval: Any) -> Rule:
    return lambda values: plain_power(jnp.asarray(values[base], aval.dtype), exponent)
