"""Defines the operations of indexed formulas: subscripts, reductions, and elements that differ.

A value has an axis for each index that is bound where it stands, of length 1 if it doesn't depend
on that index. A number has none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sweepax.expressions.operations import Operation, as_number

Labels = tuple[Any, ...]


class Scope(NamedTuple):
    """A scope holds the indices and arrays that a formula may refer to."""

    labels: Mapping[str, Labels]  # of each index: its own, or else 0, 1, …
    dims: Mapping[str, tuple[str, ...]]  # the indices that each array was declared with
    bound: tuple[str, ...] = ()

    def shape(self, indices: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.labels[index]) for index in indices)

    def axis(self, index: str) -> int:
        """Gives the axis of the index's innermost binding."""
        return len(self.bound) - 1 - self.bound[::-1].index(index)

    def counting(self, index: str) -> np.ndarray:
        shape = [1] * len(self.bound)
        shape[self.axis(index)] = -1
        return np.arange(float(len(self.labels[index]))).reshape(shape)


class Linear(Operation):
    """A linear operation only picks, moves or adds up the elements of its arguments."""


@dataclass(frozen=True)
class Subscript(Linear):
    """A subscript is `own` if it picks the very element that the formula is for."""

    own: bool = field(default=False, compare=False)


def _module(x: Any) -> Any:
    return np if isinstance(x, np.ndarray | float) else jnp


def subscript(places: Sequence[np.ndarray], shape: Sequence[int], own: bool) -> Subscript:
    """Makes the operation that takes `places` along each axis of an array of this `shape`."""
    axes = [np.flatnonzero(np.greater(x.shape, 1)) for x in places]
    used = np.concatenate(axes).tolist()
    result = np.broadcast_shapes(*(x.shape for x in places)) if used else ()

    def pick(x: Any) -> Any:
        xp = _module(x)
        if len(used) > len(set(used)) or any(len(axis) > 1 for axis in axes):
            return x[tuple(places)].reshape(result)
        for axis, (at, size) in enumerate(zip(places, shape, strict=True)):
            x = _along(x, at.ravel(), axis, size)
        kept = x.reshape([size for size in x.shape if size > 1])
        return xp.transpose(kept, np.argsort(used).tolist()).reshape(result)

    return Subscript("n", pick, pick, own)


def _along(x: Any, at: np.ndarray, axis: int, size: int) -> Any:
    """Takes positions along one axis, by a slice if it can, since that needs no table."""
    first, xp = int(at[0]), _module(x)
    if np.array_equal(at, first + np.arange(len(at))):
        return x if len(at) == size else x[(slice(None),) * axis + (slice(first, first + len(at)),)]
    if np.array_equal(at, (first + np.arange(size)) % size):
        return xp.roll(x, -first, axis)
    where = (slice(None),) * axis + (at,)
    keys: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return x[where] if xp is np else x.at[where].get(**keys)


def taken(x: Any, places: np.ndarray) -> Any:
    """Takes elements of a one-dimensional array, in the shape of `places`."""
    return _along(x, places.ravel(), 0, len(x)).reshape(places.shape)


def reduction(name: str, sizes: tuple[int, ...]) -> Operation:
    """Reduces the last axes, which have these `sizes` even where a value is constant along them."""

    def combine(x: Any) -> Any:
        xp, count = _module(x), len(sizes)
        x = xp.broadcast_to(x, (*np.shape(x)[:-count], *sizes))
        return getattr(xp, name)(x, axis=tuple(range(-count, 0)))

    return (Linear if name in ("sum", "mean") else Operation)("n", combine, combine)


def replacing(where: tuple[Any, ...], shape: tuple[int, ...]) -> Operation:
    """Makes the operation that puts other values at `where`, in an array of this `shape`."""

    def replace(whole: Any, part: Any) -> Any:
        if _module(whole) is np and _module(part) is np:
            whole = np.array(np.broadcast_to(whole, shape))
            whole[where] = part
            return whole
        return jnp.broadcast_to(jnp.asarray(as_number(whole)), shape).at[where].set(part)

    return Linear("nn", replace, replace)
