"""Analyses that follow a run from t = 0 to a `t_end`, which may be a formula in parameters."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from jax import Array
from pydantic import PlainSerializer, StrictBool, WrapValidator

from sweepax.analyses.common.analysis import Analysis, Compared, Comparison, Problem
from sweepax.analyses.common.on_host import with_past
from sweepax.analyses.common.winding import with_windings
from sweepax.errors import InputError, within
from sweepax.expressions.parser import constant
from sweepax.kernels.analyses.false_cycles import doubting_cycles, short_cycle
from sweepax.kernels.analyses.false_rest import doubting_rest
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import is_kept, reporting
from sweepax.kernels.integrate.noise.bounds import reflections
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.program import Program, Results
from sweepax.kernels.system import Event, Quantity, System, Trigger
from sweepax.models.grids import Goal, Gridded
from sweepax.models.kind import Computation, Length, Varied
from sweepax.models.measures import Measured
from sweepax.spec.data import Data
from sweepax.spec.design import POINT
from sweepax.spec.indices import Key
from sweepax.spec.values import Count, Formula, NotNegative, at_most

MAX_SAMPLES = 10_000_000
Samples = Annotated[Count, at_most(MAX_SAMPLES)]
_CHECKED = 2**22  # combinations of swept values, beyond which an even selection of them is


def _number_or_formula(value: Any, as_number: Any) -> Any:
    if isinstance(value, str):
        with suppress(InputError):
            return as_number(constant(value))
        return value
    return as_number(value)


Time: Any = Annotated[NotNegative, WrapValidator(_number_or_formula), PlainSerializer(lambda x: x)]


def time_at(problem: Problem, key: str, swept: Mapping[str, np.ndarray]) -> Any:
    """Evaluates this key of the innermost analysis, at points with these `swept` values."""
    model, given = problem.model, getattr(problem.spec.analysis.innermost, key)
    if not isinstance(given, str):
        return swept.get(key, given) if key == "t_end" else given
    numbers = {**model.model.parameters, **problem.spec.set, **swept}
    return model.terms.evaluate([model.formulas.parse(given)], numbers)[0]


def combinations(problem: Problem, formulas: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Gives the swept values that these keys' `formulas` use, with an axis for each dimension."""
    model, spec, used = problem.model, problem.spec, {"t_end"}
    for key, text in formulas.items():
        with within(f"{problem.place}.{key}"):
            names = model.terms.reach([model.formulas.parse(text)]) - model.terms.names
            for name in sorted(names - model.model.parameters.keys()):
                shown = "a random draw" if name in model.formulas.randomness.draws else repr(name)
                raise InputError(f"depends on {shown}. It may use only parameters that are numbers")
            for name in sorted(names & spec.analysis.varies().keys()):
                raise InputError(f"depends on {name!r}, which the {spec.analysis.kind} varies")
        used |= names
    homes = {name: POINT if name in spec.columns else name for name in used & problem.varied.keys()}
    dims = sorted(set(homes.values()))
    most = int(_CHECKED ** (1 / max(len(dims), 1)))
    found = {}
    for name, dim in homes.items():
        values = problem.varied[name].values.astype(float)
        rows = np.linspace(0, len(values) - 1, min(len(values), most)).astype(int)
        found[name] = values[rows].reshape([-1 if x == dim else 1 for x in dims])
    return found


