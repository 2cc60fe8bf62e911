"""Draws a view: it lays out the panels, axes and keys, and fills each kind of panel."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import xarray
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator

from sweepax.kernels.status import Status
from sweepax.plots import histogram
from sweepax.plots.axis import coordinate, edges, is_log, mark, mark_clipped, quantity, usable
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import (
    CYCLE,
    NO_VALUE,
    Colouring,
    Continuous,
    cell_colours,
    colouring,
    line_colours,
)
from sweepax.plots.labels import literal
from sweepax.plots.scales import Scale
from sweepax.plots.styles import declared, spec_of, style_of
from sweepax.plots.summaries import BAND, SEED, SHADED, band_edge, band_words
from sweepax.plots.view import View, view_of
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS

_Panel = tuple[Axes, xarray.Dataset, list[str]]

_Series = tuple[str, str, xarray.Dataset, Any]  # the label, the variable, its data, the colour
_UNLIKE = 30  # times the range of another, and a line would flatten it
_HATCH: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.6", "hatch": "////", "linewidth": 0}
_OUTLINED: Any = [patheffects.withStroke(linewidth=2.2, foreground="white", alpha=0.8)]


def draw(canvas: Canvas, data: xarray.Dataset, **instead: Any) -> None:
    """`instead` has the `variables` or `axes` to use where the options give none."""
    names = canvas.option("variables") or instead.get("variables")
    how, _ = canvas.option("reduce"), canvas.option("against")  # which `view_of` applies
    if canvas.option("histogram"):
        histogram.draw(canvas, data, names)
        return
    gone = [x for x in instead.get("axes", ()) if data[x].dims[0] in how]
    axes = canvas.option("axes") or [x for x in instead.get("axes", ()) if x not in gone]
    view = view_of(data, names, axes, canvas.options)
    canvas.note(*view.notes)
    coloured = view.kind in ("map", "scatter")
    by = colouring(canvas, view.data, view.variables) if coloured else None
    stacked = _by_variable(canvas, view)
    parts = _tiled(canvas, view) if len(view.tiles) == 2 else _wrapped(canvas, view, stacked)
    if by:
        _maps(canvas, view, parts, by)
    elif view.main:
        for group in [[part] for part in parts] if stacked else [parts]:
            _graphs(canvas, view, group)
    else:
        _bars(canvas, view)
    for ax, _, shown in parts if view.main else ():
        _label_axes(canvas, ax, view, view.main[1:] if by else shown)
    canvas.finish(view.data, _keys(canvas, view, by))


def _maps(canvas: Canvas, view: View, parts: list[_Panel], by: Colouring) -> None:
    for ax, data, _ in parts:
        if view.kind == "map":
            _heat_map(canvas, ax, data, view, by)
        else:
            _scatter(ax, data, view, by)
        for side, dim in zip("xy", view.main, strict=True):
            coordinate(canvas, ax, side, data[dim])
        if view.kind == "map" and isinstance(by, Continuous):
            _contours(canvas, ax, data, view, by)


def _graphs(canvas: Canvas, view: View, parts: list[_Panel]) -> None:
    """Draws panels that share an axis of values."""
    axes, names, dim = [part[0] for part in parts], parts[0][2], view.main[0]
    if view.against:
        for ax, data, _ in parts:
            _portrait(canvas, ax, data, names, view)
        quantity(canvas, axes, "x", view.data, [view.against], log=False)
        quantity(canvas, axes, "y", view.data, names, log=False)
        return
    drawn: list[list[_Series]] = []
    for ax, data, _ in parts:
        if view.kind == "orbit":
            _orbit(ax, data, names[0], dim)
            drawn.append([("", names[0], data, CYCLE[3])])
        else:
            drawn.append(_lines(canvas, ax, data, names, view))
        coordinate(canvas, ax, "x", data[dim])
    bands = (view.data.get(band_edge(name, 0)) for name in names)
    signed = any(low is not None and (low <= 0).any() for low in bands)
    scale = quantity(canvas, axes, "y", view.data, names, **{"log": False} if signed else {})
    for (ax, data, _), series in zip(parts, drawn, strict=True):
        _mark_gaps(ax, data, dim, series, scale)


def _bars(canvas: Canvas, view: View) -> None:
    (ax,), data, names = canvas.axes, view.data, view.variables
    texts, values = [canvas.label(data[x]) for x in names], [usable(data, x).item() for x in names]
    ax.bar_label(ax.bar(texts, values, 0.4, color=CYCLE[0]), fmt="%.4g", padding=2)
    for place, name in ((k, x) for k, x in enumerate(names) if band_edge(x, 0) in data):
        low, high = (data[band_edge(name, side)].item() for side in (0, 1))
        ax.plot([place + 0.12] * 2, [low, high], "_-", color="black")
    ax.set_xlim(-1, len(names))
    if (forced := canvas.forced(names))["log"]:
        ax.set_yscale("log")
    ax.set_ylim(*forced["limits"])


def _by_variable(canvas: Canvas, view: View) -> bool:
    """Tells whether each variable needs a panel of its own."""
    if view.kind not in ("lines", "portrait") or not view.main or len(view.variables) < 2:
        return False
    if view.hue is not None or canvas.lent:
        return view.hue is not None or canvas.lent > 1
    if any(canvas.forced([x]) != canvas.forced(view.variables[:1]) for x in view.variables):
        return True
    values = (usable(view.data, name).values.ravel() for name in view.variables)
    finite = [x[np.isfinite(x)].astype(float) for x in values]
    varying = [np.ptp(x) for x in finite if x.size and np.ptp(x) > 1e-6 * abs(x).max()]
    return bool(varying) and bool(np.ptp(np.concatenate(finite)) > _UNLIKE * min(varying))


def _wrapped(canvas: Canvas, view: View, by_variable: bool) -> list[_Panel]:
    data, names, tiles = view.data, view.variables, view.tiles
    parts = [(data, [name]) for name in names] if by_variable else [(data, names)]
    if tiles:
        parts = [(data.isel({tiles[0]: i}), names) for i in range(data.sizes[tiles[0]])]
    stacked = by_variable or (view.kind == "orbit" and len(parts) <= 3)
    across = 1 if stacked else 2 if len(parts) == 4 else min(len(parts), 4)
    down = math.ceil(len(parts) / across)
    size = (7, 1.3 + 1.9 * down) if stacked else (1.6 + 2.6 * across, 1.3 + 2.5 * down)
    size = (7, 5) if len(parts) == 1 else size
    axes = canvas.panels(len(parts), across, size, sharex=True, sharey=not stacked)
    for ax, (part, _) in zip(axes, parts if tiles else (), strict=False):
        ax.set_title(canvas.setting(part, tiles[0]), fontsize="medium")
    return [(ax, *part) for ax, part in zip(axes, parts, strict=True)]


def _tiled(canvas: Canvas, view: View) -> list[_Panel]:
    """Lays out Molnár's table of plots. Tiles rise from the bottom left, as their axes do."""
    across, down = (view.data.sizes[dim] for dim in view.tiles)
    side, parts = min(2.4, 10.5 / max(across, down)), []
    size = (2.6 + side * across, 1.5 + side * down)
    axes = canvas.panels(across * down, across, size, sharex=True, sharey=True)
    if not canvas.lent:
        gaps = {"w_pad": 0.02, "h_pad": 0.02, "wspace": 0.01, "hspace": 0.01}
        canvas.figure.set_layout_engine("constrained", **gaps)
    for (row, column), ax in np.ndenumerate(np.array(axes).reshape(down, across)[::-1]):
        part = view.data.isel(dict(zip(view.tiles, (column, row), strict=True)))
        texts = [canvas.setting(part, dim) for dim in view.tiles]
        if row == down - 1:
            ax.set_title(texts[0], fontsize="small")
        if column == across - 1:
            ax.text(
                1.04, 0.5, texts[1], transform=ax.transAxes, rotation=270, va="center", size="small"
            )
        ax.tick_params(labelsize="small")
        if side < 2:  # a log scale brings its own ticks later
            ax.locator_params(nbins=3, prune="both")
        parts.append((ax, part, view.variables))
    return parts


