"""Events with a start and a count, and trajectories at listed times."""

import json

import numpy as np
import pytest
from helpers import analysed, field, inline, run, words
from numpy.testing import assert_allclose, assert_array_equal

from sweepax import InputError
from sweepax.running.plan import make_plan

DOSE = {"every": "tau", "start": "first", "count": "n", "reset": {"x": "x + 1"}}
REGIMEN = {"tau": 0.1, "first": 0, "n": 3}
TIMES = [0, 0.05, 0.3, 0.31, 0.5, 1.7]


def dosed(slope, **keys):
    return inline({"x": slope}, x=0, parameters=REGIMEN, events=[DOSE], **keys)


def test_doses_add_up_at_listed_times(backend):
    sweep = {"first": [0, 0.2, 0.25, 9], "n": [0, 1, 0.3 / 0.1, 3.5, 100]}
    data = run(analysed(dosed("-x"), "trajectory", sweep, times=TIMES[::-1]), backend=backend)
    assert data.time.values.tolist() == TIMES
    since = [data.time - data["first"] - 0.1 * k for k in range(20)]
    given = [(x > -1e-9) & (k + 1 <= data.n + 1e-9) for k, x in enumerate(since)]
    exact = sum(np.exp(-x) * was for x, was in zip(since, given, strict=True))
    assert_allclose(data.x, exact.transpose(*data.x.dims), atol=1e-6)
    assert_array_equal(data.events, sum(given).sel(time=1.7))


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (dosed("0*w", noise="w"), {}),
        (dosed("0*delay(x, 0.07)"), {}),
        (
            dosed("0") | {"equations": None, "reactions": {"r": {"equation": "x ->", "rate": 0}}},
            {"method": "ssa"},
        ),
    ],
    ids=["noise", "delay", "ssa"],
)
def test_a_regimen_and_listed_times_serve_every_kind_of_flow(model, solver):
    sweep = {"first": [0.2, -1]}
    data = run(analysed(model, "trajectory", sweep, solver, times=TIMES, t_end=2))
    assert words(data) == ["ok", "invalid"]
    assert_allclose(data.x[0], [0, 0, 2, 2, 3, 3], atol=1e-9)
    assert data.t_final[0] == 2


@pytest.mark.parametrize(
    ("keys", "doses"),
    [
        ({"start": "first"}, [[3, 5, 7], [2, 4, 6], [1, 3, 5], [1, 3, 5]]),
        ({"count": 2}, [[2, 4, 6]] * 4),
    ],
)
def test_a_ramp_goes_on_with_periodic_events_and_repeats_a_counted_course(keys, doses):
    events = [{"every": 1, "reset": {"x": "x + 1"}, **keys}]
    model = inline({"x": "0"}, x=0, parameters={"p": 0, "first": 0}, events=events)
    keys = {"parameter": "p", "values": [1, 2, 3], "direction": "up"}
    data = run(
        analysed(
            model, "ramp", {"first": [0, 0.5, 1.5, 2]}, of={"kind": "final", "t_end": 2}, **keys
        )
    )
    assert_allclose(data.x.squeeze(), doses, atol=1e-3)


def test_a_map_at_listed_times():
    spec = analysed(inline({"x": "2*x"}, kind="map", x=1), "trajectory", times=[0, 3, 4, 20])
    data = run(spec)
    assert_array_equal(data.x, [1, 8, 16, 2**20])
    assert json.loads(data.spec)["analysis"]["times"] == [0, 3, 4, 20]
    assert run(data, set={"analysis.times": [30]}).x == 2**30  # t_end follows the times


@pytest.mark.parametrize("solver", [{}, {"method": "rk4", "dt": 0.01}])
def test_a_field_at_listed_times(solver):
    model = field({"u": "0.01*laplace(u) - u"}, [8], [1], u=1)
    data = run(analysed(model, "trajectory", None, solver, times=TIMES, t_end=2))
    assert_allclose(data.u[:, 0], np.exp(-data.time), rtol=1e-5)
    assert data.t_final == 2


def test_a_lattice_at_listed_times_passes_through_the_same_states():
    def ran(**keys):
        spec = analysed("tainaka_lattice", "trajectory", t_end=10, snapshots=True, **keys)
        spec["model"]["grid"] = {"shape": [16, 16]}
        return run(spec)

    assert_array_equal(ran(times=[1, 2, 7]).sites, ran().sites.sel(time=[1, 2, 7]))


@pytest.mark.parametrize(
    ("event", "keys", "message"),
    [
        ({"at": 1, "start": 1}, {}, r"events\[0\].start: only an event with `every`"),
        ({"every": 1, "start": -1}, {}, r"events\[0\].start: must be 0 or more"),
        ({"every": 1, "count": 2.5}, {}, r"events\[0\].count: expected a whole number"),
        ({"every": 1, "count": "x"}, {}, r"events\[0\].count: "),
        (None, {"samples": 3}, "analysis.times: can't be combined with samples"),
        (None, {"times": [1, 1]}, "analysis.times: the value 1.0 is repeated"),
        (None, {"times": [-1]}, "analysis.times: -1 is before 0"),
        (None, {"transient": 1.5}, "analysis.times: 1 is before the transient's end, 1.5"),
        (None, {"t_end": 1}, "analysis.times: 2 is after t_end, 1"),
        (None, {"times": [1.5]}, "analysis.times: a map takes a whole number"),
    ],
)
def test_bad_times_are_refused(event, keys, message):
    model = inline({"x": "x"}, x=1, **{"events": [event]} if event else {"kind": "map"})
    with pytest.raises(InputError, match=message):
        make_plan(analysed(model, "trajectory", **{"times": [1, 2]} | keys))
