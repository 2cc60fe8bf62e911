"""Exponents against closed forms and Sprott's table, and the regimes that they show."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose

KEBIR = [
    [-0.3743, -0.1097, 0, -0.0452],
    [-0.2629, 0, -0.1921, -0.1507],
    [-0.1692, 0, 0.1095, 0.1554],
]


def lyapunov(model, t_end, sweep=None, backend=None, solver=None, **keys):
    keys.setdefault("transient", (t_end or 0) // 10)
    return run(analysed(model, "lyapunov", sweep, solver, t_end=t_end, **keys), backend=backend)


def test_kebirs_exponents_and_regimes(backend):
    data = lyapunov("kebir", 200_000, {"gamma": [1, 1.5, 2], "eta_f": [3, 10, 40, 80]}, backend)
    assert_allclose(data.lyapunov, KEBIR, atol=0.003)
    assert words(data, "regime") == [
        *("equilibrium", "equilibrium", "quasiperiodic", "periodic"),
        *("equilibrium", "quasiperiodic", "periodic", "periodic"),
        *("equilibrium", "quasiperiodic", "chaotic", "chaotic"),
    ]
    assert "lyapunov_spectrum" not in data


def test_a_torus_is_never_chaos_and_a_short_run_is_undecided():
    sweep = {
        "t_end": [1, 10, 30, 100, 300, 1000, 10_000],
        "eta_f": {"start": 22, "stop": 45, "num": 200},
    }
    data = lyapunov("kebir", None, sweep, transient=0)
    assert (data.lyapunov > 0).any()
    assert "chaotic" not in words(data, "regime")
    assert set(words(data.sel(t_end=[1, 10, 30, 100]), "regime")) == {"undecided"}
    assert words(data.sel(t_end=10_000), "regime").count("quasiperiodic") > 180


def test_the_logistic_map_with_its_superstable_and_escaping_orbits(backend):
    data = lyapunov("logistic", 50_000, {"r": [0.5, 2, 3.2, 4, 4.5], "x_init": [0.5, 0.1]}, backend)
    assert words(data.sel(r=4.5)) == ["diverged"] * 2
    assert data[["lyapunov", "lyapunov_error", "x"]].sel(r=4.5).to_dataarray().isnull().all()
    assert data.lyapunov.sel(r=2, x_init=0.5) == -np.inf
    assert data.lyapunov_error.sel(r=2, x_init=0.5) == 0
    assert_allclose(data.lyapunov.sel(r=0.5), np.log(0.5))
    # From 0.5 the first derivative is zero, which the transient must forget.
    assert_allclose(data.lyapunov.sel(r=3.2), -0.916291, atol=1e-4)
    assert_allclose(data.lyapunov.sel(r=4), [np.log(4), np.log(2)], atol=1e-3)
    regimes = ["equilibrium", "equilibrium", "periodic", "chaotic", "undecided"]
    assert words(data.sel(x_init=0.1), "regime") == regimes


@pytest.mark.parametrize(
    ("name", "t_end", "spectrum", "divergence"),
    [
        ("henon", 30_000, [0.41922, -1.62319], np.log(0.3)),
        ("lorenz", 250, [0.9056, 0, -14.5723], -10 - 1 - 8 / 3),
    ],
)
def test_classic_spectra(name, t_end, spectrum, divergence, backend):
    starts = {"x_init": {"start": 0.1, "stop": 0.2, "num": 16}}
    data = lyapunov(name, t_end, starts, backend, exponents=len(spectrum), transient=50)
    assert_allclose(data.lyapunov_spectrum.mean("x_init"), spectrum, atol=0.01)
    assert_allclose(data.lyapunov_spectrum.sum("exponent"), divergence, atol=1e-6)
    assert (data.lyapunov == data.lyapunov_spectrum.sel(exponent=0)).all()
    assert set(words(data, "regime")) == {"chaotic"}


def test_rosslers_spectrum():
    data = lyapunov("rossler", 30_000, exponents=3)
    assert_allclose(data.lyapunov_spectrum, [0.0714, 0, -5.3943], atol=0.01)


def test_a_spectrum_sums_to_a_divergence_that_varies():
    equations = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - 5.7)", "sum": "0.2 + x - 5.7"}
    data = lyapunov(inline(equations, x=1, y=1, z=0, sum=0), 2000, exponents=4, transient=0)
    assert_allclose(data.lyapunov_spectrum.sum(), data["sum"] / 2000, atol=1e-6)


def test_the_error_matches_the_scatter_between_starts():
    data = lyapunov("henon", 20_000, {"x_init": {"start": 0, "stop": 0.2, "num": 400}})
    assert data.lyapunov_error.mean() == pytest.approx(data.lyapunov.std().item(), rel=0.15)


@pytest.mark.parametrize(("dtype", "most"), [("float64", 1e300), ("float32", 1e35)])
def test_no_rate_overflows_or_underflows(dtype, most):
    rates = [1 / most, most**-0.1, 0.5, 3, most**0.1, most]
    model = inline({"x": "a*x", "y": "a*y/2"}, kind="map", x=0, y=0, parameters={"a": 1})
    data = lyapunov(model, 1000, {"a": rates}, solver={"dtype": dtype}, exponents=2)
    assert_allclose(data.lyapunov_spectrum, np.log(np.outer(rates, [1, 0.5])), rtol=1e-5)


def test_the_largest_is_found_whichever_state_has_it():
    model = inline({"x": "-3*x", "y": "-0.5*y", "z": "-2000*z"}, x=1, y=0, z=1)
    data = lyapunov(model, 100, exponents=3)
    assert_allclose(data.lyapunov_spectrum, [-0.5, -3, -2000], rtol=1e-6)
    assert words(data, "regime") == ["equilibrium"]


def test_a_forced_flow(backend):
    data = lyapunov("duffing", 3000, {"gamma": [0, 0.2, 0.5]}, backend, exponents=2)
    assert_allclose(data.lyapunov_spectrum.sum("exponent"), -0.3, atol=1e-7)
    assert_allclose(data.lyapunov.sel(gamma=[0, 0.2]), -0.15, atol=1e-3)
    assert words(data, "regime") == ["equilibrium", "periodic", "chaotic"]


@pytest.mark.parametrize("solver", [{"method": "rk4", "dt": 0.013}, {"method": "dop853"}])
def test_a_limit_cycle(solver):
    model = inline({"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x"}, x=0.5, y=0)
    data = lyapunov(model, 200, solver=solver, exponents=2)
    assert_allclose(data.lyapunov_spectrum, [0, -2], atol=1e-5)
    assert_allclose([data.x, data.y], [np.cos(200), np.sin(200)], atol=1e-5)
    assert words(data, "regime") == ["periodic"]


TORUS = {"x": "v", "v": "(1 - x^2)*v - x", "a": "b", "b": "0.3*(1 - a^2)*b - 5.3*a"}
STANDARD_MAP = {"p": "p + 0.5*sin(q)", "q": "q + p + 0.5*sin(q)"}


@pytest.mark.parametrize(
    ("model", "t_end", "regime"),
    [
        ("van_der_pol", 500, "periodic"),
        ("van_der_pol", 10, "undecided"),
        ("lorenz", 3, "undecided"),
        ("rossler", 100, "undecided"),
        ("harmonic_two_sex", 1000, "undecided"),  # growth without bound is not chaos
        (inline(TORUS, x=1, v=0, a=1, b=0), 3000, "quasiperiodic"),
        (inline({"x": "x*(1 - y)", "y": "y*(x - 1)"}, x=3, y=1), 1000, "periodic"),
        (inline(STANDARD_MAP, kind="map", p=0, q=2), 100_000, "quasiperiodic"),
        (inline({"x": "0.998*x"}, kind="map", x=1), 10_000, "equilibrium"),  # not there yet
        (inline({"S": "-3*S*I", "I": "3*S*I - I"}, S=1, I=0.01), 200, "equilibrium"),
    ],
)
def test_regimes(model, t_end, regime):
    assert words(lyapunov(model, t_end), "regime") == [regime]


@pytest.mark.parametrize("slope", ["x + tanh(x)", "x^2", "x^3"])
def test_a_flow_that_escapes_has_diverged(slope):
    assert words(lyapunov(inline({"x": slope}, x=1), 1000)) == ["diverged"]


def test_a_state_held_at_zero_forgets_its_perturbations():
    model = inline({"x": "-1", "y": "-y/4"}, x=1, y=1, nonnegative=["x"])
    assert_allclose(lyapunov(model, 100).lyapunov, -0.25, rtol=1e-6)


def test_a_function_as_a_map_and_running_out_of_steps():
    model = inline(lambda t, y, p: 4 * y * (1 - y), kind="map", x=0.1)
    data = lyapunov(model, None, {"t_end": [5000, 6000]}, solver={"max_steps": 5555}, transient=0)
    assert words(data) == ["ok", "max_steps"]
    assert_allclose(data.lyapunov, [np.log(2), np.nan], atol=1e-2)
    assert list(data.steps) == [5000, 5555]
