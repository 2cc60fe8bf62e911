"""Takes a condition apart into the comparisons of which it is made."""

from functools import partial
from typing import Any

from sweepax.expressions.expression import Apply, Expression, Tree, apply
from sweepax.expressions.operations import BINARY, NOT
from sweepax.kernels.integrate.noise.boundaries import Boundary, Join
from sweepax.kernels.system import Quantity
from sweepax.models.terms import Terms

_ORDERS = {"<": (False, True), "<=": (False, False), ">": (True, True), ">=": (True, False)}


class Comparisons:
    """The condition holds where its `logic` of `signals` that are above zero does."""

    def __init__(self, condition: Expression, terms: Terms) -> None:
        self._terms = terms.needed([condition])
        self.signals, self.strict = list[Expression](), list[bool]()
        self.sides = list[tuple[Tree, Tree]]()  # of each signal, which is their difference
        self.logic = self._read(condition.tree, negated=False)

    def boundary(self, whole: Quantity, evaluate: Any, wraps: bool = False) -> Boundary:
        """Gives the boundary of `whole`, the condition itself, by its model's `evaluate`."""
        signals = partial(evaluate, self.signals)
        return Boundary(tuple(self.strict), self.logic, whole, signals, wraps)

    def _read(self, tree: Tree, negated: bool) -> Join | int:
        if isinstance(tree, str) and tree in self._terms:
            return self._read(self._terms[tree].tree, negated)
        operation, args = (tree.operation, tree.args) if isinstance(tree, Apply) else (None, ())
        if operation is NOT:
            return self._read(args[0], not negated)
        if operation is BINARY["and"] or operation is BINARY["or"]:
            parts = tuple(self._read(side, negated) for side in args)
            return Join((operation is BINARY["and"]) != negated, parts)
        for symbol, (greater, strict) in _ORDERS.items():
            if operation is BINARY[symbol]:
                high, low = args[:: 1 if greater != negated else -1]
                return self._signal(high, low, strict != negated)
        # A flag or an equality has no distance from holding, and is read at the steps' ends.
        return self._signal(apply(NOT, tree if negated else apply(NOT, tree)), 0.5, True)

    def _signal(self, high: Tree, low: Tree, strict: bool) -> int:
        self.signals.append(Expression(apply(BINARY["-"], high, low)))
        self.sides.append((high, low))
        self.strict.append(strict)
        return len(self.signals) - 1
