"""Takes a dataset from `sweepax.inspect` apart into runs, and draws each kind of panel.

A run is drawn against time, in space if it is a field or a lattice, and in its phase space.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.ticker import ScalarFormatter

from sweepax.errors import InputError, brief, suggestion
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import CYCLE
from sweepax.plots.labels import literal
from sweepax.results.inspecting.dataset import INSPECTION

_LARGEST = 1e150  # beyond which an axis can't be laid out
MOST_LINES = 8  # elements of an array, above which it is a heat map
STORED: Any = {"color": "black", "linestyle": "", "marker": "o", "markerfacecolor": "none"}
FAILED: dict[str, Any] = {
    "color": "#d7191c",
    "linestyle": "",
    "marker": "X",
    "markersize": 8,
    "clip_on": False,
}
_SWINGS, _CLOSE_SWINGS = 60, 12  # that crowd a panel, and that a close-up shows
_SCATTERED = np.append(np.random.default_rng(0).random(4000), [0, 1 - 1e-12])  # shares of a run
_COLUMNS, _MOST_MARKS, _JOINED = 1200, 2000, 150
_PLANES, _PROFILES = 2, 5


@dataclass(frozen=True)
class Run:
    canvas: Canvas
    data: xarray.Dataset  # its own part
    names: dict[str, str]  # of the dimensions, and of the variables that aren't the model's
    turns: dict[str, float]
    discrete: bool
    noisy: bool
    held: bool  # each row's values last until the next, as between reactions
    colour: str
    label: str
    status: str
    end: float  # of the whole run, of which this may be a part
    transient: float
    equilibrium: dict[str, Any]
    place: dict[str, Any] | None  # of its own results among those stored, if they are
    ends: list[float]  # of the runs that it is joined from

    @cached_property
    def time(self) -> np.ndarray:
        return self.data[self.names["time"]].values

    @cached_property
    def thinned(self) -> np.ndarray:
        return np.broadcast_to(self.data.get(self.names["thinned"], False), self.time.shape)

    @cached_property
    def whole_from(self) -> int:
        """Gives the row from which no sample is missing."""
        return int(np.flatnonzero(self.thinned).max(initial=0))

    @property
    def failed(self) -> bool:
        return self.status not in ("ok", "not_converged") and self.time[-1] >= self.end

    @cached_property
    def fired(self) -> np.ndarray:
        """Counts how often each event happened since the row before."""
        if (name := self.names["events"]) not in self.data:
            return np.zeros((len(self.time), 0), int)
        counts = self.data[name].values
        return np.diff(counts, axis=0, prepend=counts[:1])

    def values(self, name: str) -> np.ndarray:
        """Gives a variable with a column for each element."""
        return _drawable(self.data[name].values).reshape(len(self.time), -1)

    def range(self, name: str) -> list[np.ndarray]:
        names = self.data[name].attrs.get("ancillary_variables", "").split()
        return [*map(self.values, names)] if all(x in self.data for x in names) else []

    def labelled(self, name: object, text: str = "") -> str:
        """Labels a variable. `text` is for an element, or one that had to take another name."""
        x = self.data[name]
        text = f"mean of {x.attrs['series']}" if is_mean(x) else text or str(name)
        own = self.canvas.named(name) if text in (name, "time") else None
        return own or literal(f"{text} ({x.attrs['units']})" if "units" in x.attrs else text)

    def wraps(self, name: str, values: np.ndarray) -> np.ndarray:
        """Tells where an angle has come round since the row before."""
        turn = self.turns.get(name, np.inf)
        return abs(np.diff(values, axis=0, prepend=values[:1])) > turn / 2

    def stored(self, name: str) -> xarray.DataArray | None:
        found = (x for x in self.data.values() if x.attrs.get("stored") == name)
        if self.place is None or (x := next(found, None)) is None:
            return None
        return x.sel({f"stored_{k}": at for k, at in self.place.items() if f"stored_{k}" in x.dims})


def _drawable(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(abs(values) < _LARGEST, values, np.nan)


def facts_of(trajectory: xarray.Dataset) -> dict[str, Any]:
    return json.loads(trajectory.attrs[INSPECTION])


def runs_in(canvas: Canvas, trajectory: xarray.Dataset) -> list[Run]:
    facts, runs = facts_of(trajectory), []
    names, model = facts["names"], {key: facts[key] for key in ("turns", "discrete", "noisy")}
    model["held"] = facts.get("held", False)
    if not trajectory.sizes.get(names["time"]):
        raise InputError(f"the trajectory has no {names['time']} left to draw")
    for number, own in enumerate(facts["runs"]):
        data = trajectory
        for name in (x for x in (names["run"], "snapshot_run") if x in data.coords):
            if data[name].ndim:
                data = data.isel({data[name].dims[0]: data[name].values == number})
        if data.sizes[names["time"]] and np.all(data.coords.get(names["run"], number) == number):
            colour = CYCLE[number % len(CYCLE)]
            runs.append(Run(canvas, data, names, **model, colour=colour, **own))
    return runs


def series_in(trajectory: xarray.Dataset, wanted: Sequence[str], place: str) -> list[str]:
    """Names the variables along time that stand for the `wanted` names, or else all of them."""
    own = {x.attrs["series"]: str(name) for name, x in trajectory.items() if "series" in x.attrs}
    own = dict(sorted(own.items(), key=lambda item: item[0] != "sites"))
    for name in (name for name in wanted if name not in own):
        raise InputError(f"{place}: the run has no {brief(name)}. {suggestion(name, own)}")
    return [own[name] for name in wanted or own]


def is_mean(x: xarray.DataArray) -> bool:
    """Tells whether a series is a mean over a grid, whose extremes are then its range."""
    return x.attrs.get("series", x.name) != x.name


def settled_range(runs: Sequence[Run], name: str) -> tuple[float, float] | None:
    """Gives the range of a motion that goes on after a transient that would flatten it."""
    if not all(run.transient and run.time[-1] > run.transient and not run.failed for run in runs):
        return None
    parts = [(run, x) for run in runs for x in (run.values(name), *run.range(name))]

    def span(since: Callable[[Run], float]) -> tuple[float, float]:
        values = np.concatenate([x[run.time >= since(run)].ravel() for run, x in parts])
        return np.fmin.reduce(values), np.fmax.reduce(values)

    low, high = span(lambda run: run.transient)
    last, whole = span(lambda run: (run.transient + run.time[-1]) / 2), span(lambda run: 0)
    goes_on = np.ptp(last) > max((high - low) / 2, 0.1 * max(high, -low), 1e-4 * np.ptp(whole))
    pad = 0.15 * (high - low)
    return (low - pad, high + pad) if goes_on and high - low < np.ptp(whole) / 8 else None


def scale(axis: Axis, runs: Sequence[Run], name: str) -> None:
    """Scales an axis so that a blow-up flattens nothing, and rounding doesn't pass for motion."""
    parts = [x.ravel() for run in runs for x in (run.values(name), *run.range(name))]
    if not (values := np.concatenate([x[np.isfinite(x)] for x in parts])).size:
        return
    size, start = abs(values).max(), np.nan_to_num(abs(runs[0].values(name)[0])).max() or 1
    ax, letter = axis.axes, "x" if axis is axis.axes.xaxis else "y"
    forced = runs[0].canvas.forced([name])
    axis.set_major_formatter(ScalarFormatter(useOffset=False))  # a log scale brings its own
    if forced["log"]:
        if values.max() <= 0:
            raise InputError(f"log: {name} has no value above 0")
        getattr(ax, f"set_{letter}scale")("log", nonpositive="mask")
    elif forced["log"] is None and any(run.failed for run in runs) and size > 1e4 * start:
        linear = (
            {} if values.min() > 1e-6 * start else {"linthresh": 10 ** np.ceil(np.log10(start))}
        )
        linear |= linear and {"linscale": np.log10(size / start) / 6}  # room for what came first
        getattr(ax, f"set_{letter}scale")("symlog" if linear else "log", **linear)
        axis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    elif settled := settled_range(runs, name):
        ax.set(**{f"{letter}lim": settled})
    elif np.ptp(values) < 1e-9 * size:
        ax.set(**{f"{letter}lim": (values[0] - 0.05 * size, values[0] + 0.05 * size)})
    if any(end is not None for end in forced["limits"]):
        ax.set(**{f"{letter}lim": forced["limits"]})