def _label_axes(canvas: Canvas, ax: Axes, view: View, up: list[str]) -> None:
    place = None if canvas.lent else ax.get_subplotspec()
    if not place or place.is_last_row():
        ax.set_xlabel(canvas.label(view.data[view.against or view.main[0]]))
    if not place or place.is_first_col():
        ax.set_ylabel(", ".join(canvas.label(view.data[name]) for name in up))


def _keys(canvas: Canvas, view: View, by: Colouring | None) -> list[Any]:
    handles: list[Any] = by.key(canvas) if by else []
    if not by and (view.hue or len(view.variables) > len(canvas.axes)):
        handles = canvas.axes[0].get_legend_handles_labels()[0]
    usual = band_words() if view.main == [SEED] else None
    bands = dict.fromkeys(view.data[name].attrs.get(SHADED, usual) for name in view.variables)
    for words in filter(None, () if by else bands):
        whisker = Line2D([], [], color="black", marker="|", markersize=8, label=words)
        handles.append(
            Patch(color=_shade(canvas), linewidth=0, label=words) if view.main else whisker
        )
    for name in view.variables if view.kind != "orbit" else ():
        absent = view.data[name].isnull() & (view.data[STATUS] == Status.OK)
        if by and absent.any():
            handles.append(Patch(facecolor=NO_VALUE, label=f"no value of {literal(name)}"))
        elif absent.any() and absent.ndim == view.data[STATUS].ndim:
            canvas.note(f"{name} has no value at {int(absent.sum()):,} of the ok points.")
    return handles + _statuses(canvas, view, by)


