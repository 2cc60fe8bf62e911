"""Holds the flags that several commands take, and what they print."""

import sys
from typing import Annotated, Any, NoReturn

import typer

from sweepax.results.report import analysis_in_words, grid_in_words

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


def fail(message: str, status: int) -> NoReturn:
    sys.stdout.flush()
    print(message, file=sys.stderr)
    sys.exit(status)


def sweep_facts(spec: dict[str, Any], axes: dict[str, int]) -> dict[str, str]:
    return {
        "model": spec["model"].get("name", "(unnamed)"),
        "analysis": analysis_in_words(spec),
        "grid": grid_in_words(axes),
    }


def print_facts(**facts: str) -> None:
    for name, fact in facts.items():
        print(f"{name:<10} {fact}", flush=True)
