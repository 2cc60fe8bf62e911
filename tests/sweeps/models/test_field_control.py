"""A field's steps under error control, against closed forms and SciPy on the same cells."""

import numpy as np
import pytest
from helpers import analysed, field, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from sweepax import InputError
from sweepax.kernels.grids.fields.methods import Into, method_named

RKC = method_named("rkc", np.dtype(float))
SCHEMES = {
    **{name: method_named(name, np.dtype(float)) for name in ("euler", "heun", "rk4", "rkc")},
    **{len(x): RKC._replace(stages=x, limit=limit) for limit, x in RKC.stabilised},
}


def step(stages, slope, t, y, h):
    u = before = kept = y
    for x in stages:
        k = h * slope(t + x.at * h, u)
        ahead = u + x.slope * k + x.back * (before - u) + x.start * (y - u) + x.kept * (kept - u)
        u, before, kept = ahead, u, u + x.keeps * k if x.into == Into.KEPT else kept
    return u


@pytest.mark.parametrize("name", SCHEMES)
def test_each_scheme_has_its_order_and_is_stable_up_to_its_limit(name):
    method = SCHEMES[name]

    def error(count):
        y = np.array([1.0, 0.0])
        for t in np.arange(count) / count:
            y = step(
                method.stages, lambda t, y: np.array([-2 * t * y[0] ** 2, y[0]]), t, y, 1 / count
            )
        return abs(y - [1 / 2, np.pi / 4]).max()

    assert np.log2(error(12) / error(24)) == pytest.approx(method.order, abs=0.25)
    z = np.linspace(-method.limit, -1.5, 2000)
    left = abs(step(method.stages, lambda t, y: z * y, 0, np.ones_like(z), 1)).max()
    assert left <= (0.3 if isinstance(name, int) else 1 + 1e-9)


def bends(u, dx=1):
    return np.diff(u, 2, prepend=u[..., :1], append=u[..., -1:]) / dx**2


def by_scipy(slope, start, t_end, method="DOP853", **keys):
    def flat(t, y):
        return np.ravel(slope(t, y.reshape(np.shape(start))))

    keys = {"rtol": 1e-10, "atol": 1e-30} | keys
    return solve_ivp(flat, (0, t_end), np.ravel(start), method, **keys)


def test_the_error_follows_the_tolerance():
    model = field({"u": "laplace(u) + u*(1 - u)"}, 60, 6, u="exp(-x^2)")
    x = (np.arange(60) + 0.5) / 10
    right = by_scipy(lambda t, u: bends(u, 0.1) + u * (1 - u), np.exp(-(x**2)), 3).y[:, -1]
    runs = [run(analysed(model, "final", None, {"rtol": x}, t_end=3)) for x in (1e-4, 1e-7)]
    errors = [abs(x.u - right).max() for x in runs]
    assert 1e-7 > errors[1] < errors[0] / 100 < 1e-6
    assert runs[0].steps < 3 * 400 / 2.785 / 20  # of RK4 at its limit


@pytest.mark.parametrize(("cells", "slope"), [(200, "diffuse(1, u)"), (1000, "laplace(u)")])
def test_a_pulled_front_keeps_its_place(cells, slope):
    data = run(
        analysed(field({"u": f"{slope} + u*(1 - u)"}, cells, 200, u="x < 10"), "final", t_end=80)
    )
    keys = {"atol": 1e-100, "rtol": 1e-6, "first_step": 1e-4}
    right = by_scipy(lambda t, u: bends(u, 200 / cells) + u * (1 - u), data.x < 10, 80, **keys)
    assert_allclose(data.u, right.y[:, -1], atol=1e-4)
    assert data.u.min() >= 0


def test_oscillations_keep_their_phase():
    equations = {"u": "diffuse(0.1, u) + u*(1 - v)", "v": "diffuse(0.1, v) + v*(u - 1)"}
    data = run(analysed(field(equations, 8, u=3, v=1), "final", t_end=1000))
    assert_allclose(data.u, 0.994524603847, atol=2e-3)


