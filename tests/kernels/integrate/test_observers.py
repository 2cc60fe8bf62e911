"""Observers read a run's interpolants, and leave its steps alone."""

import numpy as np
import pytest
from helpers import analysed, inline, run
from numpy.testing import assert_allclose

WAVE = inline({"x": "w*y", "y": "-w*x"}, x=1, y=0, parameters={"w": 1}, outputs={"c": "cos(w*t)"})


@pytest.mark.parametrize("samples", [2, 7, 3001])
def test_samples_take_no_steps(samples, backend):
    sweep = {"w": np.linspace(0.1, 3, 21)}
    end = run(analysed(WAVE, "final", sweep, t_end=10), backend=backend)
    data = run(analysed(WAVE, "trajectory", sweep, t_end=10, samples=samples), backend=backend)
    assert (data.steps == end.steps).all()
    assert (data.x[:, 0] == 1).all()
    assert_allclose(data.x[:, -1], end.x, atol=1e-13)
    assert_allclose(data.c, np.cos(data.w * data.time), atol=1e-13)
    assert_allclose(data.x, data.c, atol=5e-8)


def test_a_crossing_takes_no_steps():
    ball = inline(
        {"x": "v", "v": "-1"}, x=0.5, v=0, events=[{"when": "x < 0", "reset": {"v": "-v"}}]
    )
    data = run(analysed(ball, "final", None, {"method": "rk4", "dt": 0.4}, t_end=6))
    assert (data.events, data.steps) == (3, 15 + 3)  # each bounce splits a step in two
    assert_allclose(data.x, 0.5, atol=1e-9)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_a_stiff_state_is_right_between_its_steps(rate):
    model = inline({"x": f"3*cos(3*t) - {rate}*(x - 2 - sin(3*t))"}, x=2)
    solver = {"method": "rodas", "rtol": 1e-6}
    data = run(analysed(model, "trajectory", None, solver, t_end=12, samples=2001))
    assert_allclose(data.x, 2 + np.sin(3 * data.time), rtol=5e-6)


def test_an_output_of_a_delayed_value_is_read_from_the_past(backend):
    keys = {"history": {"x": "cos(t)"}, "outputs": {"lag": "delay(x, pi/2)"}}
    model = inline({"x": "-delay(x, pi/2)"}, x=1, **keys)
    data = run(analysed(model, "trajectory", t_end=12, samples=1001), backend=backend)
    assert_allclose([data.x, data.lag], [np.cos(data.time), np.sin(data.time)], atol=1e-7)


def test_a_small_models_samples_may_sum_over_a_large_array():
    outputs = {"s": "sum(exp(-x*i/500) for i)"}
    model = inline({"x": "k"}, x=0, parameters={"k": 1}, indices={"i": 500}, outputs=outputs)
    data = run(analysed(model, "trajectory", {"k": np.linspace(0, 1, 30)}, t_end=2, samples=37))
    assert_allclose(data.s, np.exp(-data.x.values[..., None] * np.arange(500) / 500).sum(-1))
