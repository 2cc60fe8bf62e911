"""`statistics`: the extremes, mean and standard deviation of each state and output."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison, Problem, per_point
from sweepax.analyses.common.timed import AfterTransient, Stoppable, measure_names
from sweepax.analyses.common.winding import doubting_winding
from sweepax.kernels.analyses.final import final
from sweepax.kernels.analyses.statistics import statistics, summarising
from sweepax.kernels.measures.summary import MEASURES
from sweepax.kernels.program import Results
from sweepax.models.grids import Goal
from sweepax.models.kind import Computation
from sweepax.spec.registry import ANALYSES


@ANALYSES.register("statistics")
class Statistics(AfterTransient, Stoppable):
    """Measures the extremes and moments of everything that the model observes."""

    models: ClassVar = ("ode", "map", "lattice")
    takes_waiting: ClassVar = True
    averages: ClassVar = True

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        skipped = self._skipped(problem)
        angles = tuple(a for a in model.equations.angles if a.name not in (*skipped, *model.delays))
        summaries = summarising(model.equations.system(), angles, skipped)
        stepper = model.stepper(spec.solver, self.system(problem, more=summaries))
        program = statistics(final(stepper, self.stop_condition(problem)), summaries, angles)
        computation = model.computation(spec, program).summarising(model.observed)
        return doubting_winding(computation, model, _spoilt, clocks=False)

    def _skipped(self, problem: Problem) -> list[str]:
        """Lists the arrays of which no statistic is kept. They would be most of the work."""
        model, keep = problem.model, problem.spec.analysis.keep
        arrays = [name for name in model.observed if name in model.arrays.dims and keep is not None]
        return [name for name in arrays if not any(f"{name}_{x}" in keep for x in MEASURES)]

    def compared(self, problem: Problem, results: Results) -> Comparison:
        found = super().compared(problem, results)
        for name in (name for name in problem.model.observed if f"{name}_min" in results):
            size = np.maximum(np.abs(results[f"{name}_min"]), np.abs(results[f"{name}_max"]))
            size = per_point(size).max(1)
            found[name] = found[name]._replace(size=size)
            for key in (f"{name}_{word}" for word in MEASURES):
                found[key] = Compared(results[key], False, name, size)
        return found

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: Any) -> list[str]:
        return measure_names(table.get("measures"))

    def relative_cost(self) -> float:
        return 4

    def goal(self, problem: Problem) -> Goal:
        return super().goal(problem)._replace(statistics=True)


def _spoilt(results: Results, name: str, turn: float, turns: np.ndarray) -> np.ndarray:
    if f"{name}_max" not in results:
        return np.zeros_like(turns, bool)
    return results[f"{name}_max"] - results[f"{name}_min"] > 2 * turn
