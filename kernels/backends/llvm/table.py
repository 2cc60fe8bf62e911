"""Arranges a batch's points, states, samples and results as columns, with an entry a point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweepax.kernels.backends.llvm.arrays import is_small
from sweepax.kernels.jaxpr.tracing import Traced
from sweepax.kernels.program import Values


@dataclass(frozen=True)
class Column:
    """Holds one element of a small value, or all of a large one: for each point, or shared."""

    index: int
    dtype: np.dtype
    shared: bool = False
    shape: tuple[int, ...] = ()  # of a large value

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check(self, values: np.ndarray, count: int) -> None:
        if values.shape != (() if self.shared else (count, *self.shape)):
            raise ValueError(f"values of shape {values.shape} don't fit the compiled kernel")


class Table:
    """Numbers the columns. A small value is an array of them in its own shape."""

    def __init__(self, traced: Traced, example: Values) -> None:
        self.size = 0
        inputs = zip(traced.init.in_avals, traced.names, strict=True)
        self.point = [self._value(aval, example[name].ndim == 0) for aval, name in inputs]
        *self.state, self.done = map(self._value, traced.init.out_avals)
        row = traced.read.out_avals if traced.read else traced.step.out_avals[len(self.state) + 2 :]
        self.samples = list(map(self._value, row))
        self.results = [self._value(aval) for aval in traced.finish.out_avals]

    @property
    def held(self) -> int:
        """Tells how many numbers of its own a point has while it runs."""
        return sum(column.size for column in flat(self.point + self.state) if not column.shared)

    @property
    def is_looped(self) -> bool:
        return any(column.shape for column in flat(self.point + self.state))

    def _value(self, aval: Any, shared: bool = False) -> np.ndarray:
        if is_small(aval.shape):
            columns = [Column(self.size + i, aval.dtype, shared) for i in range(aval.size)]
            value = np.array(columns, object).reshape(aval.shape)
        else:
            value = np.array(Column(self.size, aval.dtype, shared, aval.shape), object)
        self.size += value.size
        return value


def shape_of(value: np.ndarray) -> tuple[int, ...]:
    return value.shape or value.item().shape


def flat(values: Sequence[Any]) -> list[Any]:
    """Lists the elements of small values. A large value stays whole."""
    return [element for value in values for element in getattr(value, "flat", [value])]


def arrange(values: Sequence[np.ndarray], lanes: Mapping[Column, Any]) -> list[Any]:
    return [
        np.array([lanes[c] for c in v.flat], object).reshape(v.shape)
        if shape_of(v) == v.shape
        else lanes[v.item()]
        for v in values
    ]


def points_first(columns: np.ndarray, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Turns an array of (elements, points, any rows) into a value of `shape` for each point."""
    array = np.moveaxis(columns[:, :count], 0, -1)
    return array.reshape(*array.shape[:-1], *shape)
