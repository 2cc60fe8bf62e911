"""Reading a TOML, JSON or XPP file into plain tables."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from sweepax.errors import InputError, brief
from sweepax.xpp.model import xpp_model

MAX_BYTES = 64 * 2**20


def read_tables(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if path.suffix.lower() == ".ode":
        return {"model": {"name": path.name, **xpp_model(text)}}
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        tables = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except RecursionError:
        raise InputError("brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(tables, dict):
        raise InputError(f"expected a table at the top, not {brief(tables)}")
    return tables


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES // 2**20} MiB")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        if path.suffix.lower() == ".ode":  # whose names are ASCII, so only comments are at stake
            return content.decode("latin-1")
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} isn't UTF-8 text: save the file as UTF-8") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} appears twice in one table")
        table[key] = value
    return table
