"""The audit catches real faults, advises what mends them, and raises no false alarm."""

import json
import tomllib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import analysed, cli, decay, field, files, ode, run, words
from jax import lax

import sweepax
from sweepax.catalogue import EXAMPLES
from sweepax.results.auditing import audit_store
from sweepax.running import executor
from sweepax.running.audit_sample import spread
from sweepax.running.backends import Options

SPRING = {"x": "v", "v": "-k*x"}, {"x": 1, "v": 0}
COARSE = ode(*SPRING, 20, sweep={"k": [1, 2, 3]}, solver={"method": "rk4", "dt": 0.5})
FRONT = {
    "kind": "field",
    "grid": {"shape": [32]},
    "equations": {"u": "u*(1 - u) + laplace(u)"},
    "initial": {"u": "exp(-x^2)"},
}


def brief_input(t, y, p):
    """The solver doesn't look inside a branch."""
    return [lax.cond(t < 99, lambda: 3 * jnp.exp(-(((t - 24) / 0.01) ** 2)), lambda: 0 * t)]


def findings(data):
    return json.loads(data.attrs["audit"])


def alarm(spec, *store, **options):
    with pytest.warns(UserWarning, match=r"audit: \d+ points? checked, [1-9]\d* changed.*Set "):
        return findings(run(spec, *store, audit=True, **options))


def mended(spec, settings):
    for name, value in settings.items():
        table, key = name.split(".")
        spec = spec | {table: spec[table] | {key: value}}
    return spec


