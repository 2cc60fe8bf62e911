"""Reads the values of array parameters and starts, from whatever form they are given in."""

import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from sweepax.errors import InputError, OnlyDigest, brief, suggestion, within
from sweepax.expressions.parser import parse_indexed
from sweepax.expressions.subscripts import Labels, Scope
from sweepax.readers.files import read_bytes
from sweepax.readers.labels import Labelled, are_labels, as_labels, check_shape, counts
from sweepax.spec.files import Locate
from sweepax.spec.indices import Key, declared, labels_of
from sweepax.spec.schema import Model, Spec
from sweepax.spec.values import TableFile, explain, number

MAX_VALUES = 2**24  # in an array parameter


class _File(TableFile):
    columns: list[str] | None = None


def with_arrays(spec: Spec, locate: Locate, in_model: Locate) -> Spec:
    """Puts each array into the model as a NumPy array. Files that it names are `in_model`."""
    model, labels = spec.model, labels_of(spec.model.indices)
    scope, changes = Scope(labels, declared(model.parameters, labels)), {}
    whole = {key: x for key, x in spec.set.items() if Key.of(key).is_whole(labels)}
    fixed = {key: x for key, x in spec.set.items() if key not in whole}
    for key, value in fixed.items():
        if Key.of(key).subscripts:
            with within(f"set.{key}"):
                fixed[key] = float(_values(value, Scope(labels, {}), locate))
    changes["parameters"] = _parameters(model.parameters, whole, scope, locate, in_model)
    for table in ("initial", "equilibrium"):
        changes[table] = _starts(model, table, scope, in_model)
    for key, value in whole.items():
        name = Key.of(key).name.removesuffix("_init")
        if Key.of(key).name not in scope.dims:
            with within(f"set.{key}"):
                changes["initial"] = _restarted(changes["initial"], name, key, value, scope, locate)
    return spec.model_copy(update={"model": model.model_copy(update=changes), "set": fixed})


def _parameters(
    table: Mapping[str, Any], given: Mapping[str, Any], scope: Scope, locate: Locate, own: Locate
) -> dict[str, Any]:
    """What is for a part of an array is merged into it. What is `given` replaces it."""
    replaced = {Key.of(key).name for key in given}
    kept = (x for x in table.items() if Key.of(x[0]).name not in replaced)
    entries = [("model.parameters", *x, own) for x in kept]
    entries += [("set", *x, locate) for x in given.items() if Key.of(x[0]).name in scope.dims]
    entries.sort(key=lambda x: -sum(s in scope.labels for s in Key.of(x[1]).subscripts))
    values: dict[str, Any] = {}
    for home, text, value, finder in (x for x in entries if Key.of(x[1]).subscripts):
        key = Key.of(text)
        with within(f"{home}.{text}"):
            check_declared(key, scope)
            where, inner = key.within(scope.dims[key.name], scope)
            if key.is_whole(scope.labels) and key.name in values:
                raise InputError(f"{key.name} is given twice")
            part = _values(value, inner._replace(dims={}), finder)
            values[key.name] = values.get(key.name, part).copy()
            values[key.name][where] = part
    for name in values.keys() & table.keys():
        raise InputError(f"model.parameters.{name}: it is declared as an array too")
    arrays = {str(Key(name, scope.dims[name])): x for name, x in values.items()}
    return {key: x for key, x in table.items() if not Key.of(key).subscripts} | arrays


def check_declared(key: Key, scope: Scope) -> None:
    if key.name in scope.dims:
        return
    for word in (x for x in key.subscripts if x.isidentifier() and x not in scope.labels):
        raise InputError(f"{word!r} is not in model.indices. {suggestion(word, scope.labels)}")
    raise InputError(f'{key.name} must also be given for every element, as in "{key.name}[i]"')


def _starts(model: Model, table: str, scope: Scope, locate: Locate) -> dict[str, Any]:
    """A formula is left for later, since it may use parameters."""
    starts = dict(getattr(model, table))
    for key, value in starts.items():
        if not isinstance(value, str | int | float):
            bound = tuple(x for x in Key.of(key).subscripts if x in scope.labels)
            with within(f"model.{table}.{key}"):
                starts[key] = _values(value, Scope(scope.labels, {}, bound), locate)
    return starts


def _restarted(
    starts: dict[str, Any], name: str, key: str, value: Any, scope: Scope, locate: Locate
) -> dict[str, Any]:
    dims = declared(starts, scope.labels)
    if name not in dims or Key.of(key).name == name:
        choices = [*scope.dims, *(f"{state}_init" for state in dims)]
        advice = suggestion(Key.of(key).name, choices)
        raise InputError(f"it is not an array parameter or the start of an array. {advice}")
    _, inner = Key.of(key).within(dims[name], scope)
    new = _values(value, inner._replace(dims={}), locate)
    return {
        k: new if Key.of(k).name == name else x for k, x in starts.items() if _keeps(k, name, scope)
    }


def _keeps(text: str, name: str, scope: Scope) -> bool:
    return Key.of(text).name != name or Key.of(text).is_whole(scope.labels)


