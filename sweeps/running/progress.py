"""Shows a run's rate, its time left and what it waits for: in a terminal, a log or a notebook."""

import html
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Timer
from typing import Any

from tqdm import tqdm

Report = Callable[[int], None]
"""A report is told the number of points finished so far."""

Progress = bool | Report
"""This says whether to show a bar, or else whom to tell."""

_FORMAT = "{percentage:3.0f}% {bar} {n_fmt}/{total_fmt} points, {rate_noinv_fmt}, {remaining} left"
_WORDS = _FORMAT.replace("{bar} ", "")
PATIENCE = 3.0  # seconds


class _LogBar(tqdm):
    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        print(self, file=sys.stderr, flush=True)

    def close(self) -> None:
        if not self.disable:
            self.display()
            self.disable = True


class _NotebookBar(_LogBar):
    """Shows plain HTML, which needs no widget extension and survives in a saved notebook."""

    _handle: Any = None

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        from IPython.display import display

        words = html.escape(str(self))
        bar = f'<progress value="{self.n}" max="{self.total}"></progress> {words}'
        shown = {"text/html": bar, "text/plain": str(self)}
        if self._handle is None:
            self._handle = display(shown, raw=True, display_id=True)
        else:
            self._handle.update(shown, raw=True)


@contextmanager
def progress_bar(total: int, done: int, shown: Progress) -> Iterator[Report]:
    if callable(shown):
        yield shown
        return
    kind: type[tqdm]
    if _in_notebook():
        kind, form, interval = _NotebookBar, _WORDS, 0.25
    elif sys.stderr.isatty():
        kind, form, interval = tqdm, _FORMAT, 0.1
    else:
        kind, form, interval = _LogBar, _WORDS, 10
    with kind(
        total=total,
        initial=done,
        disable=not shown,
        bar_format=form,
        unit="",
        unit_scale=total >= 1000,
        mininterval=interval,
        miniters=0,
        smoothing=0,  # the mean rate: points differ too much for the latest to predict the rest
    ) as bar:

        def report(finished: int) -> None:
            bar.update(finished - bar.n)

        yield report


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def show_waiting(what: str | None) -> None:
    if what:
        print(f"note: waiting for {what}", file=sys.stderr, flush=True)


on_waiting: ContextVar[Callable[[str | None], None]] = ContextVar("waiting", default=show_waiting)
"""This is told what a run waits for, and None when it goes on."""


@contextmanager
def telling_waits(whom: Callable[[str | None], None]) -> Iterator[None]:
    token = on_waiting.set(whom)
    try:
        yield
    finally:
        on_waiting.reset(token)


@contextmanager
def saying_if_slow(progress: Progress) -> Iterator[None]:
    """Says that compiling is slow, on the terminal or to whoever is told of a job's waits."""
    tell = on_waiting.get()
    if callable(progress):
        timer = Timer(PATIENCE, tell, ["the model to finish compiling"])
    else:
        timer = Timer(PATIENCE, partial(print, "compiling the model…", file=sys.stderr, flush=True))
    if progress:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if callable(progress):
            timer.join()
            tell(None)
