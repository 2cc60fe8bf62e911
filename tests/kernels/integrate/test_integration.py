"""Solvers and analyses, as a spec reaches them, against closed forms and SciPy."""

import numpy as np
import pytest
from helpers import ode, run, words
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from sweepax import InputError

ADAPTIVE = ["rk4_adaptive", "tsit5", "dopri5", "dop853"]
TERMS = [
    ("{a}*{b}", lambda a, b, t: a * b),
    ("sin({a} + t)", lambda a, b, t: np.sin(a + t)),
    ("tanh({a} - {b})", lambda a, b, t: np.tanh(a - b)),
    ("exp(-{a}^2)", lambda a, b, t: np.exp(-(a**2))),
    ("log(1 + {a}^2)", lambda a, b, t: np.log(1 + a**2)),
    ("(1 + {a}^2)^0.3", lambda a, b, t: (1 + a**2) ** 0.3),
    ("{a}/(2 + cos({b}))", lambda a, b, t: a / (2 + np.cos(b))),
]


@pytest.mark.parametrize("seed", range(4))
def test_random_models_agree_between_back_ends_and_with_scipy(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 5)
    rows = [
        [
            (random.uniform(-1, 1), TERMS[random.integers(7)], *random.integers(size, size=2))
            for _ in "12"
        ]
        for _ in range(size)
    ]
    start, gains = random.uniform(-1, 1, size), [0.5, 1, 1.5]

    def text(i, row):
        terms = (f"{c!r}*{term[0].format(a=f'y{a}', b=f'y{b}')}" for c, term, a, b in row)
        return f"k*({' + '.join(terms)}) - y{i}^3"

    def slope(t, y, k):
        return [k * sum(c * f(y[a], y[b], t) for c, (_, f), a, b in row) for row in rows] - y**3

    spec = ode(
        {f"y{i}": text(i, row) for i, row in enumerate(rows)},
        {f"y{i}": value for i, value in enumerate(start)},
        3,
        sweep={"k": gains},
        solver={"method": ADAPTIVE[seed % 4], "rtol": 1e-10, "atol": 1e-12},
    )
    names = list(spec["model"]["initial"])
    simd, xla = (run(spec, backend=name)[names].to_dataarray().T for name in ("simd", "xla"))
    scipy = [
        solve_ivp(slope, (0, 3), start, "LSODA", args=[k], rtol=1e-12, atol=1e-13) for k in gains
    ]
    assert_allclose(simd, xla, atol=1e-10)
    assert_allclose(simd, [solution.y[:, -1] for solution in scipy], atol=2e-8)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_error_follows_the_tolerance(method):
    for rtol in (1e-4, 1e-8, 1e-12):
        solver = {"method": method, "rtol": rtol, "atol": rtol}
        data = run(ode({"x": "v", "v": "-x"}, {"x": 0, "v": 1}, 10, solver=solver))
        assert np.hypot(data.x - np.sin(10), data.v - np.cos(10)) < rtol * data.steps * 3
        assert data.steps < 12 * rtol**-0.2


def test_starts_and_end_times_are_axes(backend):
    sweep = {"t_end": [0, 1e-12, 0.3, 2], "x_init": [-1, 3], "k": [0.5, 2, 1]}
    data = run(ode({"x": "-k*x"}, {"x": 7}, 9, sweep=sweep, outputs={"y": "x*t"}), backend=backend)
    assert data.x.dims == ("t_end", "x_init", "k")
    assert abs(data.x - data.x_init * np.exp(-data.k * data.t_end)).max() < 1e-8
    assert (data.t_final == data.t_end).all()
    assert (data.y == data.x * data.t_end).all()


def test_fixed_steps_land_on_the_end_without_a_sliver(backend):
    sweep, solver = {"t_end": [0, 0.05, 0.3, 0.7, 1.1, 1.15]}, {"method": "euler", "dt": 0.1}
    data = run(ode({"x": "x"}, {"x": 1}, 1, sweep=sweep, solver=solver), backend=backend)
    assert_array_equal(data.steps, [0, 1, 3, 7, 11, 12])
    assert_allclose(data.x, [1, 1.05, 1.1**3, 1.1**7, 1.1**11, 1.1**11 * 1.05], rtol=1e-14)


def test_a_blow_up_fails_alone(backend):
    data = run(ode({"x": "p*x^2"}, {"x": 1}, 2, sweep={"p": [-1, 0.25, 1]}), backend=backend)
    assert_allclose(data.x, [1 / 3, 2, np.nan], rtol=1e-7)
    assert words(data) == ["ok", "ok", "step_underflow"]
    assert data.t_final[2] == pytest.approx(1)


@pytest.mark.parametrize("solver", [{}, {"method": "rk4", "dt": 0.1}])
def test_overflow_is_divergence(solver, backend):
    spec = ode({"x": "k*x"}, {"x": 1}, 1000, sweep={"k": [0, 1]}, solver=solver, outputs={"c": "k"})
    data = run(spec, backend=backend)
    assert words(data) == ["ok", "diverged"]
    assert_array_equal([data.x, data.c], [[1, np.nan], [0, np.nan]])


def test_a_nan_trial_is_rejected(backend):
    data = run(ode({"x": "-sqrt(x)"}, {"x": 1}, 1.9, solver={"dt": 1.9}), backend=backend)
    assert data.x == pytest.approx(0.0025, rel=1e-5)


def test_running_out_of_steps(backend):
    spec = ode({"x": "-k*x"}, {"x": 1}, 1, sweep={"k": [1, 1e6]}, solver={"max_steps": 50})
    data = run(spec, backend=backend)
    assert words(data) == ["ok", "max_steps"]
    assert data.steps[1] == 50
    assert np.isnan(data.x[1])


