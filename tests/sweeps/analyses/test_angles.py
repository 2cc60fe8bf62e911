import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

from sweepax import InputError

TURN, CENTRED = 2 * math.pi, ["-pi", "pi"]
CIRCLE = "x + drive - 1/(2*pi)*sin(2*pi*x)"
FORCED = {"x": "y", "y": "-y/2 - sin(x) + g*cos(2*t/3)"}
STROBE = {"every": "3*pi", "t_end": 3000, "samples": 16}


def adler(**keys):
    """It rests at asin(w) if |w| < 1, and otherwise turns at a mean speed of sqrt(w² - 1)."""
    keys = {"angles": {"x": CENTRED}, "x": 0} | keys
    return inline({"x": "w - sin(x)"}, parameters={"w": 2}, **keys)


def circle_map(equation=CIRCLE, **keys):
    keys = {"angles": {"x": [0, 1]}, "x": 0.1} | keys
    return inline({"x": equation}, kind="map", parameters={"drive": 0.5}, **keys)


def test_a_pendulum_that_goes_over_the_top_has_its_periods(backend):
    model = inline(FORCED, x=0.2, y=0, parameters={"g": 1}, angles={"x": CENTRED})
    sweep = {"g": [0.9, 1.07, 1.35, 1.45, 1.47]}
    data = run(analysed(model, "orbit", sweep, **STROBE | {"t_end": 6000}), backend=backend)
    assert data.period.values.tolist() == [1, 2, 1, 2, 4]
    assert (abs(data.x) <= math.pi).all()
    assert_allclose(abs(data.x_winding) * 3 * math.pi, [0, 0, 1, 1, 1], atol=0.02)


@pytest.mark.parametrize("equation", [CIRCLE, f"mod({CIRCLE}, 1)", f"mod({CIRCLE} + 0.5, 1) - 0.5"])
def test_the_circle_map_locks(equation):
    spec = analysed(circle_map(equation), "orbit", {"drive": [0.5, 1.05, -0.5]}, samples=8)
    spec["analysis"] |= {"transient": 500, "t_end": 1500}
    data = run(spec)
    assert data.period.values.tolist() == [2, 1, 2]
    assert_allclose(data.x_winding, [0.5, 1, -0.5], atol=1e-12)


@pytest.mark.parametrize("kind", ["steady_state", "stability"])
def test_a_whole_turn_an_iteration_is_rest(kind, backend):
    data = run(analysed(circle_map(), kind, {"drive": [1.05, 0.95]}), backend=backend)
    assert words(data) == ["ok", "ok"]
    assert_allclose(data.x, np.arcsin([0.05 * TURN, -0.05 * TURN]) / TURN % 1, atol=1e-7)


def test_a_long_run_keeps_its_accuracy():
    turns = 3000
    data = run(analysed(adler(), "final", t_end=turns * TURN / math.sqrt(3)))
    assert abs(data.x) < 1e-3


def test_float32_keeps_a_maps_digits():
    solver = {"dtype": "float32"}
    spec = analysed(circle_map(), "orbit", {}, solver, transient=100, t_end=2e6, samples=4)
    data = run(spec)
    assert (data.period, data.x_winding) == (2, 0.5)


@pytest.mark.parametrize(("level", "direction"), [("1", 1), ("pi", 0)])
def test_a_section_fires_once_a_turn(level, direction):
    keys = {"section": f"x - {level}", "direction": direction, "t_end": 100, "samples": 8}
    data = run(analysed(adler(x=0.5), "orbit", {"w": [2, -2]}, **keys))
    assert_allclose(np.diff(data.t_sample[0]), TURN / math.sqrt(3), rtol=1e-6)
    assert_allclose(np.cos(data.x[0]), math.cos({"pi": math.pi}.get(level) or int(level)), 1e-6)
    backwards = np.nan if direction else TURN / math.sqrt(3)
    assert_allclose(np.diff(data.t_sample[1]), backwards, rtol=1e-6)
    assert data.period.values.tolist() == [1, 1 - direction]


def test_an_event_fires_once_a_turn_and_its_reset_counts_as_winding(backend):
    events = [{"when": "x - 1", "reset": {"x": "x + 1"}}]
    model = inline({"x": "1"}, x=0, angles={"x": [0, 4]}, events=events)
    data = run(analysed(model, "trajectory", t_end=300, samples=2), backend=backend)
    assert data.events == 100
    assert_allclose(data.x_winding, 1 / 3, rtol=1e-9)


def test_equations_and_stop_see_the_wrapped_angle():
    """x' = 1 + x takes log 2 to cross [0, 1)."""
    model = inline({"x": "1 + x", "n": "1"}, x=0, n=0, angles={"x": [0, 1]})
    data = run(analysed(model, "final", t_end=20.5 * math.log(2)))
    assert_allclose(data.x, math.sqrt(2) - 1, atol=1e-5)
    data = run(analysed(model, "final", t_end=20, stop="n > 7 and x > 0.5"))
    assert 7 < data.t_final < 11 * math.log(2)


