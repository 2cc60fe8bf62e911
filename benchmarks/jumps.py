"""Gillespie's direct method on one core: an SIR epidemic among 10,000, and large networks."""

import argparse

import numpy as np
from scipy.optimize import brentq
from timing import pin_to_one_core, print_race, print_table, race, sweepax_run

BETA, GAMMA, N, FIRST, T_END = 0.3, 0.1, 10_000, 10, 1000.0
SIR = {
    "parameters": {"beta": BETA, "gamma": GAMMA, "N": N},
    "initial": {"S": f"N - {FIRST}", "I": FIRST, "R": 0},
    "reactions": {
        "infection": {"equation": "S + I -> 2 I", "rate": "beta*S*I/N"},
        "recovery": {"equation": "I -> R", "rate": "gamma*I"},
    },
}


def ours(model, t_end, runs, variable, backend="simd"):
    spec = {
        "model": model,
        "sweep": {"seed": {"start": 0, "stop": 10**7 - 1, "step": 1}},
        "analysis": {"kind": "final", "t_end": t_end},
        "solver": {"method": "ssa"},
    }
    return sweepax_run(spec, runs, variable, backend)[0]


def with_numba(runs):
    """NumPy's ziggurat for the waits, and no branch on which reaction fires."""
    import numba

    @numba.njit(fastmath=True)
    def run(generator):
        recovered = np.empty(runs)
        for k in range(runs):
            t, s, i = 0.0, float(N - FIRST), float(FIRST)
            while i > 0:
                infection = BETA / N * s * i
                total = infection + GAMMA * i
                t += generator.standard_exponential() / total
                if t > T_END:
                    break
                infects = 1.0 * (generator.random() * total < infection)
                s -= infects
                i += 2 * infects - 1
            recovered[k] = N - s - i
        return recovered

    return lambda: run(np.random.default_rng(0))


def epidemic(runs=1024):
    contestants = {"sweepax": ours(SIR, T_END, runs, "R"), "Numba": with_numba(runs)}
    size = brentq(lambda r: N - r - (N - FIRST) * np.exp(-BETA / GAMMA * r / N), FIRST, N)
    errors = {name: abs(run().mean() / size - 1) for name, run in contestants.items()}
    title = f"{runs:,} epidemics among {N:,}; the error of the mean size, beside the equations'"
    print_race(title, race(contestants, 7), ("ns a reaction", 1e9 / runs / (2 * size)), errors)


def ring(patches):
    """Each patch has births, deaths by crowding, and moves to the next."""
    reactions = {}
    for k in range(patches):
        x, onward = f"x{k}", f"x{(k + 1) % patches}"
        reactions[f"birth{k}"] = {"equation": f"{x} -> 2 {x}", "rate": f"b*{x}"}
        reactions[f"death{k}"] = {"equation": f"{x} ->", "rate": f"c*{x}*({x} - 1)"}
        reactions[f"move{k}"] = {"equation": f"{x} -> {onward}", "rate": f"m*{x}"}
    initial = {f"x{k}": 20 for k in range(patches)}
    return {"parameters": {"b": 1, "c": 0.05, "m": 1}, "initial": initial, "reactions": reactions}


def networks(sizes, backend, runs=16, reactions=50_000):
    rows = []
    for patches in sizes:
        run = ours(ring(patches), reactions / 60 / patches, runs, "steps", backend)
        seconds = np.median(race({"": run}, 3)[""])
        rows.append([f"{patches:,}", f"{3 * patches:,}", f"{1e9 * seconds / run().sum():,.0f}"])
    print_table("A ring of patches: one core", ["species", "reactions", "ns a firing"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patches", type=int, nargs="*", default=[10, 30, 100, 1000, 3000])
    parser.add_argument("--backend", default="simd", help="for the rings")
    options = parser.parse_args()
    pin_to_one_core()
    epidemic()
    networks(options.patches, options.backend)
