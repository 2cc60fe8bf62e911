"""The 400×400 field and the lattice on one core, beside Numba and py-pde, compiling left out."""

from functools import partial

import numpy as np
from timing import pin_to_one_core, print_race, race, sweepax_run

DT = 0.01


def field(steps=20_000):
    import field_numba
    import field_pde

    def spec(t_end, **solver):
        analysis = {"kind": "final", "t_end": t_end}
        return {"model": {"name": "molnar_field"}, "analysis": analysis, "solver": solver}

    start = [sweepax_run(spec(0), 1, name)[0]()[0] for name in "FM"]
    reference = sweepax_run(spec(steps * DT, rtol=1e-9), 1, "F")[0]()
    runs = {
        "sweepax, by default": sweepax_run(spec(steps * DT), 1, "F")[0],
        "sweepax, Euler's steps": sweepax_run(spec(steps * DT, method="euler", dt=DT), 1, "F")[0],
        "Numba, ghost cells": partial(field_numba.females, *start, steps, DT),
        "py-pde": field_pde.females(*start, steps, DT),
    }
    print_race(
        f"molnar_field to t = {steps * DT:g}, which is {steps:,} of the peers' Euler steps",
        race(runs, 3),
        ("seconds", 1),
        {name: abs(run() - reference).max() for name, run in runs.items()},
    )


def lattice(steps=2000):
    import lattice_numba

    def spec(t_end):
        analysis = {"kind": "statistics", "transient": steps // 4, "t_end": t_end}
        return {"model": {"name": "tainaka_lattice"}, "set": {"seed": t_end}, "analysis": analysis}

    reference = sweepax_run(spec(50 * steps), 1, "density_mean")[0]()
    runs = {
        "sweepax, simd": sweepax_run(spec(steps), 1, "density_mean")[0],
        "Numba, xoshiro256+": partial(lattice_numba.mean_density, 0.5, 0.03, steps // 4, steps),
    }
    print_race(
        f"{steps:,} Monte Carlo steps of tainaka_lattice",
        race(runs, 21),
        ("ns a round", 1e9 / 100**2 / steps),
        {name: np.max(abs(run() - reference)) for name, run in runs.items()},
    )


if __name__ == "__main__":
    pin_to_one_core()
    lattice()
    field()
