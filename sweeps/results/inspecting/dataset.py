"""Assembles the runs that stand for a point into one dataset."""

import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray

from sweepax.kernels.status import Status
from sweepax.models.grids import Gridded
from sweepax.results.inspecting.point import Point, unlike_stored
from sweepax.results.inspecting.recorder import Path
from sweepax.results.inspecting.runs import Run, Shown
from sweepax.results.report import analysis_in_words
from sweepax.running.plan import Plan
from sweepax.storage.layout import STATUS

INSPECTION = "inspection"  # the attribute that tells such a dataset, and says what is what in it
_OWN = ("time", "run", "events", "event", "thinned", "snapshot")


def assembled(plan: Plan, point: Point, shown: Shown) -> xarray.Dataset:
    """Several runs lie end to end along `time`, and the coordinate `run` numbers them."""
    model = plan.problem.model
    taken = {*model.observed, *model.arrays.scope.labels, *plan.spec.varied, *plan.searched}

    def free(name: str) -> str:
        """The model's own names win."""
        return free(f"{name}_") if name in taken else name

    thinned = any(run.path.thinned is not None for run in shown.runs)
    parts = [_of_run(plan, run.path, free, thinned) for run in shown.runs]
    data = _end_to_end(parts, free)
    indices = [dim for dim in point.chosen if dim in model.arrays.scope.labels and dim in data.dims]
    data = data.isel({dim: point.chosen[dim] for dim in indices})
    pending = point.status == Status.PENDING
    unlike = [] if pending else unlike_stored(plan, point.stored, shown.results)
    notes = [*dict.fromkeys(note for run in shown.runs for note in run.path.notes)]
    notes += ["the store has no result for this point yet"] * pending
    notes += [_differs(point, shown, unlike)] if unlike else []
    facts = {
        "what": shown.what,
        "analysis": analysis_in_words(plan.record),
        "kind": plan.record["model"].get("kind", "ode"),
        "place": [str(name) for name in point.stored[STATUS].coords],
        "names": {name: free(name) for name in _OWN},
        "states": [name for name in model.states if name in model.observed],
        "turns": model.turns,
        "noisy": model.is_noisy,
        "held": model.counts and not model.discrete,
        "discrete": model.discrete,
        "runs": [_facts(plan, point, run) for run in shown.runs],
        "notes": notes,
    }
    attrs = {"spec": json.dumps(plan.record), INSPECTION: json.dumps(facts), "differs": len(unlike)}
    return data.merge(_stored(plan, point, free)).assign_attrs(attrs)


def warn_of(trajectory: xarray.Dataset) -> None:
    if trajectory.attrs["differs"]:
        warnings.warn(json.loads(trajectory.attrs[INSPECTION])["notes"][-1], stacklevel=1)


def _of_run(plan: Plan, path: Path, free: Callable[[str], str], thinned: bool) -> xarray.Dataset:
    model, time = plan.problem.model, free("time")
    axes = model.places() if isinstance(model, Gridded) else model.arrays.axes(model.observed)
    variables: dict[str, Any] = {}

    def add(name: str, of: str, values: np.ndarray, first: str = time, **attrs: Any) -> None:
        dims = model.dims if isinstance(model, Gridded) else model.arrays.dims.get(of, ())
        attrs |= {"units": unit} if (unit := model.unit(of)) else {}
        if of == "sites" and of not in model.observed:
            attrs |= {"flag_values": [*range(1, len(model.states) + 1)]}
            attrs |= {"flag_meanings": " ".join(model.states)}
        variables[name] = (first, *dims[: values.ndim - 1]), values, attrs

    times, grids = path.snapshots or (None, {})
    for name, values in grids.items():
        add(name, name, values, free("snapshot"))
    known = [*model.observed, *model.delays, *plan.searched]
    for name in (
        name for name in dict.fromkeys([*known, *["sites"] * model.gridded]) if name in path.values
    ):
        own, values = free(f"{name}_mean") if name in grids else name, path.values[name]
        if ranged := (thinned and name in model.observed) or name in grids:
            add(free(f"{name}_low"), name, path.low.get(name, values))
            add(free(f"{name}_high"), name, path.high.get(name, values))
        range_ = {"ancillary_variables": f"{free(f'{name}_low')} {free(f'{name}_high')}"}
        ramped: dict[str, Any] = {"parameter": 1} if name in plan.searched else {}
        add(own, name, values, series=name, **ramped, **(range_ if ranged else {}))
    if thinned:
        marks = np.zeros(len(path.time), bool) if path.thinned is None else path.thinned
        variables[free("thinned")] = time, marks
    if path.events is not None:
        variables[free("events")] = (time, free("event")), path.events.astype(np.int64)
    unit = {"units": x} if (x := model.unit("t_end")) else {}
    coords = {dim: (dim, axis.values, axis.attrs) for dim, axis in axes.items()}
    coords[time] = time, _rising(path.time), unit
    if times is not None:
        coords[free("snapshot")] = free("snapshot"), times, unit
    return xarray.Dataset(variables, coords)


