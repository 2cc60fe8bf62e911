"""Reads `[analysis.measures]`: expressions of reducers, parameters and other measures."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, suggestion, within
from sweepax.expressions.expression import Expression, Tree
from sweepax.expressions.parser import Site
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.noise.boundaries import Condition
from sweepax.kernels.knots import Column
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.measures.readings import Reading
from sweepax.kernels.measures.reducers import Crossings, Extreme, Integral, Reducer
from sweepax.kernels.system import Vector
from sweepax.models.comparisons import Comparisons
from sweepax.models.formulas import check_spelling
from sweepax.models.kind import Computation, ModelKind
from sweepax.models.noise import NO_VALUE
from sweepax.models.terms import Terms
from sweepax.spec.data import Data
from sweepax.spec.indices import Key
from sweepax.storage.layout import Axis

_EXTREMES = {"maximum": 1, "minimum": -1, "time_of_maximum": 1, "time_of_minimum": -1}
_SPACED = ("std_interval", "shortest_interval", "longest_interval")
_COUNTING = ("crossings", "mean_interval", *_SPACED)
_OF_CONDITIONS = (*_COUNTING, "first_time", "last_time")
REDUCERS = ("integral", "average", *_EXTREMES, *_OF_CONDITIONS, "at", "sum_rows")
MOST_MEASURES = 256


class Measured:
    """Holds an analysis's measures. A name that no user can write stands for each reducer."""

    def __init__(
        self, model: ModelKind, place: str, sources: Mapping[str, Any], data: Data | None
    ) -> None:
        self._model, self._place, self._data = model, place, data
        self._quantities, self._reducers = dict[str, Expression](), dict[str, Reducer]()
        self._readings, self._summed = dict[str, Reading](), dict[str, Expression]()
        self._stand_ins: dict[str, str] = {}  # the result that each is
        self._columns = {} if data is None else data.table
        if len(sources) > MOST_MEASURES:
            raise InputError(f"{place}: there are {len(sources):,}; the limit is {MOST_MEASURES}")
        keys = {text: Key.of(text) for text in sources}
        self.dims = {key.name: key.subscripts for key in keys.values()}
        self._terms = {}
        for text, key in keys.items():
            check_spelling(key.name, place)
            with within(f"{place}.{text}"):
                self._terms[key.name] = self._parsed(key, sources[text])
        self._ordered = Terms(self._terms, dict.fromkeys(self._terms, place))
        if self._summed:
            rows = {k: Column(x.astype(model.dtype)) for k, x in self._columns.items()}
            times = rows[str(data and data.time)]
            values = partial(self._at_row, rows)
            self._readings["rows"] = Reading(len(times.values), lambda _, row: times[row], values)
        follows = (self._followed,) * bool(self._quantities)
        self.measures = Measures(follows, self._reducers, self._readings)

    def _parsed(self, key: Key, source: Any) -> Expression:
        formulas, scope = self._model.formulas, self._model.arrays.scope
        if formulas.declares(key.name) or key.name in (*self._terms, *self._columns):
            raise InputError("this name is taken. Choose another")
        arrays = {**scope.dims, **{name: dims for name, dims in self.dims.items() if dims}}
        for index in (index for index in key.subscripts if index not in scope.labels):
            raise InputError(f"{index!r} is not an index. {suggestion(index, scope.labels)}")
        scope = scope._replace(dims=arrays, bound=key.subscripts)
        calls = dict.fromkeys(REDUCERS, self._call)
        found = formulas.parse(source, self._place, scope, [*self.dims, *self._columns], calls)
        why = "Outside a reducer, a measure may use only parameters and other measures"
        formulas.check_free_of(found, [*formulas.moving, *formulas.time, *self._columns], why)
        return found

    def _call(self, site: Site) -> Tree:
        model, name = self._model, site.name
        if len(site.arguments) != 1 + (name == "at"):
            raise InputError(
                f"{name} takes {'a formula and a time' if name == 'at' else 'one formula'}"
            )
        argument, bound = site.arguments[0], site.scope.bound if site.scope else ()
        for other in (x for own in site.arguments for x in own.names):
            if other in self._stand_ins or other in self.dims:
                raise InputError(
                    f"{name} can't take another measure, which is known only at the end"
                )
            if other in self._columns and name != "sum_rows" and not model.formulas.declares(other):
                raise InputError(f"only sum_rows can use the column {other!r}")
        model.formulas.check_free_of(argument, model.model.noise, NO_VALUE)
        model.check_measurable(argument, self._columns)
        key = f"={','.join(site.texts)}{list(bound) or ''}"
        self._stand_ins[f"{name}{key}"] = self._result(name, key, *site.arguments)
        return f"{name}{key}"

    def _result(self, name: str, key: str, argument: Expression, *time: Expression) -> str:
        """Adds what a call needs, and names the result that it is."""
        model, condition = self._model, self._model.terms.is_condition(argument)
        if name == "sum_rows":
            if not self._columns:
                raise InputError('sum_rows needs a table. Write data = { file = "…", time = "…" }')
            self._summed[key] = self._guarded(argument)
            return key
        if name == "at":
            why = "A time may use only parameters, and terms made of them"
            model.formulas.check_free_of(
                time[0], [*model.formulas.moving, *model.formulas.time], why
            )
            moment, value = map(self._guarded, (time[0], argument))
            self._readings[key] = Reading(
                1,
                lambda point, row: model.evaluate([moment], point, 0.0, ())[0].reshape(()),
                lambda point, t, y, row: {key: model.evaluate([value], point, t, y)[0]},
            )
            return key
        if name in _OF_CONDITIONS or (condition and name not in _EXTREMES and model.is_smooth):
            if not condition:
                raise InputError(f"{name} takes a comparison, like x > 1")
            self._add_condition(name, key, argument)
            return f"when{key}.{name}"
        self._quantities[key] = self._guarded(argument)
        if name not in _EXTREMES:
            self._reducers[f"sum{key}"] = Integral(key)
            return f"sum{key}.{name}"
        own, timed = f"{name[-7:]}{key}", name.startswith("time")
        if timed or own not in self._reducers:
            self._reducers[own] = Extreme(key, _EXTREMES[name], timed)
        return f"{own}.{'time' if timed else 'value'}"

    def _add_condition(self, name: str, key: str, condition: Expression) -> None:
        model, comparisons = self._model, Comparisons(condition, self._model.terms)
        for state in model.driven_by_noise(condition) if name in _COUNTING else ():
            raise InputError(
                f"noise takes {state} across a level again and again, so {name} has no value. "
                "Have one event set a flag there and a second clear it at another level, and "
                "follow the flag"
            )
        signals = {f"{key}#{k}": self._guarded(x) for k, x in enumerate(comparisons.signals)}
        self._quantities |= signals
        joined = Condition(tuple(comparisons.strict), comparisons.logic)
        if name in _SPACED or f"when{key}" not in self._reducers:
            self._reducers[f"when{key}"] = Crossings(tuple(signals), joined, name in _SPACED)

    def _guarded(self, expression: Expression) -> Expression:
        return self._model.formulas.tables.guarded(expression, self._model.terms)

    def _followed(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        values = self._model.evaluate(self._quantities.values(), point, t, y)
        return dict(zip(self._quantities, values, strict=True))

    def _at_row(
        self, rows: Mapping[str, Column], point: Point, t: Array, y: Vector, row: Array
    ) -> dict[str, Array]:
        cells = {name: column[row] for name, column in rows.items()}
        values = self._model.evaluate(self._summed.values(), point, t, y, cells)
        found = {}
        for (key, expression), x in zip(self._summed.items(), values, strict=True):
            for name in (name for name in expression.names if name in cells):
                x = jnp.where(cells[name] == cells[name], x, 0)
            found[key] = x
        return found

    def results(self, point: Point, t: Array, memories: Any, kept: Array) -> dict[str, Array]:
        """Gives the measures of a run that ended at `t`, or NaN unless its results are `kept`."""
        found = self.measures.results(point, t, memories)
        known = {name: found[result] for name, result in self._stand_ins.items()}
        for name, term in self._ordered.needed(map(Expression, self._terms)).items():
            (known[name],) = self._model.evaluate([term], point, 0.0, (), known)
        return {name: jnp.where(kept, known[name], jnp.nan) for name in self._terms}

    def added_to(self, computation: Computation, program: Any) -> Computation:
        for name in self.dims.keys() & {*computation.variables, *computation.inner}:
            raise InputError(f"{self._place}.{name}: the results already use this name")
        labels = self._model.arrays.scope.labels
        axes = {x: Axis(np.array(labels[x])) for dims in self.dims.values() for x in dims}
        variables = {name: self._model.number(*dims) for name, dims in self.dims.items()}
        inner = {**axes, **computation.inner}
        return replace(computation, program=program, inner=inner).adding(**variables)

    @property
    def well_posed(self) -> list[str]:
        """Lists the measures but for those of an extreme's time, which a tie may move anywhere."""
        timed = {name for name in self._stand_ins if name.startswith("time_of")}
        return [name for name in self._terms if name not in self._ordered.following(timed)]
