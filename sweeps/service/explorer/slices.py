"""Makes a slice of a store: only the values that the page draws, and how it is to draw them.

Its axes are as the page chose, and otherwise as the still picture has them. The code of the still
pictures chooses its scale and colours. What else its chunks held is kept, since a slider will ask
for that next.
"""

import base64
import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray
from matplotlib.cbook import is_math_text
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.status import BOOKKEEPING, KEPT, Status
from sweepax.plots.axis import edges, fitted, is_log, usable
from sweepax.plots.canvas import Canvas
from sweepax.plots.colours import NO_VALUE, Continuous, cell_colours, colouring, line_colours
from sweepax.plots.derived import derived
from sweepax.plots.labels import (
    categories,
    columns,
    in_short,
    label,
    naming_columns,
    omitted_columns,
)
from sweepax.plots.options import merged, selection
from sweepax.plots.periods import resting
from sweepax.plots.scales import Scale, padded
from sweepax.plots.styles import spec_of, style_of
from sweepax.plots.summaries import SEED, SHADED, affordable, averaged, band_edge
from sweepax.plots.view import (
    as_lines,
    crowded,
    default_variables,
    has_replicates,
    sampled_roles,
    unsampled,
)
from sweepax.results.selection import selected
from sweepax.service.explorer.messages import (
    Box,
    Choice,
    Coordinate,
    Ends,
    Kind,
    Packed,
    Places,
    Shading,
    Slice,
)
from sweepax.service.explorer.places import checked_places, enclosed
from sweepax.spec.design import POINT
from sweepax.spec.plot import Plot
from sweepax.spec.registry import ANALYSES
from sweepax.storage.layout import STATUS

_DIRECTION, _RUN_STATUS = "direction", "run_status"  # of a ramp
# The most values along each axis that a browser draws at once.
_MOST = {"map": (512, 512), "scatter": (8192,), "lines": (4096, 8), "dots": (800, 128), "value": ()}
_SLIDER_STOPS = 1000
_EVERYWHERE = -np.inf, np.inf
_CLEAR, _BAR_STOPS = 2**16 - 1, 65  # the shade of a pending cell, and the colours that make a bar
_DASHES = {"-": "solid", "--": "dash"}
_KEPT_BYTES = 2**28
_kept: OrderedDict[Hashable, xarray.DataArray] = OrderedDict()

_Picks = Mapping[str, int | np.ndarray]


@dataclass(frozen=True)
class _Arrangement:
    kind: Kind
    axes: list[str]  # coordinates
    across: list[str]  # what each axis could be
    up: list[str]
    mean: bool | None  # whether the seeds are averaged, or None if they can't be

    @property
    def sides(self) -> list[str]:
        """Names the coordinates along the sides of the picture."""
        return self.axes[: 2 if self.kind in ("map", "scatter") else 1]


class _Page(Canvas):
    """Gives the options to those who choose scales, and takes notes. Nothing is drawn on it."""

    def __init__(self, options: Plot) -> None:
        super().__init__(options)
        self.said = list[str]()

    def note(self, *sentences: str) -> None:
        self.said += sentences


