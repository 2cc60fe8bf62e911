"""A flow with white noise: a stochastic differential equation."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import FUNCTIONS
from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.integrate.breakpoints import Breakpoints, Breaks
from sweepax.kernels.integrate.noise.boundaries import Boundary
from sweepax.kernels.integrate.noise.methods import METHODS
from sweepax.kernels.integrate.noise.passages import Passages
from sweepax.kernels.integrate.noise.poles import Poles
from sweepax.kernels.integrate.noise.stepper import Stochastic
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.wrapping import Wrapping
from sweepax.kernels.jaxpr.switches import Traced
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.system import Event, Quantity, System, Vector
from sweepax.models.comparisons import Comparisons
from sweepax.models.equations import Equations
from sweepax.models.events import listed_times
from sweepax.models.kind import Length
from sweepax.models.kinds.ode import Flow
from sweepax.models.refinement import Remedy, Settings, step_remedy
from sweepax.models.solver_defaults import refuse, with_counted_steps
from sweepax.spec.registry import NOISY_KINDS
from sweepax.spec.schema import Model, Solver

_AUTOMATIC_STEPS = 10**8
NO_VALUE = "White noise has no value at a moment. To see its integral, add a state that it drives"


@NOISY_KINDS.register("ode")
class NoisyFlow(Flow):
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        if getattr(self, "delays", None):
            raise InputError("model.noise: a flow can have noise or delays, but not both")
        noise = self.randomness.noise
        self.randomness.check_linear(self.slopes, self.terms)
        self.forbid("outputs", self.outputs, noise, NO_VALUE)
        self.forbid("requires", self.requires, noise, NO_VALUE)
        for index, event in enumerate(model.events):
            place = f"events[{index}].reset"
            self.forbid(place, self.table(place, event.reset), noise, NO_VALUE)

    def solver(self, given: Solver, length: Length) -> Solver:
        own = self.model.solver or Solver()
        kept = own.model_dump(include={"method", "dt", "calculus", "breakpoints"})
        kept |= {"dt": None} if given.max_dt else {}
        solver = given.filled(**kept).filled(method="sriw1", calculus="ito")
        if solver.method not in METHODS:
            known = " or ".join(METHODS)
            raise InputError(f"solver.method: a flow with noise takes {known}, not {solver.method}")
        refuse(
            solver, ["rtol", "atol"], "noise has no tolerance. Remove it, or give a dt or max_dt"
        )
        if solver.dt:
            refuse(solver, ["max_dt"], "the step is fixed by solver.dt. Keep one of the two")
            return with_counted_steps(solver, own)
        return with_counted_steps(solver.filled(max_dt=own.max_dt), own, _AUTOMATIC_STEPS)

    def finer(self, solver: Solver, span: float, spare: float) -> tuple[Settings, int]:
        return {STEP_SHARE: 0.5}, 0

    def remedies(self, solver: Solver, finer: Settings, step: float, excess: float) -> list[Remedy]:
        order = 1 + METHODS[str(solver.method)].areas
        ((shorter, _),) = step_remedy(solver.dt or step, order, excess)
        advice = {"solver.dt" if solver.dt else "solver.max_dt": shorter["solver.dt"]}
        return [(advice, advice)]

    @property
    def step_cost(self) -> float:
        return 2 * super().step_cost

    def parameters(self, point: Point) -> dict[str, Any]:
        """Where a point holds no noise, the equations give the drift."""
        noise = self.randomness.noise.items()
        return {k: jnp.zeros(shape, self.dtype) for k, shape in noise} | super().parameters(point)

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        expression, whole = self.parse(source), super().quantity(source, condition)
        self.check_free_of(expression, self.randomness.noise, NO_VALUE)
        wraps = self._wraps(expression)
        if not condition:
            return Boundary(whole, lambda *at: (whole(*at),), (False,), wraps=wraps)
        return Comparisons(expression, self.terms).boundary(whole, self.evaluate, wraps)

    def _wraps(self, expression: Expression) -> bool:
        formulas: Collection[Expression] = expression, *self.terms.needed([expression]).values()
        remainder = any(x.uses(FUNCTIONS["mod"]) for x in formulas)
        return remainder or bool(self.angles and self._cut((expression,)))

    def system(self, *watched: Event, outputs: bool = False) -> System:
        """Its `switched` is only the trace of its switches, of which those in time end steps."""
        model = replace(
            Equations.system(self),
            events=(*self._events, *watched),
            event_rate=self._has_event_rate,
            white=tuple(self.randomness.noise.items()),
        )

        def everything(point: Point, t: Array, y: Vector) -> dict[str, Any]:
            return {
                "rhs": model.rhs(point, t, y),
                "signals": [event.signal(point, t, y) for event in model.events if event.signal],
                "outputs": model.observe(point, t, y) if outputs else {},
            }

        with precision(self.dtype):
            return replace(model, switched=Traced(everything, self.signature))

    def check_tangents(self) -> None:
        """A path that is rough meets a boundary at no speed, so a tangent can't be carried over."""
        if self.model.events:
            raise InputError("model.events: lyapunov can't follow events in a flow with noise")
        with precision(self.dtype):
            if self.system().switched.in_states("rhs"):
                raise InputError(
                    "model.equations: lyapunov can't follow a flow with noise across a jump in "
                    "its equations. Make the switch steep and smooth, as with tanh"
                )

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        system = replace(system or self.system(), stratonovich=solver.calculus == "stratonovich")
        poles = Poles(system.switched, system.switched.graph.results["rhs"])

        def plain(system: System) -> Stepper:
            stepper = Stochastic(system, METHODS[str(solver.method)], not solver.dt, poles)
            return Passages(stepper) if system.events else stepper

        listed = solver.breakpoints and listed_times(self, solver.breakpoints, "solver.breakpoints")
        times = tuple(x for x in (listed, *(event.schedule for event in system.events)) if x)
        with precision(self.dtype):
            breaks = Breaks(times, system.switched.in_time())
        stepper = Breakpoints(plain, system, breaks) if times or breaks.switches else plain(system)
        return Wrapping(stepper) if self.angles else stepper
