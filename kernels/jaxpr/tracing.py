"""A program as three jaxprs over flat lists of arrays."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from sweepax.kernels.context import Point
from sweepax.kernels.program import Program, Turn, Values

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
# For `jit`, to leave no call in the jaxpr. Newer JAX takes True to mean a later stage.
INLINE: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)


def precision(dtype: np.dtype) -> AbstractContextManager[Any]:
    """Works in `dtype` on this thread, leaving JAX's global settings alone."""
    return jax.enable_x64(dtype == np.float64)


@dataclass(frozen=True)
class Traced:
    """Arguments are the point's numbers in the order of `names`, then the leaves of the state."""

    names: list[str]
    init: Any  # gives the state, then done
    step: Any  # gives the state, done, then the leaves of any `Sample` or `Samples`
    finish: Any  # gives the results
    sampled: list[str]
    results: list[str]
    read: Any = None  # of a dense program: from the point, the leaves of `read` and a row

    @property
    def parts(self) -> tuple[Any, Any, Any]:
        return self.init, self.step, self.finish

    @property
    def state(self) -> list[Any]:
        return self.init.out_avals[:-1]


def one_point(example: Values) -> Point:
    return Point({name: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for name, x in example.items()})


def trace(program: Program, example: Values, *more: Any) -> Traced:
    """`more` are the shapes of any further arguments of `step`."""
    point = one_point(example)

    def init(point: Any) -> Turn:
        return Turn(*program.init(point)[:2])

    first, start = to_jaxpr(init, point)
    state = jax.tree.map(_strong, start.state)
    step, turn = to_jaxpr(program.step, point, state, *more)
    if jax.tree.flatten(jax.tree.map(_strong, turn.state)) != jax.tree.flatten(state):
        raise TypeError(f"step must keep the state's shapes and types: {state} became {turn.state}")
    finish, results = to_jaxpr(program.finish, point, state)
    read, values = None, turn.sample and turn.sample[1]
    if program.dense:
        row, _, source = jax.tree.map(_strong, turn.sample)
        read, values = to_jaxpr(lambda point, read, row: read(point, row), point, source, row)
    return Traced(sorted(point), first, step, finish, sorted(values or ()), sorted(results), read)


def to_jaxpr(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """Traces a function into JAX's basic primitives, and gives the shape of its result too."""
    traced = jax.jit(function).trace(*args)
    return traced.lojax.jaxpr, traced.out_info


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Yields a jaxpr's equations, and those within its calls, branches and loops."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _strong(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def is_real(atom: Any) -> bool:
    """Tells whether a jaxpr's variable or literal holds floating-point numbers."""
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)
