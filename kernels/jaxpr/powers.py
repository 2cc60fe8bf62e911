"""The exponents whose powers are cheap."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

_LARGEST = 16  # a product of more factors has more rounding than a general power


def is_plain(exponent: float) -> bool:
    """Tells whether a few products and at most one root give its power."""
    return abs(exponent) <= _LARGEST and 2 * exponent % 1 == 0


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def plain_power(x: Any, exponent: float) -> Any:
    return lax.pow(x, np.asarray(exponent, x.dtype))


@plain_power.defjvp
def _derivative(exponent: float, args: Any, tangents: Any) -> Any:
    (x,), (dx,) = args, tangents
    slope = exponent * plain_power(x, exponent - 1) if exponent else 0
    return plain_power(x, exponent), dx * slope
