"""Whether a step could hide a crossing, from each signal's values and rates at its ends.

The cubic through them lies within the hull of its Bernstein coefficients. The look before the
step gives the cubic's error, by which the hull is widened.
"""

from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.system import eps

_CAUTION = 3  # times the estimated error


class Look(NamedTuple):
    """Every signal at one moment."""

    t: Array
    value: Array
    rate: Array


def is_resolved(
    before: Look, start: Look, end: Look, bounds: tuple[Array, Array], allowance: Array
) -> Array:
    """Whether every signal stays within its bounds, or is monotone and crosses each just once."""
    h = end.t - start.t
    rise, first, last = end.value - start.value, start.rate * h, end.rate * h
    error = _CAUTION / 10 * _error(before, start, h, rise, first, last)
    # Of the cubic written as a quintic, as rises from the start. The middle two bear the error.
    middle = 0.3 * rise + 0.2 * first - 0.1 * last, 0.7 * rise + 0.1 * first - 0.2 * last
    rises = 0.2 * first, *middle, rise - 0.2 * last, rise
    gaps = rises[0], *(b - a for a, b in pairwise(rises))
    doubts = [weight * error for weight in (0, 1, 2, 1, 0)]
    rising, falling = (
        reduce(
            jnp.logical_and, (way * gap >= doubt for gap, doubt in zip(gaps, doubts, strict=True))
        )
        for way in (1, -1)
    )
    least = reduce(jnp.minimum, (rises[0], jnp.minimum(*middle) - error, *rises[3:]))
    most = reduce(jnp.maximum, (rises[0], jnp.maximum(*middle) + error, *rises[3:]))
    low, high = bounds
    leaves = (start.value + least < low - allowance) | (start.value + most > high + allowance)
    leaves &= (rise != 0) | (first != 0) | (last != 0)  # it may rest on a level
    brief = h <= eps(h) ** 0.75 * end.t
    return (rising | falling | ~leaves | ~jnp.isfinite(most - least)).all() | brief


def hides_peak(start: Look, end: Look, bounds: tuple[Array, Array], allowance: Array) -> Array:
    """No cubic follows a signal over a sharp peak, such as the corner of `abs`."""
    h, (low, high) = end.t - start.t, bounds
    ends = start.value, start.rate * h, end.value, end.rate * h
    return leaps_peak(*ends, low - allowance, high + allowance).any()


def leaps_peak(a: Array, first: Array, b: Array, last: Array, low: Any, high: Any) -> Array:
    """Whether a signal that turns, perhaps at a corner, could pass a bound between its ends."""

    def beyond(x: Array) -> Array:
        return (x < low) | (x > high)

    turns = (first * jnp.sign(last) <= 0) & ~beyond(a) & ~beyond(b)
    return turns & (beyond(a + first) | beyond(b - last))


def _error(before: Look, start: Look, h: Array, rise: Array, first: Array, last: Array) -> Array:
    """A bound on e, if the signal is the cubic plus s²(1 - s)²·e(s) and e is a straight line."""
    back = (start.t - before.t) / h
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    miss = before.value - start.value + back * (first - back * (square - back * cube))
    slant = before.rate * h - first + back * (2 * square - 3 * back * cube)
    inverse = 1 / (back * (1 + back))
    slope = slant + 2 * miss * (1 + 2 * back) * inverse
    error = (jnp.abs(miss) + jnp.abs(slope) * (1 + back)) * inverse**2
    return jnp.where((back > 1 / 16) & jnp.isfinite(error), error, 0)