def test_statistics_are_circular(backend):
    """At w = 2 the density is ∝ 1/(2 - sin x), whose resultant points to π/2."""
    lap = TURN / math.sqrt(3)
    spec = analysed(adler(), "statistics", {"w": [2, 0.5]}, transient=10 * lap, t_end=30 * lap)
    data = run(spec, backend=backend)
    assert_allclose(data.x_mean, [math.pi / 2, math.pi / 6], rtol=1e-5)
    assert_allclose(data.x_std, [math.sqrt(-2 * math.log(2 - math.sqrt(3))), 0], atol=1e-5)
    assert_allclose(data.x_min, [-math.pi, math.pi / 6], rtol=1e-6)
    assert_allclose(data.x_max, [math.pi, math.pi / 6], rtol=1e-6)
    assert_allclose(data.x_winding, [1 / lap, 0], atol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        inline({"x": "0.1*cos(2*pi*t/4)*2*pi/4"}, x=7),
        inline({"x": "0.1*sin(2*pi*(t + 1)/4)"}, x=7, kind="map"),
    ],
)
def test_a_swing_across_the_cut_is_small(model):
    data = run(analysed(model | {"angles": {"x": [0, 1]}}, "statistics", t_end=40))
    assert_allclose([data.x_min, data.x_max], [0.9, 0.1], rtol=1e-5)
    assert_allclose(np.cos(TURN * data.x_mean), 1)
    assert_allclose(data.x_std, 0.1 / math.sqrt(2), rtol=0.03)


def test_regimes_on_a_circle_and_a_torus(backend):
    data = run(
        analysed(adler(), "lyapunov", {"w": [0.5, 2]}, transient=50, t_end=500), backend=backend
    )
    assert words(data, "regime") == ["equilibrium", "periodic"]
    sweep = {"drive": [1.05, 0.5]}
    data = run(
        analysed(circle_map(), "lyapunov", sweep, transient=200, t_end=1000), backend=backend
    )
    assert words(data, "regime") == ["equilibrium", "periodic"]


def test_two_phases_lock_or_fill_a_torus():
    equations = {"a": "1 + k*sin(b - a)", "b": "sqrt(2) + k*sin(a - b)"}
    model = inline(equations, a=0, b=1, parameters={"k": 0}, angles=dict.fromkeys("ab", CENTRED))
    data = run(analysed(model, "lyapunov", {"k": [0, 0.1, 1]}, transient=50, t_end=3000))
    assert words(data, "regime") == ["quasiperiodic", "quasiperiodic", "periodic"]


def test_a_threshold_finds_where_winding_begins():
    inner = {"kind": "statistics", "transient": 200, "t_end": 400}
    keys = {"parameter": "w", "between": [0, 2], "when": "x_winding > 0.1", "tolerance": 1e-3}
    data = run(analysed(adler(), "threshold", of=inner, **keys))
    assert_allclose(data.threshold, math.hypot(1, 0.1 * TURN), rtol=0.02)


def test_the_users_own_name_wins():
    with pytest.raises(InputError, match="already use the name 'x_winding'"):
        run(analysed(circle_map(outputs={"x_winding": "7 + 0*x"}), "statistics", t_end=10))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": {"z": [0, 1]}}, "model.angles: 'z' is not a state"),
        ({"angles": {"x": [1, 0]}}, "model.angles.x: expected the ends of one turn"),
        ({"angles": {"x": [1]}}, "model.angles.x: expected the ends of one turn"),
        ({"nonnegative": ["x"]}, "an angle can't be in model.nonnegative"),
        ({"kind": "field", "grid": {"shape": [8], "size": [1]}}, "model.angles: this key is for"),
        ({}, r'never gets past 3.14159\. .* when = "x - 3.14159'),
    ],
)
def test_bad_angles_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        run(analysed(adler() | change, "final", t_end=1, stop="abs(x) > pi"))


def pendulum_function(t, y, p):
    return y[1], -y[1] / 2 - jnp.sin(y[0]) + p["g"] * jnp.cos(2 * t / 3)


@pytest.mark.parametrize(
    ("equations", "kind", "keys"),
    [
        (FORCED, "orbit", STROBE),
        (pendulum_function, "orbit", STROBE),
        (FORCED, "lyapunov", {"transient": 300, "t_end": 1500}),
        (FORCED, "statistics", {"transient": 300, "t_end": 600}),
    ],
)
def test_a_winding_state_that_is_no_angle_gets_a_notice(equations, kind, keys):
    model = inline(equations, x=0.2, y=0, parameters={"g": 1})
    notice = r'^1 of 2 points \(g = 1.35\) .* write angles = \{ x = \["-pi", "pi"\] \}$'
    with pytest.warns(UserWarning, match=notice):
        run(analysed(model, kind, {"g": [0.9, 1.35]}, **keys))


def test_a_growing_map_has_no_period(backend):
    model = circle_map("x + 0.618034 - 0.5/(2*pi)*sin(2*pi*x)", angles={})
    with pytest.warns(UserWarning, match=r"angles = \{ x = \[0, 1\] \}"):
        assert run(analysed(model, "orbit", t_end=2e6, samples=8), backend=backend).period == 0


@pytest.mark.parametrize("growth", ["x + 1", "x + 1/x", "1.0000001*x"])
def test_a_state_that_merely_grows_has_no_period_and_no_notice(growth):
    model = inline({"x": growth, "z": "3.2*z*(1 - z)"}, kind="map", x=1, z=0.3)
    data = run(analysed(model, "orbit", {"x_init": [1, 1e4]}, t_end=4e6, samples=8))
    assert data.period.values.tolist() == [0, 0]


def test_a_cycle_beside_a_clock_is_neither_periodic_nor_at_rest():
    model = inline({"x": "-x + cos(t)", "c": "rate"}, x=0, c=1e4, parameters={"rate": 0})
    sweep = {"rate": [0, 1e-3, 1]}
    data = run(analysed(model, "orbit", sweep, every="2*pi", t_end=600, samples=4))
    assert data.period.values.tolist() == [1, 0, 0]
    model = inline(
        {"x": "3.2*x*(1 - x)", "c": "c + rate"}, kind="map", x=0.3, c=0, parameters={"rate": 0}
    )
    data = run(analysed(model, "lyapunov", sweep, transient=100, t_end=2000))
    assert words(data, "regime")[1:] == ["undecided"] * 2
