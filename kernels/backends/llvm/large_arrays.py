"""Holds the tables of primitives for large arrays.

`VIEWS` rearrange an array, and most only change a subscript. Arithmetic gives a formula for any
element, and `REDUCTIONS` are the loops that combine those. Elements are picked and replaced at
known indices, as those of small arrays are here too, or in `WINDOWS` that differ between points.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from sweepax.kernels.backends.llvm.arrays import as_lanes, is_small
from sweepax.kernels.backends.llvm.costs import cost_of
from sweepax.kernels.backends.llvm.elementwise import ELEMENTWISE, FOLDS, Rule, maximum, minimum
from sweepax.kernels.backends.llvm.lanes import (
    I64,
    INDEX,
    Builder,
    Cell,
    Lanes,
    Unsupported,
    span,
    with_width,
)
from sweepax.kernels.backends.llvm.looped import (
    Counter,
    Looped,
    Pieces,
    Put,
    Stored,
    Subscript,
    Subscripts,
    Value,
    copied,
    dtype_of,
    flattened,
    in_memory,
    is_constant,
    looped,
    loops,
    one_pass,
    strides_of,
    width_for,
    write,
)
from sweepax.kernels.backends.llvm.rings import LaneRings
from sweepax.kernels.jaxpr.moves import MOVES, gathered_from, scattered_to

_DEEPEST = 48  # operations in a formula, well within Python's limit on recursion
_REPEATED = 100  # instructions that may be written again for the stretches of a row


def _view(x: Looped, shape: Sequence[int], origin: Callable[[Subscripts], Any]) -> Looped:
    """Gives an array whose element at some subscripts is that of `x` at their `origin`."""

    def element(at: Subscripts) -> Lanes:
        return x.at(tuple(origin(at)))

    return Looped(x.builder, tuple(shape), x.dtype, element, x.cost, x.depth + 1, x.source)


def _broadcast(b: Builder, x: Value, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Looped:
    x = looped(b, x)
    if x.cost and x.size < np.prod(shape):  # or each element would be worked out many times
        x = in_memory(b, x)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    result = _view(x, shape, lambda at: (at[axis] * (n > 1) for axis, n in axes))
    if x.support is not None:
        keys = {"shape": shape, "broadcast_dimensions": broadcast_dimensions}
        result.support = MOVES["broadcast_in_dim"](x.support, **keys)
    return result


def _transpose(b: Builder, x: Value, *, permutation: Any) -> Looped:
    x, back = looped(b, x), np.argsort(permutation)
    result = _view(x, [x.shape[axis] for axis in permutation], lambda at: (at[k] for k in back))
    result.support = None if x.support is None else x.support.transpose(permutation)
    return result


def row(b: Builder, x: Value, index: Subscript, axis: int = 0) -> Looped:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return _view(looped(b, x), shape, lambda at: (*at[:axis], index, *at[axis:]))


def _slice(b: Builder, x: Value, *, start_indices: Any, limit_indices: Any, strides: Any) -> Looped:
    spans = list(map(range, start_indices, limit_indices, strides or [1] * x.ndim))
    return _view(
        looped(b, x),
        list(map(len, spans)),
        lambda at: (i * span.step + span.start for i, span in zip(at, spans, strict=True)),
    )


def _reverse(b: Builder, x: Value, *, dimensions: Any) -> Looped:
    shape = x.shape

    def origin(at: Subscripts) -> Any:
        return (i * -1 + (shape[k] - 1) if k in dimensions else i for k, i in enumerate(at))

    return _view(looped(b, x), shape, origin)


def _reshape(b: Builder, x: Value, *, new_sizes: Any, dimensions: Any = None, **_: Any) -> Looped:
    x = looped(b, x) if dimensions is None else _transpose(b, x, permutation=dimensions)
    if not isinstance(x, Stored) and _long(x.shape) == _long(new_sizes):

        def origin(at: Subscripts) -> Any:
            rest = (i for i, n in zip(at, new_sizes, strict=True) if n > 1)
            return [next(rest) if n > 1 else Subscript() for n in x.shape]

        return _view(x, new_sizes, origin)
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
    copies = _broadcast(b, x, shape=shape, broadcast_dimensions=range(1, len(shape), 2))
    return _reshape(b, copies, new_sizes=np.multiply(reps, x.shape).tolist())


def _split(b: Builder, x: Value, *, sizes: Any, axis: int) -> list[Looped]:
    x = looped(b, x)

    def part(size: int, end: int) -> Looped:
        shape = (*x.shape[:axis], int(size), *x.shape[axis + 1 :])
        return _view(x, shape, lambda at: (*at[:axis], at[axis] + (end - size), *at[axis + 1 :]))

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

        write(b, _broadcast(b, filler, shape=shape, broadcast_dimensions=()), put)
        if x.size:
            write(b, _slice(b, x, start_indices=starts, limit_indices=limits, strides=None), spread)

    return Pieces(b, shape, dtype_of(filler), parts)


VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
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
    "transpose": _transpose,
    "unstack": _unstack,
}


def elementwise(
    b: Builder, name: str, args: Sequence[Value], dtype: Any, /, **params: Any
) -> Looped:
    shape, rule = np.broadcast_shapes(*(x.shape for x in args)), ELEMENTWISE[name]
    cuts = {cut for x in args if x.shape == shape for cut in getattr(x, "cuts", ())}
    repeated = len(cuts) * sum(getattr(x, "cost", 0) + 1 for x in args)

    def operand(x: Value) -> Looped:
        if x.shape != shape:
            return _broadcast(b, x, shape=shape, broadcast_dimensions=range(x.ndim))
        return x if getattr(x, "cuts", ()) and repeated < _REPEATED else looped(b, x)

    parts = [in_memory(b, x) if x.depth > _DEEPEST else x for x in map(operand, args)]
    return Looped(
        b,
        shape,
        dtype,
        lambda at: rule(*(x.at(at) for x in parts), **params),
        cost=cost_of(name) + sum(x.cost for x in parts),
        depth=1 + max(x.depth for x in parts),
        source=max(x.source for x in parts),
        support=_support(name, [x.support for x in parts]),
        cuts=tuple(sorted({cut for x in parts for cut in x.cuts})),
    )


def _support(name: str, supports: list[Any]) -> np.ndarray | None:
    if name == "mul":
        return supports[1] if supports[0] is None else supports[0]
    if name in ("div", "neg", "abs", "convert_element_type"):
        return supports[0]
    if name in ("add", "add_any", "sub") and all(x is not None for x in supports):
        return supports[0] if supports[0] is supports[1] else supports[0] | supports[1]
    return None


def _neutral(name: str, dtype: np.dtype) -> Any:
    if name not in ("max", "min"):
        return name in ("prod", "and")
    if dtype.kind in "iu":
        return getattr(np.iinfo(dtype), "min" if name == "max" else "max")
    return name == "min" if dtype.kind == "b" else -np.inf if name == "max" else np.inf


def _reduce(name: str, b: Builder, x: Value, *, axes: Sequence[int], **_: Any) -> Stored:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    along_rows = x.ndim - 1 in axes
    x = _transpose(b, x, permutation=(*kept, *sorted(axes)))
    result = Stored.new(b, x.shape[: len(kept)], x.dtype)
    if name == "sum" and x.support is not None:
        return _sparse_sum(x, result)
    with loops(b, result.shape, wide=not along_rows) as outer:
        result.put(outer, _combined(name, x, outer))
    return result


def _combined(name: str, x: Looped, outer: Subscripts) -> Lanes:
    b, rule, shape = x.builder, FOLDS[name], x.shape[len(outer) :]
    with with_width(b, width := width_for(b, shape)):
        total = Cell.of(b.constant(_neutral(name, x.dtype), x.dtype))
    with loops(b, shape) as inner:
        fresh = next((c.fresh for i in inner for c, _ in i.terms if c.fresh), None)
        total.set(rule(total.get(), x.at(outer + inner)), fresh)
    if width == b.width:
        return total.get()
    with with_width(b, width):
        vector = total.get().value
    parts = [b.splat(b.extract_element(vector, INDEX(k)), x.dtype) for k in range(width)]
    while parts[1:]:
        parts = list(map(rule, parts[::2], parts[1::2]))
    return parts[0]


def _sparse_sum(x: Looped, result: Stored) -> Stored:
    """Sums the nonzeros alone, which are listed as in the compressed sparse row format."""
    b, space, support = x.builder, x.builder.workspace, np.asarray(x.support)

    def listing() -> list[np.ndarray]:
        counts = support.reshape(result.size, -1).sum(1)
        return [a.astype(np.int32) for a in (np.append(0, counts.cumsum()), *support.nonzero())]

    starts, *lists = space.constants.derived(("nonzeros", result.shape), listing, support)

    def term(at: Subscripts) -> Lanes:
        (k,) = at
        places = [k.lane(lane).first for lane in range(b.width if k.step else 1)]
        numbers = ([space.table(values)[place] for place in places] for values in lists)
        counters = (
            Counter(first, tuple(others), listed=(values, k))
            for (first, *others), values in zip(numbers, lists, strict=True)
        )
        return x.at(tuple(Subscript(0, ((counter, 1),)) for counter in counters))

    terms = Looped(b, lists[0].shape, x.dtype, term)
    if width_for(b, terms.shape) > b.width:  # rows are too short to fill the lanes
        terms = in_memory(b, terms)
    with loops(b, result.shape, wide=False) as row:
        total = Cell.of(b.constant(0, x.dtype))
        bounds = space.table(starts) + flattened(row, strides_of(result.shape)).first
        with span(b, bounds[0], bounds[1]) as k, one_pass(b):
            total.set(FOLDS["sum"](total.get(), terms.at((Subscript.of(k),))))
        result.put(row, total.get())
    return result


def _accumulate(rule: Rule, b: Builder, x: Value, *, axis: int, reverse: bool) -> Stored:
    result, length = copied(b, x), x.shape[axis]
    if length == 1:
        return result
    with loops(b, (*x.shape[:axis], length - 1, *x.shape[axis + 1 :]), wide=False) as at:
        i, way = (at[axis] * -1 + (length - 1), -1) if reverse else (at[axis], 1)
        before, here = ((*at[:axis], k, *at[axis + 1 :]) for k in (i, i + way))
        result.put(here, rule(result.element(before), result.element(here)))
    return result


def _dot(b: Builder, x: Value, y: Value, *, dimension_numbers: Any, **params: Any) -> Stored:
    summed, batched = dimension_numbers
    sides, free = [looped(b, x), looped(b, y)], []
    for side, own, batch in zip(sides, summed, batched, strict=True):
        free.append([axis for axis in range(side.ndim) if axis not in (*batch, *own)])
    # Line both up as (batch, free of x, free of y, summed).
    groups = [(0, batched[0]), (0, free[0]), (1, free[1]), (0, summed[0])]
    shape = [sides[k].shape[axis] for k, axes in groups for axis in axes]
    first, last = len(batched[0]), len(shape) - len(summed[0])
    middle, dtype = first + len(free[0]), params["preferred_element_type"] or sides[0].dtype
    for k, own in enumerate((range(first, middle), range(middle, last))):
        side = _transpose(b, sides[k], permutation=(*batched[k], *free[k], *summed[k]))
        side = elementwise(b, "convert_element_type", [side], dtype, new_dtype=dtype)
        places = (*range(first), *own, *range(last, len(shape)))
        sides[k] = _broadcast(b, side, shape=shape, broadcast_dimensions=places)
    return _reduce("sum", b, elementwise(b, "mul", sides, dtype), axes=range(last, len(shape)))


REDUCTIONS: dict[str, Callable[..., Stored]] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in FOLDS},
    **{f"cum{name}": partial(_accumulate, FOLDS[name]) for name in ("sum", "prod")},
    "dot_general": _dot,
}


SCATTERS = {"scatter": lambda old, new: new, "scatter-add": ELEMENTWISE["add"]}


def gather(b: Builder, eqn: JaxprEqn, x: Value, indices: Value) -> Value:
    origins = gathered_from(eqn, _known(indices))
    if np.any(origins < 0):
        raise Unsupported("an index out of bounds")
    if is_constant(x) or (is_small(x.shape) and is_small(origins.shape)):
        return x.ravel()[origins]
    source = in_memory(b, x)
    if is_small(origins.shape):
        elements = [source.load(Subscript(int(k))) for k in origins.flat]
        return np.array(elements, object).reshape(origins.shape)

    def element(at: Subscripts) -> Lanes:
        place, table = flattened(at, strides_of(origins.shape)), b.workspace.table(origins)
        if place.step == 0 and source.pitch > 1:
            return source.load(Subscript.of(table[place.first]))
        lanes = (place.lane(lane) for lane in range(b.width))
        return source.load_each([Subscript.of(table[each.first]) for each in lanes])

    return Looped(b, origins.shape, source.dtype, element, cost=2, source=origins.size)


def scatter(
    b: Builder, eqn: JaxprEqn, x: Value, indices: Value, updates: Value, spent: bool
) -> Value:
    """If `x` is `spent`, nothing else will read it, so it is changed in place."""
    targets, rule = scattered_to(eqn, _known(indices)), SCATTERS[eqn.primitive.name]
    if is_small(x.shape) and is_small(targets.shape):
        flat = as_lanes(b, x).flatten()
        for target, new in zip(targets.flat, as_lanes(b, updates).flat, strict=True):
            flat[target] = rule(flat[target], new) if target >= 0 else flat[target]
        return flat.reshape(x.shape)
    result = x if spent and isinstance(x, Stored) else copied(b, x)
    if is_small(targets.shape):
        for target, new in zip(targets.flat, as_lanes(b, updates).flat, strict=True):
            if target >= 0:
                place = Subscript(int(target))
                result.store(place, rule(result.load(place), new))
        return result
    updates, table = looped(b, updates), b.workspace.table(targets + 1)
    with loops(b, targets.shape, wide=False) as at:
        number = table[flattened(at, strides_of(targets.shape)).first]
        with b.if_then(number >= 1):
            place = Subscript.of(number - 1)
            result.store(place, rule(result.load(place), updates.at(at)))
    return result


def window(b: Builder, x: Value, *starts: Value, slice_sizes: Any) -> Value:
    source, corners = in_memory(b, x), corners_of(b, x.shape, slice_sizes, starts)
    in_a_row = is_small(slice_sizes) and all(size == 1 for size in slice_sizes[:-1])
    if isinstance(source, LaneRings) and in_a_row and corners[1:]:
        return np.array(source.window(corners, slice_sizes[-1]), object).reshape(slice_sizes)

    def element(at: Subscripts) -> Lanes:
        places = [corner + flattened(at, strides_of(source.shape)) for corner in corners]
        return source.load_each(places) if places[1:] else source.load(places[0])

    cost = 2 * (len(corners) > 1)
    return Looped(b, tuple(slice_sizes), source.dtype, element, cost, source=source.size)


def _dynamic_update_slice(b: Builder, x: Value, update: Value, *starts: Value) -> Stored:
    result, corners = copied(b, x), corners_of(b, x.shape, update.shape, starts)
    result.put_window(corners, update, strides_of(result.shape))
    return result


def corners_of(b: Builder, shape: Any, sizes: Any, starts: Sequence[Value]) -> list[Subscript]:
    """Tells where each lane's window begins, once it has been pushed back inside its array."""
    offset = b.constant(0, I64)
    for start, size, part, stride in zip(starts, shape, sizes, strides_of(shape), strict=True):
        at = as_lanes(b, start).item().astype(I64)
        offset += minimum(maximum(at, at.like(0)), at.like(size - part)) * stride
    return Subscript.each_of(offset)


def _known(indices: Value) -> np.ndarray:
    if not is_constant(indices):
        raise Unsupported("indexing by an array that differs between points")
    return indices


WINDOWS = {"dynamic_slice": window, "dynamic_update_slice": _dynamic_update_slice}
