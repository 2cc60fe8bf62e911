"""Tells what a sweep's spec and its analysis say of how the results are drawn."""

import json
import re
from typing import Any

import numpy as np
import xarray

from sweepax.analyses.common.analysis import Style
from sweepax.plots.scales import Scale, scale_of
from sweepax.spec.indices import Key
from sweepax.spec.registry import ANALYSES

_COMMON = {"steps": Style(logarithmic=True)}
_LOOSEST = 1e-7  # the largest relative difference that is put down to the solver


def spec_of(data: xarray.Dataset) -> dict[str, Any]:
    return json.loads(data.attrs.get("spec", "{}"))


def model_of(data: xarray.Dataset) -> dict[str, Any]:
    return spec_of(data).get("model", {})


def declared(data: xarray.Dataset, *tables: str) -> list[str]:
    """Gives the names in some of the model's tables."""
    keys = (key for table in tables for key in model_of(data).get(table, ()))
    return list(dict.fromkeys(Key.of(key).name for key in keys))


def style_of(name: object) -> Style:
    tables = (_COMMON, *(analysis.styles for analysis in ANALYSES.values()))
    return next((table[str(name)] for table in tables if name in table), Style())


def scale_for(data: xarray.Dataset, name: str, values: np.ndarray, **choices: Any) -> Scale:
    """Gives the scale for some values of a variable. `choices` are those of `scale_of`."""
    spec, style = spec_of(data), style_of(name)
    tolerance = min(10 * spec.get("solver", {}).get("rtol", 0), _LOOSEST)
    # A spike in time and a pulse in space are what is looked for, and their tails aren't.
    within = set(data[name].dims) - set(data.get("status", data[name]).dims)
    usual: dict[str, Any] = {
        "centre": style.centre,
        "log": False if style.centre is not None or "x" in within else None,
        "span": 30 if style.logarithmic else 1e4 if "time" in within else 100,
        "tolerance": tolerance,
        "negligible": _negligible(spec, name, values, tolerance),
        "clip": not within & {"time", "x"},
    }
    return scale_of(values, **usual | choices)


def _negligible(spec: dict[str, Any], name: str, values: np.ndarray, tolerance: float) -> float:
    """Below this, what is left of a state that has died out is the solver's doing."""
    initial = spec.get("model", {}).get("initial", {})
    starts = {key: abs(x) for key, x in initial.items() if isinstance(x, int | float)}
    own = starts.get(name, starts.get(re.sub("_(mean|min|max)$", "", name), 0))
    if own and spec.get("analysis", {}).get("kind") == "steady_state":  # it stops short of 0
        return min(1e-4 * own, _LOOSEST * max(starts.values()))
    return tolerance * own if (values < 0).any() and (values > 0).any() else 0.0


def main_results(data: xarray.Dataset) -> list[str]:
    """Gives the analysis's main results, as names or expressions, which it may not have kept.

    Without a spec, each kind is asked, wrappers first.
    """
    table = spec_of(data).get("analysis", {})
    kinds = [ANALYSES[table["kind"]]] if table.get("kind") in ANALYSES else [*ANALYSES.values()]
    kinds.sort(key=lambda kind: "of" not in kind.model_fields)
    return [name for kind in kinds for name in kind.picture(table, data)]
