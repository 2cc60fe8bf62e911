"""Powers whose exponent is the same at every point of a sweep.

They stay powers in the jaxpr, so a model is guarded and its steps are chosen as if the exponent
were swept. But it is a literal there, which each back end turns into products and a root.
"""

import operator
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweepax.expressions.graph import Graph, Node, Rule
from sweepax.kernels.powers import is_plain, plain_power

_ARITHMETIC = {name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")}
_ARITHMETIC["div"] = operator.truediv


def specialise_powers(graph: Graph, known: Mapping[Node, float]) -> bool:
    """Whether there were any. `known` has the values of some inputs."""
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
            node.rule, changed = _rule(node.args[0], exponent, node.aval), True
    return changed


def _rule(base: Node, exponent: float, aval: Any) -> Rule:
    return lambda values: plain_power(jnp.asarray(values[base], aval.dtype), exponent)
