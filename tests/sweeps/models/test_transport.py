"""`diffuse`, `advect` and the edges, against closed forms and py-pde."""

import tomllib

import numpy as np
import pytest
import xarray
from helpers import analysed, field, run, words
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from sweepax import InputError
from sweepax.catalogue import EXAMPLES


def test_mass_is_conserved_and_diffusion_ends_flat():
    equations = {"u": "diffuse(1 + 0.9*sin(3*x), u)", "w": "laplace(w) + advect(w, v)"}
    model = field(equations, 50, 2, u="x < 0.4", w=1, parameters={"v": 1})
    data = run(analysed(model, "steady_state", {"v": [-2, 1]}))
    assert words(data) == ["ok"] * 2
    assert_allclose([data.u.mean("x"), data.w.mean("x") / 5], 0.2, rtol=1e-13)
    assert_allclose(data.u, 0.2, atol=1e-7)
    settled = np.exp(data.v * data.x)  # against a closed wall
    assert_allclose(data.w, settled / settled.mean("x"), rtol=5e-3)


def test_second_order_convergence():
    """A stretching flow, Burgers' equation and nonlinear diffusion, with edge values in time."""
    equations = {"b": "advect(b, 1 + x)", "f": "advect(f, f/2)", "c": "diffuse(c*(1 + x), c)"}
    exact = {
        "b": "exp(-t)*(1 + ((1 + x)*exp(-t))^2)",
        "f": "(1 + x)/(1 + t)",
        "c": "(1 + x)/(4 - 2*t)",
    }
    outputs = {f"{k}_error": f"mean(abs({k}/({x}) - 1))" for k, x in exact.items()}
    errors = []
    for cells in (20, 40):
        model = field(equations, cells, 1, "dirichlet", exact, outputs=outputs, **exact)
        data = run(
            analysed(model, "final", None, {"method": "heun", "dt": 0.02 / cells**2}, t_end=0.5)
        )
        errors.append([data[name].item() for name in outputs])
    assert max(errors[1]) < 1e-3
    assert (np.log2(np.divide(*errors)) > 1.85).all()


def test_sharp_fronts_stay_positive_sharp_and_whole():
    equations = {
        "u": "advect(u, 1, -0.5)",
        "w": "diffuse(w^2*x/20, w)",
        "c": "0",
        "n": "-diffuse(n/20, c)",
    }
    square = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"
    starts = dict.fromkeys("uwn", square) | {"c": "sin(2*pi*x)*cos(2*pi*y)"}
    model = field(equations, [40, 36], [1, 1], "periodic", **starts)
    data = run(analysed(model, "trajectory", t_end=2, samples=9))
    for name in "uwn":
        assert data[name].min() >= 0
        assert_allclose(data[name].mean(["x", "y"]), 0.25, rtol=1e-13)
    assert 0.99 < data.u[-1].max() <= 1  # first-order upwinding leaves 0.6
    assert abs(data.u[-1] - data.u[0]).mean() < 0.08


