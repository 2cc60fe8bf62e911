"""A switch in a state is located, tangents cross it, and sliding along it is followed."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

METHODS = [{}, {"method": "rodas"}, {"method": "rk4", "dt": 0.003}]
RELAY = inline({"x": "v", "v": "-x - 0.2*v + sign(v)"}, x=0, v=1)


def test_a_relay_clock_has_a_zero_exponent(backend):
    spec = analysed(RELAY, "lyapunov", transient=100, t_end=1100, exponents=2)
    data = run(spec, backend=backend)
    assert_allclose(data.lyapunov_spectrum, [0, -0.1], atol=1e-3)
    assert words(data, "regime") == ["periodic"]


@pytest.mark.parametrize("solver", METHODS)
def test_a_brief_stretch_of_a_state_is_not_stepped_over(solver):
    equations = {
        "x": "1",
        "window": "at < x < at + 1e-4",
        "near": "abs(x - at) < 1e-4",
        "tent": "max(0, 1 - abs(x - at)/2e-4)",
        "teeth": "mod(x, 1) < 1e-3",
        "root": "where(x < 1, sqrt(1 - x), 0)",
    }
    model = inline(equations, **dict.fromkeys(equations, 0), parameters={"at": 1})
    data = run(analysed(model, "final", {"at": [0.5, 7.77]}, solver, t_end=9.5))
    assert_allclose(
        [data.window, data.near, data.teeth], [[1e-4] * 2, [2e-4] * 2, [1e-2] * 2], rtol=1e-6
    )
    assert_allclose(data.tent, 2e-4, rtol=1e-6)
    assert_allclose(data.root, 2 / 3, rtol=1e-4 if "dt" in solver else 1e-5)


def resting_place(x, reach):
    """Each half swing is mirrored in the point at which the spring balances the friction."""
    while abs(x) > reach:
        x = 2 * np.sign(x) * reach - x
    return x


@pytest.mark.parametrize("solver", METHODS)
@pytest.mark.parametrize("friction", ["4.905*sign(v)", "4.905*((v > 0) - (v < 0))"])
def test_dry_friction_sticks(solver, friction):
    model = inline({"x": "v", "v": f"-40*x - {friction}"}, x=1, v=0)
    data = run(analysed(model, "final", {"x_init": [0.1, 0.5, 1]}, solver, t_end=10))
    assert_allclose(data.x, [resting_place(x, 4.905 / 40) for x in data.x_init.values], atol=1e-6)


def test_sliding_begins_and_ends(backend):
    """It is held at 0 while |t/2 - 2| < 1."""
    model = inline({"x": "t/2 - 2 - sign(x)"}, x=0.75)
    data = run(analysed(model, "trajectory", {"x_init": [2]}, t_end=8, samples=33), backend=backend)
    t = data.time
    down, up = 6 - 28**0.5, 2 + (2 - (6 - 28**0.5))  # x falls through 0, and comes back to it
    falling, under = 2 + t * (t / 4 - 3), (t - down) * (t - up) / 4
    right = np.select([t < down, t < up, t < 6], [falling, under, 0], (t - 6) ** 2 / 4)
    assert_allclose(data.x[0], right, atol=1e-8)


def test_a_thermostats_duty_and_rest():
    model = inline({"T": "4*on - T"}, T=0, outputs={"on": "T < 1"})
    data = run(analysed(model, "statistics", transient=1, t_end=5))
    assert_allclose([data.T_mean, data.on_mean], [1, 0.25], rtol=1e-8)
    assert_allclose(run(analysed(model, "steady_state")).T, 1, rtol=1e-8)


def test_endless_switching_has_a_status():
    rattling = inline({"x": "v", "v": "-v - sign(x)"}, x=1, v=0)
    assert words(run(analysed(rattling, "final", None, {"max_steps": 10**4}, t_end=99))) == [
        "sliding"
    ]


def test_a_state_that_sits_on_a_switch_stays_there():
    equations = {
        "x": "v",
        "v": "-x",
        "y": "w",
        "w": "-y",
        "z": "x > y",
        "n": "0",
        "r": "round(n/2)",
    }
    model = inline(equations, x=1, v=0, y=1, w=0, z=0, n=1, r=0)
    data = run(analysed(model, "final", t_end=50))
    assert (words(data), data.z, data.r) == (["ok"], 0, 0)
    assert data.steps < 2000
