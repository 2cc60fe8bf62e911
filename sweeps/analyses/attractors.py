"""`attractors`: every attractor that many starts reach, and the share of them that each takes."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from pydantic import BeforeValidator, model_validator

from sweepax.analyses.common.analysis import Compared, Comparison, Problem, Style
from sweepax.analyses.common.on_host import on_host
from sweepax.analyses.common.timed import AfterTransient
from sweepax.analyses.common.winding import declaration
from sweepax.analyses.lyapunov import Lyapunov
from sweepax.analyses.statistics import Statistics
from sweepax.errors import InputError, brief, suggestion, within
from sweepax.kernels.analyses.attractors.search import GLIMPSE, TRACE, Search, Starts
from sweepax.kernels.analyses.attractors.traces import Every, trace
from sweepax.kernels.analyses.lyapunov import Regime
from sweepax.kernels.controls import RESUMED, START
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.program import Program, Results, Values, followed_by
from sweepax.kernels.status import BOOKKEEPING, Status
from sweepax.models.kind import Computation, counting, flags
from sweepax.models.stepped import Stepped
from sweepax.spec.design import Range, Span, as_span
from sweepax.spec.indices import Key
from sweepax.spec.registry import ANALYSES
from sweepax.spec.values import BadKey, Count, Formula, at_most
from sweepax.storage.layout import Axis, Variable

MAX_STARTS = 2**24  # and numbers in all of them: eight times as many
_UNSETTLED = 0.1  # the share of the starts above which a notice is given
_TIMES = ("t_end", "analysis.transient")  # which differ between the runs of a batch
_SHARES = ("escaped_fraction", "unsettled_fraction", "other_fraction")


@ANALYSES.register("attractors")
class Attractors(AfterTransient):
    """Finds basin stability (Menck and others, 2013), grouping starts by nearness to a set."""

    box: dict[str, Annotated[Span, BeforeValidator(as_span)]]
    starts: Any = 256
    every: Formula | None = None
    most: Annotated[Count, at_most(1000)] = 8

    takes_constraints: ClassVar = False
    takes_deferrals: ClassVar = False
    averages: ClassVar = True
    takes_noise: ClassVar = False
    integrates: ClassVar = False
    drawn: ClassVar = ("attractor_count",)
    figure: ClassVar = "basins"
    styles: ClassVar = {"attractor_count": Style(counts="attractor", many=True)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        counts = self.starts if isinstance(self.starts, list) else [self.starts]
        least = 2 if isinstance(self.starts, list) else 1
        if not self.box:
            raise BadKey("box", "give a range for at least one state, as in { x = [-1, 1] }")
        if not all(isinstance(x, int | float) and x % 1 == 0 and x >= least for x in counts):
            raise BadKey(
                "starts",
                f"expected a whole number, or a list of them from 2 up, not {brief(self.starts)}",
            )
        if isinstance(self.starts, list) and len(counts) != len(self.box):
            raise BadKey(
                "starts", f"expected a count for each of the {len(self.box)} ranges in box"
            )
        if math.prod(counts) > MAX_STARTS:
            raise BadKey("starts", f"the limit is {MAX_STARTS:,}")
        return self

    def with_defaults(self, problem: Problem) -> Self:
        """Half of the run is the transient, unless one is given."""
        self.refuse_delays(problem, "its starts have no past. Sweep a start or a history")
        if self.measures:
            raise InputError(f"{problem.place}.measures: attractors follows many runs, and not one")
        run = super().with_defaults(problem)
        if "transient" in self.model_fields_set:
            return run
        half = float(run.ends(problem).values.min()) / 2
        return run.model_copy(
            update={"transient": float(half // 1) if problem.model.discrete else half}
        )

    def runs(self) -> int:
        return int(np.prod(self.starts))

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return {START: (problem.model.dimension,), **dict.fromkeys(_TIMES, ()), RESUMED: ()}

    def footprint(self, problem: Problem) -> int:
        return super().footprint(problem) + 8 * TRACE * problem.model.dimension

    def computation(self, problem: Problem) -> Computation:
        self.check_times(problem, self.ends(problem))
        spec, model, every = problem.spec, problem.stepped, self._every(problem)
        stepper, system = model.stepper(spec.solver), model.system()
        statistics = Statistics(kind="statistics").stepping(problem)
        exponents = min(1 if every else 2, model.dimension)
        lyapunov = Lyapunov(kind="lyapunov", exponents=exponents).stepping(problem)
        programs: Any = {"statistics": statistics.program, "lyapunov": lyapunov.program}
        programs["trace"] = trace(stepper, TRACE, every, period=not every)
        names = [f"{name}_{word}" for name in model.observed for word in ("min", "max", "mean")]
        measures = {name: statistics.variables[name] for name in names}
        stored = {name: x.shape(statistics.inner) for name, x in measures.items()}
        starts, grid = self.start_states(problem)
        search = Search(system, starts, self.most, programs, stored, partial(on_host, problem))
        program = replace(trace(stepper, GLIMPSE, every), host=search)
        ending = {name: statistics.variables[name] for name in BOOKKEEPING}
        computation = Computation(
            self.kind, self._concluding(program, model, grid), ending, statistics.inner
        )
        each = partial(model.number, "attractor")
        computation = computation.adding(
            {"attractor": counting(self.most), **grid},
            attractor_count=Variable(np.dtype("int32")),
            **dict.fromkeys(_SHARES, model.number()),
            basin_fraction=each(),
            regime=replace(flags(Regime), dims=("attractor",)),
            period=each(unit=None if every else spec.model.units.get("t")),
            lyapunov=each(unit=model.rate_unit),
        ).adding(**{k: replace(x, dims=("attractor", *x.dims)) for k, x in measures.items()})
        basin = Variable(np.dtype("int32"), dims=(*grid,))
        return computation.adding(basin=basin) if grid else computation

    def _every(self, problem: Problem) -> Every:
        model = problem.model
        for index in (i for i, event in enumerate(problem.spec.model.events) if event.stop):
            raise InputError(f"model.events[{index}].stop: a run that stops reaches no attractor")
        for index in (i for i, x in enumerate(problem.spec.model.events) if x.count is not None):
            raise InputError(
                f"model.events[{index}].count: attractors needs a forcing that repeats"
            )
        with within(f"{problem.place}.every"):
            if self.every is None and not model.autonomous:
                raise InputError(
                    "the model depends on t, in an equation or an event, so give the period of "
                    "its forcing"
                )
            if self.every is not None and model.autonomous:
                raise InputError("the model doesn't depend on t, so it has no forcing. Remove it")
            if isinstance(self.every, float) and (
                self.every <= 0 or (model.discrete and self.every % 1)
            ):
                raise InputError(
                    f"must be {'a whole number ' * model.discrete}above 0, not {self.every:g}"
                )
            if self.every is not None:
                return model.constant(self.every)
        return (lambda point: jnp.ones_like(point["t_end"])) if model.discrete else None

    def start_states(self, problem: Problem) -> tuple[Starts, dict[str, Axis]]:
        places, grid = self._places(problem), dict[str, Axis]()
        spans = [span for span, own in zip(self.box.values(), places, strict=True) for _ in own]
        if self.runs() * len(spans) > 8 * MAX_STARTS:
            raise InputError(f"{problem.place}.starts: too many for {len(spans):,} states")
        if not isinstance(self.starts, list):
            return Starts(np.concatenate(places), _sobol(spans, int(self.starts))), grid
        if len(spans) > len(self.box):
            raise InputError(
                f"{problem.place}.starts: a grid takes single elements, not whole arrays"
            )
        for (text, span), count in zip(self.box.items(), self.starts, strict=True):
            key, values = Key.of(text), Range(**span.model_dump(), num=count).values()
            grid[str(key._replace(name=f"{key.name}_start"))] = problem.model.axis(text, values)
        corners = np.meshgrid(*(axis.values for axis in grid.values()), indexing="ij")
        return Starts(np.concatenate(places), np.stack(corners, -1).reshape(-1, len(spans))), grid

    def _places(self, problem: Problem) -> list[np.ndarray]:
        model, places = problem.stepped, list[np.ndarray]()
        for text, span in self.box.items():
            key = Key.of(text)
            with within(f"{problem.place}.box.{text}"):
                if key.name not in model.states:
                    raise InputError(f"it is not a state. {suggestion(key.name, model.states)}")
                if span.start < 0 and key.name in model.model.nonnegative:
                    raise InputError(
                        f"{key.name} is nonnegative, and can't start at {span.start:g}"
                    )
                if (
                    any(Key.of(x).name == f"{key.name}_init" for x in problem.varied)
                    and not key.subscripts
                ):
                    raise InputError("its start is swept too. Keep one of the two")
                places.append(model.elements_of(key))
                if len(np.unique(np.concatenate(places))) < sum(map(len, places)):
                    raise InputError("it has a range already")
        return places

    def _concluding(self, program: Program, model: Stepped, grid: Mapping[str, Axis]) -> Program:
        turns = model.undeclared_angles(clocks=False)
        shape = [len(axis.values) for axis in grid.values()]

        def conclude(values: Values, results: Results) -> Results:
            count, unsettled = results["attractor_count"], results["unsettled_fraction"]
            results[Doubt.MORE_ATTRACTORS.key()] = np.where(count > self.most, count, 0)
            results[Doubt.UNSETTLED.key()] = np.where(unsettled > _UNSETTLED, unsettled, 0)
            for name, turn in turns.items():
                lost = unsettled + results["escaped_fraction"] > 0
                results[Doubt.WINDING.key(declaration(name, turn))] = lost | (count > self.most)
            for name in (*_SHARES, "basin_fraction"):
                results[name][results["status"] != Status.OK] = np.nan
            return results | {"basin": results["basin"].reshape(-1, *shape or [self.runs()])}

        return followed_by(program, conclude)

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """A start on the edge of a basin may go either way."""
        margin = 0.01 + 2 / math.sqrt(self.runs())
        return {"basin_fraction": Compared(results["basin_fraction"], False, margin=margin)}


def _sobol(spans: list[Span], count: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # the docs say so
        if len(spans) > qmc.Sobol.MAXDIM:
            raise InputError(f"analysis.box: the limit is {qmc.Sobol.MAXDIM:,} elements")
        shares = qmc.Sobol(len(spans), rng=np.random.default_rng(0)).random(count)
    return np.stack([span.at(x) for span, x in zip(spans, shares.T, strict=True)], 1)
