"""A model of fields in space: its solver, and the runs that analyses ask of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from sweepax.errors import InputError
from sweepax.kernels.fields.evolution import Evolution
from sweepax.kernels.fields.pace import Pace
from sweepax.kernels.fields.stencil import Stencil
from sweepax.kernels.fields.transport import Advection
from sweepax.kernels.program import Point, Values
from sweepax.kernels.random import KEY
from sweepax.kernels.solvers.audit_controls import STEP_SHARE
from sweepax.kernels.solvers.breakpoints import Breaks
from sweepax.kernels.solvers.methods import TABLEAUS
from sweepax.kernels.switches.finding import Signature, Traced
from sweepax.kernels.system import Vector
from sweepax.kernels.tracing import precision
from sweepax.models.computation import Computation
from sweepax.models.events import listed_times
from sweepax.models.field_formulas import FieldFormulas
from sweepax.models.grids import Goal
from sweepax.models.kind import Length
from sweepax.models.refinement import Remedy, Settings, step_remedy
from sweepax.models.solver_defaults import MOST_STEPS, refuse
from sweepax.models.step_limit import check_step
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Solver, Spec
from sweepax.storage.layout import Axis

_STEADY_STEPS = 10**7


@MODEL_KINDS.register("field")
class FieldEquations(FieldFormulas):
    keys = ("equations", "nonnegative", "grid", "noise")
    grid_keys, most_cells = ("shape", "size", "boundary", "values"), 2**26

    def solver(self, given: Solver, length: Length) -> Solver:
        """A model's own dt is left out: it only caps the step that each point finds stable."""
        own = self.model.solver or Solver()
        most = own.max_steps or (
            _STEADY_STEPS if length == "until rest" else MOST_STEPS[given.dtype]
        )
        usual = "heun" if self.flows else "rk4"  # only the first keeps densities positive
        solver = given.filled(method=own.method or usual, max_steps=most)
        if solver.method not in ("euler", "heun", "rk4"):
            raise InputError(
                f"solver.method: a field takes euler, heun or rk4, not {solver.method}"
            )
        refuse(
            solver, ["rtol", "atol"], "a field's steps have no tolerance. Remove it, or give a dt"
        )
        if solver.dt:
            refuse(solver, ["max_dt"], "the step is fixed by solver.dt. Keep one of the two")
        return solver

    def numbers(self, solver: Solver) -> dict[str, float]:
        return super().numbers(solver.filled(dt=self._cap))

    def finer(self, solver: Solver, span: float, spare: float) -> tuple[Settings, int]:
        return {"solver.dt": solver.dt / 2} if solver.dt else {STEP_SHARE: 0.5}, 0

    def remedies(self, solver: Solver, finer: Settings, step: float, excess: float) -> list[Remedy]:
        return step_remedy(solver.dt or step, TABLEAUS[str(solver.method)].order, excess)

    @property
    def step_cost(self) -> float:
        return 5e-6 + 2e-9 * len(self.states) * math.prod(self.grid.shape)

    def check_program(
        self, spec: Spec, program: Any, axes: Mapping[str, Axis], shared: Values
    ) -> None:
        self._check_directions()
        check_step(spec, program.motion, axes, shared, self.random_columns(spec, {}, (1,)))

    def _check_directions(self) -> None:
        """A factor that is negative where every value is NaN is so at every point."""
        for name, term in zip(self.flows, self.field.transports, strict=True):
            if not isinstance(term, Advection):
                continue
            state = self.states[term.species]

            def factor(nan: Array, name: str = name, state: str = state) -> Array:
                point, cell = dict.fromkeys(self.model.parameters, nan), len(self.field.edges.held)
                return self.factor(name, state, point, nan, (nan,) * len(self.dims), (nan,) * cell)

            with precision(self.dtype):
                if jax.jit(factor)(np.full((), np.nan, self.dtype)) < 0:
                    raise InputError(
                        f"model.equations.{state}: {name} is subtracted, but it is already the "
                        "gain from the flow, −∇·(v u). Add it, and put any sign in the velocity"
                    )

    def evolution(self, spec: Spec, goal: Goal) -> Computation:
        if goal.stop and self.shapes(goal.stop).ndim:
            raise InputError(
                f"{goal.place}.stop: it has a value for every cell. Reduce it with mean, max or min"
            )
        pace = "fixed" if spec.solver.dt else "cap" if self._cap else "free"
        stencil = self.stencil(spec.solver)
        evolution = Evolution(Pace(stencil, pace), goal.rest, goal.stop, goal.sample_times)
        basic = self.computation(spec, evolution.program(self.observed), *goal.time)
        spread = {
            name: replace(basic.variables[name], dims=(*goal.time, *self.dims))
            for name, value in self.shapes(self.field.system.observe).items()
            if value.ndim
        }
        variables = {**basic.variables, **spread}
        return replace(basic, variables=variables).adding({**goal.time, **self.places()})

    def stencil(self, solver: Solver) -> Stencil:
        return Stencil(self.field, TABLEAUS[str(solver.method)], self._breaks(solver))

    def _breaks(self, solver: Solver) -> Breaks | None:
        listed, switches = solver.breakpoints, None
        times = (listed_times(self, listed, "solver.breakpoints"),) if listed else ()
        if not self.autonomous:
            with precision(self.dtype):
                switches = self.traced().in_time()
        return Breaks(times, switches) if times or switches else None

    def traced(self) -> Traced:
        shapes = (self.grid.shape,) * len(self.states)
        drawn = dict.fromkeys(self.field.draws, self.grid.shape)
        given = Signature([*self.model.parameters, *drawn], self.dtype, shapes, drawn)
        with precision(self.dtype):
            return Traced(self.field.formulas, given)

    @property
    def _cap(self) -> float | None:
        return self.model.solver.dt if self.model.solver else None

    def shapes(self, function: Callable[[Point, Array, Vector], Any]) -> Any:
        number = jax.ShapeDtypeStruct((), self.dtype)
        y = (jax.ShapeDtypeStruct(self.grid.shape, self.dtype),) * len(self.states)
        with precision(self.dtype):
            point = dict.fromkeys(self.model.parameters, number)
            return jax.eval_shape(function, point | dict.fromkeys(KEY, np.uint32(0)), number, y)
