"""Keeps in SQLite the sweeps that a service knows, and where their stores are.

The record of a stopped sweep is kept true to its store, which others may repair or delete.
"""

import hashlib
import json
import os
import secrets
import shutil
import sqlite3
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict
from pathlib import Path
from threading import RLock
from typing import Any

from sweepax.errors import InputError, brief
from sweepax.results.report import by_status
from sweepax.running.audit_record import Findings, audit_line
from sweepax.service.locks import has_record_locks
from sweepax.service.messages import ACTIVE, Outline, State, Submission, Sweep
from sweepax.storage import StoreError
from sweepax.storage.folders import Disk
from sweepax.storage.layout import STATUS
from sweepax.storage.store import Store, Tally
from sweepax.storage.writer import used_bytes

_CHANGED = "its store has changed since it was done: "
_TICK = 2  # seconds, of the coarsest file times: a second change within one may not show

_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    id TEXT PRIMARY KEY,
    submitted REAL NOT NULL,
    turn REAL NOT NULL,  -- its place in the queue
    state TEXT NOT NULL DEFAULT 'queued',
    points_done INTEGER NOT NULL DEFAULT 0,
    status TEXT NOT NULL DEFAULT '{{}}',
    error TEXT,
    store_bytes INTEGER NOT NULL,  -- the bound, until it is done
    sent_bytes INTEGER NOT NULL,
    digest TEXT NOT NULL,
    outline TEXT NOT NULL,
    options TEXT NOT NULL
);
CREATE TABLE files (
    job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    name TEXT NOT NULL,  -- empty for the spec
    content BLOB NOT NULL,
    PRIMARY KEY (job, name)
);
PRAGMA user_version = {_VERSION};
COMMIT;
"""
# How each store's folders stood when it was last read. A file that lacks this table is as good.
_STAMPS = """
CREATE TABLE IF NOT EXISTS stamps (
    job TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    stamp TEXT NOT NULL
)
"""


class Unknown(Exception):
    """There is no such sweep."""


class Jobs:
    """Any thread may call the methods. Only one process does, as the server locks the folder."""

    def __init__(self, folder: Path) -> None:
        self._stores, self._lock = folder / "stores", RLock()
        self._stores.mkdir(exist_ok=True)
        self._waiting: dict[str, str | None] = {}
        path = folder / "jobs.sqlite"
        try:
            address = path.absolute().as_uri() + ("" if has_record_locks(path) else "?nolock=1")
            self._db = db = sqlite3.connect(address, check_same_thread=False, uri=True)
            weakref.finalize(self, db.close).atexit = False  # a thread may still be writing
            db.row_factory = sqlite3.Row
            db.executescript("PRAGMA auto_vacuum = FULL; PRAGMA foreign_keys = ON")
            if not (version := db.execute("PRAGMA user_version").fetchone()[0]):
                db.executescript(_SCHEMA)
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path} can't be used: {error}") from None
        if version > _VERSION:
            raise InputError(f"{path} was made by a later sweepax: upgrade this one")
        self._run(_STAMPS)
        self._run("UPDATE jobs SET state = 'queued' WHERE state = 'running'")
        for leftover in self._stores.glob("*.deleted"):
            shutil.rmtree(leftover)

    def alone(self) -> AbstractContextManager[Any]:
        """No other thread comes between the calls that are made inside."""
        return self._lock

    def store(self, id: str) -> Path:
        return self._stores / f"{self.get(id).id}.zarr"

    def add(self, sent: Submission, outline: Outline, id: str = "") -> Sweep:
        id, now, options = id or secrets.token_hex(8), time.time(), asdict(sent)
        files = {"": options.pop("spec"), **options.pop("files")}
        sizes = outline.disk_bytes, sent.size
        texts = sent.digest, outline.model_dump_json(), json.dumps(options)
        with self._lock, self._db as db:
            db.execute(
                "INSERT INTO jobs (id, submitted, turn, store_bytes, sent_bytes, digest, outline, "
                "options) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (id, now, now, *sizes, *texts),
            )
            db.executemany("INSERT INTO files VALUES (?, ?, ?)", ((id, *x) for x in files.items()))
            return _sweep(db.execute("SELECT * FROM jobs WHERE id = ?", (id,)).fetchone())

    def get(self, id: str) -> Sweep:
        return _sweep(self._row(id), self._waiting.get(id))

    def ids(self) -> list[str]:
        """Lists the sweeps, the newest first."""
        return [id for (id,) in self._run("SELECT id FROM jobs ORDER BY rowid DESC")]

    def stamp(self, id: str) -> str:
        rows = self._run("SELECT stamp FROM stamps WHERE job = ?", id)
        return rows[0][0] if rows else ""

    def like(self, sent: Submission) -> Sweep | None:
        rows = self._run("SELECT * FROM jobs WHERE digest = ? ORDER BY rowid", sent.digest)
        return _sweep(rows[-1]) if rows else None

    def submission(self, id: str) -> Submission:
        with self._lock:
            options = json.loads(self._row(id)["options"])
            files = dict(map(tuple, self._run("SELECT name, content FROM files WHERE job = ?", id)))
        return Submission(spec=files.pop(""), files=files, **options)

    def queued(self) -> int:
        return self._run("SELECT count(*) FROM jobs WHERE state = 'queued'")[0][0]

    def disk_bytes(self) -> int:
        return int(self._run("SELECT total(store_bytes + sent_bytes) FROM jobs")[0][0])

    def take_next(self) -> str | None:
        with self._lock:
            for (id,) in self._run("SELECT id FROM jobs WHERE state = 'queued' ORDER BY turn"):
                self.move(id, ("queued",), "running")
                return id
        return None

    def move(
        self, id: str, sources: tuple[str, ...], state: State, error: str | None = None
    ) -> None:
        """Changes a sweep's state, if it is in `sources`. A resumed one joins the queue's end."""
        with self._lock:
            if self._row(id)["state"] in sources:
                turn = {"turn": time.time()} if state == "queued" else {}
                self._set(id, state=state, error=error, **turn)
                self._waiting.pop(id, None)
                self._run("DELETE FROM stamps WHERE job = ?", id)

    def record_progress(self, id: str, points: int) -> None:
        self._set(id, points_done=points)

    def record_waiting(self, id: str, what: str | None) -> None:
        with self._lock:
            if self._row(id)["state"] == "running":
                self._waiting[id] = what

    def record_stamp(self, id: str, stamp: str) -> None:
        if stamp != self.stamp(id):
            self._run("REPLACE INTO stamps VALUES (?, ?)", id, stamp)

    def record_status(self, id: str, status: Mapping[str, int], size: int) -> None:
        done = sum(status.values()) - status.get("pending", 0)
        self._set(id, points_done=done, status=json.dumps(status), store_bytes=size)

    def record_report(self, id: str, audit: Findings | None, notices: list[str]) -> None:
        outline = json.loads(self._row(id)["outline"])
        alarms = [audit_line(audit)] if audit and audit["changed"] else []
        told = list(dict.fromkeys(outline["notices"] + notices + alarms))
        self._set(id, outline=json.dumps(outline | {"notices": told, "audit": audit}))

    def remove(self, id: str) -> Path:
        """Gives what is left to delete. A store is whole or gone, whenever the server is killed."""
        with self._lock:
            store = self.store(id)
            # Its values would vanish after their statuses were read, and be copied as NaN.
            for (options,) in self._run("SELECT options FROM jobs WHERE state = 'running'"):
                if json.loads(options).get("earlier") == str(store):
                    raise InputError("a finer sweep is copying its points. Delete it after that")
            with suppress(FileNotFoundError):
                store.rename(store.with_suffix(".deleted"))
            self._run("DELETE FROM jobs WHERE id = ?", id)
        return store.with_suffix(".deleted")

    def _row(self, id: str) -> sqlite3.Row:
        for row in self._run("SELECT * FROM jobs WHERE id = ?", id):
            return row
        raise Unknown(f"there is no sweep {brief(id)}")

    def _set(self, id: str, **columns: Any) -> None:
        changes = ", ".join(f"{name} = ?" for name in columns)
        self._run(f"UPDATE jobs SET {changes} WHERE id = ?", *columns.values(), id)

    def _run(self, statement: str, *values: Any) -> list[sqlite3.Row]:
        with self._lock, self._db as db:
            return db.execute(statement, values).fetchall()


def _sweep(row: sqlite3.Row, waiting: str | None = None) -> Sweep:
    plain = {key: row[key] for key in ("id", "state", "points_done", "error", "submitted")}
    status = json.loads(row["status"])
    return Sweep(**json.loads(row["outline"]), **plain, status=status, waiting=waiting)


def current(jobs: Jobs, id: str, thorough: bool = False) -> Sweep:
    """Reads a sweep's store only if its folders have changed since last time, or if `thorough`."""
    sweep, store = jobs.get(id), jobs.store(id)
    if sweep.state in ACTIVE:
        return sweep
    stamp, settled = _stamp(store, len(sweep.axes))
    if stamp == jobs.stamp(id) and not thorough:
        return sweep
    status, size, lack = count_store(store, sweep)
    with jobs.alone():
        if jobs.get(id) == sweep and _stamp(store, len(sweep.axes))[0] == stamp:
            jobs.record_status(id, status, size)
            was_done = sweep.state == "done" or (sweep.error or "").startswith(_CHANGED)
            if was_done and (error := lack and _CHANGED + lack) != sweep.error:
                jobs.move(id, (sweep.state,), "failed" if lack else "done", error)
            with suppress(sqlite3.OperationalError):  # on a full disk, it is only read again
                jobs.record_stamp(id, stamp if settled else "")
        return jobs.get(id)


