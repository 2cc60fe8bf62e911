"""Flows and maps with delays, against closed forms."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

from sweepax import InputError
from sweepax.kernels.program import Watch
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan

FEEDBACK = inline({"x": "-delay(x, tau)"}, x=1, parameters={"tau": 1})


@np.vectorize
def exact(t, tau):
    """x' = -x(t - tau) with x = 1 before 0, by the method of steps in exact fractions."""
    if not tau:
        return math.exp(-t)
    spans = (Fraction(float(t)) - (k - 1) * Fraction(float(tau)) for k in range(1, 60))
    return float(1 + sum((-x) ** k / math.factorial(k) for k, x in enumerate(spans, 1) if x > 0))


def check_feedback(backend):
    model, delays = FEEDBACK | {"outputs": {"z": "delay(x, tau)"}}, [1, 0, 1e-9, 1e-3, 0.3, 5]
    data = run(analysed(model, "trajectory", {"tau": delays}, t_end=3, samples=7), backend=backend)
    assert data.backend == backend
    assert_allclose(data.x[0, ::2], [1, 0, -1 / 2, -1 / 6], atol=1e-14)
    t, tau = np.meshgrid(data.time, delays)
    assert_allclose(data.x, exact(t, tau), atol=1e-8)
    assert_allclose(data.z, exact(t - tau, tau), atol=1e-8)
    assert data.steps[0] < 8  # each piece is a polynomial, and steps end where the pieces do
    assert data.steps.max() < 50  # however short the delay is


def test_delayed_feedback(backend):
    check_feedback(backend)


def test_delayed_feedback_in_the_code_for_gpus(gpu):
    check_feedback("cuda")


@pytest.mark.parametrize(
    ("method", "order", "key", "settings"),
    [
        ("heun", 2, "dt", (0.02, 0.01)),
        ("rk4", 4, "dt", (0.04, 0.02)),
        ("rodas", 4, "rtol", (1e-6, 1e-10)),
        ("tsit5", 5, "rtol", (1e-8, 1e-12)),
        ("dop853", 8, "rtol", (1e-7, 1e-12)),
    ],
)
def test_the_order_of_convergence(method, order, key, settings):
    """x = exp(t) for ever, through a delay that is longer than the step, and one that is not."""
    equation = "exp(1.5*tau)*delay(x, tau)^1.5/sqrt(x)"
    model = inline({"x": equation}, x=1, parameters={"tau": 1}, history={"x": "exp(t)"})
    solver = {"method": method, key: settings[0]}
    plan = make_plan(analysed(model, "final", {"tau": [1, 2]}, solver, t_end=100))
    kernel, values = Options().compile(plan, 2), plan.sample(2) | {"tau": np.array([2, 0.0011])}
    runs = [kernel(values | {f"solver.{key}": np.array(x)}, 2, Watch()) for x in settings]
    coarse, fine = (abs(results["x"] / math.exp(100) - 1) for results in runs)
    found = np.log(coarse / fine) / np.log(runs[1]["steps"] / runs[0]["steps"])
    assert (found > order - 0.4).all()


def test_histories_resets_switches_and_events_come_back_exactly():
    """x counts the days, and had a brief pulse before 0. Two delays act in turn on `twice`."""
    model = inline(
        {
            "x": "0",
            "area": "z",
            "twice": "delay(area, 0.7)",
            "above": "where(1.5 < z < 100, 1, 0)",
            "alarm": "0",
        },
        **dict.fromkeys(("x", "area", "twice", "above", "alarm"), 0),
        parameters={"tau": 1},
        define={"z": "delay(x, tau)"},
        history={"x": "-1000*(-0.501 < t < -0.5)"},
        events=[
            {"every": 1, "reset": {"x": "x + 1"}},
            {"when": "z > 2.5", "reset": {"alarm": "t"}},
        ],
    )
    tau = np.array([0, 0.3, 1, 2.5])
    data = run(analysed(model, "final", {"tau": tau.tolist()}, t_end=10, stop="above > 3"))
    assert set(words(data)) == {"ok"}
    assert_allclose(data.t_final, 4 + tau, atol=1e-9)
    assert_allclose(data.alarm, 2 + tau, atol=1e-9)
    assert_allclose(data.area, 10 - (tau > 0.5), atol=1e-8)
    twice = sum((3.3 - k) ** 2 / 2 for k in range(4)) - (tau > 0.5) * 3.8005
    assert_allclose(data.twice, twice, atol=1e-8)


def test_a_recorded_spike_is_not_stepped_over():
    spike = "-2*(clock - 1)/0.02^2*exp(-((clock - 1)/0.02)^2)"
    equations = {"clock": "1", "x": spike, "area": "delay(x, tau)"}
    model = inline(equations, clock=0, x=0, area=0, parameters={"tau": 1})
    solver = {"breakpoints": [0.95, 1], "atol": 1e-10, "rtol": 1e-10}
    data = run(analysed(model, "final", {"tau": [5, 17, 50, 333]}, solver, t_end=400))
    assert_allclose(data.area, 0.02 * math.sqrt(math.pi), rtol=1e-4)


def test_the_past_of_a_stiff_state_is_as_accurate_as_its_steps():
    def limit(t):
        return math.cos(limit(t - 1) + t) if t > 0 else 0

    model = inline({"x": "(cos(delay(x, 1) + t) - x)/1e-7"}, x=0)
    data = run(analysed(model, "final", {"t_end": [3.5, 10.5]}, {"method": "rodas"}))
    assert_allclose(data.x, [limit(3.5), limit(10.5)], atol=1e-6)


