"""The speed of each job beside its peers, warm, with the kernel, transfers and writing apart."""

import subprocess
import time
from collections import Counter
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
from ensembles import LORENZ
from molnar_exact import AXES, final_density
from steady_states import SETTINGS

from gpu_stages import peers
from gpu_stages.jobs import Job, example, in_order, kebir, medians, on_device, series1
from sweepax.catalogue import EXAMPLES
from sweepax.kernels.backends.cuda.kernel import CudaKernel
from sweepax.kernels.program import Watch
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan
from sweepax.running.provenance import provenance
from sweepax.storage.folders import folder_at
from sweepax.storage.writer import writer_for

UNRESERVED = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # which leaves memory for CuPy
_CHECKED = 2048  # points at which errors are taken


def jobs(rehearsal):
    beside = partial(Job, environment=UNRESERVED)
    for dtype in ("float32", "float64"):
        yield beside("The Lorenz ensemble, with data on the device", dtype, partial(lorenz, dtype))
    yield beside("Molnár's series 1, with data on the device", "float64", molnar)
    for name, spec in {"molnar-series1": series1, "Kebir, 4,096 × 4,096": large_kebir}.items():
        yield Job("Whole processes into zarr", name, partial(whole_process, spec))
        yield Job("Their parts in seconds, one after another", name, partial(parts, spec))
    yield beside("The 400×400 field over 64 radii", "molnar_field", field)
    for name in ["grazing-hysteresis"] if rehearsal else EXAMPLES.names():
        yield Job("Each example's default back end", name, partial(default_back_end, name), 65)


def contest(setting, points, runs, errors, allowed):
    """A row for each contestant, beside the first. An error over `allowed` marks a faulty one."""
    seconds = medians(runs, setting.pick(5, 1))
    for name, own in seconds.items():
        timed = {"ms": 1e3 * own, "over the first": own / next(iter(seconds.values()))}
        error = float(errors[name])
        yield {
            "by": name,
            "points": points,
            "error": error,
            "right": error < allowed,
            "timed": timed,
        }


def ours(plan, values, count, variable):
    """The runs of `cuda` and `xla` by name, and a variable that each gives."""
    cuda = CudaKernel(plan.program, plan.sample(1), plan.dtype, count)
    xla = Options("xla").compile(plan, count)
    runs = {
        "cuda": on_device(cuda, values, count),
        "cuda, with transfers": lambda: cuda(values, count, Watch()),
        "xla, with transfers": lambda: xla(values, count, Watch()),
    }
    results = [plan.program.host(x, values, count, Watch())[variable] for x in (cuda, cuda, xla)]
    return runs, dict(zip(runs, results, strict=True))


def cuda_c(setting, dtype, name, given, *numbers):
    """The runs of an ensemble's peer at each size of block, and their results."""
    module, count = peers.compiled(dtype, setting), given.shape[-1]
    arrays = module.put(given), module.put(np.empty(count, dtype))

    def run(kernel):
        kernel(count, *arrays, *map(dtype.type, numbers))
        module.wait()
        return arrays[1]

    runs = {f"CUDA C, blocks of {n}": partial(run, module.kernel(name, n)) for n in peers.BLOCKS}
    return runs, {name: module.get(run()) for name, run in runs.items()}