class Timed(Analysis):
    t_end: Time | None = None
    measures: dict[str, Formula] | None = None
    data: Data | None = None

    takes_noise: ClassVar[bool] = True
    integrates: ClassVar[bool] = True
    averages: ClassVar[bool] = False  # and so needs some time after any transient

    def stepping(self, problem: Problem) -> Computation:
        """Gives the computation for a flow or a map."""
        return super().computation(problem)

    def computation(self, problem: Problem) -> Computation:
        self.check_times(problem, self.ends(problem))
        checked = self.checked(problem, self.stepping(problem))
        if measured := self.measured(problem):
            checked = _with_measures(checked, measured)
        checked = replace(checked, program=with_past(problem, checked.program))
        return problem.stepped.with_counts(checked, isinstance(self, AfterTransient))

    def measured(self, problem: Problem) -> Measured | None:
        place = f"{problem.place}.measures"
        return Measured(problem.model, place, self.measures, self.data) if self.measures else None

    def system(self, problem: Problem, *watched: Event, more: Measures | None = None) -> System:
        """Gives the system, which finds the `watched` events and takes the measures, and `more`."""
        if measured := self.measured(problem):
            more = measured.measures.joined(more or Measures())
        return problem.stepped.system(*watched, measures=more)

    def checked(self, problem: Problem, computation: Computation) -> Computation:
        """Adds the doubts and further results that follow from a run's end."""
        model, program = problem.stepped, computation.program
        if not isinstance(program, Program):
            return computation
        if problem.spec.model.noise and model.model.nonnegative and not model.discrete:
            doubting = reporting(program, partial(reflections, model.system().names))
            return replace(computation, program=doubting)
        if model.is_noisy or model.is_delayed_flow:
            return computation
        if not model.discrete:
            solver = problem.spec.solver
            own_scale = solver.rtol and not solver.atol and not model.model.constraints
            program = doubting_rest(program, model.system()) if own_scale else program
            return replace(computation, program=program)
        doubting = doubting_cycles(program, model.system(), self.longest_cycle)
        return replace(computation, program=doubting)

    def longest_cycle(self, end: Position, results: dict[str, Array]) -> Array:
        """Gives the longest cycle that rounding might have dropped a map's orbit onto."""
        return short_cycle(end)

    def with_defaults(self, problem: Problem) -> Self:
        run = super().with_defaults(problem)
        if self.measures and problem.spec.model.kind == "lattice":
            raise InputError(f"{problem.place}.measures: a lattice has none. Use statistics")
        if self.data and "sum_rows" not in str(self.measures):
            raise InputError(f"{problem.place}.data: no measure reads it, with sum_rows")
        if "t_end" in problem.varied:
            return run.model_copy(update={"t_end": None})
        if (t_end := problem.spec.set.get("t_end", self.t_end)) is None:
            t_end = self.default_end(problem)
        return run.model_copy(update={"t_end": t_end})

    def default_end(self, problem: Problem, why: str = "") -> float:
        if self.data:
            return float(self.data.table[self.data.time][-1])
        if not problem.spec.model.t_end:
            raise InputError(f"{problem.place}.t_end: this key is required{why}")
        return problem.spec.model.t_end

    def numbers(self) -> dict[str, float]:
        named = super().numbers().items()
        return {"t_end" if name == "analysis.t_end" else name: x for name, x in named}

    def compared(self, problem: Problem, results: Results) -> Comparison:
        found = super().compared(problem, results) | {"t_final": Compared(results["t_final"])}
        if problem.spec.model.events:  # one may fall on either side of the end
            found["events"] = Compared(results["events"], margin=1)
        measured = self.measured(problem)
        return found | {x: Compared(results[x]) for x in (measured.well_posed if measured else ())}

    def only_as_evidence_of_chaos(self, paths: Comparison) -> Comparison:
        """Keeps the paths to show sensitivity to the start, and counts only measures as changed."""
        measures = measure_names(self.measures)
        return {k: x if k in measures else x._replace(margin=np.inf) for k, x in paths.items()}

    def check_times(self, problem: Problem, ends: Varied) -> None:
        if problem.model.discrete and ends.continuous:
            raise InputError("analysis.parameter: this t_end is whole, and can't be bisected")
        _check_time(problem, ends)
        if self.data:
            rows = Varied(f"{problem.place}.data", self.data.table[self.data.time])
            _check_time(problem, rows)
            if (first := ends.values.min()) < rows.values[-1]:
                raise InputError(
                    f"{ends.place}: {first:g} is before the last row of the data, at "
                    f"{rows.values[-1]:g}. Leave t_end out, or delete the later rows"
                )
        if getattr(self, "transient", None) is not None:
            self._check_transient(problem, ends)

    def _check_transient(self, problem: Problem, ends: Varied) -> None:
        starts = Varied(f"{problem.place}.transient", self.times(problem, "transient"))
        _check_time(problem, starts)
        last, first = np.broadcast_arrays(ends.values, starts.values)
        for at in np.flatnonzero(last <= first if self.averages else last < first)[:1]:
            raise InputError(
                f"{ends.place}: {last.flat[at]:g} leaves no time after the transient of "
                f"{first.flat[at]:g}. t_end counts from 0, and includes the transient"
            )

    def formulas(self) -> dict[str, str]:
        return {key: x for key, x in self if key in ("t_end", "transient") and isinstance(x, str)}

    def times(self, problem: Problem, key: str) -> np.ndarray:
        """Gives all that this key comes to in the sweep."""
        if not (formulas := self.formulas()):
            varied = problem.varied.get(key) if key == "t_end" else None
            return varied.values if varied else np.array([getattr(self, key)])
        return np.atleast_1d(time_at(problem, key, combinations(problem, formulas)))

    def ends(self, problem: Problem) -> Varied:
        own = Varied(f"{problem.place}.t_end", self.times(problem, "t_end"))
        return problem.varied.get("t_end", own)._replace(values=own.values)


