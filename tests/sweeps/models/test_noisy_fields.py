"""Noise, random draws and tables in fields, against closed forms."""

import json

import numpy as np
import pytest
from ensembles import assert_mean, seeds
from helpers import analysed, field, inline, run
from numpy.testing import assert_allclose

from sweepax import InputError
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.program import Watch
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan
from sweepax.spec.record import differences, record


def test_the_stochastic_heat_equation_has_its_stationary_variance_on_the_grid():
    equations = {"u": "laplace(u) - u + 2*xi", "w": "eta + xi"}
    model = field(equations, [200, 150], [100, 120], "periodic", noise=["xi", "eta"], u=0, w=0)
    data = run(analysed(model, "final", t_end=5))
    x, y = (4 * np.sin(np.pi * np.arange(n) / n) ** 2 / dx**2 for n, dx in ((200, 0.5), (150, 0.8)))
    rates, volume = x[:, None] + y + 1, 0.4
    power = np.abs(np.fft.fft2(data.u)) ** 2 / data.u.size / (4 / volume / (2 * rates))
    assert_mean(power, 1, bias=0.01)
    assert_mean(power[rates > 20], 1, bias=0.03)  # the sharpest patterns
    assert_mean(data.w**2, 2 * 5 / volume)
    for axis, lag in ((0, 1), (1, 1), (1, 80)):  # cells that far apart share a counter
        assert_mean(data.w * np.roll(data.w, lag, axis), 0)


@pytest.mark.parametrize(
    ("solver", "drift"),
    [({}, -0.5), ({"calculus": "stratonovich"}, 0)],
)
def test_itos_and_stratonovichs_growth(solver, drift):
    model = field({"u": "2*u*xi"}, 20000, 80000, noise=["xi"], u=1)
    data = run(analysed(model, "final", None, solver, t_end=1))
    assert_mean(np.log(data.u), drift)
    assert_mean(data.u, np.exp(drift + 0.5))


def test_demographic_noise_kills_as_fellers_diffusion_does_and_adds_nothing():
    equations = {"u": "sqrt(u)*xi", "rest": "-sqrt(u)*xi", "thin": "laplace(thin) + sqrt(thin)*eta"}
    keys = {"noise": ["xi", "eta"], "nonnegative": ["u", "thin"], "u": 1, "rest": 0, "thin": 0.01}
    data = run(analysed(field(equations, 20000, **keys), "final", t_end=2))
    assert_mean(data.u == 0, np.exp(-1), bias=0.02)
    assert_mean(data.u, 1)
    assert_allclose(data.u + data.rest, 1, atol=1e-12)
    assert_mean(data["thin"].coarsen(x=20).mean(), 0.01)


def test_a_total_is_conserved_under_demographic_noise():
    """Each of 20 molecules is a B with the chance 1/4. At first there are none to turn back."""
    flow = "(3*B - A - sqrt(A)*xi + sqrt(3*B)*eta)"
    keys = {"noise": ["xi", "eta"], "nonnegative": ["A", "B"], "A": 20, "B": 0}
    with pytest.warns(UserWarning, match="had B reflected"):
        data = run(analysed(field({"A": flow, "B": f"-{flow}"}, 4000, **keys), "final", t_end=3))
    assert_allclose(data.A + data.B, 20, rtol=1e-12)
    assert_mean(data.B, 5, bias=0.01)
    assert_mean((data.B - 5) ** 2, 3.75, bias=0.03)


def test_an_undamped_oscillator_keeps_its_energy_and_its_phase_in_a_run_of_any_length():
    """The noise turns each cell, and adds no energy. The mean turns at the rate 1, and fades."""
    equations = {"u": "-v*(1 + s*xi) - s^2/2*u", "v": "u*(1 + s*xi) - s^2/2*v"}
    model = field(equations, 256, noise=["xi"], parameters={"s": 1}, u=1, v=0)
    data = run(analysed(model, "final", {"s": [1e-4, 0.3], "t_end": [10, 500]}))
    assert_allclose((data.u**2 + data.v**2).mean("x"), 1, atol=0.02)
    calm = data.sel(s=1e-4).mean("x")
    assert_allclose(calm.u + 1j * calm.v, np.exp(1j * calm.t_end), atol=0.03)


