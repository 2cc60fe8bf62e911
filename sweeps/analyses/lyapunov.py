"""`lyapunov`: the largest Lyapunov exponents, and the regime that they show."""

from functools import partial
from typing import Annotated, ClassVar

import numpy as np

from sweepax.analyses.common.analysis import (
    Compared,
    Comparison,
    Problem,
    Style,
)
from sweepax.analyses.common.on_host import on_host
from sweepax.analyses.common.timed import AfterTransient
from sweepax.analyses.common.winding import doubting_winding
from sweepax.errors import InputError
from sweepax.kernels.analyses.lyapunov import Regime, lyapunov
from sweepax.kernels.integrate.loop import beside
from sweepax.kernels.program import Results, Values, followed_by
from sweepax.models.kind import Computation, counting, flags
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import Count, one_of

_MANY_TURNS = 4


@ANALYSES.register("lyapunov")
class Lyapunov(AfterTransient):
    """Keeps tangent vectors orthogonal (Benettin, Galgani, Giorgilli and Strelcyn, 1980)."""

    exponents: Count = 1
    indicators: list[Annotated[str, one_of(["megno", "sali"])]] | None = None

    takes_constraints: ClassVar = False
    takes_deferrals: ClassVar = False
    averages: ClassVar = True
    drawn: ClassVar = ("lyapunov",)
    styles: ClassVar = {
        "lyapunov": Style(centre=0),
        "lyapunov_spectrum": Style(centre=0),
        "megno": Style(centre=2),
        "sali": Style(logarithmic=True),
        "regime": Style(palette=("#ffffff", "#0072b2", "#56b4e9", "#f0e442", "#d55e00")),
    }

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        if model.is_delayed_flow:
            self._check_delayed(problem)
        if self.exponents > model.dimension:
            raise InputError(
                f"{problem.place}.exponents: a model has as many as it has states, "
                f"here {model.dimension}"
            )
        for index in (i for i, event in enumerate(spec.model.events) if event.stop):
            raise InputError(
                f"model.events[{index}].stop: a run that stops has no Lyapunov exponents"
            )
        indicators = dict.fromkeys(self.indicators or (), model.number())
        if "sali" in indicators and model.dimension < 2:
            raise InputError(
                f"{problem.place}.indicators: sali needs a model with two states or more"
            )
        model.check_tangents()
        stepper_for, compile_ = partial(model.stepper, spec.solver), partial(on_host, problem)
        program = lyapunov(stepper_for, self.system(problem), self.exponents, compile_, indicators)
        program = followed_by(program, _chaotic_or_undecided) if spec.model.noise else program
        rate = partial(model.number, unit=model.rate_unit)
        computation = model.computation(spec, program).adding(
            lyapunov=rate(), lyapunov_error=rate(), regime=flags(Regime), **indicators
        )
        computation = doubting_winding(computation, model, _spoilt)
        if self.exponents == 1:
            return computation
        inner = {"exponent": counting(self.exponents)}
        return computation.adding(inner, lyapunov_spectrum=rate("exponent"))

    def _check_delayed(self, problem: Problem) -> None:
        if self.indicators:
            raise InputError(f"{problem.place}.indicators: a flow with delays has none")
        if self.exponents > 1:
            raise InputError(
                f"{problem.place}.exponents: a flow with delays gives only the largest"
            )
        for index, event in enumerate(problem.spec.model.events):
            if event.when is not None and event.reset:
                raise InputError(
                    f"model.events[{index}]: with delays, lyapunov can't follow a reset whose time "
                    "depends on the states"
                )

    def compared(self, problem: Problem, results: Results) -> Comparison:
        skipped = 0 if isinstance(self.transient, str) else self.transient
        margin = 6 * results["lyapunov_error"] + 1 / (results["t_final"] - skipped)
        names = ["lyapunov", *["lyapunov_spectrum"] * (self.exponents > 1)]
        exponents = {name: Compared(results[name], False, margin=margin) for name in names}
        return self.only_as_evidence_of_chaos(super().compared(problem, results)) | exponents

    def footprint(self, problem: Problem) -> int:
        return super().footprint(problem) * (1 + max(2, self.exponents))

    def relative_cost(self) -> float:
        return 1 + max(2, self.exponents)


def _chaotic_or_undecided(values: Values, results: Results) -> Results:
    """Under noise nothing rests or repeats."""
    return results | {"regime": results["regime"] * (results["regime"] == Regime.CHAOTIC)}


def _spoilt(results: Results, name: str, turn: float, turns: np.ndarray) -> np.ndarray:
    return beside(results["regime"] == Regime.UNDECIDED, turns) & (turns > _MANY_TURNS)
