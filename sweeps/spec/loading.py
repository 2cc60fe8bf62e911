"""Turns whatever names a spec into a `Spec` whose model is written out in full."""

import os
import re
from collections.abc import Iterable, Mapping
from itertools import islice, product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sweepax.catalogue import MODELS
from sweepax.errors import InputError, brief, suggestion, within
from sweepax.readers.files import read_text
from sweepax.readers.sbml.files import is_sbml, sbml_model
from sweepax.spec.arrays import with_arrays
from sweepax.spec.changes import Changes, changed, under
from sweepax.spec.design import Columns, digest
from sweepax.spec.files import Locate, beside, find_spec, read_tables
from sweepax.spec.indices import Key, declared, labels_of
from sweepax.spec.inputs import digests
from sweepax.spec.schema import Grid, Model, Spec
from sweepax.spec.series import with_values
from sweepax.spec.stored import columns_in, dataset_of, is_stored, tables_in
from sweepax.spec.values import explain
from sweepax.spec.xpp.model import xpp_model

Source = str | os.PathLike[str] | Mapping[Any, Any] | Spec  # a dataset is a mapping too
_MOST_COLUMNS = 10_000
_AS_NAMED = ("model.name", "model.file", "model.tables.")  # may stand beside a name or a file


def label(source: Source) -> str:
    """Says what to call a spec in front of a message."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else ""


def load(
    source: Source,
    analysis: str | None = None,
    locate: Locate | None = None,
    changes: Changes | None = None,
) -> Spec:
    """`analysis` is a kind to use in place of a file's. A bare XPP or SBML file runs to its end.

    The files that a spec names are beside it, unless `locate` says where they are.
    """
    folder, columns = Path(), {}
    changes = ({"analysis.kind": analysis} if analysis else {}) | dict(changes or {})
    if is_stored(source):
        data = dataset_of(source)
        source, columns = tables_in(data, changes), columns_in(data)
    elif isinstance(source, str | os.PathLike):
        path = find_spec(os.fspath(source))
        jumps = changes.get("solver.method") == "ssa"
        source, folder = _tables(path, locate or beside(path.parent), jumps), path.parent
        if path.suffix.lower() == ".ode" or is_sbml(path.name):
            source["analysis"] = {"kind": "final"}
        elif analysis and not isinstance(source.get("analysis"), dict):
            source["analysis"] = {}
    if not isinstance(source, Mapping | Spec):
        raise InputError(
            f"a spec is a path, an example's name, a dict, a Spec or a dataset: {brief(source)}"
        )
    source, of_model = _validated(source, changes)
    find, files = locate or beside(folder), dict[str, Path]()
    home = Path(source.model.file or "").parent  # of the files that a model file names

    def in_spec(name: str) -> Path:
        return files.setdefault(name, find(name))

    def in_model(name: str) -> Path:
        return in_spec(os.fspath(home / Path(name).expanduser()))

    model = _written_out(source.model, find, in_model, source.solver.method == "ssa")
    if of_model:
        model = _checked(changed({"model": model}, of_model)["model"])
    own = {name for name, table in source.model.tables.items() if table.file}
    tables = with_values(model.tables, lambda name: in_spec if name in own else in_model)
    model = model.model_copy(update={"tables": tables})
    spec = with_arrays(source.model_copy(update={"model": model}), in_spec, in_model)
    spec = spec.model_copy(update={"analysis": _with_data(spec.analysis, spec.model, in_spec)})
    return _with_design(spec, in_spec, columns).with_inputs(digests(files))


def _validated(tables: Mapping[str, Any] | Spec, changes: Changes) -> tuple[Spec, Changes]:
    """Gives the spec, and the changes that must wait until the model is written out."""
    of_model = {k: x for k, x in under("model", changes).items() if not k.startswith(_AS_NAMED)}
    if first := {name: x for name, x in changes.items() if name not in of_model}:
        tables = changed(tables, first)
    if isinstance(tables, Mapping):
        tables = Spec(**{str(key): value for key, value in tables.items()})
    return tables, of_model


def _checked(keys: Mapping[str, Any]) -> Model:
    try:
        return Model.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"model.{explain(error)}") from None


def _with_data(analysis: Any, model: Model, locate: Locate, place: str = "analysis") -> Any:
    if inner := getattr(analysis, "of", None):
        return analysis.model_copy(update={"of": _with_data(inner, model, locate, f"{place}.of")})
    if not (data := getattr(analysis, "data", None)):
        return analysis
    tables = model.parameters, model.initial, model.define, model.outputs, model.reactions
    with within(f"{place}.data"):
        own = {Key.of(key).name for table in tables for key in table}
        return analysis.model_copy(
            update={"data": data.loaded(locate, analysis.measures or {}, own)}
        )


def _with_design(spec: Spec, locate: Locate, stored: Columns) -> Spec:
    if spec.points and spec.sample:
        raise InputError("sample: can't be combined with points")
    if not (design := spec.points or spec.sample):
        return spec
    if stored and design.digest == digest(stored):
        return spec.with_columns(stored)
    columns = design.values(locate, [*_settable(spec.model), "t_end", "seed"])
    if design.digest not in (None, digest(columns)):
        place = "points" if spec.points else "sample"
        raise InputError(f"{place}.digest: the values are no longer those that it was made from")
    labels = {name: columns[name] for name in (spec.points and spec.points.labels) or ()}
    numbers = {name: x for name, x in columns.items() if name not in labels}
    return spec.with_columns(numbers).with_labels(labels)


def _settable(model: Model) -> list[str]:
    """Names what can be set, with the elements of arrays small enough for a table's columns."""
    labels, names = labels_of(model.indices), []
    for suffix, table in (("", model.parameters), ("_init", model.initial)):
        for key in map(Key.of, table):
            names.append(key.name + suffix)
            along = [labels[x] for x in key.subscripts] if key.is_whole(labels) else []
            for spelt in (along, [range(len(x)) for x in along]) if along else ():
                elements = islice(product(*spelt), _MOST_COLUMNS)
                names += (str(Key(key.name + suffix, tuple(map(str, x)))) for x in elements)
    return list(dict.fromkeys(names))


