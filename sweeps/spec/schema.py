"""Defines the tables and keys of a spec.

An `[analysis]` table is read as the class that is registered for its kind.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    StrictBool,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from sweepax.errors import brief, suggestion
from sweepax.expressions.parser import NAME, constant
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.spec.design import Axis, Points, Sample, as_points
from sweepax.spec.indices import Index
from sweepax.spec.plot import Plot
from sweepax.spec.registry import ANALYSES, MODEL_KINDS
from sweepax.spec.series import Series
from sweepax.spec.values import (
    BadKey,
    Constant,
    Constants,
    Count,
    Direction,
    FileName,
    Formula,
    Positive,
    Starts,
    Table,
    at_most_items,
    explain,
    number,
    one_of,
)

SIDES = ("left", "right", "bottom", "top")
_BOUNDARIES = ("neumann", "periodic", "dirichlet", "outflow", "flux")
_AS_LIST = BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)
_FORMULAS = TypeAdapter(dict[str, Formula])
_REACTANT = re.compile(rf"\s*(?:([0-9]+\.?[0-9]*|\.[0-9]+)\s*\*?\s*)?({NAME.pattern})\s*")


def _boundary(value: Any) -> Any:
    """Takes one kind for every side, or a table of them."""
    is_table = isinstance(value, Mapping)
    for side, kind in value.items() if is_table else [(None, value)]:
        if is_table and side not in SIDES:
            raise BadKey(side, f"unknown key. {suggestion(str(side), SIDES)}")
        if not isinstance(kind, str) or kind not in _BOUNDARIES:
            fault = f"unknown value {brief(kind)}. {suggestion(str(kind), _BOUNDARIES)}"
            raise BadKey(side, fault) if is_table else ValueError(fault)
    return dict(value) if is_table else value


class Grid(Table):
    """Every key is optional here, so that a few can be changed in a built-in model."""

    shape: Annotated[list[Count], _AS_LIST] | None = None
    size: Annotated[list[Positive], _AS_LIST] | None = None
    boundary: Annotated[Any, PlainValidator(lambda x: x if x is None else _boundary(x))] = None
    values: dict[str, Formula] | None = None  # on a Dirichlet edge
    flux: dict[str, Formula] | None = None  # inwards, through a flux edge
    neighbours: Annotated[str, one_of(["local", "global"])] | None = None

    def changed(self, by: "Grid") -> "Grid":
        changes: dict[str, Any] = by.model_dump(exclude_none=True)
        return self.model_copy(update=changes)


class Transition(Table):
    source: str = Field(alias="from")
    target: str = Field(alias="to")
    probability: Formula
    trial: str | None = None


class Reaction(Table):
    equation: str
    rate: Formula

    @property
    def changes(self) -> dict[str, float]:
        """Gives how much of each species one reaction makes, which is below 0 if it uses it up."""
        sides, changes = self.equation.split("->"), dict[str, float]()
        if len(sides) != 2 or "<" in self.equation:
            advice = 'as in "A + 2 B -> C". A reversible reaction is two, or has a net rate'
            raise BadKey("equation", f"expected one arrow ->, {advice}")
        for sign, side in zip((-1, 1), sides, strict=True):
            for part in side.split("+") if side.strip() else ():
                if not (match := _REACTANT.fullmatch(part)):
                    wanted = "a species' name, after any number of it"
                    raise BadKey("equation", f"expected {wanted}, not {brief(part.strip())}")
                changes[match[2]] = changes.get(match[2], 0) + sign * float(match[1] or 1)
        return changes

    @model_validator(mode="after")
    def _has_species(self) -> Self:
        if not self.changes:
            raise BadKey("equation", "it names no species")
        return self


def _equations(value: Any) -> Any:
    return value if value is None or callable(value) else _FORMULAS.validate_python(value)


def _as_list(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [value] if isinstance(value, str | int | float) else value


def _bounds(value: Any) -> list[float | str]:
    """An infinite bound is kept as text, since JSON has no such number."""
    ends = _as_list(value)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"expected a lower and an upper bound, like [0, 1], not {brief(value)}")
    found = [
        str(x) if str(x) in ("inf", "-inf") else number(constant(x) if isinstance(x, str) else x)
        for x in ends
    ]
    if not float(found[0]) < float(found[1]):
        raise ValueError(f"the lower bound must be below the upper one, not {brief(value)}")
    return found


class Solver(Table):
    method: Annotated[str, one_of([*METHODS, "sriw1", "ssa", "rkc"])] | None = None
    dtype: Annotated[str, one_of(["float64", "float32"])] = "float64"
    rtol: Positive | None = None
    atol: Positive | None = None
    dt: Positive | None = None
    max_steps: Count | None = None
    max_dt: Positive | None = None
    breakpoints: Annotated[list[Formula], at_most_items(1000)] | None = None
    calculus: Annotated[str, one_of(["ito", "stratonovich"])] | None = None


class Event(Table):
    when: str | None = None
    at: Annotated[list[Formula], BeforeValidator(_as_list), at_most_items(1000)] | None = None
    every: Formula | None = None
    start: Formula | None = None
    count: Formula | None = None
    direction: Direction = 0
    chain: StrictBool | None = None
    delay: Formula | None = None
    priority: Formula | None = None
    shuffle: StrictBool | None = None
    persistent: StrictBool | None = None
    at_start: StrictBool | None = None
    stop: StrictBool = False
    reset: dict[str, Formula] = {}

    @model_validator(mode="after")
    def _has_one_trigger(self) -> Self:
        given = [key for key in ("when", "at", "every") if getattr(self, key) is not None]
        if not given:
            raise BadKey("when", "this key is required, unless at or every gives the times")
        if given[1:]:
            raise BadKey(given[1], f"can't be combined with {given[0]}. Write two events")
        if self.direction and self.when is None:
            raise BadKey("direction", "only a `when` has a direction")
        if self.chain and self.when is None:
            raise BadKey("chain", "only a `when` can be set off by another event")
        if isinstance(self.every, float) and self.every <= 0:
            raise BadKey("every", f"must be above 0, not {self.every:g}")
        for key in ("start", "count"):
            if getattr(self, key) is not None and self.every is None:
                raise BadKey(key, f"only an event with `every` has a {key}")
        for key in ("start", "count", "delay"):
            if isinstance(value := getattr(self, key), float) and value < 0:
                raise BadKey(key, f"must be 0 or more, not {value:g}")
        if isinstance(self.count, float) and self.count % 1:
            raise BadKey("count", f"expected a whole number, not {self.count:g}")
        if self.shuffle and self.priority is None:
            raise BadKey("shuffle", "only an event with a `priority` can tie with another")
        return self


class Model(Table):
    name: str | None = None
    file: FileName | None = None
    kind: Annotated[str, one_of(MODEL_KINDS)] = "ode"
    description: str | None = None
    citation: str | None = None
    units: dict[str, str] = {}
    nonnegative: list[str] = []
    bounds: dict[str, Annotated[Any, PlainValidator(_bounds)]] = {}
    angles: dict[str, list[Constant]] = {}
    requires: list[str] = []
    indices: dict[str, Index] = {}
    parameters: Constants = {}
    tables: dict[str, Series] = {}
    define: dict[str, Formula] = {}
    equations: Annotated[Any, PlainValidator(_equations)] = None  # formulas, or a function
    reactions: dict[str, Reaction] = {}
    constraints: dict[str, Formula] = {}
    noise: Annotated[list[str], BeforeValidator(_as_list)] = []
    common_random: StrictBool = False
    initial: Starts = {}
    history: dict[str, Formula] = {}
    outputs: dict[str, Formula] = {}
    equilibrium: Starts = {}
    grid: Grid | None = None
    states: list[str] = []
    transitions: list[Transition] = []
    events: Annotated[list[Event], at_most_items(256)] = []
    solver: Solver | None = None  # defaults, as is t_end
    t_end: Positive | None = None

    @property
    def written_out(self) -> bool:
        has_no_equations = "equations" not in MODEL_KINDS[self.kind].keys
        has_no_equations |= bool(self.reactions or self.constraints)
        return self.equations is not None or bool(self.transitions) or has_no_equations


def read_analysis(value: Any) -> Any:
    if not isinstance(value, Mapping):
        if isinstance(value, tuple(ANALYSES.values())):
            return value
        raise ValueError(f"expected a table, not {brief(value)}")
    if "kind" not in value:
        keys = dict.fromkeys(key for kind in ANALYSES.values() for key in kind.model_fields)
        for key in value.keys() - keys:
            raise BadKey(key, f"unknown key. {suggestion(str(key), keys)}")
        raise BadKey("kind", f"this key is required. {suggestion('', ANALYSES)}")
    kind = value["kind"]
    if not isinstance(kind, str) or kind not in ANALYSES:
        raise BadKey("kind", f"unknown value {brief(kind)}. {suggestion(str(kind), ANALYSES)}")
    return ANALYSES[kind].model_validate(value)


AnyAnalysis = Annotated[Any, PlainValidator(read_analysis)]


class Spec(Table):
    """Describe a sweep, as the tables of a spec file do.

    Args:
        model: the name of a built-in model, a file, or equations, with any changes to them.
        sweep: the axes of a grid, by name: a list of values or a range each.
        points: a table with a row for each point.
        sample: ranges to draw points from.
        set: the parameters and starts that are fixed, by name.
        analysis: its `kind`, and that kind's keys.
        solver: the method and its tolerances.
        plot: the options of `sweepax.plot` that its pictures begin with.

    Raises:
        InputError: a key or a value is wrong. Names are checked when the sweep runs.

    Examples:
        >>> spec = sweepax.Spec(
        ...     model={"name": "lorenz"},
        ...     sweep={"rho": {"start": 1, "stop": 50, "num": 50}},
        ...     analysis={"kind": "final", "t_end": 10},
        ... )
        >>> spec.analysis.t_end
        10.0
    """

    model: Model
    sweep: dict[str, Axis] = {}
    points: Annotated[Points | None, BeforeValidator(as_points)] = None
    sample: Sample | None = None
    set: Constants = {}
    analysis: AnyAnalysis
    solver: Solver = Solver()
    plot: Plot = Plot()
    _columns: dict[str, Any] = PrivateAttr(default_factory=dict)
    _labels: dict[str, Any] = PrivateAttr(default_factory=dict)
    _inputs: dict[str, str] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise explain(error) from None

    def with_columns(self, columns: dict[str, Any]) -> "Spec":
        spec = self.model_copy()
        spec._columns = columns
        return spec

    def with_labels(self, labels: dict[str, Any]) -> "Spec":
        spec = self.model_copy()
        spec._labels = labels
        return spec

    def with_inputs(self, inputs: dict[str, str]) -> "Spec":
        spec = self.model_copy()
        spec._inputs = inputs
        return spec

    @property
    def inputs(self) -> dict[str, str]:
        """Gives the digests of the files that the spec names, once it is loaded."""
        return self._inputs

    @property
    def columns(self) -> dict[str, Any]:
        """Gives the values of `points` or `sample`, once the spec is loaded."""
        return self._columns

    @property
    def labels(self) -> dict[str, Any]:
        """Gives the columns of `points` that are only carried along, once the spec is loaded."""
        return self._labels

    @property
    def varied(self) -> list[str]:
        return [*self.columns, *self.sweep]
