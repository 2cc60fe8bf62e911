"""Runs the SBML Test Suite's semantic cases, and counts the agreeing, refused and wrong ones.

    python benchmarks/sbml_suite.py FOLDER [--every 10] [--tag EventWithDelay] [--cases 1 3]

A case has `failed` if its run's status isn't ok. The exit status is 1 if any is wrong.
"""

import argparse
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sweepax
from sweepax.kernels.status import Status
from sweepax.readers.sbml.documents import flat_document
from sweepax.running.plan import make_plan
from sweepax.spec.loading import read_model


def settings_of(case):
    lines = next(case.glob("*-settings.txt")).read_text().splitlines()
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.replace(",", " ").split() for key, _, value in pairs}


def outputs_of(file, settings):
    """Gives a formula for each of the case's variables, as an amount or a concentration."""
    document = flat_document(file.read_text(), file.name, lambda x: (file.parent / x).read_text())
    model = read_model(file)
    declared = {*model.parameters, *model.define, *model.initial}

    def named(id):
        return next((x for x in (id, f"{id}_", f"id{id}") if x in declared), id)

    outputs = {}
    for index, id in enumerate(settings["variables"]):
        formula = named(id)
        if species := document.getModel().getSpecies(id):
            home = document.getModel().getCompartment(species.getCompartment())
            sized = home.getSpatialDimensionsAsDouble() != 0
            is_amount = species.getHasOnlySubstanceUnits() or not sized
            if id in settings["amount"] and not is_amount:
                formula += f"*{named(home.getId())}"
            elif id in settings["concentration"] and is_amount and sized:
                formula += f"/{named(home.getId())}"
        outputs[f"column_{index}"] = formula
    return outputs


def verdict(case, file, options):
    settings = settings_of(case)
    start, duration, absolute, relative = (
        float(settings[key][0]) for key in ("start", "duration", "absolute", "relative")
    )
    right = pd.read_csv(next(case.glob("*-results.csv")), skipinitialspace=True)
    try:
        outputs = outputs_of(file, settings)
        spec = {
            "model": {"file": file, "outputs": outputs},
            "analysis": {"kind": "trajectory", "transient": start, "t_end": start + duration},
            "solver": {"rtol": 1e-9} | ({"method": options.method} if options.method else {}),
        }
        spec["analysis"]["samples"] = len(right)
        if options.plan:
            make_plan(spec)
            return "planned", ""
        data = sweepax.run(spec, progress=False, audit=False, workers=1, backend=options.backend)
    except sweepax.InputError as error:
        return "refused", str(error)
    if data.status != Status.OK:
        return "failed", f"{Status(int(data.status)).word} at t = {float(data.t_final):g}"
    for name, id, column in zip(outputs, settings["variables"], right.columns[1:], strict=True):
        found, wanted = data[name].values, right[column].to_numpy(float)
        close = np.isclose(found, wanted, relative, absolute, equal_nan=True)
        if not close.all():
            k = np.argmin(close)
            return "wrong", f"{id} is {found[k]:g}, not {wanted[k]:g}, at t = {data.time[k]:g}"
    return "agree", ""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the suite was unpacked")
    parser.add_argument("--cases", type=int, nargs="+", help="only those with these numbers")
    parser.add_argument("--tag", help="only those with a tag that matches this pattern")
    parser.add_argument("--every", type=int, default=1, help="only one in so many")
    parser.add_argument("--oldest", action="store_true", help="in their oldest level, not newest")
    parser.add_argument("--plan", action="store_true", help="only read and plan them")
    parser.add_argument("--method")
    parser.add_argument("--backend")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    folder = options.folder / "semantic"
    files = sorted((folder if folder.is_dir() else options.folder).glob("*/*-results.csv"))
    cases = [x.parent for x in files if not options.cases or int(x.parent.name) in options.cases]
    if options.tag:
        cases = [x for x in cases if re.search(options.tag, next(x.glob("*-tags.txt")).read_text())]
    if not cases:
        parser.error("there are no such cases in that folder")
    counts = Counter()
    for case in cases[:: options.every]:
        levels = sorted(case.glob(f"{case.name}-sbml-l?v?.xml"))
        word, why = verdict(case, levels[0 if options.oldest else -1], options)
        counts[word] += 1
        print(case.name, word, why, flush=True)
        if counts.total() % 50 == 0:
            jax.clear_caches()
    for word in ("planned" if options.plan else "agree", "refused", "failed", "wrong"):
        print(f"{word:8}{counts[word]:5}{counts[word] / counts.total():8.1%}")
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
