"""Lyapunov exponents of maps on one core, beside Numba and pynamicalsys, compiling left out."""

import tempfile
from functools import partial

import numpy as np
from timing import (
    SWEEPAX,
    pin_to_one_core,
    print_race,
    print_table,
    race,
    sweepax_run,
    whole_process,
)

ROUNDS = 21
HENON = np.array([0.41922, -1.62319])  # Sprott, Chaos and Time-Series Analysis


def kebir(points=256, transient=2000, t_end=12000):
    import kebir_numba

    ours, values = sweepax_run("kebir-lyapunov", points, "lyapunov")
    numba = partial(kebir_numba.exponents, values["eta_f"], values["gamma"])
    reference = numba(transient, 50 * t_end)
    runs = {"sweepax, simd": ours, "Numba, scalar loop": partial(numba, transient, t_end)}
    print_race(
        f"{points} random points of kebir-lyapunov",
        race(runs, ROUNDS),
        ("ns an iteration", 1e9 / points / t_end),
        {name: np.median(abs(run() - reference)) for name, run in runs.items()},
    )


def henon(points=64, transient=1000, t_end=20000):
    from pynamicalsys import DiscreteDynamicalSystem

    spec = {
        "model": {"name": "henon"},
        "sweep": {"x_init": {"start": 0, "stop": 0.2, "num": 1000}},
        "analysis": {"kind": "lyapunov", "exponents": 2, "transient": transient, "t_end": t_end},
    }
    ours, values = sweepax_run(spec, points, "lyapunov_spectrum")
    system = DiscreteDynamicalSystem(model="henon map")

    def peer(method):
        keys = {"parameters": [1.4, 0.3], "method": method, "transient_time": transient}
        return np.array([system.lyapunov([x, 0.1], t_end, **keys) for x in values["x_init"]])

    runs = {"sweepax, simd": ours, **{f"pynamicalsys, {m}": partial(peer, m) for m in ("ER", "QR")}}
    print_race(
        f"Hénon's spectrum from {points} starts",
        race(runs, 7),
        ("ns an iteration", 1e9 / points / t_end),
        {name: np.median(abs(run() - HENON)) for name, run in runs.items()},
    )


def memory():
    rows = []
    for t_end in (10**4, 10**6, 10**8):
        with tempfile.TemporaryDirectory() as folder:
            fixed = [f"--set={setting}" for setting in ("eta_f=40", "gamma=2", f"t_end={t_end}")]
            command = [*SWEEPAX, "run", "kebir-lyapunov", "-o", folder]
            rows.append([f"{t_end:,}", f"{whole_process(*command, *fixed)[1] / 1e6:.0f} MB"])
    print_table(
        "One point of kebir-lyapunov, as a whole process", ["iterations", "peak memory"], rows
    )


if __name__ == "__main__":
    pin_to_one_core()
    memory()  # first: a child's peak starts from its parent's size
    kebir()
    henon()
