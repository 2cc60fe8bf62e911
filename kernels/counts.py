"""Poisson and binomial numbers, which are exact however small or large their means are.

A small mean gets inversion, and a large one transformed rejection: PTRS (Hörmann, The transformed
rejection method for generating Poisson random variables, 1993) and BTRS (Hörmann, The generation of
binomial random variates, 1993). Their tests are in the saddle-point form (Loader, Fast and accurate
computation of binomial probabilities, 2000), since a difference of log-gammas loses every digit at
a large mean. Arguments outside a law's range give NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.random import Words
from sweepax.kernels.system import eps, larger, polynomial, smaller

_LARGE = 10  # the mean from which Hörmann's hats cover their laws
_STIRLING = 16, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)  # where its series serves, and it


def poisson(key: Words, mean: Array) -> Array:
    """The key and the mean have one shape, and each element has a key of its own."""
    valid = (mean >= 0) & (mean < jnp.inf)
    large = valid & (mean >= _LARGE)
    small = jnp.where(valid & ~large, mean, 0)
    found = _inverted(key, -small, lambda k: small / k)

    def rejection() -> Array:
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        hat = _Hat(mean, 0.43, -0.059 + 0.02483 * b, b, 1.1239 + 1.1328 / (b - 3.4))
        return hat.drawn(key, large, lambda k, excess: _log_poisson(k, mean, excess), found)

    return jnp.where(valid, rarely(large.any(), rejection, found, cheap=False), jnp.nan)


def binomial(key: Words, trials: Array, chance: Array) -> Array:
    valid = (trials >= 0) & (trials < jnp.inf) & (trials == jnp.floor(trials))
    valid &= (chance >= 0) & (chance <= 1)
    p = smaller(chance, 1 - chance)  # of the rarer outcome
    mean, rest = trials * p, trials * (1 - p)
    large = valid & (mean >= _LARGE)
    n, small = (jnp.where(valid & ~large, x, 0) for x in (trials, p))
    odds = small / (1 - small)
    found = _inverted(key, n * jnp.log1p(-small), lambda k: (n - (k - 1)) * odds / k)

    def weight(k: Array, excess: Array) -> Array:
        """The law is that of one of two Poisson numbers, given their sum."""
        return _log_poisson(k, mean, excess) + _log_poisson(trials - k, rest, -excess)

    def rejection() -> Array:
        deviation, mode = jnp.sqrt(mean * (1 - p)), jnp.floor(mean + p)
        b, peak = 1.15 + 2.53 * deviation, weight(mode, mode - mean)
        hat = _Hat(mean, 0.5, -0.0873 + 0.0248 * b + 0.01 * p, b, (2.83 + 5.1 / b) * deviation)
        return hat.drawn(key, large, lambda *at: weight(*at) - peak, found)

    rarer = rarely(large.any(), rejection, found, cheap=False)
    return jnp.where(valid, jnp.where(chance > 0.5, trials - rarer, rarer), jnp.nan)


def _inverted(key: Words, log_none: Array, ratio: Callable[[Array], Array]) -> Array:
    """Searches up from 0, given the log of its chance, and each chance over the one before.

    It compares the chance of a greater count, which keeps its digits when a count of 1 is rare.
    """
    u, some = _uniform(key, 0, log_none.dtype), -jnp.expm1(log_none)

    def going(k: Array, chance: Array, greater: Array) -> Array:
        # Once the chances are lost in rounding, what is left of `greater` is rounding too.
        return (u < greater) & (chance * ratio(k + 1) > eps(u) * some)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (k, chance, greater), goes = state, going(*state)
        chance = jnp.where(goes, chance * ratio(k + 1), 0)
        return k + goes, chance, greater - chance

    first = jnp.zeros_like(u), jnp.exp(log_none), some
    return lax.while_loop(lambda state: going(*state).any(), step, first)[0]


class _Hat(NamedTuple):
    """A uniform u within ±1/2 stands for the count (2a/(1/2 − |u|) + b)·u + mean + shift."""

    mean: Array
    shift: float
    a: Array
    b: Array
    height: Array

    def drawn(
        self, key: Words, wanted: Array, log_weight: Callable[..., Array], others: Array
    ) -> Array:
        """`log_weight` takes a count and its excess over the mean, which is known more finely."""
        whole = jnp.floor(self.mean)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, waiting, counts = state
            u, v = (_uniform(key, number + k, whole.dtype) for k in range(2))
            room, part = smaller(u, 1 - u), self.mean - whole
            offset = jnp.floor((2 * self.a / room + self.b) * (u - 0.5) + (part + self.shift))
            level = jnp.log(v * self.height / (self.a / (room * room) + self.b))
            taken = waiting & (level < log_weight(whole + offset, offset - part))
            return number + 2, waiting & ~taken, jnp.where(taken, whole + offset, counts)

        first = jnp.ones((), np.int32), wanted, others
        return lax.while_loop(lambda state: state[1].any(), attempt, first)[2]


def _log_poisson(k: Array, mean: Array, excess: Array) -> Array:
    """Gives the log of the chance of `k`, which is `mean` + `excess`."""
    v = excess / (0.5 * k + 0.5 * mean) / 2
    near = excess * v + k * (2 * v**3) * polynomial([1 / (2 * j + 3) for j in range(8)], v * v)
    deviance = jnp.where(jnp.abs(v) < 0.1, near, k * jnp.log(larger(k, 1) / mean) - excess)
    # What the log of k! has beyond k·log(k) − k.
    least, series = _STIRLING
    rest = (jnp.log(k) + math.log(2 * math.pi)) / 2 + polynomial(series, 1 / (k * k)) / k
    for j in range(least):
        rest = jnp.where(k == j, math.lgamma(j + 1) - j * math.log(max(j, 1)) + j, rest)
    return jnp.where(k >= 0, -deviance - rest, -jnp.inf)


def _uniform(key: Words, number: Any, dtype: Any) -> Array:
    """Draws from 64 bits, so that neither a rare count nor any of a wide law's is passed over."""
    high, low = random.threefry(key, random.counter(jnp.asarray(number)))
    return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
