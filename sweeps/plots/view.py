"""Chooses the variables and the picture that suit a dataset, and loads the part that is drawn.

Replicates along `seed` are drawn as their mean, and a band that holds most of them.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import xarray

from sweepax.errors import InputError, brief, suggestion
from sweepax.plots.derived import derived
from sweepax.plots.labels import (
    columns,
    is_categorical,
    numbered,
    omitted_columns,
    omitted_states,
    omitted_values,
)
from sweepax.plots.periods import resting
from sweepax.plots.styles import declared, main_results, model_of, spec_of, style_of
from sweepax.plots.summaries import (
    RUNS,
    SEED,
    affordable,
    averaged,
    check_reductions,
    is_outcome,
    loaded,
    reduced,
)
from sweepax.spec.design import POINT
from sweepax.spec.plot import Plot
from sweepax.spec.stored import labels_in
from sweepax.storage.layout import STATUS

_PIXELS, _POINTS, _SAMPLES = 1200, 20_000, 500  # at most, along one dimension
_PANELS, _TILES = 12, 10
_LINES = 8  # at most, in one panel
_REMAINS = 1e-4  # of the largest state
_FEW = 5  # values of an axis, which are lines and not the rows of a heat map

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


def chosen(
    data: xarray.Dataset,
    variables: Sequence[str] | None,
    options: Plot,
    pooling: bool = True,
) -> tuple[xarray.Dataset, list[str], list[str]]:
    """Gives only the variables to draw, reduced as the options say, with their names and any notes.

    With `pooling`, a last mean or median over runs is left for the picture, which adds its band.
    """
    against, how, usual = options.against, options.reduce, variables
    usual = usual or (
        _partner(data, against) if against else default_variables(data, options.named)
    )
    names = list(dict.fromkeys(usual))
    read, data = [*names, *filter(None, [against])], reduce(derived, names, data)
    notes = omitted_states([] if variables else unshown(data, read))
    data = numbered(data[[*dict.fromkeys([*read, STATUS])]])
    for name in (name for name in read if data[name].dims != data[names[0]].dims):
        key = "against" if name == against else "variables"
        raise InputError(f"{key}: {names[0]} and {name} have different dimensions")
    check_reductions(data, read, how)
    if how := {x: how[x] for x in how if not (pooling and x == _pooled(data, how))}:
        data, left_out = reduced(data, read, how)
        notes = left_out + notes
    return data, names, notes


def _pooled(data: xarray.Dataset, how: Mapping[str, str]) -> str | None:
    last = next(reversed(list(how)), "")
    runs = last in RUNS and last in data[STATUS].dims and data.sizes[last] > 1
    return last if runs and how[last] in ("mean", "median") else None


def view_of(
    data: xarray.Dataset, variables: Sequence[str] | None, axes: Sequence[str] | None, options: Plot
) -> View:
    source, axes, against, how = data, list(axes or ()), options.against, options.reduce
    data, names, others = chosen(data, variables, options, pooling=not against)
    single = {str(dim): 0 for dim, size in data.sizes.items() if size == 1}
    whole = data = data.isel(single)
    pooled, notes = None if against else _pooled(data, how), list[str]()
    if not (pooled or against) and has_replicates(data, names, axes):
        pooled = SEED
    dims = [str(dim) for dim in data[names[0]].dims if dim != pooled]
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
    elif kind == "map" and not axes and (lines := as_lines(data, names, main, options)):
        kind, main, hue = "lines", lines[:1], lines[1]
    if len(names) > {"lines": _LINES, "portrait": _LINES, "map": 2}.get(kind, 1):
        raise InputError(
            "variables: too many for this picture. Lines take eight, and a heat map two"
        )
    tiles = [] if hue is not None and len(names) > 1 else rest[:2]
    view = View(kind, data, names, main, hue, tiles, against)
    most = _most(view, dims)
    picks = {x: thinned(data[x].values, most[x]) if x in most else 0 for x in dims}
    data = data.isel(picks)
    if pooled:
        runs = loaded(affordable(data, names, pooled))
        data = averaged(runs, names, pooled, how.get(pooled, "mean"))
    elif names == ["period"] and kind in ("map", "scatter") and not how:
        data = data.assign(resting(source, {**single, **picks}))
    if set(main) & set(sampled):
        notes += omitted_columns([name for name in sampled if name not in main])
    notes += omitted_values(whole, data) + others
    return replace(view, data=loaded(data), notes=notes)


def as_lines(
    data: xarray.Dataset, names: Sequence[str], sides: list[str], options: Plot
) -> list[str]:
    """Gives the long side and the short one, if a heat map would be only a few stripes.

    It stays one for categories, for two channels, and where an option is meant for a heat map.
    """
    short, long = sorted(sides, key=lambda dim: data.sizes[dim])
    few = data.sizes[short] <= _FEW < data.sizes[long] and set(sides) <= set(data[STATUS].dims)
    asked = options.contours or short in (*options.log, *options.linear, *options.limits)
    share = data[names[0]].dtype == bool and has_replicates(data, names, sides)
    coded = is_categorical(data[names[0]]) and not share
    return [long, short] * (few and not (names[1:] or asked or coded))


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
    picks = {x: thinned(data[x].values, _PIXELS) if x == swept else 0 for x in dims}
    return loaded(data.isel(picks)), swept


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
            x for x in inner if x in model_of(data).get("indices", ()) and x not in crowded(data)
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


def thinned(values: np.ndarray, most: int) -> np.ndarray | slice:
    """Gives evenly chosen places, in order of value."""
    order = np.argsort(values, kind="stable")
    if len(order) <= most and (np.diff(order) == 1).all():
        return slice(None)
    return order[np.unique(np.linspace(0, len(order) - 1, most).round().astype(int))]


def crowded(data: xarray.Dataset) -> list[str]:
    """Names the indices that have too many elements for a line each."""
    return [name for name in model_of(data).get("indices", ()) if data.sizes.get(name, 0) > _LINES]


def default_variables(data: xarray.Dataset, named: Collection[str] = ()) -> list[str]:
    """The model's first state isn't passed over for another if the options have `named` it."""
    states = [name for name in declared(data, "states", "initial") if name in data]
    outputs = [name for name in declared(data, "outputs") if name in data]
    others = [str(name) for name in data if name not in (STATUS, "t_final", "steps")]
    for name in main_results(data) + ["sites"] * ("sites" in data):
        with suppress(InputError):  # it wasn't kept
            sampled = "sample" in derived(data, name)[name].dims
            first = [x for x in (states + outputs)[:1] if x in named and name not in named]
            return first if sampled and first else [name]
    run = spec_of(data).get("analysis", {})
    if model_of(data).get("noise") and run.get("kind") == "final" and run.get("stop"):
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
    if data[STATUS].size == 1 and run.get("kind") == "steady_state":
        gridded = [x for x in gridded[:1] if x in named] or _survivors(data, gridded)
    scalars = [name for name in outputs + states if name not in extended]
    return [*gridded, *means, *scalars, *others, STATUS][:1]


def _survivors(data: xarray.Dataset, names: list[str]) -> list[str]:
    """Leaves out the states that have died out, whose remains have only the solver's pattern."""
    sizes = {name: np.fmax.reduce(abs(data[name].values), None) for name in names}
    return [name for name, x in sizes.items() if not x < _REMAINS * max(sizes.values())]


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
        SEED in data[STATUS].dims
        and SEED not in (*axes, *model_of(data).get("parameters", ()))
        and not any("flag_meanings" in data[name].attrs for name in names)
        and not set(names) & set(declared(data, "angles"))
        and not inner & {"sample", "y"}
        and (data[names[0]].ndim > 1 or all(is_outcome(data, name) for name in names))
    )
