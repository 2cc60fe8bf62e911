"""Decides what becomes of a nonnegative state of a noisy flow at zero.

Zero reflects it, unless its noise vanishes there, as that of sqrt(N)*xi does. Such a noise
overshoots zero at any step. To forget the overshoot adds mass at each visit, and under a weak
inflow that error hardly shrinks with the step. So it is kept as a debt, which is known as full
truncation: the equations and the results see zero until the inflow has repaid it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import first_in
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.brownian import Increments, bridge_reach
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.system import Vector, larger, smaller, some

_UNLIKELY = 20  # a bridge's chance is ignored below e to the minus this


class Ledger(NamedTuple):
    """Keeps a debt and a flag for every nonnegative state, by its index."""

    debts: dict[int, Array]
    reflected: dict[int, Array]  # whether it has been, under a noise that depends on it

    @classmethod
    def first(cls, y: Vector, guarded: Sequence[int]) -> "Ledger":
        debts = {i: jnp.zeros_like(y[i]) for i in guarded}
        return cls(debts, {i: jnp.zeros(x.shape, bool) for i, x in debts.items()})

    def less_debts(self, y: Vector) -> Vector:
        """Tells where a step starts. A state that an event has lifted from zero owes nothing."""
        return tuple(
            jnp.where(x > 0, x, -self.debts[i]) if i in self.debts else x for i, x in enumerate(y)
        )

    def bounded(
        self, terms: Terms, start: Position, reached: Vector, step: Increments
    ) -> tuple[Vector, "Ledger"]:
        """Gives the end of a step, with no nonnegative state below zero."""
        if not self.debts:
            return reached, self
        kicks = terms.diffusion(start.t, start.y, step.sign)
        near = {
            i: 2 * start.y[i] * reached[i] < _UNLIKELY * step.h * kicks[i] * kicks[i]
            for i in self.debts
        }
        y, reflected = lax.cond(
            some(near.values()),
            lambda: self._reflect(terms, start, reached, step, near, kicks),
            lambda: (terms.system.clip(reached), self.reflected),
        )
        debts = {
            i: _owed(debt, start.y[i], step.h * start.slope[i], jnp.where(y[i] > 0, 0, -reached[i]))
            for i, debt in self.debts.items()
        }
        return y, Ledger(debts, reflected)

    def _reflect(
        self,
        terms: Terms,
        start: Position,
        reached: Vector,
        step: Increments,
        near: dict[int, Array],
        kicks: Vector,
    ) -> tuple[Vector, dict[int, Array]]:
        """Raises a state by as much as its path dipped below zero in the step (Lépingle, 1995)."""
        edge = (jnp.where(near[i], 0, x) if i in near else x for i, x in enumerate(start.y))
        at_edge = terms.diffusion(start.t, tuple(edge), step.sign)
        y, size, reflected = list(reached), len(reached) - terms.system.tangents, {}
        for i, at in near.items():
            a, b, g = start.y[i], reached[i], at_edge[i]
            chance = brownian.chances(terms.point, f"dip of state {i}", start.steps, a)[0]
            lowest = (a + b) / 2 - bridge_reach(b - a, step.h * g * g, chance)
            touched = at & (lowest < 0) & (g != 0)
            y[i] = jnp.where(touched, b - lowest, b)
            reflected[i] = self.reflected[i] | (touched & (jnp.abs(kicks[i] / g - 1) > 1e-4))
            for tangent in range(i + size, len(y), size):  # paths that touch zero together merge
                y[tangent] = jnp.where(touched, 0, y[tangent])
        return terms.system.clip(tuple(y)), reflected


def _owed(debt: Array, start: Array, drift: Array, short: Array) -> Array:
    """What a negative `drift` takes from an empty state isn't owed."""
    held = (start <= 0) & (drift <= 0)
    return larger(jnp.where(held, smaller(debt, short), short + smaller(drift, 0)), 0)


def reflections(names: Sequence[str], point: Any, end: Position, results: Any) -> dict[str, Array]:
    """Doubts each reflection: such a noise mostly stands for births and deaths, which have none."""
    ledger = first_in(end.memory, Ledger)
    return {Doubt.REFLECTED.key(names[i]): x for i, x in ledger.reflected.items()}
