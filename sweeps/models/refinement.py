"""Finer settings for an audit's runs, and the settings to advise when results change."""

import math

import numpy as np

from sweepax.kernels.solvers.audit_controls import LONGEST_STEP
from sweepax.spec.schema import Solver

Settings = dict[str, float]
"""Run-time numbers, or keys of a spec, by their dotted names."""

Remedy = tuple[Settings, Settings]
"""What to write in a spec, and the run-time numbers that have the same effect."""

_RTOL = {"float64": (1e-14, 1e-7), "float32": (1e-6, 1e-5)}  # the range of a finer one
_LOOKS = {"float64": 2**14, "float32": 2**12}  # the most steps to force on a run: rounding adds up


def finer_tolerances(solver: Solver, span: float, looks: float) -> tuple[Settings, int]:
    """Also at least `looks` steps in a run of length `span`, and how many that comes to."""
    low, high = _RTOL[solver.dtype]
    rtol = solver.rtol or high
    finer = {"solver.rtol": min(rounded_down(min(max(rtol / 100, low), high)), rtol)}
    if solver.atol:
        finer["solver.atol"] = rounded_down(max(solver.atol * 1e-6, 1e-300))
    if not span > 0:
        return finer, 0
    longest = rounded_down(2 * span / max(1, min(looks, _LOOKS[solver.dtype])))
    return finer | {LONGEST_STEP: longest}, int(span / longest)


def deepest_floor(solver: Solver) -> Settings:
    """For a state that passes through a deep trough, where a given `atol` hides its error."""
    floor = rounded_down(float(np.finfo(solver.dtype).tiny) ** (1 / 3))
    return {"solver.atol": min(floor, solver.atol)} if solver.atol else {}


def tolerance_remedies(solver: Solver, finer: Settings) -> list[Remedy]:
    """Single settings first, and last all of them together."""
    tolerances: Settings = {
        key: finer[key] for key in ("solver.atol", "solver.rtol") if key in finer
    }
    tries = [{key: value} for key, value in tolerances.items()]
    if solver.atol:
        tries = [{"solver.atol": rounded_down(solver.atol * 1e-6)}, *tries, tolerances]
    remedies = [(x, x) for x in tries]
    if longest := finer.get(LONGEST_STEP):
        advice = {"solver.max_dt": longest}
        return [*remedies, (advice, {LONGEST_STEP: longest}), (tolerances | advice, finer)]
    return [*remedies, (tolerances, finer)]


def step_remedy(step: float, order: int, excess: float) -> list[Remedy]:
    """Halving `step` changed a result by `excess` tolerances. The error goes as its `order`."""
    shorter = {"solver.dt": rounded_down(step / max(2, (4 * min(excess, 1e3)) ** (1 / order)))}
    return [(shorter, shorter)]


def noisy_remedy(solver: Solver, step: float, order: int, excess: float) -> list[Remedy]:
    """Advises a shorter step under noise, as a cap unless the step is fixed."""
    ((shorter, _),) = step_remedy(solver.dt or step, order, excess)
    advice = {"solver.dt" if solver.dt else "solver.max_dt": shorter["solver.dt"]}
    return [(advice, advice)]


def rounded_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value) + 1e-9)
    digit = max(x for x in (1, 2, 5) if x <= value / 10.0**power + 1e-6)
    return float(f"{digit}e{power}")