def measure_names(measures: Mapping[str, Any] | None) -> list[str]:
    return [Key.of(text).name for text in measures or ()]


def _with_measures(computation: Any, measured: Measured) -> Computation:
    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        return measured.results(point, end.t, end.measured, is_kept(results["status"]))

    return measured.added_to(computation, reporting(computation.program, more))


def _check_time(problem: Problem, times: Varied) -> None:
    for time in times.values[~np.isfinite(times.values) | (times.values < 0)]:
        raise InputError(f"{times.place}: must be 0 or more, and finite, not {time:g}")
    for time in times.values[times.values % 1 != 0] if problem.model.discrete else ():
        raise InputError(
            f"{times.place}: a {problem.spec.model.kind} takes a whole number of iterations, "
            f"not {time:g}"
        )


class Stoppable(Timed):
    """A condition can end such an analysis early. These are also the ones that a grid can have."""

    stop: str | None = None
    snapshots: StrictBool | None = None

    def goal(self, problem: Problem) -> Goal:
        stop, snapshots = self.stop_condition(problem), bool(self.snapshots)
        return Goal(problem.place, stop, snapshots, measured=self.measured(problem))

    def computation(self, problem: Problem) -> Computation:
        if not isinstance(problem.model, Gridded):
            return super().computation(problem)
        self.check_times(problem, self.ends(problem))
        return problem.model.evolution(problem.spec, self.goal(problem))

    def with_defaults(self, problem: Problem) -> Self:
        if self.snapshots is not None and "states" not in problem.model.keys:
            raise InputError(f"{problem.place}.snapshots: this key is for lattices")
        return super().with_defaults(problem)

    def system(self, problem: Problem, *watched: Event, more: Measures | None = None) -> System:
        stop = self.stop_condition(problem)
        stops = [Event(Trigger.CONDITION, stop, stop=True, counted=False)] if stop else []
        return super().system(problem, *watched, *stops, more=more)

    def stop_condition(self, problem: Problem) -> Quantity | None:
        with within(f"{problem.place}.stop"):
            return None if self.stop is None else problem.model.quantity(self.stop, condition=True)


class AfterTransient(Timed):
    transient: Time = 0.0

    length: ClassVar[Length] = "long"

    def checked(self, problem: Problem, computation: Computation) -> Computation:
        return with_windings(super().checked(problem, computation), problem.stepped)
