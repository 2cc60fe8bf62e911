"""`final`: the states and outputs at `t_end`, or where `stop` first holds."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from sweepax.analyses.common.analysis import Problem
from sweepax.analyses.common.timed import Stoppable, Time, measure_names
from sweepax.errors import InputError
from sweepax.kernels.analyses.final import final
from sweepax.models.kind import Computation
from sweepax.spec.registry import ANALYSES


@ANALYSES.register("final")
class Final(Stoppable):
    transient: Time | None = None

    models: ClassVar = ("ode", "map", "field", "lattice")
    takes_waiting: ClassVar = True

    def with_defaults(self, problem: Problem) -> Self:
        if self.transient is not None and not self.measures:
            raise InputError(f"{problem.place}.transient: in final, this key is for measures")
        return super().with_defaults(problem)

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        program = final(
            model.stepper(spec.solver, self.system(problem)), self.stop_condition(problem)
        )
        return model.computation(spec, program)

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: Any) -> list[str]:
        return measure_names(table.get("measures"))
