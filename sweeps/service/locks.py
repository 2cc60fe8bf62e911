"""Keeps other users and a second server out of a data folder, where its file system can."""

import errno
import fcntl
import os
import sys
import time
from pathlib import Path

from sweepax.errors import InputError
from sweepax.service.child import GRACE

_TAKEN = (errno.EAGAIN, errno.EACCES)


def lock_folder(folder: Path) -> int:
    """Takes the lock, which the job of a server that was killed holds for a moment longer."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"--data {folder}: {error.strerror}") from None
    for _ in range(10 * (GRACE + 3)):
        if _take(lock, folder):
            return lock
        time.sleep(0.1)
    raise InputError(f"--data {folder}: another sweepax serve is using it")


def make_private(folder: Path) -> None:
    """A folder that also holds other things keeps its mode, and the service's parts of it don't."""
    (folder / "stores").mkdir(0o700, exist_ok=True)
    entries = list(folder.iterdir())
    own = [x for x in entries if x.name in ("lock", "stores") or x.name.startswith("jobs.sqlite")]
    for path in own + [folder] * (own == entries):
        try:
            path.chmod(path.stat().st_mode & ~0o077)
        except OSError as error:
            notice = f"note: {path} can't be made private: {error.strerror}"
            print(notice, file=sys.stderr)


def has_record_locks(path: Path) -> bool:
    """Tells whether SQLite could lock a file. Ask first, as closing drops a process's locks."""
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o600), "rb") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in _TAKEN
    return True


def _take(lock: int, folder: Path) -> bool:
    """Gives False if another process has the lock. `flock` comes first, as a child can share it."""
    for take in (fcntl.flock, fcntl.lockf):
        try:
            take(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno in _TAKEN:
                return False
    notice = f"note: {folder} is on a file system without locks: start no second server on it"
    print(notice, file=sys.stderr)
    return True
