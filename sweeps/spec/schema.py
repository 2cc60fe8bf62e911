"""The tables and keys of a spec."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter, ValidationError

from sweepax.errors import brief, suggestion
from sweepax.kernels.solvers.methods import METHODS
from sweepax.spec.axes import Axis
from sweepax.spec.fields import (
    BadKey,
    Constant,
    Count,
    Formula,
    NotNegative,
    Positive,
    Table,
    explain,
    one_of,
)

_FORMULAS = TypeAdapter(dict[str, Formula])


def _equations(value: Any) -> Any:
    return value if value is None or callable(value) else _FORMULAS.validate_python(value)


class Model(Table):
    name: str | None = None
    file: str | None = None
    kind: Annotated[str, one_of(["ode"])] = "ode"
    description: str | None = None
    citation: str | None = None
    units: dict[str, str] = {}
    nonnegative: list[str] = []
    requires: list[str] = []
    parameters: dict[str, Constant] = {}
    define: dict[str, Formula] = {}
    equations: Annotated[Any, PlainValidator(_equations)] = None  # formulas, or a function
    initial: dict[str, Formula] = {}
    outputs: dict[str, Formula] = {}


class Solver(Table):
    method: Annotated[str, one_of(METHODS)] | None = None
    dtype: Annotated[str, one_of(["float64", "float32"])] = "float64"
    rtol: Positive | None = None
    atol: Positive | None = None
    dt: Positive | None = None
    max_steps: Count | None = None


class Analysis(Table):
    kind: str
    t_end: NotNegative | None = None
    keep: list[str] | None = None


class Final(Analysis):
    pass


class SteadyState(Analysis):
    tolerance: Positive | None = None


ANALYSES: dict[str, type[Analysis]] = {"final": Final, "steady_state": SteadyState}


def _analysis(value: Any) -> Analysis:
    if isinstance(value, Analysis):
        return value
    if not isinstance(value, Mapping):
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


class Spec(Table):
    """A sweep: `model`, `sweep`, `set`, `analysis` and `solver`, each as in a spec file.

    Raises `InputError` if a key or a value is wrong. Names are checked when the sweep runs.
    """

    model: Model
    sweep: dict[str, Axis] = {}
    set: dict[str, Constant] = {}
    analysis: Annotated[Any, PlainValidator(_analysis)]
    solver: Solver = Solver()

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**tables)
        except ValidationError as error:
            raise explain(error) from None
