"""Models on which a plausible answer is the wrong one, against closed forms."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("equations", "start", "end"),
    [
        ({"x": "1e-12 + x^2 - x^3"}, {"x": -1}, 1),
        ({"x": "(1e-11 + (x - 2)^2)*(5 - x)"}, {"x": 0}, 5),
        ({"x": "-1e9*x*y - 1e-5*x", "y": "-1e9*x*y"}, {"x": 2e-3, "y": 1e-3}, 0),
        ({"x": "1e9*y + 1e-5*(3 - x)", "y": "-1e9*y"}, {"x": 0, "y": 1}, 3),
    ],
)
def test_a_slow_process_is_no_rest(equations, start, end):
    data = run(analysed(inline(equations, **start), "steady_state"))
    assert words(data) == ["ok"]
    assert_allclose(data.x, end, 1e-4, 1e-10)


@pytest.mark.parametrize("t_end", [600, 125])
def test_a_period_is_found_among_few_samples(t_end):
    equations = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x"}
    spec = analysed(inline(equations, x=0.1, y=0), "orbit", maxima="x", transient=100, t_end=t_end)
    assert run(spec).period == 1


@pytest.mark.parametrize(("mean", "size", "period"), [(101325, 0.01, 2), (-3e3, 1e-3, 3)])
def test_a_period_is_measured_by_the_range(mean, size, period):
    model = inline({"P": f"{mean} + {size}*cos(t/{period}) - P"}, P=mean)
    spec = analysed(model, "orbit", every="2*pi", t_end=2000, transient=1000, samples=16)
    assert run(spec).period == period


HOPF = "(0.0009 - (p - 3.33)^2)"
BRANCHES = {
    "a corner": (
        {"x": "3 - x*(1 + abs(x - y))", "y": "p - y*(0.3 + abs(x - y))"},
        {"x": 1.4, "y": 0.1},
        [0.2, 2],
        [1.220115, 0.9],
    ),
    "a dead zone": ({"x": "p - x + 3*max(0, min(x - 1, 1))"}, {"x": 0}, [-2, 4], [1, -1]),
    "a small start": ({"x": "p - x + x^8/(1 + x^8)"}, {"x": 0}, [1e-9, 1], [0.66004, 0.38864]),
    "an edge": (
        {"x": "0.01 + p^0.8/(1 + p^0.8)*0.3 + x^2/(1 + x^2) - 0.55*x"},
        {"x": 0},
        [0, 3],
        [0.244289, 0.0877796],
    ),
    "a root": ({"x": "sqrt(p) - 1 + 3*x - x^3"}, {"x": -2}, [0, 25], [9]),
    "close Hopf points": (
        {"x": f"{HOPF}*x - y", "y": f"x + {HOPF}*y"},
        {"x": 0, "y": 0},
        [0, 10],
        [3.3, 3.36],
    ),
    "close folds": ({"x": "p + 3e-4*x - x^3"}, {"x": -1}, [-1, 1], [2e-6, -2e-6]),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_a_branch_is_followed_whole(name):
    equations, start, between, places = BRANCHES[name]
    model = inline(equations, parameters={"p": 0}, **start)
    data = run(analysed(model, "branch", parameter="p", between=between))
    assert words(data) == ["ok"]
    assert_allclose(data.bifurcation_at.dropna("bifurcation"), places, 2e-4)
    assert_allclose(data.p[-1], 0 if name == "a root" else between[1], atol=1e-4)


@pytest.mark.parametrize(
    ("slope", "when", "right"),
    [
        ("N*(1 - N)*(exp(-((T - 24)/3)^2) - 0.98)", "N > 0.5", 24 - 3 * np.log(1 / 0.98) ** 0.5),
        ("((T - 0.4)^2 - 1e-4)*(40 - T) - N", "N > 0 and t_final > 1", 0.39),
    ],
)
def test_a_narrow_window_is_the_first_change(slope, when, right):
    model, of = inline({"N": slope}, N=0.5, parameters={"T": 1}), {"kind": "final", "t_end": 100}
    data = run(analysed(model, "threshold", parameter="T", between=[0, 50], when=when, of=of))
    assert_allclose(data.threshold, right, 1e-5)


def test_a_ramp_keeps_the_phase_of_its_forcing():
    model = inline({"x": "v", "v": "-0.01*v - x + F*cos(t)"}, x=0, v=0, parameters={"F": 1})
    keys = {"values": {"start": 1, "stop": 1.0007, "num": 8}, "direction": "up"}
    of = {"kind": "statistics", "transient": 150, "t_end": 160}
    data = run(analysed(model, "ramp", parameter="F", of=of, **keys))
    assert_allclose(data.x_max[0, -1], 99.9, atol=0.2)


def test_and_does_so_while_it_varies_the_frequency():
    """A clock's phase is that of the forcing only if each run begins at a whole turn."""
    model = inline(
        {"c": "-w*k*s", "s": "w*k*c + 1e-30*cos(w*k*t)"}, c=1, s=0, parameters={"w": 1, "k": 1}
    )
    keys = {"values": [1, 1.3, 1.7], "of": {"kind": "final", "t_end": 20}}
    data = run(analysed(model, "ramp", {"k": [1, 2]}, parameter="w", **keys))
    assert abs(data.c - np.cos(20 * data.w * data.k)).max() < 1e-3


