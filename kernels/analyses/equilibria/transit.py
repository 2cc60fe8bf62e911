"""Counts what is in transit among a flow's delays, as a part of any conserved total."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.delays.lags import Delays
from sweepax.kernels.system import System, Vector, total, zero_like

_PARTS = 256  # of a delay. A jump in the history costs at most one part's share of its effect


class InTransit(NamedTuple):
    """A total that a flow with delays conserves includes what has left a state and not yet arrived.

    If w·f(y, y, …) is 0 for all y, and each delayed value has a term of its own in w·f, then
    w·(y + the integral of those terms over their delays) is constant.
    """

    system: System

    def at_rest(self, point: Point, y: Vector) -> Vector:
        """Gives the states with what is in transit, if they have always been at `y`."""
        return self._added(point, y, lambda k, _: self._term(point, k, self._delays.present(y)))

    def at_start(self, point: Point) -> Vector:
        """Integrates over the history by Gauss and Legendre's rule, in equal parts."""
        delays, start = self._delays, self.system.start(point)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        shares = ((np.arange(_PARTS)[:, None] + (nodes + 1) / 2) / _PARTS).ravel()

        def mean(k: int, delay: Array) -> Vector:
            def term(share: Array) -> Vector:
                past = delays.history(point, -share * delay)
                return self._term(point, k, tuple(past[lag.source] for lag in delays.lags))

            each = np.tile(weights / 2 / _PARTS, _PARTS).astype(delay.dtype)
            terms = jax.vmap(term)(jnp.asarray(shares, delay.dtype))
            return tuple(jnp.tensordot(each, x, 1) for x in terms)

        return self._added(point, start[: delays.own], mean)

    def tangle(self, point: Point, y: Vector) -> tuple[Vector, Vector]:
        """Gives what the slopes have beyond those terms, from a past at `y`; and their sizes.

        A total that has any of it isn't conserved.
        """
        delays, t = self._delays, zero_like(y)
        now, then = self.system.start(point)[: delays.own], delays.present(y)
        other = tuple((a + b) / 2 for a, b in zip(now, y, strict=True))
        parts = [self.system.rhs(point, t, other + x) for x in (then, delays.present(other))]
        for k in range(len(delays.times(point))):
            parts += [self._term(point, k, x) for x in (delays.present(other), then)]
        signs = [1, -1] * (len(parts) // 2)
        columns = [*zip(*parts, strict=False)][: delays.own]
        rest = tuple(total(map(jnp.multiply, signs, own)) for own in columns)
        return rest, tuple(total(map(jnp.abs, own)) for own in columns)

    @property
    def _delays(self) -> Delays:
        return self.system.delays

    def _term(self, point: Point, k: int, values: Vector) -> Vector:
        """Gives the slopes at the start, but with these delayed `values` for the `k`th delay."""
        delays = self._delays
        now = self.system.start(point)[: delays.own]
        pairs = zip(delays.lags, values, delays.present(now), strict=True)
        delayed = tuple(x if lag.delay == k else usual for lag, x, usual in pairs)
        return self.system.rhs(point, zero_like(now), now + delayed)[: delays.own]

    def _added(self, point: Point, y: Vector, rate: Callable[[int, Array], Vector]) -> Vector:
        for k, delay in enumerate(self._delays.times(point)):
            y = tuple(x + delay * dx for x, dx in zip(y, rate(k, delay), strict=True))
        return y
