"""A model's names, and the formulas that every kind has: terms, starts, outputs, requirements."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, reduce
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.finite import kept_finite
from sweepax.expressions.operations import as_truth
from sweepax.expressions.parser import KEYWORDS, NAME, Calls, Site, parse, parse_indexed
from sweepax.expressions.subscripts import Scope
from sweepax.kernels.context import Point
from sweepax.kernels.status import BOOKKEEPING
from sweepax.kernels.system import Vector
from sweepax.models.arrays import Arrays
from sweepax.models.randomness import Randomness
from sweepax.models.tables import WATCHED, Tables
from sweepax.models.terms import Terms
from sweepax.spec.indices import Key
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model

MAX_NAME = 240  # bytes. A variable is a folder in a store, whose name may have 255
_CONSTANT = "may use only parameters, and terms made of them"
_START = f"A start {_CONSTANT}"

Expressions = Collection[Expression]
Computed = Callable[[dict[str, Any]], Iterable[Any]]
Evaluate = Callable[[Expressions, Point, Any, Vector], Vector]
"""Gives the values of some formulas at a point, a time and a state."""


def _refuse_count(site: Site) -> NoReturn:
    raise InputError(
        f"{site.name} is for maps. In continuous time, write model.reactions and "
        'solver.method = "ssa"'
    )


_ONLY_IN_MAPS = dict.fromkeys(("poisson", "binomial"), _refuse_count)


class Formulas:
    """Holds a model's names, and parses and evaluates formulas in them."""

    def __init__(
        self,
        model: Model,
        dtype: np.dtype,
        more: Iterable[str],
        calls: Callable[["Formulas", str], Calls],
        reductions: bool,
    ) -> None:
        """A kind of model adds `more` names, and `calls` for a formula at a place in the spec.

        With `reductions`, a formula may take the mean, max or min of a whole grid.
        """
        self._calls, self._reductions = calls, reductions
        self.known: Mapping[str, float] = {}  # the parameters that no point of a sweep changes
        self.elements: list[str] = []  # of array parameters, that are set or swept
        self.arrays, keyed = Arrays(model), model
        _check_names(model := self.arrays.bare)
        numbers = {k: x for k, x in model.parameters.items() if k not in self.arrays.values}
        self.model, self.dtype = model.model_copy(update={"parameters": numbers}), dtype
        self.states = states_of(model)
        self.observed = [*self.states, *model.outputs]
        declared = [*model.parameters, *self.states, *model.define, *model.outputs, *model.indices]
        declared += model.noise
        self.added = [name for name in ("t", *more) if name not in declared]
        self.time = [name for name in self.added if name == "t"]
        self._names = dict.fromkeys(declared + self.added)
        # The state that each name like `x_init` is the start of.
        self.starts = {
            f"{s}_init": s
            for s in self.states
            if s in model.initial and f"{s}_init" not in declared
        }
        # The names whose values change along a run, other than the time.
        self.moving = [*self.states, *(name for name in self.added if name.endswith(")"))]
        # Those that a point carries beside the parameters, with their shapes.
        self.inputs = {name: self.arrays.shape(name) for name in model.noise}
        self.randomness = Randomness(self.inputs, self.inputs)
        self.moving += model.noise

        self.tables = Tables(model, dtype)
        self.guarded: dict[str, dict[str, Expression]] = {}  # the formulas that may call them
        outputs = self._parsed("outputs", keyed.outputs)
        # An output is a term too, unless a definition has its name.
        homes = dict.fromkeys(model.outputs, "outputs") | dict.fromkeys(model.define, "define")
        homes |= dict.fromkeys(model.reactions, "reactions")
        self.terms = Terms(
            outputs | self._parsed("define", keyed.define),
            {k: f"model.{x}" for k, x in homes.items()},
        )
        self.outputs = {name: self.tables.guarded(x, self.terms) for name, x in outputs.items()}
        self.tables.watch(outputs.values(), self.terms)
        self.initial = self.table("initial", keyed.initial)
        self.requires = self.table("requires", {text: text for text in model.requires})
        self.forbid("initial", self.initial, self.moving, _START)

    def parse(
        self,
        source: Any,
        place: str = "",
        scope: Scope | None = None,
        more: Iterable[str] = (),
        further: Calls | None = None,
    ) -> Expression:
        """Parses a formula, which may use `more` names and `further` calls than the model's."""
        calls = {**_ONLY_IN_MAPS, **self.randomness.calls(place), **self._calls(self, place)}
        names = {**self._names, **dict.fromkeys(more)} if more else self._names
        calls = {k: x for k, x in {**calls, **(further or {})}.items() if k not in names}
        calls |= self.tables.calls
        if self.model.indices:
            return parse_indexed(source, names, scope or self.arrays.scope, calls)
        return parse(source, names, self._reductions, calls)

    def table(self, table: str, sources: Mapping[str, Any]) -> dict[str, Expression]:
        parsed = self._parsed(table, sources)
        if not self.tables.bounded:
            return parsed
        self.guarded[table], condition = parsed, table == "requires"
        parsed = {name: self.tables.guarded(x, self.terms, condition) for name, x in parsed.items()}
        return self.tables.watching(parsed, self.terms) if table == "equations" else parsed

    def _parsed(self, table: str, sources: Mapping[str, Any]) -> dict[str, Expression]:
        if self.model.indices and table != "requires":
            return self.arrays.table(f"model.{table}", sources, self.parse, "reset" in table)
        parsed = {}
        for index, (name, source) in enumerate(sources.items()):
            place = f"model.{table}" + (f"[{index}]" if table == "requires" else f".{name}")
            if table == "define" and name in self.model.reactions:
                place = f"model.reactions.{name}.rate"
            with within(place):
                parsed[name] = self.parse(source, place)
        return parsed

    def forbid(
        self, table: str, expressions: Mapping[str, Expression], names: Iterable[str], why: str
    ) -> None:
        names = list(names)
        if self.terms.reach(expressions.values()).isdisjoint(names):
            return
        for key, expression in expressions.items():
            with within(f"model.{table}.{key}"):
                self.check_free_of(expression, names, why)

    def check_free_of(self, expression: Expression, names: Iterable[str], why: str) -> None:
        reach = self.terms.reach([expression])
        for name in (name for name in names if name in reach):
            raise InputError(f"depends on {'the state ' * (name in self.states)}{name!r}. {why}")

    def check_state(self, place: str, name: str) -> None:
        if name not in self.states:
            advice = suggestion(name, self.states)
            raise InputError(f"{place}: {brief(name)} is not a state. {advice}")

    def declares(self, name: str) -> bool:
        return name in self._names and name not in self.added

    def signal(self, source: str, condition: bool) -> Expression:
        """Parses a number or a `condition` that a run watches, and that must change along it."""
        expression = self.parse(source)
        if self.terms.is_condition(expression) != condition:
            wanted = "a number, not a comparison: for x = 1, write x - 1"
            raise InputError(f"expected {'a comparison, like x > 1' if condition else wanted}")
        if self.terms.reach([expression]).isdisjoint([*self.moving, *self.time]):
            raise InputError("it depends on no state, and so never changes")
        if not self.tables.watch([expression], self.terms):
            raise InputError("here only a periodic table can take a whole field's mean, max or min")
        return self.tables.guarded(expression, self.terms, condition) if condition else expression

    def constant(self, source: Any) -> Expression:
        expression = self.tables.guarded(self.parse(source), self.terms)
        self.check_free_of(expression, [*self.moving, *self.added], f"It {_CONSTANT}")
        return expression

    def admits(self, evaluate: Evaluate, point: Point, y: Vector) -> Array:
        verdicts = evaluate(self.requires.values(), point, 0.0, y)
        return reduce(jnp.logical_and, (as_truth(x).all() for x in verdicts), jnp.asarray(True))

    def evaluate(
        self, expressions: Expressions, point: Point, t: Any, y: Vector, more: Mapping[str, Any]
    ) -> Vector:
        """Evaluates formulas, given the states and `more` values of names that a kind added."""
        given = {name: x for name, x in {"t": t, **more}.items() if not self.declares(name)}
        if WATCHED in (used := self.terms.reach(expressions)):
            (given[WATCHED],) = self.evaluate([self.tables.watched_guard], point, t, y, more)
        given |= zip(self.states, y, strict=False)
        return self.finitely(partial(self.terms.evaluate, expressions), used, point, given)

    def finitely(
        self, values: Computed, used: Collection[str], point: Point, more: Mapping[str, Any]
    ) -> Vector:
        """Gives the `values` of some formulas, each with its limit where it would be 0/0."""
        given = (parameters := self.parameters(point)) | dict(more)
        arrays = {k: x for k, x in given.items() if k in used and isinstance(x, Array)}
        fixed = {k: arrays.pop(k) for k in parameters if k in arrays and k not in self.model.noise}

        def formulas(fixed: Point, moving: Point) -> Vector:
            return tuple(jnp.asarray(x, self.dtype) for x in values({**given, **fixed, **moving}))

        return kept_finite(formulas, fixed, arrays, self.known)

    def parameters(self, point: Point) -> dict[str, Any]:
        """Reads the parameters and inputs. Where a point holds no noise, that is zero."""
        values = {k: jnp.zeros(shape, self.dtype) for k, shape in self.randomness.noise.items()}
        values |= {name: point[name] for name in self.model.parameters}
        values |= {name: point[name] for name in self.inputs if name in point}
        for name, base in self.arrays.values.items():
            values[name] = self.overlaid(name, base, point, name, self.elements)
        return values

    def overlaid(self, name: str, base: Any, point: Point, key: str, keys: Iterable[str]) -> Any:
        """Gives the array `name`, with the point's value for those `keys` that are `key[…]`."""
        given = {Key.of(x): point[x] for x in keys if Key.of(x).name == key}
        return self.arrays.overlaid(name, base, given)


