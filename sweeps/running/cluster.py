"""Runs the pending chunks of a plan on a Dask cluster.

Each worker makes the same plan from the spec, compiles it once, and commits its own chunks. Only
counts of statuses come back. A task is safe to run twice.
"""

import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np

from sweepax.errors import InputError, needing
from sweepax.kernels.program import Watch
from sweepax.running.audit import audit
from sweepax.running.audit_record import MENDED, Findings
from sweepax.running.audit_sample import store_reader
from sweepax.running.backends import Options
from sweepax.running.dispatch import STRIKES, Dispatcher
from sweepax.running.executor import run_chunk
from sweepax.running.plan import Plan, plan_of
from sweepax.running.progress import Report
from sweepax.running.provenance import provenance
from sweepax.spec.record import differences
from sweepax.spec.schema import Spec
from sweepax.storage import StoreError
from sweepax.storage.folders import Disk, Folder, folder_at
from sweepax.storage.layout import Chunk, Chunks, Encoder, Results
from sweepax.storage.ownership import recorded_arrays
from sweepax.storage.store import Store, Tally, root_chunks, root_metadata

_TIMEOUT = 20  # seconds, to reach a scheduler
_KEPT = 4  # jobs whose kernels a worker keeps


@contextmanager
def connected(scheduler: str | None, client: Any) -> Iterator[Any]:
    if scheduler is not None and client is not None:
        raise InputError("give a scheduler or a client, not both")
    with ExitStack() as held:
        if scheduler is not None:
            with needing("cluster", "a scheduler"):
                from distributed import Client
            try:
                client = held.enter_context(
                    Client(scheduler, timeout=_TIMEOUT, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        yield client


@dataclass(frozen=True)
class _Job:
    token: str
    spec: Spec
    options: Options
    chunks: Chunks
    store: str
    changes: dict[str, Any]  # to the plan that the spec gives


class Cluster:
    def __init__(
        self, client: Any, plan: Plan, options: Options, chunks: Chunks, folder: Folder
    ) -> None:
        self._client, self._chunks, self._options = client, chunks, replace(options, workers=1)
        self._store = str(folder.path.absolute() if isinstance(folder, Disk) else folder)
        self._begin(plan)

    def take_up(self, plan: Plan) -> None:
        self.close()
        self._begin(plan)

    def _begin(self, plan: Plan) -> None:
        changes = {"reuse": plan.reuse, "asked": plan.asked, "mended": plan.mended}
        job = _Job(uuid.uuid4().hex, plan.spec, self._options, self._chunks, self._store, changes)
        self._plan, self._token, self._dispatcher = plan, job.token, Dispatcher(self._client, job)
        self.provenance = self._dispatcher.call(_prepare)

    def execute(self, tally: Tally, report: Report) -> None:
        pending = (index for index in range(self._chunks.count) if index not in tally.chunks)
        for results in self._dispatcher.map(_compute, pending):
            for index, counts in results.items():
                tally.add(index, counts)
            report(tally.points)
        if killers := sorted(self._dispatcher.killers):
            named = [f"chunk {i} ({_ranges(self._plan, self._chunks[i])})" for i in killers[:5]]
            more = f" and {len(killers) - 5:,} more" * (len(killers) > 5)
            raise OSError(
                f"{', '.join(named)}{more} killed {STRIKES} workers{' each' * (len(killers) > 1)}, "
                "with a worker to itself, as happens when memory runs out. The rest is finished"
            )

    def audit(self) -> Findings:
        """Has a worker audit the sweep, with the kernel that it has."""
        return self._dispatcher.call(_audit)

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be what failed
            self._dispatcher.cancel()
            self._client.run(_release, self._token, on_error="ignore")


def _ranges(plan: Plan, chunk: Chunk) -> str:
    words = []
    for (dim, axis), part in zip(plan.axes.items(), chunk.slices, strict=True):
        for name, column in {dim: axis, **axis.varying(dim)}.items():
            low, high = column.values[part].min(), column.values[part].max()
            words.append(f"{name} = {low:.10g}" + f" to {high:.10g}" * bool(low != high))
    return ", ".join(words) or "the only point"


class _Worker:
    """Holds what a worker process keeps of one job."""

    def __init__(self, job: _Job) -> None:
        self.plan, self.folder = replace(plan_of(job.spec), **job.changes), folder_at(job.store)
        self.kernel = job.options.compile(self.plan, job.chunks.chunk_points, self.folder.scratch)
        self.layout, self.watches = self.plan.layout(job.chunks), set[Watch]()

    def commit(self, chunk: Chunk, results: Results, note: bytes | None) -> None:
        """A task can outlive its run, so it checks that the store is still the one it was for."""
        try:
            root = root_metadata(self.folder)
        except StoreError as error:
            raise OSError(
                f"a worker can't see the store: {error}. They must all share it"
            ) from None
        moved = root_chunks(root) != self.layout.chunks
        moved |= (MENDED in root["attributes"]) != bool(self.plan.mended)
        if moved or differences(json.loads(root["attributes"]["spec"]), self.plan.record):
            raise OSError(f"{self.folder} now holds another sweep")
        self.folder.write(
            Encoder(self.layout.limited_to(recorded_arrays(root))).chunk(chunk, results, note)
        )


_workers: dict[str, _Worker] = {}
_compiling = Lock()


def _worker(job: _Job) -> _Worker:
    with _compiling:
        if job.token not in _workers:
            for token in list(_workers)[:-_KEPT]:
                _workers.pop(token, None)
            _workers[job.token] = _Worker(job)
        return _workers[job.token]


def _prepare(job: _Job) -> dict[str, Any]:
    worker = _worker(job)
    return provenance(worker.plan, worker.kernel)


def _compute(job: _Job, index: int, begin: Callable[[], None] | None = None) -> np.ndarray:
    worker, watch = _worker(job), Watch()
    if begin:
        begin()
    worker.watches.add(watch)
    try:
        return run_chunk(worker.plan, worker.kernel, job.chunks[index], watch, worker.commit)
    finally:
        worker.watches.discard(watch)


def _audit(job: _Job) -> Findings:
    worker = _worker(job)
    read = store_reader(Store(worker.folder))
    return audit(worker.plan, worker.kernel, job.chunks.chunk_points, read, True)


def _release(token: str) -> None:
    if worker := _workers.pop(token, None):
        for watch in list(worker.watches):
            watch.stop()