def _rising(time: np.ndarray) -> np.ndarray:
    """The far side of a jump comes a float later than the near side, so that times are an index."""
    places, count = np.abs(time, dtype=float).view(np.int64), np.arange(len(time))
    return (np.maximum.accumulate(places - count) + count).view(float)


def _end_to_end(parts: list[xarray.Dataset], free: Callable[[str], str]) -> xarray.Dataset:
    if len(parts) == 1:
        return parts[0]
    joined = []
    for dim, name in ((free("time"), free("run")), (free("snapshot"), free("snapshot_run"))):
        if names := [key for key, x in parts[0].items() if dim in x.dims]:
            numbered = [
                part[names].assign_coords({name: (dim, np.full(part.sizes[dim], k))})
                for k, part in enumerate(parts)
            ]
            joined.append(xarray.concat(numbered, dim).set_xindex(name))
    return xarray.merge(joined, join="override", compat="override")


def _facts(plan: Plan, point: Point, run: Run) -> dict[str, Any]:
    def level(name: str) -> Any:
        dims = plan.problem.model.arrays.dims.get(name, ())
        whole = xarray.DataArray(run.equilibrium[name], dims=dims)
        return whole.isel(point.chosen, missing_dims="ignore").values.tolist()

    return {
        "label": run.label,
        "status": run.path.status.word,
        "end": float(run.path.time[-1]),
        "transient": run.transient,
        "place": run.stored,
        "ends": run.ends,
        "equilibrium": {name: level(name) for name in run.equilibrium},
    }


def _stored(plan: Plan, point: Point, free: Callable[[str], str]) -> xarray.Dataset:
    """Gives the stored results names of their own. The point's place keeps its names."""
    stored = point.stored.drop_attrs(deep=False).drop_encoding()
    chosen = {dim: plan.inner[dim].values[at] for dim, at in point.chosen.items()}
    stored = stored.sel({dim: x for dim, x in chosen.items() if dim in stored.dims})
    stored = stored[[STATUS]] if point.status == Status.PENDING else stored
    stored = stored.assign({k: x.assign_attrs(stored=k) for k, x in stored.items()})
    names = [*stored.data_vars, *(dim for dim in plan.inner if dim in stored.coords)]
    return stored.rename({name: free(f"stored_{name}") for name in names})


def _differs(point: Point, shown: Shown, unlike: list[str]) -> str:
    name = next((x for x in unlike if not point.stored[x].ndim), unlike[0])
    words = f"{name} is not as stored"
    if not point.stored[name].ndim and shown.results[name].ndim == 1:
        words = (
            f"{name} is {shown.results[name][0]:.9g} here and {point.stored[name].item():.9g} there"
        )
    return (
        f"this is not the very run that the store holds: {words}. Another processor, back end or "
        "version rounds otherwise, and chaos makes that grow"
    )
