"""The working tree's kernels beside those of any revision, on one core, compiling left out.

It shows what a change costs. Each version has a process of its own, and they take turns.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

ROUNDS = 31
ROOT = Path(__file__).resolve().parents[1]


def lorenz(kind, most=50, solver=None, **keys):
    sweep = {"rho": {"start": 0, "stop": most, "num": 10**5}}
    analysis = {"kind": kind, "t_end": 20, **keys}
    return {
        "model": {"name": "lorenz"},
        "sweep": sweep,
        "analysis": analysis,
        "solver": solver or {},
    }


HODGKIN_HUXLEY = {
    "model": {
        "parameters": {"I": 10},
        "equations": {
            "v": "I - 120*m^3*h*(v - 50) - 36*n^4*(v + 77) - 0.3*(v + 54.4)",
            "m": "0.1*(v + 40)/(1 - exp(-(v + 40)/10))*(1 - m) - 4*exp(-(v + 65)/18)*m",
            "h": "0.07*exp(-(v + 65)/20)*(1 - h) - h/(1 + exp(-(v + 35)/10))",
            "n": "0.01*(v + 55)/(1 - exp(-(v + 55)/10))*(1 - n) - 0.125*exp(-(v + 65)/80)*n",
        },
        "initial": {"v": -65, "m": 0.053, "h": 0.596, "n": 0.318},
    },
    "sweep": {"I": {"start": 0, "stop": 40, "num": 10**5}},
    "analysis": {"kind": "final", "t_end": 100},
}

FISHER = {
    "model": {
        "kind": "field",
        "grid": {"shape": [1000], "size": [200]},
        "equations": {"u": "laplace(u) + u*(1 - u)"},
        "initial": {"u": "x < 10"},
    },
    "analysis": {"kind": "final", "t_end": 80},
}
TURING = {
    "model": {
        "kind": "field",
        "grid": {"shape": [64, 64], "size": [40, 40]},
        "equations": {"u": "laplace(u) + 0.1 - u + u^2*v", "v": "40*laplace(v) + 0.9 - u^2*v"},
        "initial": {"u": "1 + 0.01*cos(x*y)", "v": 0.9},
    },
    "analysis": {"kind": "final", "t_end": 50},
}


def cases():
    """A spec, a number of points, and a result to compare."""
    from ensembles import ROBERTSON
    from lyapunov import HENON_SPEC

    short = {"most": 21, "t_end": 1}
    given = partial(dict, rtol=1e-8, atol=1e-8)
    long, grid = {"kind": "final", "t_end": 200}, {"shape": [40, 40], "size": [20, 20]}
    field = {"model": {"name": "molnar_field"}, "analysis": long | {"t_end": 20}}
    small = {"model": {"name": "molnar_field", "grid": grid}, "analysis": long}
    lattice = {"model": {"name": "tainaka_lattice"}, "analysis": {"kind": "final", "t_end": 2000}}
    return {
        "Molnár's steady states": ("molnar-series1", 4096, "N"),
        "Molnár's, on xla": ("molnar-series1", 1024, "N", "xla"),
        "kebir-lyapunov": ("kebir-lyapunov", 256, "lyapunov"),
        "Hénon's spectrum": (HENON_SPEC, 256, "lyapunov"),
        "Lorenz, dop853": (lorenz("final", solver=given(method="dop853"), **short), 16384, "x"),
        "Lorenz, tsit5": (lorenz("final", solver=given(), **short), 16384, "x"),
        "Robertson": (ROBERTSON, 512, "a"),
        "Hodgkin–Huxley": (HODGKIN_HUXLEY, 512, "v"),
        "the field": (field, 1, "F"),
        "a field of 40×40": (small, 1, "F"),
        "a field on a line": (FISHER, 1, "u"),
        "a field of Turing's": (TURING, 1, "u"),
        "the river's field": ({"model": {"name": "river"}, "analysis": long}, 1, "u"),
        "the lattice": (lattice, 1, "density"),
        "Lorenz, final, with default tolerances": (lorenz("final"), 1024, "z"),
        "Lorenz, trajectory": (lorenz("trajectory"), 512, "z"),
        "Lorenz, 20,000 samples": (lorenz("trajectory", samples=20000), 64, "z"),
        "Lorenz, statistics": (lorenz("statistics", transient=0), 256, "z_mean"),
        "Lorenz, lyapunov": (lorenz("lyapunov", transient=2), 128, "lyapunov"),
    }


def serve():
    """A line with a case compiles it and gives its result. An empty one runs it again."""
    from timing import pin_to_one_core, sweepax_run

    pin_to_one_core()
    for line in sys.stdin:
        if line.strip():
            run, _ = sweepax_run(*json.loads(line))
            print(json.dumps(run().ravel()[:: max(1, run().size // 4096)].tolist()), flush=True)
        else:
            run()
            print(flush=True)


def started(tree, folder):
    """A process that imports sweepax, and the benchmarks' own helpers, from that tree."""
    (package := folder / "sweepax").mkdir(parents=True)
    for path in (*(tree / "sweeps").iterdir(), tree / "kernels", tree / "storage"):
        (package / path.name).symlink_to(path)
    paths = os.pathsep.join(map(str, (folder, tree / "benchmarks", ROOT / "benchmarks")))
    command = [sys.executable, "-P", "-c", "import release; release.serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **pipes)


def ask(process, line=""):
    print(line, file=process.stdin, flush=True)
    return process.stdout.readline()


def main(folder, revision, only):
    from timing import print_table, quartiles, race

    archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        files.extractall(folder / "tree")
    rows = []
    with started(folder / "tree", folder / "old") as old, started(ROOT, folder / "new") as new:
        for name, case in cases().items():
            if only.lower() not in name.lower():
                continue
            before, now = (np.array(json.loads(ask(x, json.dumps(case)))) for x in (old, new))
            then, today = race({x: partial(ask, x) for x in (old, new)}, ROUNDS).values()
            rows.append([name, quartiles(today / then), f"{np.nanmedian(abs(now - before)):.0e}"])
    header = ["", f"time over {revision}'s (quartiles)", "median difference in the result"]
    print_table(f"Today's kernels: one core, medians of {ROUNDS} rounds", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "revision", nargs="?", default="HEAD", help="as git names it (default: HEAD)"
    )
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="the cases with this in their name"
    )
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), **vars(parser.parse_args()))
