"""What planning and the analyses ask of a kind of model, and the `Computation` that it gives."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import Calls
from sweepax.kernels.context import Point
from sweepax.kernels.controls import NEUTRAL
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.integrate.breakpoints import Times
from sweepax.kernels.measures.summary import MEASURES
from sweepax.kernels.program import Kernel, Program, Values
from sweepax.kernels.retrying import Compile
from sweepax.kernels.status import BOOKKEEPING, Status
from sweepax.kernels.system import Quantity, Vector
from sweepax.models.equations import Delayed
from sweepax.models.formulas import Expressions, Formulas
from sweepax.models.randomness import check_seeds
from sweepax.models.reactions import with_reactions
from sweepax.models.settings import Settings
from sweepax.spec.indices import Key
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver, Spec
from sweepax.storage.layout import Axis, Variable


@dataclass(frozen=True)
class Computation:
    analysis: str  # its kind
    program: Program | GridProgram
    variables: Mapping[str, Variable]
    inner: Mapping[str, Axis] = field(default_factory=dict)  # dimensions within a point

    def adding(self, inner: Mapping[str, Axis] | None = None, /, **more: Variable) -> "Computation":
        inner = inner or {}
        for name in (name for name in (*more, *inner) if name in self.inner):
            raise InputError(
                f"model.indices.{name}: the results of {self.analysis} already use this name"
            )
        for name in (*more, *inner):
            if name in self.variables:
                raise InputError(
                    f"model: the results of {self.analysis} already use the name {name!r}. "
                    "Rename that state or output"
                )
        return replace(self, variables={**self.variables, **more}, inner={**self.inner, **inner})

    def summarising(self, names: Iterable[str]) -> "Computation":
        """Adds the extremes, mean and deviation of each of these variables."""
        return self.adding(**{f"{x}_{word}": self.variables[x] for x in names for word in MEASURES})

    def keeping(self, keep: list[str] | None) -> "Computation":
        for name in keep or ():
            if name not in self.variables:
                advice = suggestion(name, self.variables)
                raise InputError(f"analysis.keep: there is no variable {brief(name)}. {advice}")
        kept = [*(self.variables if keep is None else keep), *BOOKKEEPING]
        variables = {name: v for name, v in self.variables.items() if name in kept}
        used = {dim for variable in variables.values() for dim in variable.dims}
        inner = {dim: axis for dim, axis in self.inner.items() if dim in used}
        program = self.program
        if isinstance(program, GridProgram):
            large = {"sites", *(name for name, v in self.variables.items() if v.dims)}
            scalars = {name for name, v in self.variables.items() if not v.dims}
            program = replace(program, dropped=frozenset(large - scalars - variables.keys()))
        return Computation(self.analysis, program, variables, inner)


def flags(codes: type[IntEnum]) -> Variable:
    meanings = " ".join(code.name.lower() for code in codes)
    return Variable(
        np.dtype("uint8"), {"flag_values": [*map(int, codes)], "flag_meanings": meanings}
    )


def counting(size: int) -> Axis:
    return Axis(np.arange(size))


More = Mapping[str, Array] | None
Length = Literal["short", "long", "until rest"]
"""A run's length sets how many steps it may take by default."""


class Varied(NamedTuple):
    """A number that differs between runs."""

    place: str  # of its values in the spec
    values: np.ndarray
    continuous: bool = False  # any value between them may be tried too