def slice_of(data: xarray.Dataset, stamp: str, choice: Choice) -> Slice:
    plot, stored = Plot.stored(data.attrs), list(map(str, data.data_vars))
    name = choice.variable or _usual_variable(_preselected(data, plot), plot)
    data = derived(data, name)
    start, page = _preselected(data, plot), _Page(_options(plot, name, choice))
    layout = _arranged(data, start, name, choice, plot)
    at = checked_places(data, _usual_places(data, start) | choice.at)
    window = _usual_window(data, start, plot) if choice.window is None else choice.window
    window = {side: window[side] for side in layout.sides if side in window}
    picks = _shown(page, data, layout, window)
    part = _part(page, data, name, {**at, **picks}, layout, stamp)
    if name in page.options.log and not (usable(part, name) > 0).any():
        page.options = _options(plot, name, choice.model_copy(update={"log": False}))
        page.note(f"Here {name} has no value above 0, so its scale is linear.")
    held = [str(x) for x in data[name].dims if x not in picks and data.sizes[x] > 1]
    axes = [
        _axis(page, data, x, picks[str(data[x].dims[0])], layout.kind, window.get(x))
        for x in layout.axes
    ]
    return Slice(
        **_cells(page, part, name, layout, [*picks][::-1]),
        kind=layout.kind,
        variable=name,
        label=_plain_label(page, part[name]),
        variables=list(dict.fromkeys([*plot.variables, *stored, name])),
        stored=name in stored,
        across=layout.across,
        up=layout.up,
        axes=axes,
        sliders=[_slider(page, data, dim, at[dim]) for dim in held],
        at=at,
        window=window,
        statuses=[status.word for status in Status],
        words=categories(data[name]),
        mean=layout.mean,
        loose=layout.kind == "lines" and _is_loose(data, layout.axes[0], part[name]),
        square=layout.sides == ["x", "y"] and not any(axis.swept for axis in axes),
        own_picture=_has_own_picture(data, plot),
        notes=page.said + _other_columns(data, layout),
    )


def _options(plot: Plot, name: str, choice: Choice) -> Plot:
    scale = {} if choice.log is None else {"log" if choice.log else "linear": [name]}
    limits = choice.limits and {name: sorted(choice.limits)}
    return merged(plot, Plot.of(**scale, limits=limits))


def _part(
    page: _Page, data: xarray.Dataset, name: str, picks: _Picks, layout: _Arrangement, stamp: str
) -> xarray.Dataset:
    """Reads the status first, so that it vouches for values in a store that is being written."""
    if layout.mean:
        one = data[[name]].isel(
            {x: k for x, k in picks.items() if x in data[name].dims and x != SEED}
        )
        picks = {**picks, SEED: np.arange(affordable(one, [name]).sizes[SEED])}
    status = _read(data[STATUS], picks, stamp)
    if _RUN_STATUS in data and set(data[_RUN_STATUS].dims) <= set(data[name].dims):
        status = _read(data[_RUN_STATUS], picks, stamp).where(status != Status.PENDING, status)
    part = xarray.Dataset({name: _read(data[name], picks, stamp), STATUS: status}, attrs=data.attrs)
    if layout.mean:
        part = averaged(part, [name])
        band = f" (line and band: {part[name].attrs[SHADED]})"
        page.note(f"This is the {part.attrs['replicates']}{band * (layout.kind == 'lines')}.")
        page.note("A click shows the run with the seed that its slider is at.")
    elif name == "period" and layout.kind in ("map", "scatter"):
        part = part.assign(resting(data, dict(picks)))
    return part


def _cells(
    page: _Page, part: xarray.Dataset, name: str, layout: _Arrangement, dims: list[str]
) -> dict[str, Any]:
    def rows(key: str) -> np.ndarray:
        return part[key].broadcast_like(part[name]).transpose(*dims).values

    status, coloured = rows(STATUS), layout.kind in ("map", "scatter")
    # A line leaves out a failed point. Elsewhere the pointer can tell what that point does hold.
    known = status == Status.OK
    if layout.kind not in ("lines", "dots"):
        known = status != Status.PENDING if name in BOOKKEEPING else np.isin(status, KEPT)
    band = [rows(band_edge(name, k)) for k in (0, 1) if layout.mean and not coloured]
    hue = layout.axes[1] if layout.kind == "lines" and layout.axes[1:] else None
    return {
        "values": _packed(np.where(known | (name == STATUS), rows(name), np.nan), "<f8"),
        "status": _packed(status, "u1"),
        "band": [_packed(edge, "<f8") for edge in band],
        **(_shaded(page, part, name, dims) if coloured else _heights(page, part, name, hue, band)),
    }


def _is_loose(data: xarray.Dataset, across: str, values: xarray.DataArray) -> bool:
    unordered = across in (SEED, POINT) or across not in unsampled(data).dims
    listed = across in ("attractor", "bifurcation") and across not in data[STATUS].dims
    return unordered or listed or (values.dtype.kind != "f" and values.name != "steps")


