"""Sums up a sweep over some of its dimensions: as a profile, or as a mean with a band.

The band about a share of runs is Wilson's (1927) score interval, which stays between 0 and 1, and
keeps its width where no run, or every run, has the outcome.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import numpy as np
import xarray

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.status import Status
from sweepax.plots.styles import declared, spec_of
from sweepax.spec.design import POINT
from sweepax.storage.layout import STATUS, Chunks

SEED = "seed"
RUNS = {SEED: "seeds", POINT: "points"}  # the dimensions whose values are runs of a population
BAND = (0.05, 0.95)
SUMMARY, SHADED = "summary", "shaded"  # the attributes that say what a variable and its band are
MOST_VALUES = 2**25  # that a picture holds, of one variable

_CONFIDENCE = 0.95
_BLOCK, _MOST_READ = 2**22, 2**32  # values
_WORDS = {"min": "minimum", "max": "maximum"}


def in_blocks(
    data: xarray.Dataset, over: Sequence[str], summary: Callable[[xarray.Dataset], xarray.Dataset]
) -> xarray.Dataset:
    """Gives a summary of the dimensions `over`, loading a few values of the others at a time."""
    kept = {dim: size for dim, size in data.sizes.items() if dim not in over}
    each = math.prod(data.sizes[dim] for dim in over)
    blocks, found = Chunks.of_at_most(_BLOCK // each, tuple(kept.values())), {}
    for index in range(blocks.count):
        picks = dict(zip(kept, blocks[index].slices, strict=True))
        for name, x in summary(loaded(data.isel(picks))).items():
            if name not in found:
                whole = np.empty([kept[dim] for dim in x.dims], x.dtype)
                found[name] = xarray.Variable(x.dims, whole, x.attrs)
            found[name].values[tuple(picks[dim] for dim in x.dims)] = x.values
    return xarray.Dataset(found, data.drop_dims(over).coords, data.attrs)


def loaded(data: xarray.Dataset) -> xarray.Dataset:
    """Loads the status first, so that it vouches for values in a store that is being written."""
    status = data[STATUS].compute()
    return data.compute().assign({STATUS: status})


def check_reductions(data: xarray.Dataset, names: Sequence[str], how: Mapping[str, str]) -> None:
    dims = list(map(str, data[names[0]].dims))
    for dim in (dim for dim in how if dim not in dims):
        along = data[dim].dims if dim in data.coords else ()
        advice = f"Reduce {POINT}" if along == (POINT,) else suggestion(dim, dims)
        raise InputError(f"reduce: {brief(dim)} is not a dimension of {names[0]}. {advice}")
    for name in (name for name in names if how and "flag_meanings" in data[name].attrs):
        word = data[name].attrs["flag_meanings"].split()[1]
        raise InputError(
            f"reduce: {name} holds categories. Draw a comparison, such as {name} == {word}"
        )


def reduced(
    data: xarray.Dataset, names: Sequence[str], how: Mapping[str, str]
) -> tuple[xarray.Dataset, list[str]]:
    """Reduces each dimension in turn, over the points that are ok, and notes how many aren't."""
    each, size = math.prod(data.sizes[dim] for dim in how), data[names[0]].size
    if max(each, size // each) > 4 * MOST_VALUES or size > _MOST_READ:
        raise InputError(f"reduce: {names[0]} has {size:,} values. Select fewer")
    swept = [dim for dim in how if dim in data[STATUS].dims]
    words = ", then ".join(f"{_WORDS.get(x, x)} over {dim}" for dim, x in how.items())

    def summary(part: xarray.Dataset) -> xarray.Dataset:
        found, ok = {}, part[STATUS] == Status.OK
        for name in names:
            x = part[name].astype(float).where(ok)
            for dim, method in how.items():
                x = getattr(x, method)(dim).where(x.notnull().any(dim))  # or a sum would be 0
            found[name] = x.assign_attrs(part[name].attrs | {SUMMARY: f"{{}}, {words}"})
        left_out = {"left out": (~ok).sum(swept)}
        return xarray.Dataset(found | left_out | {STATUS: _status_over(part[STATUS], swept)})

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty slices
        result = in_blocks(data, list(how), summary)
    count = int(result["left out"].sum()) * bool(swept)
    note = f"The {words} leaves out {count:,} of {data[STATUS].size:,} points that aren't ok."
    return result.drop_vars("left out"), [note] * bool(count)


def _status_over(status: xarray.DataArray, dims: Sequence[str]) -> xarray.DataArray:
    """Where no point is ok, the summary keeps the status of one."""
    some = (status == Status.OK).any(dims)
    return status.max(dims, keep_attrs=True).where(~some, Status.OK.value)


def affordable(data: xarray.Dataset, names: Sequence[str], dim: str = SEED) -> xarray.Dataset:
    """Keeps as many of the runs along `dim` as a picture can hold."""
    each = data[names[0]].size // data.sizes[dim]
    return data.isel({dim: slice(max(2, MOST_VALUES // each))})


def band_edge(name: str, side: int) -> str:
    return f"{name} at {BAND[side]}"


def band_words(dim: str = SEED, how: str = "mean") -> str:
    return f"the {how}, and {BAND[0]:.0%} to {BAND[1]:.0%} of the {RUNS[dim]}"


def is_outcome(data: xarray.Dataset, name: str) -> bool:
    """Tells whether each run says yes or no. A state that is 0 in all of them has only died out."""
    values = data[name].where(data[STATUS] == Status.OK).values.astype(float)
    yes, no = (values == 1), (values == 0)
    if not (yes | no | np.isnan(values)).all() or not (yes | no).any():
        return False
    return bool(yes.any() and no.any()) or name not in declared(data, "states", "initial")


def averaged(
    data: xarray.Dataset, names: Sequence[str], dim: str = SEED, how: str = "mean"
) -> xarray.Dataset:
    """Gives the mean or the median of the runs that are ok, and a band about it."""
    ok, found = data[STATUS] == Status.OK, {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty slices
        for name in names:
            kept, attrs = data[name].where(ok).astype(float), dict(data[name].attrs)
            middle = getattr(kept, how)(dim)
            if how == "mean" and is_outcome(data, name):
                band = _wilson(middle, kept.count(dim))
                attrs[SUMMARY] = "probability of {}"
                attrs[SHADED] = f"{_CONFIDENCE:.0%} confidence interval"
            else:
                ends = kept.quantile(BAND, dim, skipna=bool(kept.isnull().any()))
                band = [ends.isel(quantile=side, drop=True) for side in (0, 1)]
                attrs[SHADED] = band_words(dim, how)
            found[name] = middle.assign_attrs(attrs)
            found |= {band_edge(name, side): x for side, x in enumerate(band)}
    words = f"{how} of {data.sizes[dim]:,} {RUNS[dim]}"
    if left_out := int((~ok).sum()):
        words += f", leaving out {left_out:,} of {ok.size:,} runs that aren't ok"
    if late := never_stopped(data, names):
        words += f", of which {late:,} runs count as t_end since they never stopped"
    status = _status_over(data[STATUS], [dim])
    return xarray.Dataset(found | {STATUS: status}, attrs=data.attrs | {"replicates": words})


def never_stopped(data: xarray.Dataset, names: Sequence[str]) -> int:
    """Counts the runs whose time of first passage is only known to be after `t_end`."""
    t_end = spec_of(data).get("analysis", {}).get("t_end")
    timed = "t_final" in names and isinstance(t_end, float)
    return int((data["t_final"] >= t_end).sum()) if timed else 0


def _wilson(share: xarray.DataArray, count: xarray.DataArray) -> list[xarray.DataArray]:
    z, n = NormalDist().inv_cdf((1 + _CONFIDENCE) / 2), count.where(count > 0)
    half = z * (n * share * (1 - share) + z * z / 4) ** 0.5
    return [((n * share + z * z / 2 + x) / (n + z * z)).clip(0, 1) for x in (-half, half)]
