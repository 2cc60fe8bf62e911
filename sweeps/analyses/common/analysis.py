"""What planning, audits, plots and reports ask of an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from pydantic import PlainValidator, field_validator

from sweepax.errors import InputError
from sweepax.kernels.program import Results
from sweepax.models.grids import Gridded
from sweepax.models.kind import Computation, Length, ModelKind, Varied
from sweepax.models.settings import Settings
from sweepax.models.stepped import Stepped
from sweepax.spec.registry import ANALYSES
from sweepax.spec.schema import Solver, Spec, read_analysis
from sweepax.spec.values import BadKey, Table


class Compared(NamedTuple):
    """Two runs agree in a result to a small share of its size, plus a `floor` and a `margin`."""

    values: np.ndarray  # with the points on the first axis
    pathwise: bool = True  # it follows one path, and so can't be reproduced in chaos
    of: str | None = None  # the state or output whose units it has
    size: Any = None  # for each point. By default, the largest magnitude among its values
    floor: float = 1e-5  # a share of the scale of `of`, which covers its start and the other points
    margin: Any = 0.0  # for each point, in its own units
    creeps: bool = False  # it may not quite have arrived, as near a bifurcation


Comparison = dict[str, Compared]


def unwrapped(model: ModelKind) -> list[str]:
    """Lists the states and outputs but for angles, whose samples' statistics jump as one wraps."""
    return [name for name in model.observed if name not in model.turns]


def per_point(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float).reshape(len(values), -1)


def extremes(name: str, values: np.ndarray) -> Comparison:
    """Compares the least and the greatest of each point's values, passing over NaN."""
    rows = per_point(values)
    size = np.fmax.reduce(np.abs(rows), 1)
    return {
        f"the {word} {name}": Compared(pick.reduce(rows, 1), False, name, size)
        for word, pick in (("least", np.fmin), ("greatest", np.fmax))
    }


def moments(name: str, values: np.ndarray) -> Comparison:
    """Compares the mean and the deviation of each point's values, if none is NaN."""
    rows = per_point(values)
    size = np.abs(rows).max(1)
    return {
        f"the {word} of {name}": Compared(measure(rows, 1), False, name, size)
        for word, measure in (("mean", np.mean), ("deviation", np.std))
    }


if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Problem:
    spec: Spec
    model: ModelKind  # of one of the kinds that the analysis serves
    varied: Mapping[str, Varied]  # by the sweep, or by an analysis around this one
    place: str = "analysis"  # of its table in the spec

    @property
    def stepped(self) -> Stepped:
        """Gives the model, for an analysis that knows it to be a flow or a map."""
        return cast(Stepped, self.model)


class Style(NamedTuple):
    """Says how to draw a variable or a dimension, where its values don't tell."""

    centre: float | None = None  # of a diverging scale
    logarithmic: bool = False  # if its values span decades
    palette: tuple[str, ...] = ()  # for its flags
    counts: str = ""  # its values are categories, and this is the word for them
    many: bool = False  # and they say how many there are
    dashes: tuple[str, ...] = ("-",)  # of a dimension's lines, if they may lie on each other
    dots: bool = False  # a dimension whose samples are drawn unjoined, as in an orbit diagram


