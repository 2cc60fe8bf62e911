"""What an analysis becomes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.program import Program
from sweepax.kernels.status import Status
from sweepax.models.names import BOOKKEEPING
from sweepax.spec.schema import Spec
from sweepax.storage.layout import Axis, Variable


@dataclass(frozen=True)
class Recipe:
    program: Program
    variables: Mapping[str, Variable]
    inner: Mapping[str, Axis] = field(default_factory=dict)  # dimensions within a point

    def adding(
        self, spec: Spec, inner: Mapping[str, Axis] | None = None, /, **more: Variable
    ) -> "Recipe":
        inner = inner or {}
        for name in (*more, *inner):
            if name in self.variables:
                raise InputError(
                    f"model: the results of {spec.analysis.kind} already use the name {name!r}. "
                    "Rename that state or output"
                )
        return Recipe(self.program, {**self.variables, **more}, {**self.inner, **inner})

    def keeping(self, keep: list[str] | None) -> "Recipe":
        for name in keep or ():
            if name not in self.variables:
                advice = suggestion(name, self.variables)
                raise InputError(f"analysis.keep: there is no variable {brief(name)}. {advice}")
        kept = [*(self.variables if keep is None else keep), *BOOKKEEPING]
        variables = {name: v for name, v in self.variables.items() if name in kept}
        used = {dim for variable in variables.values() for dim in variable.dims}
        inner = {dim: axis for dim, axis in self.inner.items() if dim in used}
        return replace(self, variables=variables, inner=inner)


def basic(spec: Spec, program: Program, observed: Iterable[str], *dims: str) -> Recipe:
    """The states and outputs, along any `dims`, and how the run ended."""
    variables = {name: number(spec, *dims, unit=spec.model.units.get(name)) for name in observed}
    ending = {
        "status": flags(Status),
        "t_final": number(spec, unit=spec.model.units.get("t")),
        "steps": Variable(np.dtype("int64")),
    }
    return Recipe(program, variables | ending)


def number(spec: Spec, *dims: str, unit: str | None = None) -> Variable:
    return Variable(np.dtype(spec.solver.dtype), {"units": unit} if unit else {}, dims)


def flags(codes: type[IntEnum]) -> Variable:
    meanings = " ".join(code.name.lower() for code in codes)
    return Variable(
        np.dtype("uint8"), {"flag_values": [*map(int, codes)], "flag_meanings": meanings}
    )


def counting(size: int) -> Axis:
    return Axis(np.arange(size))
