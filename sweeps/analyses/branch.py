"""`branch`: an equilibrium or a cycle along a parameter, with its stability and bifurcations."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from sweepax.analyses.common.analysis import Compared, Comparison, Problem
from sweepax.analyses.stability import Stability
from sweepax.errors import InputError, brief
from sweepax.kernels.analyses import branch as numerics
from sweepax.kernels.analyses.branch import PROBE, STATE, Bifurcation
from sweepax.kernels.program import Results
from sweepax.kernels.status import BOOKKEEPING
from sweepax.models.kind import Computation, Varied, counting, flags
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import BadKey, Constant, Count, at_most
from sweepax.storage.layout import Variable

_FEWEST, _MOST = 16, 256  # bifurcations that there is room for, by the number of states


@ANALYSES.register("branch")
class Branch(Stability):
    """Continues the equilibrium that `stability` finds, by pseudo-arclength (Keller, 1977)."""

    parameter: str
    between: list[Constant]
    samples: Annotated[Count, at_most(5000)] = 200

    takes_constraints: ClassVar = False
    integrates: ClassVar = False
    drawn: ClassVar = ("bifurcation_at",)
    figure: ClassVar = "branch"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.between) != 2 or not 0 < abs(self.between[1] - self.between[0]) < math.inf:
            raise BadKey("between", f"expected [from, to], which differ, not {brief(self.between)}")
        if self.samples < 2:
            raise BadKey("samples", "a branch needs at least 2")
        return self

    def varies(self, place: str = "analysis") -> dict[str, Varied]:
        return {self.parameter: Varied(f"{place}.between", np.array(self.between), continuous=True)}

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return super().columns(problem) | {STATE: (problem.model.dimension,), PROBE: ()}

    def computation(self, problem: Problem) -> Computation:
        self.refuse_delays(problem, "it would miss their bifurcations. Sweep stability")
        model = problem.stepped
        if self.parameter in model.observed:
            raise InputError(f"{problem.place}.parameter: the results already use this name")
        most = min(max(_FEWEST, 2 * model.dimension), _MOST)
        ends = self.between[0], self.between[1]
        keys = numerics.Branch(
            self.parameter, ends, self.samples, most, model.equations.packing.flat
        )
        if self.of_cycles:
            program = self.cycles(problem).branch(keys)
        else:
            program = numerics.branch(self.equilibrium(problem), model.system(), keys)
        computation = self.of_a_lap(
            problem, model.computation(problem.spec, program, "sample"), "sample"
        )
        observed = {k: x for k, x in computation.variables.items() if k not in BOOKKEEPING}
        unit = model.unit(self.parameter)
        return computation.adding(
            {"sample": counting(self.samples), "bifurcation": counting(most)},
            **{self.parameter: model.number("sample", unit=unit)},
            stable=Variable(np.dtype(bool), dims=("sample",)),
            bifurcation_at=model.number("bifurcation", unit=unit),
            bifurcation_kind=replace(flags(Bifurcation), dims=("bifurcation",)),
            **{
                f"{name}_bifurcation": replace(x, dims=("bifurcation", *x.dims[1:]))
                for name, x in observed.items()
            },
        )

    def compared(self, problem: Problem, results: Results) -> Comparison:
        span = abs(self.between[1] - self.between[0])
        at = np.nan_to_num(results["bifurcation_at"], nan=self.between[0] - span)
        return {"bifurcation_at": Compared(at, False, size=span)}

    def runs(self) -> int:
        return 8  # its samples are worked out together, in batches of this many for each point

    def relative_cost(self) -> float:
        return 200 + 2000 * self.of_cycles  # mostly on the host, or in laps

    @classmethod
    def in_words(cls, table: Mapping[str, Any]) -> str:
        return f"branch in {table['parameter']}"
