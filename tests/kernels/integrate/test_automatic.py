"""The default method notices stiffness, and the default limit on steps allows for long runs."""

import jax
import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sweepax
from sweepax.kernels import retrying
from sweepax.kernels.integrate.methods.rosenbrock import Rosenbrock

KINETICS = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - k*b^2", "c": "k*b^2"}
ROBERTSON = inline(KINETICS, a=1, b=0, c=0, parameters={"k": 3e7})
RELAXING = inline({"x": "k*(y - x)", "y": "-y/100"}, x=0, y=1, parameters={"k": 1})


def robertson(times):
    def slope(t, y):
        gain, loss = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-gain, gain - loss, loss]

    solved = solve_ivp(slope, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-16)
    return solved.y


def test_stiff_kinetics_need_no_setting(backend):
    data = run(analysed(ROBERTSON, "trajectory", t_end=1e4, samples=21), backend=backend)
    assert_allclose([data.a, data.b, data.c], robertson(data.time.values), rtol=1e-6)
    assert data.steps < 2000


def test_a_point_is_the_same_whatever_its_neighbours_are():
    rates = [0.1, 1e9, 2, 1e5]
    mixed = run(analysed(RELAXING, "final", {"k": rates}, t_end=100))
    assert_allclose(mixed.x, (np.exp(-1) - np.exp(-100 * mixed.k)) / (1 - 0.01 / mixed.k), 1e-7)
    stiff = run(analysed(RELAXING, "final", {"k": rates[1::2]}, t_end=100))
    explicit = run(analysed(RELAXING, "final", {"k": rates[::2]}, {"method": "tsit5"}, t_end=100))
    assert mixed.steps.values.tolist() == np.ravel([explicit.steps, stiff.steps], "F").tolist()
    assert (mixed.x[1::2] == stiff.x).all()


def test_a_sweep_that_is_not_stiff_traces_no_implicit_step(monkeypatch):
    monkeypatch.delattr(Rosenbrock, "step")
    assert words(run(analysed("lorenz", "final", {"rho": [15, 28, 200]}, t_end=300))) == ["ok"] * 3


def test_it_changes_back_when_the_stiffness_has_passed():
    """The oscillator is the same throughout, and costs an implicit method twice the steps."""
    equations = {"x": "v", "v": "-x", "z": "1e7*exp(-3*t)*(2 - z)"}
    spec = analysed(inline(equations, x=1, v=0, z=1), "final", t_end=400)
    data, implicit = run(spec), run(spec | {"solver": {"method": "rodas"}})
    assert_allclose(data.x, np.cos(400), atol=1e-5)
    assert data.steps < 0.6 * implicit.steps


def test_a_stiff_run_has_its_events_statistics_and_exponent():
    events = [{"when": "y < 0.5", "reset": {"y": 1}}]
    model = inline({"x": "1e8*(y - x)", "y": "-y"}, x=1, y=1, events=events)
    data = run(analysed(model, "statistics", transient=0, t_end=10.5 * np.log(2)))
    mean = (10 * 0.5 + 1 - 0.5**0.5) / (10.5 * np.log(2))
    assert_allclose([data.events, data.x_mean, data.x_min], [10, mean, 0.5], rtol=1e-6)
    model = inline({"x": "1e6*(y - x)", "y": "-y/100", "z": "-z"}, x=0, y=1, z=1)
    data = run(analysed(model, "lyapunov", None, {"max_steps": 10**5}, transient=20, t_end=100))
    assert_allclose(data.lyapunov, -0.01, rtol=1e-3)


def test_a_stiff_run_comes_to_rest_and_can_be_inspected():
    model = inline({"x": "1e6*(y - x)", "y": "(1 - y)/100"}, x=0, y=0)
    data = run(analysed(model, "steady_state"))
    assert words(data) == ["ok"]
    assert_allclose(data.x, 1, rtol=1e-5)
    path = sweepax.inspect(data)
    assert_allclose(path.y, -np.expm1(-path.time / 100), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "rodas"])
def test_a_stiff_term_may_have_a_short_delay(method):
    equations = {k: x.replace("1e4*b", "1e4*delay(b, tau)") for k, x in KINETICS.items()}
    model = inline(equations, a=1, b=0, c=0, parameters={"k": 3e7, "tau": 0})
    data = run(analysed(model, "final", {"tau": [0, 1e-9, 1e-6]}, {"method": method}, t_end=1000))
    assert_allclose(data.a, robertson([1000])[0, 0], rtol=1e-6)
    assert (data.steps < 3000).all()


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_a_long_first_step_excuses_no_instability(rate):
    """Both states start at zero, so nothing tells the first step how fast x is."""
    model = inline({"x": f"{rate}*(y - x)", "y": "1e-4"}, x=0, y=0)
    solver = {"method": "tsit5", "dt": 10}
    data = run(analysed(model, "trajectory", None, solver, t_end=0.1))
    assert_allclose(data.x, 1e-4 * (data.time + np.expm1(-rate * data.time) / rate), rtol=1e-6)


def test_equations_without_a_jacobian_keep_to_explicit_steps():
    relaxing = jax.custom_vjp(lambda y: 1e4 * (1 - y))
    relaxing.defvjp(lambda y: (relaxing(y), None), lambda _, g: (-1e4 * g,))

    spec = analysed(
        {"equations": lambda t, y, p: relaxing(y), "initial": {"x": 0}}, "final", t_end=9
    )
    assert_allclose(run(spec).x, 1, rtol=1e-6)


def test_a_long_run_gets_more_steps_and_a_hopeless_one_does_not():
    model = inline({"x": "w*v", "v": "-w*x"}, x=1, v=0, parameters={"w": 1})
    data = run(analysed(model, "final", {"w": [1, 1e6]}, t_end=1e5))
    assert words(data) == ["ok", "max_steps"]
    assert_allclose(data.x[0], np.cos(1e5), atol=1e-3)
    assert data.steps[0] > data.steps[1] == retrying.FIRST_LIMIT
    assert words(run(analysed(model, "final", None, {"max_steps": 10**6}, t_end=1e5))) == [
        "max_steps"
    ]


def test_a_run_that_stalls_on_its_way_is_stopped():
    model = inline({"x": "w*v", "v": "-w*x"}, x=1, v=0, define={"w": "1/abs(5 - t)^3"})
    data = run(analysed(model, "final", t_end=10))
    assert (words(data), data.steps) == (["max_steps"], 10 * retrying.FIRST_LIMIT)


def test_a_fast_state_that_is_exactly_zero_loosens_no_tolerance():
    model = inline({"u": "-1e9*u", "x": "1e9*u + v", "v": "-x"}, u=0, x=1, v=0)
    assert_allclose(run(analysed(model, "final", t_end=100)).x, np.cos(100), atol=1e-6)


def test_fast_states_whose_source_underflows_keep_their_long_steps():
    equations = {"a": "exp(-k*t) - 1e4*a", "b": "1e4*a - 1e3*b", "c": "1e3*b"}
    model = inline(equations, a=0, b=0, c=0, parameters={"k": 1})
    data = run(analysed(model, "final", {"k": [5, 10, 25]}, t_end=240))
    assert_allclose(data.c, 1 / data.k, rtol=1e-7)
    assert (data.steps < 30_000).all()