def _shade(canvas: Canvas) -> Any:
    """Gives the colour of the bands, or grey if they have several."""
    bands = (x for ax in canvas.axes for x in ax.collections if isinstance(x, PolyCollection))
    found = {to_rgba(colour) for x in bands for colour in np.asarray(x.get_facecolor())}
    return found.pop() if len(found) == 1 else "0.85"


def _statuses(canvas: Canvas, view: View, by: Colouring | None) -> list[Any]:
    """Gives the keys to points that aren't ok, or notes that the picture has no place for them."""
    handles, status = list[Any](), view.data[STATUS]
    found = [Status(code) for code in np.unique(status.values).tolist()]
    failed = [x.word for x in found if x > Status.OK and STATUS not in view.variables]
    mark: dict[str, Any] = {"color": "0.5", "markerfacecolor": "none", "linestyle": ""}
    marked = by or (
        view.main and not view.against and view.data[view.main[0]].dims[0] in status.dims
    )
    if not marked and (missing := [x.word for x in found if x != Status.OK]):
        count = int((status != Status.OK).sum())
        canvas.note(f"Not drawn: {count:,} of {status.size:,} points ({', '.join(missing)}).")
        return handles
    if failed:
        cross = Line2D([], [], marker="x", label=", ".join(failed), **mark)
        handles.append(Patch(facecolor=by.failed, label=", ".join(failed)) if by else cross)
    if Status.PENDING in found:
        ring = Line2D([], [], marker="o", label="pending", **mark)
        handles.append(Patch(label="pending", **_HATCH) if view.kind == "map" else ring)
    return handles


def _heat_map(canvas: Canvas, ax: Axes, data: xarray.Dataset, view: View, by: Colouring) -> None:
    if (data[STATUS] == Status.PENDING).any():
        ax.add_patch(Rectangle((0, 0), 1, 1, transform=ax.transAxes, zorder=0, **_HATCH))
    sides = (edges(data[dim].values, is_log(canvas, data[dim])) for dim in view.main)
    ax.pcolormesh(*sides, cell_colours(data, view.variables, view.main[::-1], by), rasterized=True)
    if view.main == ["x", "y"] and "x" not in data[STATUS].dims:
        ax.set_aspect("equal")


def _contours(canvas: Canvas, ax: Axes, data: xarray.Dataset, view: View, by: Continuous) -> None:
    """Draws contours that stop short of failed points, at the same levels in every panel."""
    wanted, scale = canvas.option("contours"), by.scale
    z = np.ma.masked_invalid(usable(data, view.variables[0]).transpose(*view.main[::-1]).values)
    if not wanted or scale.constant is not None or not z.count():
        return
    levels = _levels(wanted, scale) if isinstance(wanted, int) else wanted
    if levels := [x for x in levels if z.min() < x < z.max()]:
        style: Any = {"colors": "black", "linewidths": 0.9, "linestyles": "solid"}
        found = ax.contour(*(data[dim].values for dim in view.main), z, levels, **style)
        found.set_path_effects(_OUTLINED)
        for text in ax.clabel(found, fmt="%.4g", fontsize="small"):
            text.set_path_effects(_OUTLINED)
    elif not view.tiles:
        canvas.note(f"{view.variables[0]} crosses no contour's level.")


