"""Compares a few sweeps on `cuda` and on the CPU. This is the child process of `cuda_trial`."""

import sys
from typing import Any

import numpy as np

from sweepax.kernels.backends.cuda.kernel import Tuning
from sweepax.kernels.devices import Devices
from sweepax.kernels.program import Watch
from sweepax.running.backends import Options
from sweepax.running.cuda_trial import AGREED, NO_GPU
from sweepax.running.plan import Plan, make_plan


def _spec(model: dict[str, Any], dtype: str, **analysis: Any) -> dict[str, Any]:
    return {
        "model": {"initial": {"x": 0.3}, "parameters": {"k": 1}} | model,
        "sweep": {"k": {"start": 0.5, "stop": 2, "num": _POINTS}},
        "analysis": analysis,
        "solver": {"dtype": dtype},
    }


_POINTS, _THREADS = 300, 128  # on each device: two blocks, whose threads must take new points
_FIELDS = 2
_LOGISTIC = {"equations": {"x": "k*x*(1 - x)"}}
_MAP = {"kind": "map", "equations": {"x": "0.2*k*erfc(x + 1) + x/2"}}
_ARRAY = {
    "indices": {"i": 20},
    "tables": {"rain": {"x": [0, 0.1, 1], "y": [1, 2, 0]}},
    "equations": {"x[i]": "rain(t) - k*x[i]*x[i + 1]"},
    "initial": {"x[i]": "i/20"},
}
_DELAYED = {"equations": {"x": "-k*delay(x, 0.1)"}}
_FIELD = {
    "kind": "field",
    "grid": {"shape": [3, 30]},
    "equations": {"u": "40*k*laplace(u) - u"},
    "initial": {"u": "2 + cos(pi*y/Ly)"},
}
# Between them they use both types and every kind of memory: samples, the frame of a function that
# is called, a workspace, constants, rings and tiles.
SWEEPS = {
    "a trajectory": _spec(_LOGISTIC, "float32", kind="trajectory", t_end=3, samples=4),
    "an exponent": _spec(_MAP, "float64", kind="lyapunov", t_end=40, transient=8),
    "an array that reads a table": _spec(_ARRAY, "float32", kind="final", t_end=0.2),
    "a delay": _spec(_DELAYED, "float32", kind="final", t_end=0.2),
    "a field": _spec(_FIELD, "float32", kind="final", t_end=0.01),
}
TOLERANCES = {"float32": 1e-3, "float64": 1e-7}


def differences(plan: Plan, options: Options, count: int) -> dict[str, float]:
    """Tells how far each variable strays from `simd`'s: relatively, where it is over 1."""
    values = plan.sample(count)
    ours, theirs = (
        way.compile(plan, count)(values, count, Watch()) for way in (options, Options("simd"))
    )
    found = {}
    for name, variable in plan.variables.items():
        # Rounding may rightly change a regime, or the steps and so the time at which rest is found.
        if (variable.dtype.kind == "f" and name != "t_final") or name == "status":
            a, b = (np.asarray(results[name], float) for results in (ours, theirs))
            unlike = (a != b) & ~(np.isnan(a) & np.isnan(b))
            gaps = abs(a[unlike] - b[unlike]) / (1 + abs(np.nan_to_num(b[unlike])))
            found[name] = float(np.nan_to_num(gaps, nan=np.inf).max(initial=0))
    return found


def main() -> int:
    try:
        found = Devices.visible().nvidia
    except RuntimeError:
        found = False
    if not found:
        print("a second process can't use the GPU; --backend cuda goes without the trial")
        return NO_GPU
    options, count = Options("cuda", tuning=Tuning(_THREADS)), _POINTS * Devices.visible().count
    for title, spec in SWEEPS.items():
        plan = make_plan(spec)
        gaps = differences(plan, options, _FIELDS if plan.problem.model.gridded else count)
        for name, gap in gaps.items():
            if gap > TOLERANCES[plan.dtype.name]:
                print(f"in {title}, {name} differs from the CPU's")
                return 1
    print(AGREED)
    return 0


if __name__ == "__main__":
    sys.exit(main())
