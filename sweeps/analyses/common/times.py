"""A `t_end` or a `transient` that is an expression in parameters, and so differs between points."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, WrapValidator

from sweepax.analyses.common.analysis import Problem
from sweepax.errors import InputError, within
from sweepax.expressions.parser import constant
from sweepax.spec.design import POINT
from sweepax.spec.values import NotNegative

_CHECKED = 2**22  # combinations of swept values, beyond which an even selection of them is


def _number_or_formula(value: Any, as_number: Any) -> Any:
    if isinstance(value, str):
        with suppress(InputError):
            return as_number(constant(value))
        return value
    return as_number(value)


Time: Any = Annotated[NotNegative, WrapValidator(_number_or_formula), PlainSerializer(lambda x: x)]


def time_at(problem: Problem, key: str, swept: Mapping[str, np.ndarray]) -> Any:
    """The value of this key of the innermost analysis, at points with these `swept` values."""
    model, given = problem.model, getattr(problem.spec.analysis.innermost, key)
    if not isinstance(given, str):
        return swept.get(key, given) if key == "t_end" else given
    numbers = {**model.model.parameters, **problem.spec.set, **swept}
    return model.formulas.terms.evaluate([model.formulas.parse(given)], numbers)[0]


def combinations(problem: Problem, formulas: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Of the swept values that these keys' `formulas` use, with an axis for each dimension."""
    model, spec, used = problem.model, problem.spec, {"t_end"}
    for key, text in formulas.items():
        with within(f"{problem.place}.{key}"):
            names = (
                model.formulas.terms.reach([model.formulas.parse(text)])
                - model.formulas.terms.names
            )
            for name in sorted(names - model.model.parameters.keys()):
                shown = "a random draw" if name in model.formulas.randomness.draws else repr(name)
                raise InputError(f"depends on {shown}. It may use only parameters that are numbers")
            for name in sorted(names & spec.analysis.varies().keys()):
                raise InputError(f"depends on {name!r}, which the {spec.analysis.kind} varies")
        used |= names
    homes = {name: POINT if name in spec.columns else name for name in used & problem.varied.keys()}
    dims = sorted(set(homes.values()))
    most = int(_CHECKED ** (1 / max(len(dims), 1)))
    found = {}
    for name, dim in homes.items():
        values = problem.varied[name].values.astype(float)
        rows = np.linspace(0, len(values) - 1, min(len(values), most)).astype(int)
        found[name] = values[rows].reshape([-1 if x == dim else 1 for x in dims])
    return found
