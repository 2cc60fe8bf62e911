"""Sees a job's tasks through on Dask workers, any number of which may die.

Dask gives up on a task that was on a few workers when they died, even if it only waited there.
Such a chunk is a suspect. Once the others are done, each suspect runs with a worker to itself,
and only deaths that nothing else explains count against it.
"""

import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from sweepax.running.progress import on_waiting

STRIKES = 5
_POLL, _FETCH = 0.5, 5  # seconds


class _Trial(NamedTuple):
    future: Any
    worker: str
    bystanders: set[str]  # workers that ran no suspect


class Dispatcher:
    """Each task is called with `job`, and must be safe to run twice."""

    def __init__(self, client: Any, job: Any) -> None:
        self._client, self._value, self._waiting = client, job, False
        self._futures: dict[Any, int] = {}
        self._send_job()
        self.killers: list[int] = []

    def call(self, task: Callable[..., Any], *args: Any) -> Any:
        while True:
            future = self._submit(task, *args)
            while (outcome := self._outcome(future))[0] == "pending":
                self._workers()
                self._wait([future])
            if outcome[0] == "done":
                return outcome[1]
            on_waiting.get()("a worker that lives to compile the sweep: several have died")
            self._waiting = False

    def map(self, task: Callable[..., Any], indices: Iterable[int]) -> Iterator[dict[int, Any]]:
        """Yields often, with any new results. Indices that give none end up in `killers`."""
        suspects, pending, running = deque[int](), iter(indices), self._futures
        on_waiting.get()(None)
        self._waiting = False
        while True:
            room = 2 * max(1, sum(self._workers().values())) - len(running)
            for index in islice(pending, max(0, room)):
                running[self._submit(task, index)] = index
            if not running:
                break
            self._wait(list(running))
            results = {}
            for future, index in list(running.items()):
                state, value = self._outcome(future)
                if state == "done":
                    results[running.pop(future)] = value
                elif state == "killed":
                    suspects.append(running.pop(future))
                elif state == "orphaned":
                    running[self._submit(task, index)] = running.pop(future)
            yield results
        yield from self._try_alone(task, suspects)

    def cancel(self) -> None:
        self._client.cancel(list(self._futures))

    def _try_alone(self, task: Callable[..., Any], suspects: deque[int]) -> Iterator[dict]:
        trials, strikes = dict[int, _Trial](), Counter[int]()
        while suspects or trials:
            workers, results = set(self._workers()), {}
            for index, trial in list(trials.items()):
                state, value = self._outcome(trial.future)
                if state == "pending" and trial.worker in workers:
                    continue
                del trials[index], self._futures[trial.future]
                trial.future.cancel()
                if state == "done":
                    results[index] = value
                    continue
                strikes[index] += state != "orphaned" and self._is_to_blame(trial)
                (suspects if strikes[index] < STRIKES else self.killers).append(index)
            free = workers - {trial.worker for trial in trials.values()}
            while free and suspects:
                index, worker = suspects.popleft(), free.pop()
                future = self._submit(task, index, announce, workers=[worker])
                trials[index], self._futures[future] = _Trial(future, worker, set(free)), index
            for trial in trials.values():
                trial.bystanders.intersection_update(free | (trial.bystanders - workers))
            yield results
            self._wait([trial.future for trial in trials.values()])

    def _is_to_blame(self, trial: _Trial) -> bool:
        """Blames a chunk that had begun, unless its worker was stopped or died with others."""
        events = [x for _, x in self._client.get_events(trial.worker) if isinstance(x, dict)]
        begun = [at for at, x in enumerate(events) if x.get("sweepax") == trial.future.key]
        if not begun or trial.bystanders - set(self._workers()):
            return False
        return not any(
            x.get("expected") or str(x.get("status")).startswith("closing")
            for x in events[begun[-1] :]
        )

    def _send_job(self) -> None:
        # A task and not scattered data, so that the scheduler can make it again if a worker dies.
        self._job = self._client.submit(_same, self._value, key=f"sweepax-job-{uuid.uuid4().hex}")

    def _submit(self, task: Callable[..., Any], *args: Any, **options: Any) -> Any:
        key = f"sweepax{task.__name__.replace('_', '-')}-{uuid.uuid4().hex}"
        return self._client.submit(task, self._job, *args, key=key, **options)

    def _outcome(self, future: Any) -> tuple[str, Any]:
        """A task is pending, done, killed, or orphaned: Dask gave up on the job that it needs."""
        from distributed import KilledWorker

        try:
            return ("done", future.result(_FETCH)) if future.done() else ("pending", None)
        except TimeoutError:  # the result went with its worker, and is being computed again
            if future.status == "error" and isinstance(future.exception(), TimeoutError):
                raise
            return "pending", None
        except KilledWorker as error:
            if error.task == self._job.key:
                self._send_job()
            return "killed" if error.task == future.key else "orphaned", None
        except CancelledError as error:
            raise OSError(f"the cluster lost a task: {error}") from error

    def _workers(self) -> dict[str, int]:
        """Gives each worker's number of threads, by its address."""
        workers = self._client.nthreads()
        if self._waiting != (not workers):
            self._waiting = not workers
            what = f"a worker to join the Dask scheduler at {self._client.scheduler.address}"
            on_waiting.get()(None if workers else what)
        return workers

    def _wait(self, futures: list[Any]) -> None:
        from distributed import wait

        if not futures:
            time.sleep(_POLL)
            return
        with self._client.as_current(), suppress(TimeoutError, CancelledError):
            wait(futures, _POLL, "FIRST_COMPLETED")


def announce() -> None:
    """Tells the scheduler that this task's own work begins. It knows by the time this returns."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    message = {"sweepax": worker.get_current_task()}
    sync(worker.loop, worker.scheduler.log_event, topic=worker.address, msg=message)


def _same(job: Any) -> Any:
    return job
