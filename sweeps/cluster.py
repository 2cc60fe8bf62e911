"""Running the pending chunks of a plan on a Dask cluster.

Each worker makes the same plan from the spec, compiles it once, and commits its own chunks. Only
counts of statuses come back. A task is safe to run twice.
"""

import json
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import islice
from threading import Lock
from typing import Any

import numpy as np

from sweepax.backends import Options
from sweepax.errors import InputError, needing
from sweepax.executor import run_chunk
from sweepax.kernels.program import Watch
from sweepax.locations import folder_at
from sweepax.plan import Plan, plan_of
from sweepax.progress import Report
from sweepax.provenance import provenance
from sweepax.spec.record import differences
from sweepax.spec.schema import Spec
from sweepax.storage import StoreError
from sweepax.storage.chunks import Chunk, Chunks
from sweepax.storage.folders import Disk, Folder
from sweepax.storage.layout import Encoder, Results
from sweepax.storage.store import Tally, root_chunks, root_metadata

_PATIENCE = 20  # seconds, to reach a scheduler
_GLANCE = 0.5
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
                    Client(scheduler, timeout=_PATIENCE, set_as_default=False)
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


class Cluster:
    def __init__(
        self, client: Any, plan: Plan, options: Options, chunks: Chunks, folder: Folder
    ) -> None:
        self._client, self._chunks = client, chunks
        store = str(folder.path.absolute() if isinstance(folder, Disk) else folder)
        job = _Job(uuid.uuid4().hex, plan.spec, replace(options, workers=1), chunks, store)
        self._token = job.token
        # A task and not scattered data, so that the scheduler can make it again if a worker dies.
        self._job = client.submit(_same, job, key=f"sweepax-job-{job.token}")
        self.provenance = _result(client.submit(_prepare, self._job, pure=False))

    def execute(self, tally: Tally, report: Report) -> None:
        from distributed import wait

        client, running = self._client, dict[Any, int]()
        pending = (index for index in range(self._chunks.count) if index not in tally.chunks)
        try:
            while len(tally.chunks) < self._chunks.count:
                room = 2 * max(1, sum(client.nthreads().values())) - len(running)
                for index in islice(pending, max(0, room)):
                    key = ("sweepax-chunk-" + self._token, index)
                    running[client.submit(_compute, self._job, index, key=key)] = index
                with client.as_current(), suppress(TimeoutError):
                    wait(list(running), _GLANCE, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    tally.add(running.pop(future), _result(future))
                report(tally.points)
        finally:
            with suppress(Exception):  # the scheduler may be what failed
                client.cancel(list(running))
                client.run(_release, self._token, on_error="ignore")


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except (KilledWorker, CancelledError) as error:
        raise OSError(f"the cluster lost a task: {error}") from error


class _Worker:
    """What a worker process keeps of one job."""

    def __init__(self, job: _Job) -> None:
        self.plan, self.folder = plan_of(job.spec), folder_at(job.store)
        self.kernel = job.options.compile(self.plan, job.chunks.chunk_points, self.folder.scratch)
        self.layout, self.watches = self.plan.layout(job.chunks), set[Watch]()

    def commit(self, chunk: Chunk, results: Results) -> None:
        """A task can outlive its run, so it checks that the store is still the one it was for."""
        try:
            root = root_metadata(self.folder)
        except StoreError as error:
            raise OSError(
                f"a worker can't see the store: {error}. They must all share it"
            ) from None
        moved = root_chunks(root) != self.layout.chunks
        if moved or differences(json.loads(root["attributes"]["spec"]), self.plan.record):
            raise OSError(f"{self.folder} now holds another sweep")
        self.folder.write(Encoder(self.layout).chunk(chunk, results))


_workers: dict[str, _Worker] = {}
_compiling = Lock()


def _worker(job: _Job) -> _Worker:
    with _compiling:
        if job.token not in _workers:
            for token in list(_workers)[:-_KEPT]:
                _workers.pop(token, None)
            _workers[job.token] = _Worker(job)
        return _workers[job.token]


def _same(job: _Job) -> _Job:
    return job


def _prepare(job: _Job) -> dict[str, Any]:
    worker = _worker(job)
    return provenance(worker.plan, worker.kernel)


def _compute(job: _Job, index: int) -> np.ndarray:
    worker, watch = _worker(job), Watch()
    worker.watches.add(watch)
    try:
        return run_chunk(worker.plan, worker.kernel, job.chunks[index], watch, worker.commit)
    finally:
        worker.watches.discard(watch)


def _release(token: str) -> None:
    if worker := _workers.pop(token, None):
        for watch in list(worker.watches):
            watch.stop()
