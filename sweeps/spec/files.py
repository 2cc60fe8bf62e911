"""Finding a file, and reading it: as text in any usual encoding, or TOML or JSON as tables."""

import codecs
import json
import os
import re
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sweepax.catalogue import EXAMPLES
from sweepax.errors import InputError, brief, suggestion

Locate = Callable[[str], Path]
"""The one way in which a file's name in a spec becomes a path."""

MAX_BYTES, MAX_TABLE_BYTES = 64 * 2**20, 2**30
_STRAY = re.compile("[\udc80-\udcff]+")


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


def read_bytes(path: Path, most: int = MAX_TABLE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(min(most, max(path.stat().st_size, MAX_BYTES)) + 1)
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}") from None
    if len(content) > most:
        raise InputError(f"the file is over the limit of {most // 2**20} MiB")
    return content


def read_text(path: Path, most: int = MAX_BYTES) -> str:
    content = read_bytes(path, most)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        if b"\0" in content:
            raise InputError("it isn't text: save the file as UTF-8") from error
        # Every code page agrees on the ASCII that numbers and formulas are made of.
        text = _STRAY.sub(_from_code_page, content.decode("utf-8", "surrogateescape"))
        line = content.count(b"\n", 0, error.start) + 1
        if path.suffix.lower() != ".ode":  # whose names are all ASCII
            notice = f"{path.name}: line {line} isn't UTF-8, so such bytes are read as Windows-1252"
            warnings.warn(notice, stacklevel=1)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _from_code_page(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = content[:2].find(0)  # half of an ASCII letter in UTF-16 that has no mark
    return {0: "utf-16-be", 1: "utf-16-le"}.get(zeros, "utf-8")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {brief(key)} appears twice in one table")
        table[key] = value
    return table
