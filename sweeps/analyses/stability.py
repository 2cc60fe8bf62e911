"""`stability`: an equilibrium or a fixed point, and the eigenvalues there."""

from functools import partial
from typing import ClassVar

import numpy as np

from sweepax.analyses.common.analysis import Analysis, Comparison, Problem, Style
from sweepax.analyses.common.on_host import on_host, with_past
from sweepax.errors import InputError
from sweepax.kernels.analyses.equilibria.delay_roots import FEWEST_NODES, LARGEST, with_roots
from sweepax.kernels.analyses.equilibria.newton import FOLLOW, MOST_STEPS
from sweepax.kernels.analyses.stability import stability
from sweepax.kernels.program import Program, Results
from sweepax.models.kind import Computation, counting
from sweepax.models.settings import refuse_steps, to_tolerance, with_models_own
from sweepax.spec.registry import ANALYSES
from sweepax.spec.schema import Solver
from sweepax.spec.values import NotNegative
from sweepax.storage.layout import Variable

_ROOTS = 6


@ANALYSES.register("stability")
class Stability(Analysis):
    """Damps Newton's method by Deuflhard's test (Newton Methods for Nonlinear Problems, 2004)."""

    settle: NotNegative | None = None

    takes_constraints: ClassVar = False
    drawn: ClassVar[tuple[str, ...]] = ("spectral_radius", "spectral_abscissa")
    styles: ClassVar = {"spectral_abscissa": Style(centre=0), "spectral_radius": Style(centre=1)}

    def solver(self, problem: Problem) -> Solver:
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
        return bool(self.settle)

    def equilibrium(self, problem: Problem) -> Program:
        spec, model = problem.spec, problem.stepped
        if not model.autonomous:
            raise InputError(
                f"{problem.place}.kind: equations that depend on t, even through a table of "
                "times or a timed event, have no equilibrium to test. "
                "The lyapunov analysis says whether their motion is stable"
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
        spec, model, program = problem.spec, problem.stepped, self.equilibrium(problem)
        rate = partial(model.number, unit=None if model.discrete else model.rate_unit)
        return model.computation(spec, program).adding(
            {"eigenvalue": counting(_roots_kept(problem))},
            **{"spectral_radius" if model.discrete else "spectral_abscissa": rate()},
            stable=Variable(np.dtype(bool)),
            eigenvalue_real=rate("eigenvalue"),
            eigenvalue_imag=rate("eigenvalue"),
        )

    def footprint(self, problem: Problem) -> int:
        return super().footprint(problem) + 24 * problem.model.dimension**2  # mostly on the host

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """The eigenvalues follow from the states, which Newton finds only roughly at a fold."""
        found = super().compared(problem, results).items()
        return {name: x._replace(floor=1e-3) for name, x in found}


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
