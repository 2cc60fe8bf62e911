"""Filling in what `[solver]` leaves open, and refusing settings that can't work together."""

import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver

_RTOL = {"float64": 1e-8, "float32": 1e-5}
MOST_STEPS = {"float64": 2**53, "float32": 2**24}  # counted exactly in that type
_COUNTED = 2**32 - 2**10  # by the generator of random numbers


def check_max_steps(solver: Solver) -> None:
    if (solver.max_steps or 0) > (most := MOST_STEPS[solver.dtype]):
        raise InputError(f"solver.max_steps: the limit in {solver.dtype} is {most:,}")


def check_noise_keys(solver: Solver, model: Model) -> None:
    if model.noise and not MODEL_KINDS[model.kind].discrete:
        return
    for place, keys in (("solver", solver), ("model.solver", model.solver or Solver())):
        if keys.calculus:
            raise InputError(f"{place}.calculus: this key is for white noise in a flow or a field")
        if keys.method and keys.method not in METHODS:
            raise InputError(f"{place}.method: {keys.method} is for a flow that has model.noise")


def with_counted_steps(solver: Solver, models: Solver | None, usual: int = _COUNTED) -> Solver:
    """For a model with noise, whose numbers would come round again after more."""
    most = solver.max_steps or (models and models.max_steps) or min(usual, MOST_STEPS[solver.dtype])
    if most > _COUNTED:
        raise InputError(f"solver.max_steps: the limit with noise is {_COUNTED:,}")
    return solver.filled(max_steps=most)


def with_models_own(given: Solver, models: Solver | None) -> Solver:
    """A model's step and tolerances go with its own method."""
    own = (models or Solver()).model_dump(exclude={"dtype"})
    method = given.method or own["method"] or "tsit5"
    if method != (own["method"] or "tsit5"):
        own |= dict.fromkeys(("dt", "rtol", "atol"))
    if not METHODS[method].adaptive:
        own["max_dt"] = None
    return given.filled(**own)


def refuse(solver: Solver, keys: list[str], why: str) -> None:
    for key in keys:
        if getattr(solver, key) is not None:
            raise InputError(f"solver.{key}: {why}")


def refuse_steps(solver: Solver, kind: str, *more: str) -> None:
    keys = ["method", "dt", "max_dt", "breakpoints", *more]
    refuse(solver, keys, f"a {kind} is iterated exactly. Remove the key")


def iterated(solver: Solver, kind: str) -> Solver:
    refuse_steps(solver, kind, "rtol", "atol")
    return solver.filled(max_steps=MOST_STEPS[solver.dtype])


def to_tolerance(solver: Solver, max_steps: int) -> Solver:
    floor = 4 * float(np.finfo(solver.dtype).eps)
    if solver.rtol is not None and solver.rtol < floor:
        advice = ", or use float64" if solver.dtype == "float32" else ""
        raise InputError(
            f"solver.rtol: {solver.dtype} has too few digits to meet {solver.rtol:g}. "
            f"Use {floor:.1e} or more{advice}"
        )
    most = min(max_steps, MOST_STEPS[solver.dtype])
    return solver.filled(max_steps=most, rtol=_RTOL[solver.dtype])
