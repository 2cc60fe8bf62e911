"""A model whose states, as a kernel holds them, may be arrays and packs."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression
from sweepax.expressions.rolling import Bank, Rolled
from sweepax.kernels.context import Point
from sweepax.kernels.program import followed_by
from sweepax.kernels.system import Shapes, Vector
from sweepax.models.computation import Computation
from sweepax.models.kind import ModelKind
from sweepax.models.packing import Packing, unpacking
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model, Spec

MAX_STATES = 1_000_000


class Packed(ModelKind):
    """A `Vector` of its states has an element for each of `packing.leaves`."""

    def __init__(self, model: Model, dtype: np.dtype) -> None:
        super().__init__(model, dtype)
        if self.dimension > MAX_STATES:
            raise InputError(
                f"model: it has {self.dimension:,} states; the limit is {MAX_STATES:,}"
            )
        written = isinstance(model.equations, dict)
        self.slopes = self.table("equations", model.equations) if written else {}
        self.add_states()
        self.packing = Packing("states", self.states, self._kind)
        self.seen = Packing(
            "outputs", [*self.outputs], lambda x: None if x in self.arrays.dims else 0
        )
        self.elements: list[str] = []  # of array parameters, that are set or swept
        self._plans: dict[Hashable, Rolled] = {}

    def add_states(self) -> None:
        """Any that the model needs beside those that it declares, once its equations are read."""

    def _kind(self, name: str) -> Hashable:
        """A clock is kept apart, since a kink in it must be found, as one in time is."""
        if name in self.arrays.dims:
            return None
        own = self.slopes.get(name)
        clock = own is not None and self._on_states.isdisjoint(own.names)
        return name in self.model.nonnegative, tuple(self.model.angles.get(name, ())), clock

    @cached_property
    def _on_states(self) -> set[str]:
        return self.terms.following(self.states)

    @property
    def shapes(self) -> Shapes:
        packs = self.packing.packs
        return tuple(
            (len(packs[x]),) if x in packs else self.arrays.shape(x) for x in self.packing.leaves
        )

    @property
    def step_cost(self) -> float:
        formulas = *self.slopes.values(), *self.terms.needed(self.slopes.values()).values()
        return super().step_cost + 1e-8 * sum(x.terms for x in formulas)

    def settable(self, names: Iterable[str]) -> list[str]:
        arrays = {x: x for x in self.arrays.values}
        arrays |= {key: x for key, x in self.starts.items() if x in self.arrays.dims}
        named: dict[Any, str] = {}
        for text, key in ((x, Key.of(x)) for x in names if Key.of(x).name in arrays):
            with within(text):
                place = key.name, self.arrays.place(arrays[key.name], key)
                if named.setdefault(place, text) != text:
                    raise InputError(f"it is the same element as {named[place]}")
        self.elements = [x for x in named.values() if Key.of(x).name in self.arrays.values]
        return list(dict.fromkeys([*super().settable(names), *arrays, *named.values()]))

    def parameters(self, point: Point) -> dict[str, Any]:
        values = super().parameters(point)
        for name, base in self.arrays.values.items():
            values[name] = self.arrays.overlaid(name, base, _given(point, name, self.elements))
        return values

    def started(self, point: Point, others: Mapping[str, Expression]) -> Vector:
        """The start, but for the states that have `others`."""
        formulas = self._initial | dict(others)
        y = self.evaluate([formulas[x] for x in self.states], point, 0.0, (), packing=self.packing)
        new, keys = {}, {Key.of(key).name for key in point}
        for key, name in self.starts.items():
            if key in keys and name not in others:
                own = self.packing.pick(name, y)
                array = name in self.arrays.dims
                given = _given(point, key, point)
                new[name] = self.arrays.overlaid(name, own, given) if array else point[key]
        return self.packing.updated(y, new)

    def observe(self, point: Point, t: Array, y: Vector) -> dict[str, Array]:
        outputs = self.evaluate(self.outputs.values(), point, t, y, packing=self.seen)
        return dict(zip(self.packing.leaves + self.seen.leaves, y + outputs, strict=True))

    def evaluate(
        self,
        expressions: Collection[Expression],
        point: Point,
        t: Any,
        y: Vector,
        more: Mapping[str, Any] | None = None,
        packing: Packing | None = None,
    ) -> Vector:
        """Given the `packing` of the names that they are for, the values are its leaves."""
        if not (self.packing.packs or (packing and packing.packs)):
            return super().evaluate(expressions, point, t, y, more)
        plan, states = self._plan(expressions), dict(zip(self.packing.leaves, y, strict=False))

        def values(given: dict[str, Any]) -> Iterable[Any]:
            bank = Bank(given, self.dtype)
            for pack in self.packing.packs.keys() & given.keys():
                bank.add_row(self.packing.packs[pack], given[pack])
            plan(bank)
            if not packing:
                return [bank[f"={k}"] for k in range(len(expressions))]
            own = {name: f"={k}" for k, name in enumerate(packing.names)}
            return [
                bank.gathered(np.array([own[x] for x in packing.packs[leaf]]))
                if leaf in packing.packs
                else bank[own[leaf]]
                for leaf in packing.leaves
            ]

        used = self.terms.reach(expressions) | self.packing.packs.keys()
        return self.finitely(values, used, point, {"t": t}, states)

    def _plan(self, expressions: Collection[Expression]) -> Rolled:
        if (key := tuple(expressions)) not in self._plans:
            formulas = self.terms.needed(key) | {f"={k}": x for k, x in enumerate(key)}
            self._plans[key] = Rolled(
                formulas, (k for k, x in formulas.items() if self._has_arrays(x))
            )
        return self._plans[key]

    def _has_arrays(self, formula: Expression) -> bool:
        return bool(formula.shape or formula.terms) or not self.arrays.dims.keys().isdisjoint(
            formula.names
        )

    def computation(self, spec: Spec, program: Any, *dims: str) -> Computation:
        return self.unpacked(super().computation(spec, program, *dims))

    def unpacked(self, computation: Any) -> Computation:
        """With its results under the names that the model declares."""
        packs = self.packing.packs | self.seen.packs
        if not (packs or self.arrays.dims):
            return computation
        return replace(computation, program=followed_by(computation.program, unpacking(packs)))


def _given(point: Point, name: str, keys: Iterable[str]) -> dict[Key, Array]:
    return {Key.of(key): point[key] for key in keys if Key.of(key).name == name}
