"""A solver's settings: their defaults, those that are refused, and an audit's finer ones."""

import math

import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.controls import LONGEST_STEP, STEP_SHARE
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Model, Solver

_RTOL = {"float64": 1e-8, "float32": 1e-5}
NOISY_RTOL = 5e-3  # the sampling error of a mean over 40,000 paths, as a share of their spread
MOST_STEPS = {"float64": 2**53, "float32": 2**24}  # counted exactly in that type
LONG_RUN_STEPS = 10**8
_COUNTED = 2**32 - 2**10  # by the generator of random numbers
_FINER_RTOL = {"float64": (1e-14, 1e-7), "float32": (1e-6, 1e-5)}  # the range of a finer one
_ROUGHEST = 1e-3  # rtol at which an error estimate can still be trusted
_LOOKS = {"float64": 2**14, "float32": 2**12}  # the most steps to force on a run: rounding adds up

Settings = dict[str, float]
"""Run-time numbers, or keys of a spec, by their dotted names."""


def check_max_steps(solver: Solver) -> None:
    if (solver.max_steps or 0) > (most := MOST_STEPS[solver.dtype]):
        raise InputError(f"solver.max_steps: the limit in {solver.dtype} is {most:,}")


def check_noise_keys(solver: Solver, model: Model) -> None:
    if model.noise and not MODEL_KINDS[model.kind].discrete:
        return
    for place, keys in (("solver", solver), ("model.solver", model.solver or Solver())):
        if keys.calculus:
            raise InputError(f"{place}.calculus: this key is for white noise in a flow or a field")
        if keys.method == "rkc" and model.kind != "field":
            raise InputError(f"{place}.method: rkc is for a field")
        if keys.method and keys.method not in (*METHODS, "rkc", "ssa"):
            raise InputError(f"{place}.method: {keys.method} is for a flow that has model.noise")


def with_counted_steps(solver: Solver, models: Solver | None, usual: int = _COUNTED) -> Solver:
    """Limits the steps of a model with noise, whose numbers would come round again after more."""
    most = solver.max_steps or (models and models.max_steps) or min(usual, MOST_STEPS[solver.dtype])
    if most > _COUNTED:
        raise InputError(f"solver.max_steps: the limit with noise is {_COUNTED:,}")
    return solver.filled(max_steps=most)


def with_models_own(given: Solver, models: Solver | None) -> Solver:
    """A model's step and tolerances go with its own method."""
    own = (models or Solver()).model_dump(exclude={"dtype"})
    method, usual = given.method or own["method"] or "auto", {"auto", "tsit5", None}
    if method != own["method"] and not {method, own["method"]} <= usual:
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


def to_tolerance(solver: Solver, max_steps: int | None) -> Solver:
    floor = 4 * float(np.finfo(solver.dtype).eps)
    if solver.rtol is not None and solver.rtol < floor:
        advice = ", or use float64" if solver.dtype == "float32" else ""
        raise InputError(
            f"solver.rtol: {solver.dtype} has too few digits to meet {solver.rtol:g}. "
            f"Use {floor:.1e} or more{advice}"
        )
    most = max_steps and min(max_steps, MOST_STEPS[solver.dtype])
    return solver.filled(max_steps=most, rtol=_RTOL[solver.dtype])


def finer_tolerances(solver: Solver, level: int, span: float, looks: float) -> tuple[Settings, int]:
    """Gives those of an audit's `level`, and how many steps they force on a run of length `span`.

    That is about `looks` at the first level.
    """
    low, high = _FINER_RTOL[solver.dtype]
    rtol = solver.rtol or high
    if level < 0:
        return {"solver.rtol": max(min(100 * rtol, _ROUGHEST), 4 * rtol)}, 0
    tighter = min(rtol / 100, high) / 100 ** (level - 1)
    finer = {"solver.rtol": min(rounded_down(max(tighter, low)), rtol)}
    if solver.atol:  # it hides the error of a state in a trough, which may be of any depth
        least = float(np.finfo(solver.dtype).tiny) ** (1 / 3)
        finer["solver.atol"] = min(
            rounded_down(max(solver.atol * 1e-6**level**2, least)), solver.atol
        )
    if not span > 0:
        return finer, 0
    longest = rounded_down(2 * span / max(1, min(looks, _LOOKS[solver.dtype])) / 4 ** (level - 1))
    return finer | {LONGEST_STEP: longest}, int(span / longest)


def finer_step(solver: Solver, level: int) -> Settings:
    """Gives the step of an audit's `level`, for a solver that has no tolerance."""
    share = 2 if level < 0 else 2 ** (-level * (level + 1) / 2)
    return {"solver.dt": solver.dt * share} if solver.dt else {STEP_SHARE: share}


def advice(solver: Solver, settings: Settings, step: float) -> Settings:
    """Words run-time numbers as a spec's keys. A run took a mean `step` without them."""
    keys = {"solver.max_dt" if k == LONGEST_STEP else k: x for k, x in settings.items()}
    if share := keys.pop(STEP_SHARE, None):
        if solver.rtol:  # a noisy flow's error goes as the square of its step
            keys["solver.rtol"] = solver.rtol * share**2
        else:
            keys["solver.dt" if solver.dt else "solver.max_dt"] = (solver.dt or step) * share
    return {key: rounded_down(x) for key, x in keys.items()}


def rounded_down(value: float) -> float:
    """Rounds down to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    digit = max(x for x in (1, 2, 5) if x <= value / 10.0**power + 1e-6)
    return float(f"{digit}e{power}")
