"""Keeps a recorded spec small, however long the axes and arrays that it lists."""

import hashlib
from typing import Any

import numpy as np

_MOST_VALUES = 10_000
_MOST_CHARACTERS = 10_000  # in a label


def condensed(record: dict[str, Any]) -> dict[str, Any]:
    """A long axis becomes its length and a digest, since its coordinate holds the values."""
    sweep = {name: _axis(axis) for name, axis in record.get("sweep", {}).items()}
    labels = {
        key: text[:_MOST_CHARACTERS]
        for key in ("name", "description", "citation")
        if (text := record["model"].get(key))
    }
    return {**record, "model": record["model"] | labels, "sweep": sweep}


def recorded(value: Any) -> Any:
    """Gives an array as lists, or if it is large as its shape and a digest."""
    if not isinstance(value, np.ndarray):
        return value
    small = value.size <= _MOST_VALUES
    return value.tolist() if small else {"shape": list(value.shape), "digest": _digest(value)}


def _digest(values: Any) -> str:
    return hashlib.sha256((np.array(values, float) + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _axis(axis: Any) -> Any:
    if not isinstance(axis, list) or len(axis) <= _MOST_VALUES:
        return axis
    return {"num": len(axis), "digest": _digest(axis)}
