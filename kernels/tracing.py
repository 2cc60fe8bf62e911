"""A program as three jaxprs over flat lists of arrays."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sweepax.kernels.program import Program, Turn, Values


def precision(dtype: np.dtype) -> AbstractContextManager[Any]:
    """Work in `dtype` on this thread, leaving JAX's global settings alone."""
    return jax.enable_x64(dtype == np.float64)


@dataclass(frozen=True)
class Traced:
    """Arguments are the point's numbers in the order of `names`, then the leaves of the state."""

    names: list[str]
    init: Any  # gives the state, then done
    step: Any  # gives the state, done, then any sample's row and values
    finish: Any  # gives the results
    sampled: list[str]
    results: list[str]

    @property
    def state(self) -> list[Any]:
        return self.init.out_avals[:-1]


def trace(program: Program, example: Values) -> Traced:
    point = {name: jax.ShapeDtypeStruct((), value.dtype) for name, value in example.items()}

    def init(point: Any) -> Turn:
        return Turn(*program.init(point)[:2])

    first, start = jax.make_jaxpr(init, return_shape=True)(point)
    state = jax.tree.map(_strong, start.state)
    step, turn = jax.make_jaxpr(program.step, return_shape=True)(point, state)
    if jax.tree.map(_strong, turn.state) != state:
        raise TypeError(f"step must keep the state's shapes and types: {state} became {turn.state}")
    finish, results = jax.make_jaxpr(program.finish, return_shape=True)(point, state)
    sampled = sorted(turn.sample.values) if turn.sample else []
    return Traced(sorted(point), first, step, finish, sampled, sorted(results))


def _strong(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