def _levels(count: int, scale: Scale) -> list[float]:
    """Chooses round numbers, and no more of them than are asked for."""
    subs = (1, 2, 5) if 3 * np.log10(scale.high / scale.low if scale.log else 1) <= count else (1,)
    locator = LogLocator(subs=subs, numticks=99) if scale.log else MaxNLocator(count + 1)
    inside = [x for x in locator.tick_values(scale.low, scale.high) if scale.low < x < scale.high]
    return inside[:: -(-len(inside) // count)] if inside else [(scale.low + scale.high) / 2]


def _scatter(ax: Axes, data: xarray.Dataset, view: View, by: Colouring) -> None:
    across, up = (data[column].values for column in view.main)
    colours = cell_colours(data, view.variables, [POINT], by)
    pale = (colours[:, 3:] == 0) | (colours[:, :3].min(1, keepdims=True) > 0.85)
    rims: Any = np.where(pale, to_rgba("0.6"), 0.0)
    size = float(np.clip(3e4 / len(across) / (1 + 2 * len(view.tiles)), 2, 40))
    ax.scatter(across, up, size, colours, edgecolors=rims, linewidths=0.6, rasterized=True)


def _series(
    canvas: Canvas, ax: Axes, data: xarray.Dataset, names: Sequence[str], hue: str | None
) -> list[_Series]:
    """On axes that have lines already, the colours go on from theirs."""
    first = len(ax.get_legend_handles_labels()[0])
    if not hue:
        texts = (canvas.named(name) or literal(name) for name in names)
        colours = [CYCLE[(first + k) % len(CYCLE)] for k in range(len(names))]
        return list(zip(texts, names, [data] * len(names), colours, strict=True))
    parts = [data.isel({hue: i}) for i in range(data.sizes[hue])]
    pairs = zip(parts, line_colours(canvas, len(parts), first), strict=True)
    return [(canvas.setting(part, hue), names[0], part, colour) for part, colour in pairs]


def _lines(
    canvas: Canvas, ax: Axes, data: xarray.Dataset, names: Sequence[str], view: View
) -> list[_Series]:
    dim, series = view.main[0], _series(canvas, ax, data, names, view.hue)
    x, coded = data[dim].values, data[names[0]].dtype.kind != "f"
    loose = dim in (SEED, POINT) or data[dim].dims != (dim,) or (coded and names[0] != "steps")
    for (text, name, part, colour), dash in zip(series, cycle(style_of(view.hue).dashes)):
        kept = usable(part, name)
        if band_edge(name, 0) in part:
            low, high = (part[band_edge(name, side)] for side in (0, 1))
            shade: Any = ax.vlines if loose else ax.fill_between
            shade(x, low, high, color=colour, alpha=0.2, linewidth=float(loose))
        elif dim == SEED and not coded and kept.notnull().any():
            ax.axhline(float(kept.mean()), color=colour)
            ax.axhspan(*kept.quantile(BAND).values, color=colour, alpha=0.2, linewidth=0)
        dotted = np.ones(len(x), bool) if loose or len(x) <= 40 else _alone(kept.values)
        style: Any = {"marker": "." * bool(dotted.any()), "markevery": dotted.tolist()}
        ax.plot(x, kept, color=colour, linestyle="" if loose else dash, label=text, **style)
    if (centre := style_of(names[0]).centre) is not None:
        ax.axhline(centre, color="0.7", linewidth=0.8, zorder=0)
    return series


def _alone(y: np.ndarray) -> np.ndarray:
    """Tells which values have no neighbour, and so no line."""
    there = np.pad(np.isfinite(y), 1)
    return there[1:-1] & ~there[:-2] & ~there[2:]


def _portrait(
    canvas: Canvas, ax: Axes, data: xarray.Dataset, names: Sequence[str], view: View
) -> None:
    """A ring marks where each path in time begins."""
    dim, across = view.main[0], str(view.against)
    steps = dim == "time" and spec_of(data).get("model", {}).get("kind") == "map"
    loose = steps or dim in (SEED, POINT) or style_of(dim).dots
    series, angles = _series(canvas, ax, data, names, view.hue), declared(data, "angles")
    for (text, name, part, colour), dash in zip(series, cycle(style_of(view.hue).dashes)):
        x, y = (usable(part, key).values for key in (across, name))
        for values in (own for key, own in ((across, x), (name, y)) if key in angles and not loose):
            half = (np.fmax.reduce(values) - np.fmin.reduce(values)) / 2
            y = np.where(abs(np.diff(values, append=values[-1])) > half, np.nan, y)  # it wraps
        style: Any = {"marker": "." * (loose or len(x) <= 40), "markersize": 2 + 4 * (len(x) < 500)}
        ax.plot(x, y, color=colour, linestyle="" if loose else dash, lw=1, label=text, **style)
        if dim == "time":
            ax.plot(x[:1], y[:1], "o", color=colour, markerfacecolor="white")


def _orbit(ax: Axes, data: xarray.Dataset, name: str, dim: str) -> None:
    x, y = _pairs(data, name, dim)
    size = 0.7 if y.size > 20_000 else 2.5
    ax.plot(x, y, ".", color="black", markersize=size, markeredgewidth=0, rasterized=True)


def _pairs(data: xarray.Dataset, name: str, dim: str) -> list[np.ndarray]:
    y = usable(data, name).transpose(*data[dim].dims, ...).values
    return [data[dim].values.repeat(y.size // len(y)), y.ravel()]


def _mark_gaps(
    ax: Axes, data: xarray.Dataset, dim: str, series: Sequence[_Series], scale: Scale | None
) -> None:
    """Marks the edges with crosses for failed points, rings for pending ones, and arrows."""
    for _, name, part, colour in series:
        across, up = _pairs(part, name, dim)
        mark_clipped(ax, across, up, scale, colour)
    x, status = data[dim], data[STATUS]
    if x.dims[0] in status.dims:
        others = [other for other in status.dims if other != x.dims[0]]
        for marker, gaps in (("x", status > Status.OK), ("o", status == Status.PENDING)):
            mark(ax, x.values[gaps.any(others).values], 0.02, marker)
