"""Draws Sobol indices, as bars in order of importance or as lines along one more dimension."""

import json
import math

import numpy as np
import xarray
from matplotlib.axes import Axes

from sweepax.errors import InputError, brief, suggestion
from sweepax.plots.axis import coordinate
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import CYCLE
from sweepax.plots.labels import literal, numbered, omitted_states, omitted_values
from sweepax.results.sensitivity import ENDINGS, ORDERS, PARAMETER, SENSITIVITY

_PANELS = 6
_WORDS = {"first": "by itself (first order)", "total": "with the others (total)"}


def draw(canvas: Canvas, data: xarray.Dataset) -> None:
    if canvas.options.axes:
        raise InputError("axes: Sobol indices have their own picture. Use select")
    variables = canvas.options.variables
    known = json.loads(data.attrs[SENSITIVITY])["variables"]
    for name in (name for name in variables or () if name not in known):
        raise InputError(f"variables: there is no {brief(name)}. {suggestion(name, known)}")
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim != PARAMETER])
    names = list(variables or [x for x in known if data[f"{x}_total"].notnull().any()] or known)
    shown = names[:_PANELS]
    across = min(len(shown), 3)
    down, height = math.ceil(len(shown) / across), max(2.6, 1 + 0.45 * data.sizes[PARAMETER])
    axes = canvas.panels(len(shown), across, (2.6 + 3.6 * across, 0.8 + height * down))
    for ax, name in zip(axes, shown, strict=True):
        _panel(canvas, ax, data, name)
    handles = {x.get_label(): x for ax in axes for x in ax.get_legend_handles_labels()[0]}
    canvas.note(*omitted_states(names[_PANELS:]))
    canvas.finish(data, [*handles.values()], title="Sobol indices, with 95% limits")


def _panel(canvas: Canvas, ax: Axes, data: xarray.Dataset, name: str) -> None:
    data = data[[f"{name}_{order}{ending}" for order in ORDERS for ending in ENDINGS]]
    others = sorted((str(x) for x in data.dims if x != PARAMETER), key=lambda x: -data.sizes[x])
    whole, data = data, data.isel(dict.fromkeys(others[1:], 0))
    canvas.note(*omitted_values(whole, numbered(data)))
    fixed = (f", {key} = {x.item()}" for key, x in data.coords.items() if not x.ndim)
    ax.set_title((canvas.named(name) or name) + literal("".join(fixed)), fontsize="medium")
    if data[f"{name}_total"].isnull().all():
        ax.text(0.5, 0.5, "no indices: it is constant,\nor some points failed", ha="center")
        ax.set_axis_off()
    elif others:
        _lines(canvas, ax, data, name, others[0])
    else:
        _bars(canvas, ax, data.sortby(f"{name}_total"), name)


def _bars(canvas: Canvas, ax: Axes, data: xarray.Dataset, name: str) -> None:
    rows = np.arange(data.sizes[PARAMETER])
    for order, shift, colour in zip(ORDERS, (0.19, -0.19), CYCLE, strict=False):
        value, low, high = (data[f"{name}_{order}{ending}"].values for ending in ENDINGS)
        ax.barh(rows + shift, value, 0.36, color=colour, label=_WORDS[order])
        ax.hlines(rows + shift, low, high, color="black", linewidth=1)
    ax.set_yticks(rows, [canvas.named(x) or x for x in data[PARAMETER].values])
    ax.set(
        xlabel="share of the variance", xlim=(min(0, ax.get_xlim()[0]), max(1, ax.get_xlim()[1]))
    )
    _shares(canvas, ax, "x", name)


def _lines(canvas: Canvas, ax: Axes, data: xarray.Dataset, name: str, dim: str) -> None:
    parameters, data = data[PARAMETER].values, numbered(data.sortby(dim))
    for k, parameter in enumerate(parameters):
        own, colour = data.isel({PARAMETER: k}), CYCLE[k % len(CYCLE)]
        value, low, high = (own[f"{name}_total{ending}"] for ending in ENDINGS)
        ax.plot(own[dim], value, color=colour, label=canvas.named(parameter) or parameter)
        ax.fill_between(own[dim], low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(own[dim], own[f"{name}_first"], color=colour, linestyle="--", linewidth=1)
    ax.set(xlabel=canvas.label(data[dim]), ylabel="total (solid), first order (dashed)")
    coordinate(canvas, ax, "x", data[dim])
    _shares(canvas, ax, "y", name)


def _shares(canvas: Canvas, ax: Axes, side: str, name: str) -> None:
    """A variable's scale is that of its indices."""
    forced = canvas.forced([name])
    if forced["log"]:
        ax.set(**{f"{side}lim": (1e-3, 1.1), f"{side}scale": "log"})
    ax.set(**{f"{side}lim": forced["limits"]})
