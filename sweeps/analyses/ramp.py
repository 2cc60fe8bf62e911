"""`ramp`: another analysis at each value of a parameter, each from the last one's end state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from sweepax.analyses.common.analysis import Comparison, Problem, Style, Wrapper, per_point
from sweepax.errors import InputError, within
from sweepax.kernels.analyses.ramp import Ramp as Path
from sweepax.kernels.analyses.ramp import ramp
from sweepax.kernels.controls import RESUMED, START
from sweepax.kernels.program import Results
from sweepax.kernels.status import BOOKKEEPING, Status
from sweepax.models.forcing import Forcing
from sweepax.models.kind import Computation, Varied, flags
from sweepax.spec.design import Axis, axis_values
from sweepax.spec.indices import Key
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import one_of
from sweepax.storage import layout

_DIRECTIONS = {"both": (1, -1), "up": (1,), "down": (-1,)}


@ANALYSES.register("ramp")
class Ramp(Wrapper):
    """Raises and lowers a parameter in steps, as in an experiment on hysteresis."""

    parameter: str
    values: Axis
    direction: Annotated[str, one_of(_DIRECTIONS)] = "both"

    figure: ClassVar = "ramp"
    styles: ClassVar = {"direction": Style(dashes=("-", "--"))}

    @classmethod
    def serves(cls, kind: str) -> bool:
        return kind in cls.models

    def with_defaults(self, problem: Problem) -> Self:
        self.check_kind(problem)
        if problem.model.is_delayed_flow:
            self.refuse_delays(problem, "it hands on only a flow's present state. Use a sweep")
        if not self.of.integrates:
            raise InputError(
                f"{problem.place}.of.kind: a ramp needs an analysis that follows one run, which "
                f"{self.of.kind} doesn't"
                + (" without settle" if self.of.kind == "stability" else "")
            )
        if Key.of(self.parameter).name in (*problem.model.formulas.starts, "t_end"):
            raise InputError(f"{problem.place}.parameter: {self.parameter} is not a parameter")
        return super().with_defaults(problem)

    def varies(self, place: str = "analysis") -> dict[str, Varied]:
        with within(f"{place}.values"):
            return {self.parameter: Varied(f"{place}.values", np.sort(axis_values(self.values)))}

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        ends: Any = {"t_end": ()} if self._forcing(problem) else {}
        return {START: (problem.model.dimension,), RESUMED: (), **ends}

    def _forcing(self, problem: Problem) -> Forcing | None:
        model = problem.stepped
        return (
            None
            if model.autonomous
            else Forcing.of(model.formulas, model.equations.slopes.values(), model.discrete)
        )

    def computation(self, problem: Problem) -> Computation:
        model, inner = problem.stepped, self.of.computation(self.inner(problem))
        values = self.varies()[self.parameter].values
        directions, periods = _DIRECTIONS[self.direction], self._forcing(problem)
        path = Path(self.parameter, values, directions, not model.counts, periods)
        dims = "direction", self.parameter
        variables = {
            name: x if name in BOOKKEEPING else replace(x, dims=(*dims, *x.dims))
            for name, x in inner.variables.items()
        }
        axes = {
            "direction": layout.Axis(np.array(path.directions)),
            self.parameter: model.axis(self.parameter, path.values),
        }
        ramped = replace(
            inner, program=ramp(inner.program, model.system(), path), variables=variables
        )
        return ramped.adding(axes, run_status=replace(flags(Status), dims=dims))

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """Compares each run as the inner analysis does."""
        count, stages = len(results["status"]), results["run_status"][0].size
        runs = {k: x.reshape(-1, *x.shape[3:]) for k, x in results.items() if x.ndim > 2}
        runs["status"], runs["t_final"] = (
            runs["run_status"],
            (results["t_final"] / stages).repeat(stages),
        )

        def greatest(x: Any) -> Any:
            return np.fmax.reduce(per_point(np.reshape(x, (count, -1))), 1) if np.ndim(x) else x

        return {
            name: x._replace(
                values=x.values.reshape(count, -1), size=greatest(x.size), margin=greatest(x.margin)
            )
            for name, x in super().compared(problem, runs).items()
            if name not in BOOKKEEPING
        }

    def relative_cost(self) -> float:
        return self.of.relative_cost()

    @classmethod
    def in_words(cls, table: Mapping[str, Any]) -> str:
        return (
            f"ramp in {table['parameter']} of {ANALYSES[table['of']['kind']].in_words(table['of'])}"
        )
