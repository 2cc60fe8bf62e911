"""Closing in on the time at which a signal passes zero, one probe at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.system import choose, eps, larger, smaller

_SECANTS = 16  # after so many the root is not a simple one, and bisection takes over


class Bracket(NamedTuple):
    t: tuple[Array, Array]
    value: tuple[Array, Array]  # of opposite signs
    precision: Array
    tries: Array
    moved_start: Array  # in the latest try

    @classmethod
    def of(cls, t: tuple[Array, Array], value: tuple[Array, Array]) -> "Bracket":
        precision = larger(eps(t[1]) ** 0.75 * (t[1] - t[0]), 4 * eps(t[1]) * t[1])
        return cls(t, value, precision, jnp.zeros((), int), jnp.asarray(False))

    @property
    def closed(self) -> Array:
        return (self.value[1] == 0) | ~(self.t[1] - self.t[0] > self.precision)

    def guess(self) -> Array:
        """The secant's root, kept off the ends so that the bracket closes from both sides."""
        (start, end), (a, b) = self.t, self.value
        share = a / (a - b)
        share = jnp.where((share >= 0) & (share <= 1) & (self.tries < _SECANTS), share, 0.5)
        margin = smaller(self.precision, end - start) / 2
        return smaller(larger(start + share * (end - start), start + margin), end - margin)

    def narrowed(self, t: Array, value: Array) -> "Bracket":
        """The Illinois rule: an end that is kept twice running has its value halved."""
        (start, end), (a, b) = self.t, self.value
        short = jnp.sign(value) == jnp.sign(a)
        weight = jnp.where((self.tries > 0) & (short == self.moved_start), 0.5, 1)
        ends = choose(short, ((t, end), (value, weight * b)), ((start, t), (weight * a, value)))
        return Bracket(*ends, self.precision, self.tries + 1, short)
