"""Proves sweepax right on an NVIDIA GPU, and times it, in stages of a few minutes.

The stages are right, main, speed and tuning. Each job of a stage runs in a child process, since a
fault spoils a CUDA context. After each job, DIR has the stage's JSON and report.md with its tables.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path

from gpu_stages import main_job, right, speed, tuning
from gpu_stages.jobs import ROOT, Job, Setting, describe_machine

STAGES = {"right": right, "main": main_job, "speed": speed, "tuning": tuning}
MACHINE = Job("The machine", "this one", describe_machine)


def jobs_of(stage, rehearsal):
    return [MACHINE, *STAGES[stage].jobs(rehearsal)]


def be_child(stage, number, folder, rehearsal):
    """Each row is saved as it comes, so that a crash or a time limit loses none."""
    if rehearsal:
        import pytest

        sys.path.append(str(ROOT / "tests"))
        from ptx.device import Gpu

        Gpu(pytest.MonkeyPatch())
    with (folder / "rows").open("w") as rows:
        for row in jobs_of(stage, rehearsal)[number].run(Setting(rehearsal, folder)):
            timed = row.pop("timed", {})
            print(json.dumps(row | ({} if rehearsal else timed)), file=rows, flush=True)


def supervise(stage, rehearsal, deadline, number, job):
    """Runs a job in a child, and gives its record."""
    record = {"table": job.table, "job": job.name, "rows": []}
    limit = None if rehearsal else min(job.seconds, deadline - time.monotonic())
    if limit is not None and limit <= 0:
        return record | {"fault": "not run: the stage's time was up"}
    environment = os.environ | job.environment | ({"JAX_PLATFORMS": "cpu"} if rehearsal else {})
    if job.shares_gpu:
        environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        command = [*job.prefix, sys.executable, __file__, "--stage", stage, "--out", folder]
        command += ["--child", str(number), *["--rehearse"] * rehearsal]
        fault = _fault_of(command, limit, env=environment, stdout=log, stderr=log)
        with suppress(FileNotFoundError), Path(folder, "rows").open() as rows:
            record["rows"] = [json.loads(line) for line in rows if line.endswith("\n")]
        said = Path(log.name).read_text(errors="replace").splitlines()
    if not fault and not all(row.get("right", True) for row in record["rows"]):
        fault = "a check failed"
    return record | ({"fault": fault, "output": said[-200:]} if fault else {})


def _fault_of(command, limit, **options):
    try:
        child = subprocess.Popen(command, start_new_session=True, **options)
    except OSError as error:
        return f"couldn't start: {error}"
    try:
        return f"ended with status {status}" if (status := child.wait(limit)) else None
    except subprocess.TimeoutExpired:
        return f"stopped after {limit:.0f} s"
    finally:
        with suppress(ProcessLookupError):  # and any processes that it started
            os.killpg(child.pid, signal.SIGKILL)


def run_stage(stage, args):
    """Returns whether all went well. Jobs that take no timing run side by side."""
    run = partial(supervise, stage, args.rehearse, time.monotonic() + args.seconds)
    chosen = [
        (number, job)
        for number, job in enumerate(jobs_of(stage, args.rehearse))
        if job is MACHINE or args.only in f"{job.table}: {job.name}"
    ]
    records = {}
    for together, group in groupby(chosen, lambda pair: pair[1].shares_gpu):
        with ThreadPoolExecutor(len(os.sched_getaffinity(0)) if together else 1) as pool:
            numbers = {pool.submit(run, *pair): pair[0] for pair in group}
            for future in as_completed(numbers):
                records[numbers[future]] = record = future.result()
                save(args.out, stage, args.rehearse, [records[key] for key in sorted(records)])
                print(f"{record['table']}: {record['job']}: {record.get('fault', 'done')}")
                print(*record.get("output", [])[-5:], sep="\n", end="\n" * ("output" in record))
                sys.stdout.flush()
        if "fault" in records[0]:
            sys.exit("JAX sees no NVIDIA GPU here. --rehearse needs none")
    print(tables(stage, args.rehearse, list(records.values())))
    return not any("fault" in record for record in records.values())


def save(out, stage, rehearsal, records):
    def replace(file, text):
        file.with_suffix(".part").write_text(text, encoding="utf-8")
        file.with_suffix(".part").replace(file)

    whole = {"stage": stage, "rehearsal": rehearsal, "records": records}
    replace(out / f"{stage}.json", json.dumps(whole, indent=1))
    files = [out / f"{name}.json" for name in STAGES]
    parts = [tables(**json.loads(file.read_bytes())) for file in files if file.exists()]
    replace(out / "report.md", "\n".join(parts))


def tables(stage, rehearsal, records):
    lines = [f"# {stage}" + ": a rehearsal on the CPU, with no timing" * rehearsal]
    for title in dict.fromkeys(record["table"] for record in records):
        rows = [
            {"": record["job"], **row}
            for record in records
            if record["table"] == title
            for row in record["rows"] + [{"fault": record.get("fault")}] * ("fault" in record)
        ]
        header = list(dict.fromkeys(key for row in rows for key in row))
        cells = [[_cell(row.get(key, "")) for key in header] for row in rows]
        lines += ["", f"## {title}", ""]
        lines += [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells)]
    return "\n".join(lines) + "\n"


def _cell(value):
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="where the results are written")
    add("--stage", choices=STAGES, help="run this stage alone")
    add("--only", default="", metavar="TEXT", help="run the jobs with this in their name or table")
    add("--seconds", type=float, default=540, help="the most that a stage takes (default: 540)")
    add("--rehearse", action="store_true", help="run on the CPU at toy sizes, and time nothing")
    add("--child", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child is not None:
        return be_child(args.stage, args.child, args.out, args.rehearse)
    args.out.mkdir(parents=True, exist_ok=True)
    passed = [run_stage(stage, args) for stage in ([args.stage] if args.stage else STAGES)]
    return None if all(passed) else f"some jobs failed: see {args.out / 'report.md'}"


if __name__ == "__main__":
    sys.exit(main())
