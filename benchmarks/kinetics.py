"""Published kinetic models at sweepax's defaults, beside libRoadRunner, on one core.

FOLDER holds a folder for each model of the PEtab benchmark collection. Each runs to the time of its
last measurement, with a few of its rate constants moved at random. The error is the largest in any
species where both finish, against libRoadRunner at a hundredth of its tolerances.
"""

import argparse
import csv
import re
import time
from pathlib import Path

import numpy as np
from timing import pin_to_one_core, print_table, race

POINTS, VARIED, SPREAD = 16, 4, 0.1
RTOL, ATOL = 1e-8, 1e-12
NEGLIGIBLE = 1e-6  # the error of a smaller value is taken as a share of this
T_END = 100  # without measurements at a finite time


def last_time(folder):
    times = []
    for file in folder.glob("measurementData*.tsv"):
        with file.open(encoding="utf-8") as rows:
            times += (float(row["time"]) for row in csv.DictReader(rows, delimiter="\t"))
    return max((x for x in times if 0 < x < np.inf), default=T_END)


def rate_constants(file):
    """Columns for parameters that only rates use, so that both programs have the same start."""
    import libsbml

    document = libsbml.readSBML(str(file))
    model, random = document.getModel(), np.random.default_rng(0)

    def names(parts):
        texts = (libsbml.formulaToL3String(x.getMath()) for x in parts)
        return {name for text in texts for name in re.findall(r"\w+", text)}

    others = [*model.getListOfInitialAssignments(), *model.getListOfRules()]
    free = names(x.getKineticLaw() for x in model.getListOfReactions()) - names(others)
    free -= {x.getId() for x in others}
    # A whole number may be an exponent or a flag.
    values = {x.getId(): x.getValue() for x in model.getListOfParameters() if x.getValue() % 1}
    chosen = [name for name in values if name in free][:VARIED]
    return {name: values[name] * random.lognormal(0, SPREAD, POINTS) for name in chosen}


def roadrunner_ends(runner, columns, species, t_end, rtol=RTOL, atol=ATOL):
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
    runner.integrator.maximum_num_steps = 10**7
    runner.timeCourseSelections = species
    ends = []
    for k in range(POINTS):
        runner.reset()
        for name, values in columns.items():
            runner[name] = values[k]
        try:
            ends.append(np.array(runner.simulate(0, t_end, 2))[-1])
        except RuntimeError:  # CVODE gave up, as where a run blows up
            ends.append(np.full(len(species), np.nan))
    return np.array(ends)


def compare(file, solver, rounds):
    import roadrunner

    from sweepax.kernels.program import Watch
    from sweepax.running.backends import Options
    from sweepax.running.plan import make_plan

    columns, t_end = rate_constants(file), last_time(file.parent)
    spec = {"model": {"file": str(file)}, "analysis": {"kind": "final", "t_end": t_end}}
    spec |= {"points": {"table": columns}} if columns else {"sweep": {"t_end": [t_end]}}
    began = time.perf_counter()
    plan = make_plan(spec | {"solver": solver})
    kernel = Options("simd").compile(plan, POINTS)
    compiling, values = time.perf_counter() - began, plan.sample(POINTS)
    values |= columns
    results = kernel(values, POINTS, Watch())

    runner = roadrunner.RoadRunner(str(file))
    known = [*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()]
    names = [x for x in dict.fromkeys([*known, *runner.getRateRuleIds()]) if x in results]
    dissolved = {x for x in known if not runner.getHasOnlySubstanceUnits(x)}
    species = [f"[{x}]" if x in dissolved else x for x in names]
    runs = {
        "sweepax": lambda: kernel(values, POINTS, Watch()),
        "peer": lambda: roadrunner_ends(runner, columns, species, t_end),
    }
    right = roadrunner_ends(runner, columns, species, t_end, RTOL / 100, ATOL / 100)
    ends = np.stack([results[x] for x in names], 1), runs["peer"]()
    errors = [np.nanmax(abs(x - right) / (abs(right) + NEGLIGIBLE)) for x in ends]
    seconds = race(runs, rounds)
    ratio = np.median(seconds["peer"] / seconds["sweepax"])
    return ratio, [
        file.parent.name.partition("_")[0],
        f"{plan.problem.model.dimension}",
        f"{(results['status'] == 1).sum()} and {np.isfinite(ends[1]).all(1).sum()}",
        f"{np.median(results['steps']):,.0f}",
        *(f"{np.median(x) / POINTS * 1e3:.3g}" for x in seconds.values()),
        f"{ratio:.2g}",
        *(f"{x:.0e}" for x in errors),
        f"{compiling:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="how the models' names begin; by default, all")
    parser.add_argument("--method", help="in place of the default")
    parser.add_argument("--atol", type=float, help="in place of the default")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    pin_to_one_core()
    files = sorted(args.folder.resolve().glob("*/*.xml"))
    files = [x for x in files if x.parent.name.startswith((*args.names,) or "")]
    solver = {"method": args.method, "atol": args.atol}
    ratios, rows = zip(*(compare(x, solver, args.rounds) for x in files), strict=True)
    header = [
        "",
        "states",
        "finished in each",
        "steps",
        "ms",
        "libRoadRunner's ms",
        "ratio",
        "error",
    ]
    title = f"{POINTS} points of each model, and the time for one"
    print_table(title, [*header, "its error", "s to read and compile"], rows)
    print(f"\nThe ratios' geometric mean is {np.exp(np.log(ratios).mean()):.2g}.")