@pytest.mark.parametrize(
    ("boundary", "method", "slope"),
    [
        ({"left": "dirichlet", "right": "outflow"}, "heun", "advect(u, cos(y + t), 1 - u/3)"),
        ({"left": "periodic", "right": "periodic", "top": "dirichlet"}, "rk4", "advect(u, 1, -1)"),
    ],
)
def test_the_back_ends_agree_though_cores_share_the_grid(boundary, method, slope):
    values = {"u": "1 + sin(5*t + x + y)"}
    model = field({"u": slope}, [250, 203], None, boundary, values, u="1 + sin(x*y)")
    spec = analysed(model, "final", None, {"method": method, "dt": 0.1}, t_end=1)
    simd, xla = (run(spec, backend=backend, workers=3) for backend in ("simd", "xla"))
    assert words(simd) == ["ok"]
    xarray.testing.assert_allclose(simd, xla, atol=1e-12, rtol=0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:(mpmath|sympy|pde)")
def test_a_boundary_for_each_side_agrees_with_py_pde():
    import pde

    boundary = {"left": "dirichlet", "top": "dirichlet"}
    values = {"u": "where(x == 0, sin(3*t)*y, 2)"}
    model = field({"u": "diffuse(0.5, u)"}, [9, 7], [3, 2], boundary, values, u="x*y")
    data = run(analysed(model, "final", None, {"method": "euler", "dt": 0.01}, t_end=1))

    grid = pde.CartesianGrid([(0, 3), (0, 2)], [9, 7])
    closed, left = {"derivative": 0}, {"value_expression": "sin(3*t)*y"}
    edges = {"x-": left, "x+": closed, "y-": closed, "y+": {"value": 2}}
    start = pde.ScalarField.from_expression(grid, "x*y")
    keys = {"solver": "euler", "adaptive": False, "backend": "numpy", "tracker": None}
    peer = pde.DiffusionPDE(0.5, bc=edges).solve(start, 1, 0.01, **keys)
    assert_allclose(data.u, peer.data, atol=1e-12)


def test_what_a_flow_does_at_each_kind_of_edge():
    """It brings in a Dirichlet edge's value, and nothing at an outflow. It leaves by both."""
    equations = {"u": "advect(u, v)", "w": "advect(w, v) + laplace(w)/10 - w"}
    boundary = {"left": "dirichlet", "right": "outflow"}
    keys = {"parameters": {"v": 1}, "u": 1, "w": 0}
    model = field(equations, 100, 1, boundary, {"u": 3, "w": 1}, **keys)
    data = run(analysed(model, "final", {"v": [1, -1]}, t_end=20))
    assert_allclose(data.u, [[3] * 100, [0] * 100], atol=1e-12)
    rates = np.roots([0.1, -1, -1])
    weights = np.linalg.solve([[1, 1], rates * np.exp(rates)], [1, 0])
    assert_allclose(data.w[0], np.exp(np.outer(data.x, rates)) @ weights, rtol=3e-4)


def test_a_jam_grows_backwards_at_the_speed_of_its_shock():
    start = "where(x < 0.6, 0.4, 1)"
    model = field({"u": "advect(u, 1 - u)"}, 200, 1, {"left": "dirichlet"}, {"u": 0.4}, u=start)
    data = run(analysed(model, "final", t_end=1))
    assert 0.4 - 1e-12 <= data.u.min() <= data.u.max() <= 1 + 1e-12
    assert abs(data.u - np.where(data.x < 0.2, 0.4, 1)).mean() < 2e-3


def test_taxis_settles_to_boltzmanns_distribution():
    equations = {"u": "laplace(u) - diffuse(k*u, c)", "c": "0"}
    model = field(equations, 60, 1, u=1, c="cos(pi*x)", parameters={"k": 1})
    data = run(analysed(model, "final", {"k": [-1, 2]}, t_end=2))
    settled = np.exp(data.k * np.cos(np.pi * data.x))
    assert_allclose(data.u, settled / settled.mean("x"), rtol=3e-3)


def test_a_root_in_an_empty_cell_hides_no_flow_from_the_step():
    model = field({"u": "advect(u, 50) + 0*sqrt(u)"}, 400, None, "periodic", u="abs(x - 20) < 5")
    data = run(analysed(model, "final", t_end=4))
    assert words(data) == ["ok"]
    assert data.steps >= 200 / 0.45
    assert data.u.min() >= 0


def test_the_river_is_washed_out_where_speirs_and_gurney_say():
    """The slowest mode has tan(kL) = -2Dk/v, and grows at r - v²/4D - Dk²."""
    spec = tomllib.loads(EXAMPLES.text("river-washout"))
    spec["analysis"] |= {"kind": "trajectory", "t_end": 400, "samples": 5}
    data = run(spec | {"sweep": {"v": [1.9, 2]}})
    k = brentq(lambda k: np.tan(20 * k) + k, np.pi / 39, np.pi / 20)
    assert data.u_mean[0, -1] > 0.1
    assert_allclose(np.log(data.u_mean[1, 4] / data.u_mean[1, 3]) / 100, -(k**2), atol=0.2**2 / 10)


def test_the_step_follows_a_flow_that_quickens_and_a_given_one_is_flagged():
    equations = {"u": "advect(u, 1 + a*exp(-(t - 5)^2)) + diffuse(1e-3*(1 - b*t), u)"}
    keys = {"u": "abs(x - 20) < 5", "parameters": {"a": 0, "b": 0}}
    model = field(equations, 100, None, "periodic", outputs={"at": "mean(x*u)/mean(u)"}, **keys)
    spec = analysed(model, "final", {"b": [0, 1], "a": [0, 20]}, t_end=10)
    data = run(spec)
    assert words(data) == ["ok", "ok", "invalid", "invalid"]
    assert data.u.min() >= 0
    assert_allclose(data["at"][0], 30 + data.a * np.sqrt(np.pi), atol=0.02)
    assert words(run(spec | {"solver": {"dt": 0.1}}))[:2] == ["ok", "diverged"]
    with pytest.raises(InputError, match=r"^solver.dt: 0.6 is unstable. .* limit is 0.4995 "):
        run(spec | {"solver": {"dt": 0.6}})


def test_a_smooth_pulse_after_a_long_calm_gets_short_steps(backend):
    pulse = "exp(-(t - 50)^2)"
    equations = {"u": f"advect(u, 3*{pulse})", "w": f"{pulse}*laplace(w)"}
    model = field(equations, 400, 40, "periodic", u="exp(-(x - 10)^2)", w="exp(-(x - 10)^2)")
    data = run(analysed(model, "final", t_end=100), backend=backend)
    assert_allclose((data.u * data.x).sum() / data.u.sum(), 10 + 3 * np.sqrt(np.pi), atol=0.01)
    assert_allclose(data.w.max(), (1 + 4 * np.sqrt(np.pi)) ** -0.5, rtol=1e-3)
    fixed = analysed(model, "final", None, {"dt": 0.05}, t_end=100)
    assert words(run(fixed, backend=backend)) == ["diverged"]


def test_so_does_one_in_a_noisy_field():
    slope = "0.1*laplace(u) + advect(u, 100*exp(-((t - 50.1)/0.03)^2)) + 1e-3*u*xi"
    model = field({"u": slope}, 400, 40, "periodic", noise=["xi"], u="exp(-(x - 10)^2)")
    assert_allclose(run(analysed(model, "final", t_end=100)).u.max(), 41**-0.5, rtol=0.02)


@pytest.mark.parametrize(
    ("slope", "keys", "message"),
    [
        ("advect(u, 1, 1)", {}, r"advect takes 2 arguments on this grid, .* Write advect\(u, vx\)"),
        ("diffuse(u, 2)", {}, r"in diffuse\(D, u\), u must be the name of a state, not '2'"),
        ("-advect(u, k)", {}, r"^model.equations.u: advect\(u, k\) is subtracted"),
        ("advect(w, 1)", {}, "^model.equations.u: .* belongs in no other state's equation"),
        ("diffuse(laplace(w), u)", {}, r"^model.equations.u: diffuse.*: depends on 'laplace\(w\)'"),
        ("diffuse(D, u)", {"define": {"D": "diffuse(D, w)"}}, "^model.define.D: diffuse"),
        ("advect(u, mean(u))", {}, "a coefficient can't use the mean"),
        ("0", {"u": "diffuse(1, w)"}, r"^model.initial.u: depends on 'diffuse\(1, w\)'"),
        ("0", {"boundary": {"left": "periodic"}}, "left and right must both be periodic"),
        ("0", {"boundary": {"top": "neumann"}}, "^model.grid.boundary.top: a line has only"),
        ("0", {"boundary": {"lfet": "neumann"}}, "^model.grid.boundary.lfet: unknown key"),
        ("0", {"boundary": {"left": 0}}, "^model.grid.boundary.left: unknown value 0"),
        ("0", {"boundary": "dirichlet", "values": {"u": "w"}}, "values.u: depends on the state"),
    ],
)
def test_refusals(slope, keys, message):
    keys = {"u": 0, "w": 0, "parameters": {"k": 1}} | keys
    with pytest.raises(InputError, match=message):
        run(analysed(field({"u": slope, "w": "0"}, 8, **keys), "final", t_end=1))


def test_a_river_washes_its_population_out_at_the_speed_of_its_front():
    data = run(analysed("river", "final", {"v": [1.8, 2.2]}, t_end=200))
    assert data.u_mean[0] > 0.3
    assert data.u_mean[1] < 1e-9
