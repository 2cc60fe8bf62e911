"""Loops and branches that differ between points, in the form that suits the back end.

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


def rarely(holds: Array, rare: Callable[[], Tree], usual: Tree, cheap: bool = True) -> Tree:
    """Gives `usual`, unless something `holds` that seldom does."""

    def seldom_taken() -> Tree:
        return rare()

    if cheap and branchless.value:
        return choose(holds, rare(), usual)
    return lax.cond(holds, seldom_taken, lambda: usual)


def confirmed(suspect: Array, test: Callable[[], Array]) -> Array:
    """Makes a dear `test` only where it is `suspect`."""
    if lockstep.value or not branchless.value:
        return rarely(suspect, test, suspect, cheap=False)
    # Under vmap a branch is a selection, which XLA fuses with its surroundings and then takes
    # minutes to compile for a CPU. A loop stays apart, and is passed over if no lane needs it.
    return lax.while_loop(lambda x: x[0], lambda x: (~x[0], test()), (suspect, suspect))[1]


def is_rare(branch: Any) -> bool:
    """Tells a back end which branches it may keep out of the way of its registers."""
    return "seldom_taken" in getattr(branch, "jaxpr", branch).debug_info.func_name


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
