"""`final`: the states and outputs at `t_end`, or where `stop` first holds."""

from typing import ClassVar

from sweepax.analyses.common.analysis import Problem
from sweepax.analyses.common.timed import Stoppable
from sweepax.kernels.analyses.final import final
from sweepax.models.kind import Computation
from sweepax.spec.registry import ANALYSES


@ANALYSES.register("final")
class Final(Stoppable):
    models: ClassVar = ("ode", "map", "field", "lattice")
    takes_waiting: ClassVar = True

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        program = final(
            model.stepper(spec.solver, self.system(problem)), self.stop_condition(problem)
        )
        return model.computation(spec, program)
