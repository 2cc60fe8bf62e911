"""Values that come with labels, and how those stand to the labels of an index."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.subscripts import Labels


class Labelled(NamedTuple):
    values: np.ndarray
    labels: list[list[str] | None]  # along each axis, where any are given


def as_labels(names: Sequence[str], labels: Labels) -> list[Any]:
    """Spells the names as the index would: as numbers, or in its own capitals."""
    with suppress(ValueError):
        if not isinstance(labels[0], str):
            return [float(name.replace(",", ".")) for name in names]
    spelt = {str(label).lower(): label for label in labels}
    return [spelt.get(x.lower(), x) if len(spelt) == len(labels) else x for x in names]


def are_labels(names: Sequence[str], labels: Labels) -> bool:
    """Tells whether they are the index's own, in any order."""
    return len(names) == len(labels) and set(as_labels(names, labels)) == set(labels)


def counts(names: Sequence[str], first: int | None = None) -> bool:
    """Tells whether they only number the rows, from 0 or 1, as pandas, R and MATLAB do."""
    numbers = as_labels([name.lstrip("VX") for name in names], (0,))
    return any(numbers == [*range(k, k + len(names))] for k in (0, 1) if first in (None, k))


def check_shape(values: np.ndarray, labels: Sequence[Labels], advice: str = "") -> None:
    if values.shape != (shape := tuple(map(len, labels))):
        size, other = (" × ".join(f"{n:,}" for n in x) for x in (shape, values.shape))
        wanted = f"{size} values" if shape else "one number"
        raise InputError(f"expected {wanted}, not {other or 1}{advice}")
