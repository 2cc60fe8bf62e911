"""Shorthands that several test files share."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import sweepax
from sweepax.kernels.backends.cuda.kernel import CudaKernel, Tuning
from sweepax.kernels.backends.simd.kernel import SimdKernel
from sweepax.kernels.backends.xla.kernel import XlaKernel
from sweepax.kernels.devices import Devices
from sweepax.kernels.program import Program, Turn, Watch
from sweepax.running.backends import processor
from sweepax.spec.schema import Model

SWEEPAX = [sys.executable, "-m", "sweepax"]


class PosingAsGpu(Devices):
    """CPUs that run the code written for accelerators."""

    def __init__(self, devices):
        super().__init__(devices)
        self.accelerated = True


def compiled(program, values, backend="simd", dtype="float64", machine=None):
    values = {name: np.asarray(value) for name, value in values.items()}
    count = max(len(value) if value.ndim else 1 for value in values.values())
    if backend in ("simd", "alone"):
        machine, alone = machine or processor(), backend == "alone"
        return SimdKernel(program, values, np.dtype(dtype), machine, alone), values, count
    if backend == "cuda":  # two blocks, so that threads must take new points
        return CudaKernel(program, values, np.dtype(dtype), count, None, Tuning(128)), values, count
    devices = PosingAsGpu.visible(count) if backend == "as a gpu" else None
    return XlaKernel(program, values, np.dtype(dtype), count, devices), values, count


def run_program(program, values, backend="simd", **options):
    kernel, values, count = compiled(program, values, backend, **options)
    return kernel(values, count, Watch())


def lowered(function, *columns, **options):
    """`function` of each row of `columns`, through the lowering."""
    names = [f"x{i}" for i in range(len(columns))]
    program = Program(
        init=lambda point: Turn((), jnp.asarray(True)),
        step=lambda point, state: Turn((), jnp.asarray(True)),
        finish=lambda point, state: {"y": jnp.asarray(function(*map(point.get, names)))},
    )
    return run_program(program, dict(zip(names, columns, strict=True)), **options)["y"]


def ode(equations, initial, t_end=None, kind=None, sweep=None, solver=None, **model):
    """A spec for an inline model. Whatever is swept, other than starts, becomes a parameter."""
    swept = {name: 1 for name in sweep or () if not name.endswith(("_init", "t_end"))}
    model["parameters"] = swept | model.get("parameters", {})
    analysis = {"kind": kind or ("steady_state" if t_end is None else "final"), "t_end": t_end}
    return {
        "model": {"equations": equations, "initial": initial, **model},
        "sweep": sweep or {},
        "analysis": analysis,
        "solver": solver or {},
    }


def inline(equations, **keys):
    """A model. Keys that a model doesn't have are the starts of its states."""
    initial = {name: keys.pop(name) for name in list(keys) if name not in Model.model_fields}
    return {"equations": equations, "initial": initial, **keys}


def field(equations, shape, size=None, boundary=None, values=None, **keys):
    grid = {"shape": shape, "size": size, "boundary": boundary, "values": values}
    return inline(equations, kind="field", grid=grid, **keys)


def analysed(model, kind, sweep=None, solver=None, **keys):
    """A spec for a model, or for the name of a built-in one."""
    return {
        "model": {"name": model} if isinstance(model, str) else model,
        "sweep": sweep or {},
        "analysis": {"kind": kind, **keys},
        "solver": solver or {},
    }


def decay(points=10):
    return ode({"x": "-k*x"}, {"x": 1}, 1, sweep={"k": {"start": 1, "stop": points, "step": 1}})


def run(spec, *store, **options):
    """Stores are audited, as the command line's are, so that their files can be compared."""
    return sweepax.run(spec, *store, **{"progress": False, "audit": bool(store)} | options)


def words(data, name="status"):
    meanings = data[name].flag_meanings.split()
    return [meanings[code] for code in data[name].values.ravel()]


def plain_environment():
    """Without the faster malloc that `make test` may preload."""
    return {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}


def cli(*args, **options):
    command = [*SWEEPAX, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def files(folder):
    return {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("*") if f.is_file()}
