"""Makes expressions of a sweep's variables into variables that are worked out when read."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import NAME, parse
from sweepax.plots.styles import spec_of
from sweepax.storage.layout import STATUS

_ELEMENT = re.compile(rf"({NAME.pattern})\[([^\[\]]*)\]")


class _Lazy(BackendArray):
    def __init__(
        self, formula: Expression, operands: Mapping[str, xarray.Variable], sizes: dict[Any, int]
    ) -> None:
        self._formula, self._operands, self._dims = formula, operands, list(sizes)
        narrow = any(x.dtype == np.float32 for x in operands.values())
        self.shape, self.dtype = tuple(sizes.values()), np.dtype("f4" if narrow else "f8")

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = dict(zip(self._dims, key, strict=True))
        kept = {
            dim: np.arange(size)[pick].size
            for (dim, pick), size in zip(picks.items(), self.shape, strict=True)
            if isinstance(pick, slice) or np.ndim(pick)
        }
        values = {
            name: np.asarray(x.isel(picks, missing_dims="ignore").set_dims(kept), float)
            for name, x in self._operands.items()
        }
        found = np.broadcast_to(self._formula(values), tuple(kept.values()))
        if np.isin(found, (0, 1)).all():  # a comparison with no value has no answer
            for x in values.values():
                found = np.where(np.isnan(x), np.nan, found)
        return found.astype(self.dtype)


def derived(data: xarray.Dataset, text: str) -> xarray.Dataset:
    """Adds the variable that `text` spells, if the dataset has none of that name."""
    if text in data.data_vars:
        return data
    if text in data.coords:
        raise InputError(f"there is no {brief(text)}, but for a coordinate: name that in axes")
    if NAME.fullmatch(text):
        raise InputError(f"there is no {brief(text)}. {suggestion(text, map(str, data.data_vars))}")
    known = _constants(data) | {str(k): x for k, x in data.variables.items()}
    known = {name: x for name, x in known.items() if x.dtype.kind in "biuf"}

    def spelt(element: re.Match[str]) -> str:
        name = re.sub(r"\W", "_", element[0])  # as long, so that a fault's place is right
        known[name] = (
            known[element[0]] if element[0] in known else _element(data, *element.groups())
        )
        return name

    formula = parse(_ELEMENT.sub(spelt, text), known)
    operands = {name: known[name] for name in formula.names}
    dims = dict.fromkeys(dim for x in (data[STATUS].variable, *operands.values()) for dim in x.dims)
    lazy = _Lazy(formula, operands, {dim: data.sizes[dim] for dim in dims})
    return data.assign({text: xarray.Variable(list(dims), indexing.LazilyIndexedArray(lazy))})


def _constants(data: xarray.Dataset) -> dict[str, xarray.Variable]:
    """Gives the words of flags, and the parameters that are fixed."""
    spec = spec_of(data)
    flags = (x.attrs for x in data.data_vars.values() if "flag_meanings" in x.attrs)
    found = {
        word: int(code)
        for x in flags
        for word, code in zip(x["flag_meanings"].split(), x["flag_values"], strict=True)
    }
    found |= spec.get("model", {}).get("parameters", {}) | spec.get("set", {})
    for name in (*spec.get("sweep", ()), spec.get("analysis", {}).get("parameter")):
        found.pop(name, None)  # its default isn't what was run
    return {k: xarray.Variable((), x) for k, x in found.items() if isinstance(x, int | float)}


def _element(data: xarray.Dataset, name: str, subscripts: str) -> xarray.Variable:
    if name not in data.data_vars:
        raise InputError(f"there is no {brief(name)}. {suggestion(name, map(str, data.data_vars))}")
    words = [x.strip().strip("'\"") for x in subscripts.split(",")]
    indices = spec_of(data).get("model", {}).get("indices", ())
    inner = [dim for dim in data[name].dims if dim not in data[STATUS].dims]
    dims = [dim for dim in inner if dim in indices] or inner[-1:]
    if len(dims) != len(words):
        raise InputError(f"{name} takes {len(dims)} subscripts, not {len(words)}")
    picks = {}
    for dim, word in zip(dims, words, strict=True):
        labels = list(map(str, data[dim].values.tolist()))
        if word not in labels:
            raise InputError(f"{name} has no element {brief(word)}. {suggestion(word, labels)}")
        picks[dim] = labels.index(word)
    return data[name].variable.isel(picks)
