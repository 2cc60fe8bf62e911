"""Sliding along several switches at once is followed where each has its own state."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

METHODS = [{}, {"method": "rodas"}, {"method": "rk4", "dt": 0.003}]


def test_each_block_sticks_and_slips_by_itself(backend):
    """u is held until t = 7, v until t = 4, and w for good. z adds up the frictions."""
    equations = {
        "u": "0.3 + t/10 - sign(u)",
        "v": "-t/4 - sign(v)",
        "w": "0.2 - 2*(w > 0) + (w <= 0)",
        "z": "sign(u) + 2*sign(v)",
    }
    model = inline(equations, u=0.1, v=0, w=0, z=0)
    data = run(analysed(model, "trajectory", t_end=9, samples=10), backend=backend).sel(time=[3, 9])
    t = data.time
    u, v = np.maximum(t - 7, 0) ** 2 / 20, -(np.maximum(t - 4, 0) ** 2) / 8
    z = (0.1 + 0.3 * t + t**2 / 20 - u) + 2 * (-(t**2) / 8 - v)
    assert_allclose([data.u, data.v, data.w, data.z], [u, v, 0 * t, z], atol=1e-7)


@pytest.mark.parametrize("solver", METHODS)
def test_blocks_on_springs_come_to_rest_where_each_would_alone(solver):
    equations = {"x": "v", "v": "-40*x - 4*sign(v)", "y": "w", "w": "-10*y - 1.5*sign(w)"}
    model = inline(equations, x=0.95, v=0, y=1, w=0)
    data = run(analysed(model, "final", {"y_init": [0.1, 0.5, 1]}, solver, t_end=10))
    assert_allclose(data.x, 0.05, atol=1e-6)
    assert_allclose(data.y, [0.1, -0.1, -0.1], atol=1e-6)


def test_many_blocks_that_start_at_rest_break_loose_in_turn():
    model = inline({"v[i]": "t - i*sign(v[i])"}, indices={"i": 40}, initial={"v[i]": 0})
    data = run(analysed(model, "final", t_end=20.5))
    assert_allclose(data.v, np.maximum(20.5 - data.i, 0) ** 2 / 2, atol=1e-6)


def test_two_thermostats_have_their_own_duties():
    outputs = {"on": "A < 1", "lit": "B < 3"}
    model = inline({"A": "4*on - A", "B": "5*lit - B + (A - B)/4"}, A=0, B=0, outputs=outputs)
    data = run(analysed(model, "statistics", transient=3, t_end=5))
    assert_allclose([data.on_mean, data.lit_mean], [0.25, 0.7], rtol=1e-7)


@pytest.mark.parametrize("kick", [1, -1])
def test_a_kick_frees_one_block_and_leaves_the_other(kick):
    events = [{"at": [3], "reset": {"u": f"u + {kick}"}}]
    model = inline({"u": "0.5 - sign(u)", "v": "0.2 - sign(v)"}, u=0.1, v=0.1, events=events)
    data = run(analysed(model, "final", t_end=3.5))
    assert_allclose([data.u, data.v], [kick + 0.5 * (0.5 - kick), 0], atol=1e-8)


def test_tangents_die_on_each_surface():
    model = inline({"u": "x/4 - sign(u)", "v": "x/5 - sign(v)", "x": "-x/10"}, u=0.1, v=0.2, x=1)
    data = run(analysed(model, "lyapunov", transient=5, t_end=60, exponents=3))
    assert_allclose(data.lyapunov, -0.1, atol=1e-6)
    assert (data.lyapunov_spectrum[1:] < -10).all()


@pytest.mark.parametrize(
    "equations",
    [
        {"u": "0.3 - sign(u) + sign(v)/4", "v": "0.1 - sign(v)", "z": "0"},
        {"u": "0.3 - sign(u)", "v": "0.1 - sign(v)", "z": "sign(u)*sign(v)"},
    ],
)
def test_switches_that_act_on_one_another_have_a_status(equations):
    data = run(
        analysed(inline(equations, u=0.3, v=1.8, z=0), "final", {"v_init": [1.8, 9]}, t_end=5)
    )
    assert words(data) == ["sliding", "ok"]
    assert_allclose(data.t_final, [2, 5], rtol=1e-8)
