"""Defines `sweepax.sensitivity`, which finds each parameter's share of a result's variance.

The first-order index is estimated as by Saltelli and others (2010), and the total as by Jansen
(1999). Both are ratios of means over the base points, so a bootstrap only weighs those anew.
"""

import json
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray

from sweepax.errors import InputError
from sweepax.kernels.status import Status
from sweepax.results.selection import Selection, selected
from sweepax.spec.design import POINT, digest
from sweepax.spec.stored import columns_in, dataset_of
from sweepax.storage.folders import Location
from sweepax.storage.layout import STATUS

PARAMETER, ORDERS, ENDINGS = "parameter", ("first", "total"), ("", "_low", "_high")
SENSITIVITY = "sensitivity"  # the attribute
_MOST_VALUES = 2**26  # of one variable
_RESAMPLES, _CONFIDENCE = 500, 0.95
_HELD = 2**24  # weights at once


def sensitivity(
    data: xarray.Dataset | Location,
    *,
    variables: Sequence[str] | str | None = None,
    select: Selection | None = None,
) -> xarray.Dataset:
    """Compute the Sobol indices of a sweep whose `[sample]` has `method = "saltelli"`.

    For each variable `y`, `y_first` is the share of its variance that a parameter causes by itself,
    and `y_total` the share that it has any part in. `y_first_low`, `y_first_high` and so on are
    their 95% bootstrap limits. Where a point failed, or `y` is constant, they are NaN, and a
    notice says so.

    Args:
        data: a dataset that sweepax made, or the path or URL of a store.
        variables: the results to rank the parameters for. By default, all that are numbers.
        select: values of other coordinates, such as an axis of `[sweep]` or `time`.

    Raises:
        InputError: the sweep has another design, or is unfinished.

    Examples:
        >>> model = {"kind": "map", "equations": {"y": "a + 2*b"}, "initial": {"y": 0}}
        >>> data = sweepax.run({
        ...     "model": model | {"parameters": {"a": 0, "b": 0}},
        ...     "sample": {"method": "saltelli", "num": 512, "ranges": {"a": [0, 1], "b": [0, 1]}},
        ...     "analysis": {"kind": "final", "t_end": 1},
        ... }, progress=False)
        >>> sweepax.sensitivity(data).y_first.values.round(2).tolist()
        [0.2, 0.8]
    """
    data = selected(dataset_of(data), select, None)
    spec = json.loads(data.attrs["spec"])
    parameters = _parameters(data, spec)
    names = [variables] if isinstance(variables, str) else list(variables or _results(data, spec))
    data = selected(data, None, names).assign({STATUS: data[STATUS].compute()})
    if pending := int((data[STATUS] == Status.PENDING).sum()):
        raise InputError(f"{pending:,} points are still pending. Run the sweep again to finish it")
    if PARAMETER in data.dims:
        raise InputError(f"the sweep has a dimension called {PARAMETER}. Rename it")

    found, notices = {}, _on_the_sweep(data, spec)
    for name in names:
        found[name], remarks = _of_variable(data, spec, name, len(parameters))
        notices += remarks
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    arrays = {
        f"{name}_{order}{ending}": x[k, i]
        for name, x in found.items()
        for i, order in enumerate(ORDERS)
        for k, ending in enumerate(ENDINGS)
    }
    facts = {"variables": names, "confidence": _CONFIDENCE, "notices": notices}
    attrs = {"spec": data.attrs["spec"], SENSITIVITY: json.dumps(facts)}
    return xarray.Dataset(arrays, {PARAMETER: parameters}, attrs)


def _parameters(data: xarray.Dataset, spec: dict[str, Any]) -> list[str]:
    sample = spec.get("sample", {})
    if sample.get("method") != "saltelli":
        raise InputError('Sobol indices need a sweep whose [sample] has method = "saltelli"')
    columns = columns_in(data)
    if digest(columns) != sample["digest"]:
        raise InputError("Sobol indices need every point of the sample, in its order")
    return list(columns)


def _results(data: xarray.Dataset, spec: dict[str, Any]) -> list[str]:
    analysis = spec["analysis"]
    stops = analysis.get("stop") or any(x.get("stop") for x in spec["model"].get("events", ()))
    skipped = {"steps", "lyapunov_error", "period", *["t_final"] * (not stops)}
    names = [str(k) for k, x in data.items() if k not in skipped and "flag_meanings" not in x.attrs]
    return [name for name in names if data[name].size <= _MOST_VALUES] or names


def _is_random(data: xarray.Dataset, spec: dict[str, Any]) -> bool:
    parameters = spec["model"].get("parameters", ())
    return "seed" in (*spec["set"], *data.coords) and "seed" not in parameters


