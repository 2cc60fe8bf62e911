"""Chooses the words on a picture, and says what it leaves out.

A coordinate of words is drawn at 0, 1, … and named on the ticks.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray
from matplotlib.axis import Axis

from sweepax.plots.styles import spec_of, style_of
from sweepax.plots.summaries import SUMMARY
from sweepax.spec.design import POINT
from sweepax.spec.stored import labels_in

_WORDS, _TICKS = "labels", 25  # the attribute that keeps them, and the most that an axis shows
_NAMED, _NAMING = 6, 3


def numbered(data: xarray.Dataset) -> xarray.Dataset:
    """Numbers each coordinate's words in the order in which they first come."""
    found = {}
    for name, x in data.coords.items():
        if x.dtype.kind in "OUT":
            codes, words = pd.factorize(x.values.ravel().astype(object))
            found[name] = x.dims, codes.reshape(x.shape), {_WORDS: words.tolist()}
    return data.assign_coords(found)


def is_worded(coordinate: xarray.DataArray) -> bool:
    return _WORDS in coordinate.attrs


def label(x: xarray.DataArray) -> str:
    name = x.attrs.get("long_name", x.name)
    text = f"{name} ({x.attrs['units']})" if "units" in x.attrs else str(name)
    return literal(x.attrs.get(SUMMARY, "{}").replace("{}", text, 1))


def categories(x: xarray.DataArray) -> dict[int, str] | None:
    """Gives the words for a variable whose values are codes."""
    if "flag_meanings" in x.attrs:
        return dict(zip(x.attrs["flag_values"], x.attrs["flag_meanings"].split(), strict=True))
    return {0: "no", 1: "yes"} if x.dtype == bool else None


def is_categorical(x: xarray.DataArray) -> bool:
    return bool(categories(x) or (style_of(x.name).counts and x.dtype.kind == "i"))


def setting(data: xarray.Dataset, name: str, called: str | None = None) -> str:
    """Words a coordinate that has one value left. A sample's point is known by its columns."""
    if name == POINT and not called and (own := naming_columns(data)):
        return ", ".join(setting(data, column) for column in own)
    value, words = data[name].item(), data[name].attrs.get(_WORDS)
    return f"{called or name} = {literal(in_short(words[value] if words else value))}"


def in_short(value: float | str, digits: int = 4) -> str:
    """Whole numbers may be labels, and keep all their digits."""
    return str(value) if isinstance(value, str | int) else f"{value:.{digits}g}"


def naming_columns(data: xarray.Dataset) -> list[str]:
    """Names what a point is known by: its labels, or else its columns, if those are few."""
    return labels_in(data)[:_NAMING] or (own := columns(data)) * (len(own) <= _NAMING)


def columns(data: xarray.Dataset) -> list[str]:
    """Names the coordinates of a table or a sample, in the spec's order where that is known."""
    if POINT not in data.coords:
        return []
    spec = spec_of(data)
    others = (POINT, *spec.get("sweep", ()), *labels_in(data))
    found = [str(k) for k, x in data.coords.items() if x.dims == data[POINT].dims]
    ranges = spec.get("sample", {}).get("ranges")
    found = [name for name in ranges or found if name in found and name not in others]
    return sorted(
        found, key=lambda name: 0 if ranges else data.attrs.get("spec", "").find(f'"{name}"')
    )


def name_ticks(axis: Axis, coordinate: xarray.DataArray) -> None:
    if words := coordinate.attrs.get(_WORDS):
        places = np.unique(coordinate.values)
        places = places[:: -(-len(places) // _TICKS)]
        turned = axis.axis_name == "x" and len(places) > 5  # type: ignore[attr-defined]
        axis.set_ticks(places, [literal(words[k]) for k in places], rotation=90 * turned)
    elif coordinate.dtype.kind == "i" and axis.get_scale() == "linear":
        axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def literal(text: str) -> str:
    return text.replace(r"\$", "$").replace("$", r"\$")


def _listed(names: Sequence[str]) -> str:
    names = [*names[:_NAMED], f"{len(names) - _NAMED} more"] if names[_NAMED:] else names
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def omitted_values(whole: xarray.Dataset, part: xarray.Dataset) -> list[str]:
    """Notes the dimensions of which `part` has one value, or only some."""
    notes = []
    for dim, size in whole.sizes.items():
        values = "points" if dim == POINT else f"values of {dim}"
        if dim in part.dims and part.sizes[dim] < size:
            notes.append(f"{part.sizes[dim]:,} of the {size:,} {values} are shown.")
        elif dim not in part.dims and dim in part.coords and size > 1:
            notes.append(f"Of the {size:,} {values}, only {setting(part, str(dim))} is shown.")
    return notes


def omitted_states(names: Sequence[str]) -> list[str]:
    return [f"Not shown: {_listed(names)}."] if names else []


def omitted_columns(names: Sequence[str]) -> list[str]:
    return [f"The points also differ in {_listed(names)}."] if names else []
