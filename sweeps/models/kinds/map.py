"""A map: each state's next value follows from the present ones."""

from sweepax.kernels.integrate.integrator import Iterate
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.wrapping import Wrapping
from sweepax.kernels.system import System
from sweepax.models.equations import Equations
from sweepax.models.kind import Length
from sweepax.models.solver_defaults import iterated, with_models_own
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Solver


@MODEL_KINDS.register("map")
class Map(Equations):
    keys = ("equations", "nonnegative", "equilibrium", "angles", "indices", "noise", "history")
    discrete = True

    def solver(self, given: Solver, length: Length) -> Solver:
        return iterated(with_models_own(given, self.model.solver), "map")

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        stepper = Iterate(system or self.system(), changes=settling)
        return Wrapping(stepper) if self.angles else stepper
