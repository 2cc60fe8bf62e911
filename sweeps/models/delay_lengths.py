"""Checks the values that a delay takes in a sweep, before anything runs."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sweepax.errors import InputError
from sweepax.expressions.expression import Expression
from sweepax.kernels.context import Point
from sweepax.kernels.jaxpr.tracing import precision
from sweepax.models.kind import ModelKind, Varied
from sweepax.spec.indices import Key
from sweepax.spec.schema import Spec

MOST_ITERATIONS = 10_000  # in a map's delay
_TRIED = 2**18  # combinations of swept values. A point that they miss is checked as it runs


def longest_delay(
    model: ModelKind, delay: Expression, spec: Spec, varied: Mapping[str, Varied]
) -> float:
    """Gives a delay's greatest value. A bad one is refused, if a single number is to blame."""
    reach = model.terms.reach([delay])
    used = {name: x for name, x in varied.items() if Key.of(name).name in reach}
    drawn = not reach.isdisjoint(model.formulas.randomness.draws)
    if model.discrete and (drawn or any(x.continuous for x in used.values())):
        how = "drawn at random" if drawn else "bisected"
        raise InputError(f"in a map it is a whole number, and can't be {how}")
    lengths = _lengths(model, delay, spec, used)
    if drawn:
        return 0
    with np.errstate(invalid="ignore"):
        good = np.isfinite(lengths) & (lengths >= 0)
        if model.discrete:
            good &= abs(lengths - lengths.round()) <= 8 * np.finfo(model.dtype).eps * lengths
    if not good.all() and (len(used) <= 1 or not good.any()):
        wanted = "a whole number from 0 up" if model.discrete else "0 or more"
        where = "".join(f" in {x.place}" for x in used.values() if len(used) == 1)
        raise InputError(f"it must be {wanted}, but comes to {lengths[~good][0]:g}{where}")
    longest = float(lengths[good].max())
    if model.discrete and longest > MOST_ITERATIONS:
        raise InputError(f"it comes to {longest:,.0f} iterations; the limit is {MOST_ITERATIONS:,}")
    return longest


def _lengths(
    model: ModelKind, delay: Expression, spec: Spec, used: Mapping[str, Varied]
) -> np.ndarray:
    most = max(2, int(_TRIED ** (1 / max(1, len(used)))))
    axes = (np.unique(x.values) for x in used.values())
    spread = (x[np.linspace(0, len(x) - 1, min(most, len(x))).round().astype(int)] for x in axes)
    grid = dict(zip(used, np.meshgrid(*spread), strict=True))
    columns = {name: x.ravel().astype(model.dtype) for name, x in grid.items()}
    numbers = dict.fromkeys(model.formulas.elements, 0.0) | model.model.parameters | spec.set
    fixed: dict[str, Any] = {name: np.asarray(x, model.dtype) for name, x in numbers.items()}
    fixed |= {
        name: np.zeros(x.shape, model.dtype) for name, x in model.formulas.randomness.draws.items()
    }

    def length(point: dict[str, jax.Array]) -> jax.Array:
        return model.evaluate([delay], Point(fixed | point), 0.0, ())[0]

    with precision(model.dtype):
        count = len(next(iter(columns.values()), [0]))
        lengths = np.asarray(jax.jit(jax.vmap(length, axis_size=count))(columns))
    if lengths.size > count:
        raise InputError("it must be one number for all the elements, and can't depend on an index")
    return lengths.ravel()