class ModelKind:
    """A model that has been parsed and checked. Each kind is a file in `kinds/`."""

    keys: ClassVar[tuple[str, ...]]  # of [model], beyond those that every kind takes
    discrete: ClassVar[bool] = False  # its time counts iterations
    gridded: ClassVar[bool] = False  # it has an `evolution`, and no `stepper`
    reductions: ClassVar[bool] = False  # formulas may take the mean, max or min of a whole grid

    autonomous = True
    counts = False  # it draws whole numbers as it runs
    fingerprint: str | None = None  # of a Python function
    delays: Mapping[str, Delayed] = {}
    turns: Mapping[str, float] = {}  # the period of each state that is an angle
    past_size = 0  # roughly how many numbers of its past a point holds, beside its states

    def __init__(self, model: Model, dtype: np.dtype, more: Iterable[str] = ()) -> None:
        """Parses the model. This kind adds `more` names, unless the model declares them itself."""
        self.formulas = formulas = Formulas(model, dtype, more, self.calls, self.reductions)
        self.model, self.dtype, self.arrays = formulas.model, dtype, formulas.arrays
        self.states, self.observed, self.terms = formulas.states, formulas.observed, formulas.terms

    @classmethod
    def of(cls, model: Model, dtype: np.dtype, method: str | None = None) -> "ModelKind":
        """Reads a model for the solver's `method`, or else for its own."""
        own = MODEL_KINDS[model.kind]
        for key in (key for key, value in model if value and key not in own.keys):
            if kinds := [name for name, kind in MODEL_KINDS.items() if key in kind.keys]:
                raise InputError(
                    f"model.{key}: this key is for a model whose kind is {' or '.join(kinds)}, "
                    f"not {model.kind}"
                )
        if model.noise and callable(model.equations):
            raise InputError("model.noise: the equations must be expressions, and not a function")
        if model.constraints and callable(model.equations):
            raise InputError(
                "model.constraints: the equations must be expressions, and not a function"
            )
        if (method or (model.solver and model.solver.method)) == "ssa":
            return own.jump_process(model)(model, dtype)
        if model.reactions:
            model = with_reactions(model)
        return own.variant(model)(model, dtype)

    @classmethod
    def variant(cls, model: Model) -> type["ModelKind"]:
        """Gives the class for this model, where a key such as `noise` changes how it is run."""
        return cls

    @classmethod
    def jump_process(cls, model: Model) -> type["ModelKind"]:
        """Gives the class that simulates the model's reactions one by one."""
        raise InputError(f"solver.method: ssa is for a flow's reactions, not for a {model.kind}")

    def function_in_full(self) -> str | None:
        """Describes all that its Python function computes, if it has one and that can be told."""
        return None

    def calls(self, formulas: Formulas, place: str) -> Calls:
        """Gives the functions that this kind adds, for a formula at this place in the spec."""
        return {}

    def evaluate(
        self, expressions: Expressions, point: Point, t: Any, y: Vector, more: More = None
    ) -> Vector:
        """Gives the values of some formulas, in which `more` names may stand."""
        raise NotImplementedError

    def check_measurable(self, expression: Expression, more: Iterable[str]) -> None:
        """Refuses a formula that this kind can't follow along a run. It may use `more` names."""

    @property
    def slopes(self) -> Mapping[str, Expression]:
        return {}

    def driven_by_noise(self, expression: Expression) -> list[str]:
        """Lists the states in a formula whose paths white noise makes rough."""
        used, reach = self.terms.reach([expression]), self.terms.reach
        slopes = () if self.discrete else self.slopes.items()
        return [x for x, slope in slopes if x in used and reach([slope]) & {*self.model.noise}]

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        """Turns a formula whose value changes along a run into a function."""
        expression = self.formulas.signal(source, condition)
        return lambda point, t, y: self.evaluate([expression], point, t, y)[0]

    def constant(self, source: Any) -> Callable[[Point], Array]:
        expression = self.formulas.constant(source)
        return lambda point: self.evaluate([expression], point, 0.0, ())[0]

    def times(self, sources: list[str | float], place: str) -> Times:
        times = []
        for index, source in enumerate(sources):
            with within(f"{place}[{index}]"):
                times.append(self.constant(source))
        return Times(lambda point: tuple(time(point) for time in times))

    @property
    def is_delayed_flow(self) -> bool:
        return bool(self.delays) and not self.discrete

    @property
    def is_noisy(self) -> bool:
        """Tells whether chance acts all along a run."""
        return bool(self.model.noise) or self.counts

    @property
    def is_smooth(self) -> bool:
        """Tells whether a run has a path between its steps."""
        return not (self.discrete or self.is_noisy)

    @property
    def is_random(self) -> bool:
        return bool(self.formulas.randomness) or self.counts

    @property
    def is_exact(self) -> bool:
        """Tells whether its runs have no step or tolerance for an audit to tighten."""
        return self.discrete

    @property
    def extra_numbers(self) -> dict[str, float]:
        """Gives the further numbers that can be set or swept, with their defaults."""
        return {"seed": 0.0} if self.is_random else {}

    def random_columns(
        self, spec: Spec, swept: Mapping[str, np.ndarray], shape: tuple[int, ...]
    ) -> dict[str, np.ndarray]:
        """Gives each point its draws, and a key that follows from its seed and numbers."""
        if not self.is_random:
            return {}
        starts = {key: self.model.initial[state] for key, state in self.formulas.starts.items()}
        numbers: dict[str, Any] = {key: x for key, x in starts.items() if isinstance(x, float)}
        numbers |= {**self.model.parameters, **spec.set, **swept}
        for name in ("t_end", *spec.analysis.varies()):
            numbers.pop(name, None)
        if self.model.common_random:
            numbers = {name: x for name, x in numbers.items() if name == "seed"}
        return self.formulas.randomness.columns(numbers, shape, self.dtype, draws=not self.gridded)

    def solver(self, given: Solver, length: Length) -> Solver:
        """Fills in the defaults, and refuses keys that this kind can't use."""
        return given

    def numbers(self, solver: Solver) -> dict[str, float]:
        """Names the solver's numbers for the kernel. A dot keeps them apart from a model's."""
        given = {f"solver.{key}": x for key, x in solver if isinstance(x, int | float)}
        given = {"solver.dt": 0.0, **given}  # at 0, the step is the solver's to choose
        return given | NEUTRAL

    def compiled(self, solver: Solver, program: Any, example: Values, compile_: Compile) -> Kernel:
        """Gives a program's kernel, with any others that its solver may turn out to need."""
        return compile_(program, example)

    def finer(self, solver: Solver, level: int, span: float, spare: float) -> tuple[Settings, int]:
        """Gives an audit's numbers for a run of length `span`, and the `spare` steps they use.

        The first `level` is finer than the solver, the next finer still, and -1 is rougher.
        """
        return {}, 0

    @property
    def step_cost(self) -> float:
        """Estimates the seconds that a step takes on a CPU, for an audit's budget."""
        return 5e-8 * (1 + self.dimension)

    @property
    def dimension(self) -> int:
        """Counts the numbers that its states are, or for a field, those of one cell."""
        return sum(math.prod(self.arrays.shape(name)) for name in self.states)

    def settable(self, names: Iterable[str]) -> list[str]:
        """Lists the parameters and starts, with any of `names` that are elements of arrays."""
        starts, arrays = self.formulas.starts, {x: x for x in self.arrays.values}
        arrays |= {key: x for key, x in starts.items() if x in self.arrays.dims}
        named: dict[Any, str] = {}
        for text, key in ((x, Key.of(x)) for x in names if Key.of(x).name in arrays):
            with within(text):
                place = key.name, self.arrays.place(arrays[key.name], key)
                if named.setdefault(place, text) != text:
                    raise InputError(f"it is the same element as {named[place]}")
        self.formulas.elements = [x for x in named.values() if Key.of(x).name in self.arrays.values]
        return list(dict.fromkeys([*self.model.parameters, *starts, *arrays, *named.values()]))

    def unit(self, name: str) -> str | None:
        name = Key.of(name).name
        return self.model.units.get({**self.formulas.starts, "t_end": "t"}.get(name, name))

    def check_values(self, spec: Spec, varied: Mapping[str, Varied]) -> None:
        """Refuses what is set or swept, where this kind can't take it."""
        if "seed" in self.extra_numbers:
            check_seeds(*varied.get("seed") or Varied("set.seed", np.array([spec.set["seed"]])))

    def check_program(
        self, spec: Spec, program: Any, axes: Mapping[str, Axis], shared: Values
    ) -> None:
        """Refuses a sweep that is bound to fail, from a look at some of its points."""

    def number(self, *dims: str, unit: str | None = None) -> Variable:
        return Variable(self.dtype, {"units": unit} if unit else {}, dims)

    def axis(self, name: str, values: np.ndarray) -> Axis:
        return Axis(values, {"units": unit} if (unit := self.unit(name)) else {})

    def computation(self, spec: Spec, program: Program | GridProgram, *dims: str) -> Computation:
        """Declares the states and outputs, along any `dims`, and how the run ended."""
        units = self.model.units
        variables = {
            name: self.number(*dims, *self.arrays.dims.get(name, ()), unit=units.get(name))
            for name in self.observed
        }
        ending = {
            "status": flags(Status),
            "t_final": self.number(unit=units.get("t")),
            "steps": Variable(np.dtype("int64")),
        }
        return Computation(
            spec.analysis.kind, program, variables | ending, self.arrays.axes(self.observed)
        )

    @property
    def rate_unit(self) -> str | None:
        unit = self.model.units.get("t")
        return unit and (f"1/{unit}" if unit.isalpha() else f"1/({unit})")
