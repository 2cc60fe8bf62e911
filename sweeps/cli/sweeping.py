"""Defines the commands that take a spec."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from sweepax.cli.common import Backend, Scheduler, Token, Workers, fail, print_facts, sweep_facts
from sweepax.cli.stores import plot
from sweepax.errors import InputError, store_faults
from sweepax.loading import loading
from sweepax.results.report import by_status, status_lines
from sweepax.running.audit_record import audit_line
from sweepax.running.units import points_in_words, size_in_words, time_in_words
from sweepax.spec.registry import ANALYSES

SpecName = Annotated[
    str,
    typer.Argument(
        metavar="SPEC", help="A TOML, JSON, XPP or SBML file, an example's name, or a store."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Fix a parameter, a start or t_end; or set any key, as in solver.method=rodas.",
    ),
]
Axes = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep",
        metavar="NAME=START:STOP:NUM",
        help="Add or replace an axis. Also START:STOP:NUM:log, or A,B,C.",
    ),
]
Analysis = Annotated[
    str | None,
    typer.Option(metavar="KIND", help=f"Use this, with its defaults: {', '.join(ANALYSES)}."),
]


def run(
    spec: SpecName,
    store: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="STORE", help="A path or URL. Required, but for --server."
        ),
    ] = None,
    backend: Backend = None,
    workers: Workers = None,
    chunk_points: Annotated[
        int | None, typer.Option(metavar="N", help="The most points in a chunk.")
    ] = None,
    settings: Settings = None,
    axes: Axes = None,
    analysis: Analysis = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the sweep that is in STORE.")
    ] = False,
    reuse: Annotated[
        str | None,
        typer.Option(metavar="OLD", help="Copy the ok points that this store already has."),
    ] = None,
    scheduler: Scheduler = None,
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="Compute on this sweepax service.")
    ] = None,
    token: Token = None,
    picture: Annotated[
        str | None, typer.Option("--plot", metavar="FILE", help="Then draw the result there.")
    ] = None,
    no_audit: Annotated[
        bool, typer.Option("--no-audit", help="Don't check a few points at finer settings.")
    ] = False,
) -> None:
    """Run a sweep, or resume it."""
    began = time.perf_counter()
    if picture is not None:
        with _exit_at_once():
            from sweepax.plots.plotting import picture_path

            picture_path(picture)  # refused now, and not after the run
    if server is not None:
        from sweepax.cli.serving import run_on_server

        if (backend, workers, scheduler) != (None, None, None):
            raise InputError("--server: the service chooses the backend, workers and scheduler")
        if reuse is not None:
            raise InputError("--reuse: a service can't read your store. Run without --server")
        changes = {"set": settings, "sweep": axes, "analysis": analysis}
        query = changes | {"chunk_points": chunk_points, "audit": False if no_audit else None}
        run_on_server(server, token, spec, query, store, overwrite, picture)
        return
    if store is None:
        raise InputError("say where to write, with -o STORE")
    with _exit_at_once():
        from sweepax.running.backends import Options
        from sweepax.running.cluster import connected
        from sweepax.running.reuse import reusing
        from sweepax.running.sweep import run_to_store
        from sweepax.storage.folders import folder_at

        options = Options(backend, workers, chunk_points)
        with store_faults():
            plan = reusing(_plan(spec, settings, axes, analysis), reuse, folder_at(store))
    try:
        with store_faults(), connected(scheduler, None) as client:
            outcome = run_to_store(
                plan, folder_at(store), options, overwrite, True, client, not no_audit
            )
    except KeyboardInterrupt:
        fail("interrupted. Finished chunks are kept: run the sweep again to resume it", 130)
    except OSError as error:
        fail(f"writing {store} failed: {error}. Finished chunks are kept: run again to resume", 1)
    earlier = plan.points - outcome.computed
    print(
        f"{store} is complete: {points_in_words(outcome.computed - outcome.reused)} computed in "
        + time_in_words(time.perf_counter() - began)
        + (f", {outcome.reused:,} copied from {reuse}" if reuse else "")
        + (f", and {earlier:,} were already there" if earlier else "")
    )
    print(*status_lines(by_status(outcome.tally.counts, plan.points), plan.record), sep="\n")
    if outcome.audit:
        print(audit_line(outcome.audit))
    if picture is not None:
        plot(store, picture)


def check(
    spec: SpecName,
    store: Annotated[
        str, typer.Option("--output", "-o", metavar="STORE", help="Check for room there.")
    ] = ".",
    backend: Backend = None,
    workers: Workers = None,
    settings: Settings = None,
    axes: Axes = None,
    analysis: Analysis = None,
) -> None:
    """Validate a spec, and estimate its size and time."""
    with _exit_at_once():
        from sweepax.running.backends import Options
        from sweepax.running.estimate import estimate
        from sweepax.running.sweep import check_disk
        from sweepax.storage.folders import folder_at

        options, plan = Options(backend, workers), _plan(spec, settings, axes, analysis)
        plan.check_new()
        layout = plan.layout(options.chunks(plan))
        print_facts(
            **sweep_facts(plan.record, dict(zip(plan.axes, plan.shape, strict=True))),
            points=f"{plan.points:,}",
            variables=", ".join(plan.variables),
            size=f"up to {size_in_words(layout.disk_bytes)} on disk",
        )
        with store_faults():
            check_disk(layout, folder_at(store))
        guess = estimate(plan, options)
        print_facts(
            time=f"{'over' if guess.at_least else 'about'} {time_in_words(guess.seconds)} on "
            f"{guess.backend} with {guess.workers} worker{'s' * (guess.workers > 1)}"
        )


@contextmanager
def _exit_at_once() -> Iterator[None]:
    """Lets Ctrl-C end work that writes nothing. As it loads, JAX can garble or swallow one."""
    previous = signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    try:
        with loading():
            yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _plan(spec: str, fixed: list[str] | None, swept: list[str] | None, analysis: str | None) -> Any:
    from sweepax.plots.checking import checked_plan
    from sweepax.spec.overrides import Overrides

    return checked_plan(spec, Overrides.parse(fixed or [], swept or [], analysis))
