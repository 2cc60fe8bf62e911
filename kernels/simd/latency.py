"""How much of a step is spent waiting on one chain of operations."""

from typing import Any

from jax.extend.core import Literal

from sweepax.kernels.simd.arrays import MOVES

# Roughly: instructions, and cycles from the arguments to the result.
_COSTS = {
    **dict.fromkeys(MOVES, (0, 0)),
    **dict.fromkeys(("div", "sqrt", "rsqrt"), (3, 15)),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "log2", "sin", "cos"), (24, 55)),
    **dict.fromkeys(("pow", "exp2", "tan", "tanh", "sinh", "cosh", "logistic"), (40, 95)),
    **dict.fromkeys(("add", "add_any", "sub", "mul"), (0.7, 2.5)),  # pairs of them fuse
    "convert_element_type": (0, 0),
}
_OTHER = (1, 1.5)
_INSTRUCTIONS_A_CYCLE = 2.5


def vectors_to_fill(jaxpr: Any) -> float:
    """How many independent copies of the step it takes to keep a core busy."""
    hot = _innermost(jaxpr)
    work, ends = _walk(hot, [0.0] * len(hot.in_avals))
    return max(ends) * _INSTRUCTIONS_A_CYCLE / max(work, 1)


def instructions(jaxpr: Any) -> float:
    return _walk(jaxpr, [0.0] * len(getattr(jaxpr, "jaxpr", jaxpr).invars))[0]


def _innermost(closed: Any) -> Any:
    for eqn in closed.eqns:
        if eqn.primitive.name in ("while", "scan"):
            return _innermost(eqn.params.get("body_jaxpr") or eqn.params["jaxpr"])
    return closed


def _walk(closed: Any, starts: list[float]) -> tuple[float, list[float]]:
    """The instructions, and the cycle at which each result is ready."""
    jaxpr = getattr(closed, "jaxpr", closed)
    work, ready = 0.0, dict(zip(jaxpr.invars, starts, strict=True))

    def times(atoms: Any) -> list[float]:
        return [0.0 if isinstance(atom, Literal) else ready.get(atom, 0.0) for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            count, ends = _walk(
                eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], times(eqn.invars)
            )
        else:
            count, cycles = _COSTS.get(eqn.primitive.name, _OTHER)
            count *= max((getattr(var.aval, "size", 1) for var in eqn.outvars), default=0)
            ends = [max(times(eqn.invars), default=0) + cycles] * len(eqn.outvars)
        work += count
        ready.update(zip(eqn.outvars, ends, strict=True))
    return work, times(jaxpr.outvars)
