"""Flows: ordinary differential equations, with any events."""

from sweepax.errors import InputError
from sweepax.kernels.controls import with_nudged_start
from sweepax.kernels.integrate.control import FixedSteps, PIControl
from sweepax.kernels.integrate.events.switched import with_switches
from sweepax.kernels.integrate.flow import ode_stepper
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.integrate.stiffness import StiffControl
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.program import Kernel, Program, Values
from sweepax.kernels.retrying import FIRST_LIMIT, Compile, Persistent
from sweepax.kernels.system import Event, System
from sweepax.models import settings
from sweepax.models.jump_process import JumpProcess
from sweepax.models.kind import Length, ModelKind
from sweepax.models.noisy_flow import NoisyFlow
from sweepax.models.settings import MOST_STEPS, Settings, refuse
from sweepax.models.stepped import FLOW_KEYS, Stepped
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver

# A run to a given end gets more steps while it makes progress. One that never rests has no end.
_STEPS = {"short": None, "long": settings.LONG_RUN_STEPS, "until rest": FIRST_LIMIT}


@MODEL_KINDS.register("ode")
class Flow(Stepped):
    keys = FLOW_KEYS

    @classmethod
    def variant(cls, model: Model) -> type[ModelKind]:
        return NoisyFlow if model.noise else cls

    @classmethod
    def jump_process(cls, model: Model) -> type[ModelKind]:
        return JumpProcess

    def solver(self, given: Solver, length: Length) -> Solver:
        solver = settings.with_models_own(given, self.model.solver).filled(method="auto")
        if METHODS[str(solver.method)].adaptive:
            return settings.to_tolerance(solver, _STEPS[length])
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
        return {"solver.max_steps": FIRST_LIMIT} | super().numbers(solver)

    def compiled(
        self, solver: Solver, program: Program, example: Values, compile_: Compile
    ) -> Kernel:
        if solver.method != "auto" and solver.max_steps:
            return compile_(program, example)
        return Persistent(program, example, compile_, patient=not solver.max_steps)

    def finer(self, solver: Solver, level: int, span: float, spare: float) -> tuple[Settings, int]:
        if solver.rtol is None:
            return settings.finer_step(solver, level), 0
        # Brief input can hide between steps, most of all where the equations depend on time.
        # But the steps within a delay must fit the record of the past.
        looks = min(spare, 2**11) if self.autonomous or self.delays else spare
        return settings.finer_tolerances(solver, level, span, looks)

    def system(self, *watched: Event, measures: Measures | None = None) -> System:
        model = super().system(*watched, measures=measures)
        with precision(self.dtype):
            return with_switches(with_nudged_start(model), self.signature)

    def _stepper(self, solver: Solver, system: System, settling: bool) -> Stepper:
        listed = solver.breakpoints
        breakpoints = self.times(listed, "solver.breakpoints") if listed else None
        method = METHODS[str(solver.method)]
        adaptive = StiffControl if solver.method == "auto" else PIControl
        control = adaptive(solver.atol is None, settling) if method.adaptive else FixedSteps()
        return ode_stepper(system, method, control, breakpoints, bool(solver.max_dt))
