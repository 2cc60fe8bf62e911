"""Changes any key of a spec, by its dotted name."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from sweepax.errors import InputError, brief, within

Changes = Mapping[str, Any]
"""Changes are new values by dotted name. None removes a key."""

_DOT = re.compile(r"\.(?![^\[]*\])")  # one within brackets is part of a label
_ITEM = re.compile(r"(\w+)\[(\d+)\]")


def is_dotted(name: str) -> bool:
    return bool(_DOT.search(name))


def value_of(text: str) -> Any:
    """Reads a value as TOML would, or else as text. No text at all removes the key."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip() or None
    return value


def under(table: str, changes: Changes) -> dict[str, Any]:
    return {name: x for name, x in changes.items() if name.startswith(f"{table}.")}


def changed(tables: Any, changes: Changes) -> dict[str, Any]:
    """Gives a changed copy. Another `kind` of analysis begins with none of the old one's keys."""
    tables = _keys(tables)
    for name in sorted(changes, key=lambda name: (not name.endswith(".kind"), len(name))):
        with within(name):
            path = [part.strip().strip("'\"") for part in _DOT.split(name)]
            tables = _with(tables, path, changes[name], path[0] == "analysis")
    return tables


def _with(table: Any, path: list[str], value: Any, kinds: bool) -> Any:
    key, *rest = path
    table = _keys(table)
    if (item := _ITEM.fullmatch(key)) and isinstance(table.get(item[1]), list):
        items, index = list(table[item[1]]), int(item[2])
        if index >= len(items):
            raise InputError(f"{item[1]} has only {len(items)}, counted from 0")
        new = _with(items[index], rest, value, kinds) if rest else value
        items[index : index + 1] = [] if new is None else [new]
        return table | {item[1]: items}
    if rest:
        return table | {key: _with(table.get(key) or {}, rest, value, kinds)}
    if kinds and key == "kind" and table.get(key) != value:
        table = {}
    return {k: x for k, x in (table | {key: value}).items() if k != key or value is not None}


def _keys(table: Any) -> dict[str, Any]:
    if isinstance(table, BaseModel):
        fields = type(table).model_fields
        return {fields[k].alias or k: x for k, x in table if k in table.model_fields_set}
    if not isinstance(table, Mapping):
        raise InputError(f"{brief(table)} is not a table, and so has no keys")
    return dict(table)
