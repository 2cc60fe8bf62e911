from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_program
from numpy.testing import assert_allclose

from sweepax.kernels.analyses.final import final
from sweepax.kernels.analyses.statistics import statistics, summarising
from sweepax.kernels.analyses.trajectory import SampleTimes
from sweepax.kernels.context import Point
from sweepax.kernels.integrate import control
from sweepax.kernels.integrate.integrator import Integrator
from sweepax.kernels.integrate.interpolant import Interpolant, hermite, nested
from sweepax.kernels.integrate.loop import Observed, follow
from sweepax.kernels.integrate.methods.catalogue import METHODS
from sweepax.kernels.integrate.methods.method import Attempt
from sweepax.kernels.integrate.methods.runge_kutta import Tableau
from sweepax.kernels.integrate.observers import Sampling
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
        ("rodas5", 5, 3200),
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
    end = run_program(
        final(Integrator(SPIRAL, METHODS[name], control.FixedSteps())), values, backend
    )
    x, y = exact(40)
    assert METHODS[name].order == order
    assert slope_of(dt, np.hypot(end["x"] - x, end["y"] - y)) == pytest.approx(order, abs=0.2)


ADAPTIVE = [name for name, method in METHODS.items() if method.adaptive]
SHARES = np.linspace(0, 1, 21)


def one_step(name, h, system=SPIRAL, solution=exact, dense=False):
    """The step's error estimate, and its interpolant's largest error."""
    with jax.enable_x64(True):
        t, y = jnp.asarray(0.3), tuple(map(jnp.asarray, solution(0.3)))
        slope = system.rhs(Point({}), t, y)
        trial = METHODS[name].step(Attempt(system, Point({}), t, y, slope, t * 0 + h, dense=dense))
        times = 0.3 + h * SHARES
        errors = np.array(Interpolant(t, 1 / h, trial.terms())(times)) - solution(times)
        squares = [control.mean_square(error, (1.0,) * len(y)) for error in trial.errors]
        estimate = h * np.sqrt(control.combined_error(squares)) if squares else None
    return estimate, np.sqrt(np.square(errors).mean(0)).max()


@pytest.mark.parametrize("name", ADAPTIVE)
def test_order_of_the_error_estimate(name):
    steps = np.array([0.04, 0.02, 0.01])
    estimates = [one_step(name, h)[0] for h in steps]
    assert slope_of(steps, estimates) == pytest.approx(METHODS[name].error_order, abs=0.2)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        *[("euler", 1), ("heun", 2), ("rk4", 3), ("rodas", 3), ("rodas5", 4)],
        *[("rk4_adaptive", 4), ("tsit5", 4), ("dopri5", 4), ("dop853", 7)],
    ],
)
def test_order_of_the_interpolant(name, order):
    steps = np.array([0.04, 0.02, 0.01]) * (2 if order > 5 else 0.5)
    errors = [one_step(name, h)[1] for h in steps]
    assert METHODS[name].degree == order
    assert slope_of(steps, errors) == pytest.approx(order + 1, abs=0.25)


def following(rate):
    """A state that follows sin(3t) exactly, and is pulled back to it at this rate."""

    def rhs(point, t, y):
        return (3 * jnp.cos(3 * t) - rate * (y[0] - jnp.sin(3 * t)),)

    return replace(SPIRAL, rhs=rhs, nonnegative=(False,), shapes=()), lambda t: (np.sin(3 * t),)


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("problem", [(SPIRAL, exact), following(0), following(2)])
def test_an_interpolant_is_within_a_digit_of_the_error_estimate(name, problem):
    for h in (0.1, 0.05):
        estimate, error = one_step(name, h, *problem, dense=True)
        assert error < 10 * estimate


@pytest.mark.parametrize("rate", [1e2, 1e4, 1e8])
def test_a_stiff_step_counts_the_error_of_its_interpolant(rate):
    for h in (1.0, 0.3, 0.03):
        estimate, error = one_step("rodas", h, *following(rate), dense=True)
        assert estimate / 3 < error < 3 * estimate


def test_the_nested_form_holds_hermites_cubic():
    cubic = np.polynomial.Polynomial([2, -1, 5, 3])
    terms = hermite(cubic(0), cubic(1), cubic.deriv()(0), cubic.deriv()(1))
    np.testing.assert_allclose(nested(terms, SHARES), cubic(SHARES))
    np.testing.assert_allclose(nested((*terms, 7.0, 9.0), SHARES[[0, -1]]), cubic(SHARES[[0, -1]]))


def test_the_controller_shortens_after_a_large_error_within_its_bounds():
    squares = jnp.asarray([1e-30, 1e-4, 1.0, 1e4, 1e30, np.nan])
    factors = np.array(control.step_factor(control.rough_log2(squares), 0.0, 5))
    np.testing.assert_allclose(factors, [10, 2.04, 0.93, 0.43, 0.2, 0.2], rtol=0.08)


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


def test_statistics_and_samples_watch_one_run(backend):
    summaries = summarising(replace(SPIRAL, names=("x",)), (), ())
    system = summaries.added_to(SPIRAL)
    stepper = Integrator(system, METHODS["tsit5"], control.PIControl(automatic=True))
    ((key, observer),) = system.observers.items()
    sampling = Sampling(SPIRAL, SampleTimes(501, 0.01, whole=False), SPIRAL.observe)
    values = {"t_end": 6.0, "analysis.transient": 1.0, "solver.dt": 0.0, "solver.rtol": 1e-8}
    program = statistics(follow(Observed(stepper, key, observer(stepper)), sampling), summaries, ())
    found = run_program(program, values | {"solver.max_steps": [10**5] * 2}, backend)
    assert_allclose(found["x"][1], exact(np.linspace(1, 6, 501))[0], atol=1e-7)
    assert_allclose(found["x_max"], exact(np.linspace(1, 6, 10**6))[0].max(), atol=1e-7)
