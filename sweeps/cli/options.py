"""Arguments and flags that several commands take."""

from typing import Annotated

import typer

Backend = Annotated[
    str | None,
    typer.Option(metavar="simd|cuda|xla", help="Default: cuda if it fills a GPU, or simd."),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Chunks to compute at once. Default: one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler's workers.")
]
Token = Annotated[
    str | None, typer.Option(metavar="T", envvar="SWEEPAX_TOKEN", help="The service's token.")
]
NoToken = Annotated[
    bool, typer.Option("--no-token", help="Let in every user of this machine. For loopback only.")
]
