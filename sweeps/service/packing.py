"""A spec of any kind as the parts of a form, with the files that it names."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from sweepax.errors import InputError, brief, within
from sweepax.readers.files import read_bytes, read_text
from sweepax.spec.arrays import by_name
from sweepax.spec.files import beside, find_spec, read_tables
from sweepax.spec.indices import Key
from sweepax.spec.stored import dataset_of, is_stored, tables_in
from sweepax.spec.xpp.model import table_files

Part = tuple[str, tuple[str, bytes]]


def parts_of(spec: Any, query: Mapping[str, Any]) -> list[Part]:
    if is_stored(spec):
        data = dataset_of(spec)
        if any(query.get(key) for key in ("set", "sweep", "analysis")):
            from sweepax.running.asked import as_asked  # these are slow to import
            from sweepax.running.plan import record_of

            data = as_asked(data, record_of)
        spec = tables_in(data, {})
    if isinstance(spec, str | os.PathLike):
        with within(os.fspath(spec)):
            path = find_spec(os.fspath(spec))
            return [("spec", (path.name, read_bytes(path))), *_named(_read(path), path.parent)]
    if not isinstance(spec, Mapping | BaseModel):
        raise InputError(f"a spec is a path, an example's name, a dict or a Spec: {brief(spec)}")
    tables = _plain(spec)
    return [
        ("spec", ("spec.json", json.dumps(tables, default=str).encode())),
        *_named(tables, Path()),
    ]


def _read(path: Path) -> dict[str, Any]:
    """Of an XPP file, only what names other files. Prose can look as if it named one."""
    if path.suffix.lower() != ".ode":
        return read_tables(path)
    names = (x for x in table_files(read_text(path)) if beside(path.parent)(x).is_file())
    return {"model": {"tables": {str(k): {"file": name} for k, name in enumerate(names)}}}


def _named(tables: dict[str, Any], folder: Path) -> Iterable[Part]:
    """The service knows a file by the last part of its name, so those must differ."""
    sent: dict[str, bytes] = {}
    for place, name, home in _files(tables, folder):
        with within(f"{place}: {name}"):
            content = read_bytes(beside(home)(name))
            if sent.setdefault(Path(name).name, content) != content:
                raise InputError("another file of the spec's has the same name. Rename one")
    return [("files", part) for part in sent.items()]


def _files(tables: dict[str, Any], folder: Path) -> Iterator[tuple[str, str, Path]]:
    """Each with its place in the spec, and the folder that it is named from."""
    for key in ("model", "points"):
        if name := _file_in(tables.get(key)):
            yield f"{key}.file", name, folder
    model, home = tables.get("model"), folder
    arrays = [("set", tables.get("set"), folder)]
    replaced = model.get("tables") if isinstance(model, dict) else None
    arrays.append(("model.tables", replaced, folder))
    if name := _file_in(model):
        with within(f"model.file: {name}"):
            own = _read(path := beside(folder)(name))
        model, home = own.get("model", own), path.parent
        if isinstance(model, dict) and isinstance(kept := model.get("tables"), dict):
            kept = {key: x for key, x in kept.items() if not _is_replaced(replaced, key)}
            arrays.append(("model.tables", kept, home))
    if isinstance(model, dict):
        arrays += [
            (f"model.{x}", model.get(x), home) for x in ("parameters", "initial", "equilibrium")
        ]
    for place, table, where in arrays:
        for key, value in table.items() if isinstance(table, dict) else ():
            if name := _file_in(value):
                yield f"{place}.{key}", name, where


def _is_replaced(tables: Any, name: str) -> bool:
    keys = tables.get(name) if isinstance(tables, dict) else None
    return isinstance(keys, dict) and ("file" in keys or isinstance(keys.get("x"), list))


def _file_in(table: Any) -> str | None:
    name = table.get("file") if isinstance(table, dict) else None
    return name if isinstance(name, str) else None


def _plain(value: Any, key: str = "") -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value) if key == "file" else {"file": os.fspath(value)}
    if "[" in key and hasattr(value, "coords") and value.ndim in (1, 2):  # a DataArray
        value = by_name(value, Key.of(key).subscripts).to_pandas()
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        value = {fields[k].alias or k: x for k, x in value if k in value.model_fields_set}
    elif "[" in key and hasattr(value, "iloc"):  # an array, by its labels
        value = value.to_dict("index") if value.ndim > 1 else value.to_dict()
    elif hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "columns") and not isinstance(value, Mapping):
        if hasattr(value, "iloc") and any(value.index.names):
            raise InputError(f"{key}: its index has a name. Use reset_index, to send or drop it")
        names = getattr(value, "column_names", value.columns)
        columns = {str(name): np.asarray(value[name]).tolist() for name in names}
        return {"table": columns} if key == "points" else columns
    if isinstance(value, Mapping):
        return {str(k): _plain(x, k) for k, x in value.items()}
    if isinstance(value, date):
        return value.isoformat()
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":  # dates, from NumPy or pandas
        return _plain(np.asarray(value, "M8[us]").tolist())
    if hasattr(value, "tolist"):
        return _plain(value.tolist()) if key == "x" else value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if callable(value):
        raise InputError(f"{key}: a service runs no code that it is sent. Write formulas instead")
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{key}: {brief(value)} can't be sent")
    return value
