"""Bounded functions of exponentials and large powers, rewritten so that nothing overflows.

Each steep factor is divided by the largest of its group, as in a softmax. The divisor cancels.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from sweepax.expressions.factors import STEEP, Algebra, Product, Sum, alone, terms_of
from sweepax.expressions.graph import Node, Rule, Values
from sweepax.expressions.guards import frozen, holds, smooth_quotient
from sweepax.expressions.operations import POWER
from sweepax.kernels.powers import plain_power

Member = Node | None
"""A steep factor, or None for the number 1."""


def with_steep_factors_scaled(product: Product) -> Product:
    for below in product.below():
        if below in product.powers and (group := _group(below)):
            product = _scaled(product, group) or product
    return product


def logarithm_of_steep(node: Node, algebra: Algebra) -> Rule | None:
    """log(1 + exp(u)) is u + log(exp(-u) + 1), where u is large."""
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
            top = frozen(lambda *u: reduce(jnp.maximum, u), *exponents)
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
    return jnp.where(holds(jnp.greater, a, b), a, b)


def _is_steep(factor: Node) -> bool:
    if factor.op not in ("pow", "integer_pow"):
        return factor.op in ("exp", "cosh")
    base, power = factor.args
    unbounded = base.op == "div" and base.args[1].moving  # as (K/x)^n is at x = 0
    return power.constant is None or abs(power.constant) > STEEP or unbounded


def _group(factor: Node) -> list[Node]:
    """The steep factors in a denominator, if they can be scaled together."""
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
    """The factor over the group's divisor, raised to the factor's own degree."""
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
    """Each over the largest. A pair takes one exponential or power, as the original did."""
    first = members[0]
    assert first
    neutral = 1.0 if first.args[1:] else 0.0
    args = [jnp.asarray(values[x.args[0]] if x else neutral, first.aval.dtype) for x in members]
    if first.op == "cosh":
        small = jnp.exp(-_larger(args[0], -args[0]))
        return [(1 + small * small) / 2, small]
    if first.op == "exp" and len(members) == 2:
        gap = args[0] - args[1] if members[1] else args[0]
        above = holds(lambda gap: gap > 0, gap)
        return _pair(above, jnp.exp(jnp.where(above, -gap, gap)))
    if first.op == "exp":
        top = frozen(lambda *u: reduce(jnp.maximum, u), *args)
        return [jnp.exp(u - top) for u in args]
    if members[1:] == [None] and first.args[0].op == "div":
        args = [jnp.asarray(values[x], first.aval.dtype) for x in first.args[0].args]
    return _divided_powers(args, first.args[1], values)


def _divided_powers(bases: list[Any], exponent: Node, values: Values) -> list[Any]:
    number = exponent.constant if exponent.plain is None else exponent.plain
    power = values[exponent] if number is None else number
    raised = POWER.traced if exponent.plain is None else plain_power
    if len(bases) > 2:
        top = frozen(_dominant_base, power, *bases)
        return [raised(x / top, power) for x in bases]
    above = holds(lambda a, b: jnp.abs(a) > jnp.abs(b), *bases)
    ratio = smooth_quotient(jnp.where(above, *bases[::-1]), jnp.where(above, *bases))
    size = _larger(power, -power) if number is None else abs(power)
    return _pair(above == holds(lambda n: n > 0, power), raised(ratio, size))


def _dominant_base(power: Any, *bases: Any) -> Any:
    sizes, info = list(map(lax.abs, bases)), jnp.finfo(bases[0].dtype)
    top = jnp.where(power > 0, reduce(jnp.maximum, sizes), reduce(jnp.minimum, sizes))
    return jnp.clip(top, info.tiny, info.max)


def _pair(first_is_larger: Any, ratio: Any) -> list[Any]:
    return [jnp.where(first_is_larger, 1, ratio), jnp.where(first_is_larger, ratio, 1)]
