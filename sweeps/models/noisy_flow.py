"""Flows with white noise: their solver's settings, their boundaries and their stepper."""

from dataclasses import replace
from typing import Any

from jax import Array

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import FUNCTIONS
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import Breakpoints, Breaks, within_piece
from sweepax.kernels.integrate.noise.boundaries import Boundary
from sweepax.kernels.integrate.noise.brownian import SETTLED
from sweepax.kernels.integrate.noise.control import WeakControl
from sweepax.kernels.integrate.noise.methods import METHODS as NOISY_METHODS
from sweepax.kernels.integrate.noise.passages import Passages
from sweepax.kernels.integrate.noise.poles import Poles
from sweepax.kernels.integrate.noise.stepper import AdaptiveStochastic, FixedStochastic
from sweepax.kernels.integrate.stepper import Stepper
from sweepax.kernels.jaxpr.switches import Traced
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.system import Event, Quantity, System, Vector
from sweepax.models import settings
from sweepax.models.angles import cut_by
from sweepax.models.bounds import roots_of
from sweepax.models.comparisons import Comparisons
from sweepax.models.kind import Length
from sweepax.models.noise import NO_VALUE
from sweepax.models.settings import refuse
from sweepax.models.stepped import FLOW_KEYS, Stepped
from sweepax.spec.schema import Solver


class NoisyFlow(Stepped):
    """A stochastic differential equation, whose noise is white."""

    keys = FLOW_KEYS

    def solver(self, given: Solver, length: Length) -> Solver:
        own = self.model.solver or Solver()
        kept = own.model_dump(include={"method", "dt", "calculus", "breakpoints"})
        kept |= {"dt": None} if given.max_dt or given.rtol or given.atol else {}
        solver = given.filled(**kept).filled(method="sriw1", calculus="ito")
        if solver.method not in NOISY_METHODS:
            known = " or ".join(NOISY_METHODS)
            raise InputError(f"solver.method: a flow with noise takes {known}, not {solver.method}")
        if solver.dt:
            why = "the step is fixed by solver.dt. Keep one of the two"
            refuse(solver, ["max_dt", "rtol", "atol"], why)
            return settings.with_counted_steps(solver, own)
        if own.method in NOISY_METHODS:  # or else its tolerances are those of a smooth flow
            solver = solver.filled(rtol=own.rtol, atol=own.atol)
        solver = solver.filled(max_dt=own.max_dt, rtol=settings.NOISY_RTOL)
        return settings.with_counted_steps(solver, own, settings.LONG_RUN_STEPS)

    def numbers(self, solver: Solver) -> dict[str, float]:
        return super().numbers(solver) | {SETTLED: float(bool(self.model.common_random))}

    @property
    def step_cost(self) -> float:
        return 2 * super().step_cost

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        expression, whole = self.formulas.parse(source), super().quantity(source, condition)
        self.formulas.check_free_of(expression, self.model.noise, NO_VALUE)
        wraps = self._wraps(expression)
        if not condition:
            return Boundary((False,), 0, whole, lambda *at: (whole(*at),), wraps)
        return Comparisons(expression, self.terms).boundary(whole, self.evaluate, wraps)

    def _wraps(self, expression: Expression) -> bool:
        formulas = [expression, *self.terms.needed([expression]).values()]
        remainder = any(x.uses(FUNCTIONS["mod"]) for x in formulas)
        return remainder or bool(cut_by(self.equations, [expression]))

    def system(self, *watched: Event, measures: Measures | None = None) -> System:
        """Only traces the switches, of which those in time end steps."""
        noise, given = self.formulas.randomness.noise, self.signature
        model = replace(
            super().system(*watched, measures=measures),
            white=tuple(noise.items()),
            roots=roots_of(self.equations),
        )

        def everything(point: Point, t: Array, y: Vector) -> dict[str, Any]:
            return {
                "rhs": model.rhs(point, t, y),
                "signals": [event.signal(point, t, y) for event in model.events if event.signal],
                "outputs": model.watch(point, t, y) if model.watch else {},
            }

        given = given._replace(
            parameters=[*given.parameters, *noise], inputs={**given.inputs, **noise}
        )
        with precision(self.dtype):
            return replace(model, switched=Traced(everything, given))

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

    def _stepper(self, solver: Solver, system: System, settling: bool) -> Stepper:
        system = replace(system, stratonovich=solver.calculus == "stratonovich")
        traced, method = system.switched, NOISY_METHODS[str(solver.method)]
        poles, watched = Poles(traced, traced.graph.results["rhs"]), traced.graph.results["outputs"]

        def outputs(point: Point, t: Array, y: Vector) -> Vector:
            seen = system.watch(point, within_piece(point, t), y)
            return tuple(x for name, x in seen.items() if name not in states)

        states = self.equations.packing.leaves
        with precision(self.dtype):
            control = WeakControl(
                method.order, traced.in_states("rhs"), outputs if watched else None
            )

        def plain(system: System) -> Stepper:
            given = system, method, poles
            stepper = FixedStochastic(*given) if solver.dt else AdaptiveStochastic(*given, control)
            return Passages(stepper) if system.events else stepper

        listed = solver.breakpoints and self.times(solver.breakpoints, "solver.breakpoints")
        times = tuple(x for x in (listed, *(event.schedule for event in system.events)) if x)
        with precision(self.dtype):
            breaks = Breaks(times, system.switched.in_time())
        return Breakpoints(plain, system, breaks) if times or breaks.switches else plain(system)
