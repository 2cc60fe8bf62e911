"""JAX's primitives that only rearrange elements, for NumPy arrays of anything."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, filler: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = x.shape[axis]
        spread = size + max(size - 1, 0) * between
        source, gap = np.divmod(np.arange(-before, spread + after), between + 1)
        blank = np.broadcast_to(filler, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        inside = (gap == 0) & (source >= 0) & (source < size)
        x = np.concatenate([x, blank], axis).take(np.where(inside, source, size), axis)
    return x


def _iota(*, dtype: Any, shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return np.indices(shape, dtype)[dimension]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "device_put": lambda *xs, **_: xs,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stage": lambda x: x,
    "stop_gradient": lambda x: x,
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}


def gathered_from(eqn: Any, indices: np.ndarray) -> np.ndarray:
    """Places each element of a gather's result in its flattened operand, with -1 for none."""
    shape = eqn.invars[0].aval.shape
    if _picks_elements(shape, indices, eqn.outvars[0].aval.shape):
        return indices[..., 0].astype(np.int32)
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    with jax.core.eval_context():
        return np.asarray(eqn.primitive.bind(numbers, indices, **{**eqn.params, "fill_value": -1}))


def _picks_elements(whole: Any, indices: np.ndarray, parts: Any) -> bool:
    """Tells whether each index is an element of a vector. XLA takes long to compile other cases."""
    plain = len(whole) == 1 and indices.shape == (*parts, 1) and indices.size > 1
    return plain and indices.min() >= 0 and indices.max() < whole[0]


def is_one_window(eqn: Any) -> bool:
    """Under `vmap`, newer JAX makes such a gather of a `dynamic_slice` that isn't mapped."""
    modes = jax.lax.GatherScatterMode
    clipped = eqn.params["mode"] in (modes.CLIP, modes.PROMISE_IN_BOUNDS)
    return clipped and eqn.invars[1].aval.ndim == 1


def one_window(eqn: Any, x: Array, indices: Array) -> Array:
    """Writes a gather of one window as a `dynamic_slice`."""
    given = dict(zip(eqn.params["dimension_numbers"].start_index_map, indices, strict=True))
    starts = [given.get(axis, indices.dtype.type(0)) for axis in range(x.ndim)]
    part = jax.lax.dynamic_slice(x, starts, eqn.params["slice_sizes"], allow_negative_indices=False)
    return part.reshape(eqn.outvars[0].aval.shape)


def scattered_to(eqn: Any, indices: np.ndarray) -> np.ndarray:
    """Places each of a scatter's updates in its flattened operand, with -1 for none."""
    operand, _, updates = (atom.aval.shape for atom in eqn.invars)
    if _picks_elements(operand, indices, updates):
        return indices[..., 0].astype(np.int32)
    numbers = np.arange(1.0, np.prod(operand) + 1).reshape(operand)

    def added(updates: Any) -> Any:
        keys = eqn.params["dimension_numbers"]
        return jax.lax.scatter_add(0 * numbers, indices, updates, keys, mode=eqn.params["mode"])

    with jax.core.eval_context(), jax.enable_x64(True):  # its transpose gathers the numbers
        return np.asarray(jax.vjp(added, np.zeros(updates))[1](numbers)[0]).astype(np.int32) - 1
