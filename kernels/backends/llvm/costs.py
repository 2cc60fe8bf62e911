"""Estimates how many instructions a jaxpr takes, and how long its results wait on them."""

from typing import Any

from jax.extend.core import Literal

from sweepax.kernels.backends.llvm.arrays import is_small
from sweepax.kernels.jaxpr.moves import MOVES
from sweepax.kernels.jaxpr.powers import is_plain

# Roughly: instructions, and cycles from the arguments to the result.
_COSTS = {
    **dict.fromkeys(MOVES, (0, 0)),
    **dict.fromkeys(("div", "sqrt", "rsqrt"), (3, 15)),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "log2", "sin", "cos"), (24, 55)),
    **dict.fromkeys(("pow", "exp2", "tan", "tanh", "sinh", "cosh", "logistic"), (40, 95)),
    **dict.fromkeys(("add", "add_any", "sub", "mul"), (0.7, 2.5)),  # pairs of them fuse
    # The generator of random numbers is one long chain of these. Two shifts make a rotation.
    **dict.fromkeys(("shift_left", "shift_right_logical"), (0.1, 1)),
    "xor": (0.5, 4),
    "convert_element_type": (0, 0),
    "table_entry": (20, 20),
    "table_interval": (50, 60),
}
_OTHER = (1, 1.5)
_LOOP = 4  # an operation in a loop takes as long to compile as this many outside one


def cost_of(primitive: str) -> float:
    return _COSTS.get(primitive, _OTHER)[0]


def instructions(jaxpr: Any) -> float:
    return schedule(jaxpr, [0.0] * len(getattr(jaxpr, "jaxpr", jaxpr).invars))[0]


def schedule(closed: Any, starts: list[float]) -> tuple[float, list[float]]:
    """Gives the instructions, and the cycle at which each result is ready."""
    jaxpr = getattr(closed, "jaxpr", closed)
    work, ready = 0.0, dict(zip(jaxpr.invars, starts, strict=True))

    def times(atoms: Any) -> list[float]:
        return [0.0 if isinstance(atom, Literal) else ready.get(atom, 0.0) for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            count, ends = schedule(
                eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], times(eqn.invars)
            )
        else:
            count, cycles = _COSTS.get(_acts_as(eqn), _OTHER)
            count *= max((_copies(var.aval) for var in eqn.outvars), default=0)
            count += instructions(eqn.params["jaxpr"]) if eqn.primitive.name == "scan" else 0
            ends = [max(times(eqn.invars), default=0) + cycles] * len(eqn.outvars)
        work += count
        ready.update(zip(eqn.outvars, ends, strict=True))
    return work, times(jaxpr.outvars)


def _acts_as(eqn: Any) -> str:
    name = eqn.primitive.name
    if name == "pow" and isinstance(y := eqn.invars[1], Literal) and is_plain(float(y.val)):
        return "sqrt" if y.val % 1 else "div" if y.val < 0 else "mul"
    return name


def _copies(aval: Any) -> int:
    return getattr(aval, "size", 1) if is_small(getattr(aval, "shape", ())) else _LOOP
