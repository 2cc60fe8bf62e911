"""A flow: ordinary differential equations, with any events."""

from sweepax.errors import InputError
from sweepax.kernels.events.switched import with_switches
from sweepax.kernels.flow import ode_stepper
from sweepax.kernels.solvers.audit_controls import with_nudged_start
from sweepax.kernels.solvers.methods import METHODS
from sweepax.kernels.solvers.wrapping import Wrapping
from sweepax.kernels.stepper import Stepper
from sweepax.kernels.system import Event, System
from sweepax.kernels.tracing import precision
from sweepax.models.events import listed_times
from sweepax.models.kind import Length
from sweepax.models.refinement import (
    Remedy,
    Settings,
    finer_tolerances,
    step_remedy,
    tolerance_remedies,
)
from sweepax.models.solver_defaults import MOST_STEPS, refuse, to_tolerance, with_models_own
from sweepax.models.stepped import Stepped
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Solver

_STEPS, _LONG_RUN_STEPS = 10**6, 10**8


@MODEL_KINDS.register("ode")
class Flow(Stepped):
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
        model = super().system(*watched)
        with precision(self.dtype):
            return with_switches(with_nudged_start(model), self.signature, outputs)

    def stepper(
        self, solver: Solver, system: System | None = None, settling: bool = False
    ) -> Stepper:
        listed = solver.breakpoints
        breakpoints = listed_times(self, listed, "solver.breakpoints") if listed else None
        method = METHODS[str(solver.method)]
        stepper = ode_stepper(
            system or self.system(), method, settling, breakpoints, bool(solver.max_dt)
        )
        return Wrapping(stepper, limits_steps=method.adaptive) if self.equations.angles else stepper
