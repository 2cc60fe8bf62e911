"""The main job from the command line into zarr: steady states, a Lyapunov map and a field."""

import subprocess
import time

import numpy as np
from molnar_exact import AXES, final_density

import sweepax
from gpu_stages.jobs import Job, example, kebir, series1


def jobs(rehearsal):
    yield Job("Table 1 beside the closed form", "molnar-series1", steady_states)
    yield Job("A Lyapunov map beside simd", "kebir-lyapunov", lyapunov_map)
    yield Job("The field beside simd", "molnar-spread", field, 180)
    yield Job("Killed and resumed", "molnar-series1", killed)


def on_gpu(setting, backend="cuda"):
    return "--backend", setting.pick(backend, "simd")


def steady_states(setting):
    """A few invasions in a thousand end extinct, where the formula has a winner."""
    data, seconds = setting.sweep(series1(setting), *on_gpu(setting))
    exact = final_density(*np.ix_(*(data[name].values for name in AXES)))
    density = data.N.transpose("invader", *AXES).values
    error = abs(density - exact)
    off, applies = error > 1e-3, np.isfinite(error)
    row = {
        "back end": data.backend,
        "points": density.size,
        "not ok": int((data.status != 1).sum()),
        "median error": float(np.nanmedian(error)),
        "share off by 1e-3": float(off.sum() / applies.sum()),
        "of those, alive": int((density[off] > 1e-5).sum()),
    }
    close = row["median error"] < 2.5e-7 and row["share off by 1e-3"] < 3e-3
    right = close and not row["not ok"] and not row["of those, alive"]
    yield row | {"right": right, "timed": {"seconds": seconds}}


def lyapunov_map(setting):
    """Chaos amplifies rounding, so exponents are to agree within their own estimates of error."""
    spec = kebir(setting.pick(512, 16))
    (ours, seconds), (theirs, cpu) = (
        setting.sweep(spec, *flags) for flags in (on_gpu(setting), ("--backend", "simd"))
    )
    gap = abs(ours.lyapunov - theirs.lyapunov).values
    allowed = 1e-6 + 5 * np.hypot(ours.lyapunov_error, theirs.lyapunov_error).values
    row = {
        "back end": ours.backend,
        "points": gap.size,
        "median difference": float(np.nanmedian(gap)),
        "share within 5 errors": float((gap <= allowed).mean()),
        "share in the same regime": float((ours.regime == theirs.regime).mean()),
    }
    right = min(row["share within 5 errors"], row["share in the same regime"]) > 0.99
    yield row | {"right": right, "timed": {"seconds": seconds, "on simd": cpu}}


def field(setting):
    spec = example("molnar-spread", analysis=setting.pick({}, {"t_end": 0.12}))
    (ours, seconds), (theirs, cpu) = (
        setting.sweep(spec, *flags) for flags in (on_gpu(setting), ("--backend", "simd"))
    )
    gap = float(abs(ours.F - theirs.F).max(skipna=False))
    row = {"device": ours.device, "largest difference": gap, "right": gap < 1e-5}
    yield row | {"timed": {"seconds": seconds, "on simd": cpu}}


def killed(setting):
    """The resumed store must equal one that was never interrupted, to the bit."""
    spec = series1(setting)
    flags = *on_gpu(setting), "--no-audit", "--chunk-points", setting.pick("50000", "100")
    command, store = setting.command(spec, *flags)
    with subprocess.Popen(command) as process:
        while process.poll() is None and not any(x.is_file() for x in store.glob("status/c/**/*")):
            time.sleep(0.005)
        process.kill()
    done = float((sweepax.open(store).status != 0).mean())
    resumed, whole = (setting.sweep(spec, *flags, store=x)[0] for x in (store, None))
    row = {"share done when killed": done, "the same": resumed.equals(whole)}
    yield row | {"right": row["the same"] and 0 < done < 1}
