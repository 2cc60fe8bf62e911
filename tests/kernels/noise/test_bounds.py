"""States stay within their bounds, with the right distribution beside them."""

import numpy as np
import pytest
from ensembles import assert_mean, ensemble, seeds
from helpers import analysed, inline, run, words
from scipy import stats

from sweepax import InputError
from sweepax.running.plan import make_plan

LEVEL = 1e-3  # of each Kolmogorov–Smirnov test


def assert_law(sample, law):
    assert stats.kstest(np.ravel(sample), law.cdf).pvalue > LEVEL


@pytest.mark.parametrize(
    ("root", "keys", "solver"),
    [
        ("sqrt(r)", {"nonnegative": ["r"]}, None),
        ("sqrt(max(r, 0))", {}, None),
        ("r^0.5", {}, {"dt": 0.05, "dtype": "float32"}),
    ],
)
def test_a_square_root_diffusion_that_touches_zero_has_its_law_there(root, keys, solver):
    model = inline({"r": f"0.15*(0.06 - r) + 0.45*{root}*xi"}, noise=["xi"], r=0.04, **keys)
    data = ensemble(model, "final", 20_000, solver, t_end=8)
    scale = 0.45**2 * (1 - np.exp(-1.2)) / 0.6
    assert_law(data.r, stats.ncx2(0.036 / 0.45**2, 0.04 * np.exp(-1.2) / scale, scale=scale))
    assert data.r.min() > 0


def test_each_element_of_an_array_has_it():
    equations, keys = {"x[i]": "0.05 - x[i] + sqrt(x[i])*eta[i]"}, {"indices": {"i": 20}}
    model = inline(equations, noise=["eta[i]"], initial={"x[i]": 0.05}, **keys)
    assert_law(ensemble(model, "final", 50, t_end=6).x, stats.gamma(0.1, scale=0.5))


def test_an_allele_under_selection_is_fixed_or_lost():
    model = inline({"p": "p*(1 - p) + sqrt(p*(1 - p))*xi"}, noise=["xi"], nonnegative=["p"], p=0.2)
    data = ensemble(model, "final", 4000, t_end=20)
    assert set(data.p.values) == {0, 1}
    assert_mean(data.p, (1 - np.exp(-0.4)) / (1 - np.exp(-2)))


@pytest.mark.parametrize(
    ("equation", "law"),
    [
        ("0.1*(K - x) - 0.2*x + sqrt(x*(K - x))*xi", stats.beta(0.2, 0.4, scale=3.3)),
        ("-0.25*x + sqrt(1 - x^2)*xi", stats.beta(0.25, 0.25, -1, 2)),
    ],
)
def test_a_root_that_vanishes_on_both_sides_gives_a_beta_law(equation, law):
    model = inline({"x": equation}, noise=["xi"], x=0.5, parameters={"K": 3.3})
    assert_law(ensemble(model, "final", 2000, t_end=25).x, law)


def test_a_guarded_root_bounds_nothing_that_the_drift_leads_across():
    model = inline({"x": "-1 + 0.1*sqrt(abs(x))*xi"}, noise=["xi"], x=1)
    assert_mean(ensemble(model, "final", 200, t_end=3).x, -2)


@pytest.mark.filterwarnings("ignore:.*reflected at zero")
def test_a_reflection_conserves_the_total_that_the_noise_does(backend):
    flow = "A - 3*B + sqrt(A + 3*B)*xi"
    model = inline({"A": f"-({flow})", "B": flow}, noise=["xi"], nonnegative=["A", "B"], A=20, B=0)
    data = ensemble(model, "final", 100, backend=backend, t_end=10)
    np.testing.assert_allclose(data.A + data.B, 20, rtol=1e-12)
    assert data.B.min() > 0


