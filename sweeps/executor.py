"""Running the pending chunks of a plan on this machine's cores."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from threading import Semaphore
from typing import Any

import numpy as np

from sweepax.kernels.program import Kernel, Watch
from sweepax.plan import Plan
from sweepax.storage.chunks import Chunk, Chunks
from sweepax.storage.layout import STATUS, Results
from sweepax.storage.store import Tally, count_statuses

_GLANCE = 0.2  # seconds between reports of progress


def run_chunk(
    plan: Plan,
    kernel: Kernel,
    chunk: Chunk,
    watch: Watch,
    commit: Callable[[Chunk, Results], None],
    core: AbstractContextManager[Any] | None = None,
) -> np.ndarray:
    """Compute a chunk while holding `core`, commit it, and count its statuses."""
    with core or nullcontext():
        watch.raise_if_stopped()
        results = kernel(plan.values(chunk), chunk.size, watch)
    commit(chunk, results)
    return count_statuses(results[STATUS])


def execute(
    plan: Plan,
    kernel: Kernel,
    chunks: Chunks,
    commit: Callable[[Chunk, Results], None],
    tally: Tally,
    workers: int,
    report: Callable[[int], None],
) -> None:
    """Compute and commit every chunk that `tally` lacks, and add it there.

    Twice as many threads as cores take turns to compute, so a core never waits for a write. After
    an error or Ctrl-C, kernels stop within a step, and writes that have begun finish.
    """
    cores = Semaphore(workers)
    pending = (index for index in range(chunks.count) if index not in tally.chunks)
    watches: dict[int, Watch] = {}
    running: dict[Future[np.ndarray], int] = {}
    with ThreadPoolExecutor(2 * workers, "sweepax") as pool:
        try:
            while len(tally.chunks) < chunks.count:
                for index in islice(pending, 2 * workers - len(running)):
                    watches[index] = Watch()
                    task = plan, kernel, chunks[index], watches[index], commit, cores
                    running[pool.submit(run_chunk, *task)] = index
                for future in wait(running, _GLANCE, FIRST_COMPLETED).done:
                    index = running.pop(future)
                    tally.add(index, future.result())
                    del watches[index]
                report(tally.points + sum(watch.finished for watch in watches.values()))
        finally:
            for watch in watches.values():
                watch.stop()
