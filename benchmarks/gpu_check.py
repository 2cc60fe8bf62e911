"""Checks each kind of kernel for GPUs that aren't there.

It assembles `cuda`'s kernels with ptxas, compiles both GPU back ends for an A100, and reports
registers, spills and launches. With --ptx it only writes the PTX, and needs no CUDA libraries.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}

import jax
from absent_gpu import AbsentA100, launches
from ensembles import LORENZ
from gpu_stages.kinds import KINDS
from timing import print_table

from sweepax.kernels.devices import Devices
from sweepax.running.backends import cuda_kernel, xla_kernel
from sweepax.running.plan import make_plan

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
POINTS = 2**20
EXAMPLES = """molnar-series1 kebir-stability kebir-orbit kebir-lyapunov lorenz-lyapunov
double-well-escape mackey-glass-lyapunov molnar-spread river-washout tainaka-lattice"""
KERNELS = {
    "lorenz-final": LORENZ,
    "lorenz-final-float32": LORENZ | {"solver": {"dtype": "float32"}},
    **KINDS,
    **{name: name for name in EXAMPLES.split()},
}
ON_XLA = ("lorenz-final-float32", "noise", "delay", "table", *EXAMPLES.split())
UNSPILT = (
    "lorenz-final",
    "lorenz-final-float32",
    "molnar-series1",
    "kebir-lyapunov",
    "molnar-spread",
)


class Uncompiled(Devices):
    def build(self, jitted, shapes):
        return None


def write_ptx(name, plan, devices, folder):
    kernel = cuda_kernel(plan, 64 if plan.problem.model.gridded else POINTS, devices=devices)
    written = getattr(kernel, "tiles", kernel).launches
    files = {launch.name: folder / f"{name}.{launch.name}.ptx" for launch in written}
    for launch in written:
        files[launch.name].write_text(launch.ptx)
    return files


def find_ptxas():
    """The one that came with JAX's CUDA libraries, or else the system's."""
    wheels = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas")
    return next(wheels, None) or shutil.which("ptxas") or sys.exit("ptxas wasn't found")


def assemble(file, architecture):
    """A thread's registers, and the bytes that it spills."""
    command = [find_ptxas(), "-v", f"-arch={architecture}", file, "-o", file.with_suffix(".cubin")]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"ptxas refuses {file.name} for {architecture}:\n{result.stderr}")
    registers = int(re.search(r"Used (\d+) registers", result.stderr)[1])
    return registers, sum(map(int, re.findall(r"(\d+) bytes spill stores", result.stderr)))


def check_cuda(plans, folder):
    rows, faults = [], []
    for name, plan in plans.items():
        devices = AbsentA100()
        files = write_ptx(name, plan, devices, folder)
        built = {part: [assemble(x, arch) for arch in ARCHITECTURES] for part, x in files.items()}
        tiled = "stages" in built
        main = built["stages" if tiled else "advance"]
        registers, spills = (" / ".join(map(str, x)) for x in zip(*main, strict=True))
        each = launches(devices.programs["burst" if tiled else "advance"])
        rows.append([name, registers, spills, each])
        if each.count("?") != tiled or not (tiled or each == "1"):
            faults.append(f"a slice of {name} takes {each} launches")
        if name in UNSPILT and any(spilt for part in built.values() for _, spilt in part):
            faults.append(f"{name} spills")
    title = f"cuda, for {' / '.join(ARCHITECTURES)}, launched by JAX {jax.__version__} on an A100"
    print_table(title, ["kernel", "registers", "bytes spilt", "launches a slice"], rows)
    several = AbsentA100(2)
    write_ptx("several", plans["trajectory"], several, folder)
    if launches(several.programs["advance"]) != "1":
        faults.append("on two devices, a slice takes more than a launch on each")
    return faults


def check_xla(plans):
    rows = []
    for name, plan in plans.items():
        xla_kernel(plan, min(plan.points, POINTS), devices=(devices := AbsentA100()))
        rows.append([name, launches(devices.programs.get("advance") or devices.programs["burst"])])
    print_table("xla, compiled for an A100", ["kernel", "launches"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptx", type=Path, metavar="DIR", help="only write each kernel's PTX here")
    parser.add_argument("--backend", choices=["cuda", "xla"], help="check only this one")
    args, plans = parser.parse_args(), {name: make_plan(x) for name, x in KERNELS.items()}
    lowered = {name: plan for name, plan in plans.items() if plan.spec.model.kind != "lattice"}
    if args.ptx:
        args.ptx.mkdir(parents=True, exist_ok=True)
        for name, plan in lowered.items():
            print(*write_ptx(name, plan, Uncompiled.visible(1), args.ptx).values(), sep="\n")
        return
    with tempfile.TemporaryDirectory() as folder:
        faults = [] if args.backend == "xla" else check_cuda(lowered, Path(folder))
    if args.backend != "cuda":
        check_xla({name: plan for name, plan in plans.items() if name in ON_XLA})
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
