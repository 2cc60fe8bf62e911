"""Defines the commands that start a service, and runs a sweep on one."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from sweepax.cli.common import Backend, NoToken, Scheduler, Token, Workers, fail
from sweepax.cli.stores import plot
from sweepax.errors import InputError, needing, store_faults
from sweepax.kernels.status import Status
from sweepax.loading import loading
from sweepax.results.report import status_lines
from sweepax.running.audit_record import audit_line
from sweepax.service.settings import Limits, Settings

_UNITS: dict[str, dict[str, float]] = {
    "SIZE": {"": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12},
    "TIME": {"": 1, "s": 1, "min": 60, "h": 3600, "d": 86400},
    "N": {"": 1},
}


def _limit(kind: str, words: str) -> Any:
    def parse(text: str) -> float:
        number = (text := str(text).lower()).rstrip("bdghikmnst")
        try:
            if 0 < (value := float(number) * _UNITS[kind][text.removeprefix(number)]) < 1e18:
                return value
        except (ValueError, KeyError):
            pass
        units = ", ".join(filter(None, _UNITS[kind]))
        raise typer.BadParameter("expected a number above 0" + f", in {units}" * bool(units))

    return typer.Option(parser=parse, metavar=kind, help=words)


def serve(
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="Where jobs and their stores are kept.")
    ] = Path("sweepax-data"),
    host: Annotated[str, typer.Option(metavar="H", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="0: a free one.")] = 8000,
    token: Token = None,
    no_token: NoToken = False,
    backend: Backend = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    max_body: Annotated[float, _limit("SIZE", "Of a request, like 32MB.")] = Limits.body,
    max_points: Annotated[float, _limit("N", "In a sweep.")] = Limits.points,
    max_disk: Annotated[float, _limit("SIZE", "For all sweeps, like 100GB.")] = Limits.disk,
    max_queue: Annotated[float, _limit("N", "Sweeps that wait.")] = Limits.queue,
    max_time: Annotated[float, _limit("TIME", "For a run, like 24h.")] = Limits.time,
    max_check_time: Annotated[float, _limit("TIME", "To check or to draw.")] = Limits.check_time,
) -> None:
    """Take sweeps over HTTP and from a browser, and run them in turn."""
    with loading(), needing("service", "sweepax serve"):
        from sweepax.service import server

    limits = Limits(
        int(max_body), int(max_points), int(max_disk), int(max_queue), max_time, max_check_time
    )
    settings = Settings(data.expanduser().absolute(), token, limits, backend, workers, scheduler)
    server.serve(settings.guarded(no_token), host, port)


def view(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A store on this machine.")],
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="0: a free one.")] = 0,
    into: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where finer sweeps go. Default: beside the store."),
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
    token: Token = None,
    no_token: NoToken = False,
    backend: Backend = None,
    workers: Workers = None,
) -> None:
    """Explore a store in a browser: slice it, click on a point, and sweep a part more finely."""
    if "://" in store:
        raise InputError(f"{store}: sweepax view takes a store on this machine, and not a URL")
    with loading(), needing("service", "sweepax view"):
        from sweepax.service import viewer

    path = Path(store).expanduser()
    folder = into.expanduser() if into else path.resolve().parent
    settings = Settings(folder, token, Limits(), backend, workers, None)
    viewer.view(path, settings.guarded(no_token), port, browser)


def run_on_server(
    server: str,
    token: str | None,
    spec: str,
    query: dict[str, Any],
    store: str | None,
    overwrite: bool,
    picture: str | None,
) -> None:
    from sweepax.service.client import Client

    client = Client(server, token)
    warnings.filterwarnings("ignore", "audit: ")  # its line is printed at the end
    if store is not None:
        _check_destination(store, overwrite, lambda: client.check(spec, **query, estimate=False))
    job = client.submit(spec, **query, reuse=True)
    print(f"sweep {job.id} is {job.info()['state']} at {client.url}", file=sys.stderr, flush=True)
    try:
        job.wait()
        if store is not None:
            job.download(store, overwrite, progress=False)
    except KeyboardInterrupt:
        fail("interrupted. The service goes on with the sweep: run it again to follow it", 130)
    except RuntimeError as error:
        fail(f"error: {error}", 1)
    sweep = job.info()
    counts = sweep["status"]
    print(f"{store or job.url} is complete")
    print(*status_lines({status: counts.get(status.word, 0) for status in Status}), sep="\n")
    if findings := sweep.get("audit"):
        print(audit_line(findings))
    if picture is not None:
        with tempfile.TemporaryDirectory() as folder:
            if store is None:
                job.download(folder, progress=False)
            plot(store or folder, picture)


def _check_destination(store: str, overwrite: bool, check: Any) -> None:
    """Refuses an unfit store now, and not after the run."""
    from sweepax.storage.folders import folder_at
    from sweepax.storage.writer import writer_for

    with store_faults(), writer_for(folder_at(store)) as writer:
        if (found := writer.existing()) and not overwrite:
            from sweepax.running.sweep import check_same

            checked = check()
            check_same(found, checked["spec"], tuple(checked["axes"].values()))
