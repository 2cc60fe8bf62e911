"""Turns a box that was drawn on a slice into the spec of a finer sweep."""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.errors import InputError, brief
from sweepax.plots.scales import is_logarithmic
from sweepax.service.explorer.messages import Box, Finer, Region
from sweepax.service.explorer.places import checked_places, enclosed, in_words
from sweepax.spec.design import MAX_VALUES, POINT
from sweepax.spec.plot import Plot
from sweepax.spec.stored import columns_in, tables_in
from sweepax.storage.layout import STATUS

if TYPE_CHECKING:
    import xarray

_LEAST_STEPS, _MOST_FACTOR = 32, 1000
_SAMPLED = 256  # points, at least, in a box's sample


class Refinement:
    """A grid keeps its old values in the box, to be reused. Other axes are fixed where they are."""

    def __init__(self, data: "xarray.Dataset", region: Region) -> None:
        self._record, self._columns = json.loads(data.attrs["spec"]), columns_in(data)
        box = _checked_box(data, region, [*self._record["sweep"], *self._columns])
        self._spans = {name: self._span(name, *box[name]) for name in box if name in self._columns}
        self._old = {
            k: data[k].values[enclosed(data[k], box[k])] for k in box if k not in self._spans
        }
        if not self._spans and all(map(self._is_seed, self._old)):
            raise InputError("there is nothing between two seeds. Draw the box on a parameter")
        at = checked_places(data, region.at)
        free = {*(data[name].dims[0] for name in box), *region.keep}
        self._data = data.isel({dim: at[str(dim)] for dim in data[STATUS].dims if dim not in free})
        self._tables = tables_in(self._data, {})  # which refuses a model that isn't stored
        self._logs = {name: self._is_log(name, data[name].values) for name in self._old}
        steps = [
            max(data.sizes[name] - 1, _LEAST_STEPS) // (len(x) - 1) for name, x in self._old.items()
        ]
        self._factor = region.factor or int(np.clip(min(steps, default=2), 2, _MOST_FACTOR))

    def outline(self) -> Finer:
        axes, count = self._axes(), self._count()
        ranges = self._spans | {name: (x[0], x[-1]) for name, x in axes.items()}
        sizes = {name: f" in {len(x):,} values" for name, x in axes.items()}
        parts = [f"{k} from {a:.6g} to {b:.6g}{sizes.get(k, '')}" for k, (a, b) in ranges.items()]
        renewed = {*axes, *[POINT] * bool(self._spans)}
        kept = {x: n for x, n in self._data[STATUS].sizes.items() if x not in renewed}
        parts += [f"all {n:,} values of {name}" for name, n in kept.items()]
        words = ", at ".join(filter(None, [" and ".join(parts), in_words(self._data[STATUS])]))
        points = count * math.prod([*map(len, axes.values()), *kept.values()])
        return Finer(factor=self._factor, points=points, words=words)

    def tables(self, most: int) -> dict[str, Any]:
        if (points := self.outline().points) > most:
            raise InputError(f"the sweep has {points:,} points; this service's limit is {most:,}")
        tables = self._tables
        tables["sweep"] |= {name: x.tolist() for name, x in self._axes().items()}
        tables["plot"] = self._plot(tables.get("plot", {}))
        if self._spans:
            tables.pop("points", None)
            tables["sample"] = self._sample()
            fixed = self._columns.keys() - tables["sample"]["ranges"].keys()
            tables["set"] |= {name: self._columns[name][0].item() for name in fixed}
        elif "points" in tables:
            table = tables["points"]["table"]
            listed = {"table": {name: x.tolist() for name, x in table.items()}}
            tables["points"] = {key: x for key, x in (tables["points"] | listed).items() if x}
        return tables

    def _plot(self, old: dict[str, Any]) -> dict[str, Any]:
        """Drops what `[plot]` selected of the old grid, and keeps a log axis logarithmic."""
        limits = {k: x for k, x in old.get("limits", {}).items() if k not in self._data.coords}
        logs = [k for k, log in self._logs.items() if log and k not in old.get("linear", ())]
        plot = old | {"select": {}, "limits": limits, "log": sorted({*old.get("log", ()), *logs})}
        return {key: x for key, x in plot.items() if x}

    def _axes(self) -> dict[str, np.ndarray]:
        return {name: self._divided(name, old) for name, old in self._old.items()}

    def _divided(self, name: str, old: np.ndarray) -> np.ndarray:
        if self._is_seed(name):
            return old
        if (count := (len(old) - 1) * self._factor + 1) > MAX_VALUES:
            raise InputError(f"{name} would have {count:,} values; the limit is {MAX_VALUES:,}")
        into, back = (np.log, np.exp) if self._logs[name] else (np.positive, np.positive)
        new = back(np.interp(np.arange(count) / self._factor, np.arange(len(old)), into(old)))
        # Rounded, so that a value that is 0.125 on paper can be selected as 0.125.
        digits = 9 - math.floor(math.log10(np.diff(old).min() / self._factor))
        new = np.array([float(f"{round(x, digits):.15g}") for x in new.tolist()])
        new[:: self._factor] = old
        whole = name == "t_end" and self._record["model"].get("kind") in ("map", "lattice")
        return np.unique(new.round() if whole else new)

    def _is_seed(self, name: str) -> bool:
        return name == "seed" and name not in self._record["model"].get("parameters", {})

    def _is_log(self, name: str, values: np.ndarray) -> bool:
        """Tells whether an axis's new points are to be spread evenly in its logarithm."""
        axis = self._record["sweep"][name]
        named = name in Plot.stored(self._data.attrs).log and values.min() > 0
        declared = isinstance(axis, dict) and axis.get("scale") == "log"
        return bool(named or declared or is_logarithmic(values))

    def _span(self, name: str, low: float, high: float) -> tuple[float, float]:
        """Gives the part of the box within the old range, where the model is known to hold."""
        values = self._columns[name]
        span = self._record.get("sample", {}).get("ranges", {}).get(name, {})
        low, high = (float(f"{x:.6g}") for x in (low, high))
        low = max(low, span.get("start", values.min()))
        high = min(high, span.get("stop", values.max()))
        if not low < high:
            raise InputError(f"the box lies outside the range of {name}")
        return float(low), float(high)

    def _count(self) -> int:
        """Counts any new sample's points. It is denser by the factor along each side."""
        if not self._spans:
            return 1
        sample = self._sample()
        rows = len(self._data[POINT]) // self._record.get("sample", sample)["num"]
        return sample["num"] * (rows if "sample" in self._record else 1)

    def _sample(self) -> dict[str, Any]:
        old, columns = self._record.get("sample", {}), self._columns
        loose = [k for k in columns if k not in self._spans and np.ptp(columns[k])]
        if loose and not old:
            raise InputError(
                f"the table's column {loose[0]} varies too, and the box doesn't say what it should "
                "be between the rows. Write a finer table, or a [sample]"
            )
        ranges = dict(old.get("ranges", {}))
        for name, (low, high) in self._spans.items():
            scale = "log" if is_logarithmic(columns[name]) else "linear"
            if "start" in ranges.get(name, {}):  # a distribution gives way to an even spread
                scale = ranges[name]["scale"]
            ranges[name] = {"scale": scale, "start": low, "stop": high}
        inside = np.all(
            [(columns[k] >= a) & (columns[k] <= b) for k, (a, b) in self._spans.items()], 0
        )
        wanted = inside.mean() * old.get("num", inside.size) * self._factor ** len(self._spans)
        num = 2 ** math.ceil(math.log2(max(wanted, _SAMPLED)))  # which suits Sobol's points
        kept = {key: x for key, x in old.items() if key != "digest"}
        return kept | {"num": num, "ranges": ranges}


def _checked_box(data: "xarray.Dataset", region: Region, varied: list[str]) -> Box:
    for name in region.box:
        if name not in varied or data[name].size < 2:
            raise InputError(
                f"{brief(name)} has no range of values that could be swept more finely"
            )
    return {name: (min(ends), max(ends)) for name, ends in region.box.items()}
