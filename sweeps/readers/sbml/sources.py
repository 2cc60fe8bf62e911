"""Turns what a model says of another file into that file's name, and never into an address."""

import posixpath
import re
from collections.abc import Callable

from sweepax.errors import InputError, brief

Read = Callable[[str], str]
"""Gives a file's text, by its name from the first model's folder."""

IMPORT = re.compile(r'^[ \t]*import[ \t]*"([^"\n]*)"', re.MULTILINE)


def is_antimony(name: str) -> bool:
    return name.lower().endswith(".ant")


def named_from(parent: str, source: str) -> str:
    path = re.sub(r"^file:(//(?=/))?", "", source.strip())
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:|//", path):
        raise InputError(
            f"the submodel {brief(source)} is an address, and none is ever fetched. "
            "Save it beside the model, and name that file"
        )
    return posixpath.normpath(posixpath.join(posixpath.dirname(parent), path))
