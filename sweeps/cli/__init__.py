"""Defines the command line. Commands import what they need, so that `--help` is instant."""

import io
import sys
import warnings
from typing import Annotated

import typer

from sweepax.cli.catalogue import examples, models
from sweepax.cli.common import fail
from sweepax.cli.serving import serve, view
from sweepax.cli.stores import audit, export, info, inspect, plot, sensitivity, verify
from sweepax.cli.sweeping import check, run
from sweepax.errors import InputError

app = typer.Typer(
    help="Compute a dynamical system at every point of a grid, into a zarr store.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_ON_STORES = info, audit, verify, export, plot, inspect, sensitivity
for command in (run, check, *_ON_STORES, models, examples, serve, view):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("sweepax", version("sweepax"))
        raise typer.Exit


@app.callback()
def _before_any_command(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"note: {message}", file=sys.stderr)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a saved model must be UTF-8, in any locale
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        app(prog_name="sweepax")
    except InputError as error:
        fail(f"error: {error}", 2)
    except (OSError, MemoryError) as error:
        fail(f"error: {error}", 1)
