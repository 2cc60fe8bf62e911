"""Estimates how long a sweep will take, from a timed sample of its points."""

import time
from contextlib import suppress
from dataclasses import dataclass
from threading import Timer

from sweepax.kernels.program import Stopped, Watch
from sweepax.running.backends import Options
from sweepax.running.plan import Plan

_SAMPLE, _SAMPLE_BYTES = 8192, 2**25
_TIMEOUT = 2.0  # seconds


@dataclass(frozen=True)
class Estimate:
    seconds: float
    at_least: bool  # the sample came to a halt at points that take too long
    backend: str
    workers: int


def estimate(plan: Plan, options: Options) -> Estimate:
    chunks, watch = options.chunks(plan), Watch()
    if options.accelerated(plan):  # only a whole chunk fills the devices, and two run no faster
        count, workers = chunks.chunk_points, 1
    else:
        count = min(plan.points, _SAMPLE, _SAMPLE_BYTES // plan.point_bytes + 1)
        count = min(count, max(1, _SAMPLE // plan.runs))
        workers = min(options.threads(plan), chunks.count)
    began = time.perf_counter()
    kernel, values = options.compile(plan, count), plan.sample(count)
    compiled = time.perf_counter()
    halfway: list[int] = []
    timers = (
        Timer(_TIMEOUT / 2, lambda: halfway.append(watch.finished)),
        Timer(_TIMEOUT, watch.stop),
    )
    for timer in timers:
        timer.start()
    with suppress(Stopped):
        kernel(values, count, watch)
    for timer in timers:
        timer.cancel()
    # Points run side by side, so a sample in which none finished says little of their rate.
    each = (time.perf_counter() - compiled) / (watch.finished or count)
    seconds = compiled - began + each * plan.points / workers
    return Estimate(seconds, halfway == [watch.finished], kernel.backend, workers)
