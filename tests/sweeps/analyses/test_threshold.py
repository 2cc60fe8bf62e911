"""Searches against closed forms, the papers' values and SciPy."""

import json

import numpy as np
import pytest
import xarray
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

STABILITY = {"kind": "stability"}


def search(model, parameter, between, when, of, sweep=None, **keys):
    keys |= {"parameter": parameter, "between": between, "when": when, "of": of}
    return analysed(model, "threshold", sweep, **keys)


def curve(formula, when="y > 0", between=(0, 10), sweep=None, **keys):
    """A search over `a` in which the run is just a formula."""
    model = inline({"y": formula}, kind="map", y=0, parameters={"a": 0, "b": 0})
    return search(model, "a", list(between), when, {"kind": "final", "t_end": 1}, sweep, **keys)


def test_kebirs_loss_of_stability(backend):
    spec = search("kebir", "eta_f", [1.1, 80], "stable", STABILITY, {"gamma": [0.5, 1, 1.5, 2]})
    data = run(spec, backend=backend)
    assert_allclose(data.threshold, [np.nan, 19.512196, 7.858055, 4.986434], atol=1e-5)
    assert words(data) == ["no_crossing", "ok", "ok", "ok"]
    assert_allclose(data.spectral_radius, [np.nan, 1, 1, 1], atol=1e-6)


def test_kebirs_onset_of_chaos():
    inner = {"kind": "lyapunov", "transient": 5000, "t_end": 25_000}
    sweep = {"gamma": [1, 1.5, 2]}
    spec = search("kebir", "eta_f", [1, 80], "lyapunov > 1e-3", inner, sweep, scan=1580)
    assert_allclose(run(spec).threshold, [np.nan, np.nan, 21.4], atol=0.05)


@pytest.mark.parametrize(
    ("model", "parameter", "between", "when", "of", "value", "within"),
    [
        ("logistic", "r", [2, 4], "not stable", STABILITY, 3, 1e-7),
        ("henon", "a", [0, 1], "spectral_radius > 1", STABILITY, 0.75 * 0.7**2, 1e-7),
        (
            "logistic",
            "r",
            [3.1, 3.5],
            "period != 2",
            {"kind": "orbit", "t_end": 10**6},
            1 + 6**0.5,
            1e-4,
        ),
        (
            "logistic",
            "r",
            [3.2, 3.6],
            "regime == chaotic",
            {"kind": "lyapunov", "t_end": 10**5},
            3.56995,
            1e-3,
        ),
        ("logistic", "r", [3, 5], "status == diverged", {"kind": "final", "t_end": 10**5}, 4, 1e-6),
        (inline({"x": "-x"}, x=1), "t_end", [0, 5], "x < 0.5", {"kind": "final"}, np.log(2), 1e-7),
    ],
)
def test_known_thresholds(model, parameter, between, when, of, value, within):
    assert_allclose(run(search(model, parameter, between, when, of)).threshold, value, atol=within)


def test_molnars_allee_separatrix(backend):
    data = run("molnar-allee", backend=backend)
    assert set(words(data)) == {"ok", "no_crossing"}

    def fate(theta, females, males):
        def slope(t, y):
            return np.array([theta, 1 - theta]) * (1 - y.sum()) * y.prod() - 0.02 * y

        return solve_ivp(slope, (0, 5000), [females, males], rtol=1e-10, atol=1e-12).y[:, -1].sum()

    for theta, females in ((0.1, 0.1), (0.5, 0.02), (0.9, 0.3)):
        males = data.threshold.sel(theta=theta, F_init=females).item()
        assert fate(theta, females, males - 1e-5) < 1e-3
        assert fate(theta, females, males + 1e-5) > 0.5


def test_the_lowest_change_is_found_in_either_direction():
    data = run(curve("sin(a + b)", sweep={"b": [1, 4]}, tolerance=1e-300))
    assert_allclose(data.threshold, [np.pi - 1, 2 * np.pi - 4], rtol=1e-14)


def test_a_failure_matters_only_before_the_change():
    data = run(curve("a - b + 0*log(5.01 - a)", sweep={"b": [5.005, 6]}))
    assert words(data) == ["ok", "diverged"]
    assert_allclose(data.threshold, [5.005, np.nan])
    assert words(run(curve("log(a - 1)"))) == ["diverged"]


def test_a_condition_may_use_parameters_terms_and_functions():
    spec = curve("a^2", "large and erf(y) > 0", sweep={"b": [2, 9]})
    spec["model"]["define"] = {"large": "y > b"}
    assert_allclose(run(spec).threshold, [2**0.5, 3], atol=1e-6)


def test_results_depend_on_no_chunking_and_the_record_repeats_them(tmp_path):
    spec = curve(
        "sin(a*b) - 0.5", sweep={"b": {"start": 0, "stop": 3, "num": 50}}, keep=["threshold"]
    )
    whole = run(spec, tmp_path, chunk_points=50)
    assert set(whole) == {"threshold", "status", "t_final", "steps"}
    again = run(json.loads(whole.spec), chunk_points=1, audit=True)
    xarray.testing.assert_identical(whole, again.assign_attrs(asked=whole.asked))
    xarray.testing.assert_identical(whole, run(spec, tmp_path))
