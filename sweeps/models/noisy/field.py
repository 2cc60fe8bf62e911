"""A field with noise that is white in space and time."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.grids.fields.noise import Noise
from sweepax.kernels.grids.fields.stencil import Stencil
from sweepax.kernels.integrate.noise.poles import Poles
from sweepax.kernels.system import Quantity
from sweepax.models.comparisons import Comparisons
from sweepax.models.kind import Length
from sweepax.models.kinds.field import FieldEquations
from sweepax.models.noisy.ode import NO_VALUE
from sweepax.models.refinement import Remedy, Settings, step_remedy
from sweepax.models.solver_defaults import with_counted_steps
from sweepax.spec.registry import NOISY_KINDS
from sweepax.spec.schema import Model, Solver


@NOISY_KINDS.register("field")
class NoisyField(FieldEquations):
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        self.randomness.check_linear(self.slopes, self.terms)
        self.forbid("outputs", self.outputs, model.noise, NO_VALUE)
        self.forbid("requires", self.requires, model.noise, NO_VALUE)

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
        driven = (
            x for x, slope in self.slopes.items() if self.terms.reach([slope]) & {*self.model.noise}
        )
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
        ((shorter, _),) = step_remedy(solver.dt or step, 1, excess)
        advice = {"solver.dt" if solver.dt else "solver.max_dt": shorter["solver.dt"]}
        return [(advice, advice)]

    @property
    def step_cost(self) -> float:
        """Its bursts are short, so the looks between them count."""
        return super().step_cost + 1e-5 + 4e-9 * len(self.model.noise) * math.prod(self.grid.shape)

    def parameters(self, point: Point) -> dict[str, Any]:
        """Where a point holds no noise, the equations give the drift."""
        return dict.fromkeys(self.model.noise, jnp.zeros((), self.dtype)) | super().parameters(
            point
        )

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        self.check_free_of(expression := self.parse(source), self.model.noise, NO_VALUE)
        whole = super().quantity(source, condition)
        return Comparisons(expression, self.terms).boundary(whole, self.evaluate)
