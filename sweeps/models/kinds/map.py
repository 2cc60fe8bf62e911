"""A map: each state's next value follows from the present ones."""

from sweepax.kernels.integrate.integrator import Iterate
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.wrapping import Wrapping
from sweepax.kernels.system import System
from sweepax.models.kind import Length
from sweepax.models.settings import iterated, with_counted_steps, with_models_own
from sweepax.models.stepped import KEYS, Stepped
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Solver


@MODEL_KINDS.register("map")
class Map(Stepped):
    keys, discrete = KEYS, True

    def solver(self, given: Solver, length: Length) -> Solver:
        given = with_counted_steps(given, self.model.solver) if self.model.noise else given
        return iterated(with_models_own(given, self.model.solver), "map")

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        stepper = Iterate(system or self.system(), changes=settling)
        return Wrapping(stepper) if self.equations.angles else stepper
