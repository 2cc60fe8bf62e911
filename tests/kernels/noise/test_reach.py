"""A path on flat ground doesn't leap into a wall or across a boundary. Each starts where the
derivatives say nothing of what is to come, and has a long run in which to take long steps."""

import numpy as np
import pytest
from ensembles import assert_mean, ensemble
from helpers import inline
from scipy.special import gamma


def test_a_path_between_steep_walls_has_boltzmanns_distribution(backend):
    model = inline({"x": "-10*x^19 + xi"}, noise=["xi"], x=0)
    data = ensemble(model, "final", 400, backend=backend, t_end=4)
    assert_mean(data.x**2, gamma(3 / 20) / gamma(1 / 20))


def test_dry_friction_gives_laplaces_distribution():
    model = inline({"x": "-sign(x) + xi"}, noise=["xi"], x=0)
    data = ensemble(model, "statistics", 500, transient=20, t_end=1020)
    assert_mean(data.x_std**2, 1 / 2, bias=0.01)
    assert data.x_max.max() < 12


def test_a_particle_that_flies_at_a_wall_keeps_its_temperature():
    wall = "100*(max(x - 1, 0) + min(x + 1, 0))"
    model = inline({"x": "v", "v": f"-0.1*v - {wall} + sqrt(0.2)*xi"}, noise=["xi"], x=0, v=0)
    data = ensemble(model, "final", 4000, t_end=100)
    assert_mean(data.v**2, 1)
    assert abs(data.v).max() < 5


@pytest.mark.parametrize(
    ("stop", "dtype", "mean"),
    [
        ("x^2 + y^2 > 1", "float32", 1 / 2),
        ("cos(x) < 0", "float64", np.pi**2 / 4),
        ("floor(abs(x)) >= 1", "float64", 1),
    ],
)
def test_the_time_to_leave_a_region(stop, dtype, mean):
    model = inline({"x": "xi", "y": "eta"}, noise=["xi", "eta"], x=0, y=0)
    data = ensemble(model, "final", 10_000, {"dtype": dtype}, stop=stop, t_end=1e5)
    assert_mean(data.t_final, mean)


def test_a_jump_where_the_noise_dies_away_is_reached():
    harvested = inline({"x": "-(x > 0) + sqrt(x)*xi"}, noise=["xi"], nonnegative=["x"], x=1)
    assert not ensemble(harvested, "final", 200, t_end=20).x.any()


def test_a_rate_that_rises_smoothly_and_levels_off():
    model = inline({"x": "-(1 + tanh(t - 25))*5*x + xi"}, noise=["xi"], x=0)
    assert_mean(ensemble(model, "final", 1000, {"max_steps": 10**5}, t_end=50).x ** 2, 1 / 20)


RAMP = {"x": [0, 50, 50.1, 50.2, 100], "y": [0, 0, 100, 0, 0]}
DOSE = [{"at": [50], "reset": {"on": 1}}, {"at": [50.1], "reset": {"on": 0}}]


@pytest.mark.parametrize(
    ("rate", "keys"),
    [
        ("100*(50 < t < 50.1)", {}),
        ("k(t)", {"tables": {"k": RAMP}}),
        ("100*on", {"events": DOSE}),
    ],
)
def test_a_fast_decay_that_is_switched_on_late(rate, keys):
    equations = {"x": f"-{rate}*x", "w": "xi", "on": 0}
    data = ensemble(inline(equations, noise=["xi"], x=1, w=0, on=0, **keys), "final", 8, t_end=60)
    np.testing.assert_allclose(np.log(data.x), -10, rtol=0.002)


def test_a_strong_noise_that_is_switched_on_late():
    model = inline({"x": "3*(t > 50)*x*xi"}, noise=["xi"], x=1)
    data = ensemble(model, "final", 2000, t_end=52)
    assert data.x.min() > 0
    assert_mean(np.log(data.x), -9)


def test_the_drift_does_not_carry_a_path_through_a_narrow_stop():
    model = inline({"x": "1 + 0.001*xi"}, noise=["xi"], x=0)
    assert_mean(ensemble(model, "final", 100, stop="abs(x - 300) < 1", t_end=1000).t_final, 299)


@pytest.mark.parametrize(
    "barrier", ["100*(x - 30)*exp(-((x - 30)/0.2)^2)", "-0.0003/(0.0001 + (x - 30)^2)"]
)
def test_a_narrow_barrier_holds_every_path(barrier):
    """By Kramers's formula, the rates of escape are below exp(-100)."""
    model = inline({"x": f"1 + {barrier} + 0.02*xi"}, noise=["xi"], x=0)
    assert abs(ensemble(model, "final", 16, t_end=100).x - 29.8).max() < 0.3


