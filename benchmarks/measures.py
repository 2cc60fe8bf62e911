"""What five measures add to a sweep's time, on one core.

With a FOLDER of the PEtab benchmark collection, it also compares Boehm's model with its published
observables, and fits it to its data.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from release import HODGKIN_HUXLEY
from timing import pin_to_one_core, print_table, quartiles, race

ROUNDS = 7
DOSE = {
    "parameters": {"ka": 1.5, "V": 1},
    "equations": {"G": "-ka*G", "C": "ka*G - V*C/(2 + C)"},
    "initial": {"G": 10, "C": 0},
}
NEURON = {
    "parameters": {"I": 3},
    "equations": {
        "x": "y - x^3 + 3*x^2 - z + I",
        "y": "1 - 5*x^2 - y",
        "z": "0.006*(4*(x + 1.6) - z)",
    },
    "initial": {"x": -1, "y": 0, "z": 2},
}
# A model, its axis, t_end, and the measures.
SWEEPS = {
    "an oral dose": (
        DOSE,
        {"V": {"start": 0.2, "stop": 1, "num": 400_000}},
        24,
        ["integral(C)", "maximum(C)", "time_of_maximum(C)", "integral(C > 5)", "at(C, 12)"],
    ),
    "Hindmarsh–Rose": (
        NEURON,
        {"I": {"start": 1.5, "stop": 4, "num": 2_000}},
        2000,
        [
            "crossings(x > 1)",
            "mean_interval(x > 1)",
            "longest_interval(x > 1)",
            "average(z)",
            "maximum(x)",
        ],
    ),
    "Hodgkin–Huxley": (
        HODGKIN_HUXLEY["model"],
        {"I": {"start": 5, "stop": 20, "num": 2_000}},
        200,
        [
            "crossings(v > 0)",
            "first_time(v > 0)",
            "std_interval(v > 0)",
            "minimum(v)",
            "average(n)",
        ],
    ),
    "Hénon's map": (
        {"name": "henon"},
        {"a": {"start": 1, "stop": 1.4, "num": 20_000}},
        10_000,
        ["average(x)", "maximum(x)", "minimum(y)", "crossings(x > 1)", "average(x^2)"],
    ),
}


def costs():
    import sweepax

    rows = []
    for title, (model, sweep, t_end, measures) in SWEEPS.items():
        named = {f"m{k}": text for k, text in enumerate(measures)}
        specs = {
            name: {
                "model": model,
                "sweep": sweep,
                "analysis": {"kind": "final", "t_end": t_end} | x,
            }
            for name, x in {"none": {}, "five": {"measures": named}}.items()
        }
        runs = {k: lambda x=x: sweepax.run(x, progress=False, workers=1) for k, x in specs.items()}
        seconds = race(runs, ROUNDS)
        steps = [float(run().steps.mean()) for run in runs.values()]
        times = (f"{np.median(x):.2f}" for x in seconds.values())
        ratio = quartiles(seconds["five"] / seconds["none"])
        rows.append([title, *times, ratio, f"{steps[1] / steps[0]:.2f}"])
    header = ["", "s with none", "s with five", "ratio (quartiles)", "ratio of steps"]
    print_table(f"sweepax.run with five measures: medians of {ROUNDS} rounds", header, rows)


def boehm(folder):
    from scipy.optimize import differential_evolution

    import sweepax

    def table(kind):
        return pd.read_csv(next(folder.glob(f"{kind}_*.tsv")), sep="\t", index_col=0)

    def by_time(kind, column):
        return table(kind).pivot_table(column, "time", "observableId")

    nominal, published = table("parameters").nominalValue, by_time("simulatedData", "simulation")
    formulas = table("observables").observableFormula.to_dict()
    spec = {
        "model": {"file": str(next(folder.glob("*.xml"))), "outputs": formulas},
        "set": {name: x for name, x in nominal.items() if not name.startswith("sd_")},
    }
    analysis = {"kind": "trajectory", "times": [*published.index]}
    found = sweepax.run(spec | {"analysis": analysis}, progress=False)
    rows = [[name, f"{np.abs(found[name] - x.values).max():.1e}"] for name, x in published.items()]
    print_table("Boehm's observables, in per cent", ["", "largest difference"], rows)

    terms = (f"sum_rows((({x} - seen_{x})/{nominal[f'sd_{x}']})^2)" for x in formulas)
    seen = by_time("measurementData", "measurement").add_prefix("seen_").reset_index()
    data, measures = {"table": seen, "time": "time"}, {"chi2": " + ".join(terms)}
    free = [name for name in spec["set"] if table("parameters").estimate[name]]
    spec["set"] = {name: x for name, x in spec["set"].items() if name not in free}
    began = time.perf_counter()
    analysis = {"kind": "final", "data": data, "measures": measures}
    compiled = sweepax.compile(spec | {"analysis": analysis}, free)

    def misfit(logs):
        return np.nan_to_num(compiled(**dict(zip(free, 10**logs, strict=True)))["chi2"], nan=np.inf)

    keys = {"vectorized": True, "updating": "deferred", "polish": False, "rng": 0, "tol": 1e-4}
    fit = differential_evolution(misfit, [(-5, 5)] * len(free), **keys)
    seconds, theirs = time.perf_counter() - began, misfit(np.log10(nominal[free].values)[:, None])
    row = [f"{theirs[0]:.3f}", f"{fit.fun:.3f}", f"{fit.nit}", f"{seconds:.1f}"]
    header = ["χ² as published", "χ² as fitted", "generations", "s, with compiling"]
    print_table(f"Its {len(free)} rates, each from 1e-5 to 1e5", header, [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    pin_to_one_core()
    costs()
    if folder:
        boehm(next(folder.resolve().glob("Boehm*")))
