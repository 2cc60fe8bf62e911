"""Whether every kind of kernel gives the CPU's results, and whether the numerical tests pass."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from xml.etree import ElementTree

from gpu_stages.jobs import ROOT, Job
from gpu_stages.kinds import KINDS
from sweepax.kernels.backends.cuda.kernel import Tuning
from sweepax.kernels.program import Program
from sweepax.running import cuda_trial, resources
from sweepax.running.backends import Options
from sweepax.running.cuda_comparison import TOLERANCES, differences
from sweepax.running.plan import make_plan

# JAX probes the driver with calls that may fail. Its own pool would hide an address out of bounds.
SANITIZER = "compute-sanitizer", "--error-exitcode", "9", "--report-api-errors", "no"
UNPOOLED = {"XLA_PYTHON_CLIENT_ALLOCATOR": "platform"}


def jobs(rehearsal):
    for kind in KINDS:
        for dtype in ["float64", "float32"][: 1 if kind == "lattice" else 2]:
            run = partial(compare, KINDS[kind], dtype)
            yield Job("Kernels beside simd", f"{kind}, {dtype}", run, shares_gpu=True)
    if not rehearsal:  # where the interpreter has checked every address already
        yield Job("The first run's trial", "from a child", trial, 150, shares_gpu=True)
        for kind in KINDS:
            run = partial(compare, KINDS[kind], "float64")
            yield Job("Under compute-sanitizer", kind, run, 120, True, SANITIZER, UNPOOLED)
    yield Job("The numerical tests", "on cuda", numerical_tests, 540)


def compare(spec, dtype, setting):
    """Points outnumber threads, which must then take new ones, and the last block is ragged."""
    plan = make_plan(spec | {"solver": spec["solver"] | {"dtype": dtype}})
    lowered = isinstance(plan.program, Program)
    count = setting.pick(3001, 71) if lowered and plan.runs == 1 else 5
    backend = "xla" if plan.spec.model.kind == "lattice" else "cuda"
    options = Options(backend, tuning=Tuning(setting.pick(1024, 64)))
    gaps = differences(plan, options, count)
    worst = max(gaps, key=gaps.get)
    row = {"back end": options.backend, "points": count, "furthest": worst, "by": gaps[worst]}
    yield row | {"right": gaps[worst] <= TOLERANCES[dtype]}


def trial(setting):
    objection = cuda_trial.objection()
    yield {"objection": objection or "none", "right": not objection}


def numerical_tests(setting):
    """A row for each file as it ends. One that needs a package which is missing is passed over."""
    pytest = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "-p", "no:cacheprovider"]
    pytest += setting.pick([], ["--interpret-cuda", "-k", "unequal_cultural_transmission"])
    listed = subprocess.run([*pytest, "--collect-only"], cwd=ROOT, capture_output=True, text=True)
    lines = listed.stdout.splitlines()
    files = sorted(
        {line.partition("::")[0] for line in lines if line.startswith("tests/") and "::" in line}
    )
    lacking = [line.split()[1] for line in lines if line.startswith("ERROR tests/")]
    yield {
        "file": f"{len(files)} collected",
        "not collected": " ".join(lacking),
        "right": bool(files),
    }

    def run(file):
        report = setting.folder / f"{file.replace('/', '-')}.xml"
        command = [*pytest, "--tb=short", f"--junitxml={report}", file]
        status = subprocess.run(command, cwd=ROOT).returncode
        cases = list(ElementTree.parse(report).iter("testcase")) if report.exists() else []
        failed = [x.get("name") for x in cases if {"failure", "error"} & {part.tag for part in x}]
        return {"file": file, "tests": len(cases), "failed": " ".join(failed), "right": not status}

    with ThreadPoolExecutor(resources.workers()) as pool:
        yield from (done.result() for done in as_completed(pool.submit(run, x) for x in files))
