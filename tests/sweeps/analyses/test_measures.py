"""Measures against closed forms, in every kind of model and with every analysis."""

import json

import numpy as np
import pandas as pd
import pytest
from ensembles import assert_mean, seeds
from helpers import analysed, field, inline, run, words
from numpy.testing import assert_allclose
from scipy.optimize import differential_evolution

import sweepax
from sweepax import InputError

DOSE = inline({"G": "-ka*G", "C": "ka*G - ke*C"}, G=10, C=0, parameters={"ka": 1.5, "ke": 0.1})
SPRING = inline({"x": "v", "v": "-w^2*x"}, x=1, v=0, parameters={"w": 1})
EXPOSURE = {
    "auc": ("integral(C)", 90.280219),
    "peak": ("maximum(C)", 8.241257),
    "when": ("time_of_maximum(C)", 1.934322),
    "above": ("integral(C > 5)", 7.140719),
    "masked": ("integral(where(C > 5, 2, 0))", 2 * 7.140719),
    "mean": ("auc/24 - average(C)", 0),
    "early": ("at(G, 1/ka)", 10 / np.e),
}


def concentration(t, ka=1.5, ke=0.1):
    return 10 * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def check(model, expected, kind="final", solver=None, backend=None, rtol=1e-6, atol=1e-6, **keys):
    measures = {name: text for name, (text, _) in expected.items()}
    data = run(analysed(model, kind, None, solver, measures=measures, **keys), backend=backend)
    for name, (_, value) in expected.items():
        assert_allclose(data[name.partition("[")[0]], value, rtol, atol, err_msg=name)
    return data


def test_an_oral_dose(backend):
    check(DOSE, EXPOSURE, backend=backend, t_end=24)


@pytest.mark.parametrize(
    "solver", [{"method": "dop853"}, {"method": "rodas5"}, {"method": "rk4", "dt": 0.01}]
)
def test_with_other_methods(solver):
    check(DOSE, EXPOSURE, solver=solver, t_end=24)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("trajectory", {}),
        ("statistics", {}),
        ("lyapunov", {"exponents": 2}),
        ("orbit", {"maxima": "C"}),
    ],
)
def test_with_other_analyses(kind, keys):
    check(DOSE, EXPOSURE, kind, t_end=24, **keys)


def test_to_rest_and_to_a_stop():
    check(DOSE, {"auc": ("integral(C)", 100)}, "steady_state", rtol=1e-5)
    stopped = {"lost": ("integral(ka*G)", 9), "late": ("at(C, 20)", np.nan)}
    check(DOSE, stopped, stop="G < 1", t_end=24)


def test_crossings_after_a_transient():
    turn = 2 * np.pi
    expected = {
        "n": ("crossings(x > 0.5)", 7),
        "first": ("first_time(x > 0.5)", 2 * turn - np.pi / 3),
        "last": ("last_time(x > 0.5)", 8 * turn - np.pi / 3),
        "interval": ("mean_interval(x > 0.5)", turn),
        "brief": ("crossings(x > 0.99999)", 6),
        "both": ("first_time(x > 0 and v > 0.5)", 1.75 * turn),
        "never": ("first_time(x > 2)", np.nan),
        "amplitude": ("(maximum(x) - minimum(x))/2", 1),
        "harmonic": ("integral(x*cos(t))", 21.5 + (np.sin(100) - np.sin(14)) / 4),
        "fast": ("average(sin(200*t)^2)", 0.5 - (np.sin(20000) - np.sin(2800)) / 800 / 43),
        "bump": ("integral(exp(-1e6*(t - 30)^2))", np.pi**0.5 / 1e3),
    }
    check(SPRING, expected, transient=7, t_end=50)


def test_intervals_of_a_chirp():
    gaps = np.diff(np.sqrt(2 * np.pi * np.arange(1, 16)))
    names = {"mean": np.mean, "std": np.std, "shortest": np.min, "longest": np.max}
    expected = {k: (f"{k}_interval(sin(x^2) > 0)", of(gaps)) for k, of in names.items()}
    check(inline({"x": 1}, x=0.1), expected, t_end=9.8)


def test_resets_and_switches_in_time():
    model = inline({"x": "-x"}, x=0, events=[{"every": 2, "reset": {"x": "x + 1"}}])
    expected = {
        "doses": ("crossings(x > 0.9)", 2),
        "after": ("at(x, 2)", 1 + np.exp(-2)),
        "top": ("maximum(x)", 1 + np.exp(-2) + np.exp(-4)),
        "days": ("integral(mod(t, 1) < 0.25)", 1),
    }
    check(model, expected, t_end=4)


