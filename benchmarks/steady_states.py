"""Molnár steady states on one core: sweepax beside C, Numba and diffrax, compiling left out."""

from functools import partial

import molnar_c
import numpy as np
from molnar_exact import AXES, final_density
from timing import pin_to_one_core, print_race, race, sweepax_run

POINTS, ROUNDS = 4096, 15
SETTINGS = {"rtol": 1e-8, "atol": 1e-10, "tolerance": 1e-8}  # sweepax's defaults


def main():
    pin_to_one_core()
    import molnar_diffrax
    import molnar_numba

    simd, values = sweepax_run("molnar-series1", POINTS, "N")
    points = np.column_stack([values[name] for name in (*AXES, "invader")])
    lanes, plain_c = molnar_c.fastest(points, *SETTINGS.values())
    runs = {
        "sweepax, simd": simd,
        f"C, {lanes} lanes": plain_c,
        "sweepax, xla": sweepax_run("molnar-series1", POINTS, "N", "xla")[0],
        "Numba, scalar loop": partial(molnar_numba.steady_states, points, *SETTINGS.values()),
        **{
            f"diffrax, {name}": partial(molnar_diffrax.steady_states(name, **SETTINGS), points)
            for name in molnar_diffrax.SOLVERS
        },
    }
    exact = final_density(*points.T[:5])
    print_race(
        f"{POINTS:,} random points of series 1",
        race(runs, ROUNDS),
        ("µs a run", 1e6 / POINTS),
        {name: np.nanmedian(abs(run() - exact)) for name, run in runs.items()},
    )


if __name__ == "__main__":
    main()