def test_elements_of_arrays_and_members_of_packs():
    """The arrays differ from cell to cell by factors that cancel."""
    model = {
        "indices": {"i": 20},
        "parameters": {"tau": 1, "w[i]": list(range(1, 21))},
        "equations": {"x[i]": "-delay(x[i+1], tau)*w[i]/w[i+1]"}
        | {f"y{k}": "-delay(y3, tau)" if k == 3 else "0" for k in range(17)},
        "initial": {"x[i]": "w[i]"} | {f"y{k}": k for k in range(17)},
    }
    tau = np.linspace(0.01, 1, 4)
    data = run(analysed(model, "final", {"tau": tau.tolist()}, t_end=3))
    assert_allclose(data.x / np.arange(1, 21), exact(3, tau[:, None] + np.zeros(20)), atol=1e-7)
    assert_allclose(data.y3 / 3, exact(3, tau), atol=1e-7)


def test_a_long_past_is_kept_and_one_beyond_the_limit_is_told():
    """10,000 steps are more than a first try keeps, and 200,000 more than any does."""
    spec = analysed(
        FEEDBACK, "final", {"tau": [0.1, 1, 20]}, {"method": "heun", "dt": 1e-4}, t_end=21
    )
    with pytest.warns(UserWarning, match=r"1 of 3 points \(tau = 20\) took more steps within"):
        data = run(spec)
    assert words(data) == ["ok", "ok", "max_steps"]
    assert_allclose(data.x[1], exact(21, 1), rtol=1e-5)


def test_a_map_reads_its_earlier_iterates_and_its_history(backend):
    def iterated(delay):
        x = [0.3 + 0.01 * t for t in range(-10, 1)]
        for _ in range(12):
            x.append(1.5 * x[-1] * (1 - x[-1 - delay]))
        return x[-1], x[-3]

    model = inline(
        {"x": "1.5*x*(1 - delay(x, k))"},
        x=0.3,
        kind="map",
        parameters={"k": 1},
        history={"x": "0.3 + 0.01*t"},
        outputs={"z": "delay(x, 2)"},
    )
    data = run(analysed(model, "final", {"k": [0, 1, 2, 5]}, t_end=12), backend=backend)
    assert_allclose(np.transpose([data.x, data.z]), [iterated(k) for k in (0, 1, 2, 5)], rtol=1e-13)


def test_a_delay_that_is_bad_at_some_points_gives_them_a_status():
    model = inline({"x": "delay(x, a - b)"}, x=1, kind="map", parameters={"a": 1, "b": 1})
    data = run(analysed(model, "final", {"a": [2, 4.5], "b": [1, 3]}, t_end=3))
    assert words(data) == ["ok", "invalid", "invalid", "invalid"]


def test_a_parameter_may_be_called_delay():
    with warnings.catch_warnings(action="error"):
        data = run(
            analysed(inline({"x": "-delay*x"}, x=1, parameters={"delay": 1}), "final", t_end=1)
        )
    assert_allclose(data.x, math.exp(-1))


ARRAY = {"indices": {"i": 3}, "equations": {"x[i]": "delay(x[i], i)"}, "initial": {"x[i]": 1}}
RESET = {"events": [{"when": "x < 0", "reset": {"x": 1}}]}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ({"equations": {"x": "delay(x, x)"}}, {}, "the delay x: depends on the state 'x'"),
        ({"equations": {"x": "delay(x, t)"}}, {}, "the delay t: depends on 't'"),
        ({"equations": {"x": "delay(2*x, 1)"}}, {}, "takes the name of a state, not '2\\*x'"),
        ({"equations": {"x": "delay(x)"}}, {}, "takes a state and a time"),
        ({}, {"sweep": {"tau": [1, -1]}}, "0 or more, but comes to -1 in sweep.tau"),
        ({"kind": "map"}, {"sweep": {"tau": [1, 1.5]}}, "whole number .* comes to 1.5"),
        ({"kind": "map", "parameters": {"tau": 1e6}}, {}, "the limit is 10,000"),
        (ARRAY, {}, "can't depend on an index"),
        ({"history": {"y": 1}}, {}, "model.history: 'y' is not a state"),
        ({"history": {"x": "x"}}, {}, "model.history.x: depends on the state"),
        ({"equations": {"x": "-x"}, "history": {"x": 1}}, {}, "model.history: nothing reads it"),
        ({}, {"stop": "delay(x, 2) > 1"}, "analysis.stop: .* Give it a name in model.define"),
        ({}, {"kind": "orbit", "maxima": "delay(x, tau)"}, "maxima: it can't use a delayed"),
        ({}, {"kind": "lyapunov", "exponents": 2}, "gives only the largest"),
        (RESET, {"kind": "lyapunov"}, "can't follow a reset"),
        ({}, {"kind": "attractors", "box": {"x": [0, 1]}}, "attractors isn't for a model with del"),
    ],
)
def test_refusals(model, keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(analysed(FEEDBACK | model, **{"kind": "final", "t_end": 1} | keys))


@pytest.mark.parametrize(
    ("kind", "keys"),
    [("branch", {"between": [1, 2]}), ("ramp", {"values": [1], "of": {"kind": "steady_state"}})],
)
def test_analyses_that_know_only_the_present_are_refused(kind, keys):
    with pytest.raises(InputError, match=rf"{kind} isn't for .* such as delay\(x, tau\)"):
        make_plan(analysed(FEEDBACK, kind, parameter="tau", **keys))
