"""Lays out the run behind one point: its time series, its phase portrait, and the stored values."""

import json
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sweepax.errors import InputError
from sweepax.kernels.status import BOOKKEEPING, KEPT
from sweepax.plots.canvas import Canvas
from sweepax.plots.diagrams.inspection_panels import (
    FAILED,
    MOST_LINES,
    STORED,
    Coordinate,
    Run,
    chosen_pair,
    close_up,
    colour_bar,
    colour_limits,
    draw_events,
    draw_heat_map,
    draw_lines,
    draw_portrait,
    draw_profiles,
    draw_snapshots,
    facts_of,
    is_mean,
    name_run,
    planes_in,
    runs_in,
    scale,
    series_in,
    settled_range,
    usual_pair,
)
from sweepax.plots.labels import in_short, literal
from sweepax.spec.registry import ANALYSES

_SIZE, _PANELS, _LINE = (10, 6.6), 5, 0.024  # a line of text's share of the height
_LEFT, _MIDDLE, _ASIDE, _RIGHT, _TOP = 0.085, 0.62, 0.715, 0.985, 0.88
_TRANSIENT: dict[str, Any] = {"color": "0.93", "zorder": 0}
_PADDED = ("bifurcation_kind", "regime", "basin_fraction")  # with zeros
_WIDTH, _LISTED, _PLACES = 44, 4, 8  # letters in a line, values of an array, and coordinates


def draw(trajectory: xarray.Dataset) -> Figure:
    draw_on(canvas := Canvas(), trajectory)
    return canvas.figure


