"""Molnár steady states on one core: sweepax beside Numba and diffrax, compiling left out."""

from functools import partial

import numpy as np
from molnar_exact import AXES, final_density
from timing import pin_to_one_core, print_table, race

POINTS, ROUNDS = 4096, 15
SETTINGS = {"rtol": 1e-8, "atol": 1e-10, "tolerance": 1e-8}  # sweepax's defaults


def contestants(plan, values, points):
    import molnar_diffrax
    import molnar_numba

    from sweepax.backends import Options
    from sweepax.kernels.program import Watch

    def ours(backend):
        kernel = Options(backend).compile(plan, POINTS)
        return lambda: kernel(values, POINTS, Watch())["N"]

    return {
        "sweepax, simd": ours("simd"),
        "sweepax, xla": ours("xla"),
        "Numba, scalar loop": partial(molnar_numba.steady_states, points, *SETTINGS.values()),
        **{
            f"diffrax, {name}": partial(molnar_diffrax.steady_states(name, **SETTINGS), points)
            for name in molnar_diffrax.SOLVERS
        },
    }


def main():
    pin_to_one_core()
    from sweepax.plan import make_plan

    plan = make_plan("molnar-series1")
    values = plan.sample(POINTS)
    points = np.column_stack([values[name] for name in (*AXES, "invader")])
    exact = final_density(*points.T[:5])
    runs = contestants(plan, values, points)
    seconds = race(runs, ROUNDS)
    rows = []
    for name, run in runs.items():
        low, ratio, high = np.percentile(seconds[name] / seconds["sweepax, simd"], [25, 50, 75])
        rows.append(
            [
                name,
                f"{np.median(seconds[name]) / POINTS * 1e6:.1f}",
                f"{ratio:.1f} ({low:.1f}–{high:.1f})",
                f"{np.nanmedian(abs(run() - exact)):.1e}",
            ]
        )
    print_table(
        f"{POINTS:,} random points of series 1, one core, medians of {ROUNDS} rounds",
        ["", "µs a run", "time over simd's (quartiles)", "median error in N"],
        rows,
    )


if __name__ == "__main__":
    main()
