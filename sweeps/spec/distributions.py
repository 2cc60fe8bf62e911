"""Reads a range of `[sample]` that names a continuous distribution of `scipy.stats`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.parser import constant
from sweepax.spec.values import BadKey, number

DISTRIBUTION = "distribution"
_EDGE = 2.0**-32  # Sobol's points can be exactly 0, whose quantile may be infinite

Distribution = dict[str, Any]
"""A distribution is its name, beside SciPy's own arguments."""


def distribution_in(table: Mapping[str, Any]) -> Distribution:
    """Checks the name and the arguments, and gives those as numbers."""
    name, arguments = table[DISTRIBUTION], {}
    shapes = (_family(name).shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", "scale"]
    takes = f"{name} takes {', '.join(keys[:-1])} and scale"
    for key, value in table.items():
        if key not in (DISTRIBUTION, *keys):
            raise BadKey(key, f"unknown key. {takes}")
        try:
            if key != DISTRIBUTION:
                arguments[key] = _argument(value)
        except ValueError as error:
            raise BadKey(key, str(error)) from None
    for key in (key for key in shapes if key not in table):
        raise BadKey(key, f"this key is required. {takes}")
    found = {DISTRIBUTION: name, **arguments}
    if np.isnan(_frozen(found).support()).any():
        given = ", ".join(f"{key} = {float(x):g}" for key, x in arguments.items())
        raise ValueError(f"there is no {name} with {given}. See scipy.stats.{name}")
    return found


def quantiles(distribution: Distribution, shares: np.ndarray) -> np.ndarray:
    """Turns shares that are even between 0 and 1 into values of the distribution."""
    with np.errstate(all="ignore"):
        values = _frozen(distribution).ppf(np.clip(shares, _EDGE, 1 - _EDGE))
    if not np.isfinite(values).all():
        raise InputError(f"this {distribution[DISTRIBUTION]} gives values that aren't finite")
    return values


def _argument(value: Any) -> float | str:
    """An infinite end, as `truncnorm` may have, is kept as text, since JSON has no such number."""
    if str(value) in ("inf", "-inf"):
        return str(value)
    return number(constant(value) if isinstance(value, str) else value)


def _family(name: Any) -> Any:
    from scipy import stats  # slow to import

    families = {k: x for k, x in vars(stats).items() if isinstance(x, stats.rv_continuous)}
    if isinstance(name, str) and name in families:
        return families[name]
    if isinstance(vars(stats).get(str(name)), stats.rv_discrete):
        raise BadKey(DISTRIBUTION, f"{name} is discrete. List such values in [sweep] or [points]")
    fault = f"scipy.stats has no continuous distribution {brief(name)}"
    raise BadKey(DISTRIBUTION, f"{fault}. {suggestion(str(name), families)}")


def _frozen(distribution: Distribution) -> Any:
    arguments = {key: float(x) for key, x in distribution.items() if key != DISTRIBUTION}
    return _family(distribution[DISTRIBUTION])(**arguments)