def test_a_map():
    expected = {
        "total": ("integral(x)", 2**11 - 8),
        "least": ("minimum(x)", 8),
        "over": ("first_time(x > 100)", 7),
        "already": ("crossings(x > 3)", 0),
        "long": ("integral(x > 100)", 4),
        "fifth": ("at(x, 5)", 32),
        "between": ("at(x, 4.5)", np.nan),
    }
    check(inline({"x": "2*x"}, kind="map", x=1), expected, transient=2, t_end=10)


def test_arrays():
    rates = np.array([1.0, 2, 3])
    model = {"indices": {"i": 3}, "equations": {"x[i]": "-(i + 1)*x[i]"}, "initial": {"x[i]": 1}}
    expected = {
        "area[i]": ("integral(x[i])", -np.expm1(-5 * rates) / rates),
        "half[i]": ("first_time(x[i] < 0.5)", np.log(2) / rates),
        "whole": ("sum(area[i] for i) - integral(sum(x[i] for i))", 0),
        "latest": ("max(first_time(x[i] < 0.5) for i)", np.log(2)),
    }
    assert check(model, expected, t_end=5).area.dims == ("i",)


def test_a_delay():
    check(inline({"x": "-delay(x, 1)"}, x=1), {"area": ("integral(x)", 1 / 6)}, t_end=2)


def test_noise():
    """A drifting Brownian path reaches 1 after a mean time of 1/2. Its highest is exponential."""
    model = inline({"x": "2 + xi", "y": "-1 + eta"}, x=0, y=0, noise=["xi", "eta"])
    measures = {"time": "first_time(x > 1)", "top": "maximum(y)", "area": "integral(x)"}
    data = run(analysed(model, "final", seeds(4000), measures=measures, t_end=12))
    for name, mean in {"time": 0.5, "top": 0.5, "area": 144}.items():
        assert_mean(data[name], mean)


def test_jumps():
    model = {"reactions": {"birth": {"equation": "-> N", "rate": 2}}, "initial": {"N": 0}}
    measures = {"third": "first_time(N >= 3)", "area": "integral(N)", "then": "at(N, 2.5)"}
    data = run(
        analysed(model, "final", seeds(4000), {"method": "ssa"}, measures=measures, t_end=12)
    )
    for name, mean in {"third": 1.5, "area": 144, "then": 5}.items():
        assert_mean(data[name], mean)


@pytest.mark.parametrize("solver", [{}, {"dt": 0.01}])
def test_a_field(solver):
    model = field(
        {"u": "laplace(u) + cos(t)"}, [16], 8, u="1 + cos(pi*x/8)", outputs={"m": "mean(u)"}
    )
    expected = {
        "area": ("integral(m)", 6 - np.cos(5)),
        "top": ("time_of_maximum(m)", np.pi / 2),
        "above": ("integral(mean(u) > 1.5)", 2 * np.pi / 3),
        "then": ("at(m, 1.234)", 1 + np.sin(1.234)),
    }
    check(model, expected, solver=solver, rtol=2e-4, t_end=5)


def test_a_threshold_and_a_ramp_see_them():
    inner = {"kind": "final", "t_end": 400, "measures": {"auc": "integral(C)"}}
    keys = {"parameter": "ke", "between": [0.1, 1], "when": "auc < 40"}
    assert_allclose(run(analysed(DOSE, "threshold", of=inner, **keys)).threshold, 0.25, rtol=1e-6)
    ramp = run(analysed(DOSE, "ramp", of=inner, parameter="ke", values=[0.5, 1], direction="up"))
    assert_allclose(ramp.auc[0, 0], 20, rtol=1e-6)


def test_inspect_and_the_audit_see_them():
    data = run(analysed(DOSE, "final", {"ke": [0.1]}, measures={"auc": "integral(C)"}, t_end=24))
    assert not (shown := sweepax.inspect(data)).attrs["differs"] and "stored_auc" in shown
    coarse = analysed(inline({"x": 1}, x=0), "final", None, {"method": "rk4", "dt": 1}, t_end=9)
    coarse["analysis"]["measures"] = {"fast": "integral(sin(20*x)^2)"}
    with pytest.warns(UserWarning, match="change is in fast"):
        run(coarse, audit=True)


