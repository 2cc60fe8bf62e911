"""Writes a graph's nodes as products, so that any spelling of a formula shows what cancels.

A factor is an opaque node, or a `Sum`: a polynomial with no common factor and no fraction in it,
whose first coefficient is 1. So `0.1*V + 4` and `-(V + 40)/10` have the same one.
"""

import math
import operator
from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweepax.expressions.graph import Node, Values

PRODUCTS = ("mul", "div", "neg", "square", "integer_pow")
STEEP = 8  # a power above this is a factor of its own, which may overflow
_MOST = 24  # terms in a sum, or factors in a product. A larger one is opaque


@jax.custom_jvp
def smooth_quotient(above: Any, below: Any) -> jax.Array:
    return above / below


@smooth_quotient.defjvp
def _quotient_derivative(args: Any, tangents: Any) -> Any:
    """JAX's own rule squares the denominator, which leaves the range of floats twice as soon."""
    quotient, below = smooth_quotient(*args), args[1]
    info = jnp.finfo(quotient.dtype)
    vanished = (jnp.abs(below) > info.max * info.eps) & (jnp.abs(quotient) < info.tiny**0.5)
    return quotient, jnp.where(vanished, 0, (tangents[0] - quotient * tangents[1]) / below)


class Product(NamedTuple):
    coefficient: float
    powers: Mapping[Node, int]
    cancelled: bool = False  # a factor has gone from both above and below

    def times(self, other: "Product", power: int = 1) -> "Product":
        powers, cancelled = dict(self.powers), self.cancelled or other.cancelled
        for factor, own in other.powers.items():
            cancelled |= powers.get(factor, 0) * own * power < 0
            powers[factor] = powers.get(factor, 0) + own * power
        try:
            coefficient = self.coefficient * other.coefficient**power
        except (OverflowError, ZeroDivisionError):
            coefficient = math.nan
        return Product(coefficient, {x: n for x, n in powers.items() if n}, cancelled)

    def above(self) -> list[Node]:
        return [factor for factor, power in self.powers.items() if power > 0]

    def below(self) -> list[Node]:
        return [factor for factor, power in self.powers.items() if power < 0]

    def __call__(self, values: Values) -> Any:
        """Multiplies ratios of like degree, since x·y/(x + y) is in range long after x·y is not."""
        rest, ratios = self, list[Any]()
        for below in (x for x in self.below() for _ in range(-self.powers[x])):
            above = [x for x in rest.above() if _degree(x) == 1 for _ in range(rest.powers[x])]
            if 0 < _degree(below) < len(above):
                ratio = reduce(Product.times, map(alone, above[: _degree(below)]), alone(below, -1))
                rest, ratios = rest.times(ratio, -1), [*ratios, ratio._quotient(values)]
        return reduce(operator.mul, ratios, rest._quotient(values))

    def _quotient(self, values: Values) -> Any:
        def whole(factors: list[Node], coefficient: float) -> Any:
            parts = [
                values[x] ** n if (n := abs(self.powers[x])) > 1 else values[x] for x in factors
            ]
            return reduce(
                operator.mul, parts if parts and coefficient == 1 else [coefficient, *parts]
            )

        above = whole(self.above(), self.coefficient)
        return smooth_quotient(above, whole(self.below(), 1)) if self.below() else above


ONE = Product(1.0, {})


def alone(factor: Node, power: int = 1) -> Product:
    return Product(1.0, {factor: power} if power else {})


def scaled(terms: Iterable[Product], by: float) -> list[Product]:
    return [term._replace(coefficient=term.coefficient * by) for term in terms]


class Sum(Node):
    def __init__(self, terms: list[Product]) -> None:
        def rule(values: Values) -> Any:
            return reduce(operator.add, (term(values) for term in terms))

        super().__init__("sum", tuple(x for term in terms for x in term.powers), rule)
        self.terms = terms


def terms_of(factor: Node) -> list[Product]:
    return factor.terms if isinstance(factor, Sum) else [alone(factor)]


def _degree(factor: Node) -> int:
    """Gives the degree in the states. What isn't a polynomial counts as one of them."""
    if not isinstance(factor, Sum):
        return int(factor.moving)
    return max(sum(n * _degree(x) for x, n in term.powers.items()) for term in factor.terms)