def _has_own_picture(data: xarray.Dataset, plot: Plot) -> bool:
    figure = getattr(ANALYSES.get(spec_of(data)["analysis"]["kind"]), "figure", "")
    steered = plot.against or plot.contours or plot.variables[1:] or plot.reduce or plot.histogram
    return bool(steered or (figure and _RUN_STATUS not in data))


def _other_columns(data: xarray.Dataset, layout: _Arrangement) -> list[str]:
    others = [name for name in columns(data) if name not in layout.axes]
    return omitted_columns(others) * (len(others) < len(columns(data)))


# The axes.


def _preselected(data: xarray.Dataset, plot: Plot) -> xarray.Dataset:
    """Gives the part that `[plot]` selects, where the explorer starts."""
    with suppress(InputError):
        return selected(data, selection(plot), None)
    return data


def _usual_variable(data: xarray.Dataset, plot: Plot) -> str:
    if not plot.variables and spec_of(data)["analysis"]["kind"] == "attractors" and "basin" in data:
        return "basin"
    return (plot.variables or default_variables(data.drop_vars(_RUN_STATUS, errors="ignore")))[0]


def _usual_places(data: xarray.Dataset, start: xarray.Dataset) -> Places:
    """Picks each dimension's first place, but the last time, since every run begins alike."""
    ends = {dim: -1 if dim == "time" and dim not in data[STATUS].dims else 0 for dim in data.dims}
    return {str(x): int(np.argmax(data[x].values == start[x].values[k])) for x, k in ends.items()}


def _usual_window(data: xarray.Dataset, start: xarray.Dataset, plot: Plot) -> Box:
    window = {}
    for name in (x for x in (*plot.select, *plot.limits) if x in data.coords):
        if (values := start[name].values).dtype.kind in "iuf" and values.size > 1:
            low, high = plot.limits.get(name, (None, None))
            ends = values.min() if low is None else low, values.max() if high is None else high
            window[name] = float(ends[0]), float(ends[1])
    return window


def _arranged(
    data: xarray.Dataset, start: xarray.Dataset, name: str, choice: Choice, plot: Plot
) -> _Arrangement:
    for axis in choice.axes:
        if axis not in data.coords or choice.axes.count(axis) > 1:
            advice = suggestion(axis, map(str, data.coords))
            raise InputError(f"axes: {brief(axis)} is not a coordinate left to draw. {advice}")
    if POINT not in (data := unsampled(data)).dims:
        start = unsampled(start)
    dims = [str(dim) for dim in data[name].dims if data.sizes[dim] > 1]
    sampled = columns(data) if POINT in dims else []
    offered = [*sampled, *dims]
    axes, lines = [x for x in choice.axes if x in offered], choice.lines
    named = [x for x in plot.axes if x in offered]
    pools = len(dims) > 1 and SEED in dims and has_replicates(data, [name], axes or named[:2])
    if not axes:  # none was chosen, or this variable has none of those that were
        free = [x for x in dims if start.sizes[x] > 1 and not (pools and x == SEED)]
        axes, lines = _usual(start, free, named, sampled * (POINT in free))
        if len(axes) == 2 and not (lines or named) and set(axes) <= set(dims):
            few = as_lines(derived(start, name), [name], axes, plot)
            axes, lines = few or axes, bool(few)
    kind, axes = _kind(data, axes, dims, lines)
    unfit = [POINT] if set(axes[:1]) & set(sampled) else sampled  # a column goes with a column
    up = [x for x in offered if x not in (*axes[:1], *unfit)]
    mean = choice.mean if choice.mean is not None else start.sizes.get(SEED, 0) > 1
    return _Arrangement(kind, axes, offered, up * bool(axes), mean if pools else None)


