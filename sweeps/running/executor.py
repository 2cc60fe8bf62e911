"""Runs the pending chunks of a plan on this machine's cores."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from threading import Semaphore
from typing import Any

import numpy as np

from sweepax.kernels.program import Kernel, Watch, rows_of
from sweepax.running.audit import audit
from sweepax.running.audit_record import Findings
from sweepax.running.audit_sample import Reader
from sweepax.running.backends import Options
from sweepax.running.mending import mended
from sweepax.running.notices import chunk_note
from sweepax.running.plan import Plan
from sweepax.running.progress import Report
from sweepax.running.provenance import provenance
from sweepax.storage.layout import STATUS, Chunk, Chunks, Results
from sweepax.storage.store import Tally, count_statuses

Commit = Callable[[Chunk, Results, bytes | None], None]

_POLL = 0.2  # seconds between reports of progress


def run_chunk(
    plan: Plan,
    kernel: Kernel,
    chunk: Chunk,
    watch: Watch,
    commit: Commit,
    core: AbstractContextManager[Any] | None = None,
) -> np.ndarray:
    """Computes a chunk while holding `core`, commits it, and counts its statuses."""
    with core or nullcontext():
        watch.raise_if_stopped()
        values = plan.values(chunk)
        has, copied = plan.reuse.found(plan, chunk) if plan.reuse else (np.zeros(0, bool), {})
        count = chunk.size - (reused := int(has.sum()) if copied else 0)
        values = rows_of(values, ~has) if copied else values
        run = partial(mended, plan, kernel) if plan.mended else kernel
        results = run(values, count, watch) if count else {}
    swept = {name: values[name] for name in values if name in plan.spec.varied}
    note = chunk_note(swept, results, reused)
    results = _merged(has, copied, results) if copied else results
    commit(chunk, results, note)
    return count_statuses(results[STATUS])


def _merged(has: Any, copied: Results, computed: Results) -> dict[str, np.ndarray]:
    whole = {name: np.empty((len(has), *x.shape[1:]), x.dtype) for name, x in copied.items()}
    for name, x in whole.items():
        x[has] = copied[name]
        if computed:
            x[~has] = computed[name].reshape(-1, *x.shape[1:])
    return whole


class Cores:
    def __init__(
        self,
        plan: Plan,
        options: Options,
        chunks: Chunks,
        commit: Commit,
        scratch: Path | None = None,
    ) -> None:
        self._plan, self._chunks, self._commit = plan, chunks, commit
        self._workers = options.in_batches_of(chunks.chunk_points).threads(plan)
        self._kernel = options.compile(plan, chunks.chunk_points, scratch)
        self.provenance = provenance(plan, self._kernel)

    def take_up(self, plan: Plan) -> None:
        """Goes on with another plan for the same kernel."""
        self._plan, self.provenance = plan, provenance(plan, self._kernel)

    def execute(self, tally: Tally, report: Report) -> None:
        """Computes and commits every chunk that `tally` lacks, and adds it there.

        Twice as many threads as cores take turns to compute, so a core never waits for a write.
        After an error or Ctrl-C, kernels stop within a step, and writes that have begun finish.
        """
        chunks, cores, threads = self._chunks, Semaphore(self._workers), 2 * self._workers
        pending = (index for index in range(chunks.count) if index not in tally.chunks)
        watches: dict[int, Watch] = {}
        running: dict[Future[np.ndarray], int] = {}
        with ThreadPoolExecutor(threads, "sweepax") as pool:
            try:
                while len(tally.chunks) < chunks.count:
                    for index in islice(pending, threads - len(running)):
                        watches[index] = watch = Watch()
                        task = self._plan, self._kernel, chunks[index], watch, self._commit, cores
                        running[pool.submit(run_chunk, *task)] = index
                    for future in wait(running, _POLL, FIRST_COMPLETED).done:
                        index = running.pop(future)
                        tally.add(index, future.result())
                        del watches[index]
                    report(tally.points + sum(watch.finished for watch in watches.values()))
            finally:
                for watch in watches.values():
                    watch.stop()

    def audit(self, read: Reader) -> Findings:
        task = self._plan, self._kernel, self._chunks.chunk_points, read, True
        return interruptibly(partial(audit, *task))


def interruptibly(task: Callable[..., Findings]) -> Findings:
    """Runs a task on another thread, as this one would hear no Ctrl-C until a kernel returned."""
    watch = Watch()
    with ThreadPoolExecutor(1, "sweepax") as pool:
        try:
            return pool.submit(task, watch=watch).result()
        finally:
            watch.stop()
