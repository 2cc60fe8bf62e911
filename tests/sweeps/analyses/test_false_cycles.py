"""Rounding traps no orbit: it is freed in its last bits, or the point is unresolved."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

from sweepax.kernels.analyses import false_cycles

TENT, LOGISTIC = "2*min(x, 1 - x)", "4*x*(1 - x)"
UNIFORM = [0.5, 12**-0.5]  # a mean and a deviation


def mapping(equation, **keys):
    return inline({"x": equation}, kind="map", **{"x": 0.2345} | keys)


@pytest.mark.parametrize("kind", ["final", "steady_state", "trajectory", "lyapunov", "orbit"])
def test_the_tent_map_is_freed_unless_it_lands_exactly(kind):
    keys = {"samples": 501} if kind == "trajectory" else {}
    spec = analysed(mapping(TENT), kind, {"x_init": [0, 0.25, 0.2345, 3 / 64]}, t_end=500, **keys)
    assert (run(spec).x.values.reshape(4, -1)[:, -1] > 0).tolist() == [False, False, True, False]


@pytest.mark.parametrize("equation", [TENT, "mod(2*x, 1)", "mod(4*x, 1)"])
def test_a_freed_map_has_its_uniform_density(equation, backend):
    data = run(analysed(mapping(equation), "statistics", t_end=2e5), backend=backend)
    assert_allclose([data.x_mean, data.x_std], UNIFORM, atol=0.003)


def test_one_trapped_state_among_others_that_move():
    equations = {"x": TENT, "y": "y/2 + x + cos(t)", "n": "n + 1"}
    data = run(analysed(inline(equations, kind="map", x=0.3141, y=0, n=0), "statistics", t_end=1e5))
    assert_allclose([data.x_mean, data.x_std, data.y_mean], [*UNIFORM, 1], atol=0.01)
    assert data.n == 1e5


def test_no_float32_orbit_stays_on_zero():
    sweep = {"x_init": {"start": 0.1001, "stop": 0.2, "num": 40}}
    spec = analysed(mapping(LOGISTIC), "statistics", sweep, {"dtype": "float32"}, t_end=6000)
    assert_allclose(run(spec).x_mean, 0.5, atol=0.03)


def test_a_population_that_underflows_and_would_return_is_unresolved():
    ricker = mapping("x*exp(r*(1 - x))", parameters={"r": 1})
    data = run(analysed(ricker, "statistics", {"r": [4, 9]}, t_end=1e4))
    assert words(data) == ["ok", "unresolved"]
    assert_allclose(data.x_mean, [1, np.nan], atol=0.01)


def test_a_population_that_is_wiped_out_is_not():
    data = run(analysed(mapping("where(x > 10, 0, 3*x)"), "final", t_end=500))
    assert (words(data), data.x) == (["ok"], 0)


@pytest.mark.parametrize(
    ("model", "sweep"),
    [
        (mapping(LOGISTIC), {"x_init": [0, 0.25, 0.5, 0.75, 1, 0.3]}),
        (
            mapping("r*x*(1 - x)", parameters={"r": 3}),
            {"r": {"start": 0.5, "stop": 4, "num": 3000}},
        ),
        ("henon", {"a": {"start": 0.2, "stop": 1.4, "num": 3000}}),
        # It dies out after a chaotic transient, as it should.
        (mapping("4.01*x*(1 - x)", nonnegative=["x"]), {"x_init": [0.1, 0.2, 0.3, 0.4]}),
        # A species that is absent could invade, but stays absent.
        (inline({"x": "2.5*x*(1 - x)", "z": "3*z*(1 - z)"}, kind="map", x=0.1, z=0), {}),
    ],
)
def test_true_cycles_are_left_alone(model, sweep, monkeypatch):
    monkeypatch.setattr("sweepax.kernels.integrate.integrator._freed", pytest.fail)
    data = run(analysed(model, "final", sweep, t_end=3000))
    assert "notices" not in data.attrs and "unresolved" not in words(data)


def test_a_stable_point_where_a_nudge_leaps_needs_no_replay(monkeypatch, backend):
    monkeypatch.setattr(false_cycles, "_replayed", lambda *_: pytest.fail("it was replayed"))
    model = inline({"x": "1 + (x - 1)/2 + 1e5*(z - 1)", "z": "1 + (z - 1)/9"}, kind="map", x=2, z=2)
    data = run(analysed(model, "final", t_end=500), backend=backend)
    assert "notices" not in data.attrs
    assert_allclose([data.x, data.z], 1)


def test_a_map_that_loses_more_bits_than_can_be_filled_is_unresolved():
    spec = analysed(mapping("mod(16*x, 1)"), "statistics", None, {"dtype": "float32"}, t_end=1e7)
    assert words(run(spec)) == ["unresolved"]
