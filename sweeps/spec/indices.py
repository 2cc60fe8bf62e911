"""Reads a model's indices, and the keys that have subscripts."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.parser import check_alike, position
from sweepax.expressions.subscripts import Labels, Scope
from sweepax.spec.values import number

MAX_SIZE = 1_000_000
_KEY = re.compile(r"\s*([^\[\]]*?)\s*\[([^\[\]]*)\]\s*")


def _index(value: Any) -> int | str | list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str):
        return value
    listed = isinstance(value, list | tuple | range)
    size = len(value) if listed else number(value)
    if size % 1 or not 1 <= size <= MAX_SIZE:
        raise ValueError(f"an index needs a whole number of values from 1 to {MAX_SIZE:,}")
    if not listed:
        return int(size)
    words = all(isinstance(label, str) for label in value)
    labels = [x.strip() if words else x if type(x) is int else number(x) for x in value]
    if len(set(labels)) < size:
        raise ValueError(
            f"the label {brief(next(x for x in labels if labels.count(x) > 1))} repeats"
        )
    return labels


Index = Annotated[Any, PlainValidator(_index)]
"""An index is a size, a list of labels, or another index's name."""


def labels_of(indices: Mapping[str, Any]) -> dict[str, Labels]:
    labels: dict[str, Labels] = {}
    for name, value in indices.items():
        for _ in indices:
            if isinstance(value, str) and value not in indices:
                advice = suggestion(value, [x for x in indices if x != name])
                raise InputError(f"model.indices.{name}: {brief(value)} is not an index. {advice}")
            value = indices[value] if isinstance(value, str) else value
        if isinstance(value, str):
            raise InputError(f"model.indices.{name}: it is defined by itself. Give it a size")
        labels[name] = tuple(range(value) if isinstance(value, int) else value)
    return labels


class Key(NamedTuple):
    name: str
    subscripts: tuple[str, ...] = ()

    @classmethod
    def of(cls, text: str) -> "Key":
        found = _KEY.fullmatch(text)
        return cls(found[1], tuple(x.strip() for x in found[2].split(","))) if found else cls(text)

    def __str__(self) -> str:
        return f"{self.name}[{','.join(self.subscripts)}]" if self.subscripts else self.name

    def is_whole(self, labels: Mapping[str, Labels]) -> bool:
        """Tells whether the key is for every element of an array."""
        return bool(self.subscripts) and all(x in labels for x in self.subscripts)

    def within(self, dims: tuple[str, ...], scope: Scope) -> tuple[tuple[Any, ...], Scope]:
        """Gives the key's part of an array with these `dims`, and a scope that binds it."""
        if len(self.subscripts) != len(dims):
            declared = f"is declared as {Key(self.name, dims)}" if dims else "is not an array"
            raise InputError(f"{self.name} {declared}")
        bound = tuple(x for x in self.subscripts if x in scope.labels)
        if len(set(bound)) < len(bound):
            raise InputError('an index can stand only once in a key. Add another, as in j = "i"')
        where: list[Any] = []
        for subscript, dim in zip(self.subscripts, dims, strict=True):
            if subscript in bound:
                check_alike(subscript, dim, scope)
            where.append(slice(None) if subscript in bound else position(subscript, dim, scope))
        return tuple(where), scope._replace(bound=bound)


def declared(table: Mapping[str, Any], labels: Mapping[str, Labels]) -> dict[str, tuple[str, ...]]:
    """Gives the arrays in a table, each with its indices."""
    return {key.name: key.subscripts for key in map(Key.of, table) if key.is_whole(labels)}
