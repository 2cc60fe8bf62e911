"""Holds small arrays, and the table of primitives that combine their elements.

They are unrolled: a NumPy array of objects holds the `Lanes` of each element. So NumPy does the
rearranging while the code is written, and it costs nothing when the code runs.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from sweepax.kernels.backends.llvm.elementwise import ELEMENTWISE, FOLDS, Rule, maximum, minimum
from sweepax.kernels.backends.llvm.lanes import Builder, Lanes

_MOST_ELEMENTS, _LONGEST_AXIS = 64, 16


def is_small(shape: Sequence[int]) -> bool:
    """Tells whether an array of this shape is unrolled. Any other is `Looped`."""
    size = math.prod(shape)
    return size == 0 or (size <= _MOST_ELEMENTS and max(shape, default=0) <= _LONGEST_AXIS)


def as_lanes(builder: Builder, x: np.ndarray) -> np.ndarray:
    """Turns an array of plain numbers, which are known while lowering, into one of `Lanes`."""
    return x if x.dtype == object else each(partial(builder.constant, dtype=x.dtype), x)


def boxed(element: Any) -> np.ndarray:
    """Makes an array of no dimensions from the bare element that NumPy hands back for one."""
    return np.asarray(element, dtype=object if isinstance(element, Lanes) else None)


def each(rule: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    together = np.broadcast(*arrays)
    return np.array([rule(*elements) for elements in together], object).reshape(together.shape)


def _reduction(rule: Rule) -> Callable[..., np.ndarray]:
    def along(x: np.ndarray, *, axes: Sequence[int], **_: Any) -> np.ndarray:
        for axis in sorted(axes, reverse=True):
            x = reduce(lambda a, b: each(rule, a, b), map(boxed, np.moveaxis(x, axis, 0)))
        return x

    return along


def _accumulation(rule: Rule) -> Callable[..., np.ndarray]:
    def along(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        flipped = (axis,) if reverse else ()
        running = np.frompyfunc(rule, 2, 1).accumulate(np.flip(x, flipped), axis, dtype=object)
        return np.flip(running, flipped)

    return along


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **params: Any) -> np.ndarray:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    dtype = params["preferred_element_type"] or a.flat[0].dtype
    a, b = (each(lambda x: x.astype(dtype), side) for side in (a, b))
    free_a = [axis for axis in range(a.ndim) if axis not in (*batch_a, *sum_a)]
    free_b = [axis for axis in range(b.ndim) if axis not in (*batch_b, *sum_b)]
    # Line both up as (batch, free of a, free of b, summed).
    first, middle = len(batch_a), len(batch_a) + len(free_a)
    last = middle + len(free_b)
    a = np.expand_dims(a.transpose(*batch_a, *free_a, *sum_a), tuple(range(middle, last)))
    b = np.expand_dims(b.transpose(*batch_b, *free_b, *sum_b), tuple(range(first, middle)))
    products = each(ELEMENTWISE["mul"], a, b)
    return _reduction(ELEMENTWISE["add"])(products, axes=range(last, products.ndim))


def _is_at(start: Lanes, offset: int, last: int) -> Lanes:
    """Tells whether a window begins at `offset`, once it has been pushed back inside its array."""
    return minimum(maximum(start, start.like(0)), start.like(last)).equals(offset)


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        last = x.shape[axis] - size
        result = x.take(range(size), axis)
        for offset in range(1, last + 1):
            window = x.take(range(offset, offset + size), axis)
            result = each(_is_at(start.item(), offset, last).where, window, result)
        x = result
    return x


def _dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    lasts = [size - part for size, part in zip(x.shape, update.shape, strict=True)]
    for corner in np.ndindex(*(last + 1 for last in lasts)):
        here = reduce(operator.and_, map(_is_at, (s.item() for s in starts), corner, lasts))
        window = tuple(slice(at, at + part) for at, part in zip(corner, update.shape, strict=True))
        result[window] = each(here.where, update, result[window])
    return result


COMBINATIONS: dict[str, Callable[..., np.ndarray]] = {
    **{f"reduce_{name}": _reduction(rule) for name, rule in FOLDS.items()},
    **{f"cum{name}": _accumulation(FOLDS[name]) for name in ("sum", "prod")},
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
}
