"""Reads part of a dataset, chosen by variable and by coordinate."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.storage.layout import STATUS
from sweepax.storage.store import DAMAGE

if TYPE_CHECKING:
    import xarray

Selection = Mapping[str, Any]
"""A selection has for each coordinate a value, a list, or a slice that includes both its ends."""


def parse_selection(texts: Sequence[str]) -> dict[str, Any]:
    """Reads NAME=VALUE, NAME=A,B,C and NAME=LOW:HIGH."""
    selection: dict[str, Any] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        low, ranged, high = value.partition(":")
        try:
            if name in selection:
                raise InputError(f"--select: {name} is given twice")
            if ranged:
                selection[name] = slice(
                    *(float(end) if end.strip() else None for end in (low, high))
                )
            else:
                selection[name] = [item.strip() for item in value.split(",")]  # numbers, or labels
        except InputError:
            raise
        except ValueError:
            forms = "NAME=VALUE, NAME=A,B,C or NAME=LOW:HIGH"
            raise InputError(f"--select {brief(text)}: expected {forms}") from None
    return selection


def parse_names(lists: Sequence[str] | None) -> list[str] | None:
    """Reads A,B and C. A comma within brackets or parentheses is part of a name."""
    names = list[str]()
    for text in lists or ():
        depth = 0
        for piece in text.split(","):
            names.append(f"{names.pop()},{piece}" if depth > 0 else piece)
            depth += sum(map(piece.count, "([")) - sum(map(piece.count, ")]"))
    return [name.strip() for name in names] or None


def selected(
    data: "xarray.Dataset", select: Selection | None, variables: Sequence[str] | None
) -> "xarray.Dataset":
    """No dimension is dropped by a selection, and the status is always kept."""
    for name, wanted in (select or {}).items():
        if name not in data.coords:
            advice = suggestion(str(name), map(str, data.coords))
            raise InputError(f"select: {brief(name)} is not a coordinate. {advice}")
        with within(f"select: {name}"):
            rows = np.flatnonzero(_matches(data[name].values, wanted))
        run = rows[-1] - rows[0] + 1 == len(rows)
        data = data.isel({data[name].dims[0]: slice(rows[0], rows[-1] + 1) if run else rows})
    if variables is None:
        return data
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names:
        if name not in data.data_vars:
            advice = suggestion(str(name), map(str, data.data_vars))
            raise InputError(f"variables: there is no {brief(name)}. {advice}")
    return data[list(dict.fromkeys([*names, STATUS]))]


def _matches(values: np.ndarray, wanted: Any) -> np.ndarray:
    if values.dtype.kind in "OUT":
        return _labelled(values.tolist(), wanted)
    if isinstance(wanted, slice):
        low = -np.inf if wanted.start is None else wanted.start
        high = np.inf if wanted.stop is None else wanted.stop
        if not (found := (values >= low) & (values <= high)).any():
            raise InputError(
                f"no value lies there. They run from {values.min():g} to {values.max():g}"
            )
        return found
    try:
        numbers = np.asarray(wanted, float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([])
    if not numbers.size:
        raise InputError(f"expected a number, a list or a slice, not {brief(wanted)}")
    found = np.zeros(len(values), bool)
    for number in numbers:
        nearest = values[np.argmin(abs(values - number))]
        if not abs(nearest - number) <= 1e-9 * abs(nearest):
            raise InputError(f"there is no value {number:g}. The nearest is {nearest.item()!r}")
        found |= values == nearest
    return found


def _labelled(labels: list[str], wanted: Any) -> np.ndarray:
    words = wanted if isinstance(wanted, list | tuple) else [wanted]
    for word in (word for word in words if word not in labels):
        raise InputError(f"there is no label {brief(word)}. {suggestion(str(word), labels)}")
    if not words:
        raise InputError("expected a label, or a list of them")
    return np.isin(labels, words)


@contextmanager
def reading_values() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"the data can't be read ({error}): see sweepax verify") from error