class Algebra:
    """Nodes are added in order, so that nothing recurses, however long a formula is."""

    def __init__(self) -> None:
        self._products: dict[Node, Product] = {}
        self._terms: dict[Node, list[Product]] = {}
        self._sums: dict[Hashable, Sum] = {}
        self._exponentials: dict[Hashable, tuple[Node, float]] = {}

    def add(self, node: Node) -> None:
        terms = self._expanded(node)
        if terms and len(terms) <= _MOST:
            self._terms[node] = terms
        if node.op not in ("add", "sub"):
            self._products[node] = _sound(self._multiplied(node)) or alone(node)

    def product(self, node: Node) -> Product:
        if node.constant is not None:
            return Product(node.constant, {})
        if node not in self._products and node in self._terms:
            self._products[node] = self.factorised(self._terms[node]) or alone(node)
        return self._products.get(node, alone(node))

    def terms(self, node: Node) -> list[Product]:
        if node.rewritten:  # it is finite as it stands, and its parts may not be
            return [alone(node)]
        return self._terms.get(node) or [self.product(node)]

    def factorised(self, terms: list[Product]) -> Product | None:
        """Gives a sum as a product, or None if its terms cancel or have no such form."""
        merged: dict[Hashable, Product] = {}
        for term in terms:
            before = merged.get(key := _key(term), Product(0.0, {})).coefficient
            merged[key] = Product(before + term.coefficient, term.powers)
        if not (terms := [term for term in merged.values() if term.coefficient]):
            return None
        factors = dict.fromkeys(x for term in terms for x in term.powers)
        least = {x: min(term.powers.get(x, 0) for term in terms) for x in factors}
        common = Product(1.0, {x: power for x, power in least.items() if power})
        terms = sorted((term.times(common, -1) for term in terms), key=_key, reverse=True)
        common = common._replace(coefficient=terms[0].coefficient)
        if len(terms) == 1:
            return _sound(common)
        terms = scaled(terms, 1 / common.coefficient)
        if not all(map(_sound, terms)):
            return None
        name = tuple((_key(term), f"{term.coefficient:.13e}") for term in terms)
        whole = common.times(alone(self._sums.setdefault(name, Sum(terms))))
        return _sound(whole._replace(cancelled=False))

    def _expanded(self, node: Node) -> list[Product] | None:
        """Gives the terms of a sum, or of a multiple of one."""
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op in ("add", "sub"):
            return self.terms(first) + scaled(self.terms(last), 1 if node.op == "add" else -1)
        if node.op == "neg" and first in self._terms:
            return scaled(self.terms(first), -1)
        if node.op in ("mul", "div") and last.constant and first in self._terms:
            return scaled(
                self.terms(first), last.constant if node.op == "mul" else 1 / last.constant
            )
        if node.op == "mul" and first.constant and last in self._terms:
            return scaled(self.terms(last), first.constant)
        return None

    def _multiplied(self, node: Node) -> Product:
        if node.op not in (*PRODUCTS, "pow", "exp"):
            return alone(node)
        first, last = self.product(node.args[0]), node.args[-1]
        if node.op in ("mul", "div"):
            return first.times(self.product(last), 1 if node.op == "mul" else -1)
        if node.op == "neg":
            return first._replace(coefficient=-first.coefficient)
        if node.op == "exp":  # exp(-u) and exp(2*u) are powers of exp(u)
            base, rate = self._exponentials.setdefault(_key(first), (node, first.coefficient))
            ratio = first.coefficient / rate if rate else 0
            return alone(base, int(ratio)) if ratio in (-2, -1, 1, 2) else alone(node)
        power = 2 if node.op == "square" else last.constant
        if power is None or power % 1 or abs(power) > STEEP:
            return alone(node)
        return ONE.times(first, int(power))


def _key(product: Product) -> tuple[tuple[int, int], ...]:
    return tuple(sorted((factor.serial, power) for factor, power in product.powers.items()))


def _sound(product: Product) -> Product | None:
    small = len(product.powers) <= _MOST and all(abs(n) <= 64 for n in product.powers.values())
    return product if small and 1e-300 < abs(product.coefficient) < 1e300 else None
