"""Finds a file, and reads TOML or JSON as tables."""

import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sweepax.catalogue import EXAMPLES
from sweepax.errors import InputError, brief, suggestion
from sweepax.readers.files import read_text

Locate = Callable[[str], Path]
"""This is the one way in which a file's name in a spec becomes a path."""


def find_spec(name: str) -> Path:
    path = Path(name).expanduser()
    there = os.path.exists(path)  # noqa: PTH110 - unlike Path.exists, it copes with any text
    if name in EXAMPLES.names() and not (there and path.is_file()):
        return EXAMPLES.path(name)
    if not there:
        advice = "" if path.suffix else f". {suggestion(name, EXAMPLES.names())}"
        raise InputError(f"there is no such file or example{advice}")
    return path


def beside(folder: Path) -> Locate:
    return lambda name: folder / Path(name).expanduser()


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        tables = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
        if is_json and "\\ud" in text.lower():  # an escape can spell half of a character
            json.dumps(tables, ensure_ascii=False).encode()
    except RecursionError:
        raise InputError("brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(tables, dict):
        raise InputError(f"expected a table at the top, not {brief(tables)}")
    return tables


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} appears twice in one table")
        table[key] = value
    return table
