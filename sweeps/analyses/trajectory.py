"""`trajectory`: the states and outputs at evenly spaced times."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from sweepax.analyses.common.analysis import Comparison, Problem, moments, unwrapped
from sweepax.analyses.common.timed import (
    MAX_SAMPLES,
    AfterTransient,
    Samples,
    Stoppable,
    combinations,
)
from sweepax.errors import InputError
from sweepax.kernels.analyses.trajectory import SampleTimes, trajectory
from sweepax.kernels.program import Results
from sweepax.models.grids import Goal
from sweepax.models.kind import Computation
from sweepax.spec.design import Range
from sweepax.spec.registry import ANALYSES
from sweepax.storage.layout import Axis

_SAMPLES = 101
_SHARED = "it can't vary in a trajectory, whose points share their times"


@ANALYSES.register("trajectory")
class Trajectory(AfterTransient, Stoppable):
    """Samples by retaking a step, cut short (Hairer, Nørsett and Wanner, section II.6)."""

    samples: Samples | None = None

    models: ClassVar = ("ode", "map", "field", "lattice")
    takes_waiting: ClassVar = True

    def with_defaults(self, problem: Problem) -> Self:
        """The points share their times, so a formula must come to one number."""
        run = super().with_defaults(problem)
        inner = replace(problem, spec=problem.spec.model_copy(update={"analysis": run}))
        combinations(problem, run.formulas())  # refuses what a search or a ramp varies
        times = {key: np.unique(run.times(inner, key)) for key in run.formulas()}
        for key in (key for key, x in times.items() if len(x) > 1):
            raise InputError(f"{problem.place}.{key}: {_SHARED}")
        return run.model_copy(update={key: float(x[0]) for key, x in times.items()})

    def stepping(self, problem: Problem) -> Computation:
        spec, model = problem.spec, problem.stepped
        times, axis = self._times(problem)
        stepper = model.stepper(spec.solver, self.system(problem))
        most = 0 if model.is_noisy else self._most(problem)  # noise has swings of every length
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

    def _times(self, problem: Problem) -> tuple[SampleTimes, dict[str, Axis]]:
        whole = problem.model.discrete
        if self.t_end is None:
            raise InputError(f"t_end: {_SHARED}")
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