def respelled(spec: Spec, names: Iterable[str]) -> dict[str, str]:
    """Gives each name as its model spells it. In a model from an XPP file, case doesn't matter."""
    known = _settable(spec.model) if str(spec.model.name).lower().endswith(".ode") else []
    spellings = {name.lower(): name for name in known}
    return {name: spellings.get(name.lower(), _element(spec.model, name)) for name in names}


def _element(model: Model, name: str) -> str:
    """Spells an element to suit a dimension's name: with no spaces, and odd labels as numbers."""
    key, labels = Key.of(name), labels_of(model.indices) if "[" in name else {}
    starts = {f"{x}_init": dims for x, dims in declared(model.initial, labels).items()}
    dims = (starts | declared(model.parameters, labels)).get(key.name, ())
    if len(dims) != len(key.subscripts):
        return name
    plain = (
        str(labels[dim].index(x)) if x in labels[dim] and not re.fullmatch(r"\w+", x) else x
        for x, dim in zip((x.strip("'\"") for x in key.subscripts), dims, strict=True)
    )
    return str(Key(key.name, tuple(plain)))


def _tables(path: Path, locate: Locate, jumps: bool) -> dict[str, Any]:
    """With `jumps`, an SBML file keeps its reactions."""
    if path.suffix.lower() == ".ode":
        model = xpp_model(read_text(path), path.name, lambda name: read_text(locate(name)))
        return {"model": {"name": path.name, **model}}
    if is_sbml(path.name):
        model = sbml_model(read_text(path), path.name, lambda name: read_text(locate(name)), jumps)
        return {"model": {"name": path.name, **model}}
    return read_tables(path)


def _written_out(model: Model, locate: Locate, in_model: Locate, jumps: bool) -> Model:
    if model.file is not None:
        _check_alone(model, "file")
        with within(f"model.file: {model.file}"):
            if model.tables and model.file.lower().endswith(".ode"):
                raise InputError("its tables can't be replaced from a spec. Change their files")
            return _resized(read_model(locate(model.file), in_model, jumps), model)
    if model.written_out:
        return model
    if model.name is None:
        raise InputError("model: give the name of a built-in model, a file, or equations")
    _check_alone(model, "name")
    with within("model.name"):
        built_in = read_model(MODELS.path(model.name)).model_copy(update={"name": model.name})
    return _resized(built_in, model)


def _resized(model: Model, changes: Model) -> Model:
    for key, word in (("indices", "index"), ("tables", "table")):
        for name in getattr(changes, key).keys() - getattr(model, key).keys():
            advice = suggestion(name, getattr(model, key))
            raise InputError(f"model.{key}: the model has no {word} {brief(name)}. {advice}")
    for name in changes.outputs.keys() & model.outputs.keys() - model.define.keys():
        raise InputError(f"model.outputs.{name}: the model already has this output. Rename yours")
    tables = {name: model.tables[name].changed(x) for name, x in changes.tables.items()}
    model = model.model_copy(update={"tables": model.tables | tables})
    grid = (model.grid or Grid()).changed(changes.grid) if changes.grid else model.grid
    added = {key: getattr(model, key) | getattr(changes, key) for key in ("indices", "outputs")}
    common = model.common_random or changes.common_random
    return model.model_copy(update={"grid": grid, "common_random": common, **added})


def _check_alone(model: Model, key: str) -> None:
    beside_it = (key, "grid", "indices", "tables", "outputs", "common_random")
    for other in (x for x in Model.model_fields if x not in beside_it):
        if getattr(model, other) != getattr(Model(), other):
            raise InputError(
                f"model.{other}: can't be combined with model.{key}. Change values in [set], "
                "or write the whole model out"
            )


def read_model(path: Path, locate: Locate | None = None, jumps: bool = False) -> Model:
    tables = _tables(path, locate or beside(path.parent), jumps)
    try:
        model = Model.model_validate(tables.get("model", tables))
    except ValidationError as error:
        raise explain(error) from None
    if not model.written_out or model.file is not None:
        raise InputError("a model file must hold the equations itself")
    # In TOML it is easy to write [parameters] for [model.parameters].
    for key in tables.keys() - Spec.model_fields if "model" in tables else ():
        raise InputError(f"{key}: unknown key outside [model]")
    return model
