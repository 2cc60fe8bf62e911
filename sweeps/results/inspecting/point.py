"""Finds the point that a selection means, its stored values, and the plan that computed it."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray

from sweepax.errors import InputError, OnlyDigest, within
from sweepax.kernels.program import Results
from sweepax.kernels.status import Status
from sweepax.results.selection import Selection, reading_values, selected
from sweepax.running.plan import Plan, make_plan
from sweepax.spec.design import POINT
from sweepax.spec.loading import Source, label, load
from sweepax.spec.record import differences
from sweepax.spec.stored import tables_in
from sweepax.storage.layout import STATUS

LARGEST = 2**22  # numbers in a stored variable that is read
_AGAIN = "To inspect it, give its spec again, with --spec FILE or in Python with spec="


@dataclass(frozen=True)
class Point:
    indices: tuple[int, ...]  # along the plan's axes
    stored: xarray.Dataset  # with the dimensions within a point
    chosen: Mapping[str, list[int]]  # places along those, where any were selected

    @property
    def status(self) -> Status:
        return Status(int(self.stored[STATUS]))

    def one(self, dim: str) -> int | None:
        if len(self.chosen.get(dim, [0])) > 1:
            raise InputError(f"select: {dim}: choose one value, or leave it out")
        return self.chosen[dim][0] if dim in self.chosen else None

    def results(self, plan: Plan, names: Collection[str]) -> Results | None:
        """Gives results as a kernel gave them, if all of them are stored whole."""
        for name in names:
            if name not in self.stored or name not in plan.variables:
                return None
            own = plan.variables[name]
            whole = self.stored[name].dims == own.dims and all(
                np.array_equal(self.stored[dim], plan.inner[dim].values) for dim in own.dims
            )
            if not whole or self.status == Status.PENDING:
                return None
        return {name: self.stored[name].values[None] for name in names}


def plan_behind(data: xarray.Dataset, spec: Source | None) -> Plan:
    """Only the model is taken from `spec`, and it must be the one that the store records."""
    record = json.loads(data.attrs["spec"])
    if spec is None:
        if isinstance(record["model"].get("equations"), str):
            raise InputError(f"the model is a Python function, which a store can't hold. {_AGAIN}")
        try:
            return make_plan(data)
        except OnlyDigest as error:
            raise InputError(f"{str(error).rpartition('. ')[0]}. {_AGAIN}") from None
    with within(label(spec) or "spec"):
        model = load(spec).model
        plan = make_plan(tables_in(data, {"model.equations": None}) | {"model": model})
        same = plan.record | {"model": record["model"]}
        if unlike := differences(same, plan.record):
            raise InputError(f"its model is not the store's: {'; '.join(unlike[:5])}")
    return plan


def point_in(data: xarray.Dataset, plan: Plan, select: Selection) -> Point:
    if not isinstance(select, Mapping):
        raise InputError('select: expected a dict, such as {"K": 6}')
    places = _places(data, select)
    for name in (x for x in map(str, data[STATUS].dims) if len(places[x]) > 1):
        raise InputError(_left_open(data, name, places))
    at = {str(dim): int(places[str(dim)][0]) for dim in data[STATUS].dims}
    stored = data.isel(at)
    stored = stored[[name for name, x in stored.items() if x.size <= LARGEST]]
    with reading_values():
        stored = stored.compute()
    chosen = {
        dim: np.flatnonzero(np.isin(axis.values, np.ravel(data[dim])[places[dim]])).tolist()
        for dim, axis in plan.inner.items()
        if dim in places and len(places[dim]) < len(axis.values)
    }
    return Point(tuple(at.get(dim, 0) for dim in plan.axes), stored, chosen)


def _places(data: xarray.Dataset, select: Selection) -> dict[str, np.ndarray]:
    """Gives what the selection leaves of each dimension, even one that is a single value."""
    coords: dict[Any, Any] = {
        name: (x.dims or (name,), np.ravel(x)) for name, x in data.coords.items()
    }
    sizes = xarray.Dataset(coords=coords).sizes
    numbers = {f"{dim} place": (dim, np.arange(size)) for dim, size in sizes.items()}
    left = selected(xarray.Dataset(numbers, coords), select, None)
    return {str(dim): left[f"{dim} place"].values for dim in sizes}


def _left_open(data: xarray.Dataset, first: str, places: Mapping[str, np.ndarray]) -> str:
    def words(dim: str) -> str:
        values = data[dim].values[places[dim]]
        return f"{dim} has {len(values):,} values, from {values.min():g} to {values.max():g}"

    dims = [dim for dim in map(str, data[STATUS].dims) if len(places[dim]) > 1]
    example = f"{first}={data[first].values[places[first][0]]:.12g}"
    rows = f". {POINT} numbers the rows of the table or sample" * (POINT in dims)
    return (
        f"select: a run is of one point, but {'; '.join(map(words, dims))}. "
        f"Choose one{' of each' * (len(dims) > 1)}, as in {example}{rows}"
    )


def unlike_stored(plan: Plan, stored: xarray.Dataset, results: Results) -> list[str]:
    """Names the results that aren't what the store holds, beyond any rounding on the host."""
    unlike = []
    for name in (name for name in plan.variables if name in results and name in stored):
        dims, kept = plan.variables[name].dims, stored[name]
        fresh = xarray.DataArray(results[name][0], {x: plan.inner[x].values for x in dims}, dims)
        fresh = fresh.sel({dim: stored[dim] for dim in dims}).transpose(*kept.dims)
        a, b = fresh.values.astype(float), kept.values.astype(float)
        size = abs(b[np.isfinite(b)]).max(initial=0) * (kept.dtype.kind == "f")
        if not np.allclose(a, b, 0, np.finfo(plan.dtype).eps ** 0.6 * size, equal_nan=True):
            unlike.append(name)
    return unlike