class Analysis(Table):
    """An analysis's fields are the keys of its table. Only `computation` must be written."""

    kind: str
    keep: list[str] | None = None

    models: ClassVar[tuple[str, ...]] = ("ode", "map")  # the kinds that it serves
    length: ClassVar[Length] = "short"
    styles: ClassVar[dict[str, Style]] = {}
    figure: ClassVar[str] = ""  # its own picture in `plots/`, if lines and maps won't do
    drawn: ClassVar[tuple[str, ...]] = ()  # its `picture`, if that is always the same
    takes_noise: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = True  # unless it counts the states as dimensions
    takes_deferrals: ClassVar[bool] = True  # unless it carries tangents through the resets
    takes_waiting: ClassVar[bool] = False  # events with delays, which the states don't tell of
    looks_ahead: ClassVar[bool] = False  # it finds work for lanes that a sweep leaves empty

    def computation(self, problem: Problem) -> Computation:
        """Gives the program and its variables. `problem.spec` has its defaults filled in."""
        raise InputError(f"{problem.place}.kind: {self.kind} computes nothing")

    def with_defaults(self, problem: Problem) -> Self:
        """Fills in what the table leaves open, as a store records it."""
        self.check_kind(problem)
        return self

    def check_kind(self, problem: Problem) -> None:
        if (kind := problem.spec.model.kind) not in self.models:
            suited = [name for name, other in ANALYSES.items() if other.serves(kind)]
            raise InputError(
                f"{problem.place}.kind: {self.kind} isn't for a {kind}. "
                f"Use {', '.join(suited[:-1])} or {suited[-1]}"
            )
        if problem.model.counts and not self.takes_noise:
            what = (
                "uses poisson or binomial"
                if problem.model.discrete
                else 'is run by solver.method = "ssa"'
            )
            raise InputError(
                f"{problem.place}.kind: {self.kind} isn't for a model that {what}, and so moves "
                "by chance. Use final, trajectory or statistics"
            )
        if problem.spec.model.noise and not self.takes_noise:
            raise InputError(
                f"{problem.place}.kind: {self.kind} isn't for a model with noise, which never "
                "comes to rest. Use statistics, or take the noise out of the model"
            )
        if problem.spec.model.constraints and not self.takes_constraints:
            raise InputError(
                f"{problem.place}.kind: {self.kind} isn't for a model with constraints. Solve "
                "them in model.define, or use steady_state, orbit or ramp"
            )
        events = () if problem.model.gridded else problem.stepped.equations.events
        for index, keys in ((i, x.deferral) for i, x in enumerate(events) if x.deferral):
            if not self.takes_deferrals or (keys.delay and not self.takes_waiting):
                what = "a delay" if keys.delay else "a priority, persistent or at_trigger"
                raise InputError(
                    f"{problem.place}.kind: {self.kind} can't follow model.events[{index}], which "
                    f"has {what}. Use final, trajectory or statistics"
                )

    def refuse_delays(self, problem: Problem, why: str) -> None:
        for use in problem.model.delays.values():
            raise InputError(
                f"{problem.place}.kind: {self.kind} isn't for a model with delays, such as "
                f"delay({use.state}, {use.text}), since {why}"
            )

    def solver(self, problem: Problem) -> Solver:
        return problem.model.solver(problem.spec.solver, self.length)

    def numbers(self) -> dict[str, float]:
        """Gives the keys that reach the kernel, as `point["analysis.KEY"]`."""
        return {f"analysis.{key}": x for key, x in self if isinstance(x, int | float)}

    def varies(self, place: str = "analysis") -> dict[str, Varied]:
        """Gives the numbers that the analysis changes by itself, between the runs of one point."""
        return {}

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        """Gives the shapes of further values that the host varies between runs."""
        return {}

    def formulas(self) -> dict[str, str]:
        """Gives the times that are expressions in parameters, by key."""
        return {}

    def runs(self) -> int:
        """Counts the runs that the host may ask of the kernel at once, for each point."""
        return 1

    @property
    def integrates(self) -> bool:
        """Tells whether it follows one run through time, whose end could start another."""
        return False

    def compared(self, problem: Problem, results: Results) -> Comparison:
        """Says what an audit compares between two runs: by default, the states and outputs."""
        model, found = problem.model, Comparison()
        for name in (name for name in model.observed if name in results):
            values = results[name]
            # A pattern's details shift with any step. Only a given step answers for them.
            pattern = isinstance(model, Gridded) and values.ndim > len(model.dims)
            if pattern and not problem.spec.solver.dt:
                found |= extremes(name, values) | moments(name, values)
            else:
                found[name] = Compared(values, of=name)
        return found

    def finer(self, level: int) -> Settings:
        """Tightens any tolerance that the analysis was given, for this level of an audit."""
        return {}

    def is_open_ended(self, problem: Problem) -> bool:
        """Tells whether a finer run may go on for much longer."""
        return False

    def footprint(self, problem: Problem) -> int:
        """Estimates how many numbers a point holds while it is computed."""
        return 16 * problem.model.dimension + problem.model.past_size

    def relative_cost(self) -> float:
        """Estimates a point's work for each step that it reports, in steps of the model alone."""
        return 1

    @property
    def innermost(self) -> "Analysis":
        return self

    @classmethod
    def serves(cls, kind: str) -> bool:
        return kind in cls.models

    @classmethod
    def in_words(cls, table: Mapping[str, Any]) -> str:
        """Names the analysis, given its table as a store records it."""
        return table["kind"]

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: "xarray.Dataset") -> list[str]:
        """Lists the variables to draw by default. The first that `data` has is drawn.

        Failing all of them, the picture is of the model's first output or state.
        """
        return list(cls.drawn)


class Wrapper(Analysis):
    """An analysis that runs another, `of`, many times for each point."""

    of: Annotated[Any, PlainValidator(read_analysis)]

    takes_noise: ClassVar = True

    @field_validator("of", mode="before")
    @classmethod
    def _can_be_wrapped(cls, value: Any) -> Any:
        table = value if isinstance(value, Mapping) else {}
        kind = table.get("kind")
        if isinstance(kind, str) and ANALYSES.get(kind) is cls:
            raise BadKey("kind", f"a {kind} can't be that of another {kind}")
        if table.get("keep") is not None:
            raise BadKey("keep", "this key goes in [analysis]")
        return value

    def inner(self, problem: Problem) -> Problem:
        return replace(problem, place=f"{problem.place}.of")

    def with_defaults(self, problem: Problem) -> Self:
        return self.model_copy(update={"of": self.of.with_defaults(self.inner(problem))})

    def solver(self, problem: Problem) -> Solver:
        return self.of.solver(self.inner(problem))

    def numbers(self) -> dict[str, float]:
        return self.of.numbers()

    def varies(self, place: str = "analysis") -> dict[str, Varied]:
        return self.of.varies(f"{place}.of")

    def compared(self, problem: Problem, results: Results) -> Comparison:
        return self.of.compared(self.inner(problem), results)

    def finer(self, level: int) -> Settings:
        return self.of.finer(level)

    def is_open_ended(self, problem: Problem) -> bool:
        return self.of.is_open_ended(self.inner(problem))

    def columns(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return self.of.columns(self.inner(problem))

    def runs(self) -> int:
        return self.of.runs()

    def footprint(self, problem: Problem) -> int:
        return self.of.footprint(self.inner(problem))

    @property
    def innermost(self) -> Analysis:
        return self.of.innermost

    @classmethod
    def serves(cls, kind: str) -> bool:
        return True

    @classmethod
    def picture(cls, table: Mapping[str, Any], data: "xarray.Dataset") -> list[str]:
        inner = table.get("of", {})
        return ANALYSES.get(inner.get("kind"), Analysis).picture(inner, data)
