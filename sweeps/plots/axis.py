"""Gives an axis its scale, limits and ticks, and says what that leaves out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sweepax.errors import InputError
from sweepax.kernels.status import Status
from sweepax.plots.canvas import Canvas
from sweepax.plots.labels import categories, is_worded, name_ticks
from sweepax.plots.scales import Scale, is_logarithmic, padded
from sweepax.plots.styles import scale_for
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS

_MARGIN = 0.04  # of an axis, beyond the limits that are chosen for it


def usable(data: xarray.Dataset, name: str) -> xarray.DataArray:
    """Gives a variable with NaN at the points that aren't ok."""
    return data[name] if name == STATUS else data[name].where(data[STATUS] == Status.OK)


def is_log(canvas: Canvas, x: xarray.DataArray) -> bool:
    forced = None if is_worded(x) else canvas.forced([str(x.name)])["log"]
    return is_logarithmic(x.values.ravel()) if forced is None else forced


def coordinate(canvas: Canvas, ax: Axes, side: str, x: xarray.DataArray) -> None:
    """Sets up the x or y axis. Call it after drawing, whose extent is the default."""
    if is_log(canvas, x):
        ax.set(**{f"{side}scale": "log"})
    if is_worded(x) and x.dims == (POINT,):  # a few labels shouldn't lie on the frame
        ax.set(**{f"{side}lim": (x.values.min() - 0.5, x.values.max() + 0.5)})
    if not is_worded(x) and (limits := canvas.forced([str(x.name)])["limits"]) != (None, None):
        ax.set(**{f"{side}lim": limits})
    name_ticks(getattr(ax, f"{side}axis"), x)


def edges(values: np.ndarray, log: bool) -> np.ndarray:
    """Gives the edges of the cells about some values."""
    x = np.log(values) if log else values.astype(float)
    middles = (x[1:] + x[:-1]) / 2 if len(x) > 1 else x + 0.5
    ends = np.concatenate([[2 * x[0] - middles[0]], middles, [2 * x[-1] - middles[-1]]])
    ends = ends if len(x) > 1 else ends[:2]
    return np.exp(ends) if log else ends


def fitted(canvas: Canvas, data: xarray.Dataset, names: Sequence[str], **choices: Any) -> Scale:
    """Gives the scale that some variables share. What it hides is noted."""
    forced = {key: x for key, x in canvas.forced(names).items() if x is not None}
    values = np.concatenate([usable(data, name).values.ravel() for name in names])
    whose, found = ", ".join(names), values[~np.isnan(values)]
    if forced.get("log") and found.size and found.max() <= 0:
        raise InputError(f"log: {whose} has no value above 0")
    scale = scale_for(data, names[0], values, **choices | forced)
    if scale.constant is not None and found.size > 1:
        within = f", to within {scale.spread:.1g}" * bool(scale.spread)
        canvas.note(f"{whose} is constant at {scale.constant:.6g}{within}.")
    for count, side, end in ((scale.below, "below", np.min), (scale.above, "above", np.max)):
        if count:
            many = "values of {} are" if count > 1 else "value of {} is"
            reach = f"{'reaching' if count > 1 else 'at'} {end(found):.3g}"
            canvas.note(f"{count:,} {many.format(whose)} {side} the scale, {reach}.")
    return scale


def quantity(
    canvas: Canvas,
    axes: Sequence[Axes],
    side: str,
    data: xarray.Dataset,
    names: Sequence[str],
    **choices: Any,
) -> Scale | None:
    """Sets up an axis of values, which panels may share. Flags have words, and no scale."""
    if words := categories(data[names[0]]):
        for ax in axes:
            getattr(ax, f"set_{side}ticks")(list(words), list(words.values()))
        return None
    scale = fitted(canvas, data, names, **choices | {"centre": None})
    limits = canvas.forced(names)["limits"]
    for ax in axes:
        if scale.log:
            getattr(ax, f"set_{side}scale")("log", nonpositive="mask")
        elif data[names[0]].dtype.kind != "f":
            getattr(ax, f"{side}axis").set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if scale.clipped or limits != (None, None):
            ends = zip(padded(scale.low, scale.high, scale.log, _MARGIN), limits, strict=True)
            ax.set(**{f"{side}lim": [own if x is None else x for own, x in ends]})
        elif scale.constant is not None:
            ends = np.c_[[scale.low, scale.high], [scale.low, scale.high]]
            ax.update_datalim(ends, updatex=side == "x", updatey=side == "y")
            ax.autoscale(axis=side)  # type: ignore[arg-type]
    return scale


def mark(ax: Axes, x: np.ndarray, height: float, marker: str, **style: Any) -> None:
    """Draws marks along the top or the bottom of a panel."""
    style = {"color": "0.5", "markersize": 4, "markerfacecolor": "none", **style}
    if len(x):
        ax.plot(x, np.full(len(x), height), marker, transform=ax.get_xaxis_transform(), **style)


def mark_clipped(ax: Axes, x: np.ndarray, y: np.ndarray, scale: Scale | None, colour: Any) -> None:
    """Draws arrowheads where values are beyond the scale."""
    if scale:
        style = {"color": colour, "markerfacecolor": colour, "markersize": 5}
        mark(ax, np.unique(x[y > scale.high]), 0.985, "^", **style)
        mark(ax, np.unique(x[y < scale.low]), 0.015, "v", **style)
