"""Has XLA compile a loop for the CPU as one function, as it does by itself only for tiny ones.

Its emitter for such functions aborts the process on what it doesn't know. So it is only given
plain arithmetic on small arrays.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from sweepax.kernels.jaxpr.tracing import CALLS, equations
from sweepax.kernels.system import Tree

# Not erf, erfc or lgamma, which XLA may expand into calls.
_ELEMENTWISE = """
    add add_any sub mul square one_minus_square fma fmuladd polynomial div rem neg abs sign max min
    clamp integer_pow sqrt rsqrt floor ceil round is_finite eq ne lt le gt ge lt_to le_to and or xor
    not shift_left shift_right_logical shift_right_arithmetic select_n convert_element_type
    bitcast_convert_type pow logistic exp exp2 expm1 log log2 log1p sinh cosh tanh sin cos tan asin
    acos atan atan2 asinh acosh atanh cbrt
"""
_MOVES = """
    broadcast_in_dim concatenate copy iota pad reshape rev slice split squeeze stack stage
    stop_gradient tile transpose unstack
"""
_CONTROL = ("cond", "while", "scan")
_PLAIN = {
    *_ELEMENTWISE.split(),
    *_MOVES.split(),
    *CALLS,
    *(f"reduce_{kind}" for kind in ("sum", "prod", "max", "min", "and", "or")),
    *("dynamic_slice", "dynamic_update_slice", *_CONTROL),
}
_SMALL = 256  # elements. XLA hands larger arrays to libraries, which that emitter can't call
_REPEATS = 8


def is_plain(jaxpr: Any) -> bool:
    def small(value: Any) -> bool:
        dtype = getattr(value, "dtype", None)
        return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and value.size <= _SMALL

    return all(
        eqn.primitive.name in _PLAIN and all(small(x.aval) for x in (*eqn.invars, *eqn.outvars))
        for eqn in equations(jaxpr)
    )


def is_scalar(jaxpr: Any) -> bool:
    """Tells whether a jaxpr has no arrays, loops or branches."""
    steps = list(equations(jaxpr))
    values: list[Any] = [
        *jaxpr.in_avals,
        *(x.aval for eqn in steps for x in (*eqn.invars, *eqn.outvars)),
    ]
    return not any(x.shape for x in values) and not any(x.primitive.name in _CONTROL for x in steps)


def in_registers(step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Applies a scalar `step` at least once, and in practice `_REPEATS` times.

    XLA stores every intermediate value, except inside a reduction. Here all its inputs are the
    state itself, so whatever order XLA reduces them in, the result is some later state.
    """
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, _REPEATS), state)
    return lax.reduce(copies, state, lambda latest, _: step(latest), (0,))


def compiled_whole(function: Callable[..., Any], *args: Any) -> Any:
    """Calls it as one function. Arguments go as one array of words, as an unused one aborts XLA."""
    leaves, tree = jax.tree.flatten(args)
    word = jax.dtypes.canonicalize_dtype(np.uint64)

    def unpacking(words: Array) -> Any:
        parts = lax.split(words, [leaf.size for leaf in leaves])
        return function(*jax.tree.unflatten(tree, map(_from_words, parts, leaves)))

    words = jnp.concatenate([_bits(leaf).astype(word).ravel() for leaf in leaves])
    (first, *rest), results = jax.tree.flatten(jax.jit(unpacking)(words))
    first = set_xla_metadata(first, xla_cpu_small_call=True, inlineable=False)  # marks its maker
    return jax.tree.unflatten(results, [first, *rest])


def _bits(x: Array) -> Array:
    return x if x.dtype == bool else lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}")


def _from_words(words: Array, like: Array) -> Array:
    if like.dtype == bool:
        return words.reshape(like.shape) != 0
    bits = words.reshape(like.shape).astype(f"u{like.dtype.itemsize}")
    return lax.bitcast_convert_type(bits, like.dtype)
