"""Takes a field's stop apart: into what each cell adds to a mean or an extreme, and the rest."""

from collections.abc import Callable
from copy import copy
from typing import Any

from jax import Array

from sweepax.expressions.expression import Apply, Expression, Tree, rewrite
from sweepax.expressions.operations import REDUCTIONS
from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Cell
from sweepax.kernels.grids.fields.stops import Stop
from sweepax.kernels.system import Quantity, Vector
from sweepax.models.comparisons import Comparisons
from sweepax.models.formulas import Formulas
from sweepax.models.terms import Terms

_KINDS = {operation: name for name, operation in REDUCTIONS.items()}


class Reduced:
    """Stands for a condition on a field. Each reduction in it gets a name that no user can."""

    def __init__(self, whole: Quantity, condition: Expression, formulas: Formulas) -> None:
        self.whole, self.condition = whole, condition
        self._arguments, self._kinds = dict[str, Expression](), list[str]()
        needed = formulas.terms.needed([condition])
        self._formulas = formulas = copy(formulas)
        formulas.terms = Terms({name: self._named(x) for name, x in needed.items()}, {})
        self._comparisons = Comparisons(self._named(condition), formulas.terms)
        formulas.added = [*formulas.added, *self._arguments]

    def __call__(self, point: Point, t: Array, y: Vector) -> Array:
        return self.whole(point, t, y)

    def stop(self, in_cell: Callable[..., Vector], sizes: dict[str, Any], cells: int) -> Stop:
        """`in_cell` evaluates formulas in a `Cell`, given these formulas and further names."""

        def signals(expressions: Any, point: Point, t: Array, values: Vector) -> Vector:
            return self._formulas.evaluate(expressions, point, t, (), sizes | known(values))

        def arguments(cell: Cell, values: Vector) -> Vector:
            return in_cell([*self._arguments.values()], *cell, self._formulas, known(values))

        def known(values: Vector) -> dict[str, Array]:
            return dict(zip(self._arguments, values, strict=True))

        depths: dict[str, int] = {}
        for name, argument in self._arguments.items():  # of which the inner ones come first
            inner = self._formulas.terms.reach([argument]) & depths.keys()
            depths[name] = 1 + max(map(depths.__getitem__, inner), default=0)
        boundary = self._comparisons.boundary(self.whole, signals)
        depth = max(depths.values(), default=1)
        return Stop(boundary, arguments, tuple(self._kinds), depth, cells)

    def _named(self, expression: Expression) -> Expression:
        return Expression(rewrite(expression.tree, self._name))

    def _name(self, node: Tree) -> Tree:
        if not (isinstance(node, Apply) and node.operation in _KINDS):
            return node
        self._arguments[name := f"reduction {len(self._kinds)}"] = Expression(node.args[0])
        self._kinds.append(_KINDS[node.operation])
        return name
