"""Orders a model's named terms, which may use each other however they are listed."""

from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression, Leaf, head
from sweepax.expressions.operations import LOGIC, REDUCTIONS, Operation


class Terms:
    def __init__(self, terms: Mapping[str, Expression], homes: Mapping[str, str]) -> None:
        """`homes` gives the table that each term is in."""
        graph = {name: [n for n in term.names if n in terms] for name, term in terms.items()}
        try:
            self._terms = {name: terms[name] for name in TopologicalSorter(graph).static_order()}
        except CycleError as error:
            cycle = error.args[1][::-1]
            shown = cycle if len(cycle) < 12 else [*cycle[:9], "…", cycle[-1]]
            raise InputError(
                f"{homes[cycle[0]]}.{cycle[0]}: the definitions form a cycle: " + " → ".join(shown)
            ) from None

    @property
    def names(self) -> set[str]:
        return set(self._terms)

    def without(self, names: Collection[str]) -> "Terms":
        """Drops the terms whose values are given."""
        return Terms({name: term for name, term in self._terms.items() if name not in names}, {})

    def is_condition(self, expression: Expression) -> bool:
        return any(self.outermost(expression) is operation for operation in LOGIC)

    def outermost(self, expression: Expression) -> Operation | Leaf:
        tree = expression.tree
        while isinstance(tree, str) and tree in self._terms:
            tree = self._terms[tree].tree
        return head(tree)

    def reduces(self, expression: Expression) -> bool:
        terms = (self._terms[name] for name in self.reach([expression]) & self.names)
        return any(x.uses(*REDUCTIONS.values()) for x in (expression, *terms))

    def reach(self, expressions: Iterable[Expression]) -> set[str]:
        """Gives every name that the expressions use, directly or through terms."""
        names = {name for expression in expressions for name in expression.names}
        for name, term in reversed(self._terms.items()):
            if name in names:
                names.update(term.names)
        return names

    def following(self, names: Iterable[str]) -> set[str]:
        """Gives these names, and every term that uses one."""
        reached = set(names)
        for name, term in self._terms.items():
            if not reached.isdisjoint(term.names):
                reached.add(name)
        return reached

    def needed(self, expressions: Iterable[Expression]) -> dict[str, Expression]:
        """Gives the terms that the expressions use, each after those that it uses."""
        names = self.reach(expressions)
        return {name: term for name, term in self._terms.items() if name in names}

    def evaluate(self, expressions: Collection[Expression], given: Mapping[str, Any]) -> list[Any]:
        values = dict(given)
        for name, term in self.needed(expressions).items():
            values[name] = term(values)
        return [expression(values) for expression in expressions]
