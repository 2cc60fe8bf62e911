"""Copies the points that an earlier sweep of the same model and analysis already has."""

import json
import math
import warnings
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.errors import InputError, brief, store_faults, within
from sweepax.kernels.program import Results
from sweepax.kernels.status import Status
from sweepax.running.notices import NOTICES
from sweepax.running.plan import Plan
from sweepax.running.provenance import sources
from sweepax.spec.design import POINT, Range
from sweepax.spec.record import Record, differences, innermost
from sweepax.spec.stored import columns_in, dataset_of, is_stored
from sweepax.storage.folders import Folder, absolute, folder_at
from sweepax.storage.layout import STATUS, Chunk, origin_of
from sweepax.storage.spool import Spool
from sweepax.storage.store import CHECKED, DAMAGE, Store

if TYPE_CHECKING:
    import xarray

_ALIKE = ("dtype", "calculus")  # of the solver's keys. The others only set how well it is solved
_READINGS = 4  # of each file, beyond which it is quicker to unpack them all once


@dataclass(frozen=True)
class Reuse:
    data: "xarray.Dataset"
    origin: str
    was: dict[str, float]  # the earlier sweep's fixed numbers, that this one varies
    now: dict[str, float]  # and the other way round
    rows: tuple[list[str], np.ndarray, np.ndarray] | None  # its table's names, sorted rows, order
    unchecked: str | None  # the store that plain xarray reads it from, which may yet be replaced
    spool: Spool

    def found(self, plan: Plan, chunk: Chunk) -> tuple[np.ndarray, Results]:
        """Tells which of a chunk's points the earlier sweep has, and gives their results."""
        values = plan.exact(chunk) | {k: np.full(chunk.size, x) for k, x in self.now.items()}
        has = np.full(chunk.size, self.data[STATUS].size > 0)
        for name, fixed in self.was.items():
            has &= values[name] == fixed
        places = {}
        for dim in map(str, self.data[STATUS].dims) if has.any() else ():
            places[dim], there = self._places(dim, values)
            has &= there
        if not has.any():
            return has, {}
        try:
            places = {dim: at[has] for dim, at in places.items()}
            ok, copied = self._read(plan, chunk, places, int(has.sum()))
        except InputError as error:
            raise InputError(f"reuse: {error}") from None
        except DAMAGE as error:
            raise InputError(f"reuse: {self.origin} is damaged: see sweepax verify") from error
        has[has] = ok
        if not copied:
            return has, {}
        if self.unchecked:
            with within("reuse"):
                _check_source(self.data, self.unchecked)
        # A point that is ok has states, unless they were masked or lost after it was computed.
        whole = np.ones(has.sum(), bool)
        for name in copied.keys() & {*plan.problem.model.states, "t_final"}:
            whole &= ~np.isnan(copied[name].reshape(len(whole), -1)).all(1)
        if whole.all():
            return has, copied
        has[has] = whole
        return has, {name: x[whole] for name, x in copied.items() if whole.any()}

    def _places(self, dim: str, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        if self.rows and dim == POINT:
            names, known, order = self.rows
            wanted = _as_rows([values[name] for name in names])
        else:
            order = np.argsort(self.data[dim].values)
            known, wanted = self.data[dim].values[order], values[dim]
        at = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return order[at], known[at] == wanted

    def _read(
        self, plan: Plan, chunk: Chunk, places: dict[str, np.ndarray], count: int
    ) -> tuple[np.ndarray, Results]:
        """Tells which of the `count` points at these places are ok, and gives their results."""
        names = sorted(plan.variables, key=lambda name: name != STATUS)  # it vouches for the rest
        variables = {
            name: self.data.variables[name].transpose(*places, *plan.variables[name].dims)
            for name in names
        }
        sides = {dim: np.bincount(at) > 0 for dim, at in places.items()}
        box = {dim: np.flatnonzero(side) for dim, side in sides.items()}
        whole = self.spool.arrays(variables) if self._rereads(box, plan.points / chunk.size) else {}
        rows = np.zeros(count, np.intp)
        for dim, at in places.items():  # in the whole, or else in the smallest box that holds them
            size = self.data.sizes[dim] if whole else len(box[dim])
            rows = rows * size + (at if whole else (sides[dim].cumsum() - 1)[at])

        def picked(name: str, rows: np.ndarray) -> np.ndarray:
            values = whole[name] if whole else variables[name].isel(_spans(box)).values
            return values.reshape(-1, *values.shape[len(places) :]).take(rows, 0)

        status = picked(STATUS, rows)
        if not (ok := status == Status.OK).any():
            return ok, {}
        rows = rows[ok]
        return ok, {name: status[ok] if name == STATUS else picked(name, rows) for name in names}

    def _rereads(self, box: dict[str, np.ndarray], chunks: float) -> bool:
        """Tells whether so many `chunks` like this would read each file over and over.

        They do if the axes, or the rows of a table, are in another order.
        """
        if not self.data.encoding.get("source") or not box:
            return False
        lengths, share = self.data[STATUS].encoding.get("preferred_chunks", {}), 1.0
        for dim, at in box.items():
            length = lengths.get(dim, 1)
            share *= len(np.unique(at // length)) / math.ceil(self.data.sizes[dim] / length)
        return share * chunks > _READINGS

    @property
    def sources(self) -> list[dict[str, Any]]:
        """Tells where the points came from, as the new store records that."""
        attrs = self.data.attrs
        own = {
            "store": self.origin,
            "solver": json.loads(attrs["spec"])["solver"],
            "backend": attrs["backend"],
            "versions": json.loads(attrs["versions"]),
            "notices": [x["message"] for x in json.loads(attrs.get(NOTICES, "[]"))],
        }
        return [*sources(attrs), own]


def _spans(box: dict[str, np.ndarray]) -> dict[str, Any]:
    """A slice is read far faster than a list of the same places."""
    return {
        dim: slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at for dim, at in box.items()
    }


def reusing(plan: Plan, source: Any, into: Folder | None = None) -> Plan:
    """`source` is a dataset, the place of a store, or None."""
    if source is None:
        return plan
    with within("reuse"):
        data = dataset_of(source)
        origin, unchecked = str(data.encoding.get("source", "")), None
        if not origin:
            data = data.compute()
        elif not origin.startswith("http") and is_stored(origin):
            if into and str(absolute(folder_at(origin))) == str(absolute(into)):
                raise InputError(
                    "it is the store to be written. Write to another, so that it is kept"
                )
            unchecked = None if data.encoding.get(CHECKED) else origin
            if unchecked and _check_source(data, origin).tally().broken:
                raise InputError(f"{origin} lacks a file. Give its path, or use sweepax.open")
        spool = (
            Spool(absolute(into).scratch, plan.points * plan.point_bytes) if into else Spool(None)
        )
        reuse = _matched(plan, data, origin or "a dataset", unchecked, spool)
    _warn(plan, reuse)
    return replace(plan, reuse=reuse)


def _check_source(data: "xarray.Dataset", source: str) -> Store:
    with store_faults():
        store = Store(folder_at(source))
    chunks = data[STATUS].encoding.get("chunks", store.chunks.chunk_shape)
    if origin_of(store.attrs) != origin_of(data.attrs) or chunks != store.chunks.chunk_shape:
        raise InputError(f"{source} no longer holds the sweep that was opened")
    return store


def _matched(
    plan: Plan, data: "xarray.Dataset", origin: str, unchecked: str | None, spool: Spool
) -> Reuse:
    old, columns = json.loads(data.attrs["spec"]), columns_in(data)
    varied, dims = [*columns, *old["sweep"]], [*[POINT] * bool(columns), *old["sweep"]]
    data = data.expand_dims([x for x in old["sweep"] if x in data.coords and x not in data.dims])
    for name in (name for name in varied if name not in data.coords or not data[name].ndim):
        raise InputError(f"the dataset has lost its coordinate {name}")
    before, after = _fixed(old), _fixed(plan.record)
    was = {name: before.get(name) for name in plan.spec.varied if name not in varied}
    now = {name: after.get(name) for name in varied if name not in plan.spec.varied}
    names = {*varied, *plan.spec.varied}
    unlike = differences(_common(old, before, names), _common(plan.record, after, names))
    for fixed, (there, here) in ((was, ("a formula", "swept")), (now, ("swept", "a formula"))):
        loose = (name for name, value in fixed.items() if not isinstance(value, int | float))
        unlike += [f"{name} is {there} there and {here} here" for name in loose]
    unlike += [f"it doesn't hold {name}" for name in plan.variables if name not in data]
    if unlike:
        listed = "; ".join(unlike[:5]) + f"; and {len(unlike) - 5} more" * (len(unlike) > 5)
        raise InputError(f"the results in {origin} are unlike this sweep's: {listed}")
    data, rows = _aligned(plan, data, dims, old["sweep"]), None
    if columns:
        order = np.argsort(table := _as_rows(list(columns.values())), kind="stable")
        rows = list(columns), table[order], order
    return Reuse(data, origin, was, now, rows, unchecked, spool)  # type: ignore[arg-type]


def _aligned(
    plan: Plan, data: "xarray.Dataset", dims: list[str], axes: dict[str, Any]
) -> "xarray.Dataset":
    """Puts each point's values in this sweep's order, by their labels."""
    for name, variable in plan.variables.items():
        if set(data[name].dims) != {*dims, *variable.dims} or data[name].dtype != variable.dtype:
            found, wanted = (
                f"{x.dtype} along {', '.join(map(str, along)) or 'nothing'}"
                for x, along in ((data[name], data[name].dims), (variable, [*dims, *variable.dims]))
            )
            raise InputError(f"its {name} is {found}, where this sweep needs {wanted}")
    places: dict[str, Any] = {}
    for dim, axis in plan.inner.items():
        labels = data[dim].values.tolist() if dim in data.coords else []
        found_at = {label: at for at, label in enumerate(labels)}
        if found_at.keys() != set(axis.values.tolist()):
            there, here = brief(labels), brief(axis.values.tolist())
            raise InputError(f"the labels of {dim} are {there} there and {here} here")
        if labels != axis.values.tolist():
            places[dim] = [found_at[label] for label in axis.values.tolist()]
    # Points that were joined to it from elsewhere may be another spec's.
    for dim, axis in axes.items():
        if "digest" not in axis:
            swept = Range(**axis).values() if "start" in axis else axis
            if not (own := np.isin(data[dim].values, swept)).all():
                places[dim] = np.flatnonzero(own)
    return data.isel(places)


def _fixed(record: Record) -> dict[str, Any]:
    """Gives every number that could have been an axis."""
    model, analysis = record["model"], record["analysis"]
    starts = {f"{state}_init": x for state, x in model.get("initial", {}).items()}
    t_end = {"t_end": innermost(analysis).get("t_end")}
    return starts | model.get("parameters", {}) | t_end | record["set"]


def _common(record: Record, fixed: dict[str, Any], varied: set[str]) -> Record:
    """Gives what must be the same in both sweeps."""
    record = json.loads(json.dumps(record))
    record["analysis"].pop("keep", None)
    innermost(record["analysis"]).pop("t_end", None)
    for key in ("parameters", "t_end", "solver"):
        record["model"].pop(key, None)
    record["model"]["initial"] = dict.fromkeys(record["model"].get("initial", ()))  # their order
    alike = {key: x for key, x in record["solver"].items() if key in _ALIKE}
    if record["solver"].get("method") == "ssa":  # which solves another process than any other does
        alike["method"] = "ssa"
    return {
        "model": record["model"],
        "sweep": {},
        "set": {name: x for name, x in fixed.items() if name not in varied},
        "analysis": record["analysis"],
        "solver": alike,
    }


def _as_rows(columns: list[np.ndarray]) -> np.ndarray:
    """Gives each row as one value that can be sorted and compared."""
    table = np.ascontiguousarray(np.stack(columns, 1).astype(float) + 0.0)
    return table.view(f"V{table[0].nbytes}").ravel()


def _warn(plan: Plan, reuse: Reuse) -> None:
    source, words = reuse.sources[-1], f"the points that are copied from {reuse.origin}"
    solvers = ({**plan.record, "solver": x} for x in (source["solver"], plan.record["solver"]))
    notices = [f"{words} may be among those of its notice: {x}" for x in source["notices"]]
    if unlike := differences(*solvers):
        notices.append(f"{words} keep the results of its solver: {'; '.join(unlike)}")
    if (made := source["versions"]["sweepax"]) != version("sweepax"):
        notices.append(f"{words} were computed by sweepax {made}, and lack any later correction")
    if json.loads(reuse.data.attrs.get("audit", "{}")).get("changed"):
        notices.append(f"{words} may be among those that its audit found to change")
    for notice in notices:
        warnings.warn(notice, stacklevel=1)
