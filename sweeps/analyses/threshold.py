"""A search around another analysis, and the condition that it looks for."""

from dataclasses import replace

import numpy as np

from sweepax.analyses.recipe import Recipe, number
from sweepax.errors import InputError, within
from sweepax.expressions.parser import parse
from sweepax.kernels.analyses.threshold import Search, threshold
from sweepax.kernels.program import Results, Values
from sweepax.kernels.status import Status
from sweepax.models.formulas import Formulas
from sweepax.spec.analyses import Threshold
from sweepax.spec.schema import Spec


def threshold_recipe(spec: Spec, equations: Formulas, inner: Recipe) -> Recipe:
    keys: Threshold = spec.analysis
    with within("analysis.when"):
        condition = _Condition(spec, equations, inner)
    low, high = keys.between
    search = Search(keys.parameter, (low, high), keys.scan, keys.tolerance or 0.0, condition)
    recipe = replace(inner, program=threshold(inner.program, search))
    found = number(spec, unit=equations.unit(keys.parameter))
    attrs = {**found.attrs, "long_name": f"threshold of {keys.parameter}"}
    return recipe.adding(spec, threshold=replace(found, attrs=attrs))


class _Condition:
    """`when`, over the inner analysis's results, the words of its flags, parameters and terms."""

    def __init__(self, spec: Spec, equations: Formulas, inner: Recipe) -> None:
        declared = [*spec.model.parameters, *spec.model.define, *equations.observed]
        self._words = {
            word: float(code)
            for variable in inner.variables.values()
            for code, word in enumerate(variable.attrs.get("flag_meanings", "").split())
            if word not in declared
        }
        names = dict.fromkeys([*inner.variables, *declared, *self._words])
        self._expression = parse(spec.analysis.when, names)
        self._terms = equations.terms.without(inner.variables)
        reach = self._terms.reach([self._expression]) - self._terms.names
        self._results = [name for name in inner.variables if name in reach]
        self._parameters = [name for name in spec.model.parameters if name in reach]

        for name in reach - names.keys():
            raise InputError(f"it depends on {name}, which isn't a result. Use t_final")
        for name in self._results:
            if name in declared and name not in equations.observed:
                raise InputError(f"{name!r} is both a result and a name of the model's. Rename it")
            if dims := inner.variables[name].dims:
                raise InputError(f"{name!r} has many values a point, along {dims[0]}")
        if not self._results:
            raise InputError(f"it uses none of the results: {', '.join(inner.variables)}")
        if not (self._terms.is_condition(self._expression) or self._results == ["stable"]):
            raise InputError(f"expected a comparison, like {self._results[0]} > 0")

    @np.errstate(all="ignore")
    def __call__(self, values: Values, results: Results) -> np.ndarray:
        used = {name: results[name].astype(float) for name in self._results}
        given = self._words | {name: values[name].astype(float) for name in self._parameters}
        (truth,) = self._terms.evaluate([self._expression], given | used)
        if "status" in used:  # the user has said what a failure means
            return (truth != 0).astype(float)
        unknown = results["status"] != Status.OK
        for name in used.keys() - {"extinction_time"}:  # whose NaN means never
            unknown |= np.isnan(used[name])
        return np.where(unknown, np.nan, truth != 0)
