"""Draws a bifurcation diagram, or over a second parameter the curves of its bifurcations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from sweepax.errors import InputError
from sweepax.kernels.status import Status
from sweepax.plots import figure
from sweepax.plots.axis import coordinate, quantity
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import CYCLE, line_colours
from sweepax.plots.labels import columns, numbered, omitted_states, omitted_values
from sweepax.plots.styles import declared, spec_of
from sweepax.plots.summaries import SUMMARY
from sweepax.plots.view import along_one_axis, unsampled, unshown
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS

_KINDS = {  # by their flags: the word, the marker and the colour
    1: ("fold", "o", CYCLE[3]),
    2: ("branch point", "s", CYCLE[2]),
    3: ("Hopf", "D", CYCLE[1]),
    4: ("flip", "^", CYCLE[5]),
    5: ("torus", "v", CYCLE[4]),
}
_BRANCHES, _STACKED = 8, 4


def draw(canvas: Canvas, data: xarray.Dataset, table: Mapping[str, Any]) -> None:
    parameter, options, whole = table["parameter"], canvas.options, numbered(unsampled(data))
    names, marked = options.variables, {"bifurcation_at", "bifurcation_kind"} <= set(data)
    own = [x for x in names or declared(data, "outputs", "initial") if _parts(data, x)[0] in data]
    own = [x for x in own if "sample" in data[_parts(data, x)[0]].dims and x != "stable"]
    lined = own and {parameter, "stable"} <= set(data)
    if options.arranges or (names and not lined) or not (marked or lined):
        return figure.draw(canvas, data)
    if marked and not names and whole.sizes.get(POINT, 1) > 1 and len(columns(whole)) > 1:
        met = (data["bifurcation_kind"] > 0).any(data[STATUS].dims).sum()
        data = data.isel(bifurcation=slice(max(1, int(met))))  # the rest are empty
        return figure.draw(canvas, data, axes=columns(whole)[:2])
    data, swept = along_one_axis(whole)
    if marked and ((swept and not names) or not lined):
        handles = _curves(canvas, data, swept, table)
        canvas.note(*omitted_values(whole, data))
    else:
        expected = [x for x in own[:1] if x in options.named]
        own = own[:_STACKED] if names else expected or [_varying(data, own)]
        left = [x for x in names if x not in own] if names else unshown(data, own)
        canvas.note(*omitted_states(left))
        for ax, name in zip(canvas.panels(len(own), sharex=True), own, strict=True):
            part, hue = _few(data, _parts(data, name)[0], swept)
            handles = _diagram(canvas, ax, part, name, parameter, hue)
            canvas.note(*omitted_values(whole, part))
        ax.set_xlabel(canvas.label(data[parameter]))
    return canvas.finish(data, handles)


def _parts(data: xarray.Dataset, name: str) -> list[str]:
    """Names the variables that are drawn for this one. A cycle is drawn as its two extremes."""
    extremes = [f"{name}_min", f"{name}_max"]
    cycles = "period_time" in data or spec_of(data)["analysis"].keys() & {"every", "section"}
    return extremes if cycles and set(extremes) <= set(data) else [name]


def _varying(data: xarray.Dataset, names: list[str]) -> str:
    """Picks the first that changes along the branch by more than Newton's method leaves."""
    finite = {}
    for name in names:
        values = np.stack([data[x].values for x in _parts(data, name)])
        finite[name] = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    noise = np.finfo(data[_parts(data, names[0])[0]].dtype).eps ** 0.5
    largest = max(abs(x).max() for x in finite.values())
    varying = (
        k for k, x in finite.items() if np.ptp(x) > noise * max(abs(x).max(), noise * largest)
    )
    return next(varying, names[0])


def _few(data: xarray.Dataset, name: str, swept: str | None) -> tuple[xarray.Dataset, str | None]:
    """Picks a few points of the sweep, or else a few elements, and names their dimension."""
    dims = [str(x) for x in data[name].dims if x != "sample"]
    if hue := swept or next(iter(dims), None):
        picks = np.linspace(0, data.sizes[hue] - 1, _BRANCHES).round().astype(int)
        data = data.isel({hue: np.unique(picks)})
    return data.isel({x: 0 for x in dims if x != hue}), hue


def _diagram(
    canvas: Canvas, ax: Axes, data: xarray.Dataset, name: str, parameter: str, hue: str | None
) -> list[Any]:
    handles = [
        Line2D([], [], color="black", label="stable"),
        Line2D([], [], color="black", linestyle="--", label="unstable"),
    ]
    kinds, drawn = set[int](), _parts(data, name)
    for pick, colour in enumerate(line_colours(canvas, data.sizes[hue]) if hue else ["black"]):
        part = data.isel({hue: pick}) if hue else data
        for each in drawn:
            _line(ax, part, each, parameter, colour, name in declared(data, "angles"))
            kinds |= _marks(ax, part, each)
        handles += [Line2D([], [], color=colour, label=canvas.setting(part, hue))] if hue else []
    if drawn[1:]:  # one variable, so that the options know the axis by the state's name
        both = xarray.concat([data[x] for x in drawn], "extreme")
        data = data.assign({name: both.assign_attrs({SUMMARY: "{}, minimum and maximum"})})
    ax.set_ylabel(canvas.label(data[name]))
    followed = data.drop_vars(STATUS).assign({STATUS: Status.OK.value})  # as far as each went
    _parameter_axis(canvas, ax, parameter, data[parameter].values)
    quantity(canvas, [ax], "y", followed, [name], log=False, clip=False)
    keys: Any = {"linestyle": "", "markeredgecolor": "black"}
    handles += [
        Line2D([], [], marker=marker, color=colour, label=word, **keys)
        for word, marker, colour in map(_KINDS.__getitem__, sorted(kinds))
    ]
    return handles + _failures(data)