@pytest.mark.parametrize("zero", [0, 273.15, -5000])
def test_attractors_are_told_apart_by_the_box(zero):
    x = f"(T - ({zero}))"
    model = inline({"T": f"-{x}*({x}^2 - 0.01)/(0.01 + {x}^2)"}, T=zero)
    data = run(analysed(model, "attractors", box={"T": [zero - 0.15, zero + 1.85]}, t_end=200))
    assert data.attractor_count == 2
    assert_allclose(data.basin_fraction[:2], [0.925, 0.075], atol=0.01)


def test_a_chaotic_set_that_leaks_is_no_attractor():
    box = {"x": [-20, 20], "y": [-20, 20], "z": [0, 40]}
    spec = analysed("lorenz", "attractors", {"rho": [23.5, 24.4]}, box=box, starts=64, t_end=200)
    with pytest.warns(UserWarning, match="t_end"):
        data = run(spec)
    chaotic = (data.regime == 4).sum("attractor")
    assert chaotic.values.tolist() == [0, 1]


@pytest.mark.parametrize("b", [1e-20, 1e-70])
def test_a_very_negative_exponent_is_not_lost_in_rounding(b):
    model = inline({"x": "1 - 1.8*x^2 + y", "y": f"{b}*x"}, kind="map", x=0.1, y=0)
    data = run(analysed(model, "lyapunov", t_end=5000, transient=100, exponents=2))
    assert_allclose(data.lyapunov_spectrum.sum(), np.log(b), 1e-5)


@pytest.mark.parametrize(
    ("slope", "right"), [("10*cos(2*t)*x", 1.314727), ("4*x + sin(t)", 2), ("x + (x > 9)", np.nan)]
)
def test_only_a_linear_system_has_exponents_beyond_overflow(slope, right):
    model = inline({"x": "v", "v": slope}, x=1, v=0)
    data = run(analysed(model, "lyapunov", transient="20*pi", t_end="300*pi"))
    assert words(data) == ["ok" if right > 0 else "diverged"]
    assert_allclose([data.lyapunov, data.x], [right, np.nan], 1e-4)


def test_a_conserved_total_makes_no_torus():
    cycle = {"u": "1 - 4*u + u^2*v", "v": "3*u - u^2*v"}
    free = inline(cycle | {"a": "u*b - a", "b": "a - u*b"}, u=1, v=1, a=1, b=0)
    forced = inline({"a": "(2 + sin(t))*b - a", "b": "a - (2 + sin(t))*b"}, a=1, b=0)
    for model in (free, forced):
        data = run(analysed(model, "lyapunov", t_end=5000, transient=200))
        assert words(data, "regime") == ["periodic"]


@pytest.mark.parametrize("nonnegative", [[], ["x"]])
def test_a_flow_that_underflows_and_would_return_is_unresolved(nonnegative):
    """The logarithm of x is t²/2 - ct. It is back at 0 when t is 2c."""
    model = inline({"x": "x*(t - c)"}, x=1, parameters={"c": 1}, nonnegative=nonnegative)
    data = run(analysed(model, "final", {"c": [30, 38, 45, 200]}, t_end="min(2*c, 100)"))
    assert words(data) == ["ok", "unresolved", "unresolved", "ok"]
    assert_allclose(data.x, [1, np.nan, np.nan, 0], rtol=1e-5)


def test_an_infection_that_underflows_through_two_stages():
    equations = {"E": "b*(t > 3000)*I - E", "I": "E - I/2", "absent": "absent"}
    model = inline(equations, E=1, I=0, absent=0, parameters={"b": 1})
    data = run(analysed(model, "final", {"b": [0.4, 3]}, t_end=6000))
    assert words(data) == ["ok", "unresolved"]


def test_exponents_do_not_depend_on_the_units_of_the_states():
    """The slow state drives one whose unit is 1e20 times smaller, and that soon forgets it."""
    model = inline({"x": "0*x", "y": "1e20*(z - 1) - (y - 1e20)", "z": "1 - z"}, x=1, y=2e20, z=2)
    data = run(analysed(model, "lyapunov", transient=20, t_end=40))
    assert_allclose(data.lyapunov, 0, atol=1e-6)


@pytest.mark.parametrize("settle", [None, 50])
def test_a_total_includes_what_is_in_transit(settle):
    """x + y + the integral of x over the delay is conserved, and the history is exp(t)."""
    equations = {"x": "2*y - x", "y": "delay(x, tau) - 2*y"}
    model = inline(equations, x=1, y=0, parameters={"tau": 1}, history={"x": "exp(t)"})
    data = run(analysed(model, "stability", {"tau": [0.5, 3]}, settle=settle))
    assert_allclose(data.x, (2 - np.exp(-data.tau)) / (1.5 + data.tau), rtol=1e-7)
    assert data.stable.all() and (data.eigenvalue_real[:, -1] == 0).all()


TURN = [-np.pi, np.pi]
FAMILIES = {
    "phases that lock either way": (
        inline({"a": "1 + sin(2*(b - a))", "b": "1"}, a=0, b=0, angles={"a": TURN, "b": TURN}),
        {"a": TURN, "b": TURN},
        [0.5, 0.5],
    ),
    "a ring of equilibria round a stable origin": (
        inline({x: f"-{x}*(r - 1)*(r - 4)" for x in "xy"}, x=1, y=0, define={"r": "x^2 + y^2"}),
        {"x": [-2, 2], "y": [-2, 2]},
        [1 - np.pi / 16, np.pi / 16],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_that_a_symmetry_makes_is_one_attractor(name):
    model, box, shares = FAMILIES[name]
    data = run(analysed(model, "attractors", box=box, t_end=60))
    assert data.attractor_count == 2
    assert_allclose(data.basin_fraction[:2], shares, atol=0.04)