def _values(value: Any, scope: Scope, locate: Locate) -> np.ndarray:
    """Gives an array with an axis for each index that `scope` binds."""
    shape, labels = scope.shape(scope.bound), [scope.labels[index] for index in scope.bound]
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"it has {math.prod(shape):,} values; the limit is {MAX_VALUES:,}")
    if isinstance(value, Mapping) and "digest" in value:
        raise OnlyDigest("a store keeps only a digest of so many values. Give the values again")
    value = {"file": value} if isinstance(value, os.PathLike) else value
    if isinstance(value, Mapping) and isinstance(value.get("file"), str | os.PathLike):
        try:
            keys = _File.model_validate(value)
        except ValidationError as error:
            raise explain(error) from None
        with within(keys.file):
            return _finite(_from_file(locate(str(keys.file)), keys, scope))
    if isinstance(value, str):
        return _finite(np.array(parse_indexed(value, (), scope)({}), float))
    if isinstance(value, Mapping) and labels:
        return _finite(_in_order(_by_label(value, scope, locate), scope))
    return _finite(_in_order(_labelled(value, scope), scope))


def _by_label(table: Mapping[Any, Any], scope: Scope, locate: Locate) -> Labelled:
    rows, rest = [*table.values()], scope._replace(bound=scope.bound[1:])
    labels: list[Any] = [[*map(str, table)], *[None] * len(rest.bound)]
    tables = len(rest.bound) == 1 and all(isinstance(row, Mapping) for row in rows)
    if tables and rows and all(row.keys() == rows[0].keys() for row in rows):
        labels[1] = [*map(str, rows[0])]
        return Labelled(_labelled([[row[x] for x in rows[0]] for row in rows]).values, labels)
    return Labelled(np.array([_values(row, rest, locate) for row in rows]), labels)


def _from_file(path: Path, keys: _File, scope: Scope) -> np.ndarray:
    labels = [scope.labels[index] for index in scope.bound]
    if path.suffix.lower() == ".npy":
        try:
            values = np.lib.format.read_array(io.BytesIO(read_bytes(path)), allow_pickle=False)
        except (ValueError, EOFError, MemoryError) as error:
            raise InputError(f"not a .npy file of numbers: {error}") from None
        if values.dtype.kind not in "biuf":
            raise InputError(f"it holds {values.dtype}, not real numbers")
        return _in_order(Labelled(values.astype(float), []), scope)
    if len(labels) not in (1, 2):
        raise InputError("a table holds a vector or a matrix. Save any other with numpy.save")
    from sweepax.readers.tables import read_matrix

    return _in_order(read_matrix(path, labels, keys.decimal, keys.sheet, keys.columns), scope)


def _labelled(value: Any, scope: Scope | None = None) -> Labelled:
    """Reads a list, an array of NumPy, SciPy or xarray, or one of pandas' tables."""
    axes: list[Any] = value.axes if hasattr(value, "iloc") else []
    if scope and hasattr(value, "coords") and value.ndim == len(scope.bound):
        value = by_name(value, scope.bound)
        axes = [value[dim].values if dim in value.coords else None for dim in value.dims]
    values = value.toarray() if hasattr(value, "toarray") else value
    try:
        rows = isinstance(values, list | tuple) and any(map(np.ma.is_masked, values))
        if rows or np.ma.is_masked(values):
            at = np.argwhere(np.ma.getmaskarray(np.ma.stack(values) if rows else values))[0]
            raise ValueError(f"the element {at.tolist()} is masked. Fill it in")
        values = np.asarray(values)
        if values.dtype.kind not in "biuf":
            values = np.vectorize(number, [float])(np.asarray(value, object))
    except ValueError as error:
        ragged = "inhomogeneous" in str(error)
        raise InputError("its rows differ in length" if ragged else str(error)) from None
    if scope and not values.ndim:
        values = np.broadcast_to(values, scope.shape(scope.bound))
    return Labelled(values.astype(float), [x if x is None else [*map(str, x)] for x in axes])


def by_name(array: Any, indices: tuple[str, ...]) -> Any:
    """A DataArray's dimension that is named after one of the indices goes in that one's place."""
    others = iter(dim for dim in array.dims if dim not in indices)
    return array.transpose(*(x if x in array.dims else next(others) for x in indices))


def _in_order(found: Labelled, scope: Scope) -> np.ndarray:
    """Labels that are given must be the index's own, unless it has only a size."""
    values, wanted = found.values, [scope.labels[index] for index in scope.bound]
    given = found.labels if values.ndim == len(wanted) else []
    for axis, (names, labels) in enumerate(zip(given, wanted, strict=False)):
        if names and labels == tuple(range(len(labels))) and not are_labels(names, labels):
            # The columns of a square follow its rows.
            rows = tuple(given[0] or ()) if axis and labels == wanted[0] else ()
            labels = rows if rows and are_labels(names, rows) else ()
        if names and labels and (are_labels(names, labels) or not counts(names)):
            values = values.take(_places(names, labels, scope.bound[axis]), axis)
    check_shape(values, wanted)
    return values


def _places(names: Sequence[str], labels: Labels, index: str) -> list[int]:
    places, known = {name: k for k, name in enumerate(as_labels(names, labels))}, set(labels)
    for name in (names[k] for name, k in places.items() if name not in known):
        advice = suggestion(name, map(str, labels))
        raise InputError(f"{brief(name)} is not a label of {index}. {advice}")
    for label in (label for label in labels if label not in places):
        raise InputError(f"there is no value for {brief(label)}, a label of {index}")
    if len(names) > len(places):
        raise InputError(f"a label of {index} comes twice")
    return [places[label] for label in labels]


def _finite(values: np.ndarray) -> np.ndarray:
    for at in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"the element {at.tolist()} is {values[tuple(at)]}, not a finite number")
    return np.ascontiguousarray(values).reshape(values.shape)
