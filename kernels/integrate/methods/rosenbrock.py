"""RODAS, the L-stable Rosenbrock method of order 4 (Hairer and Wanner, volume II, section VI.4)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.methods.runge_kutta import Gauge, Row, Trial, slope_at, stage
from sweepax.kernels.linear.jacobian import linearise
from sweepax.kernels.program import Point
from sweepax.kernels.system import System, Vector


@dataclass(frozen=True)
class Rosenbrock:
    """A stiffly accurate method: its last stage is both its error and its last correction.

    Rows start at the second stage. The stages are rates, so that a step may have no length.
    """

    order: int
    gamma: float
    a: tuple[Row, ...]
    coupling: tuple[Row, ...]
    c: Row
    drift: Row  # weights of the derivative by time
    adaptive: bool = True

    @property
    def error_order(self) -> int:
        return self.order

    def attempt(
        self,
        system: System,
        point: Point,
        t: Array,
        y: Vector,
        slope: Vector,
        h: Array,
        gauge: Gauge | None = None,
    ) -> Trial:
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
                slope = slope_at(system, point, t + self.c[i - 1] * h, state)
                slope = stage(slope, 1, self.coupling[i - 1], stages)
            if drift:
                slope = stage(slope, h, (weight,), [tuple(map(_finite, drift))])
            stages.append(solve(slope))
        end = stage(state, h, (1.0,), stages[-1:])
        measured = gauge(t + h, end) if gauge else None
        slope = measured.values if measured else slope_at(system, point, t + h, end)
        damping = tuple(1 / (1 + h * jnp.abs(_finite(own))) for own in jacobian.diagonal)
        return Trial(system.clip(end), slope, (stages[-1],), measured, damping)


def _finite(derivative: Array) -> Array:
    """A root's derivative is infinite at zero. Without it the step is explicit, and can begin."""
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)

RODAS = Rosenbrock(
    order=4,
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
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
    c=(0.386, 0.21, 0.63, 1.0, 1.0),
    drift=(0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0),
)
