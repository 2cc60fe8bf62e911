"""The polynomial that a step leaves behind, from which anything within the step is read.

Every method's has the nested form of Hairer, Nørsett and Wanner (Solving Ordinary Differential
Equations I, section II.6). With s the share of the step that is gone and r = 1 - s, it is

    c0 + s·(c1 + r·(c2 + s·(c3 + r·(c4 + s·(c5 + …)))))

So c0 and c1 make the chord, c2 and c3 set the slopes at the ends, and the rest changes neither.
"""

from typing import NamedTuple

from jax import Array

from sweepax.kernels.system import Vector

Terms = tuple[Vector, ...]
"""Holds c0, c1, … for each state."""


class Interpolant(NamedTuple):
    start: Array
    rate: Array  # 1 over the step's length
    terms: Terms

    def __call__(self, t: Array, since: Array | None = None) -> Vector:
        """Gives the states at `t` + `since`, a sum that is rounded too coarsely late in a run."""
        gone = t - self.start if since is None else (t - self.start) + since
        return tuple(nested(own, gone * self.rate) for own in self.terms)


def nested(terms: Vector, share: Array | float) -> Array:
    factors, value = (share, 1 - share), terms[-1]
    for k in reversed(range(len(terms) - 1)):
        value = terms[k] + factors[k % 2] * value
    return value


def hermite(a: Array, b: Array, first: Array, last: Array) -> Vector:
    """Gives the terms of the cubic from `a` to `b`, whose rates per step are `first` and `last`."""
    rise = b - a
    return a, rise, first - rise, 2 * rise - first - last
