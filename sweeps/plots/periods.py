"""Gives every period a colour of its own, and tells a flow at rest from one that has no period."""

from colorsys import hls_to_rgb
from typing import Any

import numpy as np
import xarray

from sweepax.plots.styles import spec_of
from sweepax.plots.summaries import in_blocks
from sweepax.spec.record import innermost
from sweepax.storage.layout import STATUS

RESTING, REST = "at rest", -1  # the variable that tells it, and the period that stands for it
# Okabe and Ito's colours, and then Tol's. Neighbours differ, and so do a period and its double.
_FIRST = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#332288", "#f0e442"),
    *("#882255", "#99ddcc", "#999933", "#aa4499", "#ffaabb", "#117733", "#bbccee", "#663333"),
)
_GOLDEN = 0.6180339887


def colour_of(period: int) -> Any:
    """The colour follows from the number alone, so that pictures can be compared."""
    if period <= len(_FIRST):
        return {REST: "white", 0: "black"}.get(period) or _FIRST[period - 1]
    return hls_to_rgb(period * _GOLDEN % 1, 0.35 + 0.2 * (period % 3), 0.8)


def rest_in_words(data: xarray.Dataset) -> str | None:
    """Gives None unless the samples are maxima or crossings, which alone stop at rest."""
    table = innermost(spec_of(data).get("analysis", {}))
    words = {"maxima": "at rest", "section": "at rest, or off the section"}
    return next((x for key, x in words.items() if key in table and table["kind"] == "orbit"), None)


def resting(data: xarray.Dataset, picks: dict[str, Any]) -> dict[str, xarray.DataArray]:
    """Tells where an orbit's samples gave out long before its end, if the dataset can tell."""
    table = innermost(spec_of(data).get("analysis", {}))
    kept = {"t_sample", "t_final"} <= set(data) and data.sizes.get("sample") == table.get("samples")
    if not (kept and rest_in_words(data)):
        return {}
    t_end, picks = table.get("t_end"), {dim: x for dim, x in picks.items() if dim != "sample"}

    def summary(part: xarray.Dataset) -> xarray.Dataset:
        times = part["t_sample"]
        end = part["t_final"].clip(max=t_end if isinstance(t_end, float) else np.inf)
        longest = (times - times.shift(sample=1)).fillna(0).max("sample")
        return xarray.Dataset({RESTING: ~(end - times.fillna(0).max("sample") <= 3 * longest)})

    part = data[["t_sample", "t_final", STATUS]].isel(picks, missing_dims="ignore")
    found = in_blocks(part, ["sample"], summary)[RESTING]
    return {RESTING: xarray.DataArray(found.values, dims=found.dims)}


def with_rest(data: xarray.Dataset, name: str) -> xarray.DataArray:
    """Gives a variable, with REST in place of a period that wasn't found for want of motion."""
    x = data[name]
    return x.where(~data[RESTING] | (x != 0), REST) if RESTING in data else x