def _usual(
    data: xarray.Dataset, dims: list[str], named: list[str], sampled: list[str]
) -> tuple[list[str], bool]:
    """Gives the usual axes, and whether the second gives lines."""
    ramped = spec_of(data)["analysis"].get("parameter")
    if _RUN_STATUS in data and ramped in dims and not named:
        dotted = any(style_of(dim).dots for dim in dims)
        return [ramped, *[_DIRECTION] * (_DIRECTION in dims and not dotted)], True
    starts = [x for x in dims if x.endswith("_start") and x not in data[STATUS].dims]
    if starts and not named:
        return starts[:2], False  # of basins
    kind, main, hue, _ = sampled_roles(data, dims, named, sampled)
    return [*main, *filter(None, [hue])], kind == "lines" and hue not in crowded(data)


def _kind(
    data: xarray.Dataset, axes: list[str], dims: list[str], lines: bool | None
) -> tuple[Kind, list[str]]:
    along = [str(data[name].dims[0]) for name in axes]
    if len(set(along)) < len(along):
        return "scatter", axes
    if len(axes) == 2:
        # A column's values are neither evenly spread nor distinct, as the side of a map's must be.
        return "lines" if lines or axes[0] != along[0] else "map", [axes[0], along[1]]
    dotted = [x for x in dims if style_of(x).dots and x not in (*axes, *data[STATUS].dims)]
    return ("dots", axes + dotted[:1]) if dotted and axes else ("lines" if axes else "value", axes)


# The values that are shown of each coordinate.


def _shown(
    canvas: Canvas, data: xarray.Dataset, layout: _Arrangement, window: Box
) -> dict[str, np.ndarray]:
    """Picks the places along each dimension that is drawn, and notes any that are left out."""
    picks = {}
    for name, most in zip(layout.axes, _MOST[layout.kind], strict=False):
        dim, side = str(data[name].dims[0]), name in layout.sides
        if layout.kind == "scatter":
            inside = np.ones(data.sizes[dim], bool)
            for column, ends in window.items():
                inside &= (min(ends) <= data[column].values) & (data[column].values <= max(ends))
            places = np.flatnonzero(inside)
        else:
            places = enclosed(_numbers(data[name]), window.get(name, _EVERYWHERE))
        picks[dim] = _thinned(places, most, layout, name)
        if len(places) > most:
            values = "points" if dim == POINT else f"values of {dim}"
            advice = " Zoom in to see the others." * side
            canvas.note(f"{most:,} of the {len(places):,} {values} are shown.{advice}")
    return picks


def _thinned(places: np.ndarray, most: int, layout: _Arrangement, name: str) -> np.ndarray:
    if name == _DIRECTION and name not in layout.sides:
        return np.sort(places)[:most]  # up before down, for the still picture's colours
    if len(places) <= most:
        return places
    # Even steps would meet only some phases of a cycle, or some rows of a table that repeats.
    if layout.kind == "dots" and name == layout.axes[1]:
        return places[-most:]
    if layout.kind == "scatter":
        return np.sort(np.random.default_rng(0).choice(places, most, replace=False))
    return _evenly(places, most)


def _evenly(places: np.ndarray, most: int) -> np.ndarray:
    return places[np.linspace(0, len(places) - 1, min(most, len(places))).round().astype(int)]


def _numbers(x: xarray.DataArray) -> xarray.DataArray:
    """Labels are drawn at 0, 1, and so on."""
    return xarray.DataArray(np.arange(x.size), dims=x.dims) if x.dtype.kind in "OUT" else x


def _described(canvas: Canvas, data: xarray.Dataset, name: str, places: np.ndarray) -> Coordinate:
    x, ramp = data[name], name == _DIRECTION and _RUN_STATUS in data
    values = _numbers(x).values[places]
    labels = x.values[places].tolist() if x.dtype.kind in "OUT" else None
    return Coordinate(
        name=name,
        dim=str(x.dims[0]),
        label=_plain_label(canvas, x),
        places=places.tolist(),
        values=values.tolist(),
        labels=labels,
        words=["up" if way > 0 else "down" for way in values] if ramp else labels,
        whole=values.dtype.kind in "iu",
        swept=x.dims[0] in data[STATUS].dims,
    )


