"""Defines `sweepax.plot`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure

from sweepax.errors import InputError, suggestion, within
from sweepax.plots import figure
from sweepax.plots.canvas import Canvas
from sweepax.plots.derived import derived
from sweepax.plots.diagrams import inspection, sobol
from sweepax.plots.options import merged, selection
from sweepax.plots.styles import spec_of
from sweepax.results.inspecting.dataset import INSPECTION
from sweepax.results.selection import Selection, reading_values, selected
from sweepax.results.sensitivity import SENSITIVITY
from sweepax.spec.plot import Plot
from sweepax.spec.registry import ANALYSES
from sweepax.spec.stored import opened
from sweepax.storage.folders import Location, whole_file
from sweepax.storage.layout import STATUS

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
DPI = 130

Names = Sequence[str] | str | None


def plot(
    data: xarray.Dataset | Location,
    out: str | os.PathLike[str] | None = None,
    *,
    variables: Names = None,
    axes: Names = None,
    select: Selection | None = None,
    against: str | None = None,
    reduce: Mapping[str, str] | None = None,
    histogram: bool | None = None,
    log: Names = None,
    linear: Names = None,
    limits: Mapping[str, Sequence[float | None]] | None = None,
    cmap: Any = None,
    contours: int | Sequence[float] | None = None,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Any = None,
) -> Figure:
    """Draw a sweep, reading only what is drawn. The defaults are those in its spec's `[plot]`.

    Args:
        data: a dataset that sweepax made, or the path or URL of a store.
        out: a file to save the picture in.
        variables: what to draw: names, or expressions of variables and coordinates. By default,
            the analysis's main result.
        axes: dimensions, in the order across, up, columns of tiles, rows of tiles.
        select: for each coordinate, a value, a list of them, or a slice that includes both ends.
            Any dimension that is left over is shown at its first value.
        against: the variable to put across, for a phase portrait.
        reduce: for each dimension to sum up, in turn: "min", "max", "mean", "median" or "sum".
        histogram: whether to draw the distribution over the seeds or the points.
        log: the coordinates and variables that get a logarithmic scale.
        linear: those that get a linear one. Any others get the scale that suits their values.
        limits: the low and high ends of scales, by name. None leaves an end free.
        cmap: a matplotlib colour map, or its name.
        contours: on a heat map, about how many to draw, or a list of their levels.
        title: in place of the model's name and the values that are held fixed.
        labels: the text for coordinates and variables, by name.
        ax: matplotlib axes to draw on, or a list with one for each panel.

    Raises:
        InputError: an argument can't be used in this picture, or the store is damaged.

    Examples:
        >>> figure = sweepax.plot("logistic.zarr", "logistic.png", variables="x")
        >>> figure.axes[0].get_xlabel()
        'r'
        >>> figure = sweepax.plot("logistic.zarr", variables="r*x", log="r", labels={"r": "rate"})
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_xscale()
        ('rate', 'log')
    """
    path = None if out is None else picture_path(out)
    shown = {"variables": variables, "axes": axes, "select": select, "against": against}
    scales = {"log": log, "linear": linear, "limits": limits, "cmap": cmap, "contours": contours}
    given = Plot.of(
        **shown, **scales, reduce=reduce, histogram=histogram, title=title, labels=labels
    )
    dataset = data if isinstance(data, xarray.Dataset) else opened(data)
    with reading_values():
        picture = _over_defaults(dataset, given, ax)
    if path:
        with whole_file(path) as file:
            picture.savefig(file, format=path.suffix[1:].lower(), dpi=DPI)
    return picture


def _over_defaults(data: xarray.Dataset, given: Plot, ax: Any) -> Figure:
    """The data may be a part of what its `[plot]` was written for, so what fails is left out."""
    stored = Plot.stored(data.attrs)
    while True:
        try:
            return drawn(data, merged(stored, given), given, ax)
        except InputError as error:
            if (key := str(error).partition(":")[0]) not in stored.given:
                raise
            if not given.given:
                warnings.warn(f"plot.{error}. It is drawn without plot.{key}", stacklevel=3)
            unfit = [key, "title", "contours"] if key == "variables" else [key]
            stored = Plot.of(**stored.given | dict.fromkeys(unfit))


def drawn(data: xarray.Dataset, options: Plot, required: Plot, ax: Any = None) -> Figure:
    """Any of the `required` options that the picture has no use for is refused."""
    canvas, table = Canvas(options, ax), spec_of(data).get("analysis", {})
    if data.attrs.keys() & {SENSITIVITY, INSPECTION}:
        part = _cropped(canvas, selected(data, selection(options), None))
        (sobol.draw if SENSITIVITY in data.attrs else inspection.draw_on)(canvas, part)
        canvas.refuse_unused(required)
        return canvas.figure
    if STATUS not in data:
        raise InputError("the dataset has no status: keep that variable, to tell failed points")
    data = _cropped(canvas, selected(data, selection(options), None))
    against = filter(None, [options.against])
    for key, texts in (("variables", options.variables), ("against", against)):
        for text in texts:
            with within(key):
                data = derived(data, text)
    if own := getattr(ANALYSES.get(table.get("kind")), "figure", ""):
        import_module(f"sweepax.plots.diagrams.{own}").draw(canvas, data, table)
    else:
        figure.draw(canvas, data)
    canvas.refuse_unused(required)
    return canvas.figure


def _cropped(canvas: Canvas, data: xarray.Dataset) -> xarray.Dataset:
    """Crops to what the coordinates' scales can show, so that the other scales fit that."""
    options = canvas.options
    for name in dict.fromkeys([*options.log, *options.limits]):
        if name not in data.coords or data[name].ndim != 1 or data[name].dtype.kind not in "iuf":
            continue
        x, (low, high) = data[name].values, options.limits.get(name, (None, None))
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if low > x.max() or high < x.min():
            raise InputError(f"limits: {name} only runs from {x.min():g} to {x.max():g}")
        # With the next value on each side, so that a line reaches the edge.
        kept = (x >= x[x <= low].max(initial=x.min())) & (x <= x[x >= high].min(initial=x.max()))
        if name in options.log and (kept & (x <= 0)).any():
            if not (kept := kept & (x > 0)).any():
                raise InputError(f"log: {name} has no value above 0")
            canvas.note(f"A log scale can't show {name} ≤ 0.")
        data = data if kept.all() else data.isel({data[name].dims[0]: np.flatnonzero(kept)})
    return data


def picture_path(out: str | os.PathLike[str]) -> Path:
    path = Path(out).expanduser()
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{out}: unknown format. {suggestion(path.suffix, FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"{out}: there is no such folder")
    return path