def states_of(model: Model) -> list[str]:
    return [*(getattr(model, _states_table(model)) or ()), *model.constraints]


def _states_table(model: Model) -> str:
    if "states" in MODEL_KINDS[model.kind].keys:
        return "states"
    return "initial" if callable(model.equations) else "equations"


def _check_names(model: Model) -> None:
    states = states_of(model)
    table = _states_table(model)
    if not states:
        raise InputError(f"model.{table}: a model needs at least one state")
    tables = {
        "indices": list(model.indices),
        "parameters": list(model.parameters),
        "tables": list(model.tables),
        table: states[: len(states) - len(model.constraints)],
        "constraints": list(model.constraints),
        "noise": model.noise,
        "define": [name for name in model.define if name not in model.reactions],
        "reactions": list(model.reactions),
        "outputs": [name for name in model.outputs if name not in model.define],
    }
    homes: dict[str, str] = {}
    for home, names in tables.items():
        for name in names:
            check_spelling(name, f"model.{home}")
            if name in homes:
                raise InputError(f"model.{home}.{name}: already declared in model.{homes[name]}")
            homes[name] = home
    for name in model.tables.keys() & {"t", "pi"}:
        raise InputError(f"model.tables.{name}: this name is reserved")
    for name in (*states, *model.outputs, *model.indices):
        if name in BOOKKEEPING:
            raise InputError(f"model.{homes[name]}.{name}: the results already use this name")
    _check_references(model, states, list(homes))


def check_spelling(name: str, place: str) -> None:
    if not NAME.fullmatch(name) or name.startswith("__") or len(name.encode()) > MAX_NAME:
        raise InputError(
            f"{place}: {brief(name)} can't be a name. Use up to {MAX_NAME} letters, digits and "
            "underscores, and don't start with a digit or two underscores"
        )
    if name in (*KEYWORDS, "t_end"):
        raise InputError(f"{place}.{name}: this name is reserved")


def _check_references(model: Model, states: list[str], declared: list[str]) -> None:
    for key, choices, what in (
        ("initial", states, "a state" if model.states else "a state with an equation"),
        ("equilibrium", states, "a state"),
        ("nonnegative", states, "a state"),
        ("angles", states, "a state"),
        ("units", [*declared, "t", *"xy" * bool(model.grid)], "declared"),
    ):
        for name in getattr(model, key):
            if name not in choices:
                advice = suggestion(name, choices)
                raise InputError(f"model.{key}: {brief(name)} is not {what}. {advice}")
    for name in states[bool(model.states) :]:  # a lattice's first state fills the rest
        if name not in model.initial:
            raise InputError(f"model.initial.{name}: every state needs a start")
