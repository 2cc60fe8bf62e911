"""Every example of Debian's xppaut package: the same trajectory as XPP's, or a named refusal.

XPP prints eight digits. It also locates events by linear interpolation, its adaptive methods are
loose by default, and some examples are chaotic. So where the file as it stands gives another
trajectory, both programs run it again with a short fixed step, over the start of its run.

XPP's delays are right only to the first order in dt, so there it reruns the whole with a far
shorter step. Where a file is random, the distributions of many runs are compared.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.stats import ks_2samp

import sweepax
from sweepax.running.plan import make_plan

EXAMPLES = Path("/usr/share/doc/xppaut/examples/ode")
AGREEMENT = 1e-3  # of each variable's size
RUNS = 200  # of a random file, by each program
CHANCE = 0.01  # that a file is said to differ though it doesn't
# As they come, these leave their noise idle.
STIRRED = {"julia.ode": ("cx=0,cy=0", "cx=-.7,cy=.3"), "osc.ode": ("sigma=0", "sigma=.3")}


def with_options(source, options):
    body = re.split(r"(?im)^\s*d(?:one)?\s*$", source.read_text(encoding="latin-1"))[0]
    body = body.replace(*STIRRED.get(source.name, ("", "")))
    body = re.sub(r"(?ims)^\s*set\s+\w+\s*\{.*?\}|^only .*?$", "", body)  # XPP would run each set
    return f"{body}\n@ {options},bound=1e30,maxstor=1000000,trans=0,transient=0\ndone\n"


def xpp(file):
    output = file.with_suffix(".out")
    output.unlink(missing_ok=True)
    command = ["xppaut", file.name, "-silent", "-outfile", output.name]
    subprocess.run(command, cwd=file.parent, capture_output=True, timeout=120, check=False)
    return np.loadtxt(output, ndmin=2)


def both(file, **tables):
    """XPP's rows, without the time, and a sweep's at the same times."""
    theirs = xpp(file)
    t = theirs[:, 0] - theirs[0, 0]
    spaced = np.isclose(t, np.arange(len(t)) * t[1], rtol=1e-5)
    theirs = theirs[: len(t) if spaced.all() else spaced.argmin()]
    t_end = float(f"{t[len(theirs) - 1]:.7g}")
    analysis = {"kind": "trajectory", "t_end": t_end, "samples": len(theirs)}
    spec = {"model": {"file": str(file)}, "analysis": analysis, **tables}
    data = sweepax.run(spec, progress=False, audit=False)
    ours = np.stack([x for x in data.values() if "time" in x.dims], -1)
    return theirs[:, 1:], ours[..., : theirs.shape[1] - 1]


def difference(file, **tables):
    theirs, ours = both(file, **tables)
    gap = abs(ours - theirs) / (abs(theirs).max(0) + 1e-6)
    return np.nan_to_num(gap, nan=np.inf).max()


def summary(rows):
    """Of each variable in a run: its last value, mean, deviation, and mean change between rows."""
    changes = abs(np.diff(rows, axis=0)).mean(0)
    return np.concatenate([rows[-1], rows.mean(0), rows.std(0), changes])


def in_distribution(source, file, model):
    """By Kolmogorov and Smirnov's test of each summary, with Bonferroni's correction."""
    steps = model["t_end"] / model.get("solver", {}).get("dt", 1)
    options = f"njmp={round(steps / 200)},nout={round(steps / 200)}"
    theirs = []
    for seed in range(1, RUNS + 1):
        file.write_text(with_options(source, f"{options},seed={seed}"), encoding="latin-1")
        theirs.append(summary(xpp(file)[:, 1:]))
    ours = [*map(summary, both(file, sweep={"seed": list(range(RUNS))})[1])]
    chances = ks_2samp(ours, theirs, axis=0).pvalue
    kind = "agrees in distribution" if chances.min() > CHANCE / chances.size else "DIFFERS"
    return kind, f"least p of {chances.size} is {chances.min():.1e}"


def verdict(source, folder):
    file = folder / source.name
    try:
        spec = {"model": {"file": str(source)}, "analysis": {"kind": "final", "t_end": 0}}
        model = make_plan(spec).record["model"]
    except sweepax.InputError as error:
        cause = re.sub(r".*?line \d+: ", "", str(error), count=1)
        return "refused", cause.partition(" aren't supported")[0]
    if "noise" in model:
        return in_distribution(source, file, model)
    named = model["kind"] != "ode" or re.search(rb"(?im)^\s*@.*\bmeth", source.read_bytes())
    file.write_text(with_options(source, "nmesh=40" if named else "meth=rk4"), encoding="latin-1")
    if (gap := difference(file)) < AGREEMENT:
        return "agrees", f"{gap:.0e}"
    total = min(model["t_end"] / 4, 10) if model["kind"] == "ode" else 40
    fine = f"meth=rk4,dt={total / 1e5},njmp=1000,nout=1000," * (model["kind"] == "ode")
    tables = {}
    if "history" in model:
        total, tables = model["t_end"], {"solver": {"method": "tsit5"}}
        fine = f"meth=rk4,dt={total / 1e7},njmp=100000,nout=100000,"
    file.write_text(with_options(source, f"{fine}total={total}"), encoding="latin-1")
    again = difference(file, **tables)
    return "agrees when rerun" if again < AGREEMENT else "DIFFERS", f"{gap:.0e}, then {again:.0e}"


def main():
    if not shutil.which("xppaut"):
        sys.exit("this needs Debian's xppaut package")
    warnings.simplefilter("ignore")
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for source in sorted(x for name in sys.argv[1:] or ["*.ode"] for x in EXAMPLES.glob(name)):
            kind, detail = verdict(source, Path(folder))
            counts[f"{kind}: {detail}" if kind == "refused" else kind] += 1
            print(f"{source.name:<20} {kind:<22} {detail}", flush=True)
    print(*(f"{count:>3} {kind}" for kind, count in counts.most_common()), sep="\n")
    sys.exit(counts["DIFFERS"] > 0)


if __name__ == "__main__":
    main()
