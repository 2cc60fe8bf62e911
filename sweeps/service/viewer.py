"""Serves `sweepax view`, with a store that it only reads and finer sweeps of that."""

import json
import os
import shutil
import sys
import tempfile
import webbrowser
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from threading import Thread

from fastapi import HTTPException

from sweepax.errors import InputError
from sweepax.results.report import analysis_in_words
from sweepax.running.notices import NOTICES
from sweepax.service.job_queue import JobQueue
from sweepax.service.jobs import Jobs
from sweepax.service.locks import lock_folder
from sweepax.service.messages import Outline, State, Submission, Sweep
from sweepax.service.server import Server, listening
from sweepax.service.settings import Settings
from sweepax.spec.stored import dataset_of
from sweepax.storage.layout import STATUS

VIEWED = "store"  # its id, as the page knows it


def view(store: Path, settings: Settings, port: int, browser: bool) -> None:
    """Finer sweeps go into `settings.data`. The queue lasts only as long as the server."""
    outline, store = _outline(store), store.resolve()
    if (into := settings.data.resolve()).is_relative_to(store):
        raise InputError(f"--into {settings.data}: that is inside the store, which is only read")
    if not into.is_dir():
        raise InputError(f"--into {settings.data}: there is no such folder")
    with listening(settings, "127.0.0.1", port) as listener:
        # Finer sweeps are to be no more open than the store that they are drawn on.
        os.umask(os.umask(0o077) | (~store.stat().st_mode & 0o077))
        folder = Path(tempfile.mkdtemp(prefix="sweepax-view-"))
        jobs = _ViewedJobs(folder, store, into, outline)
        queue = JobQueue(replace(settings, data=into), lock_folder(folder), jobs)
        server = Server(queue, listener, takes_specs=False, ended=lambda: shutil.rmtree(folder))
        server.announce(f"showing {store}")
        if browser:
            Thread(target=_open_browser, args=[server.address, folder], daemon=True).start()
        server.run([listener])


def _open_browser(address: str, private: Path) -> None:
    """Without a display, it would be a text browser, which takes over the terminal."""
    if "token=" in address:  # any user can read a command line, so a page leads the browser on
        page = private / "open.html"
        page.write_text(f'<meta http-equiv="refresh" content="0;url={address}">', encoding="utf-8")
        address = page.as_uri()
    if sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        webbrowser.open(address)


def _outline(store: Path) -> Outline:
    data = dataset_of(store)
    record, status = json.loads(data.attrs["spec"]), data[STATUS]
    return Outline(
        model=record["model"].get("name", "(unnamed)"),
        analysis=analysis_in_words(record),
        axes={str(dim): size for dim, size in status.sizes.items()},
        points=status.size,
        variables=list(map(str, data.data_vars)),
        disk_bytes=0,
        notices=[x["message"] for x in json.loads(data.attrs.get(NOTICES, "[]"))],
    )


class _ViewedJobs(Jobs):
    """The viewed store is a stopped sweep, which can't be resumed, cancelled or deleted."""

    def __init__(self, folder: Path, store: Path, into: Path, outline: Outline) -> None:
        super().__init__(folder)
        self._viewed, self._into = store, into
        self.add(Submission("", b""), outline, VIEWED)
        self._set(VIEWED, state="cancelled")

    def get(self, id: str) -> Sweep:
        sweep = super().get(id)
        sweep.store = self.store(id).name
        if id != VIEWED:
            sweep.notices.append(f"its store is {self.store(id)}")
        return sweep

    def store(self, id: str) -> Path:
        if self._row(id)["id"] == VIEWED:
            return self._viewed
        return self._into / f"{self._viewed.stem}-finer-{id[:8]}.zarr"

    def move(
        self, id: str, sources: tuple[str, ...], state: State, error: str | None = None
    ) -> None:
        if id == VIEWED:
            raise HTTPException(409, "sweepax view only reads this store")
        super().move(id, sources, state, error)

    def remove(self, id: str) -> Path:
        self.move(id, (), "cancelled")  # which refuses the viewed store
        return super().remove(id)

    def record_status(self, id: str, status: Mapping[str, int], size: int) -> None:
        super().record_status(id, status, size * (id != VIEWED))  # it takes none of the room
