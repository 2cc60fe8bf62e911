"""What the stages share: a job, the setting that it runs in, and the timing of a kernel."""

import json
import platform
import shutil
import subprocess
import tempfile
import time
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax
import numpy as np
from timing import SWEEPAX, race

import sweepax
from sweepax.catalogue import EXAMPLES
from sweepax.kernels.devices import Devices
from sweepax.kernels.program import Watch
from sweepax.running import resources

ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = "sweepax jax jax-cuda12-plugin jax-cuda13-plugin llvmlite numpy xarray zarr diffrax"


@dataclass(frozen=True)
class Job:
    """A row's `right` is its verdict, and its `timed` holds what a rehearsal leaves out."""

    table: str
    name: str
    run: Callable
    seconds: float = 120  # after which it is stopped
    shares_gpu: bool = False
    prefix: tuple = ()  # of its child's command
    environment: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    rehearsal: bool
    folder: Path  # for the job's own files

    def pick(self, real, toy):
        return toy if self.rehearsal else real

    def command(self, spec, *flags, store=None):
        """Gives `sweepax run` for a spec, and the store that it writes, which is new by default."""
        store = store or Path(tempfile.mkdtemp(dir=self.folder), "sweep.zarr")
        (file := store.with_suffix(".json")).write_text(json.dumps(spec))
        return [*SWEEPAX, "run", file, "-o", store, *flags], store

    def sweep(self, spec, *flags, store=None, timeout=None):
        """Runs a whole process, and gives its dataset and its seconds."""
        command, store = self.command(spec, *flags, store=store)
        began = time.perf_counter()
        subprocess.run(command, check=True, timeout=timeout)
        seconds = time.perf_counter() - began
        return sweepax.open(store), seconds


def example(name, **changes):
    """An example's spec, with changes to the keys of its tables."""
    spec = tomllib.loads(EXAMPLES.text(name))
    return spec | {table: spec.get(table, {}) | keys for table, keys in changes.items()}


def series1(setting):
    coarse = {"start": 0.05, "stop": 0.95, "step": 0.1}
    return example("molnar-series1", sweep=setting.pick({}, {"theta1": coarse, "theta2": coarse}))


def kebir(side, **analysis):
    axes = example("kebir-lyapunov")["sweep"].items()
    sweep = {name: axis | {"num": side} for name, axis in axes}
    return example("kebir-lyapunov", sweep=sweep, analysis=analysis)


def in_order(plan, count):
    """Points from all over the grid in the order of a chunk's, which suits a peer's warps best."""
    at = np.unravel_index(np.linspace(0, plan.points - 1, count).astype(int), plan.shape)
    return plan.values_at(np.column_stack(at))


def medians(runs, rounds=5):
    """Warm seconds for each of these functions, which take turns."""
    return {name: float(np.median(seconds)) for name, seconds in race(runs, rounds).items()}


def on_device(kernel, values, count):
    """A function that runs a `cuda` kernel on points that are already on the GPU."""
    inputs = kernel.send(values, count)
    return lambda: jax.block_until_ready(kernel.run(inputs, count, Watch()))


def describe_machine(setting):
    devices = Devices.visible()
    facts = {
        "device": str(devices),
        "multiprocessors": getattr(devices.first, "core_count", "unknown"),
        "driver": _output("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"),
        "cores": resources.workers(),
        "commit": _output("git", "-C", ROOT, "describe", "--always", "--dirty"),
        "installed at": str(Path(sweepax.__file__).parent),
        "python": platform.python_version(),
    }
    for name in _PACKAGES.split():
        with suppress(PackageNotFoundError):
            facts[name] = version(name)
    yield facts | {"right": devices.nvidia}


def _output(*command):
    said = shutil.which(command[0]) and subprocess.run(command, capture_output=True, text=True)
    return " ".join(said.stdout.split()) if said and not said.returncode else "unknown"
