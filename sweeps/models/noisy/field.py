"""A field with noise that is white in space and time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.fields.noise import Noise
from sweepax.kernels.fields.stencil import Stencil
from sweepax.kernels.noise.poles import Poles
from sweepax.kernels.solvers.audit_controls import STEP_SHARE
from sweepax.kernels.system import Quantity
from sweepax.models.comparisons import Comparisons
from sweepax.models.kind import Length
from sweepax.models.kinds.field import FieldEquations
from sweepax.models.noise import NO_VALUE, check_white
from sweepax.models.refinement import Remedy, Settings, noisy_remedy
from sweepax.models.solver_defaults import with_counted_steps
from sweepax.spec.registry import NOISY_KINDS
from sweepax.spec.schema import Model, Solver


@NOISY_KINDS.register("field")
class NoisyField(FieldEquations):
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        check_white(self.formulas, self.slopes)

    def solver(self, given: Solver, length: Length) -> Solver:
        own = self.model.solver or Solver()
        solver = given.filled(method=own.method or "heun", calculus=own.calculus or "ito")
        if solver.method not in ("euler", "heun"):
            raise InputError(
                f"solver.method: a field with noise takes euler or heun, not {solver.method}"
            )
        if (solver.method, solver.calculus) == ("euler", "stratonovich"):
            raise InputError(
                "solver.method: euler gives Itô's solution. For stratonovich, use heun"
            )
        return super().solver(with_counted_steps(solver, own), length)

    def stencil(self, solver: Solver) -> Stencil:
        reach, names = self.formulas.terms.reach, {*self.model.noise}
        driven = (x for x, slope in self.slopes.items() if reach([slope]) & names)
        scheme: Any = solver.calculus
        if scheme == "ito" and any(name in self.model.nonnegative for name in driven):
            scheme = "split"
        traced = self.traced()
        poles = Poles(traced, traced.graph.results[0])
        noise = Noise(self.field, (*self.model.noise,), scheme, poles)
        return replace(super().stencil(solver), noise=noise)

    def finer(self, solver: Solver, span: float, spare: float) -> tuple[Settings, int]:
        return {STEP_SHARE: 0.5}, 0

    def remedies(self, solver: Solver, finer: Settings, step: float, excess: float) -> list[Remedy]:
        return noisy_remedy(solver, step, 1, excess)

    @property
    def step_cost(self) -> float:
        """Its bursts are short, so the looks between them count."""
        return super().step_cost + 1e-5 + 4e-9 * len(self.model.noise) * math.prod(self.grid.shape)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        self.formulas.check_free_of(
            expression := self.formulas.parse(source), self.model.noise, NO_VALUE
        )
        whole = super().quantity(source, condition)
        return Comparisons(expression, self.formulas.terms).boundary(whole, self.evaluate)
