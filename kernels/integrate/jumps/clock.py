"""Draws the times at which reactions fire.

A waiting time follows from the point's key and the count of draws so far, and runs from the moment
of its draw. So a step that ends on a sample draws nothing, and changes no path.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels import random
from sweepax.kernels.context import ABSENT, Point


class Clock(NamedTuple):
    since: Array  # the time of the latest draw
    draws: Array
    lost: Array = ABSENT  # from that time by rounding, in float32
    window: Array = ABSENT  # the time for which rates that drift are bounded

    @classmethod
    def starting(cls, t: Array) -> "Clock":
        return cls(t, jnp.zeros((), np.uint32), t if t.dtype == np.float32 else ABSENT)

    def drawn(self, point: Point, rate: Array) -> tuple["Clock", Array]:
        """Gives the clock at the next firing at this total `rate`, and a uniform share of it."""
        key, dtype = random.stream(point, "reactions"), self.since.dtype
        chance, share = random.uniforms(key, random.counter(self.draws), dtype)
        wait = random.exponential(chance) / jnp.abs(rate)  # a rate of zero may have either sign
        if self.lost is None:
            return self._replace(since=self.since + wait, draws=self.draws + 1), share * rate
        # Kahan's summation, since late in a run a wait may be shorter than a rounding of the time.
        wait += self.lost
        due = self.since + jnp.maximum(wait, 0)
        lost = wait - (due - self.since)
        return self._replace(since=due, draws=self.draws + 1, lost=lost), share * rate

    def restarted(self, t: Array) -> "Clock":
        """Begins a new wait at `t`, which is exact since an exponential wait has no memory."""
        lost = ABSENT if self.lost is None else jnp.zeros_like(t)
        return self._replace(since=t, draws=self.draws + 1, lost=lost)