def all_current(jobs: Jobs) -> Iterator[Sweep]:
    for id in jobs.ids():
        with suppress(Unknown):  # deleted meanwhile
            yield current(jobs, id)


def count_store(path: Path, sweep: Sweep) -> tuple[dict[str, int], int, str | None]:
    """Gives a store's points by status, the bytes to count it at, and anything that it lacks."""
    tally, size = Tally(), sweep.disk_bytes
    try:
        store = Store(Disk(path))
        if store.chunks.shape != tuple(sweep.axes.values()):
            raise StoreError(f"{path} holds another sweep")
        tally = store.tally()
        lost = [name for name in store.coordinates if not store.folder.keys(f"{name}/c")]
        lack = f"the coordinate {lost[0]} is missing" if lost else None
        if left := sweep.points - tally.points:
            lack = f"{left:,} of {sweep.points:,} points are pending"
        size = size if lack else used_bytes(path)
    except (StoreError, OSError) as error:
        lack = str(error)
    counts = by_status(tally.counts, sweep.points)
    return {key.word: n for key, n in counts.items() if n}, size, lack


def _stamp(store: Path, axes: int) -> tuple[str, bool]:
    """Digests the times of a store's folders, and tells whether a later change is sure to show.

    Only the status is followed to its chunks' folders: a repair removes a chunk's status first.
    """
    arrays, level = _folders(store), [f"{store}/{STATUS}/c"]
    folders = [str(store), *arrays, *(f"{array}/c" for array in arrays)]
    for _ in range(axes - 1):
        level = [inner for folder in level for inner in _folders(folder)]
        folders += level
    times = {}
    for folder in folders:
        with suppress(OSError):
            times[folder] = Path(folder).stat().st_ctime_ns
    settled = abs(time.time() - max(times.values(), default=0) / 1e9) > _TICK
    return hashlib.sha256(repr(times).encode()).hexdigest(), settled


def _folders(parent: str | Path) -> list[str]:
    with suppress(OSError), os.scandir(parent) as entries:
        return sorted(entry.path for entry in entries if entry.is_dir())
    return []
