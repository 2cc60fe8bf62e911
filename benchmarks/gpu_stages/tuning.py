"""The settings of a launch, varied one at a time; and where the GPU overtakes the CPU."""

import time
from dataclasses import asdict
from functools import partial

import numpy as np
from ensembles import LORENZ

from gpu_stages.jobs import Job, example, in_order, kebir, medians, on_device, series1
from sweepax.kernels.backends.cuda.kernel import CudaKernel, Tuning
from sweepax.kernels.devices import MOST_POINTS
from sweepax.kernels.program import Batched, Program, Watch
from sweepax.running import resources
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan


def specs(setting):
    short = {"transient": 0, "t_end": setting.pick(1, 0.01)}
    few = setting.pick({}, {"exponents": 1})
    field = {"grid": {"shape": [40, 40], "size": [10, 10]}}
    return {
        "Lorenz, float32": LORENZ | {"solver": {"dtype": "float32"}},
        "Lorenz, float64": LORENZ,
        "molnar-series1": series1(setting),
        "kebir-lyapunov": kebir(1024, **setting.pick({}, {"t_end": 300, "transient": 100})),
        "lorenz96-spectrum": example("lorenz96-spectrum", analysis=short | few),
        "a 40×40 field": example("molnar-spread", model=field)
        | {"analysis": {"kind": "final", "t_end": 10}},
    }


def jobs(rehearsal):
    tuned = ["Lorenz, float32", "Lorenz, float64", "molnar-series1", "kebir-lyapunov"]
    for name in tuned[:1] if rehearsal else tuned:
        yield Job("Settings of a launch, with data on the device", name, partial(launches, name))
    sizes = dict.fromkeys(tuned[1:], 20) | {"lorenz96-spectrum": 14, "a 40×40 field": 12}
    for name, doublings in sizes.items():
        run = partial(overtaking, name, doublings)
        yield Job("The GPU, with transfers, beside every core", name, run, 60)


def launches(name, setting):
    plan, count = make_plan(specs(setting)[name]), setting.pick(MOST_POINTS, 128)
    values = in_order(plan, count)
    compiled = partial(CudaKernel, plan.program, plan.sample(1), plan.dtype, count, None)
    resident = (usual := compiled(Tuning())).grid.threads
    wanted, baseline = usual(values, count, Watch()), on_device(usual, values, count)
    tunings = [
        Tuning(),
        *(Tuning(threads=int(resident * share)) for share in (0.5, 2, 4)),
        *(Tuning(block=block) for block in (32, 128, 256)),
        *(Tuning(registers=most) for most in (64, 96, 128, 168)),
        *(Tuning(seconds=seconds) for seconds in (0.002, 0.02, 1)),
    ]
    for tuning in tunings:
        kernel = compiled(tuning)
        runs = {"own": on_device(kernel, values, count), "usual": baseline}
        own, default = medians(runs, setting.pick(5, 1)).values()
        changed = [f"{key} = {x}" for key, x in asdict(tuning).items() if x != getattr(Tuning, key)]
        yield {
            "setting": ", ".join(changed) or "the default",
            "threads": kernel.grid.threads,
            "registers": kernel.occupancy.registers,
            "local bytes": kernel.occupancy.local_bytes,
            "right": np.array_equal(kernel(values, count, Watch())["status"], wanted["status"]),
            "timed": {"ms": 1e3 * own, "over the default's": own / default},
        }


def overtaking(name, doublings, setting):
    """It stops once the GPU is four times as fast, as more points would only take longer."""
    plan, overtaken = make_plan(specs(setting)[name]), None
    lowered, cores = isinstance(plan.program, Program), resources.workers()
    for count in setting.pick([2**n for n in range(4, doublings + 1, 2)], [2]):
        values, runs, timed = in_order(plan, count), {}, {}
        for backend in ("cuda" if lowered else "xla", "simd"):
            began = time.perf_counter()
            kernel = Options(backend, chunk_points=count).compile(plan, count)
            kernel = Batched(kernel, count, cores if backend == "simd" else 1)
            where = "CPU" if backend == "simd" else "GPU"
            timed[f"compiling for the {where}, s"] = time.perf_counter() - began
            runs[f"{where}, s"] = partial(kernel, values, count, Watch())
        timed |= medians(runs, setting.pick(3, 1))
        timed["CPU over GPU"] = lead = timed["CPU, s"] / timed["GPU, s"]
        overtaken = (overtaken or count) if lead > 1 else None
        yield {"points": count, "timed": timed | {"ahead from": overtaken or ""}}
        if lead > 4:
            break