def test_a_faint_pattern_grows_at_its_own_rate():
    model = field({"u": "laplace(u) + 2*(u - 300)"}, 20, u="300 + 1e-7*cos(pi*x/Lx)")
    data = run(analysed(model, "final", t_end=6))
    rate = 2 - 4 * np.sin(np.pi / 40) ** 2
    assert_allclose(data.u[0] - 300, 1e-7 * np.exp(6 * rate) * np.cos(np.pi / 40), rtol=0.02)


def test_a_fast_binding_takes_few_steps():
    spreads = {"a": 0.01, "b": 0.003, "c": 0.001}
    own = {"a": "- r + 0.3*c", "b": "- r - 0.2*b", "c": "+ r - 0.3*c"}
    equations = {x: f"{spread}*laplace({x}) {own[x]}" for x, spread in spreads.items()}
    keys = {"define": {"r": "1e5*(a*b - c)"}, "a": "1 + 0.8*cos(pi*x)", "b": 1, "c": 0.1}
    data = run(analysed(field(equations, 12, 1, **keys), "final", t_end=2))

    def slope(t, y):
        (b, c), r = y[1:], 1e5 * (y[0] * y[1] - y[2])
        return np.c_[[*spreads.values()]] * bends(y, 1 / 12) + [
            0.3 * c - r,
            -r - 0.2 * b,
            r - 0.3 * c,
        ]

    start = [1 + 0.8 * np.cos(np.pi * data.x), 1 + 0 * data.x, 0.1 + 0 * data.x]
    right = by_scipy(slope, start, 2, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    assert_allclose(np.ravel([data.a, data.b, data.c]), right, rtol=1e-5)
    assert data.steps < 1000  # RK4 would need 200,000


UNIFORM = {
    "a decay": ("diffuse(1, u) - 0.5*u", 1, 60, np.exp(-30)),
    "a pulse": ("laplace(u) + 10*exp(-((t - 501)/0.01)^2)", 1, 1000, 1 + 0.1 * np.sqrt(np.pi)),
    "a pulse on nothing": ("laplace(u) + 1/(1 + ((t - 70)/1e-3)^8)", 0, 99, 2e-3 / np.sinc(1 / 8)),
    "a power of time": ("laplace(u) + t^6", 0, 2, 2**7 / 7),
    "a switch": ("laplace(u) - 0.01*u - 2*(u > 0.5)", 10, 200, 0.0708738391015),
    "a window": ("laplace(u) + where(abs(u - 5) < 1e-3, 1e-3, 1)", 0, 10, 8.002),
    "two switches": ("laplace(u) + where(5 < u < 5.001, 1e-3, 1)", 0, 10, 9.001),
    "a bump": ("laplace(u) + 1/(1 + 1e3*exp(-((u - 5)/1e-3)^2))", 0, 10, 10 - np.sqrt(np.pi)),
    "sliding": ("laplace(u) + 1 - 3*(u > 0.5)", 0, 5, 0.5),
    "a trough": ("diffuse(0.01, u) + u*(where(t < 100, -1, 1) - u)", 0.5, 200, 0.25),
}


@pytest.mark.parametrize("name", UNIFORM)
def test_nothing_is_passed_over(name):
    slope, start, t_end, right = UNIFORM[name]
    data = run(analysed(field({"u": slope}, 8, u=start), "final", t_end=t_end))
    assert words(data) == ["ok"]
    assert_allclose(data.u, right, rtol=1e-3)


def test_pulses_in_coefficients_and_on_edges_are_found(backend):
    pulse = "exp(-((t - 50)/0.01)^2)/0.01/sqrt(pi)"
    model = field(
        {"u": f"advect(u, -2*{pulse})", "w": "0"}, 80, 20, "flux", u="exp(-(x - 10)^2)", w=0
    )
    model["grid"]["flux"] = {"w": pulse}
    data = run(analysed(model, "final", t_end=100), backend=backend)
    assert_allclose((data.u * data.x).sum() / data.u.sum(), 8, atol=0.01)
    assert_allclose(data.w.mean(), 2 / 20, rtol=1e-5)
    model = field({"u": "1e-4*laplace(u)"}, 4, None, "dirichlet", {"u": pulse}, u=1e-4)
    data = run(analysed(model, "final", t_end=51), backend=backend)
    assert_allclose(data.u[0], 1e-4 + 2e-4, rtol=0.01)


def test_a_trough_in_part_of_the_habitat_is_followed():
    model = field({"u": "u*(where(x > 2 and t < 60, -1, 1) - u)"}, 4, u="where(x > 2, 0.5, 1)")
    assert_allclose(run(analysed(model, "final", t_end=120)).u, [1, 1, 0.25, 0.25], rtol=1e-3)


@pytest.mark.parametrize("cells", [1, 4])
def test_a_sink_empties_a_nonnegative_species(cells):
    equations = {"u": "1e-9*laplace(u) - 1", "w": "u"}
    data = run(analysed(field(equations, cells, u="x", w=0, nonnegative=["u"]), "final", t_end=9))
    assert_allclose([data.u, data.w], [0 * data.x, data.x**2 / 2], atol=1e-4)


def test_a_quotient_survives_the_empty_cells_ahead_of_a_front():
    births = "where(u + v > 0, 2*u*v/(u + v), 0)*(1 - u - v)"
    equations = {x: f"laplace({x}) + {births} - 0.1*{x}" for x in "uv"}
    model = field(equations, 200, 50, u="0.4*(x < 5)", v="0.3*(x < 5)", nonnegative=["u", "v"])
    data = run(analysed(model, "final", t_end=60))
    assert_allclose([data.u, data.v], 0.45, atol=2e-3)
    assert data.steps < 1000


STOPS = {
    "a grazing peak": ("mean(u) > 0.99999", np.arcsin(0.99999)),
    "a band": ("abs(mean(u) + 0.3) < 1e-6 and t > 1", np.pi + np.arcsin(0.3 - 1e-6)),
    "a bump in a cell": (
        "max(exp(-((u - 0.5)/1e-4)^2)) > 0.5",
        np.arcsin(0.5 - 1e-4 * np.log(2) ** 0.5),
    ),
    "a moment": ("exp(-((t - 7)/1e-3)^2) + 0*mean(u) > 0.5", 7 - 1e-3 * np.log(2) ** 0.5),
    "a share of the cells": ("mean(u < -0.5) > 0.9", 7 * np.pi / 6),
    "a variance": ("mean((x*u - mean(x*u))^2) > 5/4/4", np.pi / 6),
    "a flux": ("max(advect(u, 1)) > 0.5", np.pi / 6),
}


@pytest.mark.parametrize("name", STOPS)
def test_a_stop_is_located(name):
    stop, right = STOPS[name]
    data = run(analysed(field({"u": "cos(t)"}, 4, u=0), "final", t_end=50, stop=stop))
    assert_allclose(data.t_final, right, rtol=2e-4 if "peak" in name else 1e-5)


@pytest.mark.parametrize("solver", [{}, {"dt": 0.05}])
def test_a_stop_that_comes_and_goes_ends_the_run(solver, backend):
    outputs = {"probe": "max(where(abs(x - 30.5) < 0.1, u, 0))"}
    model = field({"u": "laplace(u)"}, 100, u="exp(-(x - 20)^2)", outputs=outputs)
    spec = analysed(model, "final", None, solver, t_end=2000, stop="probe > 0.0407")
    assert_allclose(run(spec, backend=backend).t_final, 49.7343, atol=solver.get("dt", 0.005))


def test_a_membrane_of_one_cell_resists_and_a_wall_holds():
    keys = {"parameters": {"k": 1}, "u": 0}
    slope = "diffuse(where(0.5 < x < 0.52, k, 1), u)"
    model = field({"u": slope}, 50, 1, "dirichlet", {"u": "x == 0"}, **keys)
    data = run(analysed(model, "steady_state", {"k": [1e-3, 0]}))
    assert_allclose(data.u[0, 26:], (1 - data.x[26:]) / 20.98, rtol=1e-5)
    assert_allclose(data.u[1], data.x < 0.5, atol=1e-6)


def test_a_material_that_is_a_state_resists_and_a_porous_front_moves():
    equations = {"u": "diffuse(k, u)", "k": "0", "w": "diffuse(2*w*(1 + 0*x), w)"}
    keys = {"u": "x < 1", "k": "abs(x - 2.025) > 0.01", "w": "max(0, 1 - x^2/12)"}
    data = run(analysed(field(equations, 200, 10, **keys), "final", t_end=7))
    assert_allclose(data.u, (data.x < 2) / 2, atol=1e-6)
    assert_allclose(data.w, np.maximum(0, 1 - data.x**2 / 48) / 2, atol=3e-3)  # Barenblatt's
    assert data.w.min() >= 0


def with_flux(slope, shape, boundary, flux, **keys):
    model = field({"u": slope}, shape, [1] * np.size(shape), boundary, **keys)
    model["grid"]["flux"] = flux and {"u": flux}
    return model


def test_a_given_flux_adds_just_that(backend):
    flux, boundary = "where(y == Ly, -x, 2 + sin(t))", {"left": "flux", "top": "flux"}
    model = with_flux("laplace(u) + advect(u, 1, 1)", [6, 9], boundary, flux, u=5)
    data = run(analysed(model, "final", t_end=2), backend=backend)
    assert_allclose(data.u.mean(), 5 + 4 + 1 - np.cos(2) - 1, rtol=1e-7)


@pytest.mark.parametrize("slope", ["0.5*laplace(u)", "diffuse(0.5, u)"])
def test_robins_condition_is_of_second_order(slope):
    k = brentq(lambda k: 0.5 * k * np.tan(k) - 3, 0, 1.57)
    errors = []
    for cells in (16, 32):
        model = with_flux(slope, cells, {"right": "flux"}, "3*(1 - u)", u=f"1 + cos({k}*x)")
        data = run(analysed(model, "final", t_end=1))
        errors.append(abs(data.u - 1 - np.cos(k * data.x) * np.exp(-0.5 * k**2)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_float32_keeps_to_its_tolerance_and_comes_to_rest():
    model = field({"u": "laplace(u) + 2"}, 40, 1, "dirichlet", u=0)
    with pytest.warns(UserWarning, match="float32"):
        data = run(analysed(model, "steady_state", None, {"dtype": "float32"}))
    assert words(data) == ["ok"]
    assert_allclose(data.u, data.x * (1 - data.x) + 1 / 6400, atol=2e-4)


@pytest.mark.parametrize(
    ("model", "solver", "message"),
    [
        (with_flux("0", 4, None, "1", u=0), {}, "^model.grid.flux: only a flux boundary"),
        (with_flux("0", 4, "flux", None, u=0), {}, "^model.grid.flux: give it"),
        (with_flux("0", 4, "flux", "laplace(u)", u=0), {}, r"^model.grid.flux: .*laplace\(u\)"),
        (field({"u": "0"}, 4, u=0), {"dt": 1, "rtol": 0.1}, "^solver.rtol: .* choose method"),
        (field({"u": "xi"}, 4, u=0, noise=["xi"]), {"method": "rkc"}, "euler or heun, not rkc"),
        ("lorenz", {"method": "rkc"}, "^solver.method: rkc is for a field"),
    ],
)
def test_refusals(model, solver, message):
    with pytest.raises(InputError, match=message):
        run(analysed(model, "final", None, solver, t_end=1))