def _on_the_sweep(data: xarray.Dataset, spec: dict[str, Any]) -> list[str]:
    notices, status = [], data[STATUS]
    if failed := int((status != Status.OK).sum()):
        at = status.isel(
            dict(zip(status.dims, np.argwhere(status.values != Status.OK)[0], strict=True))
        )
        where = ", ".join(f"{k} = {x.item():.6g}" for k, x in at.coords.items() if k != POINT)
        notices.append(
            f"{failed:,} of {status.size:,} points aren't ok (such as {where}, which is "
            f"{Status(at.item()).word}). Leaving them out would bias the indices, so those that "
            "need them are NaN. Narrow the ranges, or retry the points with --reuse"
        )
    if _is_random(data, spec):
        seeds = data.sizes.get("seed", 1)
        notices.append(
            f"the model is random, and the indices are those of a mean over {seeds:,} "
            "of its seeds. What chance leaves in that mean lowers every first-order index, and "
            "raises every total one. Sweep more seeds to lessen it"
        )
    return notices


def _of_variable(
    data: xarray.Dataset, spec: dict[str, Any], name: str, parameters: int
) -> tuple[xarray.DataArray, list[str]]:
    variable = data[name]
    if "flag_meanings" in variable.attrs:
        raise InputError(f"variables: {name} holds categories, which have no variance")
    if variable.size > _MOST_VALUES:
        raise InputError(f"variables: {name} has over {_MOST_VALUES:,} values. Select fewer")
    ok, notices = data[STATUS] == Status.OK, []
    if (missing := ok & ~np.isfinite(variable)).any():
        notices.append(
            f"{name} has no value at {int(missing.sum()):,} places, so indices there are NaN"
        )
    variable = variable.astype(float).where(ok)
    if _is_random(data, spec) and "seed" in variable.dims:
        variable = variable.mean("seed", skipna=False)
    variable = variable.transpose(POINT, ...)
    runs = variable.values.reshape(-1, parameters + 2, *variable.shape[1:])
    with np.errstate(all="ignore"):
        constant = runs[:, :2].std((0, 1)) <= _resolution(spec, name, np.abs(runs).max((0, 1)))
        values = np.where(constant | ~np.isfinite(runs).all((0, 1)), np.nan, _indices(runs))
    if constant.any():
        part = f" in {constant.sum():,} of its {constant.size:,} places" * (not constant.all())
        notices.append(f"{name} is constant{part}, to the solver's accuracy, and has no indices")
    rest = variable.isel({POINT: 0}, drop=True)
    return xarray.DataArray(values, rest.coords, ("limit", "order", PARAMETER, *rest.dims)), notices


def _resolution(spec: dict[str, Any], name: str, size: np.ndarray) -> np.ndarray:
    """Variation below this is the solver's, or what was left when a run was taken to rest."""
    solver, analysis = spec["solver"], spec["analysis"]
    share = max(10 * solver.get("rtol", 0), 64 * float(np.finfo(solver["dtype"]).eps))
    least = 10 * solver.get("atol", 0)
    if analysis["kind"] == "steady_state":
        start = spec["set"].get(f"{name}_init", spec["model"]["initial"].get(name))
        size = np.maximum(size, abs(start) if isinstance(start, float) else 0)
        share, least = max(share, 1e-6), max(least, 100 * analysis.get("tolerance", 0))
    return share * size + least


def _indices(runs: np.ndarray) -> np.ndarray:
    """`runs` has a row for each base point, with f(A), f(B) and each f(AB) along its second axis.

    The result's axes are the estimate with its two limits, the order, and then those of f(AB).
    """
    runs = runs - runs[:, :2].mean((0, 1))
    a, b, mixed = runs[:, :1], runs[:, 1:2], runs[:, 2:]
    parts = (a + b) / 2, (a * a + b * b) / 2, b * (mixed - a), (mixed - a) ** 2 / 2
    terms = np.concatenate(parts, 1)
    resampled = _ratios(_resampled_means(terms))
    limits = np.quantile(resampled, [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2], axis=0)
    return np.concatenate([_ratios(terms.mean(0, keepdims=True)), limits])


def _ratios(means: np.ndarray) -> np.ndarray:
    variance = means[:, 1:2] - means[:, :1] ** 2
    return np.stack(np.split(means[:, 2:] / variance, 2, axis=1), 1)


def _resampled_means(terms: np.ndarray) -> np.ndarray:
    count, random = len(terms), np.random.default_rng(0)
    batches = np.array_split(
        np.arange(_RESAMPLES), min(_RESAMPLES, 1 + _RESAMPLES * count // _HELD)
    )
    means = []
    for batch in batches:
        weights = [np.bincount(random.integers(count, size=count), minlength=count) for _ in batch]
        means.append(np.tensordot(np.array(weights) / count, terms, 1))
    return np.concatenate(means)
