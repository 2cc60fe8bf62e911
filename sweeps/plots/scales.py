"""Chooses the scale that suits some values. It draws nothing, so any picture can use it."""

from dataclasses import dataclass

import numpy as np

Limits = tuple[float | None, float | None]

_TAIL = 0.02  # the share of the values, at each end, that may be outliers
_FAR = 5  # an outlier is this many times the others' range away from them
_FEWEST = 8  # values, among which one can be called an outlier


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    log: bool = False
    centre: float | None = None  # of a diverging scale
    constant: float | None = None  # the one value, where they differ only by `spread`
    spread: float = 0.0
    below: int = 0  # how many values are beyond each limit
    above: int = 0

    @property
    def clipped(self) -> bool:
        return bool(self.below or self.above)


def scale_of(
    values: np.ndarray,
    *,
    centre: float | None = None,
    log: bool | None = None,
    limits: Limits = (None, None),
    span: float = 100,
    tolerance: float = 0.0,
    negligible: float = 0.0,
    clip: bool = True,
    zero: bool = False,
) -> Scale:
    """NaN is passed over, so failed points should be NaN. `log` and `limits` force a choice.

    Args:
        centre: the value that a diverging scale diverges from.
        span: the least ratio of high to low that may get a logarithmic scale.
        tolerance: the relative difference that means nothing, if it is more than rounding's.
        negligible: if every value is smaller than this, they are all zero.
        clip: whether outliers may be left beyond the limits.
        zero: whether a linear scale must reach zero.
    """
    values = np.asarray(values).ravel()
    rounding = np.finfo(values.dtype).eps ** 0.75 if values.dtype.kind == "f" else 0.0
    values = values.astype(float)
    x = np.sort(values[np.isfinite(values) & ((values > 0) | (not log))])
    if not x.size:
        x, log = np.array([1.0, 10.0] if log else [0.0, 1.0]), bool(log)
    noise = max(rounding, tolerance * bool(rounding))
    constant = _constant(x, noise, float(rounding), negligible) if limits == (None, None) else None
    if log and constant == 0:
        constant = None  # it is their smallness that is asked for
    if log is None:
        allowed = centre is None and constant is None and all(_positive(end) for end in limits)
        log = allowed and _spans_decades(x, span)
    if constant is not None or x[0] == x[-1]:
        low, high = _around(x[0] if constant is None else constant, log)
    elif log:
        x = x[x > 0]
        low, high = x[_inliers(np.log(x), noise)] if clip else x[[0, -1]]
    else:
        low, high = x[_inliers(x, noise)] if clip else x[[0, -1]]
    if zero and not log:
        low, high = (0, 1) if constant == 0 else (min(low, 0), max(high, 0))
    if centre is not None and not log:
        low, high = _diverging(x, centre, low, high) if constant != centre else (low, high)
    low, high = _limited(float(low), float(high), limits, log)
    spread = 0.0 if constant is None else float(abs(x - constant).max())
    return Scale(
        low,
        high,
        log,
        centre if centre is not None and not log and low < centre < high else None,
        constant,
        spread,
        int((values < low - spread).sum()),
        int((values > high).sum()),
    )


def is_logarithmic(coordinate: np.ndarray) -> bool:
    """Tells whether an axis's or a column's values were chosen on a logarithmic scale."""
    if len(coordinate) < 3 or coordinate.min() <= 0 or coordinate.max() < 10 * coordinate.min():
        return False
    x = np.sort(coordinate).astype(float)
    return _unevenness(np.log(x)) < _unevenness(x)


def padded(low: float, high: float, log: bool, share: float) -> tuple[float, float]:
    """Widens a range at each end by a `share` of its length."""
    if log:
        first, last = padded(np.log(low), np.log(high), False, share)
        return float(np.exp(first)), float(np.exp(last))
    margin = share * (high - low) or abs(low) / 10 or 1.0
    return float(low - margin), float(high + margin)


def _unevenness(x: np.ndarray) -> float:
    return float(abs((x - x[0]) / (x[-1] - x[0]) - np.linspace(0, 1, len(x))).mean())


def _positive(limit: float | None) -> bool:
    return limit is None or limit > 0


def _constant(x: np.ndarray, noise: float, rounding: float, negligible: float) -> float | None:
    size = max(-x[0], x[-1])
    if size < negligible:
        return 0.0
    if x[-1] - x[0] <= noise * size:
        return float(x[len(x) // 2])
    # What is left when numbers near 1 cancel is tiny, and has only a few binary digits.
    if size < rounding and not (np.ldexp(x, 20 - np.frexp(size)[1]) % 1).any():
        return 0.0
    return None


def _around(value: float, log: bool) -> tuple[float, float]:
    margin = abs(value) / 10 or 1.0
    return (value / 10, value * 10) if log else (value - margin, value + margin)


def _tail(x: np.ndarray) -> int:
    return max(1, int(_TAIL * len(x))) * (len(x) >= _FEWEST)


def _spans_decades(x: np.ndarray, span: float) -> bool:
    """Tells whether values, less their extremes, are far apart and more even on a log scale."""
    if x[0] < 0 or (core := x[_tail(x) : len(x) - _tail(x)])[0] <= 0 or len(core) < 3:
        return False
    if (core < 1e-9 * core[-1]).mean() > 0.25 and (core > core[-1] / 10).mean() > 0.15:
        return False  # some have died out, and the rest haven't
    wide = x[-1] >= span * x[x > 0][0] and core[-1] >= span**0.5 * core[0]
    return bool(wide and _unevenness(np.log(core)) < 0.6 * _unevenness(core))


def _inliers(x: np.ndarray, noise: float) -> list[int]:
    """Gives the places of the lowest and highest values that don't flatten the rest."""
    low, high = x[_tail(x)], x[-1 - _tail(x)]
    if (width := high - low) <= noise * max(-low, high):
        return [0, len(x) - 1]  # the rest have nothing to show
    first = np.searchsorted(x, low - width) if low - x[0] > _FAR * width else 0
    last = np.searchsorted(x, high + width, "right") if x[-1] - high > _FAR * width else len(x)
    return [int(first), int(last) - 1]


def _diverging(x: np.ndarray, centre: float, low: float, high: float) -> tuple[float, float]:
    """Exponents plunge near superstable orbits, which mustn't bleach the rest."""
    below, above = centre - max(low, x[int(_TAIL * len(x))]), high - centre
    least = max(below, above, 1e-9) / 10
    floor = min(x[0], 0.0) if centre > 0 else -np.inf  # or a radius would seem to go negative
    return max(centre - max(below, least), floor), centre + max(above, least)


def _limited(low: float, high: float, limits: Limits, log: bool) -> tuple[float, float]:
    """One limit that is given may lie beyond all the values, and then moves the other."""
    first, last = (own if x is None else x for own, x in zip((low, high), limits, strict=True))
    if first < last:
        return first, last
    return (_around(last, log)[0], last) if limits[0] is None else (first, _around(first, log)[1])