def draw_on(canvas: Canvas, trajectory: xarray.Dataset) -> None:
    if canvas.lent:
        raise InputError("ax: a run has a layout of its own. For one line, use its variable's plot")
    runs, figure, variables = runs_in(canvas, trajectory), canvas.figure, canvas.options.variables
    figure.set_layout_engine("none")  # which would take longer than all the rest
    figure.set_size_inches(_SIZE)
    every = series_in(trajectory, (), "variables")
    usual = [name for name in every if not name.startswith("delay(")]
    usual.sort(key=lambda name: not trajectory[name].attrs.get("parameter"))
    if not every:
        raise InputError("the trajectory has none of the model's variables left")
    planes = planes_in(trajectory, variables)
    room = max(2, _PANELS - len(planes) * len(runs))
    names = series_in(trajectory, variables, "variables") if variables else usual[:room]
    notes = _notes(trajectory, runs, names, [] if variables else usual[room:])
    notes = [
        line for note in notes for line in textwrap.wrap(note[0].upper() + note[1:] + ".", 150)
    ]
    labels = [run for run in runs if run.label]
    columns = 1 if any(len(run.label) > 60 for run in labels) else 2
    bottom = 0.125 + _LINE * (len(notes) + 1.15 * -(-len(labels) // columns))

    _against_time(figure, runs, names, planes, bottom)
    pair = _pair(canvas, runs[0], names)
    top = _beside(figure, runs, pair, names, bottom)
    lines = _stored_lines(trajectory, int((top - bottom + 0.05) / (0.95 * _LINE)) - 1)
    figure.text(_ASIDE - 0.02, top, "stored", va="top", fontsize=9, weight="bold")
    table = literal("\n".join(lines))
    figure.text(_ASIDE - 0.02, top - 1.2 * _LINE, table, va="top", family="monospace", size=8)
    title = canvas.options.title
    figure.suptitle(literal(_title(trajectory)) if title is None else title, fontsize=10)
    _below(figure, runs, notes, columns, bool(trajectory.attrs["differs"]))
    for ax in figure.axes:
        ax.tick_params(labelsize=8)
        for text in (ax.xaxis.label, ax.yaxis.label, ax.xaxis.offsetText, ax.yaxis.offsetText):
            text.set_fontsize(8.5)


def _pair(canvas: Canvas, run: Run, names: Sequence[str]) -> list[Coordinate]:
    if against := canvas.option("against"):
        across = series_in(run.data, [against], "against")
        return chosen_pair(run, [*across, *[x for x in names if x not in across][:1]])
    if axes := canvas.options.axes:
        return chosen_pair(run, series_in(run.data, axes, "axes"))
    every = series_in(run.data, (), "axes")
    return usual_pair(run, _states(run.data, every), every)


def _states(trajectory: xarray.Dataset, every: Sequence[str]) -> list[str]:
    """Gives the states for a portrait. A lattice's first is only what the others leave."""
    facts = facts_of(trajectory)
    states = facts["states"][facts["kind"] == "lattice" :]
    own = [name for name in every if trajectory[name].attrs["series"] in states]
    if facts["kind"] == "field":  # the means over a plane
        own = [name for name in own if trajectory[name].ndim == 1]
        return own * (len(own) > 1)
    return own


def _against_time(
    figure: Figure, runs: list[Run], names: Sequence[str], planes: Sequence[str], bottom: float
) -> None:
    """Draws a row for each variable, or for a heat map each run, with a close-up beside."""
    rows: list[tuple[str, list[Run]]] = []
    for name in names:
        wide = runs[0].data[name][0].size > MOST_LINES
        rows += [(name, [run]) for run in runs] if wide else [(name, runs)]
    kinds, window = runs[0].fired.shape[1], close_up(runs, names)
    heights = [1.3] * (len(planes) * len(runs)) + [1.0] * len(rows)
    heights += [sum(heights) * min(0.02 + 0.03 * kinds, 0.3)] * bool(kinds)
    grid = figure.add_gridspec(
        len(heights),
        1 + bool(window),
        height_ratios=heights,
        width_ratios=[2, 1][: 1 + bool(window)],
        left=_LEFT,
        right=_MIDDLE,
        bottom=bottom,
        top=_TOP,
        hspace=0.25 if planes else 0.16,
        wspace=0.04,
    )
    first = draw_snapshots(figure, grid, runs, planes)
    for row, (name, own) in enumerate([*rows, *[("", runs)] * bool(kinds)], first):
        whole = None
        for column, span in enumerate([None, window][: 1 + bool(window)]):
            ax = figure.add_subplot(grid[row, column], sharey=whole)
            _panel(ax, own, name, span, runs, last=column == bool(window))
            ax.tick_params(labelleft=not column, labelbottom=row == len(heights) - 1)
            if row == len(heights) - 1:
                ax.set_xlabel(runs[0].labelled(runs[0].names["time"], "time"))
            if span:
                ax.set_ylabel("")
                ax.xaxis.set_major_locator(MaxNLocator(3, prune="lower"))
                ax.ticklabel_format(axis="x", useOffset=False, scilimits=(-5, 8))
                ax.set_title("the end, close up" * (row == first), fontsize="small")
            whole = ax


def _panel(ax: Axes, own: list[Run], name: str, window: Any, runs: list[Run], last: bool) -> None:
    if not name:
        draw_events(ax, own)
    elif own[0].data[name][0].size > MOST_LINES:
        limits = colour_limits(runs, name)
        image = draw_heat_map(ax, own[0], name, window, limits)
        name_run(ax, own[0])
        if last:
            colour_bar(ax, image, own[0], name)
    else:
        for run in own:
            draw_lines(ax, run, name, window, alone=len(own) == 1)
        ax.set_ylabel(own[0].labelled(name))
        if not window:
            scale(ax.yaxis, own, name)
            if own[0].transient:
                ax.axvspan(0, own[0].transient, **_TRANSIENT, label="_transient")
    start, end = window or (min(x.time[0] for x in runs), max(x.time[-1] for x in runs))
    margin = 0.015 * (end - start) or 0.5
    ax.set_xlim(start - margin * (not window), end + margin)
    forced = own[0].canvas.forced([own[0].names["time"]])
    if forced["log"] and not window:
        ax.set(xlim=(start, end), xscale="log")
    if not window:
        ax.set_xlim(forced["limits"])


def _beside(
    figure: Figure,
    runs: list[Run],
    pair: Sequence[Coordinate],
    names: Sequence[str],
    bottom: float,
) -> float:
    """Draws the portrait or a line's last profile, and gives the height where text may begin."""
    lines = [name for name in names if runs[0].data[name].dims[1:] == ("x",)]
    if len(pair) < 2 and not lines:
        return _TOP
    low = _TOP - 0.5 * (_TOP - bottom)
    ax = figure.add_axes((_ASIDE + 0.025, low, _RIGHT - _ASIDE - 0.025, _TOP - low))
    ax.locator_params(nbins=5)
    if len(pair) == 2:
        draw_portrait(ax, runs, pair)
    else:
        draw_profiles(ax, runs, lines[0])
    return low - 0.085


def _below(figure: Figure, runs: list[Run], notes: list[str], columns: int, alarm: bool) -> None:
    drawn = {artist.get_label() for ax in figure.axes for artist in (*ax.lines, *ax.patches)}
    keys: dict[str, Any] = {
        "_stored": Line2D([], [], **STORED, label="stored"),
        "_level": Line2D([], [], color="black", ls=":", label="stored minimum, mean and maximum"),
        "_failure": Line2D([], [], **FAILED, label="failure"),
        "_transient": Patch(color=_TRANSIENT["color"], label="transient"),
    }
    marks = [key for name, key in keys.items() if name in drawn]
    if any(run.equilibrium for run in runs):
        marks.append(
            Line2D([], [], color="black", ls="--", lw=0.8, marker="+", label="equilibrium")
        )
    labels = [Line2D([], [], color=x.colour, label=literal(x.label)) for x in runs if x.label]
    height = 0.005 + _LINE * len(notes)
    for handles, count in ((marks, len(marks)), (labels, columns)):
        if handles:
            place = _LEFT - 0.01, height
            figure.legend(handles=handles, loc=place, ncols=count, frameon=False, fontsize=8.5)
            height += 1.3 * _LINE
    colour = FAILED["color"] if alarm else "0.25"
    figure.text(_LEFT, 0.01, literal("\n".join(notes)), va="bottom", fontsize=8, color=colour)


def _title(trajectory: xarray.Dataset) -> str:
    facts, model = facts_of(trajectory), json.loads(trajectory.attrs["spec"])["model"].get("name")
    fixed = [name for name in facts["place"] if name in trajectory.coords]
    place = [f"{name} = {in_short(trajectory[name].item(), 6)}" for name in fixed[:_PLACES]]
    place += ["…"] * (len(fixed) > _PLACES)
    first = " at ".join(filter(None, [model, ", ".join(place)]))
    lines = first, f"{facts['analysis']}: {facts['what']}"
    return "\n".join(textwrap.shorten(line, 125, placeholder=" …") for line in lines if line)


def _stored_lines(trajectory: xarray.Dataset, room: int) -> list[str]:
    """The status and the analysis's main results come first, and long arrays are left out."""
    stored = {x.attrs["stored"]: x.squeeze() for x in trajectory.values() if "stored" in x.attrs}
    if "status" not in stored:  # the caller has left them out
        return []
    table = json.loads(trajectory.attrs["spec"])["analysis"]
    kind = ANALYSES.get(table["kind"])
    main = kind.picture(table, xarray.Dataset(stored)) if kind else []
    series = {x.attrs.get("series") for x in trajectory.values()}
    order = sorted(stored, key=lambda k: (k in ("t_final", "steps"), stored[k].ndim, k in series))
    names = [name for name in dict.fromkeys(["status", *main, *order]) if name in stored]
    if stored["status"].item() not in KEPT:  # the rest are only fillers
        names = [name for name in (*BOOKKEEPING, "events") if name in stored]
    words = {name: text for name in names if (text := _in_words(stored[name]))}
    shown = [*words][: room - (len(words) > room)]
    width = max(map(len, shown))
    lines = [f"{name:{width}}  {words[name]}" for name in shown]
    lines = [line if len(line) <= _WIDTH else line[: _WIDTH - 1] + "…" for line in lines]
    return lines + [f"and {len(words) - len(shown)} more"] * (len(words) > len(shown))


def _in_words(x: xarray.DataArray) -> str:
    """Words a stored value, unless it is missing or too large to list."""
    values, meanings = np.ravel(x), x.attrs.get("flag_meanings", "").split()
    if x.ndim > 1 or set(x.dims) & {"stored_time", "stored_sample"}:
        return ""
    if x.dims and x.attrs["stored"] in _PADDED:  # the places that aren't used
        values = np.trim_zeros(values, "b")
    if values.dtype.kind == "f":
        values = values[~np.isnan(values)]
    if meanings:
        codes = dict(zip(np.ravel(x.attrs["flag_values"]).tolist(), meanings, strict=True))
        words = [codes.get(code, "none") for code in values[:_LISTED].tolist()]
    else:
        form = {"f": ".4g" if x.ndim else ".7g", "b": ""}.get(values.dtype.kind, ",")
        words = [format(value, form) for value in values[:_LISTED].tolist()]
    return ", ".join(words + ["…"] * (len(values) > _LISTED))


def _notes(
    trajectory: xarray.Dataset, runs: Sequence[Run], drawn: Sequence[str], left_out: Sequence[str]
) -> list[str]:
    found = []
    for run in (run for run in runs if run.failed):
        which = f"one run ({run.label.partition(':')[0]})" if len(runs) > 1 else "the run"
        ramped = any("parameter" in x.attrs for x in run.data.values())
        when = "" if ramped else f" at t = {run.time[-1]:.6g}"
        found.append(f"{which} fails{when}: {run.status}")
    if any(run.thinned.any() for run in runs):
        found.append(
            "this long run is thinned, but for its start and end. A band keeps its extremes"
        )
    if any(is_mean(x) for x in trajectory.values()):
        found.append("the band about a mean is the range over the grid")
    lines = [name for name in drawn if trajectory[name][0].size <= MOST_LINES]
    if cut := [name for name in lines if settled_range(runs, name)]:
        found.append(f"the transient goes beyond the scale of {', '.join(cut)}")
    if left_out:
        more = f" and {len(left_out) - 6} more" * (len(left_out) > 6)
        found.append(f"not drawn: {', '.join(left_out[:6])}{more}")
    return [*facts_of(trajectory)["notes"], *found]