def lorenz(dtype, setting):
    from ensemble_peers import lorenz_diffrax

    count = setting.pick(2**23, 64)
    spec = LORENZ | {"sweep": {"rho": LORENZ["sweep"]["rho"] | {"num": count}}}
    plan = make_plan(spec | {"solver": {"dtype": dtype}})
    values, tolerance = in_order(plan, count), plan.problem.spec.solver.rtol
    runs, results = ours(plan, values, count, "x")
    more = cuda_c(setting, plan.dtype, "lorenz", values["rho"], tolerance)
    runs, results = runs | more[0], results | more[1]
    with jax.enable_x64(dtype == "float64"):
        runs["diffrax"] = lorenz_diffrax(jax.device_put(values["rho"]), tolerance, "Tsit5", count)
        results["diffrax"] = np.asarray(runs["diffrax"]())
        some = slice(None, None, max(1, count // _CHECKED))
        finer = make_plan(spec | {"solver": {"method": "dop853", "rtol": 1e-13}})
        rho = values["rho"][some].astype(float)
        kernel = Options("simd").compile(finer, len(rho))
        exact = kernel(finer.sample(1) | {"rho": rho}, len(rho), Watch())["x"]
        errors = {name: abs(x[some] - exact).max() for name, x in results.items()}
        yield from contest(setting, count, runs, errors, 1000 * tolerance)


def molnar(setting):
    plan = make_plan(series1(setting))
    values = in_order(plan, count := setting.pick(plan.points, 40))
    points = np.stack([values[name] for name in (*AXES, "invader")])
    runs, results = ours(plan, values, count, "N")
    more = cuda_c(setting, plan.dtype, "molnar", points, *SETTINGS.values())
    exact = final_density(*points[:5])
    errors = {name: np.nanmedian(abs(x - exact)) for name, x in (results | more[1]).items()}
    yield from contest(setting, count, runs | more[0], errors, 1e-6)


def large_kebir(setting):
    return setting.pick(kebir(4096), kebir(6, t_end=300, transient=100))


def whole_process(spec, setting):
    """The first may include the trial, and the driver's compiling, both of which are then kept."""
    for run in ("first", "second"):
        data, seconds = setting.sweep(spec(setting))
        yield {"run": run, "back end": data.backend, "timed": {"seconds": seconds}}


def parts(spec, setting):
    """A real run overlaps these, on several cores."""
    seconds = Counter()

    @contextmanager
    def timing(part):
        began = time.perf_counter()
        yield
        seconds[part] += time.perf_counter() - began

    class Timed(CudaKernel):
        def __call__(self, values, count, watch):
            with timing("to the GPU"):
                inputs = jax.block_until_ready(self.send(values, count))
            with timing("kernel"):
                outputs = jax.block_until_ready(self.run(inputs, count, watch))
            with timing("from the GPU"):
                return self.fetch(outputs, count)

    with timing("planning"):
        plan = make_plan(spec(setting))
        chunks = Options("cuda", chunk_points=setting.pick(None, 49)).chunks(plan)
    with timing("compiling"):
        kernel = Timed(plan.program, plan.sample(1), plan.dtype, chunks.chunk_points)
    with writer_for(folder_at(setting.folder / "parts.zarr")) as writer:
        writer.create(plan.layout(chunks), provenance(plan, kernel))
        for index in range(setting.pick(chunks.count, 1)):
            with timing("making points"):
                values = plan.values(chunk := chunks[index])
            with timing("the analysis's host"):
                results = plan.program.host(kernel, values, chunk.size, Watch())
            with timing("writing"):
                writer.commit(chunk, results, None)
    within = sum(seconds[part] for part in ("to the GPU", "kernel", "from the GPU"))
    seconds["the analysis's host"] -= within
    yield {"chunks": chunks.count, "timed": dict(seconds)}


def field(setting):
    grids, side, steps, dt = *setting.pick((64, 400, 20_000), (2, 20, 10)), 0.01

    def sweep(backend, t_end, count=grids, **solver):
        model = {"grid": {"shape": [side, side], "size": [side / 4, side / 4]}}
        radii = {"radius": list(np.linspace(4, 8, grids)[:count] * setting.pick(1, 0.25))}
        spec = example("molnar-spread", model=model, sweep=radii, solver=solver)
        plan = make_plan(spec | {"analysis": {"kind": "final", "t_end": t_end}})
        kernel, values = Options(backend).compile(plan, count), in_order(plan, count)
        return lambda: kernel(values, count, Watch())

    runs = {"sweepax, with transfers": sweep("cuda", steps * dt)}
    results = {name: run()["F"] for name, run in runs.items()}
    start, module = (transfers := sweep("cuda", 0))(), peers.compiled(np.dtype(float), setting)
    first = module.put(np.stack([start["F"], start["M"]]))

    def euler(kernel):
        u, following = first.copy(), first.copy()
        for _ in range(steps):
            kernel(grids * side**2, u, following, np.int32(side), np.float64(dt), np.float64(16))
            u, following = following, u
        module.wait()
        return u[0]

    for block in peers.BLOCKS:
        name = f"CUDA C, blocks of {block}"
        runs[name] = partial(euler, module.kernel("euler_step", block))
        results[name] = module.get(runs[name]())
    exact = sweep("simd", steps * dt, 1, rtol=1e-8)()["F"]
    errors = {name: abs(x[0] - exact).max() for name, x in results.items()}
    yield from contest(setting, grids, runs, errors, 0.02)
    seconds = medians({"transfers": transfers}, setting.pick(5, 1))["transfers"]
    yield {"by": "sweepax's start and transfers alone", "timed": {"ms": 1e3 * seconds}}


def default_back_end(name, setting):
    """The other processor is given only as long as the default took, which settles the question."""
    data, seconds = setting.sweep(example(name), timeout=30)
    other = setting.pick("cuda", "xla") if data.backend == "simd" else "simd"
    try:
        _, rival = setting.sweep(example(name), "--backend", other, timeout=seconds)
    except subprocess.TimeoutExpired:
        rival = None
    timed = {"seconds": seconds, "the other's": rival or "more"}
    timed["over the best"] = seconds / min(seconds, rival or seconds)
    yield {"default": data.backend, "other": other, "timed": timed}
