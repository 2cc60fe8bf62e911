"""Molnár steady states in diffrax, one point after another, which is its fastest way on a CPU."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

SOLVERS = {"Tsit5": diffrax.Tsit5, "Dopri8": diffrax.Dopri8}


def slope(t, y, p):
    f1, m1, f2, m2 = y
    theta1, theta2, mu1, mu2, mu_f = p
    room = 1 - y.sum()
    sons1, sons2 = (1 - theta1) * f1, (1 - theta2) * f2
    return jnp.array(
        [
            room * theta1 * f1 * (m1 + m2) - mu_f * f1,
            room * (sons1 * (m1 + m2 / 2) + sons2 * m1 / 2) - mu1 * m1,
            room * theta2 * f2 * (m1 + m2) - mu_f * f2,
            room * (sons2 * (m1 / 2 + m2) + sons1 * m2 / 2) - mu2 * m2,
        ]
    )


def steady_states(solver, rtol, atol, tolerance):
    """A compiled function from points to their final densities."""

    def settle(point):
        theta1, _, mu1, _, mu_f, invader = point
        discriminant = 1 - 4 * (mu_f / theta1 + mu1 / (1 - theta1))
        crowding = jnp.where(discriminant >= 0, 2 / (1 - jnp.sqrt(discriminant)), 0)
        start = [mu1 / (1 - theta1) * crowding, mu_f / theta1 * crowding, invader, invader]
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            SOLVERS[solver](),
            t0=0,
            t1=1e7,
            dt0=0.1,
            y0=jnp.array(start),
            args=point[:5],
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
            event=diffrax.Event(lambda t, y, args, **_: abs(slope(t, y, args)).max() < tolerance),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        )
        return solution.ys[-1].sum()

    compiled = jax.jit(lambda points: jax.lax.map(settle, points))

    def run(points):
        with jax.enable_x64(True):
            return np.asarray(compiled(points))

    return run
