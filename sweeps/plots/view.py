"""Chooses the variables and the picture that suit a dataset, and loads the part that is drawn.

Replicates along `seed` are drawn as their mean, and a band that holds most of them.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.status import Status
from sweepax.plots.labels import columns, numbered, omitted_columns, omitted_states, omitted_values
from sweepax.plots.styles import main_results, spec_of, style_of
from sweepax.spec.design import POINT
from sweepax.spec.indices import Key
from sweepax.spec.stored import labels_in
from sweepax.storage.layout import STATUS

SEED = "seed"
BAND = (0.05, 0.95)

_PIXELS, _POINTS, _SAMPLES = 1200, 20_000, 500  # at most, along one dimension
_PANELS, _TILES = 12, 10
_LINES = 8  # at most, in one panel
_MOST_VALUES = 2**25  # that a picture reads, of one variable

_Roles = tuple[str, list[str], str | None, list[str]]
"""Roles are the kind of picture, its main axes, the dimension that colours lines, and the rest."""


@dataclass(frozen=True)
class View:
    """`kind` is lines, map, orbit, portrait or scatter. `data` is loaded, with the status."""

    kind: str
    data: xarray.Dataset
    variables: list[str]
    main: list[str]  # coordinates: across, and in a map or a scatter, up. In a portrait, along
    hue: str | None
    tiles: list[str]  # across, then up
    against: str | None = None  # the variable that a portrait has across
    notes: Sequence[str] = ()  # on what is left out


def view_of(
    data: xarray.Dataset,
    variables: Sequence[str] | None,
    axes: Sequence[str] | None,
    against: str | None = None,
) -> View:
    names = list(
        dict.fromkeys(
            variables or (_partner(data, against) if against else default_variables(data))
        )
    )
    read, axes = [*names, *filter(None, [against])], list(axes or ())
    notes, others = list[str](), [] if variables else unshown(data, read)
    data = numbered(data[[*dict.fromkeys([*read, STATUS])]])
    for name in (name for name in read if data[name].dims != data[names[0]].dims):
        key = "against" if name == against else "variables"
        raise InputError(f"{key}: {names[0]} and {name} have different dimensions")
    whole = data = data.isel({dim: 0 for dim, size in data.sizes.items() if size == 1})
    pooled = not against and has_replicates(data, names, axes)
    dims = [str(dim) for dim in data[names[0]].dims if not (pooled and dim == SEED)]
    sampled = columns(data) if POINT in dims else []
    sampled += [name for name in labels_in(data) if name in axes and POINT in dims]
    _check_axes(axes, dims, sampled)
    if against:
        kind, main, hue, rest = _portrait_roles(data, dims, axes)
    else:
        kind, main, hue, rest = sampled_roles(data, dims, axes, sampled)
    too_many = kind == "lines" and hue in crowded(data)
    if too_many and not axes and len(names) == 1 and main[0] in dims:
        kind, main, hue = "map", [*main, str(hue)], None
    if len(names) > {"lines": _LINES, "portrait": _LINES, "map": 2}.get(kind, 1):
        raise InputError(
            "variables: too many for this picture. Lines take eight, and a heat map two"
        )
    tiles = [] if hue is not None and len(names) > 1 else rest[:2]
    view = View(kind, data, names, main, hue, tiles, against)
    most = _most(view, dims)
    data = data.isel({x: _thinned(data[x].values, most[x]) if x in most else 0 for x in dims})
    if pooled:
        data = averaged(_loaded(affordable_seeds(data, names)), names)
    if set(main) & set(sampled):
        notes += omitted_columns([name for name in sampled if name not in main])
    notes += omitted_values(whole, data) + omitted_states(others)
    return replace(view, data=_loaded(data), notes=notes)


def _check_axes(axes: list[str], dims: list[str], sampled: list[str]) -> None:
    for dim in axes:
        if dim not in (*dims, *sampled) or axes.count(dim) > 1:
            advice = suggestion(dim, [*dims, *sampled])
            raise InputError(f"axes: {brief(dim)} is not a dimension left to draw. {advice}")
    if len(axes) > 4:
        raise InputError("axes: at most four: across, up, and the columns and rows of tiles")
    own = [name for name in axes if name in sampled]
    if own and (own != axes[: len(own)] or own[2:] or POINT in axes):
        raise InputError("axes: name one or two columns of the points, before any other dimension")


def _most(view: View, dims: list[str]) -> dict[str, int]:
    """Tells how many values are drawn along each dimension that isn't held fixed."""
    main = [str(view.data[name].dims[0]) for name in view.main]
    pixels = _PIXELS // (4 if view.tiles else 1)
    most = dict.fromkeys(main, pixels if view.kind == "map" else _POINTS)
    most |= dict.fromkeys(view.tiles, _TILES if len(view.tiles) > 1 else _PANELS)
    if view.kind == "orbit":
        most |= {main[0]: 2 * _PIXELS} | {dim: _SAMPLES for dim in dims if style_of(dim).dots}
    return most | ({view.hue: _LINES} if view.hue else {})


