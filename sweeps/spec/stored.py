"""Recovers the spec that a store or a dataset was made from."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.errors import InputError, store_faults
from sweepax.spec.changes import Changes, under
from sweepax.spec.design import POINT, Columns, Range, digest
from sweepax.spec.plot import PLOT
from sweepax.storage.folders import Location, folder_at
from sweepax.storage.layout import METADATA, STATUS
from sweepax.storage.store import Store

if TYPE_CHECKING:
    import xarray


def is_stored(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        return "://" in name or os.path.exists(Path(name).expanduser() / METADATA)  # noqa: PTH110
    return hasattr(source, "data_vars")


def opened(store: Location) -> "xarray.Dataset":
    with store_faults():
        return Store(folder_at(store)).dataset(InputError)


def dataset_of(source: Any) -> "xarray.Dataset":
    if isinstance(source, str | os.PathLike):
        return opened(source)
    if not hasattr(source, "data_vars") or "spec" not in source.attrs or STATUS not in source:
        raise InputError("expected a store, or a dataset with the status and attributes of a sweep")
    return source


def columns_in(data: "xarray.Dataset") -> Columns:
    """Gives the columns of the dataset's `points` or `sample`, if it has either."""
    record = json.loads(data.attrs["spec"])
    if not record.keys() & {"points", "sample"}:
        return {}
    if POINT not in data.coords:
        raise InputError(f"the dataset has lost its coordinate {POINT}")
    along = data[POINT].dims
    names = [x for x in data[STATUS].coords if data[x].dims == along and x != POINT]
    others = *record["sweep"], *labels_in(data)
    order = list(record.get("sample", {}).get("ranges", names))
    return {str(x): np.atleast_1d(data[x].values) for x in order if x in names and x not in others}


def labels_in(data: "xarray.Dataset") -> list[str]:
    """Names the coordinates that the dataset's `points` only carry along."""
    names = json.loads(data.attrs.get("spec", "{}")).get("points", {}).get("labels", ())
    return [name for name in names if name in data.coords]


def tables_in(data: "xarray.Dataset", changes: Changes) -> dict[str, Any]:
    """Gives the spec with the axes that the dataset has now, so a selection is that part of it."""
    tables: dict[str, Any] = json.loads(data.attrs["spec"])
    if isinstance(tables["model"].get("equations"), str) and "model.equations" not in changes:
        raise InputError("its model is a Python function, which a store can't hold")
    for name, axis in list(tables["sweep"].items()):
        if name not in data.coords:
            raise InputError(f"the dataset has lost its coordinate {name}")
        if not data[name].ndim:
            tables["set"][name] = data[name].item()
            del tables["sweep"][name]
        elif not _is_whole(axis, values := data[name].values):
            tables["sweep"][name] = values.tolist()
    if columns := columns_in(data):
        if tables.get("sample", {}).get("digest") != digest(columns):
            tables.pop("sample", None)
            labels = {name: np.atleast_1d(data[name].values) for name in labels_in(data)}
            tables["points"] = {"table": columns | labels, "labels": list(labels) or None}
        if under("sample", changes):
            tables.get("sample", {}).pop("digest", None)
        if "points.file" in changes:
            tables["points"] = {"labels": labels_in(data) or None}
    for name, table in tables["model"].get("tables", {}).items():
        keys = {key.rpartition(".")[2] for key in under(f"model.tables.{name}", changes)}
        for key in ["digest"] * bool(keys & {"file", "x", "y"}) + ["x", "y"] * ("file" in keys):
            table.pop(key, None)
    if PLOT in data.attrs:
        tables["plot"] = json.loads(data.attrs[PLOT])
    return tables


def _is_whole(axis: Any, values: np.ndarray) -> bool:
    return "start" in axis and np.array_equal(Range(**axis).values(), values)
