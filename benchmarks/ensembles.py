"""Short runs by the thousand on one core: Lorenz, and Robertson's stiff kinetics."""

from importlib.util import find_spec

import numpy as np
from timing import pin_to_one_core, print_race, print_table, quartiles, race, sweepax_run

LORENZ = {
    "model": {"name": "lorenz"},
    "sweep": {"rho": {"start": 0, "stop": 21, "num": 10**5}},
    "analysis": {"kind": "final", "t_end": 1},
}
ROBERTSON = {
    "model": {
        "parameters": {"k": 0.04},
        "equations": {"a": "1e4*b*c - k*a", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        "initial": {"a": 1, "b": 0, "c": 0},
    },
    "sweep": {"k": {"start": 0.01, "stop": 0.1, "num": 10**4}},
    "analysis": {"kind": "final", "t_end": 1e5},
    "solver": {"method": "rodas", "rtol": 1e-8, "atol": 1e-12},
}


def lorenz(points=8192, tolerance=1e-8):
    import ensemble_peers as peers

    runs = {}
    for method in ("dop853", "tsit5"):
        solver = {"method": method, "rtol": tolerance, "atol": tolerance}
        runs[f"sweepax, {method}"], values = sweepax_run(
            LORENZ | {"solver": solver}, points, "x", ordered=True
        )
    rho = values["rho"]
    runs["heyoka, batch mode"] = peers.lorenz_heyoka(rho, tolerance)
    runs["heyoka, at tolerance 1e-6"] = peers.lorenz_heyoka(rho, 1e-6)
    for name in ("Tsit5", "Dopri8"):
        runs[f"diffrax, {name}"] = peers.lorenz_diffrax(rho, tolerance, name)
    exact = peers.lorenz_heyoka(rho, 1e-16)()
    errors = {name: abs(run() - exact).max() for name, run in runs.items()}
    print_race(
        f"{points:,} Lorenz runs to t = 1", race(runs, 21), ("µs a run", 1e6 / points), errors
    )


def statistics(points=512):
    """What it costs a step to gather extremes and moments. The default solver takes each."""
    spec = LORENZ | {"sweep": {"rho": {"start": 0, "stop": 50, "num": 10**5}}}
    runs = {
        kind: sweepax_run(spec | {"analysis": {"kind": kind, "t_end": 20}}, points, "steps")[0]
        for kind in ("final", "statistics")
    }
    plain, gathering = (x * 1e9 / runs[kind]().sum() for kind, x in race(runs, 21).items())
    row = [f"{np.median(plain):.1f}", f"{np.median(gathering):.1f}", quartiles(gathering / plain)]
    print_table("A step of Lorenz, on one core", ["final, ns", "statistics, ns", "ratio"], [row])


def samples(points=256, each=10):
    """What it costs to take samples, beside only writing so many numbers into new memory."""
    spec = LORENZ | {"sweep": {"rho": {"start": 25, "stop": 50, "num": points}}}

    def run(kind, **keys):
        analysis = {"kind": kind, "t_end": 4, **keys}
        return sweepax_run(spec | {"analysis": analysis}, points, "steps")[0]

    final = run("final")
    count = round(each * final().mean())
    runs = {
        "final": final,
        f"trajectory, with {each} samples to a step": run("trajectory", samples=count),
        "NumPy, filling an array of that size": lambda: np.full((3, points, count), 1.0),
    }
    times = race(runs, 21)
    rows = [[name, quartiles(x / times["final"])] for name, x in times.items()]
    print_table("Samples of Lorenz, on one core", ["", "time over final's"], rows)


def robertson(points=64):
    import ensemble_peers as peers

    t_end, rtol, atol = (
        ROBERTSON["analysis"]["t_end"],
        *map(ROBERTSON["solver"].get, ("rtol", "atol")),
    )
    ours, values = sweepax_run(ROBERTSON, points, "a")
    runs = {
        "sweepax, rodas": ours,
        "SciPy, LSODA": peers.robertson_lsoda(values["k"], t_end, rtol, atol),
        "diffrax, Kvaerno5": peers.robertson_diffrax(values["k"], t_end, rtol, atol),
    }
    if find_spec("numbalsoda"):
        runs["numbalsoda"] = peers.robertson_numbalsoda(values["k"], t_end, rtol, atol)
    exact = peers.robertson_lsoda(values["k"], t_end, 1e-13, 1e-18)()
    errors = {name: abs(run() / exact - 1).max() for name, run in runs.items()}
    print_race(
        f"{points} Robertson runs to t = 1e5", race(runs, 7), ("µs a run", 1e6 / points), errors
    )


if __name__ == "__main__":
    pin_to_one_core()
    lorenz()
    statistics()
    samples()
    robertson()
