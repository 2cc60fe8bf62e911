"""Loops whose length differs between points, for when all points must take each step together.

A GPU stops to ask its host whether a `while` goes on, but runs a loop of known length by itself.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from sweepax.kernels.system import Tree, choose

lockstep: Any = jax.make_user_context(False)
"""Trace under `with lockstep(True)`. JAX's caches tell the two settings apart."""

branchless: Any = jax.make_user_context(False)
"""XLA keeps a step in registers only if it has no branch, so there cheap ones are selections."""

_BLOCK = 16  # steps between questions to the host


def rarely(holds: Array, rare: Callable[[], Tree], usual: Tree) -> Tree:
    """Gives `usual`, unless something `holds` that calls for a few more operations."""
    return (
        choose(holds, rare(), usual) if branchless.value else lax.cond(holds, rare, lambda: usual)
    )


def repeat_while(
    going: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, unroll: int = 1
) -> Tree:
    if not lockstep.value:
        return lax.while_loop(going, step, state)

    def masked(_: Array, state: Tree) -> Tree:
        return choose(going(state), step(state), state)

    def block(state: Tree) -> Tree:
        return lax.fori_loop(0, _BLOCK, masked, state, unroll=unroll)

    return lax.while_loop(going, block, state)
