"""Exploring a store in a browser."""

from pathlib import Path
from typing import Annotated

import typer

from sweepax.cli.options import Backend, NoToken, Token, Workers
from sweepax.errors import InputError, needing
from sweepax.loading import loading
from sweepax.service.settings import Limits, Settings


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
