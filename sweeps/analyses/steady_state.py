"""`steady_state`: where a run comes to rest."""

import warnings
from typing import ClassVar, Self

import numpy as np

from sweepax.analyses.common.analysis import Compared, Comparison, Problem
from sweepax.analyses.common.timed import Stoppable
from sweepax.kernels.analyses.steady_state import (
    steady_state,
)
from sweepax.kernels.program import Results
from sweepax.kernels.status import Status
from sweepax.models.grids import Goal
from sweepax.models.kind import Computation
from sweepax.models.settings import Settings, rounded_down
from sweepax.spec.record import atol_at_rest
from sweepax.spec.registry import ANALYSES
from sweepax.spec.schema import Solver
from sweepax.spec.values import Positive

_SHARE = 1e-8  # the tolerance of the test that needs no units
_LOOSE = (
    "in float32, analysis.tolerance defaults to 1e-6 of each slope's size, at which slow change "
    "can pass for rest. Set it as low as the model allows"
)
_TIME, _ITERATIONS = 1e7, 1e5


@ANALYSES.register("steady_state")
class SteadyState(Stoppable):
    """Integrates until every slope is below a tolerance, as in Molnár et al. (2012)."""

    tolerance: Positive | None = None

    models: ClassVar = ("ode", "map", "field")
    takes_noise: ClassVar = False
    length: ClassVar = "until rest"

    def with_defaults(self, problem: Problem) -> Self:
        if self.tolerance is None and problem.spec.solver.dtype == "float32":
            warnings.warn(_LOOSE, stacklevel=1)
        return super().with_defaults(problem)

    def solver(self, problem: Problem) -> Solver:
        """A given tolerance says what is small in the model's units, so a fixed atol serves."""
        solver = super().solver(problem)
        if solver.rtol and self.tolerance and not problem.model.gridded:
            return solver.filled(atol=atol_at_rest(self.tolerance, solver.rtol))
        return solver

    def numbers(self) -> dict[str, float]:
        return {"analysis.tolerance": _SHARE} | super().numbers()

    def default_end(self, problem: Problem, why: str = "") -> float:
        if problem.model.autonomous:
            return _ITERATIONS if problem.model.discrete else _TIME
        why = ", since equations that depend on t are tested for rest only there"
        return super().default_end(problem, why)

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        stepper = model.stepper(spec.solver, self.system(problem), settling=True)
        program = steady_state(stepper, self.stop_condition(problem), bool(self.tolerance))
        return model.computation(spec, program)

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """Near a bifurcation a state creeps to its rest. A slow passage ends far from it."""
        found = super().compared(problem, results).items()
        states = {name: x._replace(floor=1e-2, creeps=True) for name, x in found if x.of}
        status = results["status"]
        answered = np.isin(status, (Status.OK, Status.NOT_CONVERGED))  # a finer test may be unmet
        ending = np.select([answered, status == Status.DIVERGED], [Status.OK, status], np.nan)
        return states | {"status": Compared(ending, size=1.0)}

    def finer(self, level: int) -> Settings:
        """The default test needs none, since Newton's method has confirmed it."""
        if not self.tolerance or level < 0:
            return {}
        return {"analysis.tolerance": rounded_down(1e-4**level * self.tolerance)}

    def is_open_ended(self, problem: Problem) -> bool:
        return problem.model.autonomous

    def goal(self, problem: Problem) -> Goal:
        return super().goal(problem)._replace(rest="absolute" if self.tolerance else "relative")
