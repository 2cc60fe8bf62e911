"""Runs a list of multiply-adds on the elements of an array, in order and in place.

Sparse derivatives, factors and solutions are all such lists, which are known when compiling. A list
is data, so its length costs no compiling. `simd` and `cuda` have a loop for the primitive.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


@dataclass(frozen=True, eq=False)
class Updates:
    """A row (k, i, j) of the `table` means `x[k] += factors[i] * x[j]`.

    Without factors, `x` stands in for them, and a row in which k = j means `x[k] = -1 / x[k]`.
    """

    table: np.ndarray
    masks: int = 0  # so many of the first factors are 0 or 1, and at 0 let not even NaN through

    def __call__(self, x: Array, *factors: Array) -> Array:
        return _primitive.bind(x, *factors, updates=self) if len(self.table) else x


def _in_turn(x: Array, *factors: Array, updates: Updates) -> Array:
    def update(x: Array, row: Any) -> tuple[Array, None]:
        old, factor, other = (
            lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)
            for array, at in zip((x, *(factors or (x,)), x), row, strict=True)
        )
        new = old + factor * other
        if updates.masks:
            new = jnp.where((row[1] < updates.masks) & (factor == 0), old, new)
        if not factors:
            new = jnp.where(row[0] == row[2], -1 / old, new)
        return lax.dynamic_update_index_in_dim(x, new, row[0], 0), None

    return lax.scan(update, x, updates.table)[0]


def _batched(args: Any, axes: Any, *, updates: Updates) -> tuple[Array, int]:
    return jax.vmap(partial(_in_turn, updates=updates), tuple(axes))(*args), 0


_primitive = Primitive("updates")
_primitive.def_impl(_in_turn)
_primitive.def_abstract_eval(lambda x, *_, **__: x.update(weak_type=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_in_turn, multiple_results=False))
batching.primitive_batchers[_primitive] = _batched
