"""Turns a system with algebraic constraints of index 1 into an ordinary one.

Wherever an algebraic state is read, Newton's method solves for it, so the constraints hold at every
stage and sample (the state space form: Hairer and Wanner, volume II, section VI.1). The state that
a run carries is only the guess, which keeps to one root. It moves at the rate that the implicit
function theorem gives, so the error control follows it too, and stops at a fold.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.equilibria.newton import MOST_STEPS, Newton
from sweepax.kernels.context import Point
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, eps

Field = Callable[[Point, Array, Vector], Vector]

_TIME, _STATES = "constraints.t", "constraints.y"  # in the point that Newton's method is given
_SINGULAR = 1e-3  # the share of a solution that rounding may spoil, before it counts as undecided


@dataclass(frozen=True, eq=False)
class Constraints:
    residuals: Field  # a number for each algebraic state
    pick: Callable[[Vector], Vector]  # gives those states
    put: Callable[[Vector, Vector], Vector]  # gives all the states, with new values for those

    def solved(self, point: Point, t: Array, y: Vector) -> Vector:
        """Gives the states that meet the constraints. If none do, the algebraic ones are NaN."""
        return self._solved(point, jnp.asarray(t, y[0].dtype), y)[0]

    def slopes(self, rhs: Field, point: Point, t: Array, y: Vector) -> Vector:
        """Gives `rhs` on the constraints, with the rates that keep the algebraic states on them."""
        t = jnp.asarray(t, y[0].dtype)
        y, inverse = self._solved(point, t, y)
        slopes = rhs(point, t, y)

        def corrected(rates: Vector) -> Vector:
            motion = jnp.ones_like(t), self.put(slopes, rates)
            drift = jax.jvp(partial(self.residuals, point), (t, y), motion)[1]
            return _corrected(rates, inverse, drift)

        rates = corrected(tuple(map(jnp.zeros_like, self.pick(y))))
        return self.put(slopes, corrected(lax.stop_gradient(rates)))

    def _solved(self, point: Point, t: Array, y: Vector) -> tuple[Vector, Array]:
        root, inverse = self._root(*lax.stop_gradient((Point(point.numbers), t, y)))
        residuals = self.residuals(point, t, self.put(y, root))
        return self.put(y, _corrected(root, inverse, residuals)), inverse

    @partial(jax.jit, static_argnums=0)  # traced once, however many formulas need it
    def _root(self, point: Point, t: Array, y: Vector) -> tuple[Vector, Array]:
        """Gives the root, and the inverse of the constraints' Jacobian there."""

        def residual(point: Point, z: Vector) -> Vector:
            return self.residuals(point, point[_TIME], self.put(point[_STATES], z))  # type: ignore[arg-type]

        def inverted(z: Vector) -> Array:
            jacobian = linearise(partial(residual, point), z)[1]
            solve = jacobian.solver()
            columns = lax.map(lambda b: jnp.stack(solve(tuple(b))), jnp.eye(len(z), dtype=t.dtype))
            # This measure of the condition has no units, of the states or of the constraints.
            condition = jnp.abs(columns * jacobian.matrix).sum(0).max()
            return jnp.where(condition * eps(t) < _SINGULAR, columns.T, jnp.nan)

        guess = self.pick(y)
        own = {name: x for name, x in point.items() if not name.startswith("solver.")}
        point = Point(own | {_TIME: t, _STATES: y, "solver.max_steps": jnp.asarray(MOST_STEPS)})
        free = System(None, None, None, None, (False,) * len(guess), True)  # type: ignore[arg-type]
        newton = Newton(free, residual)
        search = lax.while_loop(
            lambda search: search.status == Status.PENDING.value,
            partial(newton.step, point),
            newton.init(point, guess),
        )
        # In a branch, the choice of pivots isn't taken for a switch of the model.
        failed = jnp.full((len(guess),) * 2, jnp.nan, t.dtype)
        found = search.status == Status.OK.value
        return search.y, lax.cond(found, inverted, lambda _: failed, search.y)


def _corrected(root: Vector, inverse: Array, residuals: Vector) -> Vector:
    """Takes Newton's step from a root that is held still, which gives the root's derivatives."""
    return tuple(jnp.stack(root) - inverse @ jnp.stack(residuals))
