"""A spec of any kind as the parts of a form, with the files that it names."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from sweepax.errors import InputError, brief, within
from sweepax.spec.files import beside, find_spec, read_bytes, read_tables

Part = tuple[str, tuple[str, bytes]]


def parts_of(spec: Any) -> list[Part]:
    if isinstance(spec, str | os.PathLike):
        with within(os.fspath(spec)):
            path = find_spec(os.fspath(spec))
            tables = {} if path.suffix.lower() == ".ode" else read_tables(path)
            return [("spec", (path.name, read_bytes(path))), *_named(tables, path.parent)]
    if not isinstance(spec, Mapping | BaseModel):
        raise InputError(f"a spec is a path, an example's name, a dict or a Spec: {brief(spec)}")
    tables = _plain(spec)
    return [
        ("spec", ("spec.json", json.dumps(tables, default=str).encode())),
        *_named(tables, Path()),
    ]


def _named(tables: dict[str, Any], folder: Path) -> Iterable[Part]:
    for key in ("model", "points"):
        name = tables[key].get("file") if isinstance(tables.get(key), dict) else None
        if isinstance(name, str):
            with within(f"{key}.file: {name}"):
                yield "files", (Path(name).name, read_bytes(beside(folder)(name)))


def _plain(value: Any, key: str = "") -> Any:
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        value = {fields[k].alias or k: x for k, x in value if k in value.model_fields_set}
    elif hasattr(value, "columns") and not isinstance(value, Mapping):
        names = getattr(value, "column_names", value.columns)
        columns = {str(name): np.asarray(value[name]).tolist() for name in names}
        return {"table": columns} if key == "points" else columns
    if isinstance(value, Mapping):
        return {str(k): _plain(x, k) for k, x in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if callable(value):
        raise InputError(f"{key}: a service runs no code that it is sent. Write formulas instead")
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{key}: {brief(value)} can't be sent")
    return value
