"""Turns values into colours, with keys to explain them. All are safe for colour-blind readers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import (
    LinearSegmentedColormap,
    ListedColormap,
    LogNorm,
    Normalize,
    TwoSlopeNorm,
    to_rgba,
)
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from sweepax.analyses.common.analysis import Style
from sweepax.kernels.status import Status
from sweepax.plots.axis import fitted, usable
from sweepax.plots.canvas import Canvas
from sweepax.plots.labels import categories, is_categorical
from sweepax.plots.periods import REST, RESTING, colour_of, rest_in_words, with_rest
from sweepax.plots.scales import Scale
from sweepax.plots.styles import style_of
from sweepax.plots.summaries import SUMMARY, is_outcome
from sweepax.storage.layout import STATUS

# Okabe and Ito's, with grey left free for failed points.
CYCLE = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#f0e442", "#000000")
NO_VALUE = "#d0c8b8"  # at a point that is ok
_CHANNELS = np.array([[0.0, 0.45, 1.0], [1.0, 0.55, 0.0]])  # blue and orange, which add to white
_LISTED, _TICKED = 10, 40  # the most periods in a legend, and that are named beside a bar
_GREY, _GREEN, _BEYOND = "#808080", "#009e73", ("#ff66ff", "#e8000b")  # the last: below, above


def line_colours(canvas: Canvas, count: int, first: int = 0) -> list[Any]:
    """Gives the colours of the lines along a dimension."""
    if cmap := canvas.option("cmap"):
        cmap = colormaps.get_cmap(cmap)
        return list(cmap(np.arange(count) if cmap.N <= 20 else np.linspace(0, 0.9, count)))
    return [CYCLE[(first + k) % len(CYCLE)] for k in range(count)]


def _norm(scale: Scale) -> Normalize:
    if scale.centre is not None:
        return TwoSlopeNorm(scale.centre, scale.low, scale.high)
    return (LogNorm if scale.log else Normalize)(scale.low, scale.high)


def _extend(scale: Scale) -> str:
    return ("neither", "min", "max", "both")[bool(scale.below) + 2 * bool(scale.above)]


class Continuous:
    """Shows one variable on a colour bar."""

    def __init__(self, canvas: Canvas, data: xarray.Dataset, name: str) -> None:
        self.scale, self._label = fitted(canvas, data, [name]), canvas.label(data[name])
        scale, own = self.scale, canvas.option("cmap")
        cmap = colormaps.get_cmap(own or ("viridis" if scale.centre is None else "RdBu_r"))
        if not own and scale.centre is None and name not in canvas.options.limits:
            cmap = cmap.with_extremes(under=_BEYOND[0], over=_BEYOND[1])  # so outliers stand out
        greys = abs(cmap(np.linspace(0, 1, 64)) - to_rgba(_GREY)).max(1) < 0.08
        self.failed = _GREEN if greys.any() else _GREY
        self._mapper = ScalarMappable(_norm(scale), cmap)

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        x, scale, cmap = values[0].astype(float), self.scale, self._mapper.cmap
        shares = self._mapper.norm(np.clip(x, scale.low, scale.high).ravel())
        colours = cmap(np.clip(np.ma.filled(shares, np.nan).round(6), 0, 1)).reshape(*x.shape, 4)
        colours[x < scale.low], colours[x > scale.high] = cmap.get_under(), cmap.get_over()
        if scale.constant is not None and scale.low < scale.constant < scale.high:
            colours[np.isfinite(x)] = self._mapper.to_rgba(np.array(scale.constant))
        return colours

    def key(self, canvas: Canvas) -> list[Patch]:
        scale, ticks = self.scale, None
        if (centre := scale.centre) is not None:
            ticks = sorted([centre, *_ticks(centre, scale.low), *_ticks(centre, scale.high)])
        if scale.constant is not None:
            ticks = [float(f"{scale.constant:.6g}")]
        keys: dict[str, Any] = {"label": self._label, "extend": _extend(scale), "ticks": ticks}
        bar = canvas.axes[0].figure.colorbar(self._mapper, ax=_beside(canvas), aspect=30, **keys)
        if scale.log and ticks is None and 1e-3 <= scale.low < scale.high <= 1e4:
            _plain_ticks(bar, scale.high / scale.low)
        return []


def _ticks(centre: float, end: float) -> list[float]:
    """Each side of a diverging scale is stretched on its own, and so needs its own ticks."""
    found = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(*sorted((centre, end)))
    return [x for x in found if 0.1 < (x - centre) / (end - centre) < 1 + 1e-9]


def _plain_ticks(bar: Colorbar, ratio: float) -> None:
    """Within two decades, a log scale reads better as 2, 5, 10 than in powers of ten."""
    if ratio < 100:
        bar.locator = LogLocator(subs=(1, 2, 5)) if ratio >= 10 else MaxNLocator(6)
        bar.formatter, bar.minorformatter = StrMethodFormatter("{x:g}"), NullFormatter()


def _beside(canvas: Canvas) -> Any:
    return canvas.axes if len(canvas.axes) > 1 else canvas.axes[0]


class Categories:
    """Shows flags and periods in a legend, or many periods on a bar of their own."""

    failed = _GREY

    def __init__(self, canvas: Canvas, data: xarray.Dataset, name: str) -> None:
        x, style = data[name], style_of(name)
        values = usable(data.assign({name: with_rest(data, name)}), name).values.astype(float)
        present = np.unique(values[~np.isnan(values)]).astype(int).tolist()
        self._label, self._counts = canvas.label(x) if style.counts else "", bool(style.counts)
        x = x if is_categorical(x) else x == 1  # a condition
        if (words := categories(x)) is None:
            words = {n: _counted(style, n) for n in present}
            words |= {0: f"no {style.counts}", REST: rest_in_words(data) or ""}
            colours = {n: colour_of(n or REST * style.many) for n in present}
            if 0 in present and rest_in_words(data) and RESTING not in data:
                canvas.note("Without t_sample and t_final, rest can't be told from chaos.")
        else:
            if x.dtype == bool:
                words = {code: f"{canvas.label(x)}: {word}" for code, word in words.items()}
            palette: Any = style.palette or ("#ffffff", *CYCLE)
            if len(words) > len(palette):
                palette = colormaps["viridis"](np.linspace(0, 1, len(words)))
            colours = dict(zip(words, palette, strict=False))
        self._entries = {n: (words[n], to_rgba(colours[n])) for n in present if n in words}

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        colours = np.zeros((*values[0].shape, 4)) + to_rgba("black")
        for code, (_, colour) in self._entries.items():
            colours[values[0] == code] = colour
        return colours

    def key(self, canvas: Canvas) -> list[Patch]:
        """A canvas with no panels, as the explorer has, gets every entry in its legend."""
        numbers = [n for n in self._entries if n > 0]
        if not (self._counts and canvas.axes and len(numbers) > _LISTED):
            numbers = []
        else:
            self._bar(canvas, numbers)
        listed = (entry for code, entry in self._entries.items() if code not in numbers)
        return [Patch(facecolor=colour, edgecolor="0.3", label=word) for word, colour in listed]

    def _bar(self, canvas: Canvas, numbers: list[int]) -> None:
        cmap = ListedColormap([self._entries[n][1] for n in numbers])
        mapper = ScalarMappable(Normalize(-0.5, len(numbers) - 0.5), cmap)
        bar = canvas.axes[0].figure.colorbar(mapper, ax=_beside(canvas), label=self._label)
        places = range(0, len(numbers), -(-len(numbers) // _TICKED))
        bar.set_ticks(places, labels=[str(numbers[k]) for k in places], fontsize="x-small")


def _counted(style: Style, n: int) -> str:
    return f"{n} {style.counts}{'s' * (n > 1)}" if style.many else f"{style.counts} {n}"


class Channels:
    """Shows two variables in a colour each, added on black."""

    failed = _GREEN  # grey is an even mixture here

    def __init__(self, canvas: Canvas, data: xarray.Dataset, names: Sequence[str]) -> None:
        self._labels, self._scales = [canvas.label(data[name]) for name in names], []
        for name in names:  # black is none of either, unless that is asked to be otherwise
            self._scales.append(fitted(canvas, data, [name], log=False, centre=None, zero=True))

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._scales, values, strict=True)
        shares = np.stack([np.asarray(_norm(s)(np.clip(x, s.low, s.high))) for s, x in pairs], -1)
        light = np.clip(np.nan_to_num(shares) @ _CHANNELS, 0, 1)
        return np.concatenate([light, np.isfinite(shares).all(-1, keepdims=True)], -1)

    def key(self, canvas: Canvas) -> list[Patch]:
        for text, scale, colour in [*zip(self._labels, self._scales, _CHANNELS, strict=True)][::-1]:
            ramp = LinearSegmentedColormap.from_list("channel", ["black", colour])
            keys: Any = {"label": text, "extend": _extend(scale), "pad": 0.015, "fraction": 0.04}
            mapper = ScalarMappable(_norm(scale), ramp)
            canvas.axes[0].figure.colorbar(mapper, ax=_beside(canvas), aspect=40, **keys)
        return []


Colouring = Continuous | Categories | Channels


def colouring(canvas: Canvas, data: xarray.Dataset, names: Sequence[str]) -> Colouring:
    if len(names) == 2:
        return Channels(canvas, data, names)
    (name,) = names
    coded = is_categorical(data[name]) or _is_condition(canvas, data, name)
    return (Categories if coded else Continuous)(canvas, data, name)


def _is_condition(canvas: Canvas, data: xarray.Dataset, name: str) -> bool:
    """A comparison says yes or no, unless it is summed up or an option asks for a colour bar."""
    options = canvas.options
    scaled = options.cmap or options.contours or name in (*options.limits, *options.linear)
    plain = bool(set(name) & set("<=>")) and SUMMARY not in data[name].attrs
    return plain and not scaled and is_outcome(data, name)


def cell_colours(
    data: xarray.Dataset, names: Sequence[str], dims: Sequence[str], by: Colouring
) -> np.ndarray:
    """Failed points have their own colour, and pending ones are clear."""
    shown = xarray.broadcast(*(with_rest(data, name) for name in names), data[STATUS])
    *values, status = (x.transpose(*dims).values for x in shown)
    colours = by(values)
    if STATUS not in names:
        colours[np.isnan(np.array(values, float)).any(0)] = to_rgba(NO_VALUE)
        colours[status != Status.OK] = to_rgba(by.failed)
    colours[status == Status.PENDING] = 0
    return colours