def test_one_stiff_point_costs_the_others_no_steps():
    axes = {"c": {"start": 1, "stop": 1000, "step": 1}}
    data = run(ode({"x": "-where(c == 500, 1e6, 1)*x"}, {"x": 1}, 1, sweep=axes))
    assert data.steps.sel(c=500) > 1000
    assert data.steps.drop_sel(c=500).max() < 20
    assert_allclose(data.x.drop_sel(c=500), np.exp(-1))


def test_invalid_points(backend):
    sweep = {"a": [-1, 0, 0.5, 2, 7]}
    spec = ode({"x": 0}, {"x": "1/a"}, 1, sweep=sweep, requires=["a < 5"], nonnegative=["x"])
    data = run(spec, backend=backend)
    assert words(data) == ["invalid", "invalid", "ok", "ok", "invalid"]
    assert_array_equal(data.x, [np.nan, np.nan, 2, 0.5, np.nan])


def test_float32(backend):
    spec = ode({"x": "1 - k*x"}, {"x": 0}, sweep={"k": [0.1, 0.7]}, solver={"dtype": "float32"})
    with pytest.warns(UserWarning, match="tolerance defaults to 1e-6"):
        data = run(spec, backend=backend)
    assert (data.x.dtype, data.k.dtype, words(data)) == (np.float32, np.float64, ["ok", "ok"])
    assert_allclose(data.x, [10, 1 / 0.7], rtol=2e-6)


class TestSteadyState:
    def test_a_start_at_rest(self, backend):
        data = run(ode({"x": 0}, {"x": 10}), backend=backend)
        assert (data.x, data.steps, data.t_final, words(data)) == (10, 0, 0, ["ok"])

    @pytest.mark.parametrize("method", ADAPTIVE)
    @pytest.mark.parametrize("rtol", [None, 1e-3])
    def test_it_is_reached_at_any_scale_and_tolerance(self, method, rtol):
        equations = {"x": "r*(K - x) + y", "y": "r*(K - x - y)/10"}
        sweep = {"r": [0.01, 1, 30], "K": [1e-3, 1, 1e5]}
        solver = {"method": method, "rtol": rtol}
        data = run(ode(equations, {"x": 0, "y": 1}, sweep=sweep, solver=solver))
        assert set(words(data)) == {"ok"}
        assert abs(data.r * (data.K - data.x) + data.y).max() < 1.1e-8
        assert data.steps.max() < 5000

    def test_an_oscillator_keeps_its_last_state(self, backend):
        data = run(ode({"x": "v", "v": "-x"}, {"x": 0, "v": 1}, 5, "steady_state"), backend=backend)
        assert words(data) == ["not_converged"]
        assert data.x == pytest.approx(np.sin(5), abs=1e-7)

    def test_a_calm_before_forcing_is_not_rest(self, backend):
        spec = ode({"x": "push - x"}, {"x": 0}, define={"push": "t > 50"})
        with pytest.raises(InputError, match=r"t_end: .* depend on t"):
            run(spec)
        spec["sweep"] = {"t_end": [55, 200]}
        data = run(spec, backend=backend)
        assert words(data) == ["not_converged", "ok"]
        assert_allclose(data.x, [1 - np.exp(-5), 1], atol=1e-7)


class TestNonnegative:
    @pytest.mark.parametrize("method", ADAPTIVE)
    def test_a_stock_harvested_to_nothing_stays_there(self, method):
        equations, sweep = {"x": "-size/3", "eaten": "x/size"}, {"size": [1, 1e6, 1e12]}
        spec = ode(equations, {"x": "size", "eaten": 0}, sweep=sweep, solver={"method": method})
        spec["model"]["nonnegative"] = ["x"]
        data = run(spec)
        assert words(data) == ["ok"] * 3
        assert_array_equal(data.x, 0)
        assert_allclose(data.eaten, 1.5, rtol=1e-6)

    def test_it_leaves_zero_when_its_slope_turns(self, backend):
        data = run(ode({"x": "t - 5"}, {"x": 1}, 9, nonnegative=["x"]), backend=backend)
        assert data.x == pytest.approx(8, rel=1e-6)

    def test_extinction_in_finite_time(self, backend):
        spec = ode({"x": "-x^p"}, {"x": 1}, 20, sweep={"p": [0.1, 0.5, 0.9]}, nonnegative=["x"])
        data = run(spec, backend=backend)
        assert words(data) == ["ok"] * 3
        assert_allclose(data.x, 0, atol=1e-30)

    def test_a_population_far_below_atol_recovers(self, backend):
        # It falls to exp(-50), and is back at 1 when t = 20.
        data = run(ode({"x": "(t - 10)*x"}, {"x": 1}, 20, nonnegative=["x"]), backend=backend)
        assert data.x == pytest.approx(1, rel=0.1)

    def test_a_state_at_the_edge_of_underflow_does_not_stall_the_rest(self):
        equations = {"a": "-a", "b": "a - 5*b", "slow": "-slow/1000"}
        data = run(ode(equations, dict.fromkeys(equations, 1), 2000, nonnegative=["a", "b"]))
        assert data.slow == pytest.approx(np.exp(-2))

    def test_nan_is_not_clipped_to_zero(self, backend):
        solver = {"method": "euler", "dt": 0.5}
        spec = ode({"x": "sqrt(1 - t)"}, {"x": 1}, 3, nonnegative=["x"], solver=solver)
        assert words(run(spec, backend=backend)) == ["diverged"]
