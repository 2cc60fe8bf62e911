"""Runs the job queue: one sweep at a time, in a process of its own.

Other processes check specs and draw pictures for the routes.
"""

import logging
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from threading import Event, Thread
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, HTTPException, Request

from sweepax.errors import InputError
from sweepax.running.units import size_in_words, time_in_words
from sweepax.service.child import Child, Crashed, Overdue
from sweepax.service.jobs import Jobs, count_store, current
from sweepax.service.messages import ACTIVE, Checked, Outline, Submission, Sweep
from sweepax.service.settings import Settings
from sweepax.storage.layout import METADATA

_STOPPED = ("failed", "cancelled")
_IDLE = 5  # seconds for which the process waits for another sweep. Ending it frees a GPU
_POLL, _RECORD = 0.05, 0.4  # seconds between looks at the queue, and between records of progress
_log = logging.getLogger(__name__)


class _Withdrawn(Exception):
    """The sweep was cancelled, or the server is stopping."""


class _Runner:
    def __init__(self, jobs: Jobs, settings: Settings, lock: int) -> None:
        """The process shares the server's `lock`, so no new server starts until it has gone."""
        self._jobs, self._settings, self._child = jobs, settings, Child([lock])
        self._busy: dict[str, Event] = {}
        self._closing, self._thread = Event(), Thread(target=self._serve, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def cancel(self, id: str) -> None:
        """Cancels a sweep, and returns once its process has stopped writing."""
        with self._jobs.alone():
            self._jobs.move(id, ACTIVE, "cancelled")
            released = self._busy.get(id)
        if released:
            released.wait()

    def delete(self, id: str) -> None:
        leftover = None
        while leftover is None:
            self.cancel(id)
            with self._jobs.alone():  # somebody may have resumed it meanwhile
                leftover = None if id in self._busy else self._jobs.remove(id)
        with suppress(FileNotFoundError):
            shutil.rmtree(leftover)

    def _serve(self) -> None:
        worked = time.monotonic()
        while not self._closing.is_set():
            try:
                if self._run_next():
                    worked = time.monotonic()
                    continue
            except Exception:  # as when the disk is full: the queue must outlive it
                _log.exception("the queue failed, and goes on")
                self._closing.wait(_IDLE)
            if time.monotonic() - worked > _IDLE:
                self._child.stop()
            self._closing.wait(_POLL)
        self._child.stop()

    def _run_next(self) -> bool:
        with self._jobs.alone():
            if (id := self._jobs.take_next()) is None:
                return False
            self._busy[id] = Event()
        try:
            error = self._run(id)
            if not self._closing.is_set():  # or else it resumes with the server
                self._count(id)
                self._jobs.move(id, ("running",), "failed" if error else "done", error)
        finally:
            self._busy.pop(id).set()
        return True

    def _run(self, id: str) -> str | None:
        """Gives the reason, if it didn't finish."""
        jobs, limit, recorded = self._jobs, self._settings.limits.time, 0.0

        def poll(news: int | str | None) -> None:
            nonlocal recorded
            if self._closing.is_set() or jobs.get(id).state != "running":
                raise _Withdrawn("it was stopped")
            if isinstance(news, str):
                jobs.record_waiting(id, news or None)
            elif news is not None and time.monotonic() - recorded > _RECORD:
                jobs.record_progress(id, news)
                recorded = time.monotonic()

        try:
            args = jobs.submission(id), self._settings, jobs.store(id)
            jobs.record_report(id, *self._child.call("run", args, limit, poll))
        except Overdue:
            return f"it reached this service's limit of {time_in_words(limit)} for a run"
        except Crashed as error:
            self._closing.wait(0.5)  # a signal that stops the server may have reached it first
            return str(error)
        except (_Withdrawn, InputError, OSError, RuntimeError) as error:
            return str(error)
        return None

    def _count(self, id: str) -> None:
        """Counts from the store, as reports of progress include points that weren't committed."""
        status, size, _ = count_store(self._jobs.store(id), self._jobs.get(id))
        self._jobs.record_status(id, status, size)


class _AsyncChild:
    """Lets requests wait their turn for a child process without holding a thread."""

    def __init__(self, work: str, seconds: float, poll: Callable[[Any], None]) -> None:
        self._work, self._seconds, self._turn = work, seconds, CapacityLimiter(1)
        self._poll = poll
        self._child = Child(XLA_PYTHON_CLIENT_PREALLOCATE="false")  # a GPU is for the sweeps

    async def __call__(self, task: str, *args: Any) -> tuple[Any, list[str]]:
        call = partial(self._child.call, task, args, self._seconds, self._poll)
        try:
            return await to_thread.run_sync(call, limiter=self._turn)
        except Overdue:
            limit = time_in_words(self._seconds)
            raise InputError(f"{self._work} took longer than this service's {limit}") from None
        except Crashed as error:
            raise InputError(f"{self._work} failed: {error}") from None


class JobQueue:
    def __init__(self, settings: Settings, lock: int, jobs: Jobs | None = None) -> None:
        self.settings, self.jobs, self.closing = settings, jobs or Jobs(settings.data), False
        self.runner = _Runner(self.jobs, settings, lock)
        # Apart, so that a slow estimate or picture holds up no submission.
        works = "checking the spec", "timing the spec", "drawing the picture"
        self._checker, self._timer, self.plotter, self.slicer, self.inspector = (
            _AsyncChild(work, settings.limits.check_time, self._unless_closing)
            for work in (*works, "reading the slice", "running the point")
        )

    def _unless_closing(self, _: Any) -> None:
        """Ctrl-C doesn't wait for a picture, or for a point's run."""
        if self.closing:
            raise HTTPException(503, "the service is stopping")

    def begun(self, id: str) -> Path:
        if not ((store := self.jobs.store(id)) / METADATA).exists():
            raise HTTPException(409, "the sweep hasn't begun, so there are no results yet")
        return store

    async def check(self, sent: Submission, timed: bool) -> Checked:
        child = self._timer if timed else self._checker
        checked, notices = await child("check", sent, self.settings, timed)
        return checked.model_copy(update={"notices": notices})

    async def submit(self, sent: Submission, reuse: bool) -> Sweep:
        if reuse and (twin := await to_thread.run_sync(self.jobs.like, sent)):
            return await to_thread.run_sync(self.resume, twin.id)
        await to_thread.run_sync(self._check_queue)
        outline = Outline(**dict(await self.check(sent, timed=False)))
        return await to_thread.run_sync(self._add, sent, outline)

    def resume(self, id: str) -> Sweep:
        current(self.jobs, id, thorough=True)
        with self.jobs.alone():
            if self.jobs.get(id).state in _STOPPED:
                self._check_queue()
                self.jobs.move(id, _STOPPED, "queued")
            return self.jobs.get(id)

    def check_room(self, size: int) -> None:
        limit, used = self.settings.limits.disk, self.jobs.disk_bytes()
        if used + size > limit:
            raise HTTPException(
                409,
                f"this needs up to {size_in_words(size)} of disk, and sweeps hold "
                f"{size_in_words(used)} of this service's {size_in_words(limit)}. Delete some",
            )

    def _add(self, sent: Submission, outline: Outline) -> Sweep:
        with self.jobs.alone():
            self._check_queue()
            self.check_room(outline.disk_bytes + sent.size)
            return self.jobs.add(sent, outline)

    def _check_queue(self) -> None:
        if self.jobs.queued() >= (limit := self.settings.limits.queue):
            raise HTTPException(429, f"the queue is full, at {limit:,}. Try again later")


async def _queue(request: Request) -> JobQueue:
    return request.app.state.queue


TheQueue = Annotated[JobQueue, Depends(_queue)]