FAULTS = {
    "a loose rtol": (
        ode(*SPRING, 200, sweep={"k": [1]}, solver={"rtol": 1e-3}),
        "solver.rtol",
        "x",
        np.cos(200),
    ),
    "a deep trough": (
        ode({"x": "x*(t - 10)"}, {"x": 1}, 20, solver={"atol": 1e-10}),
        "solver.max_dt",
        "x",
        1,
    ),
    "a slow passage": (
        analysed(
            {"equations": {"x": "x*(1 - x)"}, "initial": {"x": 1e-10}},
            "steady_state",
            tolerance=1e-8,
        ),
        "analysis.tolerance",
        "x",
        1,
    ),
    "an input in a function": (
        ode(brief_input, {"y": 0}, 65, solver={"method": "tsit5"}),
        "solver.max_dt",
        "y",
        0.03 * np.pi**0.5,
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_caught_and_its_advice_gives_the_right_value(fault):
    spec, key, name, right = FAULTS[fault]
    found = alarm(spec)
    assert key in found["mend"]
    data = run(mended(spec, found["mend"]), audit=True)
    assert data[name].item() == pytest.approx(right, rel=2e-3)
    assert (findings(data)["points"], findings(data)["changed"]) == (1, 0)


def timed_input(t, y, p):
    return [lax.cond(t < 99, lambda: jnp.exp(-(((t - p["at"]) / 0.1) ** 2)), lambda: 0 * t)]


MISSED = ode(timed_input, {"y": 0}, 65, sweep={"at": np.linspace(5, 60, 40).tolist()})


def test_default_settings_that_miss_an_input_are_mended_at_every_point():
    assert abs(run(MISSED).y / (0.1 * np.pi**0.5) - 1).max() > 0.5
    data = run(MISSED, audit=True)
    np.testing.assert_allclose(data.y, 0.1 * np.pi**0.5, rtol=1e-3)
    assert findings(data)["changed"] == 0 and findings(data)["mended"]["changed"]
    assert not sweepax.inspect(data, {"at": 60}, spec=MISSED).attrs["differs"]


# The logit of p is c*(1 - cos(t/c)), so p is back at a half, having come within e^(-2c) of 1.
PASSAGE = ode({"p": "sin(t/c)*p*(1 - p)"}, {"p": 0.5}, "2*pi*c", sweep={"c": [1, 4, 8, 50, 80]})


def test_a_point_that_no_setting_resolves_gets_a_status(tmp_path, cluster):
    data = run(PASSAGE, whole := tmp_path / "whole", chunk_points=2)
    assert words(data) == ["ok"] * 3 + ["unresolved"] * 2
    np.testing.assert_allclose(data.p, [0.5] * 3 + [np.nan] * 2, rtol=1e-3)
    assert "computed again at finer settings" in cli("info", whole).stdout
    assert audit_store(whole, 16, Options())["changed"] == 0

    run(PASSAGE, other := tmp_path / "dask", chunk_points=2, client=cluster)
    before = files(other)
    (other / "status/c/1").unlink()
    assert run(PASSAGE, other).equals(data) and files(other) == before


@pytest.mark.parametrize("model", ["lorenz", "henon"])
def test_reused_points_that_are_wrong_are_caught(model):
    spec = analysed(model, "final", {"x_init": [0.1, 0.2]}, t_end=3)
    wrong = run(spec)
    wrong["x"] += 0.1
    with pytest.warns(UserWarning, match="2 changed.*don't give the stored values"):
        run(spec, reuse=wrong, audit=True)


def test_reused_noisy_points_that_are_wrong_are_caught():
    spec = ode({"x": "-x + xi/10"}, {"x": 1}, 3, noise=["xi"]) | {"sweep": {"seed": [0, 1]}}
    wrong = run(spec)
    assert not findings(run(spec, reuse=wrong, audit=True))["changed"]
    wrong["x"] += 10
    with pytest.warns(UserWarning, match="2 changed.*don't give the stored values"):
        run(spec, reuse=wrong, audit=True)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_long_fixed_step_is_caught_and_no_result_is_altered(backend, dtype):
    spec = mended(COARSE, {"solver.dtype": dtype})
    with pytest.warns(UserWarning, match="3 points checked, [23] changed"):
        data = run(spec, audit=True, backend=backend)
    assert findings(data)["mend"]["solver.dt"] <= 0.2
    unaudited = run(spec, backend=backend)
    assert data.equals(unaudited) and "audit" not in unaudited.attrs


def test_a_field_is_checked_at_half_its_step(backend):
    spec = analysed(FRONT, "final", solver={"method": "euler", "dt": 0.3}, t_end=10)
    assert alarm(spec, backend=backend)["worst"]["variable"] == "u"


def test_a_threshold_is_checked():
    growth = {"equations": {"x": "r*x"}, "initial": {"x": 1}, "parameters": {"r": 1}}
    keys = {"parameter": "r", "between": [0, 2], "when": "x > 100"}
    spec = analysed(growth, "threshold", of={"kind": "final", "t_end": 5}, **keys)
    assert findings(run(spec, audit=True))["points"] == 1
    assert (
        alarm(spec | {"solver": {"method": "euler", "dt": 0.1}})["worst"]["variable"] == "threshold"
    )


CHAOS = {"t_end": 120, "transient": 20}
QUIET = {
    "lorenz": analysed("lorenz", "final", {"rho": [10, 23, 26, 28], "t_end": [10, 20, 25, 90]}),
    "duffing": analysed("duffing", "trajectory", **CHAOS),
    "rossler": analysed("rossler", "statistics", {"c": [2.5, 4, 5.7]}, t_end=500),
    "maxima": analysed("lorenz", "orbit", {"rho": [10, 28, 160]}, maxima="z", **CHAOS),
    "exponents": analysed("lorenz", "lyapunov", {"rho": [10, 28]}, **CHAOS),
    "an angle on its cut": ode(
        {"a": "1 + 0.5*sin(2*pi*t)"}, {"a": 0}, 8, "trajectory", angles={"a": [0, 1]}
    ),
    "a decay": ode({"x": "-x", "y": "x - 2*y"}, {"x": 1, "y": 0}, 100),
    "a pitchfork": ode({"x": "r*x - x^3"}, {"x": 1}, sweep={"r": [-1, 0, 1]}),
    "a field": analysed(FRONT, "final", t_end=10),
}


@pytest.mark.parametrize("name", QUIET)
def test_no_false_alarm(name):
    found = findings(run(QUIET[name], audit=True))
    assert found["points"] and not found["changed"]


@pytest.mark.parametrize("name", ["molnar-figure4", "molnar-series2", "molnar-allee"])
def test_no_false_alarm_in_an_example(name):
    spec = tomllib.loads(EXAMPLES.text(name))
    if name == "molnar-figure4":  # the default test for rest; series 2 has the absolute one
        del spec["analysis"]["tolerance"]
    for axis in (x for x in spec["sweep"].values() if isinstance(x, dict)):
        axis |= {"step": None, "num": 6}
    found = findings(run(spec, audit=True))
    assert (found["points"], found["changed"]) == (16, 0)


def test_a_map_has_nothing_to_check():
    found = findings(run(analysed("logistic", "final", t_end=100), audit=True))
    assert found == {"points": 0, "changed": 0, "exact": True}


def test_a_point_is_checked_however_slow_it_is():
    spec = ode({"x": "-x"}, {"x": 1}, 1, solver={"method": "euler", "dt": 4e-7})
    found = findings(run(spec | {"sweep": {"x_init": [1, 2]}}, audit=True))
    assert (found["points"], found["unchecked"]) == (1, 1)


@pytest.mark.parametrize("shape", [(), (5,), (3, 7), (10**6, 10**6, 2)])
def test_the_points_are_distinct_and_reach_both_corners(shape):
    points = spread(shape, 16)
    assert len(np.unique(points, axis=0)) == len(points) == min(16, np.prod(shape)) or not shape
    assert (points.min(0) == 0).all() and (points.max(0) + 1 == shape).all()


def test_a_run_that_is_killed_before_its_audit_gets_it_on_resuming(tmp_path, monkeypatch):
    run(decay(), tmp_path / "whole")
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(executor, "audit", lambda *_, **__: 1 / 0)
        run(decay(), tmp_path / "cut")
    assert findings(sweepax.open(tmp_path / "cut"))["pending"]
    assert findings(run(decay(), tmp_path / "cut", workers=1))["points"] == 10
    assert files(tmp_path / "cut") == files(tmp_path / "whole")


def test_the_command_audits_a_store_from_its_own_coordinates(tmp_path):
    store = tmp_path / "store"
    spec = COARSE | {"sweep": {"k": np.linspace(1, 3, 10_001).tolist()}}
    run(spec | {"points": {"table": {"x_init": [1, 2]}}}, store, audit=False, chunk_points=10**5)
    before, result = files(store), cli("audit", store, "--points", 5)
    assert (result.returncode, result.stdout[:34]) == (1, "audit: 5 points checked, 5 changed")
    assert [key for key, data in files(store).items() if data != before[key]] == ["zarr.json"]
    assert result.stdout in cli("info", store).stdout


def test_a_store_of_a_function_is_refused(tmp_path):
    run(ode(lambda t, y, p: -y, {"y": 1}, 1), tmp_path)
    with pytest.raises(sweepax.InputError, match="Python function"):
        audit_store(tmp_path, 4, Options())


def test_a_dask_worker_audits_as_a_local_run_does(tmp_path, cluster):
    alarm(COARSE, tmp_path / "local")
    assert alarm(COARSE, tmp_path / "dask", client=cluster)["changed"] == 3
    assert files(tmp_path / "dask") == files(tmp_path / "local")


def test_snapshots_that_wait_on_disk_are_checked(tmp_path, monkeypatch):
    monkeypatch.setattr("sweepax.kernels.grids.kernel._SPOOLED", 0)
    model = field({"u": "laplace(u) - u"}, [8], u="x")
    data = run(analysed(model, "trajectory", t_end=1, samples=3), tmp_path)
    assert json.loads(data.audit)["points"] == 1
