"""Runs the SBML Test Suite's stochastic cases by ssa, and counts the times that are out of range.

    python benchmarks/sbml_stochastic.py FOLDER [--runs 10000] [--cases 1 3] [--oldest]

A case's settings give ranges for the scaled errors of its means and variances. It passes if each
is outside at no more than three of its fifty times. The exit status is 1 if any case doesn't.

The suite scales a variance's error as if the law were normal. One with heavy tails varies far more,
so that an exact sampler often fails. Such a case is judged again by the runs' own fourth moment.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from sbml_suite import outputs_of, settings_of

import sweepax
from sweepax.kernels.status import Status

BY_CHANCE = 3  # times in fifty


def outside(scores, bounds):
    low, high = (float(x.strip("()")) for x in bounds)
    return int((~((scores > low) & (scores < high))).sum())


def misses(case, file, options):
    """Gives the most times at which a variable's mean is out of range, and its variance.

    The last number is the variance's again, with its error scaled by its own standard error.
    """
    settings, runs = settings_of(case), options.runs
    right = pd.read_csv(next(case.glob("*-results.csv")), skipinitialspace=True)
    outputs, times = outputs_of(file, settings), right.iloc[:, 0].to_numpy(float)
    spec = {
        "model": {"file": file, "outputs": outputs},
        "sweep": {"seed": {"start": options.seed, "stop": options.seed + runs - 1, "step": 1}},
        "analysis": {"kind": "trajectory", "t_end": times[-1], "samples": len(times)},
        "solver": {"method": "ssa"},
    }
    data = sweepax.run(spec, progress=False, audit=False, workers=1, backend=options.backend)
    assert (data.status == Status.OK).all()
    found = []
    for name, id in zip(outputs, settings["variables"], strict=True):
        mean, deviation = (right[f"{id}-{x}"].to_numpy(float) for x in ("mean", "sd"))
        errors, varies = data[name].values - mean, deviation > 0
        scaled = errors[:, varies] / deviation[varies]
        fixed = int((abs(errors[:, ~varies]) > 1e-9).any(0).sum())  # these must be exact
        means = outside(runs**0.5 * scaled.mean(0), settings["meanRange"])
        excess = runs**0.5 * ((scaled**2).mean(0) - 1)
        variances = (outside(excess / x, settings["sdRange"]) for x in (2**0.5, (scaled**2).std(0)))
        found.append((means + len(times) * fixed, *variances))
    return np.max(found, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the suite was unpacked")
    parser.add_argument("--cases", type=int, nargs="+", help="only those with these numbers")
    parser.add_argument("--runs", type=int, default=10_000, help="of each case")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--oldest", action="store_true", help="in their oldest level, not newest")
    parser.add_argument("--backend")
    options = parser.parse_args()

    folder = options.folder / "stochastic"
    files = sorted((folder if folder.is_dir() else options.folder).glob("*/*-results.csv"))
    cases = [x.parent for x in files if not options.cases or int(x.parent.name) in options.cases]
    if not cases:
        parser.error("there are no such cases in that folder")
    counts = Counter()
    for case in cases:
        file = sorted(case.glob(f"{case.name}-sbml-l?v?.xml"))[0 if options.oldest else -1]
        try:
            means, variances, rescaled = misses(case, file, options)
        except sweepax.InputError as error:
            print(case.name, "refused", error, flush=True)
            counts["refused"] += 1
            continue
        word = "fails"
        if max(means, variances) <= BY_CHANCE:
            word = "passes"
        elif means <= BY_CHANCE and not rescaled:
            word = "passes given its tails"
        counts[word] += 1
        print(case.name, word, f"with {means} means and {variances} variances outside", flush=True)
    for word, count in counts.items():
        print(f"{count:3} {word}")
    return int(counts["fails"] + counts["refused"] > 0)


if __name__ == "__main__":
    sys.exit(main())
