"""Does the server's risky work in another process, one task at a time.

It can be stopped, or crash, without harm to the server. To stop it the server closes its pipes,
as the system does if the server is killed. A sweep then unwinds at its next report of progress.
"""

import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from sweepax.errors import InputError
from sweepax.loading import loading

GRACE = 2  # seconds in which to unwind, and so tell a cluster's workers to stop
_POLL = 0.1


class Crashed(Exception):
    """The process died."""


class Overdue(Exception):
    """The task ran out of time."""


class Child:
    """Holds the server's end, for one thread at a time. The process starts when first needed."""

    def __init__(self, held: Sequence[int] = (), **environment: str) -> None:
        """The process keeps the descriptors in `held` open, and so their locks."""
        self._held, self._environment = held, environment
        self._process: subprocess.Popen[bytes] | None = None

    def call(
        self, task: str, args: Sequence[Any], seconds: float, poll: Callable[[Any], object] = id
    ) -> tuple[Any, list[str]]:
        """Gives the result of a method of `Tasks`, and its notices.

        `poll` is called often, with the task's latest report or None. It may raise, to stop it.
        """
        try:
            kind, value, notices = self._exchange((task, args), time.monotonic() + seconds, poll)
        except (EOFError, ConnectionError):
            raise Crashed(_cause(self.stop())) from None
        except BaseException:
            self.stop()
            raise
        if kind != "result":
            raise {"refused": InputError, "failed": OSError}.get(kind, RuntimeError)(value)
        return value, notices

    def stop(self) -> int:
        """Ends the process, and gives its exit status once it is gone."""
        process, self._process = self._process, None
        if process is None:
            return 0
        self._connection.close()
        with process:  # leaving waits for it
            try:
                process.communicate(timeout=GRACE + 1)
            except subprocess.TimeoutExpired:
                process.kill()
        return process.returncode

    def _exchange(self, request: Any, deadline: float, poll: Callable[[Any], object]) -> Any:
        if self._process is None or self._process.poll() is not None:
            self._start()
        self._connection.send(request)
        while time.monotonic() < deadline:
            message = self._connection.recv() if self._connection.poll(_POLL) else ("news", None)
            if message[0] != "news":
                return message
            poll(message[1])
        raise Overdue

    def _start(self) -> None:
        self.stop()
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=(theirs.fileno(), *self._held),
                env=os.environ | self._environment,
                start_new_session=True,  # Ctrl-C is for the server to pass on
            )


def _cause(status: int) -> str:
    if status == -signal.SIGKILL:
        return "its process was killed, as happens when memory runs out"
    return f"its process ended with {f'signal {-status}' if status < 0 else f'status {status}'}"


def _follow_server() -> None:
    os.read(sys.stdin.fileno(), 1)
    time.sleep(GRACE)
    os._exit(1)


def _outcome(task: Callable[..., Any], args: Sequence[Any]) -> tuple[str, Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            kind, value = "result", task(*args)
        except InputError as error:
            kind, value = "refused", str(error)
        except MemoryError:
            kind, value = "refused", "it needs more memory than the server has"
        except OSError as error:
            kind, value = "failed", str(error)
        except Exception as error:
            traceback.print_exc()
            kind, value = "broken", f"{type(error).__name__}: {error}"
    notices = (str(x.message) for x in caught if x.category is UserWarning)
    return kind, value, list(dict.fromkeys(notices))


def _work(connection: Connection) -> None:
    with suppress(OSError):  # if memory runs out, Linux then takes this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    threading.Thread(target=_follow_server, daemon=True).start()
    with loading():
        from sweepax.service.tasks import Tasks

    tasks = Tasks(lambda news: connection.send(("news", news)))
    while True:
        name, args = connection.recv()
        connection.send(_outcome(getattr(tasks, name), args))


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):
        _work(Connection(int(sys.argv[1])))
    os._exit(0)
