"""`poisson` and `binomial` in maps, against SciPy's laws."""

import numpy as np
import pytest
import xarray
from helpers import analysed, inline, run, words
from numpy.testing import assert_array_equal
from reacting import assert_follows, assert_mean
from scipy import stats

from sweepax.errors import InputError
from sweepax.running.plan import make_plan

DRAWS = 100_000
SEEDS = {"seed": {"start": 0, "stop": 4999, "step": 1}}


def drawn(formula, dtype="float64", **points):
    model = inline({"x": formula}, kind="map", x=0, parameters=dict.fromkeys(points, 1))
    spec = analysed(model, "trajectory", None, {"dtype": dtype}, t_end=DRAWS, samples=DRAWS + 1)
    return run(spec | {"points": {"table": points}}).x.values[:, 1:].astype(float)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_poisson_has_its_law_at_any_mean(dtype):
    means = [0.01, 1, 9.99, 10, 37.25, 1000, 3e6 + 0.5]
    for mean, counts in zip(means, drawn("poisson(m)", dtype, m=means), strict=True):
        assert_follows(counts, stats.poisson(mean))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_binomial_has_its_law_at_any_size(dtype):
    n, p = [1, 19, 20, 21, 100, 1e3, 1e7, 1e7], [0.3, 0.5, 0.5, 0.52, 0.97, 0.8, 2e-7, 0.25]
    for *law, counts in zip(n, p, drawn("binomial(n, p)", dtype, n=n, p=p), strict=True):
        assert_follows(counts, stats.binom(*law))


def test_at_a_mean_of_ten_to_the_fifteen_the_laws_are_normal_and_miss_no_count():
    both = drawn("where(k, poisson(1e15), binomial(4e15, 0.25))", k=[1, 0])
    for counts, variance in zip(both, (1e15, 0.75e15), strict=True):
        assert stats.kstest(counts - 1e15, stats.norm(0, variance**0.5).cdf).pvalue > 1e-3
        assert_follows(counts % 16, stats.randint(0, 16))


def test_the_ends_of_the_ranges_are_exact_and_beyond_them_a_point_fails():
    points = {"m": [0, 0, 0, -1, 0, 0], "n": [7, 7, 0, 7, 7.5, 7], "p": [0, 1, 0.5, 0, 0, 1.1]}
    model = inline({"x": "poisson(m) + binomial(n, p)"}, kind="map", x=0)
    spec = analysed(model | {"parameters": dict.fromkeys(points, 1)}, "final", t_end=3)
    data = run(spec | {"points": {"table": points}})
    assert words(data) == ["ok"] * 3 + ["diverged"] * 3
    assert_array_equal(data.x[:3], [0, 7, 0])


def test_a_term_is_one_draw_and_calls_and_iterations_are_independent():
    equations = {"S": "S - ill", "I": "I + ill", "gap": "poisson(4) - poisson(4)"}
    model = inline(equations, kind="map", S=50, I=0, gap=0, define={"ill": "binomial(S, 0.1)"})
    data = run(analysed(model | {"outputs": {"ill": "ill"}}, "trajectory", SEEDS, t_end=5))
    assert (data.S + data.I == 50).all()
    assert_array_equal(data.I.diff("time"), data.ill[:, :-1])
    assert_follows(data.S[:, -1], stats.binom(50, 0.9**5))
    assert_follows(data.gap[:, -1], stats.skellam(4, 4))


def test_a_branching_process_dies_out_at_the_root_of_its_generating_function():
    model = inline({"N": "poisson(1.5*N)"}, kind="map", N=1)
    data = run(analysed(model, "final", SEEDS, t_end=60, stop="N == 0 or N > 100"))
    assert_mean(data.N == 0, 0.4171884)


@pytest.mark.parametrize("loose", [False, True], ids=["an array", "many states"])
def test_each_element_has_its_own_draws(loose):
    model = inline({"x[i]": "poisson(i)"}, kind="map", indices={"i": 20}, **{"x[i]": 0})
    if loose:
        starts = {f"x{k}": 0 for k in range(20)}
        model = inline({x: f"poisson({x[1:]})" for x in starts}, kind="map", **starts)
    data = run(analysed(model, "final", SEEDS, t_end=2))
    assert_follows(sum(data[x] for x in starts) if loose else data.x.sum("i"), stats.poisson(190))


@pytest.mark.parametrize("other", ["xla", "cuda"])
def test_the_back_ends_draw_alike(other, named):
    model = inline({"N": "poisson(2*binomial(N, 0.6))"}, kind="map", N=15)
    spec = analysed(model, "final", {"seed": [*range(20)]}, t_end=3)
    data = run(spec, backend=named(other))
    assert data.backend == other and np.ptp(data.N.values) > 10
    xarray.testing.assert_equal(data, run(spec, backend="simd"))


@pytest.mark.parametrize(
    ("formula", "start", "kind", "message"),
    [
        ("poisson(x, 1)", 0, "final", "equations.x: poisson takes a mean"),
        ("binomial(2.5, x)", 0, "final", "takes a whole number of trials, not 2.5"),
        ("x", "poisson(3)", "final", "initial.x: poisson can stand only in an equation"),
        ("x", "k", "final", "initial.x: depends on 'poisson 1 of model.define.k'"),
        ("poisson(x)", 0, "steady_state", "steady_state isn't for a model that uses poisson"),
        ("poisson(x)", 0, "lyapunov", "lyapunov isn't for a map that draws"),
    ],
)
def test_a_misplaced_count_is_refused(formula, start, kind, message):
    model = inline({"x": formula}, kind="map", x=start, define={"k": "poisson(1)"})
    with pytest.raises(InputError, match=message):
        make_plan(analysed(model, kind, t_end=9))
