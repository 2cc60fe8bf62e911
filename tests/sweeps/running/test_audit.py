"""The audit catches real faults, advises what mends them, and raises no false alarm."""

import json
import tomllib

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import analysed, cli, decay, files, ode, run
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
        "solver.atol",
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
    "a ghost of a fold": (
        ode({"x": "(1 + 1e-10 - cos(x))*(3 - x)"}, {"x": -1}),
        "analysis.tolerance",
        "x",
        3,
    ),
    "an input in a function": (
        ode(brief_input, {"y": 0}, 65),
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
    # In the ghost the slope has six digits, so a yet finer run is more than an audit can afford.
    assert (findings(data)["points"], findings(data)["changed"]) == ("ghost" not in fault, 0)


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


def test_a_point_too_slow_for_the_budget_is_unchecked_until_audited_later(tmp_path):
    spec = ode({"x": "-x"}, {"x": 1}, 1, solver={"method": "euler", "dt": 4e-7})
    found = findings(run(spec, tmp_path))
    assert (found["points"], found["unchecked"]) == (0, 1)
    assert audit_store(tmp_path, 1, Options())["points"] == 1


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
