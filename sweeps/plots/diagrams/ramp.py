"""Draws a ramp's two directions."""

from collections.abc import Mapping
from typing import Any

import xarray

from sweepax.plots import figure
from sweepax.plots.canvas import Canvas
from sweepax.plots.derived import derived
from sweepax.plots.labels import omitted_states
from sweepax.plots.styles import style_of
from sweepax.plots.summaries import SEED
from sweepax.plots.view import default_variables, unsampled, unshown
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS


def draw(canvas: Canvas, data: xarray.Dataset, table: Mapping[str, Any]) -> None:
    """Each run is drawn as a point of a sweep would be, by its own status."""
    parameter, options = table["parameter"], canvas.options
    if parameter not in data.dims or "direction" not in data.dims:
        return figure.draw(canvas, data)
    data = data if POINT in options.axes else unsampled(data)
    swept = sorted(
        (str(x) for x in data[STATUS].dims if data.sizes[x] > 1 and x != SEED),
        key=lambda x: -data.sizes[x],
    )
    status = data.get(
        "run_status", data[STATUS].broadcast_like(data["direction"] * data[parameter])
    )
    words = ["up" if way > 0 else "down" for way in data["direction"].values]
    data = data.assign({STATUS: status}).assign_coords(direction=words)
    if options.against:
        return figure.draw(canvas, data, axes=[parameter] * (data.sizes[parameter] > 1))
    results = data.drop_vars("run_status", errors="ignore")
    names = options.variables or default_variables(results, options.named)[:1]
    data = derived(data, names[0])
    canvas.note(*omitted_states([] if options.variables else unshown(data, names)))
    within = [str(x) for x in data[names[0]].dims if x not in status.dims]
    within, swept = ([x for x in dims if x not in options.reduce] for dims in (within, swept))
    if any(style_of(dim).dots for dim in within):
        usual = [parameter, "direction"]
    elif (others := [*within, *swept]) and others[0] != POINT:
        usual = [parameter, others[0], "direction"]
    else:
        usual = [parameter]
    return figure.draw(canvas, data, variables=names, axes=[x for x in usual if data.sizes[x] > 1])
