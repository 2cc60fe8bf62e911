"""`trajectory`: the states and outputs at evenly spaced times, or at listed ones."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from sweepax.analyses.common.analysis import Comparison, Problem, moments, unwrapped
from sweepax.analyses.common.timed import (
    MAX_SAMPLES,
    AfterTransient,
    Samples,
    Stoppable,
    combinations,
)
from sweepax.errors import InputError, within
from sweepax.kernels.analyses.trajectory import ListedTimes, SampleTimes, trajectory
from sweepax.kernels.integrate.observers import Schedule
from sweepax.kernels.program import Results
from sweepax.models.grids import Goal
from sweepax.models.kind import Computation, Varied
from sweepax.spec import design
from sweepax.spec.design import Range, axis_values, repeated
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import BadKey
from sweepax.storage.layout import Axis

_SAMPLES = 101
_MOST_LISTED = 100_000  # which are compiled into the kernel, and recorded in the spec
_SHARED = "it can't vary in a trajectory, whose points share their times"


@ANALYSES.register("trajectory")
class Trajectory(AfterTransient, Stoppable):
    """Samples by retaking a step, cut short (Hairer, Nørsett and Wanner, section II.6)."""

    samples: Samples | None = None
    listed: design.Axis | None = Field(None, alias="times")  # `times` is a method

    model_config = ConfigDict(serialize_by_alias=True)

    models: ClassVar = ("ode", "map", "field", "lattice")
    takes_waiting: ClassVar = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.listed is not None and self.samples is not None:
            raise BadKey("times", "can't be combined with samples")
        return self

    def default_end(self, problem: Problem, why: str = "") -> float:
        if self.listed is None:
            return super().default_end(problem, why)
        return float(self._listed(problem)[-1])

    def with_defaults(self, problem: Problem) -> Self:
        """The points share their times, so a formula must come to one number."""
        run = super().with_defaults(problem)
        inner = replace(problem, spec=problem.spec.model_copy(update={"analysis": run}))
        combinations(problem, run.formulas())  # refuses what a search or a ramp varies
        times = {key: np.unique(run.times(inner, key)) for key in run.formulas()}
        for key in (key for key, x in times.items() if len(x) > 1):
            raise InputError(f"{problem.place}.{key}: {_SHARED}")
        run = run.model_copy(update={key: float(x[0]) for key, x in times.items()})
        if run.listed is not None and run.t_end is not None:
            run._check_listed(problem)
        return run

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        times, axis = self._times(problem)
        stepper = model.stepper(spec.solver, self.system(problem))
        # Noise has swings of every length, and listed times aren't meant to follow every swing.
        most = 0 if model.is_noisy or self.listed is not None else self._most(problem)
        program = trajectory(stepper, times, self.stop_condition(problem), most)
        return model.computation(spec, program, *axis).adding(axis)

    def compared(self, problem: Problem, results: Results) -> Comparison:
        found = super().compared(problem, results)
        for name in (name for name in unwrapped(problem.model) if name in results):
            found |= moments(name, results[name])
        return found

    def goal(self, problem: Problem) -> Goal:
        times, axis = self._times(problem)
        return super().goal(problem)._replace(sample_times=times, time=axis)

    def _most(self, problem: Problem) -> int:
        span = (self.t_end or 0) - self.transient
        return int(span) + 1 if problem.model.discrete or not span else MAX_SAMPLES

    def _listed(self, problem: Problem) -> np.ndarray:
        with within(f"{problem.place}.times"):
            return np.sort(axis_values(self.listed or []))

    def _check_listed(self, problem: Problem) -> None:
        times, place, dtype = self._listed(problem), f"{problem.place}.times", problem.model.dtype
        if len(times) > _MOST_LISTED:
            raise InputError(f"{place}: there are {len(times):,}; the limit is {_MOST_LISTED:,}")
        if times[0] < self.transient:
            start = f"the transient's end, {self.transient:g}" if self.transient else "0"
            raise InputError(f"{place}: {times[0]:g} is before {start}")
        if times[-1] > self.t_end:
            raise InputError(f"{place}: {times[-1]:g} is after t_end, {self.t_end:g}")
        if (twin := repeated(times.astype(dtype))) is not None:
            raise InputError(f"{place}: {dtype} can't tell the times near {twin} apart")
        run = replace(problem, spec=problem.spec.model_copy(update={"analysis": self}))
        self.check_times(run, Varied(place, times))

    def _times(self, problem: Problem) -> tuple[Schedule, dict[str, Axis]]:
        whole = problem.model.discrete
        if self.t_end is None:
            raise InputError(f"t_end: {_SHARED}")
        if self.listed is not None:
            times = self._listed(problem)
            return ListedTimes(times), {"time": problem.model.axis("t_end", times)}
        span = self.t_end - self.transient
        most = self._most(problem)
        samples = self.samples or min(_SAMPLES, most)
        if samples > most:
            raise InputError(f"{problem.place}.samples: there are only {most:,} times to sample")
        stride = span / max(samples - 1, 1)
        if samples == 1:
            times = np.array([self.t_end])
        elif whole:
            strides = np.arange(samples - 1, dtype=problem.model.dtype) * stride
            times = np.append(self.transient + strides.round().astype(float), self.t_end)
        else:
            times = Range(start=self.transient, stop=self.t_end, num=samples).values()
        return SampleTimes(samples, stride, whole), {"time": problem.model.axis("t_end", times)}
