"""Exact simulation, against closed forms and the master equation."""

import numpy as np
import pytest
from helpers import analysed, run, words
from numpy.testing import assert_allclose, assert_array_equal
from reacting import IMMIGRATION, assert_follows, assert_mean, network, simulated
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_immigration_and_death_is_poisson(dtype):
    data = simulated(IMMIGRATION, 20_000, "trajectory", None, {"dtype": dtype}, t_end=10, samples=5)
    assert (data.X[:, 0] == 0).all()
    for t in data.time.values[1:]:
        assert_follows(data.X.sel(time=t), stats.poisson(100 * (1 - np.exp(-0.1 * t))))


def test_a_line_dies_out_with_the_chance_d_over_b_to_the_n():
    model = network({"X": 1}, birth=("X -> 2 X", "1.5*X"), death=("X ->", "X"))
    data = simulated(model, 20_000, sweep={"X_init": [1, 3]}, t_end=1e6, stop="X == 0 or X > 50")
    assert set(np.unique(data.X)) == {0, 51}
    for n in (1, 3):
        assert_mean(data.X.sel(X_init=n) == 0, (1 / 1.5) ** n)


def test_a_reaction_waits_for_what_it_uses_up():
    """A queue, whose server has a rate even while it is empty."""
    data = simulated(network({"Q": 0}, come=("-> Q", 1), go=("Q ->", 2)), 10_000, t_end=60)
    assert_follows(data.Q, stats.geom(0.5, loc=-1))
    pairs = simulated(network({"A": 5, "B": 0}, pair=("2 A -> B", "A^2")), 10, t_end=100)
    assert_array_equal([pairs.A, pairs.B, pairs.steps], [[1] * 10, [2] * 10, [3] * 10])


def test_late_in_float32_waits_that_are_shorter_than_a_rounding_add_up():
    model = network({"X": 0}, burst=("-> X", "200*(t > 2^18)"))  # a rounding is six waits long
    data = simulated(model, 400, solver={"dtype": "float32"}, t_end=2**18 + 256)
    assert_allclose(data.X.mean(), 200 * 256, 5e-3)


TABLE = {"x": [0, 2, 2.1, 2.2, 6], "y": [1, 1, 40, 0, 3]}
RATES = {
    "a season": ("3*(1 + sin(5*t))", 15 + 0.6 * (1 - np.cos(25))),
    "a narrow pulse": ("1e5*exp(-((t - 3)/1e-4)^2)", 10 * np.pi**0.5),
    "switches": ("where(mod(t, 1) < 0.01, 300, 0) + (t > 4)", 16),
    "growth from nothing": ("max(0, t - 2)^3 + sqrt(t)", 81 / 4 + 2 / 3 * 5**1.5),
    "a table": ("rain(t)", 2 + 2.05 + 2 + 2.8**2 * 3 / 3.8 / 2),
}


def test_rates_that_depend_on_time_give_their_integrals():
    reactions = {f"r{k}": (f"-> X{k}", rate) for k, (rate, _) in enumerate(RATES.values())}
    starts = {f"X{k}": 0 for k in range(len(RATES))}
    data = simulated(network(starts, tables={"rain": TABLE}, **reactions), 5000, t_end=5)
    for name, (_, mean) in zip(starts, RATES.values(), strict=True):
        assert_follows(data[name], stats.poisson(mean))


def test_a_rate_that_switches_where_the_time_passes_a_count():
    """The kth arrival can't come before the time k - 1."""
    model = network({"X": 0}, arrival=("-> X", "2*(t > X)"))
    data = simulated(model, 10_000, t_end=100, stop="X == 3")
    waits, last = np.random.default_rng(0).exponential(0.5, (3, 10**5)), 0
    for k, wait in enumerate(waits):
        last = np.maximum(last, k) + wait
    assert stats.ks_2samp(data.t_final, last).pvalue > 1e-3


def test_survival_under_a_hazard_that_rises_with_age():
    model = network({"X": 40}, death=("X ->", "0.01*exp(t/2)*X"))
    data = simulated(model, 5000, t_end=8)
    assert_follows(data.X, stats.binom(40, np.exp(-0.02 * np.expm1(4))))


def test_statistics_weigh_each_state_by_its_time():
    model = network({"X": 1}, death=("X ->", "X"))
    times = simulated(model, 20, t_end=2, stop="X == 0").t_final.values
    data = simulated(model | {"outputs": {"seen": "X*cos(20*t)"}}, 20, "statistics", t_end=2)
    share = times / 2
    assert 0 < (share < 1).sum() < 20
    assert_allclose([data.X_mean, data.X_std], [share, (share - share**2) ** 0.5], atol=1e-12)
    assert_array_equal([data.X_min, data.X_max], [share == 1, [1] * 20])
    assert_allclose(data.seen_mean, np.sin(20 * times) / 40, atol=1e-7)

    model = IMMIGRATION | {"outputs": {"late": "t > 80"}}
    data = simulated(model, 400, "statistics", transient=60, t_end=260)
    assert_mean(data.X_mean, 100 * (1 - np.exp(-6) / 20))
    assert_mean(data.X_std**2 + (data.X_mean - 100) ** 2, 100)
    assert_allclose(data.late_mean, 0.9)


def test_molnars_individuals_die_out_as_the_master_equation_says():
    room, theta, t_end = 30, 0.7, 400
    spec = analysed("molnar_individuals", "final", t_end=t_end, stop="extinct")
    spec["sweep"] = {"seed": {"start": 0, "stop": 9999, "step": 1}}
    data = run(spec | {"set": {"K": room, "theta": theta, "founders": 9}})

    f, m = np.indices((room + 1, room + 1)).reshape(2, -1)
    births, lives = np.maximum(0, 1 - (f + m) / room) * f * m / room, f * m > 0
    moves = {room + 1: theta * births, 1: (1 - theta) * births, -room - 1: 0.02 * f, -1: 0.03 * m}
    flows = sparse.dia_array(
        ([x * lives for x in moves.values()], [-k for k in moves]), 2 * f.shape
    )
    generator = flows - sparse.diags_array(sum(moves.values()) * lives)
    law = expm_multiply(t_end * generator.tocsc(), 1.0 * ((f == 7) & (m == 2)))
    assert 0.3 < law[~lives].sum() < 0.9
    assert_mean(data.extinct, law[~lives].sum())


def test_molnars_allee_threshold_is_that_of_the_equations():
    spec = analysed("molnar_individuals", "final", {"theta": [0.3, 0.6]}, {"method": "auto"})
    of = {"kind": "final", "t_end": 3000}
    spec["analysis"] = {"kind": "threshold", "parameter": "founders", "between": [1, 5e5], "of": of}
    spec["analysis"]["when"] = "N > K/2"
    data = run(spec | {"set": {"K": 1e6}})
    assert words(data) == ["ok"] * 2
    assert_allclose(data.threshold, data.allee, 1e-4)
    losses = 0.02 / data.theta + 0.03 / (1 - data.theta)
    assert_allclose(data.allee / 1e6 * (1 - data.allee / 1e6), losses)


def test_the_time_to_reach_a_level_that_falls_has_its_mean():
    """The stop comes at 4 - X, if no arrival brings it sooner."""
    data = simulated(network({"X": 0}, arrival=("-> X", 1)), 10_000, t_end=9, stop="X + t >= 4")
    mean = sum(
        integrate.quad(lambda t, k=k: stats.poisson(t).cdf(3 - k), k, k + 1)[0] for k in range(4)
    )
    assert_mean(data.t_final, mean)
