"""What the choice of an analysis's runs is given, and what it gives."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweepax.analyses.common.analysis import Problem
from sweepax.kernels.program import Results, Values, Watch
from sweepax.models.kind import Computation, ModelKind
from sweepax.results.inspecting.point import Point
from sweepax.results.inspecting.recorder import NONE, Call, Path
from sweepax.results.inspecting.replay import Replay


class Run(NamedTuple):
    label: str  # which tells it from any others
    path: Path
    equilibrium: Values = NONE  # that it is to be seen against
    transient: float = 0
    stored: Mapping[str, Any] | None = None  # where its own results are in the point, if they are
    ends: Sequence[float] = ()  # of the runs that it is joined from


@dataclass(frozen=True)
class Shown:
    what: str  # the runs are, for a title
    runs: list[Run]
    results: Results = field(default_factory=dict)  # computed anew, to compare with the store's


@dataclass(frozen=True)
class Scene:
    """One point of an analysis, which may be inside another."""

    replay: Replay
    analysis: Any
    problem: Problem
    values: Values
    point: Point
    watch: Watch

    @property
    def model(self) -> ModelKind:
        return self.problem.model

    @property
    def computation(self) -> Computation:
        return self.replay.computation(self.analysis, self.problem)

    @cached_property
    def replayed(self) -> tuple[Results, list[Call]]:
        return self.replay.results(self.computation.program.host, self.values, self.watch)

    def results(self, names: Collection[str]) -> Results:
        """From the store if it has them, which spares a search."""
        outermost = self.problem.place == "analysis"
        return (outermost and self.point.results(self.replay.plan, names)) or self.replayed[0]

    def at(self, name: str, value: Any) -> Values:
        return {**self.values, name: np.full_like(self.values[name], value)}

    def inner(self, values: Values) -> "Scene":
        problem = self.analysis.inner(self.problem)
        return replace(self, analysis=self.analysis.of, problem=problem, values=values)

    def path(self, call: Call, share: float = 1) -> Path:
        assert self.replay.recorder
        return self.replay.recorder.path(call, self.watch, share)

    def free_path(self, t_end: float, start: Any = np.nan, values: Values | None = None) -> Path:
        """Of the model alone."""
        start = np.broadcast_to(start, self.model.dimension)
        call = self.replay.free_call(values or self.values, start, t_end, self.watch)
        return self.replay.free.path(call, self.watch)


def number(values: Values, name: str) -> float:
    return float(np.ravel(values.get(name, 0))[0])