def _line(
    ax: Axes, data: xarray.Dataset, name: str, parameter: str, colour: Any, is_angle: bool
) -> None:
    x, y, stable = data[parameter].values, data[name].values, data["stable"].values
    wraps = abs(np.diff(y, append=y[-1])) > np.ptp(y) / 2 if is_angle else False
    for style, shown in (("-", stable), ("--", ~stable)):
        shown = (shown | np.append(False, shown[:-1])) & ~np.asarray(wraps)
        ax.plot(x, np.where(shown, y, np.nan), style, color=colour)


def _marks(ax: Axes, data: xarray.Dataset, name: str) -> set[int]:
    """Marks the bifurcations, and gives the kinds that there are."""
    if not {f"{name}_bifurcation", "bifurcation_at", "bifurcation_kind"} <= set(data):
        return set()
    kinds = data["bifurcation_kind"].values
    for kind, (_, marker, colour) in _KINDS.items():
        at = (data[key].values[kinds == kind] for key in ("bifurcation_at", f"{name}_bifurcation"))
        ax.plot(*at, marker, color=colour, markeredgecolor="black", markersize=7, zorder=3)
    return _KINDS.keys() & set(kinds.tolist())


def _curves(
    canvas: Canvas, data: xarray.Dataset, swept: str | None, table: Mapping[str, Any]
) -> list[Any]:
    """Each bifurcation is joined to the nearest of its kind at the next point."""
    (ax,) = canvas.panels()
    up = data[swept].values if swept else np.zeros(1)
    at, kinds = (
        data[x].values.reshape(len(up), -1) for x in ("bifurcation_at", "bifurcation_kind")
    )
    low, high = sorted(table["between"])
    handles = []
    for kind, (word, marker, colour) in _KINDS.items():
        rows = [x[own == kind] for x, own in zip(at, kinds, strict=True)]
        segments = [
            [(a, up[k]), (b, up[k + 1])]
            for k in range(len(rows) - 1)
            for a, b in _pairs(rows[k], rows[k + 1], (high - low) / 2)
        ]
        ax.add_collection(LineCollection(segments, colors=colour, linewidths=2, capstyle="round"))
        if any(map(len, rows)):
            size = 5 if len(up) <= 30 else 1.5
            heights = up.repeat([*map(len, rows)])
            ax.plot(np.concatenate(rows), heights, marker, color=colour, markersize=size)
            handles.append(Line2D([], [], color=colour, marker=marker, linewidth=2, label=word))
    failed = up[data[STATUS].values.reshape(-1) != Status.OK]
    ax.plot(
        np.full(len(failed), 0.01), failed, "x", color="0.5", transform=ax.get_yaxis_transform()
    )
    name = data["bifurcation_at"].rename(table["parameter"])
    ax.update_datalim([(low, up.min()), (high, up.max())])
    ax.autoscale_view()
    ax.set(xlim=(low, high), xlabel=canvas.label(name))
    _parameter_axis(canvas, ax, table["parameter"], np.append(at, [low, high]))
    if swept:
        coordinate(canvas, ax, "y", data[swept])
        ax.set_ylabel(canvas.label(data[swept]))
    return (handles or [Line2D([], [], linestyle="", label="no bifurcations")]) + _failures(data)


def _parameter_axis(canvas: Canvas, ax: Axes, parameter: str, values: np.ndarray) -> None:
    if (forced := canvas.forced([parameter]))["log"]:
        if (values <= 0).any() and not (values > 0).any():
            raise InputError(f"log: {parameter} has no value above 0")
        if (values <= 0).any():
            canvas.note(f"A log scale can't show {parameter} ≤ 0.")
            ax.set_xlim(values[values > 0].min() / 2, np.nanmax(values))
        ax.set_xscale("log", nonpositive="mask")
    if forced["limits"] != (None, None):
        ax.set_xlim(*forced["limits"])


def _pairs(a: np.ndarray, b: np.ndarray, furthest: float) -> list[tuple[float, float]]:
    if len(a) == len(b):
        pairs = list(zip(np.sort(a), np.sort(b), strict=True))
    else:
        fewer, more = sorted((a, b), key=len)
        pairs = [(x, more[abs(more - x).argmin()])[:: 1 if fewer is a else -1] for x in fewer]
    return [(x, y) for x, y in pairs if abs(x - y) < furthest]


def _failures(data: xarray.Dataset) -> list[Any]:
    words = [Status(x).word for x in np.unique(data[STATUS].values).tolist() if x != Status.OK]
    cross = Line2D([], [], marker="x", color="0.5", linestyle="", label=", ".join(words))
    return [cross] if words else []
