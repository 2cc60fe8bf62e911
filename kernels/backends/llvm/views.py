"""The table of primitives that rearrange large arrays. Most only change a subscript."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from sweepax.kernels.backends.llvm.lanes import Builder, Lanes
from sweepax.kernels.backends.llvm.looped import (
    Looped,
    Pieces,
    Put,
    Stored,
    Value,
    dtype_of,
    in_memory,
    looped,
    write,
)
from sweepax.kernels.backends.llvm.subscripts import Subscript, Subscripts
from sweepax.kernels.jaxpr.moves import MOVES


def view(x: Looped, shape: Sequence[int], origin: Callable[[Subscripts], Any]) -> Looped:
    """Its element at some subscripts is that of `x` at their `origin`."""

    def element(at: Subscripts) -> Lanes:
        return x.at(tuple(origin(at)))

    return Looped(x.builder, tuple(shape), x.dtype, element, x.cost, x.depth + 1, x.source)


def broadcast(b: Builder, x: Value, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Looped:
    x = looped(b, x)
    if x.cost and x.size < np.prod(shape):  # or each element would be worked out many times
        x = in_memory(b, x)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    result = view(x, shape, lambda at: (at[axis] * (n > 1) for axis, n in axes))
    if x.support is not None:
        keys = {"shape": shape, "broadcast_dimensions": broadcast_dimensions}
        result.support = MOVES["broadcast_in_dim"](x.support, **keys)
    return result


def transpose(b: Builder, x: Value, *, permutation: Any) -> Looped:
    x, back = looped(b, x), np.argsort(permutation)
    result = view(x, [x.shape[axis] for axis in permutation], lambda at: (at[k] for k in back))
    result.support = None if x.support is None else x.support.transpose(permutation)
    return result


def row(b: Builder, x: Value, index: Subscript, axis: int = 0) -> Looped:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return view(looped(b, x), shape, lambda at: (*at[:axis], index, *at[axis:]))


def _slice(b: Builder, x: Value, *, start_indices: Any, limit_indices: Any, strides: Any) -> Looped:
    spans = list(map(range, start_indices, limit_indices, strides or [1] * x.ndim))
    return view(
        looped(b, x),
        list(map(len, spans)),
        lambda at: (i * span.step + span.start for i, span in zip(at, spans, strict=True)),
    )


def _reverse(b: Builder, x: Value, *, dimensions: Any) -> Looped:
    shape = x.shape

    def origin(at: Subscripts) -> Any:
        return (i * -1 + (shape[k] - 1) if k in dimensions else i for k, i in enumerate(at))

    return view(looped(b, x), shape, origin)


def _reshape(b: Builder, x: Value, *, new_sizes: Any, dimensions: Any = None, **_: Any) -> Looped:
    x = looped(b, x) if dimensions is None else transpose(b, x, permutation=dimensions)
    if not isinstance(x, Stored) and _long(x.shape) == _long(new_sizes):

        def origin(at: Subscripts) -> Any:
            rest = (i for i, n in zip(at, new_sizes, strict=True) if n > 1)
            return [next(rest) if n > 1 else Subscript() for n in x.shape]

        return view(x, new_sizes, origin)
    whole = in_memory(b, x)
    result = whole.alike(whole.memory, new_sizes)
    result.keeps = whole
    return result


def _long(shape: Sequence[int]) -> list[int]:
    return [n for n in shape if n > 1]


def _squeeze(b: Builder, x: Value, *, dimensions: Any) -> Looped:
    return _reshape(b, x, new_sizes=[n for k, n in enumerate(x.shape) if k not in dimensions])


def _tile(b: Builder, x: Value, *, reps: Any) -> Looped:
    shape = [n for pair in zip(reps, x.shape, strict=True) for n in pair]
    copies = broadcast(b, x, shape=shape, broadcast_dimensions=range(1, len(shape), 2))
    return _reshape(b, copies, new_sizes=np.multiply(reps, x.shape).tolist())


def _split(b: Builder, x: Value, *, sizes: Any, axis: int) -> list[Looped]:
    x = looped(b, x)

    def part(size: int, end: int) -> Looped:
        shape = (*x.shape[:axis], int(size), *x.shape[axis + 1 :])
        return view(x, shape, lambda at: (*at[:axis], at[axis] + (end - size), *at[axis + 1 :]))

    return list(map(part, sizes, accumulate(sizes)))


def _unstack(b: Builder, x: Value, *, axis: int) -> list[Looped]:
    x = in_memory(b, x) if getattr(x, "cost", 0) else looped(b, x)
    return [row(b, x, Subscript(i), axis) for i in range(x.shape[axis])]


def _iota(b: Builder, *, dtype: Any, shape: Any, dimension: int, **_: Any) -> Looped:
    return Looped(b, tuple(shape), dtype, lambda at: at[dimension].lanes(b).astype(dtype))


def _joined(b: Builder, xs: Sequence[Value], axis: int, stacking: bool) -> Pieces:
    sizes = [1 if stacking else x.shape[axis] for x in xs]
    rest = axis + (not stacking)

    def parts(put: Put) -> None:
        for x, start in zip(xs, accumulate(sizes, initial=0), strict=False):

            def shifted(at: Subscripts, value: Lanes, start: int = start) -> None:
                along = Subscript(start) if stacking else at[axis] + start
                put((*at[:axis], along, *at[rest:]), value)

            write(b, x, shifted)

    shape = (*xs[0].shape[:axis], sum(sizes), *xs[0].shape[rest:])
    return Pieces(b, shape, dtype_of(next(x for x in xs if x.size)), parts)


def _concatenate(b: Builder, *xs: Value, dimension: int) -> Looped:
    """A few parts of rows, as a roll makes, are read where they lie."""
    plain = all(isinstance(x, np.ndarray) or not (x.cost or x.cuts) for x in xs)
    if dimension < xs[0].ndim - 1 or len(xs) > 3 or not plain or not all(x.size for x in xs):
        return _joined(b, xs, dimension, False)
    starts = list(accumulate((x.shape[-1] for x in xs), initial=0))
    parts = [looped(b, x) for x in xs]

    def element(at: Subscripts) -> Lanes:
        part = bisect_right(starts, at[-1].constant) - 1
        return parts[part].at((*at[:-1], at[-1] + -starts[part]))

    shape, depth = (*xs[0].shape[:-1], starts[-1]), 1 + max(x.depth for x in parts)
    size = math.prod(shape)
    return Looped(b, shape, parts[0].dtype, element, 0, depth, size, cuts=tuple(starts[1:-1]))


def _pad(b: Builder, x: Value, filler: Value, *, padding_config: Any) -> Pieces:
    shape, kept, places = [], [], []
    for n, (before, after, between) in zip(x.shape, padding_config, strict=True):
        shape.append(before + n + max(n - 1, 0) * between + after)
        spots = before + (between + 1) * np.arange(n)
        inside = np.flatnonzero((spots >= 0) & (spots < shape[-1]))
        kept.append((int(inside[0]), int(inside[-1]) + 1) if inside.size else (0, 0))
        places.append((between + 1, before + (between + 1) * kept[-1][0]))
    starts, limits = zip(*kept, strict=True)

    def parts(put: Put) -> None:
        def spread(at: Subscripts, value: Lanes) -> None:
            put(tuple(i * gap + start for i, (gap, start) in zip(at, places, strict=True)), value)

        write(b, broadcast(b, filler, shape=shape, broadcast_dimensions=()), put)
        if x.size:
            write(b, _slice(b, x, start_indices=starts, limit_indices=limits, strides=None), spread)

    return Pieces(b, shape, dtype_of(filler), parts)


VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": broadcast,
    "concatenate": _concatenate,
    "copy": lambda b, x: x,
    "device_put": lambda b, *xs, **_: xs,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": lambda b, *xs, axis: _joined(b, xs, axis, True),
    "stage": lambda b, x: x,
    "stop_gradient": lambda b, x: x,
    "tile": _tile,
    "transpose": transpose,
    "unstack": _unstack,
}
