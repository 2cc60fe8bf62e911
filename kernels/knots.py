"""Reads tables as functions: which interval between knots a number is in, and its value there.

Two primitives keep a table's numbers out of the jaxpr, so that no code grows with its length.
Both act on each element, and count in floating point, as the modes of switches do.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_BUCKETS = 2  # for each knot, so that even knots have at most one to a bucket
_NUDGE = 2  # roundings. So 0.3*3 has reached the knot at 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Column:
    values: np.ndarray

    def __getitem__(self, row: Array) -> Array:
        """Reads a row. One beyond either end is the one at that end."""
        return _entry.bind(row, column=self)


class Knots:
    """Interval k begins at `starts[k]`. With a `period` they repeat, and the count goes on.

    Without one, the first and the last have no outer end.
    """

    def __init__(self, starts: np.ndarray, period: float | None) -> None:
        self.period, self.size, self._first = period, len(starts), float(starts[0])
        self._eps = float(np.finfo(starts.dtype).eps)
        last = self._first + period if period else np.inf
        self._starts = Column(np.append(starts, last).astype(starts.dtype))
        span = period or float(starts[-1]) - self._first or 1.0
        # A bucket says where to begin the search. It is widened by what rounding may do.
        self._scale = _BUCKETS * self.size / span
        edges = self._first + np.arange(_BUCKETS * self.size + 1) / self._scale
        slack = 8 * self._eps * np.abs(edges).max()
        low, high = (
            np.searchsorted(starts[1:], x, "right") for x in (edges[:-1] - slack, edges[1:] + slack)
        )
        self._buckets = Column(low.astype(starts.dtype))
        self._depth = int((high - low).max()).bit_length()

    def interval(self, u: Array) -> Array:
        """Finds the interval of `u` in what the finder of switches sees as one operation."""
        return _interval.bind(u, knots=self)

    def search(self, u: Array) -> Array:
        """Finds the interval of `u` in plain operations."""
        u = u + _NUDGE * self._eps * jnp.abs(u)
        if not (period := self.period):
            return self._row_at(u)
        cycle = jnp.floor((u - self._first) / period)
        within = u - cycle * period  # a compiler may divide by way of the reciprocal
        cycle += jnp.where(
            within >= self._first + period, 1, jnp.where(within < self._first, -1, 0)
        )
        return jnp.where(jnp.isfinite(u), cycle * self.size + self._row_at(u - cycle * period), 0)

    def _row_at(self, u: Array) -> Array:
        row = self._buckets[(u - self._first) * self._scale]
        for stride in (2**k for k in reversed(range(self._depth))):
            row = jnp.where(u >= self._starts[row + stride], row + stride, row)
        return jnp.minimum(row, self.size - 1)

    def row(self, interval: Array) -> Array:
        return interval - self._cycle(interval) * self.size if self.period else interval

    def start(self, interval: Array) -> Array:
        own = self._starts[self.row(interval)]
        return own + self._cycle(interval) * self.period if self.period else own

    def bounds(self, interval: Array) -> tuple[Array, Array]:
        ends = self.start(interval), self.start(interval + 1)
        low, high = (x * (1 - _NUDGE * self._eps * jnp.sign(x)) for x in ends)
        return low if self.period else jnp.where(interval > 0, low, -jnp.inf), high

    def _cycle(self, interval: Array) -> Array:
        return jnp.floor((interval + 0.5) / self.size)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Holds a value at the start of each interval and, unless it is held there, a slope."""

    knots: Knots
    values: Column
    slopes: Column | None

    def __call__(self, u: Any) -> Array:
        u = jnp.asarray(u, self.values.values.dtype)
        interval = self.knots.interval(u)
        row = self.knots.row(interval)
        if self.slopes is None:
            return jnp.where(jnp.isfinite(u), self.values[row], jnp.nan)
        return self.values[row] + self.slopes[row] * (u - self.knots.start(interval))


def _read(row: Array, *, column: Column) -> Array:
    place = jnp.where(row > 0, jnp.minimum(row, len(column.values) - 1), 0).astype(np.int32)
    return jnp.asarray(column.values).at[place].get(mode="promise_in_bounds")


def _stepwise(name: str, function: Any) -> Primitive:
    """Makes a primitive that acts on each element, and has no derivative."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x, **keys: jax.jit(partial(function, **keys))(x))
    primitive.def_abstract_eval(lambda x, **_: x.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, None)
    return primitive


_entry = _stepwise("table_entry", _read)
_interval = _stepwise("table_interval", lambda u, *, knots: knots.search(u))