def test_no_point_misses_a_pulse(backend):
    pulse = "exp(-((t - t0)/0.05)^2)/0.05"
    model = inline({"x": f"{pulse} - 0.001*x + 1e-4*xi"}, noise=["xi"], x=0, parameters={"t0": 1})
    sweep = {"t0": {"start": 100, "stop": 900, "num": 50}}
    data = ensemble(model, "final", 1, sweep=sweep, backend=backend, t_end=1000)
    assert abs(data.x - np.pi**0.5 * np.exp(-0.001 * (1000 - data.t0))).max() < 0.02


def test_a_pulse_of_noise():
    model = inline({"x": "exp(-((t - 333)/0.01)^2)*xi"}, noise=["xi"], x=0)
    assert_mean(ensemble(model, "final", 2000, t_end=1000).x ** 2, 0.01 * (np.pi / 2) ** 0.5)


def test_a_narrow_window_between_two_switches():
    equations = {"x": "1 + 0.001*xi", "y": "100*(x > 50)*(x < 50.01)"}
    data = ensemble(inline(equations, noise=["xi"], x=0, y=0), "final", 32, t_end=100)
    assert_mean(data.y, 1, bias=0.005)


@pytest.mark.parametrize(
    ("strength", "start", "above"),
    [("where(x > 100, 0.05, 0.6)*x", 100, 0.9031), ("where(x > -1000, 3, 1)", -1000, 1 / 4)],
)
def test_a_jump_in_the_strength_of_the_noise(strength, start, above):
    """The first is from Kolmogorov's backward equation, and the second has a closed form."""
    data = ensemble(inline({"x": f"{strength}*xi"}, noise=["xi"], x=start), "final", 1000, t_end=1)
    assert_mean(data.x > start, above)


def test_particles_in_a_layered_column_stay_well_mixed():
    """A uniform start is stationary. Long steps pile particles up in the calm layer."""
    tables = {
        "K": {"x": [0, 0.5, 9.5, 10, 20], "y": [1e-4, 1e-2, 1e-2, 1e-4, 1e-4], "periodic": 20},
        "dK": {"x": [0, 0.5, 9.5, 10], "y": [0.0198, 0, -0.0198, 0], "periodic": 20},
    }
    tables["dK"]["interpolate"] = "step"
    model = inline({"z": "dK(z) + sqrt(2*K(z))*xi"}, noise=["xi"], z="20*uniform()", tables=tables)
    assert_mean(ensemble(model, "final", 500, t_end=10_000).z % 20 > 10, 1 / 2)


def test_so_do_those_under_a_smooth_but_steep_profile():
    terms = {"K": "0.505 + 0.495*tanh(8*sin(z))", "dK": "3.96*cos(z)*(1 - tanh(8*sin(z))^2)"}
    model = inline({"z": "dK + sqrt(2*K)*xi"}, noise=["xi"], z="2*pi*uniform()", define=terms)
    assert_mean(np.sin(ensemble(model, "final", 500, t_end=30).z) < 0, 1 / 2)


def test_fast_and_narrow_outputs_are_followed():
    outputs = {"wave": "sin(2*pi*t)", "spike": "exp(-((clock - 700)/0.01)^2)"}
    equations = {"x": "-0.01*x + 0.01*xi", "clock": 1}
    model = inline(equations, noise=["xi"], x=1, clock=0, outputs=outputs)
    data = ensemble(model, "statistics", 1, t_end=1000)
    np.testing.assert_allclose([data.wave_std**2, data.wave_max], [[0.5], [1]], rtol=0.005)
    np.testing.assert_allclose(data.spike_mean, 1e-5 * np.pi**0.5, rtol=0.01)
    np.testing.assert_allclose(data.spike_max, 1, rtol=0.01)


@pytest.mark.parametrize(
    ("stop", "root"),
    [
        ("x*sin(x)^20 > 300", 300.019546),
        ("cos(3*x) > 0.9999 and x > 500", (478 * np.pi - np.arccos(0.9999)) / 3),
    ],
)
def test_a_stop_that_holds_for_a_moment_in_each_turn(stop, root):
    model = inline({"x": "1 + 0.01*xi"}, noise=["xi"], x=0)
    np.testing.assert_allclose(
        ensemble(model, "final", 32, stop=stop, t_end=1000).x, root, atol=1e-4
    )
