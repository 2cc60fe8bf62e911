from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_program

from sweepax.kernels.analyses.final import final
from sweepax.kernels.integrate import control
from sweepax.kernels.integrate.integrator import Fixed
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.kernels.integrate.methods.runge_kutta import Tableau, attempt, moved
from sweepax.kernels.system import System


def exact(t):
    """A spiral at an uneven speed: coupled, nonlinear and dependent on time."""
    radius, angle = (1 + 3 * np.exp(-2 * t)) ** -0.5, 3 * t + np.sin(t)
    return radius * np.cos(angle), radius * np.sin(angle)


def spiral(point, t, y):
    pull, turn = 1 - y[0] ** 2 - y[1] ** 2, 3 + jnp.cos(t)
    return pull * y[0] - turn * y[1], pull * y[1] + turn * y[0]


SPIRAL = System(
    start=lambda point: (jnp.full((), 0.5, float), jnp.zeros(())),
    rhs=spiral,
    observe=lambda point, t, y: {"x": y[0], "y": y[1]},
    admits=lambda point, y: jnp.asarray(True),
    nonnegative=(False, False),
    autonomous=False,
)


def slope_of(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("name", "order", "steps"),
    [
        ("euler", 1, 40_000),
        ("heun", 2, 40_000),
        ("rodas", 4, 8000),
        ("rk4", 4, 4000),
        ("rk4_adaptive", 4, 4000),
        ("tsit5", 5, 6400),
        ("dopri5", 5, 6400),
        ("dop853", 8, 640),
    ],
)
def test_order_of_convergence(name, order, steps, backend):
    dt = 40 / (steps * np.array([1, 1.25, 1.5]))  # short enough for the order, and above rounding
    values = {"solver.dt": dt, "t_end": 40.0, "solver.max_steps": 10**6}
    end = run_program(final(Fixed(SPIRAL, METHODS[name])), values, backend)
    x, y = exact(40)
    assert METHODS[name].order == order
    assert slope_of(dt, np.hypot(end["x"] - x, end["y"] - y)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.adaptive])
def test_order_of_the_error_estimate(name):
    method = METHODS[name]
    steps = np.array([0.04, 0.02, 0.01])
    with jax.enable_x64(True):
        t, y = jnp.asarray(0.3), tuple(map(jnp.asarray, exact(0.3)))
        take = method.attempt if name == "rodas" else partial(attempt, method)
        trial = jax.vmap(partial(take, SPIRAL, {}, t, y, spiral({}, t, y)))(jnp.asarray(steps))
        norm = jax.vmap(lambda error: control.mean_square(error, (1.0, 1.0)))
        squares = list(map(norm, trial.errors))
        estimate = steps * np.sqrt(control.combined_error(squares))
    assert slope_of(steps, estimate) == pytest.approx(method.error_order, abs=0.2)


@pytest.mark.parametrize("name", ["tsit5", "dopri5"])
def test_the_middle_of_a_step_is_within_its_error_estimate(name):
    method, steps = METHODS[name], np.array([0.04, 0.02, 0.01])
    with jax.enable_x64(True):
        t, y = jnp.asarray(0.3), tuple(map(jnp.asarray, exact(0.3)))
        trial = attempt(method, SPIRAL, {}, t, y, spiral({}, t, y), jnp.asarray(steps))
        middle = np.array(moved(y, steps, method.middle, trial.stages))
    errors = np.hypot(*(middle - exact(0.3 + steps / 2)))
    assert slope_of(steps, errors) == pytest.approx(5, abs=0.2)
    assert (errors < steps * np.hypot(*trial.errors[0])).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rough_logarithm_is_within_its_bound(dtype):
    x = np.geomspace(1e-30, 1e30, 1001).astype(dtype)
    with jax.enable_x64(True):
        level = control.rough_log2(jnp.asarray(x))
        np.testing.assert_allclose(level, np.log2(x), atol=0.09)
        np.testing.assert_allclose(control.rough_exp2(level), x, rtol=1e-4)
        assert control.rough_log2(-jnp.asarray(np.nan, dtype)) > 127


def test_a_mistyped_tableau_is_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        Tableau(order=2, a=((1.0,),), b=(0.5, 0.4))
    with pytest.raises(ValueError, match="one longer"):
        Tableau(order=2, a=((0.5, 0.5),), b=(0.5, 0.5))
    with pytest.raises(ValueError, match="sum to 0"):
        Tableau(order=2, a=((1.0,),), b=(0.5, 0.5), errors=((0.5, -0.4, 0),))
