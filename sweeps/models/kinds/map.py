"""A map: each state's next value follows from the present ones."""

from dataclasses import replace

import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.parser import Calls
from sweepax.kernels.analyses.false_cycles import Freeing
from sweepax.kernels.controls import with_nudged_start
from sweepax.kernels.integrate.integrator import Iterate
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.program import Kernel, Program, Values
from sweepax.kernels.retrying import Compile
from sweepax.kernels.system import Event, System
from sweepax.models.counts import Counts
from sweepax.models.equations import Equations
from sweepax.models.formulas import Formulas
from sweepax.models.kind import Length
from sweepax.models.settings import iterated, with_counted_steps, with_models_own
from sweepax.models.stepped import KEYS, Stepped
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver


@MODEL_KINDS.register("map")
class Map(Stepped):
    keys, discrete = KEYS, True

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        self._draws = Counts()
        super().__init__(model, dtype)

    def calls(self, formulas: Formulas, place: str) -> Calls:
        return {**super().calls(formulas, place), **self._draws.calls(formulas, place)}

    def _transformed(self, equations: Equations, model: Model) -> Equations:
        equations, self.counts = super()._transformed(equations, model), bool(self._draws.shapes)
        if not self.counts:
            return equations
        return replace(equations, autonomous=False, views=(self._draws.view, *equations.views))

    def check_tangents(self) -> None:
        if self.counts:
            raise InputError(
                "analysis.kind: lyapunov isn't for a map that draws from poisson or binomial, "
                "whose counts have no tangents"
            )

    def solver(self, given: Solver, length: Length) -> Solver:
        given = with_counted_steps(given, self.model.solver) if self.is_noisy else given
        return iterated(with_models_own(given, self.model.solver), "map")

    def compiled(
        self, solver: Solver, program: Program, example: Values, compile_: Compile
    ) -> Kernel:
        return Freeing(program, example, compile_, self.system())

    def system(self, *watched: Event, measures: Measures | None = None) -> System:
        return with_nudged_start(super().system(*watched, measures=measures))

    def _stepper(self, solver: Solver, system: System, settling: bool) -> Stepper:
        return Iterate(system, changes=settling)
