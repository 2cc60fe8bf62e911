"""The automatic step of a noisy flow keeps to its tolerance, and biases nothing."""

import numpy as np
from ensembles import assert_mean, ensemble
from helpers import inline

from sweepax.kernels.integrate.noise.control import Forecast

KUBO = inline({"x": "-y*(1 + xi) - x/2", "y": "x*(1 + xi) - y/2"}, noise=["xi"], x=1, y=0)


def test_an_undamped_rotation_keeps_its_energy_by_finer_steps_in_a_longer_run():
    data = ensemble(KUBO, "final", 2, sweep={"t_end": [50, 5000]})
    np.testing.assert_allclose(data.x**2 + data.y**2, 1, atol=0.02)
    short, long = (data.steps / data.t_end).mean("seed").values
    assert long > 5 * short


def test_so_does_an_oscillator_far_from_zero_that_a_damped_state_drives():
    equations = {"x": "3*v*(1 + z)", "v": "3*(1000 - x)*(1 + z)", "z": "-z + 0.3*xi"}
    data = ensemble(inline(equations, noise=["xi"], x=1001, v=0, z=0), "final", 4, t_end=500)
    np.testing.assert_allclose((data.x - 1000) ** 2 + data.v**2, 1, atol=0.02)


def test_a_damped_run_needs_no_finer_steps_however_long_it_is():
    model = inline({"x": "-x + xi"}, noise=["xi"], x=0)
    data = ensemble(model, "final", 4, sweep={"t_end": [1e3, 1e5]})
    short, long = (data.steps / data.t_end).mean("seed").values
    assert long < short < 20


def test_a_faint_noise_far_from_zero_has_its_variance():
    model = inline({"x": "1000 - x + 1e-3*xi"}, noise=["xi"], x=0)
    assert_mean((ensemble(model, "final", 40_000, t_end=40).x - 1000) ** 2, 1e-6 / 2)


def test_the_error_follows_the_tolerances():
    """The mean of the energy's error is the weak error, and chance adds little to it."""
    errors, steps = [], []
    for solver in ({"rtol": 0.05}, {"rtol": 0.005}, {"rtol": 0.005, "atol": 0.01}):
        data = ensemble(KUBO, "final", 500, solver, t_end=100)
        errors.append(abs(float((data.x**2 + data.y**2).mean()) - 1))
        steps.append(data.steps.mean())
    assert errors[0] < 2 * 0.05
    assert errors[1] < min(2 * 0.005, errors[0] / 4)
    assert steps[2] < steps[1] / 2


def test_eulers_automatic_step_keeps_to_its_tolerance():
    """Its stationary variance is 1/(2k - k²h)."""
    model = inline({"x": "-4*x + xi"}, noise=["xi"], x=0)
    assert_mean(ensemble(model, "final", 20_000, {"method": "euler"}, t_end=5).x ** 2, 1 / 8)


# Itô's integrals have a mean of zero. Steps that depend on their own noise would give them another.
MARTINGALES = inline(
    {"w": "xi", "m": "(1 + 3*exp(-(w/0.2)^2))*xi", "c": "tanh(3*w)*eta + tanh(3*c)*xi"},
    noise=["xi", "eta"],
    **{"w": 0.3, "m": 0, "c": 0},
)


def test_steps_that_are_rejected_for_what_they_could_meet_bias_no_mean():
    data = ensemble(MARTINGALES, "final", 20_000, {"rtol": 0.3}, t_end=4)
    assert data.steps.mean() > 100  # of which 64 would do if none were rejected
    assert_mean((data.w - 0.3) ** 2, 4)
    for martingale in (data.w - 0.3, data.m, data.c):
        assert_mean(martingale, 0)


def test_steps_that_are_rejected_for_their_noise_keep_it(monkeypatch):
    """Here any step that rises by over 0.2 is rejected. A fresh draw would give a mean near -4."""
    monkeypatch.setattr(
        Forecast, "is_belied", lambda self, terms, t, y, _: y[0] > self.step.y[0] + 0.2
    )
    data = ensemble(inline({"w": "xi"}, noise=["xi"], w=0), "final", 20_000, t_end=4)
    assert data.steps.mean() > 90
    assert_mean(data.w, 0)
    assert_mean(data.w**2, 4)