def test_a_brief_pulse_is_counted_once_in_the_drift_and_in_the_noise():
    equations = {"u": "-u/1000 + pulse + xi/1e4", "w": "sqrt(20)*exp(-((t - t0 + 50)*20)^2/2)*xi"}
    keys = {"define": {"pulse": "20*exp(-((t - t0)*20)^2)"}, "parameters": {"t0": 1}}
    model = field(equations, 500, noise=["xi"], u=0, w=0, **keys)
    data = run(analysed(model, "final", {"t0": np.linspace(100, 900, 12).tolist()}, t_end=1000))
    assert_allclose(data.u.mean("x"), np.pi**0.5 * np.exp((data.t0 - 1000) / 1000), rtol=0.005)
    assert_mean(data.w**2, np.pi**0.5, bias=0.02)


def test_the_error_in_a_variance_follows_the_tolerance():
    """Heun's steps of z decay times leave the share (1 - z/2)/(1 - z/2 + z²/4) of the variance."""
    plan = make_plan(analysed(field({"u": "xi - u"}, 8, noise=["xi"], u=0), "final", t_end=1000))
    kernel, values = Options().compile(plan, 1), plan.sample(1)
    for rtol in (0.02, 1e-3, 1e-4):
        z = 1000 / kernel({**values, "solver.rtol": np.array(rtol)}, 1, Watch())["steps"][0]
        assert rtol / 20 < 1 - (1 - z / 2) / (1 - z / 2 + z * z / 4) < 1.5 * rtol


def test_demographic_noise_that_is_cut_off_at_zero_is_told(backend):
    keys = {"noise": ["xi"], "nonnegative": ["u"], "parameters": {"guard": 0}, "u": 0.02}
    model = field({"u": "0.02 - u + sqrt(u + guard)*xi"}, 20000, **keys)
    with pytest.warns(UserWarning, match=r"1 of 2 points \(guard = 1e-09\) had u reflected"):
        data = run(analysed(model, "final", {"guard": [0, 1e-9]}, t_end=3), backend=backend)
    assert_mean(data.u.sel(guard=0), 0.02)


def test_a_point_has_one_path_in_any_sweep_and_back_end():
    equations = {"u": "diffuse(D, u) + (t > onset)*u*xi/3"}
    keys = {"define": {"D": "k*exp(normal()/3)", "onset": "(uniform() > 0.5)/2"}, "noise": ["xi"]}
    model = field(equations, [5, 37], u="1 + uniform()", parameters={"k": 1}, **keys)
    many = run(analysed(model, "final", {"k": [0, 1]} | seeds(3), t_end=1), chunk_points=4)
    one = run(analysed(model, "final", t_end=1) | {"set": {"seed": 2}}, backend="xla")
    assert_allclose(one.u, many.u.sel(k=1, seed=2), rtol=1e-12)
    assert len(np.unique(many.u)) == many.u.size


def test_draws_are_made_once_for_each_cell_and_alike_in_both_types():
    keys = {"define": {"r": "uniform()"}, "outputs": {"rate": "r"}, "u": 1, "w": "normal()"}
    spec = analysed(field({"u": "r*u", "w": "0"}, [100, 60], **keys), "final", seeds(2), t_end=1)
    data, single = run(spec), run(spec | {"solver": {"dtype": "float32"}})
    assert_allclose(data.u, np.exp(data.rate), rtol=1e-6)
    assert_allclose([single.u, single.w], [data.u, data.w], atol=1e-3)
    for sample, mean in ((data.rate, 0.5), (data.w**2, 1), (data.w[0] * data.w[1], 0)):
        assert_mean(sample, mean)


def test_a_stop_is_seen_however_briefly_it_holds():
    """By reflection, twice as many paths touch a level as end above it."""
    model = field({"u": "xi"}, 4, 1, noise=["xi"], u=0)
    spec = analysed(model, "final", seeds(1000), {"dt": 0.25}, t_end=1, stop="mean(u) > 0.6745")
    data = run(spec, chunk_points=250)
    assert_mean(data.t_final < 1, 0.5)
    assert_allclose(data.u.mean("x")[data.t_final < 1], 0.6745)


def test_an_audits_halved_steps_follow_the_same_path():
    model = field({"u": "xi"}, [3, 40], noise=["xi"], u=0)
    plan = make_plan(analysed(model, "trajectory", t_end=1, samples=4))
    kernel, values = Options().compile(plan, 1), plan.sample(1)
    shares = 1.0, 0.5, 0.125  # the last is a mended run's
    whole, halved, fine = (kernel({**values, STEP_SHARE: np.array(x)}, 1, Watch()) for x in shares)
    assert halved["steps"] == 2 * whole["steps"]
    assert_allclose(fine["steps"], 8 * whole["steps"], rtol=0.02)  # samples cut a few
    assert_allclose(halved["u"], whole["u"], atol=1e-13)