def along_one_axis(data: xarray.Dataset) -> tuple[xarray.Dataset, str | None]:
    """Loads the data along the sweep's longest axis, if any, at the others' first values."""
    dims = sorted(map(str, data[STATUS].dims), key=lambda dim: -data.sizes[dim])
    swept = dims[0] if dims and data.sizes[dims[0]] > 1 else None
    picks = {x: _thinned(data[x].values, _PIXELS) if x == swept else 0 for x in dims}
    return _loaded(data.isel(picks)), swept


def unsampled(data: xarray.Dataset) -> xarray.Dataset:
    """Points that have one column, with no value twice, are an axis like any other."""
    own = columns(data) if POINT in data.dims else []
    if len(own) != 1 or len(np.unique(data[own[0]])) < data.sizes[POINT]:
        return data
    return data.swap_dims({POINT: own[0]}).drop_vars(POINT)


def _portrait_roles(data: xarray.Dataset, dims: list[str], axes: list[str]) -> _Roles:
    """Each curve runs along time or the samples, or else along an axis of the sweep."""
    inner = [dim for dim in dims if dim not in data[STATUS].dims]
    paths = [dim for dim in inner if dim == "time" or style_of(dim).dots]
    if not dims or set(axes) - set(dims):
        why = f"name {POINT} in axes, and not its columns" if dims else "there is only one value"
        raise InputError(f"against: {why}")
    longest = sorted(dims, key=lambda dim: -data.sizes[dim])
    along, *rest = dict.fromkeys([*paths[:1], *axes, *inner, *longest])
    return "portrait", [along], rest[0] if rest else None, rest[1:]


def sampled_roles(
    data: xarray.Dataset, dims: list[str], axes: list[str], sampled: list[str]
) -> _Roles:
    """The points of a table or a sample are placed by their columns, and not by their numbers."""
    own = [name for name in axes if name in sampled]
    kind, main, hue, rest = _roles(data, dims, [POINT] if own else axes)
    if not own and (main[:1] != [POINT] or POINT in axes or not sampled):
        return ("lines" if kind == "scatter" else kind), main, hue, rest
    rest = [x for x in dict.fromkeys([*axes[len(own) :], hue, *rest]) if x]
    main = own or sampled[: 2 if kind == "scatter" else 1]
    if kind == "orbit" and not main[1:]:
        return kind, main, None, rest
    return (
        ("scatter", main, None, rest) if main[1:] else ("lines", main, (*rest, None)[0], rest[1:])
    )


def _roles(data: xarray.Dataset, dims: list[str], axes: list[str]) -> _Roles:
    inner = [dim for dim in dims if dim not in data[STATUS].dims]
    swept = sorted((dim for dim in dims if dim not in inner), key=lambda dim: -data.sizes[dim])
    space: list[str] = [dim for dim in ("x", "y", "time") if dim in inner]
    if swept and any(style_of(dim).dots for dim in inner):
        main = axes[:1] or swept[:1]
        few = [
            x for x in inner if x in _model_of(data).get("indices", ()) and x not in crowded(data)
        ]
        return "orbit", main, None, [x for x in dict.fromkeys(axes + swept + few) if x not in main]
    if POINT in swept and not inner and not axes:
        return "scatter", [POINT], None, [dim for dim in swept if dim != POINT]
    main = axes[:2] or space[:2] or (swept[:1] or inner[:1] if inner else swept[:2])
    if not (axes or space):
        main.sort(key=dims.index)
    rest = [dim for dim in dict.fromkeys([*axes, *inner, *swept]) if dim not in main]
    if len(main) == 2:
        return "map", main, None, rest
    return "lines", main, rest[0] if rest else None, rest[1:]


def _thinned(values: np.ndarray, most: int) -> np.ndarray | slice:
    """Gives evenly chosen places, in order of value."""
    order = np.argsort(values, kind="stable")
    if len(order) <= most and (np.diff(order) == 1).all():
        return slice(None)
    return order[np.unique(np.linspace(0, len(order) - 1, most).round().astype(int))]


def _loaded(data: xarray.Dataset) -> xarray.Dataset:
    """Loads the status first, so that it vouches for values in a store that is being written."""
    status = data[STATUS].compute()
    return data.compute().assign({STATUS: status})


def _model_of(data: xarray.Dataset) -> dict[str, Any]:
    return spec_of(data).get("model", {})


def crowded(data: xarray.Dataset) -> list[str]:
    """Names the indices that have too many elements for a line each."""
    return [name for name in _model_of(data).get("indices", ()) if data.sizes.get(name, 0) > _LINES]


