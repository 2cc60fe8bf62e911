"""The built-in models that have arrays, against published values and closed forms."""

import numpy as np
import pytest
from helpers import analysed, run, words
from numpy.testing import assert_allclose


def test_kuramoto_synchronises():
    keys = {"transient": 50, "t_end": 250, "keep": ["order_mean"]}
    data = run(analysed("kuramoto", "statistics", {"K": [2, 4]}, **keys))
    assert_allclose(data.order_mean, [0.7066, 0.8668], atol=1e-3)


def test_the_mean_field_is_the_sum_over_pairs(backend):
    pairs = {
        "indices": {"i": 30, "j": "i"},
        "parameters": {"w[i]": 0.5 * np.tan(np.pi * ((np.arange(30) + 0.5) / 30 - 0.5))},
        "equations": {"theta[i]": "w[i] + 2*mean(sin(theta[j] - theta[i]) for j)"},
        "initial": {"theta[i]": "i^2"},
    }
    built_in = {"name": "kuramoto", "indices": {"i": 30}}
    a, b = (run(analysed(x, "final", t_end=3), backend=backend).theta for x in (pairs, built_in))
    assert_allclose(np.exp(1j * a), np.exp(1j * b), atol=1e-5)


def test_the_spectrum_of_lorenz96():
    data = run(analysed("lorenz96", "lyapunov", exponents=40, transient=50, t_end=1050))
    spectrum = data.lyapunov_spectrum.values
    assert spectrum[0] == pytest.approx(1.7, abs=0.1)
    assert spectrum.sum() == pytest.approx(-40, abs=1e-4)
    # The thirteenth is about 0.03, and the fourteenth is the flow's own 0.
    assert spectrum[11] > 0.06 > spectrum[12] > -0.01 and abs(spectrum[13]) < 0.02
    assert words(data, "regime") == ["chaotic"]


def test_four_competitors_are_chaotic():
    data = run(analysed("lotka_volterra", "lyapunov", transient=1000, t_end=100_000))
    assert data.lyapunov == pytest.approx(0.0203, abs=1.5e-3)


def test_a_leslie_map_grows_at_its_leading_eigenvalue(backend):
    random = np.random.default_rng(0)
    fecundity, survival = random.uniform(0, 0.4, 40), random.uniform(0.8, 1, 40)
    matrix = np.vstack([fecundity, np.diag(survival)[:-1]])
    spec = analysed({"name": "leslie", "indices": {"age": 40}}, "final", t_end=500)
    spec["set"] = {"fecundity[age]": fecundity, "survival[age]": survival}
    data = run(spec, backend=backend)
    assert_allclose(data.growth, abs(np.linalg.eigvals(matrix)).max(), rtol=1e-12)
    assert_allclose(matrix @ data.share.values, data.growth.values * data.share, rtol=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_epidemic_meets_its_equations_of_final_size(dtype):
    sweep = {"vaccinated[children]": [0, 0.5]}
    data = run(analysed("age_sir", "final", sweep, {"dtype": dtype}, t_end=1000))
    contacts = np.array([[9, 6, 0.6], [2, 8, 1], [0.6, 3, 2.5]])
    start = np.array([[1, 1, 1], [0.5, 1, 1]]) * (1 - 1e-4)
    assert_allclose(data.S, start * np.exp(-0.04 / 0.2 * data.R.values @ contacts.T), rtol=1e-4)
    assert data.attack_rate[1] < data.attack_rate[0] < 1