def test_the_audit_finds_a_step_that_inflates_the_variance(monkeypatch):
    monkeypatch.setattr("sweepax.running.audit_sample.SECONDS", 600)  # however busy the machine
    keys = {"noise": ["xi"], "parameters": {"D": 1}, "outputs": {"power": "mean(u^2)"}, "u": 0}
    model = field({"u": "D*laplace(u) - u/20 + xi"}, 16, **keys)
    spec = analysed(model, "final", {"D": [0, 1]}, {"method": "euler", "dt": 0.45}, t_end=20)
    with pytest.warns(UserWarning, match="Set solver.dt"):
        found = json.loads(run(spec, audit=True).audit)
    assert (found["points"], found["changed"], found["worst"]["at"]) == (2, 1, {"D": 1})


def test_tables_in_equations_coefficients_and_edges():
    """Each pulse is far shorter than a step."""
    tables = {
        "rain": {"x": [0, 3, 3.001, 3.002, 10], "y": [0, 0, 1000, 0, 0]},
        "gate": {"x": [0, 6, 6.01, 10], "y": [0, 100, 0, 0], "interpolate": "step"},
        "wind": {"x": [0, 8, 8.01, 8.02, 10], "y": [0, 0, 200, 0, 0]},
    }
    equations = {"u": "rain(t)", "w": "advect(w, 0.5)", "c": "advect(c, wind(t))"}
    keys = {"tables": tables, "u": 0, "w": 0, "c": "exp(-(x - 15)^2/9)"}
    model = field(equations, 40, None, {"left": "dirichlet"}, {"w": "gate(t)"}, **keys)
    data = run(analysed(model, "final", t_end=10))
    assert_allclose([data.u.mean(), data.w.sum()], [1, 0.5], rtol=1e-9)
    assert_allclose((data.c * data.x).sum() / data.c.sum(), 17, atol=0.01)
    with pytest.raises(InputError, match=r"^model.tables.wind: .* asked for 11"):
        run(analysed(model | {"equations": equations | {"u": "0"}}, "final", t_end=11))


def line(slope, kind="final", solver=None, stop=None, **keys):
    model = field({"u": slope}, 8, **{"u": 0, "noise": ["xi"]} | keys)
    return analysed(model, kind, None, solver, t_end=1, stop=stop)


@pytest.mark.parametrize("own", [None, {"dt": 0.1}])
def test_a_store_that_records_no_tolerance_resumes_at_the_default(own):
    def recorded(**solver):
        spec = line("xi", solver=solver)
        spec["model"] |= {"solver": own} if own else {}
        return record(make_plan(spec).problem.spec, None)

    old = recorded()
    del old["solver"]["rtol"]
    assert not differences(old, recorded())
    assert differences(old, recorded(rtol=1e-3))


def lattice(**keys):
    ways = [{"from": "a", "to": "b", "probability": 0.1}]
    model = inline(None, kind="lattice", grid={"shape": 8}, states=["a", "b"], transitions=ways)
    return analysed(model | keys, "final", t_end=1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (line("xi^2"), "^model.equations.u: white noise can only be added"),
        (line("advect(u, xi)"), r"advect\(u, xi\): depends on 'xi'"),
        (line("xi", boundary="dirichlet", values={"u": "xi"}), "values.u: depends on 'xi'"),
        (line("xi", outputs={"z": "xi"}), "^model.outputs.z: depends on 'xi'"),
        (line("xi", stop="mean(xi) > 0"), "^analysis.stop: depends on 'xi'"),
        (line("xi", "steady_state"), "steady_state.* noise"),
        (line("xi", solver={"method": "rk4"}), "a field with noise takes euler or heun"),
        (line("xi", solver={"method": "euler", "calculus": "stratonovich"}), "use heun"),
        (line("laplace(u) + xi", solver={"dt": 0.6}), "^solver.dt: 0.6 is unstable"),
        (line("xi", solver={"dt": 0.1, "rtol": 0.1}), "^solver.rtol: the steps follow the dt"),
        (line("delay(u, 1)"), "delay is for flows and maps, and not for a field"),
        (
            line("0", boundary="dirichlet", values={"u": "r"}, define={"r": "normal()"}),
            r"values.u: depends on normal\(\)",
        ),
        (lattice(initial={"b": "uniform()"}), r"uniform\(\) isn't for a lattice"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(InputError, match=message):
        run(spec)
