"""A flow: ordinary differential equations, with any events."""

from dataclasses import replace

import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.controls import NEUTRAL, with_nudged_start
from sweepax.kernels.integrate.control import FixedSteps, PIControl
from sweepax.kernels.integrate.events.switched import with_switches
from sweepax.kernels.integrate.flow import ode_stepper
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.wrapping import Wrapping
from sweepax.kernels.jaxpr.switches import Signature
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.system import Event, System
from sweepax.models.computation import Computation, counting
from sweepax.models.equations import Equations
from sweepax.models.events import event_of, listed_times, uses_time
from sweepax.models.kind import Length
from sweepax.models.refinement import (
    Remedy,
    Settings,
    finer_tolerances,
    step_remedy,
    tolerance_remedies,
)
from sweepax.models.solver_defaults import MOST_STEPS, refuse, to_tolerance, with_models_own
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver
from sweepax.storage.layout import Variable

_STEPS, _LONG_RUN_STEPS = 10**6, 10**8


@MODEL_KINDS.register("ode")
class Flow(Equations):
    keys = (
        "equations",
        "nonnegative",
        "equilibrium",
        "events",
        "angles",
        "indices",
        "noise",
        "history",
    )

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        self._events = [event_of(self, index) for index in range(len(model.events))]
        self.autonomous &= not any(uses_time(self, keys) for keys in model.events)

    def solver(self, given: Solver, length: Length) -> Solver:
        solver = with_models_own(given, self.model.solver).filled(method="tsit5")
        if METHODS[str(solver.method)].adaptive:
            return to_tolerance(solver, _LONG_RUN_STEPS if length == "long" else _STEPS)
        if solver.dt is None:
            raise InputError(
                f"solver.dt: this key is required, since {solver.method} takes fixed steps"
            )
        refuse(
            solver,
            ["rtol", "atol", "max_dt"],
            f"{solver.method} takes fixed steps and can't keep to a tolerance. "
            "Remove the key, or choose an adaptive method",
        )
        return solver.filled(max_steps=MOST_STEPS[solver.dtype])

    def numbers(self, solver: Solver) -> dict[str, float]:
        return super().numbers(solver) | NEUTRAL

    def finer(self, solver: Solver, span: float, spare: float) -> tuple[Settings, int]:
        if solver.rtol is None:
            return {"solver.dt": (solver.dt or 0) / 2}, 0
        # Brief input can hide between steps, most of all where the equations depend on time.
        # But the steps within a delay must fit the record of the past.
        few = self.autonomous or self.delays
        return finer_tolerances(solver, span, min(spare, 2**11) if few else spare)

    def remedies(self, solver: Solver, finer: Settings, step: float, excess: float) -> list[Remedy]:
        if solver.rtol is None:
            return step_remedy(solver.dt or step, METHODS[str(solver.method)].order, excess)
        return tolerance_remedies(solver, finer)

    def system(self, *watched: Event, outputs: bool = False) -> System:
        events = (*self._events, *watched)
        model = replace(super().system(), events=events, event_rate=self._has_event_rate)
        with precision(self.dtype):
            return with_switches(with_nudged_start(model), self.signature, outputs)

    @property
    def signature(self) -> Signature:
        drawn = {name: draw.shape for name, draw in self.randomness.draws.items()}
        numbers = [*self.model.parameters, *self.elements, *drawn]
        return Signature(numbers, self.dtype, self.shapes, drawn)

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        listed = solver.breakpoints
        breakpoints = listed_times(self, listed, "solver.breakpoints") if listed else None
        method = METHODS[str(solver.method)]
        control = PIControl(solver.atol is None, settling) if method.adaptive else FixedSteps()
        system = system or self.system()
        stepper = ode_stepper(system, method, control, breakpoints, bool(solver.max_dt))
        return Wrapping(stepper) if self.angles else stepper

    @property
    def _has_event_rate(self) -> bool:
        return bool(self.model.events) and not self.declares("event_rate")

    def with_counts(self, computation: Computation, transient: bool) -> Computation:
        if events := len(self.model.events):
            computation = computation.adding(events=Variable(np.dtype("int64")))
        if events > 1:
            each = Variable(np.dtype("int64"), dims=("event",))
            computation = computation.adding({"event": counting(events)}, event_counts=each)
        if transient and self._has_event_rate:
            computation = computation.adding(event_rate=self.number(unit=self.rate_unit))
        return computation
