"""Handles a model's arrays: their shapes, their formulas, and elements that are set or swept."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Expression, apply
from sweepax.expressions.subscripts import Scope, replacing
from sweepax.spec.arrays import check_declared
from sweepax.spec.indices import Key, declared, labels_of
from sweepax.spec.schema import Model
from sweepax.storage.layout import Axis

MAX_ELEMENTS = 1_000_000  # in an array state, term or output
_MASKED = 4  # elements of a matrix, beyond which it is copied to set them

Parse = Callable[[Any, str, Scope], Expression]
"""From a formula, its place in the spec, and the indices that its key binds."""


class Arrays:
    """`bare` is the model with each name in place of its keys, and `values` the parameters."""

    def __init__(self, model: Model) -> None:
        labels = labels_of(model.indices)
        states = "equations" if isinstance(model.equations, dict) else "initial"
        tables = ("parameters", states, "define", "outputs")
        dims = {
            k: x for table in tables for k, x in declared(getattr(model, table), labels).items()
        }
        dims |= declared(noise := dict.fromkeys(model.noise), labels)
        self.scope, self.dims = Scope(labels, dims), dims
        self.values = {Key.of(k).name: x for k, x in model.parameters.items() if np.ndim(x)}
        for table in tables[1:]:
            self._check(table, getattr(model, table))
        self._check("noise", noise)
        names = {*tables, "initial", "equilibrium", "units", "angles"}
        bare: Any = {x: {Key.of(k).name: v for k, v in getattr(model, x).items()} for x in names}
        for listed in ("nonnegative", "noise"):
            bare[listed] = [Key.of(key).name for key in getattr(model, listed)]
        self.bare = model.model_copy(update=bare)

    def _check(self, table: str, sources: Mapping[str, Any]) -> None:
        for text, key in ((text, Key.of(text)) for text in sources):
            with within(f"model.{table}.{text}"):
                if key.subscripts:
                    check_declared(key, self.scope)
                if (size := math.prod(self.shape(key.name))) > MAX_ELEMENTS:
                    raise InputError(f"it has {size:,} elements; the limit is {MAX_ELEMENTS:,}")

    def shape(self, name: str) -> tuple[int, ...]:
        return self.scope.shape(self.dims.get(name, ()))

    def axes(self, names: Collection[str]) -> dict[str, Axis]:
        """Gives the dimensions of these results."""
        used = dict.fromkeys(index for name in names for index in self.dims.get(name, ()))
        return {index: Axis(np.array(self.scope.labels[index])) for index in used}

    def table(
        self, place: str, sources: Mapping[str, Any], parse: Parse, kept: bool = False
    ) -> dict[str, Expression]:
        """Gives one expression for each name. If they are `kept`, other elements don't change."""
        keys = {text: Key.of(text) for text in sources}
        parsed: dict[str, Any] = dict.fromkeys(key.name for key in keys.values())
        for text, key in sorted(keys.items(), key=lambda x: self._fixed(x[1])):  # the widest first
            with within(own := f"{place}.{text}"):
                whole = parsed[key.name]
                parsed[key.name] = self._entry(key, sources[text], whole, parse, own, kept)
        return parsed

    def _fixed(self, key: Key) -> int:
        return sum(subscript not in self.scope.labels for subscript in key.subscripts)

    def _entry(
        self, key: Key, source: Any, whole: Expression | None, parse: Parse, place: str, kept: bool
    ) -> Expression:
        dims, shape = self.dims.get(key.name, ()), self.shape(key.name)
        where, scope = key.within(dims, self.scope) if key.subscripts else ((), self.scope)
        listed = isinstance(source, np.ndarray)
        part = Expression(source) if listed else parse(source, place, scope)
        if not self._fixed(key):
            if whole:
                raise InputError(f"{key.name} is given twice")
            return replace(part, shape=shape)
        if not (whole or kept):
            raise InputError(f'the other elements need one too, as in "{Key(key.name, dims)}"')
        whole = whole or Expression(key.name)
        tree = apply(replacing(where, shape), whole.tree, part.tree)
        return Expression(tree, shape, whole.terms + part.terms)

    def place(self, name: str, key: Key) -> tuple[Any, ...]:
        """Finds the element of the array `name` that `key` sets, or all if it has no subscript."""
        if not key.subscripts:
            return ()
        where, scope = key._replace(name=name).within(self.dims[name], self.scope)
        if scope.bound:
            raise InputError(f"it is many numbers. Name one, or write {key.name} for all alike")
        return where

    def overlaid(self, name: str, base: Any, given: Mapping[Key, Any]) -> Any:
        """Gives an array with the `given` numbers in place of its own."""
        places = {self.place(name, key): value for key, value in given.items()}
        if () in places:
            base = jnp.broadcast_to(places.pop(()), self.shape(name))
        if not places:
            return base
        if not isinstance(base, np.ndarray) or base.ndim == 1 or len(places) > _MASKED:
            at = tuple(np.transpose([*places]))
            return jnp.asarray(base).at[at].set(jnp.stack([*places.values()]))
        # As a factor, which leaves a sparse matrix visibly sparse.
        factor: Any = 1.0
        base = base.copy()
        for at, value in places.items():
            base[at], mask = 1, np.zeros(base.shape, bool)
            mask[at] = True
            factor = jnp.where(mask, value, factor)
        return base * factor
