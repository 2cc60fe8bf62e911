"""Fields against exact solutions, py-pde and the paper."""

import tomllib

import numpy as np
import pytest
import xarray
from helpers import analysed, field, run, words
from numpy.testing import assert_allclose, assert_array_equal

from sweepax import InputError
from sweepax.catalogue import EXAMPLES, MODELS

MODES = {
    "neumann": ("cos(pi*x)*cos(pi*y)", lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y), 2),
    "periodic": (
        "sin(2*pi*x)*cos(pi*y + 1)",
        lambda x, y: np.sin(2 * np.pi * x) * np.cos(np.pi * y + 1),
        5,
    ),
    "dirichlet": ("sin(pi*x)*sin(pi*y)", lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y), 2),
}


def smaller(name, cells=60, size=60):
    return {"name": name, "grid": {"shape": [cells] * 2, "size": [size] * 2}}


@pytest.mark.parametrize("boundary", MODES)
def test_second_order_convergence_to_the_heat_equation(boundary):
    start, mode, waves = MODES[boundary]
    errors = []
    for cells in (11, 22):
        model = field({"u": "laplace(u)"}, [cells, 3 * cells], [1, 2], boundary, u=start)
        data = run(analysed(model, "final", t_end=0.02))
        errors.append(abs(data.u - mode(data.x, data.y) * np.exp(-waves * np.pi**2 * 0.02)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("boundary", "method"), [("neumann", "euler"), ("periodic", "rk4"), ("dirichlet", "rk4")]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(mpmath|sympy|pde)")
def test_both_back_ends_agree_with_py_pde(boundary, method, backend):
    import pde

    equations = {
        "u": "0.3*laplace(u) + 1 - 4*u + u*u*v",
        "v": "laplace(v) + 3*u - u*u*v + x*sin(t)/9",
    }
    values = {"u": 1, "v": 1} if boundary == "dirichlet" else None
    model = field(equations, [19, 13], [9, 5], boundary, values, u="1 + (x < y)", v="3 + sin(x*y)")
    data = run(
        analysed(model, "final", None, {"method": method, "dt": 0.005}, t_end=1), backend=backend
    )

    grid = pde.CartesianGrid([(0, 9), (0, 5)], [19, 13], periodic=boundary == "periodic")
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    start = [pde.ScalarField(grid, u) for u in (1.0 + (x < y), 3 + np.sin(x * y))]
    edges = {"neumann": {"derivative": 0}, "periodic": "periodic", "dirichlet": {"value": 1}}
    solver = {"euler": "euler", "rk4": "runge-kutta"}[method]
    keys = {"solver": solver, "adaptive": False, "backend": "numpy", "tracker": None}
    peer = pde.PDE(equations, bc=edges[boundary]).solve(
        pde.FieldCollection(start), 1, 0.005, **keys
    )
    assert_allclose([data.u, data.v], peer.data, atol=1e-11)


def test_mass_is_conserved_between_neumann_edges():
    equations = {"a": "D*laplace(a) - a*a + b", "b": "0.1*laplace(b) + a*a - b"}
    keys = {"parameters": {"D": 1}, "outputs": {"mass": "mean(a + b)"}}
    model = field(equations, [37, 21], a="x < 5 and y > 3", b=0, **keys)
    data = run(analysed(model, "trajectory", {"D": [0, 1, 30]}, t_end=50, samples=4))
    assert data.mass.dims == ("D", "time")
    assert_allclose(data.mass, 5 * 18 / (37 * 21), rtol=1e-13)


def test_a_line_comes_to_rest_between_fixed_ends(backend):
    keys = {"parameters": {"edge": 0}, "outputs": {"top": "max(u)"}}
    model = field({"u": "laplace(u) + 2"}, 40, 1, "dirichlet", {"u": "edge"}, u=0, **keys)
    data = run(analysed(model, "steady_state", {"edge": [0, 3]}), backend=backend)
    assert_allclose(data.u, data.edge + data.x * (1 - data.x) + 1 / 6400, atol=1e-8)
    assert 0.99 < data.t_final[0] / (np.log(8 / np.pi / 1e-8) / np.pi**2) < 1.1  # by one step


@pytest.mark.parametrize(("method", "within"), [("rk4", 2e-5), ("euler", 2e-2)])
def test_a_free_step_follows_reactions_of_any_speed(method, within):
    equations = {"u": "1e-9*laplace(u) + k*v", "v": "-k*u", "w": "k*w*(1 - w)", "f": "k*sin(k*t)"}
    model = field(equations, 4, u=1, v=0, w=1e-3, f=0, parameters={"k": 1})
    data = run(analysed(model, "final", {"k": [0, 1e-3, 1, 2]}, {"method": method}, t_end=5)).isel(
        x=0
    )
    turn = 5 * data.k
    exact = [np.cos(turn), 1 / (1 + 999 * np.exp(-turn)), 1 - np.cos(turn)]
    assert_allclose([data.u, data.w, data.f], exact, atol=within)


def test_stiff_reactions_and_nonlinear_diffusion_stay_stable():
    equations = {"u": "u*laplace(u) + (50 - u)/10", "v": "laplace(v) + 300*(u - v)"}
    data = run(analysed(field(equations, 16, u="0.1 + (x < 8)/9", v=0), "steady_state"))
    assert_allclose([data.u, data.v], 50, atol=1e-6)


def test_a_models_step_gives_way_to_stability_and_a_users_is_refused():
    model = tomllib.loads(MODELS.text("molnar_field"))["model"]
    model |= {
        "grid": {"shape": [48, 48], "size": [12, 12]},
        "solver": {"method": "euler", "dt": 0.01},
    }
    spec = analysed(model, "final", {"D": [1, 1.5, 1.6, 2.5]}, t_end=5)
    data, fine = run(spec), run(spec | {"solver": {"method": "rk4", "dt": 0.002}})
    assert data.steps[0] == 500
    assert_allclose(data.F, fine.F, atol=1e-3)
    with pytest.raises(InputError, match=r"^solver.dt: 0.01 .* limit is 0.00625 .* D = 2.5"):
        run(spec | {"solver": {"dt": 0.01}})


def test_failed_points_hold_nan_and_disturb_no_other(backend):
    keys = {"parameters": {"D": 1, "p": 0}, "outputs": {"top": "max(u)"}}
    model = field({"u": "D*laplace(u) + p*u^2"}, 8, u=1, **keys)
    spec = analysed(model, "trajectory", {"D": [-1, 1], "p": [-1, 1]}, t_end=2, samples=3)
    data = run(spec, backend=backend, chunk_points=4)
    assert words(data)[:3] == ["invalid", "invalid", "ok"]
    assert words(data)[3] in ("diverged", "step_underflow")
    assert_allclose(data.t_final[1], [2, 1], rtol=1e-3)
    assert_allclose(data.top[1, 0], [1, 1 / 2, 1 / 3], rtol=1e-5)
    assert data.u.count() == 3 * 8


def test_a_fixed_step_that_a_reaction_makes_unstable_is_not_ok():
    model = field({"u": "laplace(u) + k*u*(1 - u)"}, 8, u=0.5, parameters={"k": 1})
    data = run(
        analysed(model, "final", {"k": [1, 22, 27]}, {"method": "euler", "dt": 0.1}, t_end=50)
    )
    assert words(data) == ["ok", "diverged", "diverged"]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_stop_ends_a_run_at_the_first_step_where_it_holds(dtype):
    model = field({"u": "laplace(u) - u"}, [4, 4], u=1, outputs={"top": "max(u)"})
    keys = {"t_end": 1.0005, "stop": "top < 0.5", "samples": 3}
    data = run(
        analysed(model, "trajectory", {"u_init": [0.1, 1, 9]}, {"dt": 1e-3, "dtype": dtype}, **keys)
    )
    assert_allclose(data.t_final, [0, 0.69425 - 0.001, 1.0005], atol=1e-5)
    assert_array_equal(data.top.notnull(), [[1, 0, 0], [1, 1, 0], [1, 1, 1]])
    assert_allclose(data.top[2], 9 * np.exp(-data.time), rtol=1e-5)


@pytest.mark.parametrize("solver", [{}, {"method": "rk4"}])
def test_bands_and_chunks_change_no_bit(solver):
    model = {"name": "gray_scott", "grid": {"shape": [250, 203]}}
    one = analysed(model, "final", {"feed": [0.04]}, solver, t_end=51)
    one["set"] = {"Du": 2e-4, "u_init": 0.9}
    several = one | {"sweep": {"feed": [0.03, 0.04]}}
    banded, plain = run(one, workers=3), run(several, workers=1, chunk_points=2).sel(feed=[0.04])
    xarray.testing.assert_equal(banded, plain)


def test_long_series_of_snapshots_are_streamed_and_resumed(tmp_path):
    model = field({"u": "laplace(u) + p*u^2"}, [128, 128], u="1 + (x < 9)/9", parameters={"p": 0})
    spec = analysed(model, "trajectory", {"p": [0, -1, 1]}, t_end=2, samples=70, keep=["u"])
    assert run(spec, tmp_path).u.encoding["chunks"] == (1, 64, 128, 128)
    (tmp_path / "status/c/1").unlink()
    (tmp_path / "u/c/1/1/0/0").unlink()
    stored = run(spec, tmp_path)
    assert stored.u.sel(p=1).isnull().all()
    xarray.testing.assert_identical(stored, run(spec, audit=True))


def test_keep_leaves_the_grid_out():
    data = run(analysed(smaller("molnar_field"), "final", t_end=1, keep=["N_mean"]))
    assert set(data.variables) == {"N_mean", "status", "t_final", "steps"}


def example(name, cells, size):
    spec = tomllib.loads(EXAMPLES.text(name))
    return spec | {"model": smaller(spec["model"]["name"], cells, size)}


def test_molnars_critical_radius():
    spec = example("molnar-critical-radius", 100, 40) | {"sweep": {"D": [0.5, 1]}}
    spec["analysis"] |= {"between": [3, 7], "tolerance": 0.02}
    data = run(spec)
    assert_allclose(data.threshold**2, 25.5 * data.D, rtol=0.04)
    radius = data.threshold.sel(D=1).item()
    fates = run(example("molnar-spread", 100, 40) | {"sweep": {"radius": [radius - 0.02, radius]}})
    assert_allclose(
        fates.N_mean.sel(time=600), [0, 0.8873], atol=1e-2
    )  # so the stop judged rightly


def test_molnars_spatial_invasion_ends_at_the_mean_field():
    data = run(example("molnar-spatial-invasion", 30, 30))
    means = [data[f"{name}_mean"] for name in ("F1", "M1", "F2", "M2")]
    assert_allclose(means, [0, 0, 0.532379, 0.354919], atol=1e-5)
