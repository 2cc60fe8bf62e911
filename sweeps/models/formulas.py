"""What models of every kind share: names, terms, starts, outputs and requirements."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.finite import kept_finite
from sweepax.expressions.operations import as_truth
from sweepax.expressions.parser import Calls, parse, parse_indexed
from sweepax.expressions.subscripts import Scope
from sweepax.kernels.context import Point
from sweepax.kernels.system import Quantity, Vector
from sweepax.models.arrays import Arrays
from sweepax.models.names import check_names, states_of
from sweepax.models.randomness import Randomness
from sweepax.models.tables import WATCHED, Tables
from sweepax.models.terms import Terms
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model


class Formulas:
    """`more` are the names that a kind of model adds, unless the model declares them itself."""

    autonomous = True
    reductions = False  # whether expressions may take the mean, max or min of a whole grid
    fingerprint: str | None = None  # of a Python function
    known: Mapping[str, float] = {}  # the parameters that no point of a sweep changes

    def __init__(self, model: Model, dtype: np.dtype, more: Iterable[str] = ()) -> None:
        self.arrays, keyed = Arrays(model), model
        check_names(model := self.arrays.bare)
        numbers = {k: x for k, x in model.parameters.items() if k not in self.arrays.values}
        self.model, self.dtype = model.model_copy(update={"parameters": numbers}), dtype
        self.states = states_of(model)
        self.observed = [*self.states, *model.outputs]
        declared = [*model.parameters, *self.states, *model.define, *model.outputs, *model.indices]
        declared += model.noise
        self.added = [name for name in ("t", *more) if name not in declared]
        self.time = [name for name in self.added if name == "t"]
        self._names = dict.fromkeys(declared + self.added)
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
        self.terms = Terms(outputs | self._parsed("define", keyed.define), homes)
        self.outputs = {name: self.tables.guarded(x, self.terms) for name, x in outputs.items()}
        self.tables.watch(outputs.values(), self.terms)
        self._initial = self.table("initial", keyed.initial)
        self.requires = self.table("requires", {text: text for text in model.requires})
        self.forbid("initial", self._initial, self.moving, _START)

    def calls(self, place: str) -> Calls:
        """The functions that it adds, for a formula at this place in the spec, if that is known."""
        return self.randomness.calls(place)

    def parse(self, source: Any, place: str = "", scope: Scope | None = None) -> Expression:
        calls = {name: x for name, x in self.calls(place).items() if name not in self._names}
        calls |= self.tables.calls
        if self.model.indices:
            return parse_indexed(source, self._names, scope or self.arrays.scope, calls)
        return parse(source, self._names, self.reductions, calls)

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

    def declares(self, name: str) -> bool:
        return name in self._names and name not in self.added

    def unit(self, name: str) -> str | None:
        """Of anything that can be swept."""
        name = Key.of(name).name
        return self.model.units.get({**self.starts, "t_end": "t"}.get(name, name))

    def quantity(self, source: str, condition: bool = False) -> Quantity:
        """An expression whose value changes along a run."""
        expression = self.parse(source)
        if self.terms.is_condition(expression) != condition:
            wanted = "a number, not a comparison: for x = 1, write x - 1"
            raise InputError(f"expected {'a comparison, like x > 1' if condition else wanted}")
        if self.terms.reach([expression]).isdisjoint([*self.moving, *self.time]):
            raise InputError("it depends on no state, and so never changes")
        if not self.tables.watch([expression], self.terms):
            raise InputError("here only a periodic table can take a whole field's mean, max or min")
        if condition:
            expression = self.tables.guarded(expression, self.terms, condition)
        return lambda point, t, y: self.evaluate([expression], point, t, y)[0]

    def constant(self, source: Any) -> Callable[[Point], Array]:
        expression = self.tables.guarded(self.parse(source), self.terms)
        self.check_free_of(expression, [*self.moving, *self.added], f"It {_CONSTANT}")
        return lambda point: self.evaluate([expression], point, 0.0, ())[0]

    def initial(self, point: Point) -> dict[str, Array]:
        given = {state: point[key] for key, state in self.starts.items() if key in point}
        rest = {name: start for name, start in self._initial.items() if name not in given}
        return given | dict(zip(rest, self.evaluate(rest.values(), point, 0.0, ()), strict=True))

    def observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        outputs = self.evaluate(self.outputs.values(), point, t, y)
        return dict(zip(self.observed, y + outputs, strict=True))

    def admits(self, point: Point, y: Vector) -> Array:
        verdicts = self.evaluate(self.requires.values(), point, 0.0, y)
        return reduce(jnp.logical_and, (as_truth(x).all() for x in verdicts), jnp.asarray(True))

    def evaluate(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Any,
        y: Vector,
        more: Mapping[str, Any] | None = None,
    ) -> Vector:
        states = dict(zip(self.states, y, strict=False))
        more = self.surroundings(point, y) if more is None else more
        values = partial(self.terms.evaluate, expressions)
        return self.finitely(values, self.terms.reach(expressions), point, {"t": t, **more}, states)

    def finitely(
        self,
        values: Callable[[dict[str, Any]], Iterable[Any]],
        used: Collection[str],
        point: Point,
        more: Mapping[str, Any],
        states: Mapping[str, Array],
    ) -> Vector:
        """The `values` of some formulas, each with its limit where it would be 0/0."""
        added = {name: value for name, value in more.items() if name in self.added}
        if WATCHED in used:
            guard, y = self.tables.watched_guard, tuple(states.values())
            (added[WATCHED],) = self.evaluate([guard], point, more["t"], y, more)
        given = (parameters := self.parameters(point)) | added | dict(states)
        arrays = {k: x for k, x in given.items() if k in used and isinstance(x, Array)}
        moves = self.inputs.keys() & self.moving if self.inputs else ()
        fixed = {k: arrays.pop(k) for k in parameters if k in arrays and k not in moves}

        def formulas(fixed: Point, moving: Point) -> Vector:
            return tuple(jnp.asarray(x, self.dtype) for x in values({**given, **fixed, **moving}))

        return kept_finite(formulas, fixed, arrays, self.known)

    def surroundings(self, point: Point, y: Vector) -> Mapping[str, Any]:
        """The values of the names that a kind of model adds."""
        return {}

    def parameters(self, point: Point) -> dict[str, Array]:
        """With those of the `inputs` that this point has."""
        inputs = {name: point[name] for name in self.inputs if name in point}
        return {name: point[name] for name in self.model.parameters} | inputs


_CONSTANT = "may use only parameters, and terms made of them"
_START = f"A start {_CONSTANT}"
