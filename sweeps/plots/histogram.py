"""Draws how a result is distributed over the seeds or the points of a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.status import Status
from sweepax.plots.axis import quantity, usable
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import CYCLE, line_colours
from sweepax.plots.labels import omitted_values
from sweepax.plots.scales import Scale
from sweepax.plots.summaries import MOST_VALUES, RUNS, loaded, never_stopped
from sweepax.plots.view import chosen, thinned
from sweepax.spec.design import POINT
from sweepax.spec.stored import labels_in
from sweepax.storage.layout import STATUS

_GROUPS, _PANELS = 4, 4  # at most. More outlines than these hide each other
_FEWEST_BINS, _MOST_BINS = 8, 60

_Group = tuple[str, xarray.Dataset]


def draw(canvas: Canvas, data: xarray.Dataset, variables: Sequence[str] | None) -> None:
    """Each variable has a panel, and each value of one further dimension or label an outline."""
    axes = canvas.option("axes")
    data, names, notes = chosen(data, variables, canvas.options, pooling=False)
    pooled = [x for x in RUNS if x in data[STATUS].dims and x not in axes]
    if not pooled:
        raise InputError("histogram: it needs the dimension seed or point, to count the runs along")
    if len(names) > _PANELS:
        raise InputError(f"variables: a histogram takes at most {_PANELS}")
    whole = data = data.isel({x: 0 for x, n in data.sizes.items() if n == 1 and x not in pooled})
    others = [str(x) for x in data[names[0]].dims if x not in pooled]
    hue = _hue(data, axes, others)
    picks: dict[str, Any] = {x: -1 if x == "time" else 0 for x in others}  # runs begin alike
    if hue in others:
        picks[hue] = thinned(data[hue].values, _GROUPS)
    if (data := data.isel(picks))[names[0]].size > 4 * MOST_VALUES:
        raise InputError(f"histogram: {names[0]} has {data[names[0]].size:,} values. Select fewer")
    canvas.note(*omitted_values(whole, data := loaded(data)), *notes)
    groups = _groups(canvas, data, hue)
    colours = line_colours(canvas, len(groups)) if hue else [CYCLE[0]]
    size = (7, 4.5) if len(names) == 1 else (7, 1.3 + 2.1 * len(names))
    for ax, name in zip(canvas.panels(len(names), 1, size), names, strict=True):
        _panel(canvas, ax, data, name, groups, colours)
        ax.set_ylabel(f"number of {RUNS[pooled[0]] if len(pooled) == 1 else 'runs'}")
    _note_left_out(canvas, data, names)
    canvas.finish(data, canvas.axes[0].get_legend_handles_labels()[0])


def _hue(data: xarray.Dataset, axes: list[str], others: list[str]) -> str | None:
    offered = [*others, *labels_in(data) * (POINT in data.dims)]
    if axes[1:]:
        raise InputError("axes: a histogram takes one, whose values get an outline each")
    for name in (name for name in axes if name not in offered):
        advice = suggestion(name, offered)
        raise InputError(f"axes: {brief(name)} is not a dimension or a label left. {advice}")
    return next(iter(axes or [x for x in others if x != "time"]), None)


def _groups(canvas: Canvas, data: xarray.Dataset, hue: str | None) -> list[_Group]:
    if hue is None:
        return [("", data)]
    values, (dim,) = np.unique(data[hue].values), data[hue].dims
    if len(values) > _GROUPS:
        canvas.note(f"{_GROUPS} of the {len(values):,} values of {hue} are shown.")
    parts = (data.isel({dim: data[hue].values == x}) for x in values[thinned(values, _GROUPS)])
    return [(canvas.setting(part.isel({dim: 0}), hue), part) for part in parts]


def _panel(
    canvas: Canvas,
    ax: Axes,
    data: xarray.Dataset,
    name: str,
    groups: list[_Group],
    colours: list[Any],
) -> None:
    def values(part: xarray.Dataset) -> np.ndarray:
        x = usable(part, name).values.astype(float).ravel()
        return x[np.isfinite(x)]

    scale = quantity(canvas, [ax], "x", data, [name])
    edges = _edges(values(data), scale)
    whole = (np.diff(edges) == 1).all() and edges[0] % 1 == 0.5
    few = scale is None or (whole and len(edges) <= _FEWEST_BINS + 1)
    if few and scale:
        ax.set_xticks(edges[:-1] + 0.5)
    for place, ((text, part), colour) in enumerate(zip(groups, colours, strict=True)):
        counts = np.histogram(values(part), edges)[0]
        if few:  # categories or a few whole numbers, whose bars stand side by side
            width = 0.8 / len(groups)
            across = edges[:-1] + 0.1 + width * place
            ax.bar(across, counts, width, align="edge", color=colour, label=text)
        else:
            face = to_rgba(colour, 0.25 if groups[1:] else 0.5)
            ax.stairs(counts, edges, fill=True, fc=face, ec=colour, lw=1.4, label=text)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel(canvas.label(data[name]))


def _edges(values: np.ndarray, scale: Scale | None) -> np.ndarray:
    """Bins of whole numbers each hold equally many of them, or else the counts would zigzag."""
    if scale is None:
        return np.arange(values.min(initial=0), values.max(initial=1) + 2) - 0.5
    inside = values[(values >= scale.low) & (values <= scale.high)]
    whole = inside.size and not (inside % 1).any()
    if scale.constant is not None and not whole:
        return scale.constant + np.array([-1, 1]) * max((scale.high - scale.low) / 20, scale.spread)
    bins = int(np.clip(2 * len(inside) ** (1 / 3), _FEWEST_BINS, _MOST_BINS))  # Rice's rule
    if scale.log:
        return np.geomspace(scale.low, scale.high, bins + 1)
    if not whole:
        return np.linspace(scale.low, scale.high, bins + 1)
    span = inside.max() - inside.min() + 1
    width = 1 if span <= _MOST_BINS else math.ceil(span / bins)
    return inside.min() - 0.5 + width * np.arange(math.ceil(span / width) + 1)


def _note_left_out(canvas: Canvas, data: xarray.Dataset, names: Sequence[str]) -> None:
    status = data[STATUS]
    if STATUS not in names and (count := int((status != Status.OK).sum())):
        words = ", ".join(Status(x).word for x in np.unique(status).tolist() if x != Status.OK)
        canvas.note(f"Not counted: {count:,} of {status.size:,} runs ({words}).")
    for name in names:
        if count := int((~np.isfinite(data[name]) & (status == Status.OK)).sum()):
            canvas.note(f"{name} has no value in {count:,} of the ok runs.")
    if late := never_stopped(data, names):
        canvas.note(f"{late:,} runs count as t_end, since they never stopped.")
