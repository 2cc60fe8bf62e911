"""Stochastic differential equations against closed forms."""

import numpy as np
import pytest
from ensembles import assert_mean, ensemble, seeds
from helpers import analysed, inline, words
from scipy import stats
from scipy.integrate import quad

from sweepax.kernels.program import Watch
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan

# Each state is a function of the Brownian motions, which v and w record. The noise is diagonal.
SOLVABLE = inline(
    {
        "x": "0.5*x + x*xi",
        "y": "-ito*0.25*sin(y)*cos(y)^3 + 0.5*cos(y)^2*eta",
        "z": "1/sqrt(1 + t) - z/(2*(1 + t)) + eta/sqrt(1 + t)",
        "ou": "-2*ou + zeta",
        "v": "xi",
        "w": "eta",
    },
    noise=["xi", "eta", "zeta"],
    parameters={"ito": 1},
    **{"x": 1, "y": 0.3, "z": 0, "ou": 0, "v": 0, "w": 0},
)


def at_steps(spec, count, steps):
    """One compiled kernel serves every step, which is a run-time number."""
    plan = make_plan(spec)
    kernel, values = Options("simd").compile(plan, count), plan.values_at(np.arange(count)[:, None])
    return [kernel(values | {"solver.dt": np.asarray(dt)}, count, Watch()) for dt in steps]


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("method", "strong", "additive", "weak"), [("euler", 0.5, 1, 1), ("sriw1", 1.5, 2, 2)]
)
def test_orders_of_convergence(calculus, method, strong, additive, weak):
    ito, count, steps = calculus == "ito", 40_000, 2.0 ** -np.arange(3, 7)
    solver = {"method": method, "dt": 1, "calculus": calculus}
    spec = analysed(SOLVABLE, "final", seeds(count), solver, t_end=1) | {"set": {"ito": int(ito)}}
    errors = {"x": [], "y": [], "z": [], "mean": []}
    for run in at_steps(spec, count, steps):
        exact = {
            "x": np.exp(0.5 * (not ito) + run["v"]),
            "y": np.arctan(0.5 * run["w"] + np.tan(0.3)),
            "z": (1 + run["w"]) / 2**0.5,
        }
        for name, x in exact.items():
            errors[name].append(np.abs(run[name] - x).mean())
        errors["mean"].append(abs((run["x"] - exact["x"]).mean()))
    assert order(steps, errors["x"]) == pytest.approx(strong, abs=0.15)
    assert order(steps, errors["y"]) == pytest.approx(strong, abs=0.15)
    assert order(steps, errors["z"]) > min(additive, 1.5) - 0.1
    assert order(steps, errors["mean"]) == pytest.approx(weak, abs=0.3)


def test_noises_that_do_not_commute_have_the_right_moments():
    """The mean square of each state grows at the rate 1. A method for diagonal noise can err."""
    model = inline({"x": "y*xi", "y": "x*eta"}, noise=["xi", "eta"], x=1, y=1)
    data = ensemble(model, "final", 40_000, t_end=1)
    assert_mean(data.x**2, np.e, bias=0.01)
    assert_mean(data.x * data.y, 1, bias=0.01)


def test_stationary_laws_at_the_automatic_step(backend):
    model = inline(
        {
            "ou": "-theta*ou + 0.5*a",
            "gbm": "0.5*gbm + 0.4*gbm*b",
            "well": "well - well^3 + 0.7*c",
            "reflected": "-2 + d",
            "feller": "sqrt(feller)*e",
        },
        noise=list("abcde"),
        nonnegative=["reflected", "feller", "gbm"],
        parameters={"theta": 2},
        **{"ou": 0, "gbm": 1, "well": 30, "reflected": 0, "feller": 1},
    )
    data = ensemble(model, "final", 6000 if backend == "simd" else 1000, backend=backend, t_end=4)
    assert_mean(data.ou**2, 0.5**2 / (2 * 2))
    assert_mean(data.gbm, np.exp(0.5 * 4))
    assert_mean(data.reflected, 1 / 4)
    assert_mean(data.feller == 0, np.exp(-2 / 4))

    def density(x):
        return np.exp((x * x - x**4 / 2) / 0.49)

    assert_mean(data.well**2, quad(lambda x: x * x * density(x), 0, 5)[0] / quad(density, 0, 5)[0])


@pytest.mark.parametrize(
    ("solver", "added"),
    [({}, 0), ({"dt": 0.01, "method": "euler"}, 0), ({"calculus": "stratonovich"}, 0.25)],
)
def test_a_weak_inflow_under_demographic_noise_has_the_gamma_law(solver, added, backend):
    """The population is nearly always at zero, where an overshoot that is cut off adds mass."""
    keys = {"noise": ["xi"], "nonnegative": ["x"], "x": 0.02}
    model, level = inline({"x": "0.02 - x + sqrt(x)*xi"}, **keys), 0.02 + added
    count = 20000 if backend == "simd" or "dt" in solver else 2000
    data = ensemble(model, "final", count, solver, backend=backend, t_end=6)
    assert_mean(data.x, level)
    assert stats.kstest(data.x, stats.gamma(2 * level, scale=0.5).cdf).pvalue > 1e-3
    if count > 2000:  # fewer paths miss the tail that makes most of it
        assert_mean(data.x**2, level**2 + level / 2)
    assert data.x.min() >= 0 and data.steps.mean() < 4000


