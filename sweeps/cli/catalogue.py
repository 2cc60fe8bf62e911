"""Defines the commands that show the built-in models and the examples."""

from pathlib import Path
from typing import Annotated

import typer

from sweepax.catalogue import EXAMPLES, MODELS, Catalogue
from sweepax.errors import within

Name = Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")]


def models(name: Name = None) -> None:
    """List the built-in models, or print one to copy. Given a file, print it as a sweepax model."""
    if name is None or name in MODELS.names() or not Path(name).suffix:
        _show(MODELS, name)
        return
    from sweepax.models.printing import model_as_toml

    with within(name):
        print(model_as_toml(Path(name).expanduser()), end="")


def examples(name: Name = None) -> None:
    """List the example specs, or print one to copy."""
    _show(EXAMPLES, name)


def _show(catalogue: Catalogue, name: str | None) -> None:
    if name is not None:
        print(catalogue.text(name), end="")
        return
    width = max(map(len, catalogue.names()))
    for each in catalogue.names():
        print(f"{each:<{width}}  {catalogue.summary(each)}")
