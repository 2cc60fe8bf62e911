"""The polynomial that stands for a quantity over one step of a flow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.system import larger, polynomial, total

_ROOT_STEPS = 5  # of Newton's, from the chord's root on a step that has been found smooth


class Quintic(NamedTuple):
    terms: list[Array]  # on a step that runs from -1 to 1, constant term first
    ends: tuple[Array, Array]  # its values there, free of the terms' rounding

    @classmethod
    def through(cls, values: Sequence[Array], rates: Sequence[Array]) -> "Quintic":
        """Takes them at the start, the middle and the end. Without the middle, it is a cubic."""
        (a, *middle, b), (first, last) = values, (rates[0], rates[-1])
        rise, bend, lean = (b - a) / 2, (last - first) / 4, (first + last) / 2
        if not middle:
            third = (lean - rise) / 2
            return cls([(a + b) / 2 - bend, rise - third, bend, third], (a, b))
        even, odd = (a + b) / 2 - values[1], rise - rates[1]
        fourth, fifth = bend - even, (lean - rates[1] - 3 * odd) / 2
        return cls([values[1], rates[1], even - fourth, odd - fifth, fourth, fifth], (a, b))

    @property
    def tail(self) -> Array | float:
        """Gives the size of its last two terms, which are small if it follows the quantity."""
        return total(map(jnp.abs, self.terms[4:])) if self.terms[4:] else 0.0

    @property
    def mean(self) -> Array:
        return self.terms[0] + 1 / 3 * self.terms[2] + 1 / 5 * self.terms[4]

    @property
    def variance(self) -> Array:
        """Adds up its parts along Legendre's polynomials."""
        _, c1, c2, c3, c4, c5 = self.terms
        parts = [
            (c1 + 3 / 5 * c3 + 3 / 7 * c5, 1 / 3),
            (c2 + 6 / 7 * c4, 4 / 45),
            (c3 + 10 / 9 * c5, 4 / 175),
            (c4, 64 / 11025),
            (c5, 64 / 43659),
        ]
        return total(norm * x * x for x, norm in parts)

    def may_turn(self) -> tuple[Array, Array]:
        """Is false for most steps, and true if it turns. Gives how far from the middle, too."""
        bend = jnp.abs(self.terms[2]) + 1.5 * jnp.abs(self.terms[3])
        bend += 2.5 * self.tail if self.terms[4:] else 0
        return jnp.abs(self.terms[1]) <= 2 * bend, 3 * bend

    def turns(self, steps: int = 1) -> list[tuple[Array, Array]]:
        """Gives the places and values at which its cubic part turns, after Newton's `steps`.

        One that lies outside the step, or doesn't exist, gives way to the middle.
        """
        first = _derivative(self.terms)
        second, (c, b, a) = _derivative(first), first[:3]
        root = jnp.sqrt(larger(b * b - 4 * a * c, 0))
        q = -(b + jnp.where(b < 0, -root, root)) / 2
        places = [c / q, q / a]
        for _ in range(steps):
            places = [s - polynomial(first, s) / polynomial(second, s) for s in places]
        places = [jnp.where(jnp.abs(s) <= 1, s, 0) for s in places]
        return [(s, polynomial(self.terms, s)) for s in places]

    def root(self) -> Array:
        """Finds where it passes zero, given that its ends lie on either side."""
        (a, b), slope = self.ends, _derivative(self.terms)
        s, low, high = (a + b) / (a - b), -jnp.ones_like(a), jnp.ones_like(a)
        for _ in range(_ROOT_STEPS):
            value = polynomial(self.terms, s)
            early = (value > 0) != (b > a)
            low, high = jnp.where(early, s, low), jnp.where(early, high, s)
            s -= value / polynomial(slope, s)
            s = jnp.where((s >= low) & (s <= high), s, (low + high) / 2)
        return s


def _derivative(terms: list[Array]) -> list[Array]:
    return [k * term for k, term in enumerate(terms) if k]