def test_a_total_holds_or_a_reflection_of_demographic_noise_is_told():
    """Only imported infections keep the noise from vanishing with I."""
    flows = "0.8*I + 0.05 - I + sqrt(0.8*I + imported)*a - sqrt(I)*b"
    keys = {"noise": ["a", "b"], "nonnegative": ["S", "I"], "parameters": {"imported": 0}}
    model = inline({"I": flows, "S": f"-({flows})"}, I=1, S=999, **keys)
    with pytest.warns(UserWarning, match=r"500 of 1,000 points .*imported = 0.05.* I reflected"):
        data = ensemble(model, "final", 500, {"dt": 0.01}, {"imported": [0, 0.05]}, t_end=50)
    held = data.sel(imported=0)
    assert_mean(held.I, 0.05 / 0.2)
    assert abs(held.S + held.I - 1000).max() < 0.2


def test_a_reflection_is_named_among_many_states():
    calm = {f"s{i}": f"1 - s{i}" for i in range(20)}
    equations = calm | {"q": "0.1 - q + sqrt(q + 0.1)*xi", "plain": "-1 + xi"}
    model = inline(
        equations, noise=["xi"], nonnegative=[*equations][5:], **dict.fromkeys(equations, 1)
    )
    with pytest.warns(UserWarning, match="had q reflected"):
        ensemble(model, "final", 4, {"dt": 0.01, "method": "euler"}, t_end=20)


def test_a_harvest_takes_nothing_from_an_empty_state():
    """By t = 4 every path has long been at zero. The noise adds nothing to the mean after that."""
    model = inline(
        {"x": "where(t < 4, -5, 1) + sqrt(x)*xi", "calm": "4*(t - 4)"},
        noise=["xi"],
        nonnegative=["x", "calm"],
        **{"x": 1, "calm": 1},
    )
    data = ensemble(model, "final", 4000, {"dt": 0.01}, t_end=5)
    assert_mean(data.x, 1)
    np.testing.assert_allclose(data.calm, 2, rtol=1e-3)


def test_the_automatic_step_follows_any_time_scale_and_any_forcing():
    """The second state differs from the first only by its answer to the forcing."""
    model = inline(
        {"x": "-k*x + xi", "y": "-k*y + xi + cos(2*pi*t) + 100*(mod(t, 1) < 0.001)*(k < 1)"},
        noise=["xi"],
        x=0,
        y=0,
        parameters={"k": 1},
    )
    data = ensemble(model, "final", 400, sweep={"k": [0, 100]}, t_end=16.25)
    slow, fast = data.isel(k=0), data.isel(k=1)
    np.testing.assert_allclose(slow.y - slow.x, 1 / (2 * np.pi) + 1.7, atol=5e-3)
    np.testing.assert_allclose(fast.y - fast.x, 2 * np.pi / (1e4 + 4 * np.pi**2), rtol=0.02)
    assert_mean(fast.x**2, 1 / 200)


def test_the_automatic_step_heeds_a_jump_in_the_drift():
    data = ensemble(inline({"x": "xi - sign(x)"}, noise=["xi"], x=1), "final", 4000, t_end=100)
    assert_mean(abs(data.x), 1 / 2)


@pytest.mark.parametrize(("calculus", "exponent"), [("ito", -0.3), ("stratonovich", 0.2)])
def test_the_exponent_of_geometric_brownian_motion(backend, calculus, exponent):
    model = inline({"x": "0.2*x + x*xi"}, noise=["xi"], x=0)
    data = ensemble(model, "lyapunov", 32, {"calculus": calculus}, backend=backend, t_end=200)
    assert_mean(data.lyapunov, exponent)
    assert set(words(data, "regime")) == {"undecided"}


def test_statistics_see_the_path_between_its_steps(backend):
    model = inline({"w": "xi"}, noise=["xi"], w=0, outputs={"square": "w^2"})
    data = ensemble(model, "statistics", 10_000, {"dt": 0.25}, backend=backend, t_end=1)
    assert_mean(data.w_max, (2 / np.pi) ** 0.5)
    assert_mean(data.w_min, -((2 / np.pi) ** 0.5))
    assert_mean(data.square_mean, 1 / 2)
    assert (data.square_min >= 0).all()


def test_arrays_of_noise_and_angles():
    model = inline(
        {"x[i]": "-x[i] + eta[i] + 0.2*xi", "theta": "1 + xi"},
        indices={"i": 24},
        noise=["xi", "eta[i]"],
        initial={"x[i]": 0, "theta": 0},
        angles={"theta": ["-pi", "pi"]},
        outputs={"level": "mean(x[i] for i)"},
    )
    data = ensemble(model, "statistics", 32, t_end=105, transient=5)
    assert_mean((data.x_std**2 + data.x_mean**2).mean("i"), 1.04 / 2)
    assert_mean(data.level_std**2 + data.level_mean**2, (1 / 24 + 0.04) / 2)
    assert_mean(data.theta_winding, 1 / (2 * np.pi))


def test_a_stroboscope():
    model = inline({"x": "-x + cos(t) + 0.1*xi"}, noise=["xi"], x=0)
    data = ensemble(model, "orbit", 20, t_end=100, transient=20, every="2*pi", samples=10)
    assert_mean(data.x, 0.5)
    assert_mean((data.x - 0.5) ** 2, 0.005)
