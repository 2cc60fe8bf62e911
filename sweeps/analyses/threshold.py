"""`threshold`: the lowest value of a parameter at which a condition on another analysis changes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from sweepax.analyses.common.analysis import Compared, Comparison, Problem, Style, Wrapper
from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Expression, Tree
from sweepax.expressions.parser import parse
from sweepax.kernels.analyses.threshold import Search, threshold
from sweepax.kernels.program import Results, Values
from sweepax.kernels.status import Status
from sweepax.models.comparisons import Comparisons
from sweepax.models.formulas import Formulas
from sweepax.models.kind import Computation, Varied
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import BadKey, Constant, Count, Positive, at_most

MAX_SCAN = 10_000_000
_FAR = 1e3  # the margin between sides of different signs: more than any logarithm


@ANALYSES.register("threshold")
class Threshold(Wrapper):
    """Scans for the first change, then bisects (Numerical Recipes, section 9.1)."""

    parameter: str
    between: list[Constant]
    when: str
    scan: Annotated[Count, at_most(MAX_SCAN)] = 32
    tolerance: Positive | None = None

    looks_ahead: ClassVar = True
    styles: ClassVar = {"threshold": Style(logarithmic=True)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.between) != 2 or not self.between[0] < self.between[1]:
            raise BadKey("between", f"expected [low, high], not {brief(self.between)}")
        if not math.isfinite(self.between[1] - self.between[0]):
            raise BadKey("between", "the range is too wide to bisect")
        return self

    def varies(self, place: str = "analysis") -> dict[str, Varied]:
        own = Varied(f"{place}.between", np.array(self.between), continuous=True)
        return super().varies(place) | {self.parameter: own}

    def with_defaults(self, problem: Problem) -> Self:
        tolerance = 1e-8 * (self.between[1] - self.between[0])
        return super().with_defaults(problem).filled(tolerance=tolerance)

    def computation(self, problem: Problem) -> Computation:
        model, inner = problem.model, self.of.computation(self.inner(problem))
        search = self.search(problem, inner)
        found = model.number(unit=model.unit(self.parameter))
        attrs = {**found.attrs, "long_name": f"threshold of {self.parameter}"}
        searching = replace(inner, program=threshold(inner.program, search))
        return searching.adding(threshold=replace(found, attrs=attrs))

    def search(self, problem: Problem, inner: Computation) -> Search:
        with within(f"{problem.place}.when"):
            condition = _Condition(self.when, problem.model.formulas, inner)
        low, high = self.between
        # Each run of a random model meets fresh noise, so its margin has peaks everywhere.
        margin = (
            None
            if problem.model.is_random or problem.spec.model.kind == "lattice"
            else condition.margin
        )
        return Search(
            self.parameter, (low, high), self.scan, self.tolerance or 0.0, condition, margin
        )

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """The run at a threshold is on the edge, where its own results are not reproducible."""
        span = self.between[1] - self.between[0]
        margin = 2 * (self.tolerance or 0) + 1e-5 * span
        return {"threshold": Compared(results["threshold"], False, margin=margin)}

    def relative_cost(self) -> float:
        span = self.between[1] - self.between[0]
        halvings = max(0, math.log2(span / self.scan / (self.tolerance or span)))
        return (2 + self.scan / 2 + halvings) * self.of.relative_cost()

    @classmethod
    def in_words(cls, table: Mapping[str, Any]) -> str:
        inner = ANALYSES[table["of"]["kind"]].in_words(table["of"])
        return f"threshold in {table['parameter']} of {inner}"

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: Any) -> list[str]:
        return ["threshold", *super().picture(table, data)]


class _Condition:
    """Evaluates `when`, in the inner results, the words of their flags, parameters and terms."""

    def __init__(self, when: str, formulas: Formulas, inner: Computation) -> None:
        declared = [*formulas.model.parameters, *formulas.model.define, *formulas.observed]
        declared += formulas.arrays.dims
        self._words = {
            word: float(code)
            for variable in inner.variables.values()
            for code, word in enumerate(variable.attrs.get("flag_meanings", "").split())
            if word not in declared
        }
        names = dict.fromkeys([*inner.variables, *declared, *self._words])
        if formulas.model.indices and "[" in when:
            raise InputError("it can't have subscripts. Make that part an output, and use its name")
        self._expression = parse(when, names)
        self._terms = formulas.terms.without(inner.variables)
        reach = self._terms.reach([self._expression]) - self._terms.names
        self._results = [name for name in inner.variables if name in reach]
        drawn = [name for name, draw in formulas.randomness.draws.items() if not draw.shape]
        self._parameters = [name for name in (*formulas.model.parameters, *drawn) if name in reach]

        for name in sorted(reach & formulas.arrays.dims.keys()):
            raise InputError(f"it depends on the array {name}. Make that part an output")
        for name in reach - {*names, *drawn}:
            raise InputError(f"it depends on {name}, which isn't a result. Use t_final")
        for name in self._results:
            if name in declared and name not in formulas.observed:
                raise InputError(f"{name!r} is both a result and a name of the model's. Rename it")
            if dims := inner.variables[name].dims:
                raise InputError(f"{name!r} has many values a point, along {dims[0]}")
        if not self._results:
            raise InputError(f"it uses none of the results: {', '.join(inner.variables)}")
        if not (self._terms.is_condition(self._expression) or self._results == ["stable"]):
            raise InputError(f"expected a comparison, like {self._results[0]} > 0")
        self._sides = Comparisons(self._expression, self._terms).sides

    def _evaluate(self, expressions: list[Expression], values: Values, results: Results) -> Any:
        used = {name: results[name].astype(float) for name in self._results}
        given = self._words | {name: values[name].astype(float) for name in self._parameters}
        return self._terms.evaluate(expressions, given | used)

    @np.errstate(all="ignore")
    def margin(self, values: Values, results: Results) -> np.ndarray:
        """Compares two sides by their ratio, so that a dwindled population still shows a peak."""

        def of(sides: tuple[Tree, Tree]) -> np.ndarray:
            a, b = map(np.float64, self._evaluate([*map(Expression, sides)], values, results))
            plain = any(isinstance(x, float) and x == 0 for x in sides)
            margin = a - b if plain else np.sign(a - b) * np.fmin(abs(np.log(a / b)), _FAR)
            return np.broadcast_to(margin, results["status"].shape)

        return np.array([*map(of, self._sides)])

    @np.errstate(all="ignore")
    def __call__(self, values: Values, results: Results) -> np.ndarray:
        (truth,) = self._evaluate([self._expression], values, results)
        used = {name: results[name].astype(float) for name in self._results}
        if "status" in used:  # the user has said what a failure means
            return (truth != 0).astype(float)
        unknown = results["status"] != Status.OK
        for name in used.keys() - {"extinction_time"}:  # whose NaN means never
            unknown |= np.isnan(used[name])
        return np.where(unknown, np.nan, truth != 0)
