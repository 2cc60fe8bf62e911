"""How an analysis tells an audit which of its results should agree between two runs."""

from typing import Any, NamedTuple

import numpy as np

from sweepax.models.kind import ModelKind


class Compared(NamedTuple):
    """Two runs agree in it to a small share of its size, plus its `floor` and its `margin`."""

    values: np.ndarray  # with the points on the first axis
    pathwise: bool = True  # it follows one path, and so can't be reproduced in chaos
    of: str | None = None  # the state or output whose units it has
    size: Any = None  # for each point. By default, the largest magnitude among its values
    floor: float = 1e-5  # a share of the scale of `of`, which covers its start and the other points
    margin: Any = 0.0  # for each point, in its own units
    creeps: bool = False  # it may not quite have arrived, as near a bifurcation


Comparison = dict[str, Compared]


def only_as_evidence_of_chaos(paths: Comparison) -> Comparison:
    """They show whether a point is sensitive to its start, and never count as changed."""
    return {name: x._replace(margin=np.inf) for name, x in paths.items() if x.pathwise}


def unwrapped(model: ModelKind) -> list[str]:
    """The states and outputs but for angles, whose samples' statistics jump as one wraps."""
    return [name for name in model.observed if name not in model.turns]


def per_point(values: np.ndarray) -> np.ndarray:
    """As floats, with a row for each point."""
    return np.asarray(values, float).reshape(len(values), -1)


def extremes(name: str, values: np.ndarray) -> Comparison:
    """The least and the greatest of each point's values, passing over NaN."""
    rows = per_point(values)
    size = np.fmax.reduce(np.abs(rows), 1)
    return {
        f"the {word} {name}": Compared(pick.reduce(rows, 1), False, name, size)
        for word, pick in (("least", np.fmin), ("greatest", np.fmax))
    }


def moments(name: str, values: np.ndarray) -> Comparison:
    """The mean and the deviation of each point's values, if none is NaN."""
    rows = per_point(values)
    size = np.abs(rows).max(1)
    return {
        f"the {word} of {name}": Compared(measure(rows, 1), False, name, size)
        for word, measure in (("mean", np.mean), ("deviation", np.std))
    }
