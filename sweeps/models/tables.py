"""Makes a model's `tables` functions in its expressions, and guards their ranges.

A guard is 0 within a table's range and NaN outside it. It is added to a whole formula, since a
comparison would hide a NaN from the table itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Apply, Expression, Tree, apply, head, walk
from sweepax.expressions.operations import BINARY, Operation
from sweepax.expressions.parser import Calls, Site
from sweepax.kernels.knots import Column, Knots, Piecewise
from sweepax.kernels.tracing import precision
from sweepax.models.terms import Terms
from sweepax.spec.schema import Model
from sweepax.spec.series import Series, in_words

WATCHED = "tables.watched"  # the guard of what a run watches, beside its equations
_LEEWAY = 1e-3  # of the interval at each end, for a state that comes to rest there


class Function:
    def __init__(self, name: str, series: Series, dtype: np.dtype) -> None:
        self.name, self.series, self.dtype, self.period = name, series, dtype, series.period
        self._function = _piecewise(series, self.period, dtype)
        self.value = Operation("n", self._known, self._function)
        self.guard = Operation("n", partial(self._guard, np), partial(self._guard, jnp))
        x, (low, high) = series.places, series.span
        rounding = 64 * float(np.finfo(dtype).eps)
        self.low = float(low - _LEEWAY * (x[1] - x[0]) - rounding * abs(low))
        self.high = float(high + _LEEWAY * (x[-1] - x[-2]) + rounding * abs(high))

    def __call__(self, site: Site) -> Tree:
        if len(site.arguments) != 1:
            raise InputError(f"{self.name} takes 1 argument, not {len(site.arguments)}")
        (argument,) = site.arguments
        if argument.names:
            return apply(self.value, argument.tree)
        for beyond in self.outside(np.ravel(place := argument({})))[:1]:
            raise InputError(f"{self.coverage}, and not {beyond:g}")
        return self.value(place)

    @property
    def coverage(self) -> str:
        low, high = self.series.span
        since = f" days from {in_words(self.series.x[0])}" if self.series.is_dated else ""
        return f"the table {self.name} covers {low:.10g} to {high:.10g}{since}"

    def outside(self, places: np.ndarray) -> np.ndarray:
        return places[((places < self.low) | (places > self.high)) & (not self.period)]

    def _guard(self, xp: Any, u: Any) -> Any:
        return xp.where((u >= self.low) & (u <= self.high), 0.0, np.nan).sum()

    def _known(self, u: Any) -> np.ndarray:
        with precision(self.dtype), jax.core.eval_context():
            return np.asarray(self._function(u), float)


class Call(NamedTuple):
    table: Function
    argument: Expression


class Tables:
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        if model.tables and not isinstance(model.equations, dict):
            raise InputError(
                "model.tables: only equations that are written as formulas can have tables. "
                + ("In a function, use jnp.interp" if model.equations else "A lattice can't")
            )
        functions = {}
        for name, series in model.tables.items():
            with within(f"model.tables.{name}"):
                functions[name] = Function(name, series, dtype)
        self.calls: Calls = functions
        self.bounded = {x.value: x for x in functions.values() if not x.period}
        self.watched: list[Call] = []
        self._terms = int(bool(model.indices))  # a guard may sum over an array
        self.watched_guard = self.guard([])

    def calls_in(self, expressions: Iterable[Expression], terms: Terms) -> list[Call]:
        """Lists the distinct calls of tables that have a range, made directly or through terms."""
        if not self.bounded:
            return []
        expressions = list(expressions)
        found = (
            Call(self.bounded[node.operation], Expression(node.args[0], (), self._terms))
            for expression in (*terms.needed(expressions).values(), *expressions)
            for node in walk(expression.tree)
            if isinstance(node, Apply) and node.operation in self.bounded
        )
        return list({(x.table, *map(_identity, walk(x.argument.tree))): x for x in found}.values())

    def guard(self, calls: Sequence[Call]) -> Expression:
        total: Tree = 0.0
        for table, argument in calls:
            total = apply(BINARY["+"], total, apply(table.guard, argument.tree))
        return Expression(total, (), self._terms)

    def guarded(self, expression: Expression, terms: Terms, condition: bool = False) -> Expression:
        """Makes it NaN, or as a `condition` false, outside the range of a table that it uses."""
        if not (calls := self.calls_in([expression], terms)):
            return expression
        guard = self.guard(calls).tree
        if condition:
            tree = apply(BINARY["and"], expression.tree, apply(BINARY["=="], guard, 0.0))
        else:
            tree = apply(BINARY["+"], expression.tree, guard)
        return Expression(tree, expression.shape, expression.terms + self._terms)

    def watch(self, expressions: Iterable[Expression], terms: Terms) -> bool:
        """Has a run fail where these leave a range, and tells whether a cell can see them all."""
        calls = self.calls_in(expressions, terms)
        seen = [x for x in calls if not terms.reduces(x.argument)]
        if seen:
            self.watched += seen
            self.watched_guard = self.guard(self.watched)
        return len(seen) == len(calls)

    def watching(self, slopes: dict[str, Expression], terms: Terms) -> dict[str, Expression]:
        """Makes one slope fail with `WATCHED` too: if it can be, one that isn't a clock's."""
        moving = terms.following(slopes)
        name = max(slopes, key=lambda name: not moving.isdisjoint(slopes[name].names))
        tree = apply(BINARY["+"], slopes[name].tree, WATCHED)
        return slopes | {name: replace(slopes[name], tree=tree)}


def _identity(node: Tree) -> Any:
    return node if isinstance(node, str | float) else id(head(node))


def _piecewise(series: Series, period: float | None, dtype: np.dtype) -> Piecewise:
    x, y, linear = series.places, series.y, series.interpolate == "linear"
    if period and period > x[-1] - x[0]:
        x, y = np.append(x, x[0] + period), np.append(y, y[0])
    with np.errstate(all="ignore"):
        knots, values, slopes = (a.astype(dtype) for a in (x, y, np.diff(y) / np.diff(x)))
    if not all(np.isfinite(a).all() for a in (knots, values, slopes)):
        raise InputError(f"its values or its slopes are beyond the range of {dtype}")
    for row in np.flatnonzero(np.diff(x) < 32 * np.finfo(dtype).eps * np.abs(x[1:]))[:1]:
        raise InputError(f"{dtype} can't tell the rows near x = {x[row]:.10g} apart")
    rows = slice(-1 if period or linear else None)  # the last knot only ends an interval
    return Piecewise(
        Knots(knots[rows], period), Column(values[rows]), Column(slopes) if linear else None
    )
