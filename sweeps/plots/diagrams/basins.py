"""Draws basins of attraction, on a grid of starts or as shares along one axis of a sweep."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from scipy.optimize import linear_sum_assignment

from sweepax.kernels.status import Status
from sweepax.plots import figure
from sweepax.plots.axis import coordinate, edges, is_log
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import CYCLE
from sweepax.plots.labels import categories, numbered, omitted_values
from sweepax.plots.styles import declared
from sweepax.plots.view import along_one_axis, unsampled
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS

_COLOURS = [to_rgba(x) for x in (*CYCLE[:7], *colormaps["tab20b"](np.arange(20) * 7 % 20))]
_REST = {
    "other_fraction": ("other attractors", "black"),
    "unsettled_fraction": ("unsettled", "0.6"),
    "escaped_fraction": ("escaped", "0.9"),
}
_NEAR, _PANELS, _NAMED = 0.25, 6, 12  # the first is a share of the states' ranges


def draw(canvas: Canvas, data: xarray.Dataset, table: Mapping[str, Any]) -> None:
    options, whole = canvas.options, numbered(unsampled(data))
    names = options.variables
    plane = sum(size > 1 for size in data[STATUS].shape) > 1 or whole.sizes.get(POINT, 1) > 1
    own = "basin_fraction" in data and set(names) <= {"basin", "basin_fraction"}
    if options.arranges or not own or (plane and not names):
        return figure.draw(canvas, data)
    data, swept = along_one_axis(whole)
    tracks = _Tracks(data, swept)
    grid = [str(x) for x in data["basin"].dims if x != swept] if "basin" in data else []
    mapped = len(grid) + bool(swept) > 1 and (len(grid) < 2 or len(tracks.numbers) <= _PANELS)
    if grid and "basin_fraction" not in names and (mapped or "basin" in names):
        data = data.isel(dict.fromkeys(grid[2:], 0))
        data = _basins(canvas, data, grid[:2], swept, tracks)
        none = (data["basin"] < 0) & (data[STATUS] == Status.OK)
        rest = [Patch(facecolor="0.85", label="no attractor")] * bool(none.any())
    else:
        rest = _shares(canvas, data, swept, tracks)
    failed = [Status(x).word for x in np.unique(data[STATUS].values).tolist() if x != Status.OK]
    rest += [Patch(facecolor="white", edgecolor="0.3", label=", ".join(failed))] * bool(failed)
    canvas.note(*omitted_values(whole, data))
    if tracks.count > _NAMED:
        canvas.note(f"The legend names {_NAMED} of the {tracks.count} attractors.")
    return canvas.finish(data, tracks.handles() + rest, columns=2)


class _Tracks:
    """`numbers` gives each attractor of each point a number that it keeps along the axis."""

    def __init__(self, data: xarray.Dataset, swept: str | None) -> None:
        self._data = data = data if swept else data.expand_dims("point ")
        self.shares = np.nan_to_num(data["basin_fraction"].values)
        self._states = [x for x in declared(data, "initial") if f"{x}_mean" in data]
        places = self._places()
        self.numbers, latest = np.full(self.shares.shape, -1), np.empty((0, places.shape[-1]))
        for point, (shares, place) in enumerate(zip(self.shares, places, strict=True)):
            here = np.flatnonzero(shares > 0)
            before = self.numbers[point - 1][self.numbers[point - 1] >= 0]
            costs = np.sqrt(np.square(place[here, None] - latest).mean(-1))
            costs += 0.05 * ~np.isin(np.arange(len(latest)), before)  # one that has been away
            for k, track in zip(*linear_sum_assignment(costs), strict=True):
                steady = len(here) == len(before) and track in before
                self.numbers[point, here[k]] = track if steady or costs[k, track] < _NEAR else -1
            new = here[self.numbers[point, here] < 0]
            self.numbers[point, new] = len(latest) + np.arange(len(new))
            latest = np.concatenate([latest, place[new]])
            latest[self.numbers[point, here]] = place[here]
        self.count = len(latest)

    def _places(self) -> np.ndarray:
        """Gives each measure of a state as a share of its range, or else the basins' order."""
        data, shape = self._data, self.shares.shape
        parts = [1e-3 * np.indices(shape)[1][..., None]]
        for name in self._states:
            words = [
                f"{name}_{word}" for word in ("min", "max", "mean") if f"{name}_{word}" in data
            ]
            x = np.nan_to_num(
                np.stack([data[word].values.reshape(*shape, -1) for word in words], -1)
            )
            extent = np.ptp(x[self.shares > 0]) if self.shares.any() else 0
            parts.append(x.reshape(*shape, -1) / (extent or 1))
        return np.concatenate(parts, -1)

    def colours(self, point: int) -> np.ndarray:
        """Gives each attractor's colour there, and last that of a start that reaches none."""
        own = [_COLOURS[number % len(_COLOURS)] for number in self.numbers[point]]
        return np.array([*own, to_rgba("black"), to_rgba("0.85")])

    def handles(self) -> list[Patch]:
        """Describes each attractor by the first measure that tells them all apart."""
        tracks = range(min(self.count, _NAMED))
        for measure in ("mean", "max", "min"):
            words = [self._words(self.numbers == track, measure) for track in tracks]
            if len(set(words)) == len(words):
                break
        else:
            words = [f"{x} ({track + 1})" for track, x in enumerate(words)]
        return [Patch(facecolor=_COLOURS[track], label=words[track]) for track in tracks]

    def _words(self, own: np.ndarray, measure: str) -> str:
        data, words = self._data, "attractor"
        if "regime" in data:
            meanings = categories(data["regime"]) or {}
            met = [meanings[x] for x in dict.fromkeys(data["regime"].values[own].tolist()) if x]
            words = " or ".join(met) or words
        if words == "periodic" and "period" in data:
            words = f"period {_from_to(data['period'].values[own])}"
        held = {x: data.get(f"{x}_{measure}") for x in self._states}
        plain = {name: x.values for name, x in held.items() if x is not None and x.ndim == 2}
        names = [x for x in plain if x not in declared(data, "angles")] or [*plain]
        if not names:
            return words
        name = max(names, key=lambda x: np.ptp(plain[x][self.shares > 0]))  # differs the most
        rounding = abs(plain[name]) < 1e-5 * np.nanmax(abs(plain[name]))
        return f"{words}, {measure} {name} {_from_to(np.where(rounding, 0, plain[name])[own])}"


