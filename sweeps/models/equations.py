"""A model, parsed and checked, and the `System` that it becomes."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.operations import as_truth
from sweepax.expressions.parser import parse
from sweepax.kernels.program import Point
from sweepax.kernels.system import Quantity, System, Vector
from sweepax.models.function import Function
from sweepax.models.names import check_names, states_of
from sweepax.models.terms import Terms
from sweepax.spec.schema import Model


class Equations:
    def __init__(self, model: Model, dtype: np.dtype) -> None:
        check_names(model)
        self._model, self._dtype = model, dtype
        self.states = states_of(model)
        self.observed = [*self.states, *model.outputs]
        declared = [*model.parameters, *self.states, *model.define, *model.outputs]
        self._time = [] if "t" in declared else ["t"]
        self._names = dict.fromkeys(declared + self._time)
        self.starts = {f"{s}_init": s for s in self.states if f"{s}_init" not in declared}

        self._outputs = self._parse("outputs", model.outputs)
        # An output is a term too, unless a definition has its name.
        homes = dict.fromkeys(model.outputs, "outputs") | dict.fromkeys(model.define, "define")
        self.terms = Terms(self._outputs | self._parse("define", model.define), homes)
        self._initial = self._parse("initial", model.initial)
        self._requires = self._parse("requires", {text: text for text in model.requires})
        self._guess = self._parse("equilibrium", model.equilibrium)
        for table, starts in (("initial", self._initial), ("equilibrium", self._guess)):
            for name, expression in starts.items():
                with within(f"model.{table}.{name}"):
                    self._check_constant(expression, "A start", self.states)

        self.function: Function | None = None
        if callable(model.equations):
            with within("model.equations"):
                self.function = Function(model.equations, self.states, [*model.parameters], dtype)
            self.autonomous = self.function.autonomous
        else:
            self._slopes = self._parse("equations", model.equations)
            self.autonomous = self.terms.reach(self._slopes.values()).isdisjoint(self._time)

    def system(self) -> System:
        return System(
            start=self._start,
            rhs=jax.jit(self._rhs),  # traced once, however many stages call it
            observe=self._observe,
            admits=self._admits,
            nonnegative=tuple(name in self._model.nonnegative for name in self.states),
            autonomous=self.autonomous,
            discrete=self._model.discrete,
            guess=self._equilibrium,
        )

    def unit(self, name: str) -> str | None:
        """Of anything that can be swept."""
        return self._model.units.get({**self.starts, "t_end": "t"}.get(name, name))

    def quantity(self, source: str) -> Quantity:
        """An expression whose value changes along a run."""
        expression = parse(source, self._names)
        if self.terms.is_condition(expression):
            raise InputError("expected a number, not a comparison: for x = 1, write x - 1")
        if self.terms.reach([expression]).isdisjoint([*self.states, *self._time]):
            raise InputError("it depends on no state, and so never changes")
        return lambda point, t, y: self._vector(self._evaluate([expression], point, t, y))[0]

    def constant(self, source: Any) -> Callable[[Point], Array]:
        expression = parse(source, self._names)
        self._check_constant(expression, "It", [*self.states, *self._time])
        return lambda point: self._vector(self._evaluate([expression], point, 0.0, ()))[0]

    def _parse(self, table: str, sources: Mapping[str, Any]) -> dict[str, Expression]:
        parsed = {}
        for index, (name, source) in enumerate(sources.items()):
            with within(f"model.{table}" + (f"[{index}]" if table == "requires" else f".{name}")):
                parsed[name] = parse(source, self._names)
        return parsed

    def _check_constant(self, expression: Expression, what: str, changing: list[str]) -> None:
        reach = self.terms.reach([expression])
        for name in (name for name in changing if name in reach):
            cause = "time" if name in self._time else f"the state {name!r}"
            raise InputError(
                f"depends on {cause}. {what} may use only parameters, and terms made of them"
            )

    def _start(self, point: Point) -> Vector:
        given = {state: point[key] for key, state in self.starts.items() if key in point}
        rest = {name: start for name, start in self._initial.items() if name not in given}
        given |= zip(rest, self._evaluate(rest.values(), point, 0.0, ()), strict=True)
        return self._vector(given[name] for name in self.states)

    def _equilibrium(self, point: Point) -> Vector:
        guesses = self._evaluate(self._guess.values(), point, 0.0, ())
        given = dict(
            zip([*self.states, *self._guess], [*self._start(point), *guesses], strict=True)
        )
        return self._vector(given[name] for name in self.states)

    def _rhs(self, point: Point, t: Array, y: Vector) -> Vector:
        if self.function:
            return self._vector(self.function(t, y, self._parameters(point)))
        return self._vector(self._evaluate(self._slopes.values(), point, t, y))

    def _observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        outputs = self._vector(self._evaluate(self._outputs.values(), point, t, y))
        return dict(zip(self.observed, y + outputs, strict=True))

    def _admits(self, point: Point, y: Vector) -> Array:
        verdicts = map(as_truth, self._evaluate(self._requires.values(), point, 0.0, y))
        return reduce(jnp.logical_and, verdicts, jnp.asarray(True))

    def _evaluate(
        self, expressions: Collection[Expression], point: Point, t: Any, y: Vector
    ) -> list[Any]:
        given = self._parameters(point) | dict.fromkeys(self._time, t)
        return self.terms.evaluate(expressions, given | dict(zip(self.states, y, strict=False)))

    def _parameters(self, point: Point) -> dict[str, Array]:
        return {name: point[name] for name in self._model.parameters}

    def _vector(self, values: Iterable[Any]) -> Vector:
        return tuple(jnp.asarray(value, self._dtype) for value in values)