def test_so_does_an_epidemic_that_dies_out():
    model = inline(
        {"S": "-a - sqrt(a)*xi", "I": "a - I + sqrt(a)*xi - sqrt(I)*eta", "R": "I + sqrt(I)*eta"},
        noise=["xi", "eta"],
        define={"a": "3*S*I/50"},
        nonnegative=["S", "I", "R"],
        **{"S": 49, "I": 1, "R": 0},
    )
    data = ensemble(model, "final", 200, t_end=30)
    np.testing.assert_allclose(data.S + data.I + data.R, 50, rtol=1e-12)
    assert not data.I.any()


@pytest.mark.parametrize("t_end", [8, 3000])
def test_declared_bounds_reflect(t_end):
    model = inline({"x": "0.5 + xi"}, noise=["xi"], x=0, bounds={"x": [-1, 1]})
    assert_law(1 - ensemble(model, "final", 400, t_end=t_end).x, stats.truncexpon(2))


def test_a_smooth_flow_and_a_map_keep_within_their_bounds():
    bounds = {"x": ["-1/2", 0.5], "y": [0, float("inf")]}
    flow = inline({"x": "cos(t)", "y": "-1"}, x=0, y=1, bounds=bounds)
    data = run(analysed(flow, "final", {"t_end": [1, 3, 5]}))
    np.testing.assert_allclose(data.x, [0.5, np.sin(3) - 0.5, np.sin(5) + 0.5], atol=1e-6)
    np.testing.assert_allclose(data.y, 0, atol=1e-9)
    doubling = inline({"x": "2*x"}, kind="map", x=0.1, bounds={"x": ["-inf", 3]})
    data = run(analysed(doubling, "lyapunov", {"x_init": [0.1, 4]}, t_end=100))
    assert (words(data), data.x[0], data.lyapunov[0]) == (["ok", "invalid"], 3, -np.inf)


def test_the_bounds_of_many_states_are_each_their_own():
    equations = {f"x{i}": "1" for i in range(20)}
    bounds = {f"x{i}": [-1, i + 1] for i in range(0, 20, 2)}
    data = run(
        analysed(inline(equations, bounds=bounds, **dict.fromkeys(equations, 0)), "final", t_end=30)
    )
    np.testing.assert_allclose([data.x0, data.x1, data.x18], [1, 30, 19], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.* reflected at zero")
def test_a_chain_of_reactions_may_start_empty():
    """B is reflected at zero, where the noise that it gives C has a root."""
    first, second = "(A + sqrt(A)*xi)", "(2*B + sqrt(2*B)*eta)"
    equations = {"A": f"-{first}", "B": f"{first} - {second}", "C": second}
    model = inline(equations, noise=["xi", "eta"], nonnegative=[*equations], A=30, B=0, C=0)
    data = ensemble(model, "final", 400, {"max_steps": 20_000}, t_end=1)
    np.testing.assert_allclose(data.A + data.B + data.C, 30, rtol=1e-9)
    assert_mean(data.B, 30 * (np.exp(-1) - np.exp(-2)), bias=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bounds": {"y": [0, 1]}}, "model.bounds: 'y' is not a state"),
        ({"bounds": {"y": [1, 2]}}, "model.bounds: 'y' is not a state"),
        ({"bounds": {"x": [1]}}, "model.bounds.x: expected a lower and an upper bound"),
        ({"bounds": {"x": [1, 1]}}, "model.bounds.x: the lower bound must be below"),
        ({"bounds": {"x": [1, 2]}, "angles": {"x": [0, 7]}}, "an angle can't have bounds"),
        (
            {"bounds": {"x": [1, 2]}, "kind": "field", "grid": {"shape": 4}},
            "model.bounds: this key",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(analysed(inline({"x": "1"}, x=1, **keys), "final", t_end=1))


def test_cuda_draws_the_same_ends(named):
    model = inline({"p": "0.1 - p + sqrt(p*(1 - p))*xi"}, noise=["xi"], p=0.001)
    spec = analysed(model, "final", seeds(4), {"dt": 0.05}, t_end=0.15)
    np.testing.assert_allclose(run(spec, backend=named("cuda")).p, run(spec).p, rtol=1e-9)