def _slider(canvas: Canvas, data: xarray.Dataset, dim: str, place: int) -> Coordinate:
    order = enclosed(_numbers(data[dim]), _EVERYWHERE)
    made = _described(
        canvas, data, dim, order[np.isin(order, [*_evenly(order, _SLIDER_STOPS), place])]
    )
    if dim == POINT and (own := naming_columns(data)):
        said = ([f"{x} = {in_short(v)}" for v in data[x].values[made.places].tolist()] for x in own)
        rows = zip(made.places, *said, strict=True)
        made.words = [f"{place} ({', '.join(row)})" for place, *row in rows]
    return made


def _axis(
    canvas: Canvas,
    data: xarray.Dataset,
    name: str,
    places: np.ndarray,
    kind: str,
    ends: Ends | None,
) -> Coordinate:
    """An axis is logarithmic or not as a whole, so that zooming in doesn't change that."""
    made, whole = _described(canvas, data, name, places), _numbers(data[name]).values
    made.log = bool(whole.min() > 0) and is_log(canvas, data[name])
    if kind == "map":
        values = np.array(made.values)
        made.edges = edges(values, made.log).tolist()
        made.range = made.edges[0], made.edges[-1]
    elif kind == "scatter" and ends:
        made.range = min(ends), max(ends)
    else:
        values = whole if kind == "scatter" else np.array(made.values)
        made.range = padded(values.min(), values.max(), made.log, 0.08 if made.words else 0.02)
    return made


# The scale and the colours.


def _packed(values: np.ndarray, dtype: str) -> Packed:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _plain_label(canvas: Canvas, x: xarray.DataArray) -> str:
    """The page can't set a formula."""
    return (label(x) if is_math_text(text := canvas.label(x)) else text).replace(r"\$", "$")


def _heights(
    canvas: Canvas, part: xarray.Dataset, name: str, hue: str | None, band: list[np.ndarray]
) -> dict[str, Any]:
    """Gives the fields of a `Slice` whose values are drawn upwards."""
    colours, dashes = line_colours(canvas, part[hue].size if hue else 1), style_of(hue).dashes
    pens = [(to_hex(x), _DASHES[dashes[k % len(dashes)]]) for k, x in enumerate(colours)]
    if words := categories(part[name]):
        return {"pens": pens, "range": (min(words) - 0.5, max(words) + 0.5)}
    scale = fitted(canvas, part, [name], centre=None)
    ends = np.array([scale.low, scale.high])
    if band and name not in canvas.options.limits and not scale.clipped:
        ends = np.append(ends, band)
        ends = ends[np.isfinite(ends) & ((ends > 0) | (not scale.log))]
    limits = float(ends.min()), float(ends.max())
    drawn = {"range": padded(*limits, scale.log, 0.04), "centre": style_of(name).centre}
    return {"pens": pens, "log": scale.log, "limits": limits, **drawn}


def _shaded(canvas: Canvas, part: xarray.Dataset, name: str, dims: list[str]) -> dict[str, Any]:
    """Gives the fields of a `Slice` whose values are drawn as colours."""
    by = colouring(canvas, part, [name])
    colours = (255 * cell_colours(part, [name], dims, by)).round().astype("u1")
    codes, shades = np.unique(
        np.ascontiguousarray(colours).view(">u4")[..., 0], return_inverse=True
    )
    shading = Shading(
        shades=_packed(np.where(colours[..., 3] > 0, shades, _CLEAR), "<u2"),
        palette=[f"#{code >> 8:06x}" for code in codes.tolist()],
        legend=_faults(part, name, by.failed),
    )
    if not isinstance(by, Continuous):
        shading.legend[:0] = [
            (str(x.get_label()), to_hex(x.get_facecolor())) for x in by.key(canvas)
        ]
        return {"shading": shading}
    scale = by.scale
    shading.bar = [to_hex(x) for x in by([_values_at(np.linspace(0, 1, _BAR_STOPS), scale)])]
    shading.ticks = _ticks(scale, part[name].dtype.kind != "f")
    for count, words, x in ((scale.below, "below", -np.inf), (scale.above, "above", np.inf)):
        shading.legend += [(f"{words} the scale", to_hex(by([np.array([x])])[0]))] * bool(count)
    return {"shading": shading, "log": scale.log, "limits": (scale.low, scale.high)}