HOURS = np.array([8, 0, 2, 2, 0.5, 24])
SAMPLES = pd.DataFrame({"hour": HOURS, "seen": concentration(HOURS) + 0.1, "id": list("abcdef")})
MISFIT = {"sse": "sum_rows((C - seen)^2)", "rows": "sum_rows(1)", "gut": "sum_rows(left + hour)"}


def test_rows_of_a_file_in_any_order_and_with_gaps(tmp_path, cluster):
    SAMPLES.assign(left=[1, None, 2, None, None, 4]).to_csv(
        tmp_path / "x.csv", sep=";", decimal=","
    )
    spec = analysed(
        DOSE, "final", measures=MISFIT, data={"file": tmp_path / "x.csv", "time": "hour"}
    )
    data = run(spec, tmp_path / "store", client=cluster)
    assert_allclose([data.sse, data.rows, data.gut, data.t_final], [0.06, 6, 41, 24], rtol=1e-5)
    (tmp_path / "x.csv").unlink()
    assert run(tmp_path / "store").equals(data)
    assert json.loads(data.spec)["analysis"]["data"]["table"]["left"][0] == ""


def test_a_fit_by_differential_evolution():
    data = {"table": SAMPLES.assign(seen=concentration(HOURS, 2, 0.3)), "time": "hour"}
    spec = analysed(DOSE, "final", measures={"sse": MISFIT["sse"]}, data=data)
    misfit = sweepax.compile(spec, ["ka", "ke"])
    keys = {"vectorized": True, "updating": "deferred", "polish": False, "rng": 0, "atol": 1e-12}
    found = differential_evolution(
        lambda x: misfit(ka=x[0], ke=x[1])["sse"], [(1, 5), (0, 1)], **keys
    )
    assert_allclose(found.x, [2, 0.3], rtol=1e-4)


def test_a_point_that_fails_has_none():
    spec = analysed(inline({"x": "x^2"}, x=1), "final", {"x_init": [0.1, 1]}, t_end=2)
    spec["analysis"]["measures"] = {"n": "crossings(x > 2)"}
    data = run(spec)
    assert words(data)[0] == "ok" and data.n[0] == 0 and np.isnan(data.n[1])


TABLE = {"table": {"t": [1, 2], "seen": [1, 2]}}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (
            DOSE,
            {"measures": {"a": "C"}},
            r"measures\.a: depends on the state 'C'. Outside a reducer",
        ),
        (DOSE, {"measures": {"C": "integral(C)"}}, r"measures\.C: this name is taken"),
        (DOSE, {"measures": {"steps": "integral(C)"}}, r"measures\.steps: the results already"),
        (DOSE, {"measures": {"a": "b", "b": "a"}}, r"analysis\.measures\.\w: .* form a cycle"),
        (DOSE, {"measures": {"a": "maximum(C - average(C))"}}, "can't take another measure"),
        (DOSE, {"measures": {"a": "crossings(C)"}}, "takes a comparison"),
        (DOSE, {"measures": {"a": "at(C, G)"}}, "A time may use only parameters"),
        (DOSE, {"measures": {"a": "integrall(C)"}}, "Did you mean 'integral'"),
        (DOSE, {"measures": {"a": "sum_rows(C)"}}, "sum_rows needs a table"),
        (DOSE, {"data": TABLE}, r"analysis\.data: no measure reads it"),
        (DOSE, {"transient": 1}, "this key is for measures"),
        (DOSE, {"measures": {"a": "sum_rows(seen)"}, "data": TABLE, "t_end": 1}, "before the last"),
        (
            DOSE,
            {"measures": {"a": "sum_rows(C)"}, "data": {"table": {"t": [1], "C": [1]}}},
            "'C' is both a column and a name",
        ),
        (
            DOSE,
            {"measures": {"a": "sum_rows(C)"}, "data": TABLE | {"time": "hour"}},
            "no column 'hour' for the time",
        ),
        (
            inline({"x": "xi"}, x=0, noise=["xi"]),
            {"measures": {"a": "crossings(x > 1)"}},
            "noise takes x across a level again and again",
        ),
        (field({"u": "-u"}, [4], u=1), {"measures": {"a": "integral(u)"}}, "Take its mean, max"),
        ("tainaka_lattice", {"measures": {"a": "integral(density)"}}, "a lattice has none"),
    ],
)
def test_refusal(model, keys, message):
    with pytest.raises(InputError, match=message):
        run(analysed(model, "final", **{"t_end": 3} | keys))