def _from_to(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{x:.3g}" for x in values[[0, -1]]))


def _shares(
    canvas: Canvas, data: xarray.Dataset, swept: str | None, tracks: _Tracks
) -> list[Patch]:
    rest = {
        words: np.nan_to_num(data[x].values).reshape(-1) for x, words in _REST.items() if x in data
    }
    rest = {words: x for words, x in rest.items() if x.any()}
    own = [(tracks.shares * (tracks.numbers == k)).sum(1) for k in range(tracks.count)]
    layers = [*own, *rest.values()]
    colours = [*(_COLOURS[k % len(_COLOURS)] for k in range(tracks.count)), *(x for _, x in rest)]
    (ax,) = canvas.panels()
    ax.set(ylabel=canvas.named("basin_fraction") or "share of the starts", ylim=(0, 1))
    if not swept:
        ax.bar_label(ax.bar(range(len(layers)), np.ravel(layers), color=colours), fmt="%.3g")
        ax.set(xticks=[], ylim=(0, 1.05))
    else:
        x = edges(data[swept].values, is_log(canvas, data[swept]))
        floor = np.zeros(len(tracks.shares))
        for layer, colour in zip(layers, colours, strict=True):
            ax.stairs(floor + layer, x, baseline=floor, fill=True, color=colour, linewidth=0)
            floor = floor + layer
        ax.set(xlabel=canvas.label(data[swept]), xlim=(x[0], x[-1]))
        coordinate(canvas, ax, "x", data[swept])
    if (forced := canvas.forced(["basin_fraction"]))["log"]:
        ax.set(yscale="log", ylim=(min([0.1, *(x for y in layers for x in y if x > 0)]) / 2, 1.05))
    ax.set_ylim(*forced["limits"])
    return [Patch(facecolor=colour, label=words) for words, colour in rest]


def _basins(
    canvas: Canvas, data: xarray.Dataset, grid: list[str], swept: str | None, tracks: _Tracks
) -> xarray.Dataset:
    """Draws the basins, and gives the part of the data that they show."""

    def coloured(point: int) -> np.ndarray:
        part = data.isel({swept: point}) if swept else data
        colours = tracks.colours(point)[np.minimum(part["basin"].values, tracks.shares.shape[1])]
        return colours * (part[STATUS].item() == Status.OK)

    def mesh(ax: Axes, dims: Sequence[str | None], colours: np.ndarray) -> None:
        sides = (edges(data[x].values, is_log(canvas, data[x])) if x else [0, 1] for x in dims)
        ax.pcolormesh(*sides, colours.swapaxes(0, 1), rasterized=True)
        for side, dim in zip("xy", dims, strict=True):
            if dim:
                coordinate(canvas, ax, side, data[dim])
                ax.set(**{f"{side}label": canvas.label(data[dim])})

    if len(grid) == 1:
        rows = np.array([coloured(point) for point in range(len(tracks.numbers))])
        mesh(canvas.panels()[0], [swept, *grid], rows)
        return data
    points = np.unique(np.linspace(0, len(tracks.numbers) - 1, _PANELS).round().astype(int))
    across = len(points) if len(points) < 4 else math.ceil(len(points) / 2)
    down = math.ceil(len(points) / across)
    size = (6.5, 6) if len(points) == 1 else (1 + 3 * across, 1.6 + 2.8 * down)
    for number, ax in enumerate(canvas.panels(len(points), across, size)):
        mesh(ax, grid, coloured(points[number]))
        ax.yaxis.label.set_visible(not number % across)
        if swept:
            part = data.isel({swept: points[number]})
            ax.set_title(canvas.setting(part, swept), fontsize="medium")
    return data.isel({swept: points}) if swept else data