# Against time.


def close_up(runs: Sequence[Run], names: Sequence[str]) -> tuple[float, float] | None:
    """Gives the times of the last swings, if the whole has too many to make out."""
    windows = []
    for run in runs:
        time = run.time[run.whole_from :]
        for values in (run.values(name)[run.whole_from :, -1] for name in names):
            if np.isfinite(late := values[len(values) // 2 :]).any():
                low, high = np.nanmin(late), np.nanmax(late)
                visible = high - low > 1e-3 * (np.nanmax(values) - np.nanmin(values))
                rises = np.flatnonzero(np.diff((values > (low + high) / 2).astype(int)) > 0)
                share = np.ptp(time) / (np.ptp(run.time) or 1)
                if visible and len(rises) > max(_SWINGS * share, 2):
                    windows.append((time[rises[-_CLOSE_SWINGS:][0]], time[-1]))
    if not windows or np.ptp([run.time[-1] for run in runs]) > 0.01 * np.ptp(windows[0]):
        return None
    return max(windows)


def draw_lines(
    ax: Axes, run: Run, name: str, window: tuple[float, float] | None, alone: bool
) -> None:
    """A single run's elements each have a colour. Otherwise the colour tells the run."""
    rows = slice(max(0, np.searchsorted(run.time, window[0]) - 1) if window else 0, None)
    time, values, words = run.time[rows], run.values(name)[rows], _elements(run.data[name])
    for k, word in enumerate(words):
        _line(ax, run, name, (rows, k), CYCLE[k] if alone else run.colour, alone, literal(word))
    if alone and len(words) > 1 and not window:
        ax.legend(fontsize="x-small", ncols=4, loc="best", framealpha=0.7)
    elif len(words) > 1 and not window and run.colour == CYCLE[0]:
        for word, y in zip(words, values[len(time) // 2], strict=True):
            ax.annotate(literal(word), (time[len(time) // 2], y), fontsize=7, va="top")
    for level in np.ravel(run.equilibrium.get(name, [])):
        ax.plot(time[[0, -1]], [level] * 2, "--", color="black", linewidth=0.8)
    _stored(ax, run, name, time[0])
    if run.failed and (finite := np.flatnonzero(np.isfinite(values[:, 0]))).size:
        ax.plot(time[finite[-1]], values[finite[-1], 0], **FAILED, label="_failure")


def _line(ax: Axes, run: Run, name: str, part: Any, colour: str, alone: bool, label: str) -> None:
    """Draws one line. A thinned flow is a solid band, as it would be with every sample."""
    time, y, bounds = run.time[part[0]], run.values(name)[part], run.range(name)
    dots = run.discrete and len(time) > _JOINED and not _is_smooth(y)
    on_grid, thinned = is_mean(run.data[name]), run.thinned[part[0]].any()
    if bounds and (on_grid or thinned):
        pale = dots or on_grid
        _band(ax, time, [x[part] for x in bounds], colour, 0.2 if pale else 1 if alone else 0.6)
    if thinned:
        rows = np.unique(np.searchsorted(time, time[0] + np.ptp(time) * _SCATTERED))
        time, y = time[rows], y[rows]
    if dots:
        ax.plot(time, y, ".", color=colour, markersize=1.5, label=label, rasterized=True)
        return
    marker = "." if len(time) == 1 or (run.discrete and len(time) <= _JOINED) else ""
    line = (np.insert(x, np.flatnonzero(run.wraps(name, y)), np.nan) for x in (time, y))
    steps = "steps-post" if run.held else "default"
    ax.plot(*line, color=colour, lw=1, marker=marker, markersize=4, label=label, drawstyle=steps)


def _is_smooth(y: np.ndarray) -> bool:
    """Tells whether a line through a map's iterates would hide none of them."""
    y = y[np.isfinite(y)]
    parts = (part for part in (y, y[len(y) // 2 :]) if part.size)  # a transient may dwarf the rest
    return all(abs(np.diff(x)).sum() <= _SWINGS * max(np.ptp(x), 1e-4 * np.ptp(y)) for x in parts)


def _band(ax: Axes, t: np.ndarray, bounds: Any, colour: str, alpha: float) -> None:
    """Rows are gathered to about a pixel, with their extremes."""
    edges = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], _COLUMNS)))
    low, high = np.fmin.reduceat(bounds[0], edges), np.fmax.reduceat(bounds[1], edges)
    ends = t[np.append(edges[1:], len(t)) - 1]
    ax.fill_between(ends, low, high, color=colour, alpha=alpha, linewidth=0.8 * alpha)


def _elements(x: xarray.DataArray) -> list[str]:
    places = np.meshgrid(*(x[dim].values for dim in x.dims[1:]), indexing="ij")
    rows = zip(*(place.ravel() for place in places), strict=True)
    return [f"{x.name}[{','.join(map(str, row))}]" for row in rows] or [str(x.name)]


def _stored(ax: Axes, run: Run, name: str, since: float) -> None:
    """Marks the store's values: samples or the end as rings, and statistics as dotted lines."""
    for word in ("min", "mean", "max"):
        if (level := run.stored(f"{name}_{word}")) is not None and not level.ndim:
            span = [max(run.transient, since), run.time[-1]]
            ax.plot(span, _drawable([level] * 2), ":", color="black", linewidth=1, label="_level")
    if (kept := run.stored(name)) is None:
        return
    if len(run.ends) > 1 and kept.ndim > run.data[name].ndim:  # samples, each from its own t = 0
        return
    times: Any = run.stored("t_sample")
    if times is None:
        times = kept.coords.get(
            "stored_time", np.array(run.ends) if run.ends else run.stored("t_final")
        )
    each = len(_elements(run.data[name]))
    if times is None or times.size > _MOST_MARKS or kept.size != times.size * each:
        return
    t, values = np.ravel(times), _drawable(kept.values).reshape(times.size, -1)
    seen = (t >= since) & (t <= run.time[-1] * (1 + 1e-6)) & np.isfinite(values).any(1)
    if seen.any():
        size = 6 if seen.sum() == 1 else 3
        ax.plot(t[seen], values[seen], **STORED, markersize=size, mew=0.7, label="_stored")


def draw_heat_map(
    ax: Axes, run: Run, name: str, window: tuple[float, float] | None, limits: Sequence[float]
) -> object:
    """Draws a map whose rows are the elements, or the cells of a line."""
    x = run.data[name]
    start, end = window or run.time[[0, -1]]
    rows = np.searchsorted(run.time, np.linspace(start, end, _COLUMNS // 2))
    whole = run.values(name)
    every = -(-whole.shape[1] // _COLUMNS)  # no picture has a pixel for more elements
    values = whole[:, ::every][np.minimum(rows, len(run.time) - 1)]
    across = x[x.dims[1]]
    uneven = x.ndim == 2 and across.dtype.kind == "i" and np.ptp(np.diff(across))
    numbered = x.ndim > 2 or across.dtype.kind not in "if" or uneven
    places = np.arange(whole.shape[1]) if numbered else across.values
    half = (places[1] - places[0]) / 2
    extent = start, end if end > start else start + 1, places[0] - half, places[-1] + half
    dims = ", ".join(map(str, x.dims[1:]))
    ax.set_ylabel(literal(f"{dims} (in order)") if numbered else run.labelled(across.name))
    return ax.imshow(
        values.T, aspect="auto", origin="lower", extent=extent, **_colours(run, x, limits)
    )


def _colours(run: Run, x: xarray.DataArray, limits: Sequence[float]) -> dict[str, Any]:
    style = {"interpolation": "nearest"}
    if (codes := x.attrs.get("flag_values")) is not None:
        palette = ListedColormap(np.resize(["white", *CYCLE], len(codes)).tolist())
        return style | {"cmap": palette, "norm": Normalize(0.5, len(codes) + 0.5)}
    forced = run.canvas.forced([str(x.name)])
    if forced["log"]:
        if limits[1] <= 0:
            raise InputError(f"log: {x.name} has no value above 0")
        limits = max(limits[0], 1e-8 * limits[1]), limits[1]
    low, high = (
        own if end is None else end for own, end in zip(limits, forced["limits"], strict=True)
    )
    cmap = run.canvas.option("cmap") or ("twilight" if x.name in run.turns else "viridis")
    return style | {"cmap": cmap, "norm": (LogNorm if forced["log"] else Normalize)(low, high)}


def draw_events(ax: Axes, runs: Sequence[Run]) -> None:
    """Draws a row of ticks for each event. In a thinned run, a tick may stand for several."""
    count, size = runs[0].fired.shape[1], 7 / len(runs) ** 0.5
    for number, run in enumerate(runs):
        for k, fired in enumerate(run.fired.T):
            time = run.time[fired > 0]
            level = k + 0.6 * ((number + 0.5) / len(runs) - 0.5)
            ax.plot(time, np.full(len(time), level), "|", color=run.colour, markersize=size)
    ax.set_ylim(count - 0.5, -0.5)
    ax.set_yticks(range(count), [f"event {k}" for k in range(count)] if count > 1 else ["events"])


# In space.


def planes_in(trajectory: xarray.Dataset, wanted: Sequence[str]) -> list[str]:
    """Names the variables whose snapshots are drawn."""
    snapshot = facts_of(trajectory)["names"]["snapshot"]
    names = [str(name) for name, x in trajectory.items() if snapshot in x.dims]
    return [x for x in names if x in wanted or x == "sites"] if wanted else names[:_PLANES]


def draw_snapshots(
    figure: Figure, grid: GridSpec, runs: Sequence[Run], names: Sequence[str]
) -> int:
    """Fills a row of the grid for each variable and run, and gives the number of rows."""
    for row, (name, run) in enumerate(product(names, runs)):
        x, shared = run.data[name], colour_limits(runs, name)
        places = grid[row, :].subgridspec(1, len(x), wspace=0.06)
        sides = [x[dim].values for dim in x.dims[1:]]
        extent: Any = [end for side in sides for end in (0, side[0] + side[-1])] + [0, 1]
        for k, t in enumerate(x[x.dims[0]].values):
            ax, values = figure.add_subplot(places[k], xticks=[], yticks=[]), _drawable(x.values[k])
            style: Any = _colours(run, x, shared) | {"aspect": "equal" if x.ndim > 2 else "auto"}
            image = ax.imshow(np.atleast_2d(values.T), origin="lower", extent=extent[:4], **style)
            ax.set_title(f"t = {t:.4g}", fontsize=8, pad=2)
            if not k:
                name_run(ax, run)
                ax.set_ylabel(run.labelled(name))
        colour_bar(ax, image, run, name)
    return len(names) * len(runs)


def colour_limits(runs: Sequence[Run], name: str) -> tuple[float, float]:
    """Gives colour limits that show no pattern in rounding, and aren't set by a last blow-up."""
    parts = []
    for x, failed in ((run.data[name], run.failed) for run in runs):
        time = x[x.dims[0]].values
        parts.append(_drawable(x.values[time <= time[-1] * (0.95 if failed else 1)]))
    values = np.concatenate([x[np.isfinite(x)] for x in parts])
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    pad = 0.05 * (abs(high) or 1) * (high - low <= 1e-9 * abs(high))
    return low - pad, high + pad


def colour_bar(ax: Axes, image: Any, run: Run, name: str) -> None:
    x = run.data[name]
    figure: Any = ax.figure
    beyond = (x > image.norm.vmax).any(), (x < image.norm.vmin).any()
    bar = figure.colorbar(
        image,
        extend=("neither", "max", "min", "both")[int(beyond[0] + 2 * beyond[1])],
        cax=ax.inset_axes((1.03, 0, 0.1 / ax.bbox.width * figure.dpi * 0.7, 1)),
    )
    bar.ax.tick_params(labelsize=7)
    bar.ax.yaxis.offsetText.set_fontsize(7)
    if (codes := x.attrs.get("flag_values")) is not None:
        bar.set_ticks(codes, labels=x.attrs["flag_meanings"].split())
    elif "series" in x.attrs:
        bar.ax.set_title(run.labelled(name), fontsize=8, pad=3, loc="left")


def name_run(ax: Axes, run: Run) -> None:
    if run.label:
        box = {"facecolor": "white", "edgecolor": run.colour, "pad": 1.5}
        words = literal(run.label.partition(":")[0])
        ax.text(0.03, 0.95, words, transform=ax.transAxes, va="top", fontsize=7, bbox=box)


def draw_profiles(ax: Axes, runs: Sequence[Run], name: str) -> None:
    """Draws a line's profile at a few times, or the last of each run."""
    x = runs[0].data[name]
    for run in runs:
        values = run.values(name)
        last = np.flatnonzero(np.isfinite(values).all(1)).max(initial=0)
        rows = np.unique(np.linspace(last, 0, _PROFILES if len(runs) == 1 else 1).astype(int))
        for k, row in enumerate(rows):
            colour = (
                run.colour if len(runs) > 1 else colormaps["Blues"](0.3 + 0.7 * (k + 1) / len(rows))
            )
            ax.plot(x[x.dims[1]], values[row], color=colour, lw=1, label=f"t = {run.time[row]:.4g}")
    scale(ax.yaxis, runs, name)
    ax.legend(fontsize=7, framealpha=0.7)
    ax.set(xlabel=runs[0].labelled(x.dims[1]), ylabel=runs[0].labelled(name))


# In phase space.


class Coordinate(NamedTuple):
    name: str
    element: int = 0
    onward: bool = False  # it stands for the next iterate, or for a flow's rate of change

    def of(self, run: Run) -> np.ndarray:
        values = run.values(self.name)[:, self.element]
        if not self.onward or len(values) < 2:
            return values + (np.nan if self.onward else 0)
        apart = run.thinned[1:]
        if run.discrete:
            return np.append(np.where(apart, np.nan, values[1:]), np.nan)
        h = np.diff(run.time)
        instant = h < 1e-9 * run.time[1:] + np.finfo(h.dtype).tiny ** 0.5
        apart = apart | instant | run.wraps(self.name, values)[1:]
        rates = np.diff(values) / np.where(apart, np.nan, h)
        return np.append(rates[0], np.append((rates[1:] + rates[:-1]) / 2, rates[-1]))

    def label(self, run: Run) -> str:
        x = run.data[self.name]
        name = _elements(x)[self.element]
        if self.onward and not run.discrete:
            return literal(f"d{name}/dt")
        return run.labelled(self.name, "next " * self.onward + name)


def usual_pair(run: Run, states: Sequence[str], others: Sequence[str]) -> list[Coordinate]:
    """Picks the first two states, or sets a single one against its delay, next value or rate."""
    own = [Coordinate(name, k) for name in states for k in range(min(2, run.data[name][0].size))]
    if len(states) > 1:
        own.sort(key=lambda x: x.element)
    if len(own) != 1:
        return own[:2]
    if ramped := [name for name in others if run.data[name].attrs.get("parameter")]:
        return [Coordinate(ramped[0]), *own]
    if delayed := [name for name in others if name.startswith("delay(")]:
        return [*own, Coordinate(delayed[0])]
    rough = run.noisy and not run.discrete  # such a path has no rate
    return own + [own[0]._replace(onward=True)] * (not rough)


def chosen_pair(run: Run, names: Sequence[str]) -> list[Coordinate]:
    if len(names) != 2:
        raise InputError("axes: a phase portrait takes two variables, as in x,y")
    for name in (name for name in names if run.data[name][0].size > 1):
        raise InputError(
            f"axes: {name} has many elements. Select one along {run.data[name].dims[1]}"
        )
    return [*map(Coordinate, names)]


def draw_portrait(ax: Axes, runs: Sequence[Run], pair: Sequence[Coordinate]) -> None:
    """A transient is pale. Samples that are not neighbours in time aren't joined."""
    for run in runs:
        x, y = (own.of(run) for own in pair)
        jumps = run.fired.any(1) & ~run.thinned
        cuts = run.thinned | jumps | run.wraps(pair[0].name, x) | run.wraps(pair[1].name, y)
        late = np.searchsorted(run.time, run.transient)
        for rows, alpha in ((slice(late + (not run.discrete)), 0.35), (slice(late, None), 1)):
            _trace(ax, run, x[rows], y[rows], cuts[rows], alpha)
        ends = np.flatnonzero(jumps)[-500:]
        steps = (np.stack([v[ends - 1], v[ends], np.nan * ends], 1).ravel() for v in (x, y))
        ax.plot(*steps, ":", color=run.colour, linewidth=0.6, alpha=0.6)
        if (finite := np.flatnonzero(np.isfinite(x) & np.isfinite(y))).size:
            last = finite[-1]
            ax.plot(x[0], y[0], "s", color=run.colour, markerfacecolor="white", ms=5)
            end = FAILED if run.failed else {"marker": "o", "color": run.colour, "mec": "white"}
            ax.plot(x[last], y[last], **end)
        if all(own.name in run.equilibrium for own in pair):
            level = [np.ravel(run.equilibrium[own.name])[own.element] for own in pair]
            level[1] *= run.discrete or not pair[1].onward
            ax.plot(*level, "+", color="black", markersize=11, zorder=5)
    for axis, own in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        if run.discrete or not own.onward:
            scale(axis, runs, own.name)
    ax.set(xlabel=pair[0].label(runs[0]), ylabel=pair[1].label(runs[0]))
    ax.set_title("phase portrait, from □ to ●", fontsize="small")


def _trace(
    ax: Axes, run: Run, x: np.ndarray, y: np.ndarray, cuts: np.ndarray, alpha: float
) -> None:
    style: dict = {"color": run.colour, "alpha": alpha, "rasterized": len(x) > 5000}
    if run.discrete:
        places = len(np.unique(np.round(x / (np.nan_to_num(abs(x)).max(initial=0) or 1), 3)))
        ax.plot(x, y, ".", markersize=5 if places < 100 else 1.5, markeredgewidth=0, **style)
        return
    lone = cuts & np.append(cuts[1:], True)
    ax.plot(x[lone], y[lone], ".", markersize=1.5, markeredgewidth=0, **style)
    at = np.flatnonzero(cuts)
    line = (np.insert(v, at, np.nan) for v in (x, y))
    ax.plot(*line, linewidth=1 if len(x) < 5000 else 0.5, **style)
