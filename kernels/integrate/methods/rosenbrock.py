"""RODAS, the L-stable Rosenbrock method of order 4 (Hairer and Wanner, volume II, section VI.4)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.interpolant import Terms, nested
from sweepax.kernels.integrate.methods.method import (
    Attempt,
    Method,
    Row,
    Trial,
    slope_at,
    stage,
    weighed,
)
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.system import Vector, larger

_CHECKED = 0.25  # the share of a step at which the defect is taken. The middle is near a node


@dataclass(frozen=True)
class Rosenbrock(Method):
    """The method is stiffly accurate: its last stage is both its error and its last correction.

    Rows start at the second stage. The stages are rates, so that a step may have no length.
    """

    order: int
    error_order: int
    gamma: float
    a: tuple[Row, ...]
    coupling: tuple[Row, ...]
    c: Row
    drift: Row  # weights of the derivative by time
    dense: tuple[Row, ...]  # weights of the interpolant's terms beyond the chord
    degree: int

    implicit = True
    weighs_last_slope = False

    def step(self, attempt: Attempt) -> Trial:
        system, point, t, y, slope, h, gauge, dense, _ = attempt
        _, jacobian = linearise(lambda y: slope_at(system, point, t, y), y)
        sizes = tuple(jnp.abs(x) + h * jnp.abs(dx) for x, dx in zip(y, slope, strict=True))
        matrix = jacobian.holding(jacobian.identity / self.gamma - h * _finite(jacobian.entries))
        solve = matrix.solver(sizes if gauge else ())
        drift: Vector = ()
        if not system.autonomous:
            drift = jax.jvp(lambda t: slope_at(system, point, t, y), (t,), (jnp.ones_like(t),))[1]
        stages: list[Vector] = []
        for i, weight in enumerate(self.drift):
            if i:
                state = stage(y, h, self.a[i - 1], stages)
                slope = attempt.slope_at(self.c[i - 1], state)
                slope = stage(slope, 1, self.coupling[i - 1], stages)
            if drift:
                slope = stage(slope, h, (weight,), [tuple(map(_finite, drift))])
            stages.append(solve(slope))
        error = stages[-1]
        end = stage(state, h, (1.0,), [error])
        slope, measured = attempt.at_end(end)
        damping = tuple(1 / (1 + h * jnp.abs(_finite(own))) for own in jacobian.diagonal)

        def rates() -> Terms:
            rows = (*self.a[-1], 1.0), *self.dense
            return tuple(zip(*(weighed(row, stages) for row in rows), strict=True))

        def terms() -> Terms:
            return tuple((x, *(h * k for k in own)) for x, own in zip(y, rates(), strict=True))

        if dense:
            # A stiff state can be right at both ends of a step, however long, and wrong between.
            # The interpolant's defect, through the step's own matrix, estimates that error
            # (Steinebach, Rodas23W and Rodas5Pr, 2024).
            within = attempt.slope_at(_CHECKED, tuple(nested(own, _CHECKED) for own in terms()))
            defect = solve(tuple(dx - _rate(own) for dx, own in zip(within, rates(), strict=True)))
            error = tuple(map(larger, map(jnp.abs, defect), map(jnp.abs, error)))
        return Trial(system.clip(end), slope, (error,), terms, measured, damping)


def _rate(rates: Vector) -> Array:
    """Gives the slope of an interpolant where it is checked, from its terms per unit of time."""
    share = jnp.asarray(_CHECKED, rates[0].dtype)
    return jax.jvp(lambda s: nested((0 * rates[0], *rates), s), (share,), (jnp.ones_like(share),))[
        1
    ]


def _finite(derivative: Array) -> Array:
    """A root's derivative is infinite at zero. Without it the step is explicit, and can begin."""
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)

# fmt: off
RODAS = Rosenbrock(
    order=4,
    error_order=4,
    gamma=0.25,
    a=(
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _FIFTH,
        (*_FIFTH, 1.0),
    ),
    coupling=(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ),
    c=(0.386, 0.21, 0.63, 1.0, 1.0),
    drift=(0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0),
    dense=(
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
         1.025137723295662, 0),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
         -6.594389125716872, 0),
    ),
    degree=3,
)
# fmt: on
