"""Keeping a formula finite, with its derivative, wherever its limit is.

The formula is traced, and only its parts that could fail are rewritten, into forms that are equal
but for rounding. A formula without such parts is left exactly as it is. A true pole stays one.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from sweepax.expressions.factors import PRODUCTS, Algebra, Product, alone
from sweepax.expressions.graph import Graph, Node, Rule, Values
from sweepax.expressions.guards import holds, smooth_level
from sweepax.expressions.limits import at_origin, at_zero_of_logarithm, with_zeros_cancelled
from sweepax.expressions.overflow import logarithm_of_steep, with_steep_factors_scaled
from sweepax.expressions.powers import specialise_powers

_ROOTS = ("sqrt", "pow")
_LOGARITHMS = ("log", "log1p")
_RISKY = ("div", "integer_pow", "log2", *_ROOTS, *_LOGARITHMS)


def kept_finite(
    function: Callable[[Any, Any], Any],
    fixed: Mapping[str, Any],
    moving: Any,
    known: Mapping[str, float],
) -> Any:
    """`function(fixed, moving)`. The pytree `moving` holds the time and the states.

    `known` has the values of those of `fixed` that are the same at every point.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, moving)
    flags = [False] * len(jax.tree.leaves(fixed)) + [True] * len(jax.tree.leaves(moving))
    graph = Graph(closed, flags)
    named = zip(sorted(fixed), graph.inputs, strict=False)
    cheaper = specialise_powers(graph, {node: known[name] for name, node in named if name in known})
    if not (_rewrite(graph) or cheaper):
        return function(fixed, moving)
    inputs = map(jnp.asarray, jax.tree.leaves((fixed, moving)))
    values = Values(dict(zip(graph.inputs, inputs, strict=True)))
    for node in _needed(graph):
        values[node]
    results = [jnp.asarray(values[node]) for node in graph.outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _needed(graph: Graph) -> list[Node]:
    """In order, so that no value recurses far. A rewritten node asks for what it uses itself."""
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
            rule = logarithm_of_steep(node, algebra)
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
    product = with_steep_factors_scaled(with_zeros_cancelled(original, algebra))
    if rule := at_zero_of_logarithm(product, algebra) or at_origin(product, algebra):
        return rule
    product = _with_level_roots(product)
    return product.__call__ if product.cancelled or product != original else None


def _with_level_roots(product: Product) -> Product:
    """In v·sqrt(|v|) the root's infinite derivative is multiplied by 0."""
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
        bounded = holds(lambda power: order * power >= 1, power)
        return smooth_level(own(values), (values[base] == 0) & bounded)

    return rule


def _even_order(node: Node, algebra: Algebra) -> int:
    """2 for a sum of squares, 1 for one with absolute values, and otherwise 0."""
    if node.op == "reduce_sum":
        return _even_order(node.args[0], algebra)
    if node.op == "dot_general":
        return 2 * (node.args[0] is node.args[1])

    def order(term: Product) -> int:
        even = (n for x, n in term.powers.items() if n > 0 and (n % 2 == 0 or x.op == "abs"))
        return max(even, default=0) if term.coefficient > 0 else 0

    return min(map(order, algebra.terms(node)))
