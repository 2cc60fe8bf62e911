"""Finds the places along a store's dimensions by which the page names points and boxes."""

import json
from typing import TYPE_CHECKING

import numpy as np

from sweepax.errors import InputError, brief
from sweepax.plots.labels import in_short
from sweepax.service.explorer.messages import Ends, Places, Point
from sweepax.storage.layout import STATUS

if TYPE_CHECKING:
    import xarray

# The analyses that make many runs for a point, and a variable that has a value for each run.
_RUNS = {"ramp": "run_status", "attractors": "basin", "branch": "stable"}


def checked_places(data: "xarray.Dataset", at: Places) -> Places:
    """Gives a place along every dimension: by default, the first."""
    for dim, place in at.items():
        if place >= data.sizes.get(dim, 0):
            raise InputError(f"at: the store has no place {place} along {brief(dim)}")
    return dict.fromkeys(map(str, data.dims), 0) | at


def run_at(data: "xarray.Dataset", point: Point) -> "xarray.DataArray":
    """Gives the coordinates that tell a run. A click may tell one of the many within a point."""
    places, status = checked_places(data, point.at), data[STATUS]
    runs = data.get(_RUNS.get(json.loads(data.attrs["spec"])["analysis"]["kind"]), status)
    runs = runs if set(runs.dims) <= set(data.get(point.variable, status).dims) else status
    return runs.isel({dim: places[str(dim)] for dim in runs.dims})


def enclosed(coordinate: "xarray.DataArray", ends: Ends) -> np.ndarray:
    """Gives the places between the ends, by value, with their neighbours if there are under two."""
    order = np.argsort(coordinate.values, kind="stable")
    values = coordinate.values[order]
    first, end = int((values < min(ends)).sum()), int((values <= max(ends)).sum())
    if end - first < 2:
        first, end = max(min(first - 1, len(values) - 2), 0), max(end + 1, 2)
    return order[first:end]


def in_words(part: "xarray.DataArray") -> str:
    """Words the coordinates that have one value left."""
    fixed = (x for x in part.coords.values() if not x.ndim)
    return ", ".join(f"{x.name} = {in_short(x.item(), 7)}" for x in fixed)
