"""Events at given times, at comparisons and at remainders, and those that can't fire."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose, assert_array_equal

from sweepax import InputError


def dosed(**trigger):
    events = [{**trigger, "reset": {"x": "x + 100"}}]
    return inline({"x": "-0.1*x"}, x=0, parameters={"first": 1}, events=events)


def level(t, doses):
    return sum(100 * np.exp(-0.1 * (t - at)) * (t >= at - 1e-9) for at in doses)


def test_listed_times_include_both_ends_and_may_coincide(backend):
    sweep = {"first": [-1, 0, 4, 10, 11]}
    data = run(analysed(dosed(at=["first", 4]), "final", sweep, t_end=10), backend=backend)
    assert_allclose(data.x, [level(10, [x, 4] if x >= 0 else [4]) for x in sweep["first"]], 1e-7)
    assert_array_equal(data.events, [1, 2, 2, 2, 1])


def test_every_is_sampled_after_each_dose_and_has_a_rate():
    sweep = {"first": [0.1, 0.3, 0]}
    data = run(
        analysed(dosed(every="first"), "trajectory", sweep, transient=0.3, t_end=0.9, samples=7)
    )
    assert words(data) == ["ok", "ok", "invalid"]
    for every, x in zip((0.1, 0.3), data.x, strict=False):
        assert_allclose(x, level(data.time, every * np.arange(10)), rtol=1e-7)
    assert_allclose(data.event_rate, [10, 1 / 0.3, np.nan])
    data = run(analysed(dosed(every=5), "statistics", t_end=10))
    assert_allclose([data.x_min, data.x_max], [100 * np.exp(-0.5), level(10, [0, 5, 10])], 1e-7)


def test_a_remainder_fires_once_a_turn():
    turns = {
        ("mod(t, 24)", 0): 4,
        ("mod(t, 24)", 1): 4,
        ("mod(t, 24)", -1): 4,
        ("mod(t, 24) - 3", 0): 5,
        ("mod(t, 24) - 24", 0): 4,
        ("t + 1 - floor((t + 1)/24)*24", 0): 4,
        ("abs(mod(t, 2) - 1) - 0.5", 1): 50,
        ("mod(t, 24) < 1e-3", 0): 5,
        ("mod(a, 2*pi)", 0): 15,
        ("mod(a, 2*pi)", -1): 0,
        ("mod(-a, 2*pi)", 0): 15,
        ("mod(a, 2*pi) - 1", 0): 16,
        ("mod(-a, 2*pi) - 1", 0): 16,
        ("abs(mod(a, 2) - 1) - 0.5", 0): 100,
    }
    events = [{"when": when, "direction": direction} for when, direction in turns]
    data = run(analysed(inline({"a": "1"}, a=0.01, events=events), "final", t_end=100))
    assert dict(zip(turns, data.event_counts.values.tolist(), strict=True)) == turns


def cells(a, b, **keys):
    events = [
        {"when": a, "reset": {"a": 0, "b": "b + 0.4"}, **keys},
        {"when": b, "reset": {"b": 0, "a": "a + 0.4"}, **keys},
    ]
    return inline({"a": "2 - a", "b": "2 - b"}, a=0.5, b=0, events=events)


def test_a_comparison_fires_at_the_start_and_through_a_reset(backend):
    sweep = {"a_init": [0.5, 1.5]}
    data = run(analysed(cells("a >= 1", "b >= 1"), "final", sweep, t_end=20), backend=backend)
    # From the first kick on they fire together, each time that a has risen from 0.4 to 1.
    assert_array_equal(data.event_counts[0], [1 + (20 - np.log(1.5)) // np.log(1.6)] * 2)
    assert (data.event_counts[1] > 40).all()
    assert (data.a < 1).all() & (data.b < 1).all()


@pytest.mark.parametrize("noise", [False, True])
def test_a_chained_difference_fires_through_a_reset(backend, noise):
    events = [
        {"at": [1], "reset": {"x": "x + 5"}},
        {"when": "x - 3", "chain": True, "reset": {"x": "x - 5", "n": "n + 1"}},
    ]
    keys = {"noise": ["w"]} if noise else {}
    model = inline({"x": "1e-3*w" if noise else 0, "n": 0}, x=0, n=0, events=events, **keys)
    data = run(analysed(model, "final", t_end=2), backend=backend)
    assert_allclose([data.x, data.n], [0, 1], atol=0.01)


@pytest.mark.filterwarnings("ignore:.*started")
@pytest.mark.parametrize(
    ("when", "doses"),
    [
        ("mod(t - first, 12)", [12, 24]),
        ("mod(t + first, 24) - 12", [24]),
        ("(t + 1e6) - 1e6", []),
        ("sin((t + first)/4 - 3)", [4 * np.pi, 8 * np.pi]),
    ],
)
def test_a_signal_that_rounding_holds_on_its_zero_at_the_start(when, doses):
    data = run(analysed(dosed(when=when), "final", {"first": [12]}, t_end=30))
    assert words(data) == ["ok"]
    assert_allclose(data.x, level(30, doses), 1e-6)


def test_a_difference_that_is_passed_over_or_starts_on_zero_gets_a_notice():
    with pytest.warns(UserWarning, match=r"1 of 1 point .*events\[1\] carried across .* >= 1"):
        run(analysed(cells("a - 1", "b - 1", direction=1), "final", t_end=20))
    with pytest.warns(UserWarning, match=r"1 of 2 points \(first = 0\) started .* at = "):
        data = run(analysed(dosed(when="t - first"), "final", {"first": [0, 10]}, t_end=10))
    assert_array_equal(data.x, [0, 100])


@pytest.mark.parametrize("trigger", [{"when": "x", "direction": -1}, {"when": "x <= 0"}])
def test_a_dull_ball_never_falls_through_the_floor(trigger):
    events = [trigger | {"reset": {"v": "-c*v"}}]
    model = inline({"x": "v", "v": "-2"}, x=1, v=0, parameters={"c": 1}, events=events)
    data = run(analysed(model, "final", {"c": [0, 1e-3, 0.1, 1]}, t_end=10))
    assert words(data) == ["step_underflow"] * 3 + ["ok"]
    assert_allclose(data.t_final[:3], ((1 + data.c) / (1 - data.c))[:3], rtol=1e-5)
    assert_allclose([data.x[3], data.events[3]], [1, 5], rtol=1e-8)


def test_tangents_pass_through_resets_at_given_times():
    model = inline({"x": "-0.1*x"}, x=1, events=[{"every": 2, "reset": {"x": "0.5*x + 1"}}])
    data = run(analysed(model, "lyapunov", transient=1, t_end=101))
    assert_allclose([data.lyapunov, data.event_rate], [-0.1 + np.log(0.5) / 2, 0.5], rtol=1e-7)


def test_a_model_that_takes_the_name_event_rate_is_refused():
    model = dosed(every=1) | {"outputs": {"event_rate": "7 + 0*x"}}
    with pytest.raises(InputError, match="of trajectory already use the name 'event_rate'"):
        run(analysed(model, "trajectory", t_end=2))
    assert run(analysed(model, "final", t_end=2)).event_rate == 7  # which has no such result


@pytest.mark.parametrize(
    ("trigger", "message"),
    [
        ({}, r"events\[0\].when: this key is required"),
        ({"when": "x", "at": [1]}, r"events\[0\].at: can't be combined with when"),
        ({"every": 0}, r"events\[0\].every: must be above 0"),
        ({"every": "x"}, r"events\[0\].every: depends on the state 'x'"),
        ({"at": [1, "t"]}, r"events\[0\].at\[1\]: depends on 't'"),
        ({"at": 1, "direction": 1}, r"events\[0\].direction: only a `when`"),
        ({"when": "x > 1", "direction": 1}, r"events\[0\].direction: a comparison fires"),
        ({"when": "x == 1"}, r"events\[0\].when: .* write x - 1"),
    ],
)
def test_refusal(trigger, message):
    with pytest.raises(InputError, match=message):
        run(analysed(dosed(**trigger), "final", t_end=1))
