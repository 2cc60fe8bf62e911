"""A condition that holds only in a narrow window is found, though the states invite long steps."""

import numpy as np
import pytest
from helpers import analysed, inline, run
from numpy.testing import assert_allclose

CENTRES = np.sort(np.random.default_rng(0).uniform(20, 900, 200))
WINDOWS = {  # each is highest where U is 0, and passes its level at U = -0.1
    "corner": ("-abs(U)", -0.1),
    "cusp": ("10^(-abs(U))", 10**-0.1),
    "tent": ("max(0, 1 - abs(U))", 0.9),
    "gaussian": ("exp(-U^2)", np.exp(-0.01)),
    "lorentzian": ("1/(1 + U^2)", 1 / 1.01),
    "power": ("(1 + U^2)^-1.5", 1.01**-1.5),
    "two steps": ("tanh(U + 1) - tanh(U - 1)", np.tanh(0.9) + np.tanh(1.1)),
}


def gliding(noise="", **keys):
    """x is no clock, since its equation uses a state."""
    noises = {"noise": ["xi"]} if noise else {}
    return inline({"x": f"v{noise}", "v": 0}, x=0, v=1, parameters={"c": 1}, **noises, **keys)


def within(window):
    shape, level = WINDOWS[window]
    return f"{shape.replace('U', '(x - c)')} > {float(level)!r}"


def ended(model, backend="simd", solver=None, **keys):
    spec = analysed(model, "final", {"c": CENTRES.tolist()}, solver, t_end=1000, **keys)
    return run(spec, backend=backend).squeeze()


@pytest.mark.parametrize("window", WINDOWS)
def test_a_stop(window):
    assert_allclose(ended(gliding(), stop=within(window)).t_final, CENTRES - 0.1, rtol=1e-10)


@pytest.mark.parametrize("window", ["corner", "tent", "gaussian", "lorentzian"])
def test_a_stop_with_noise(window):
    data = ended(gliding(" + 1e-5*xi"), stop=within(window))
    assert_allclose(data.t_final, CENTRES - 0.1, atol=0.02)


def test_switches_in_the_equations(backend):
    equations = {"x": "v", "v": 0, "a": within("corner"), "b": within("gaussian") + " and x > 1"}
    data = ended(inline(equations, x=0, v=1, a=0, b=0, parameters={"c": 1}), backend)
    assert_allclose([data.a, data.b], 0.2, rtol=1e-7)


def test_the_statistics_of_an_output():
    model = gliding(outputs={"near": "exp(-1e4*(x - c)^2)"})
    data = run(analysed(model, "statistics", {"c": CENTRES.tolist()}, t_end=1000))
    assert_allclose(data.near_max, 1, rtol=1e-5)
    assert_allclose(data.near_mean, np.pi**0.5 / 1e5, rtol=1e-5)


def test_an_event_that_is_a_number():
    events = [{"when": "exp(-(x - c)^2) - 0.5", "reset": {"v": "v"}}]
    assert (ended(gliding(events=events), solver={"dtype": "float32"}).events == 2).all()


def test_a_small_target_on_a_curved_path():
    thrown = inline({"x": "u", "y": "v", "u": 0, "v": -0.002}, x=0, y=0, u=1, v=1)
    thrown["parameters"] = {"c": 1}
    near = "exp(-(x - c)^2 - (y - c + 0.001*c^2)^2) > 0.5"
    data = ended(thrown, stop=near)
    assert_allclose(np.hypot(data.x - data.c, data.y - data.c + 0.001 * data.c**2) ** 2, np.log(2))


@pytest.mark.parametrize("stop", ["abs(x) > 2", "exp(x)/(3 + v) > 9", "max(x, v) > 2"])
def test_a_condition_that_is_far_from_holding_costs_no_steps(stop):
    swing = inline({"x": "v", "v": "-x"}, x=1, v=0)
    plain, watched = (run(analysed(swing, "final", t_end=100, stop=x)) for x in ("x > 2", stop))
    assert watched.steps <= 1.02 * plain.steps
