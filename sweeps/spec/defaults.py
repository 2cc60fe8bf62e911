"""Filling in what a spec leaves open, and refusing settings that can't work together."""

import warnings
from typing import Any, TypeVar

import numpy as np

from sweepax.errors import InputError
from sweepax.kernels.solvers.methods import METHODS
from sweepax.spec.fields import Table
from sweepax.spec.schema import Analysis, Solver, Spec, SteadyState

T = TypeVar("T", bound=Table)

_TOLERANCES = {"float64": {"rtol": 1e-8, "atol": 1e-10}, "float32": {"rtol": 1e-5, "atol": 1e-7}}
_STEADY = {"float64": 1e-8, "float32": 1e-6}
_LOOSE_TOLERANCE = (
    "in float32, analysis.tolerance defaults to 1e-6, at which slow change can pass for rest. "
    "Set it as low as the model allows"
)
_STEADY_CAP = 1e7
_ADAPTIVE_STEPS = 1_000_000
_MOST_STEPS = {"float64": 2**53, "float32": 2**24}  # counted exactly in that type


def with_defaults(spec: Spec, autonomous: bool) -> Spec:
    fixed = dict(spec.set)
    t_end = None if "t_end" in spec.sweep else fixed.pop("t_end", spec.analysis.t_end)
    analysis = spec.analysis.model_copy(update={"t_end": t_end})
    analysis = _analysis(analysis, spec, autonomous)
    return spec.model_copy(
        update={"set": fixed, "analysis": analysis, "solver": _solver(spec.solver)}
    )


def _analysis(analysis: Analysis, spec: Spec, autonomous: bool) -> Analysis:
    steady = isinstance(analysis, SteadyState)
    if isinstance(analysis, SteadyState) and analysis.tolerance is None:
        analysis = _filled(analysis, tolerance=_STEADY[spec.solver.dtype])
        if spec.solver.dtype == "float32":
            warnings.warn(_LOOSE_TOLERANCE, stacklevel=1)
    if analysis.t_end is not None or "t_end" in spec.sweep:
        return analysis
    if steady and autonomous:
        return _filled(analysis, t_end=_STEADY_CAP)
    why = ", since equations that depend on t are tested for rest only there" if steady else ""
    raise InputError(f"analysis.t_end: this key is required{why}")


def _solver(solver: Solver) -> Solver:
    solver, most = _filled(solver, method="tsit5"), _MOST_STEPS[solver.dtype]
    if (solver.max_steps or 0) > most:
        raise InputError(f"solver.max_steps: the limit in {solver.dtype} is {most:,}")
    if METHODS[str(solver.method)].adaptive:
        solver = _filled(solver, max_steps=_ADAPTIVE_STEPS, **_TOLERANCES[solver.dtype])
        _check_precision(solver)
        return solver
    if solver.dt is None:
        raise InputError(
            f"solver.dt: this key is required, since {solver.method} takes fixed steps"
        )
    for key in ("rtol", "atol"):
        if getattr(solver, key) is not None:
            raise InputError(
                f"solver.{key}: {solver.method} takes fixed steps and can't keep to a tolerance. "
                "Remove the key, or choose an adaptive method"
            )
    return _filled(solver, max_steps=most)


def _check_precision(solver: Solver) -> None:
    floor = 4 * float(np.finfo(solver.dtype).eps)
    if solver.rtol is not None and solver.rtol < floor:
        advice = ", or use float64" if solver.dtype == "float32" else ""
        raise InputError(
            f"solver.rtol: {solver.dtype} has too few digits to meet {solver.rtol:g}. "
            f"Use {floor:.1e} or more{advice}"
        )


def _filled(table: T, **defaults: Any) -> T:
    return table.model_copy(update={k: v for k, v in defaults.items() if getattr(table, k) is None})
