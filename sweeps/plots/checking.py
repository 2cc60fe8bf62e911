"""Tries a spec's `[plot]` before the run, on a sweep that has no results yet."""

import json
import math
from collections.abc import Callable

import numpy as np

from sweepax.errors import InputError, within
from sweepax.running.plan import Plan, make_plan
from sweepax.spec.changes import under
from sweepax.spec.loading import Source, label
from sweepax.spec.overrides import Overrides
from sweepax.spec.schema import Spec
from sweepax.spec.stored import is_stored
from sweepax.storage.layout import Chunks

_MOST_VALUES = 2**56  # that an array can seem to have. No disk holds such a sweep


def checked_plan(
    source: Source, overrides: Overrides, planner: Callable[[Spec], Plan] | None = None
) -> Plan:
    plan = make_plan(source, overrides, planner)
    with within(label(source)):
        check_plot(plan, overrides, is_stored(source))
    return plan


def check_plot(plan: Plan, overrides: Overrides, carried: bool = False) -> None:
    """A `[plot]` that was written for another sweep is let pass, and drawn as far as it fits."""
    inherited = (carried or overrides != Overrides()) and not under("plot", overrides.changes)
    if not plan.spec.plot.attribute() or inherited:
        return
    import xarray  # these are slow to import

    from sweepax.plots.plotting import drawn

    layout = plan.layout(Chunks(plan.shape, plan.shape))
    shapes = {name: plan.shape + x.shape(plan.inner) for name, x in plan.variables.items()}
    if max(map(math.prod, shapes.values())) > _MOST_VALUES:
        return
    variables = {
        name: ((*plan.axes, *x.dims), np.broadcast_to(x.dtype.type(x.fill), shapes[name]), x.attrs)
        for name, x in plan.variables.items()
    }
    coordinates = {name: (dim, x.values, x.attrs) for name, (dim, x) in layout.coordinates.items()}
    data = xarray.Dataset(variables, coordinates, {"spec": json.dumps(plan.record)})
    try:
        drawn(data, plan.spec.plot, plan.spec.plot)
    except InputError as error:
        raise InputError(f"plot.{error}") from None
