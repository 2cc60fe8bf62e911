"""Picking and replacing elements: at known indices, or in a window that differs between points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from sweepax.kernels.backends.llvm.arrays import as_lanes, is_small
from sweepax.kernels.backends.llvm.elementwise import ELEMENTWISE, maximum, minimum
from sweepax.kernels.backends.llvm.lanes import I64, INDEX, Builder, Lanes, Unsupported
from sweepax.kernels.backends.llvm.looped import (
    Looped,
    Stored,
    Value,
    copied,
    in_memory,
    is_constant,
    looped,
    write,
)
from sweepax.kernels.backends.llvm.rings import LaneRings
from sweepax.kernels.backends.llvm.scalars import Index
from sweepax.kernels.backends.llvm.subscripts import (
    Subscript,
    Subscripts,
    flattened,
    loops,
    strides_of,
)
from sweepax.kernels.jaxpr.moves import gathered_from, scattered_to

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


def dynamic_slice(b: Builder, x: Value, *starts: Value, slice_sizes: Any) -> Value:
    source, corners = in_memory(b, x), _corners(b, x.shape, slice_sizes, starts)
    in_a_row = is_small(slice_sizes) and all(size == 1 for size in slice_sizes[:-1])
    if isinstance(source, LaneRings) and in_a_row and corners[1:]:
        return np.array(source.window(corners, slice_sizes[-1]), object).reshape(slice_sizes)

    def element(at: Subscripts) -> Lanes:
        places = [corner + flattened(at, strides_of(source.shape)) for corner in corners]
        return source.load_each(places) if places[1:] else source.load(places[0])

    cost = 2 * (len(corners) > 1)
    return Looped(b, tuple(slice_sizes), source.dtype, element, cost, source=source.size)


def dynamic_update_slice(b: Builder, x: Value, update: Value, *starts: Value) -> Stored:
    result, corners = copied(b, x), _corners(b, x.shape, update.shape, starts)

    def put(at: Subscripts, value: Lanes) -> None:
        places = [corner + flattened(at, strides_of(result.shape)) for corner in corners]
        result.store_each(places, value) if places[1:] else result.store(places[0], value)

    write(b, update, put)
    return result


def _corners(b: Builder, shape: Any, window: Any, starts: Sequence[Value]) -> list[Subscript]:
    """Where each lane's window begins, once it has been pushed back inside its array."""
    offset = b.constant(0, I64)
    for start, size, part, stride in zip(starts, shape, window, strides_of(shape), strict=True):
        at = as_lanes(b, start).item().astype(I64)
        offset += minimum(maximum(at, at.like(0)), at.like(size - part)) * stride
    lanes = (b.extract_element(offset.value, INDEX(lane)) for lane in range(b.width))
    return [Subscript.of(Index(b, value)) for value in lanes]


def _known(indices: Value) -> np.ndarray:
    if not is_constant(indices):
        raise Unsupported("indexing by an array that differs between points")
    return indices


WINDOWS = {"dynamic_slice": dynamic_slice, "dynamic_update_slice": dynamic_update_slice}
