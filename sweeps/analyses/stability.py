"""`stability`: an equilibrium, a fixed point or a cycle, and the eigenvalues there."""

from functools import partial
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from sweepax.analyses.common.analysis import Analysis, Compared, Comparison, Problem, Style
from sweepax.analyses.common.on_host import on_host, with_past
from sweepax.errors import InputError, within
from sweepax.kernels.analyses.cycles import EARLIEST, Cycles
from sweepax.kernels.analyses.equilibria.delay_roots import FEWEST_NODES, LARGEST, with_roots
from sweepax.kernels.analyses.equilibria.newton import FOLLOW, MOST_STEPS
from sweepax.kernels.analyses.stability import stability
from sweepax.kernels.analyses.statistics import summarising
from sweepax.kernels.controls import RESUMED, START
from sweepax.kernels.program import Program, Results
from sweepax.kernels.system import Event, Trigger
from sweepax.models.kind import Computation, counting
from sweepax.models.settings import refuse_steps, to_tolerance, with_models_own
from sweepax.spec.registry import ANALYSES
from sweepax.spec.schema import Solver
from sweepax.spec.values import BadKey, Direction, Formula, NotNegative
from sweepax.storage.layout import Variable

_ROOTS = 6


@ANALYSES.register("stability")
class Stability(Analysis):
    """Damps Newton's method by Deuflhard's test (Newton Methods for Nonlinear Problems, 2004)."""

    settle: NotNegative | None = None
    every: Formula | None = None
    section: str | None = None
    direction: Direction | None = None

    takes_constraints: ClassVar = False
    drawn: ClassVar[tuple[str, ...]] = ("spectral_radius", "spectral_abscissa")
    styles: ClassVar = {"spectral_abscissa": Style(centre=0), "spectral_radius": Style(centre=1)}

    @model_validator(mode="after")
    def _has_one_map(self) -> Self:
        if self.every is not None and self.section is not None:
            raise BadKey("every", "can't be combined with section")
        if self.direction is not None and not (self.section and self.direction):
            raise BadKey("direction", "only a section has a direction, which is 1 or -1")
        if isinstance(self.every, float) and self.every <= 0:
            raise BadKey("every", f"must be above 0, not {self.every:g}")
        return self

    @property
    def of_cycles(self) -> bool:
        return self.every is not None or self.section is not None

    def solver(self, problem: Problem) -> Solver:
        if self.of_cycles:
            return problem.model.solver(problem.spec.solver, "until rest")
        if self.settle:
            return problem.model.solver(problem.spec.solver, "short")
        solver = with_models_own(problem.spec.solver, problem.spec.model.solver)
        if problem.model.discrete:
            refuse_steps(solver, problem.spec.model.kind)
        return to_tolerance(solver.model_copy(update={"method": None, "dt": None}), MOST_STEPS)

    def numbers(self) -> dict[str, float]:
        return super().numbers() | {FOLLOW: 0}

    @property
    def integrates(self) -> bool:
        return bool(self.settle) and not self.of_cycles

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return (
            {START: (problem.model.dimension,), RESUMED: (), EARLIEST: ()} if self.of_cycles else {}
        )

    def cycles(self, problem: Problem) -> Cycles:
        model, key = problem.stepped, "every" if self.section is None else "section"
        self.refuse_delays(problem, "a lap must bring back the whole past. Use orbit")
        for index, event in enumerate(model.equations.events):
            if event.stop or event.deferral:
                raise InputError(
                    f"model.events[{index}]: a cycle can't be followed through a stop, a delay or "
                    "a priority"
                )
            if model.model.events[index].count is not None:
                raise InputError(
                    f"model.events[{index}].count: a cycle needs a forcing that repeats"
                )
        with within(f"{problem.place}.{key}"):
            if self.section is not None and (model.discrete or not model.autonomous):
                raise InputError("a map, or a model that depends on t, has no section. Use every")
            if self.section is None and model.autonomous and not model.discrete:
                raise InputError(
                    "the model doesn't depend on t, and so sets its own period. Use section"
                )
            if model.discrete and isinstance(self.every, float) and self.every % 1:
                raise InputError(f"a map takes a whole number of iterations, not {self.every:g}")
            every = None if self.every is None else model.constant(self.every)
            signals = [model.quantity(self.section)] if self.section is not None else []
        sections = (Event(Trigger.ZERO, x, self.direction or 1, counted=False) for x in signals)
        own = model.equations.system()
        summaries = summarising(own, own.angles, ())
        system = model.system(*sections, measures=summaries)
        return Cycles(system, summaries, own, every, partial(model.stepper, problem.spec.solver))

    def of_a_lap(self, problem: Problem, computation: Computation, *dims: str) -> Computation:
        """Adds a cycle's period and extremes."""
        if not self.of_cycles:
            return computation
        model, own = problem.model, computation.variables
        extremes = {f"{x}_{word}": own[x] for x in model.observed for word in ("min", "max")}
        period = model.number(*dims, unit=model.model.units.get("t"))
        return computation.adding(period_time=period, **extremes)

    def equilibrium(self, problem: Problem) -> Program:
        spec, model = problem.spec, problem.stepped
        if not model.autonomous:
            raise InputError(
                f"{problem.place}.kind: equations that depend on t, even through a table of "
                "times or a timed event, have no equilibrium to test. "
                "For the cycle that a periodic forcing drives, give its period as every"
            )
        if model.discrete and (self.settle or 0) % 1:
            raise InputError(
                f"{problem.place}.settle: a map takes a whole number of iterations, "
                f"not {self.settle:g}"
            )
        settler = model.stepper(spec.solver) if self.settle else None
        compile_ = partial(on_host, problem)
        system, guessed = model.system(), bool(spec.model.equilibrium)
        program = stability(system, compile_, guessed, settler)
        if not model.is_delayed_flow:
            return program
        program = with_roots(program, system, _roots_kept(problem))
        return with_past(problem, program) if settler else program

    def computation(self, problem: Problem) -> Computation:
        spec, model, count = problem.spec, problem.stepped, _roots_kept(problem)
        program = self.cycles(problem).stability() if self.of_cycles else self.equilibrium(problem)
        of_map = model.discrete or self.of_cycles
        rate = partial(model.number, unit=None if of_map else model.rate_unit)
        return self.of_a_lap(problem, model.computation(spec, program)).adding(
            {"eigenvalue": counting(max(count - (self.section is not None), 1))},
            **{"spectral_radius" if of_map else "spectral_abscissa": rate()},
            stable=Variable(np.dtype(bool)),
            eigenvalue_real=rate("eigenvalue"),
            eigenvalue_imag=rate("eigenvalue"),
        )

    def footprint(self, problem: Problem) -> int:
        return super().footprint(problem) + 24 * problem.model.dimension**2  # mostly on the host

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """The eigenvalues follow from the states, which Newton finds only roughly at a fold."""
        found = super().compared(problem, results).items()
        keys = ("period_time", "spectral_radius") if self.of_cycles else ()
        lap = {key: Compared(results[key], margin=1e-3 * (key != "period_time")) for key in keys}
        return {name: x._replace(floor=1e-3) for name, x in found} | lap

    def relative_cost(self) -> float:
        return 8 if self.of_cycles else 1


def _roots_kept(problem: Problem) -> int:
    """Counts the eigenvalues to store. A flow with delays has no end of them."""
    model = problem.stepped
    if not model.is_delayed_flow:
        return model.dimension
    if (delayed := model.delayed_elements) > (most := LARGEST // FEWEST_NODES):
        raise InputError(
            f"{problem.place}.kind: stability is for up to {most} delayed states, and this model "
            f"has {delayed:,}. The lyapunov analysis says whether its rest is stable"
        )
    return _ROOTS
