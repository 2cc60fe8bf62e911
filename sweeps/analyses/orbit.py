"""`orbit`: the last iterates, maxima, Poincaré section or stroboscopic map, and their period."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from pydantic import model_validator

from sweepax.analyses.common.analysis import (
    Compared,
    Comparison,
    Problem,
    Style,
    extremes,
    per_point,
    unwrapped,
)
from sweepax.analyses.common.timed import AfterTransient, Samples
from sweepax.analyses.common.winding import doubting_winding
from sweepax.errors import InputError, within
from sweepax.kernels.analyses.orbit import PERIOD_TIME, orbit
from sweepax.kernels.integrate.loop import Observer, beside
from sweepax.kernels.integrate.observers import Iterates, PoincareSection, Stroboscope
from sweepax.kernels.integrate.stepper import Position, Stepper
from sweepax.kernels.program import Results, Values, followed_by
from sweepax.kernels.system import Event, Trigger
from sweepax.models.kind import Computation, counting
from sweepax.models.stepped import Stepped
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import BadKey, Direction, Formula, Positive
from sweepax.storage.layout import STATUS, Variable

_TOLERANCE = {"float64": 1e-6, "float32": 1e-4}
_PERIOD_WINDOW = 4  # times the longest period: one may go by unanchored, and two must repeat
_MANY_TURNS = 16  # more than a transient slips
_DIAGRAMS = 12  # that one picture can hold


@ANALYSES.register("orbit")
class Orbit(AfterTransient):
    """Looks for returns to an anchor that moves on now and then, as in Brent's method (1980)."""

    samples: Samples = 100
    tolerance: Positive | None = None
    maxima: str | None = None
    section: str | None = None
    direction: Direction | None = None
    every: Formula | None = None

    styles: ClassVar = {"period": Style(counts="period"), "sample": Style(dots=True)}

    @property
    def moments(self) -> list[str]:
        """Lists the given keys that say when to sample."""
        return [key for key in ("maxima", "section", "every") if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.moments) > 1:
            raise BadKey(self.moments[1], f"can't be combined with {self.moments[0]}")
        if self.direction is not None and self.section is None:
            raise BadKey("direction", "only a section has a direction")
        return self

    def with_defaults(self, problem: Problem) -> Self:
        tolerance = _TOLERANCE[problem.spec.solver.dtype]
        return super().with_defaults(problem).filled(tolerance=tolerance)

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        program = orbit(*self._sampler(problem), self.samples)
        computation = model.computation(spec, program, "sample").adding(
            {"sample": counting(self.samples)},
            t_sample=model.number("sample", unit=spec.model.units.get("t")),
            period=Variable(np.dtype("int32")),
        )
        if "period_time" not in (*model.observed, *spec.varied):  # a model may have taken the name
            program = followed_by(computation.program, _with_period_time)  # type: ignore[arg-type]
            time = model.number(unit=spec.model.units.get("t"))
            computation = replace(computation, program=program).adding(period_time=time)
        return doubting_winding(computation, model, _spoilt)

    def longest_cycle(self, end: Position, results: dict[str, Array]) -> Array:
        return results["period"]

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """Leaves out an oscillation that dies away, whose samples end in the solver's noise."""
        times = per_point(results["t_sample"])
        longest = np.fmax.reduce(np.diff(times, append=np.nan), 1)
        dies = results["t_final"] - np.fmax.reduce(times, 1) > 3 * longest
        lasts = np.where(dies | np.isnan(times[:, min(1, self.samples - 1)]), np.nan, 1)
        found = self.only_as_evidence_of_chaos(super().compared(problem, results))
        for name in unwrapped(problem.model):
            found |= extremes(name, results[name] * beside(lasts, results[name]))
        return found | {"period": Compared(results["period"] * lasts)}

    def relative_cost(self) -> float:
        return 2

    def _sampler(self, problem: Problem) -> tuple[Stepper, Observer]:
        model, solver = problem.stepped, problem.spec.solver
        if model.discrete and not self.moments:
            return model.stepper(solver, self.system(problem)), Iterates(
                _PERIOD_WINDOW * self.samples
            )
        if not self.moments:
            raise InputError(f"{problem.place}: a flow's orbit needs maxima, section or every")
        with within(f"{problem.place}.{self.moments[0]}"):
            if model.discrete:
                raise InputError("this key is for flows. A map's orbit is its last iterates")
            if model.is_noisy and self.every is None:
                raise InputError("a noisy path has maxima and crossings without end. Use every")
            if isinstance(self.every, float) and self.every <= 0:
                raise InputError(f"must be above 0, not {self.every:g}")
            every = None if self.every is None else model.constant(self.every)
            sections = () if every else (self._section(model),)
        stepper = model.stepper(solver, self.system(problem, *sections))
        return stepper, Stroboscope(stepper.system, every) if every else PoincareSection()

    def _section(self, model: Stepped) -> Event:
        if self.maxima is not None:
            used = model.terms.reach([model.formulas.parse(self.maxima)])
            for name in used.intersection(model.delays):
                raise InputError(f"it can't use a delayed value, such as {name}. Use a section")
            return Event(Trigger.TURN, model.quantity(self.maxima), direction=-1, counted=False)
        direction = 1 if self.direction is None else self.direction
        return Event(Trigger.ZERO, model.quantity(str(self.section)), direction, counted=False)

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: Any) -> list[str]:
        """Draws orbit diagrams along the longest axis, unless there would be too many.

        They are of what has its maxima taken, and not of what a section holds still.
        """
        names = ["period"] * (math.prod(sorted(data[STATUS].shape)[:-1]) > _DIAGRAMS)
        if maxima := table.get("maxima"):
            return [*names, re.sub(r"^\s*-\s*(?=[\w\[\], ]+$)", "", maxima).strip()]
        held = set(re.findall(r"\w+", table.get("section", "")))
        sampled = (str(k) for k, x in data.items() if "sample" in x.dims and k != "t_sample")
        return names + [name for name in sampled if held and name not in held]


def _with_period_time(values: Values, results: Results) -> Results:
    return results | {"period_time": results[PERIOD_TIME]}


def _spoilt(results: Results, name: str, turn: float, turns: np.ndarray) -> np.ndarray:
    """Tells where no period was found, and the samples span a turn or the run has made many."""
    span = np.fmax.reduce(results[name], 1) - np.fmin.reduce(results[name], 1)
    return beside(results["period"] == 0, turns) & ((span > turn) | (turns > _MANY_TURNS))
