"""Events with delays and priorities, against what can be counted by hand."""

import numpy as np
import pytest
from helpers import analysed, inline, ode, run, words
from numpy.testing import assert_allclose

from sweepax.errors import InputError
from sweepax.running.plan import make_plan


@pytest.mark.parametrize("backend", ["simd", "xla"])
def test_several_firings_wait_each_with_its_own_values(backend):
    reset = {"early": "early + at_trigger(x)", "late": "late + x"}
    events = [{"every": 1, "delay": "lag", "reset": reset}]
    states = {"x": 1, "early": 0, "late": 0}
    lags = {"lag": [0, 0.25, 7, 35, -1]}
    spec = ode(states, dict.fromkeys(states, 0), 40, sweep=lags, events=events)
    data = run(spec, backend=backend)
    assert words(data) == ["ok", "ok", "ok", "max_steps", "invalid"]
    for lag in lags["lag"][:3]:
        times, point = np.arange(0, 40 - lag + 1e-9), data.sel(lag=lag)
        assert point.events == len(times)
        assert_allclose([point.early, point.late], [times.sum(), (times + lag).sum()], rtol=1e-10)


def test_a_later_firing_with_a_shorter_delay_goes_first():
    events = [{"at": [1, 2], "delay": "7 - 3*t", "reset": {"x": "10*x + at_trigger(t)"}}]
    data = run(analysed(inline({"x": 0}, x=0, events=events), "trajectory", t_end=6, samples=7))
    assert_allclose(data.x, [0, 0, 0, 2, 2, 21, 21])


def test_a_firing_that_is_not_persistent_is_called_off():
    events = [
        {"when": "1 < x < 2", "delay": "lag", "persistent": False, "reset": {"a": "x"}},
        {"when": "x >= 0", "at_start": False, "reset": {"a": -1}},
    ]
    spec = ode({"x": 1, "a": 0}, {"x": 0, "a": 0}, 5, sweep={"lag": [0.5, 1.5]}, events=events)
    data = run(spec)
    assert_allclose(data.a, [1.5, 0], atol=1e-9)
    assert data.event_counts.values.tolist() == [[1, 0], [0, 0]]


def test_the_highest_priority_goes_first_and_ties_go_as_listed():
    ranks = {1: None, 2: "p", 3: 1, 4: "where(x > 10, 5, -5)"}
    events = [{"at": 1, "priority": p, "reset": {"x": f"10*x + {k}"}} for k, p in ranks.items()]
    data = run(ode({"x": 0}, {"x": 0}, 2, sweep={"p": [0, 1, 2]}, events=events))
    assert data.x.values.tolist() == [3241, 2341, 2341]


def test_shuffled_ties_go_either_way_about_as_often():
    keys = {"every": 1, "priority": 1, "shuffle": True}
    events = [
        keys | {"reset": {"first": 1 - k, "wins": f"wins + first*{k}"}} for k in (0, 1)
    ]  # the second scores whenever the first was the latest to fire
    events.append({"every": 1, "reset": {"first": 0}})
    states = {"first": 0, "wins": 0}
    data = run(ode(states, states, 999, events=events))
    assert abs(data.wins - 500) < 4 * np.sqrt(250)


WAITS = {"when": "x > 1", "delay": 1, "reset": {"x": 0}}
RANKED = {"when": "x > 1", "priority": 1, "reset": {"x": 0}}


@pytest.mark.parametrize(
    ("event", "kind", "noise", "message"),
    [
        (WAITS, "steady_state", [], r"steady_state can't follow model\.events\[0\].*a delay"),
        (WAITS, "orbit", [], "orbit can't follow"),
        (RANKED, "lyapunov", [], "lyapunov can't follow.*a priority"),
        (WAITS, "final", ["w"], r"events\[0\]\.delay: a flow with noise"),
        (WAITS | {"delay": -1}, "final", [], r"events\[0\]\.delay: must be 0 or more"),
        (WAITS | {"delay": "q"}, "final", [], r"events\[0\]\.delay: unknown name"),
        (WAITS | {"shuffle": True}, "final", [], r"shuffle: only an event with a `priority`"),
        ({"at": 1, "persistent": False}, "final", [], "persistent: it needs a `when`"),
        ({"when": "at_trigger(x) > 1"}, "final", [], "unknown function 'at_trigger'"),
    ],
)
def test_what_cannot_wait_is_refused(event, kind, noise, message):
    model = inline({"x": " + ".join(["1", *noise])}, x=0, events=[event], noise=noise)
    with pytest.raises(InputError, match=message):
        make_plan(analysed(model, kind, t_end=5))