def declared(data: xarray.Dataset, *tables: str) -> list[str]:
    """Gives the names in some of the model's tables."""
    keys = (key for table in tables for key in _model_of(data).get(table, ()))
    return list(dict.fromkeys(Key.of(key).name for key in keys))


def default_variables(data: xarray.Dataset) -> list[str]:
    states = [name for name in declared(data, "states", "initial") if name in data]
    outputs = [name for name in declared(data, "outputs") if name in data]
    others = [str(name) for name in data if name not in (STATUS, "t_final", "steps")]
    if main := main_results(data) + ["sites"] * ("sites" in data):
        return main[:1]
    run = spec_of(data).get("analysis", {})
    if _model_of(data).get("noise") and run.get("kind") == "final" and run.get("stop"):
        return ["t_final" if "t_final" in data else STATUS]  # a time of first passage
    axes = [size for size in data[STATUS].shape if size > 1]
    extended = [
        name for name in dict.fromkeys(states + outputs) if data[name].ndim > data[STATUS].ndim
    ]
    dims = data[extended[0]].dims if extended else ()
    if "time" in dims and set(dims[dims.index("time") + 1 :]) <= set(declared(data, "indices")):
        alike = [name for name in extended if name in states and data[name].dims == dims]
        return alike[: 1 if dims[-1] in crowded(data) else 4] or extended[:1]
    means = [f"{x}_mean" for x in declared(data, "outputs", "states", "initial")]
    means = [name for name in means if name in data]
    dotted = [name for name in extended if any(style_of(dim).dots for dim in data[name].dims)]
    gridded = [name for name in extended if len(axes) < 2 or name in dotted]
    scalars = [name for name in outputs + states if name not in extended]
    return [*gridded, *means, *scalars, *others, STATUS][:1]


def _partner(data: xarray.Dataset, across: str) -> list[str]:
    """Picks what a portrait has up: the first other state, or else output, like `across`."""
    known = [x + end for x in _all(data) for end in ("", "_mean")]
    found = [x for x in known if x in data and x != across and data[x].dims == data[across].dims]
    if not found:
        raise InputError(f"against: say in variables what to draw against {across}")
    return found[:1]


def unshown(data: xarray.Dataset, names: Sequence[str]) -> list[str]:
    """Names the other stored states and outputs, if the picture is of some of those."""
    for end in ("", "_mean"):
        if names[0] in (known := [x + end for x in _all(data) if x + end in data]):
            return [name for name in known if name not in names]
    return []


def _all(data: xarray.Dataset) -> list[str]:
    return declared(data, "states", "initial", "outputs")


def has_replicates(data: xarray.Dataset, names: Sequence[str], axes: Sequence[str]) -> bool:
    """Tells whether to average the seeds. Flags have no mean, and a grid says more alone."""
    inner = set(data[names[0]].dims) - set(data[STATUS].dims)
    return (
        data[names[0]].ndim > 1
        and SEED in data[STATUS].dims
        and SEED not in (*axes, *_model_of(data).get("parameters", ()))
        and not any("flag_meanings" in data[name].attrs for name in names)
        and not set(names) & set(declared(data, "angles"))
        and not inner & {"sample", "y"}
    )


def affordable_seeds(data: xarray.Dataset, names: Sequence[str]) -> xarray.Dataset:
    each = data[names[0]].size // data.sizes[SEED]
    return data.isel({SEED: slice(max(2, _MOST_VALUES // each))})


def band_edge(name: str, side: int) -> str:
    return f"{name} at {BAND[side]}"


def averaged(data: xarray.Dataset, names: Sequence[str]) -> xarray.Dataset:
    """Averages the replicates that are ok. Where none is, a point keeps the status of one."""
    ok, found = data[STATUS] == Status.OK, {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty slices
        for name in names:
            kept = data[name].where(ok)
            found[name] = kept.mean(SEED, keep_attrs=True)
            band = kept.quantile(BAND, SEED, skipna=bool(kept.isnull().any()))
            found |= {band_edge(name, side): band.isel(quantile=side, drop=True) for side in (0, 1)}
    status = data[STATUS].max(SEED, keep_attrs=True).where(~ok.any(SEED), Status.OK.value)
    words = f"mean of {data.sizes[SEED]:,} seeds"
    if left_out := int((~ok).sum()):
        words += f", leaving out {left_out:,} of {ok.size:,} runs that aren't ok"
    t_end = spec_of(data).get("analysis", {}).get("t_end")
    timed = "t_final" in names and isinstance(t_end, float)
    if timed and (late := int((data["t_final"] >= t_end).sum())):
        words += f", of which {late:,} runs count as t_end since they never stopped"
    return xarray.Dataset(found | {STATUS: status}, attrs=data.attrs | {"replicates": words})