def _faults(part: xarray.Dataset, name: str, colour: str) -> list[tuple[str, str]]:
    failed = [Status(x).word for x in np.unique(part[STATUS]).tolist() if x > Status.OK]
    blank = bool((part[name].isnull() & (part[STATUS] == Status.OK)).any())
    entries = [(", ".join(failed), colour)] * bool(failed) + [("no value", NO_VALUE)] * blank
    return entries * (name != STATUS)


def _knots(scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Gives shares of the bar, and the values there. Each side of a centre has half of it."""
    values = np.array([x for x in (scale.low, scale.centre, scale.high) if x is not None])
    return np.linspace(0, 1, len(values)), np.log(values) if scale.log else values


def _values_at(shares: np.ndarray, scale: Scale) -> np.ndarray:
    values = np.interp(shares, *_knots(scale))
    return np.clip(np.exp(values) if scale.log else values, scale.low, scale.high)


def _ticks(scale: Scale, whole: bool) -> list[tuple[float, str]]:
    shares, knots = _knots(scale)
    ratio = scale.high / scale.low if scale.log else 0
    if scale.constant is not None:
        ticks: Any = [float(f"{scale.constant:.6g}")]
    elif ratio > 8:
        decades = LogLocator(subs=(1,) if ratio > 300 else (1, 2, 5), numticks=9)
        ticks = decades.tick_values(scale.low, scale.high)
    else:
        ends = np.exp(knots) if scale.log else knots
        locator = MaxNLocator(8 // (len(ends) - 1), steps=[1, 2, 5, 10], integer=whole)
        ticks = {x for a, b in pairwise(ends) for x in locator.tick_values(a, b) if a <= x <= b}
        ticks = {round(x, 4 - math.floor(math.log10(np.diff(ends).min()))) + 0.0 for x in ticks}
    ticks = sorted(x for x in ticks if scale.low <= x <= scale.high)
    places = np.interp(np.log(ticks) if scale.log else ticks, knots, shares)
    return [(place, _number(x)) for place, x in zip(places.tolist(), ticks, strict=True)]


def _number(x: float) -> str:
    short = f"{x:.6g}"
    return short if float(short) == float(f"{x:.14g}") else f"{x:.14g}"


# Reading.


def _read(x: xarray.DataArray, picks: _Picks, stamp: str) -> xarray.DataArray:
    """Nothing is kept of a store that has no stamp, since it may change."""
    picks = {dim: pick for dim, pick in picks.items() if dim in x.dims}
    lengths = dict(zip(x.dims, x.encoding.get("chunks", (1,) * x.ndim), strict=True))
    block = {dim: _widened(pick, lengths[dim], x.sizes[dim]) for dim, pick in picks.items()}
    if not stamp or math.prod(map(len, block.values())) * x.dtype.itemsize > _KEPT_BYTES // 2:
        return x.isel({dim: _plain(pick) for dim, pick in picks.items()}).compute()
    key = stamp, x.name, *((dim, places.tobytes()) for dim, places in sorted(block.items()))
    if key not in _kept:
        _kept[key] = x.isel({dim: _plain(places) for dim, places in block.items()}).compute()
    _kept.move_to_end(key)
    while sum(kept.nbytes for kept in _kept.values()) > _KEPT_BYTES or len(_kept) > 64:
        _kept.popitem(last=False)
    places = {dim: pick - block[dim][0] for dim, pick in picks.items() if isinstance(pick, int)}
    return _kept[key].isel(places)


def _widened(pick: int | np.ndarray, length: int, size: int) -> np.ndarray:
    if not isinstance(pick, int):
        return pick
    start = pick - pick % length
    return np.arange(start, min(start + length, size))


def _plain(pick: int | np.ndarray) -> int | slice | np.ndarray:
    """A run of places is read several times faster as a slice."""
    if isinstance(pick, int) or not len(pick) or (np.diff(pick) != 1).any():
        return pick
    return slice(pick[0], pick[-1] + 1)
