"""The run behind one point: that it is the stored one, for each analysis and kind of model."""

import json

import numpy as np
import pytest
from helpers import analysed, cli, field, inline, run, words

import sweepax
from sweepax import InputError
from sweepax.analyses.common.timed import Timed
from sweepax.kernels.analyses.final import final
from sweepax.results.inspecting import Inspector, recorder
from sweepax.spec.registry import ANALYSES

WELL = inline({"x": "a + x - x^3"}, parameters={"a": 0}, x=-1)
LOGISTIC = inline({"x": "r*x*(1 - x)"}, kind="map", parameters={"r": 3}, x=0.3)


def facts(trajectory):
    return json.loads(trajectory.attrs["inspection"])


def texts(trajectory, **options):
    figure = sweepax.plot(trajectory, **options)
    legends = [text for legend in figure.legends for text in legend.get_texts()]
    return " ".join(text.get_text() for text in (*figure.texts, *legends)).replace("\n", " ")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """x = 1/(1 - a t), which blows up for a = 1."""
    model = inline({"x": "a*x^2", "y": "-k*y"}, parameters={"a": 1, "k": 1}, x=1, y=1)
    spec = analysed(model, "final", {"a": [-1, 1], "k": [1, 2, 3]}, t_end=5)
    run(spec, path := tmp_path_factory.mktemp("inspect") / "a.zarr", audit=False)
    return path


@pytest.fixture(scope="module")
def inspector(store):
    return Inspector(store)


def test_the_path_is_the_solution_between_the_steps_too(inspector):
    found = inspector.run({"a": -1, "k": 2})
    assert found.sizes["time"] > 10 * found.stored_steps
    np.testing.assert_allclose(found.x, 1 / (1 + found.time), rtol=1e-7)
    np.testing.assert_allclose(found.y, np.exp(-2 * found.time), rtol=1e-6)
    assert (found.time[0], found.time[-1], found.y[-1]) == (0, 5, found.stored_y)
    assert "a = -1, k = 2" in texts(found)
    portrait = sweepax.plot(found, variables="y", axes=["y", "x"]).axes[-1]
    assert (portrait.get_xlabel(), portrait.get_ylabel()) == ("y", "x")


def test_the_picture_takes_a_plots_options_or_refuses_them(inspector):
    found = inspector.run({"a": -1, "k": 2})
    options = {"log": "y", "limits": {"time": [1, 2]}, "labels": {"y": "size"}, "title": "Decay"}
    figure = sweepax.plot(found, variables="y", against="x", **options)
    line, portrait = figure.axes
    assert (line.get_yscale(), line.get_xlim(), line.get_ylabel()) == ("log", (1, 2), "size")
    assert (portrait.get_xlabel(), figure.get_suptitle()) == ("x", "Decay")
    for key, value in (("contours", 3), ("ax", line), ("variables", "z")):
        with pytest.raises(InputError, match=f"^{key}: "):
            sweepax.plot(found, **{key: value})


def test_a_failed_point_is_shown_up_to_its_failure(inspector):
    found = inspector.run({"a": 1, "k": 1})
    assert found.time[-1] == pytest.approx(found.stored_t_final.item())
    assert found.x[-1] > 1e6
    assert "fails at t = 1: step_underflow" in texts(found)
    assert sweepax.plot(found).axes[0].get_yscale() == "log"
    assert "fail" not in texts(found.sel(time=slice(0, 0.5)))


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"a": 1}, "k has 3 values, from 1 to 3. Choose one, as in k=1"),
        ({"a": 1, "k": [2, 3]}, "k has 2 values"),
        ({"a": 1, "k": 2.2}, "there is no value 2.2. The nearest is 2"),
        ({"a": 1, "K": 2}, "'K' is not a coordinate"),
    ],
)
def test_a_selection_must_be_one_point(inspector, select, message):
    with pytest.raises(InputError, match=message):
        inspector.run(select)


def test_the_command_draws_it(store, tmp_path):
    done = cli("inspect", store, "--select", "a=-1", "--select", "k=3", "-o", tmp_path / "a.svg")
    assert (done.returncode, done.stderr) == (0, "")
    assert "a = -1, k = 3" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_run_that_is_not_the_stored_one_says_so(store):
    data = sweepax.open(store).sel(a=-1, k=1).load()
    data["x"] *= 1.001
    with pytest.warns(UserWarning, match="not the very run that the store holds: x is 0.1666"):
        assert "not the very run" in texts(sweepax.inspect(data))


def test_a_copied_point_is_run_by_the_solver_that_computed_it():
    first = run(analysed(WELL, "final", {"a": [1]}, {"method": "euler", "dt": 0.25}, t_end=2))
    with pytest.warns(UserWarning, match="keep the results of its solver"):
        data = run(first, set={"solver.dt": 0.125}, sweep={"a": [1, 2]}, reuse=first)
    found = sweepax.inspect(data, {"a": 1})
    assert found.x[-1] == first.x.item()


def test_chaos_is_followed_to_the_stored_digits_and_a_long_run_is_thinned():
    data = run(analysed("lorenz", "lyapunov", {"rho": [27, 28]}, t_end=1000, transient=10))
    found = sweepax.inspect(data, {"rho": 28})
    assert found.z[-1] == data.z.sel(rho=28)
    assert found.sizes["time"] <= recorder.ROWS < found.stored_steps
    late = found.isel(time=slice(-20000, None))
    assert found.thinned.any()
    assert not late.thinned.any()
    slope = np.gradient(late.x, late.time)
    np.testing.assert_allclose(slope[1:-1], 10 * (late.y - late.x)[1:-1], atol=0.1)
    assert "thinned" in texts(found)


def test_thinning_keeps_each_spike_and_each_event(monkeypatch):
    monkeypatch.setattr(recorder, "_NUMBERS", 4096)
    events = [{"when": "v >= 1", "reset": {"v": 0}}]
    model = inline({"v": "1.5 - v"}, outputs={"spike": "exp(-50*v)"}, events=events, v=0)
    found = sweepax.inspect(run(analysed(model, "final", t_end=110)))
    fired = found.time[1:][np.diff(found.events[:, 0]) > 0]
    assert found.thinned.any()
    np.testing.assert_allclose(fired, np.log(3) * np.arange(1, 101), rtol=1e-6)
    assert (found.spike_high == 1).sum() == 101
    assert (found.v_high > 1 - 1e-9).sum() == 100
    assert found.indexes["time"].is_unique


def test_a_noisy_path_is_the_one_whose_samples_are_stored():
    model = inline({"x": "x - x^3 + 0.5*xi"}, noise=["xi"], x=1)
    data = run(analysed(model, "trajectory", {"seed": [0, 1]}, {"dt": 0.01}, t_end=20, samples=11))
    found = sweepax.inspect(data, {"seed": 1})
    assert found.sizes["time"] == 2001
    np.testing.assert_array_equal(found.x.sel(time=data.time, method="nearest"), data.x[1])
    assert (abs(np.diff(found.x)) < 0.3).all()


def test_each_iterate_of_a_map_follows_from_the_last(backend):
    data = run(analysed(LOGISTIC, "orbit", {"r": [3.2, 3.9]}, t_end=2000), backend=backend)
    x = sweepax.inspect(data, {"r": 3.9}).x.values
    np.testing.assert_allclose(x[1:], 3.9 * x[:-1] * (1 - x[:-1]), rtol=1e-14)
    np.testing.assert_array_equal(x[-100:], data.x[1])


def test_a_large_transient_does_not_flatten_what_follows():
    model = inline({"x": "x/2 + cos(t)"}, kind="map", x=1000)
    found = sweepax.inspect(run(analysed(model, "statistics", t_end=200, transient=50)))
    assert 1 < sweepax.plot(found).axes[0].get_ylim()[1] < 2
    assert "transient goes beyond the scale of x" in texts(found)


def test_a_delay_and_a_table():
    tables = {"rain": {"x": [0, 2], "y": [0, 2]}}
    model = inline({"x": "rain(t) - delay(x, 1)"}, tables=tables, x=1)
    found = sweepax.inspect(run(analysed(model, "final", t_end=2))).sel(time=slice(0, 1))
    np.testing.assert_allclose(found.x, 1 - found.time + found.time**2 / 2, rtol=1e-9)
    assert sweepax.plot(found).axes[-1].get_ylabel() == "delay(x,1)"


def test_a_threshold_has_a_run_on_either_side():
    keys = {"parameter": "x_init", "between": [-1, 1.3], "when": "x > 0"}
    data = run(analysed(WELL, "threshold", of={"kind": "final", "t_end": 30}, **keys))
    found = sweepax.inspect(data)
    below, above = (found.x.sel(run=k).values for k in (0, 1))
    assert above[0] == data.threshold
    assert 0 < above[0] - below[0] <= 2.3e-8
    np.testing.assert_allclose([below[-1], above[-1]], [-1, 1], rtol=1e-6)
    assert "where x > 0 doesn't hold" in texts(found)


def test_a_ramp_is_its_runs_end_to_end():
    keys = {"parameter": "a", "values": [-1, 0, 1], "of": {"kind": "final", "t_end": 10}}
    inspector = Inspector(data := run(analysed(WELL, "ramp", **keys)))
    found = inspector.run()
    np.testing.assert_array_equal(found.sel(run=0).x.sel(time=[10, 20, 30]), data.x[0])
    np.testing.assert_array_equal(found.sel(run=1).x.sel(time=[60, 50, 40]), data.x[1])
    one = inspector.run({"a": 0, "direction": -1})
    assert one.x[-1] == data.x.sel(a=0, direction=-1) > 0.99
    assert "through the ramp" in texts(found)
    assert "run at a = 0" in texts(one)


def test_attractors_are_each_reached_and_a_start_can_be_chosen():
    keys = {"box": {"x": [-2, 2]}, "starts": [6], "t_end": 40}
    inspector = Inspector(
        data := run(analysed(WELL | {"parameters": {"a": 0.1}}, "attractors", **keys))
    )
    found = inspector.run()
    ends = [found.x.sel(run=k)[-1] for k in (0, 1)]
    np.testing.assert_allclose(ends, data.x_mean[:2], rtol=1e-6)
    assert inspector.run({"x_start": -2}).x[0] == -2
    assert "attractor 1: equilibrium" in texts(found)
    with pytest.raises(InputError, match="there is no 3, as this point has 2"):
        inspector.run({"attractor": 3})


def test_runs_near_a_branch_return_to_it_where_it_is_stable():
    found = sweepax.inspect(run(analysed(WELL, "branch", parameter="a", between=[-1, 1])))
    levels = [x["equilibrium"]["x"] for x in facts(found)["runs"]]
    gaps = [abs(found.x.sel(run=k)[-1] - level) for k, level in enumerate(levels)]
    assert max(gaps[0], gaps[2]) < 1e-6 < 0.5 < gaps[1]


def test_an_equilibrium_of_arrays_is_approached():
    keys = {"indices": {"s": ["a", "b"]}, "parameters": {"w[s]": [1, 2]}}
    model = {"equations": {"x[s]": "w[s] - x[s]"}, "initial": {"x[s]": 0}, **keys}
    inspector = Inspector(run(analysed(model, "stability")))
    found = inspector.run({"s": "b"})
    first = found.sel(run=0)
    np.testing.assert_allclose(first.x.sel(s="b"), 2 - 2 * np.exp(-first.time), rtol=1e-6)
    assert facts(found)["runs"][0]["equilibrium"] == {"x": [2]}
    assert "near the stable equilibrium" in texts(inspector.run())


def test_a_noisy_field_has_the_frames_that_shorter_runs_end_in():
    model = field({"u": "laplace(u) - u + 0.3*xi"}, [8], [8], noise=["xi"], u=0)
    data = run(analysed(model, "final", {"t_end": [1.5, 4]}, {"dt": 1 / 64}))
    found = sweepax.inspect(data, {"t_end": 4})
    assert found.u.shape == (257, 8)
    np.testing.assert_array_equal(found.u.sel(time=[1.5, 4]), data.u)
    assert "t_end = 4" in texts(found)


def test_a_lattice_has_the_densities_whose_mean_is_stored():
    model = {"name": "tainaka_lattice", "grid": {"shape": [12, 12]}}
    data = run(analysed(model, "statistics", t_end=60, transient=10))
    found = sweepax.inspect(data)
    assert found.male[11:].mean() == pytest.approx(data.male_mean.item(), rel=1e-12)
    assert (found.sites[-1] == 2).mean() == pytest.approx(data.male.item())
    assert "t = 45" in [ax.get_title() for ax in sweepax.plot(found).axes]


def test_a_function_needs_its_spec_again_and_a_row_is_chosen_by_its_number():
    def decay(t, y, p):
        return -p["k"] * y

    model = {"equations": decay, "initial": {"x": 1}, "parameters": {"k": 1}}
    spec = analysed(model, "steady_state") | {"sample": {"num": 4, "ranges": {"k": [1, 2]}}}
    data = run(spec)
    with pytest.raises(InputError, match=r"a store can't hold.*give its spec again"):
        sweepax.inspect(data, {"point": 2})
    with pytest.raises(InputError, match="its model is not the store's"):
        sweepax.inspect(data, {"point": 2}, spec=spec | {"model": model | {"initial": {"x": 2}}})
    found = sweepax.inspect(data, {"point": 2}, spec=spec)
    np.testing.assert_allclose(found.x, np.exp(-data.k[2].item() * found.time), atol=1e-7)


@pytest.mark.parametrize("points", [2, 20])
def test_a_large_model_is_replayed_in_the_lanes_that_it_was_swept_in(points):
    model = {"indices": {"i": 40}, "parameters": {"k": 1}, "initial": {"u[i]": "sin(i)"}}
    model["equations"] = {"u[i]": "u[i+1]^2 - k*u[i]"}
    data = run(analysed(model, "final", {"k": np.linspace(1, 2, points)}, t_end=1))
    assert data.device.endswith(" 1 lane)") == (points == 2)
    assert Inspector(data)._replays[""].recorder._kernel.device == data.device


def test_a_registered_analysis_needs_nothing_more(monkeypatch):
    class Escape(Timed):
        def stepping(self, problem):
            stepper = problem.model.stepper(problem.spec.solver)
            program = final(stepper, stop=lambda point, t, y: y[0] < 0)
            return problem.model.computation(problem.spec, program)

    monkeypatch.setitem(ANALYSES._classes, "escape", Escape)
    data = run(analysed(LOGISTIC, "escape", {"r": [4.2]}, t_end=50))
    found = sweepax.inspect(data)
    assert words(data) == ["ok"]
    assert (found.x < 0).values.tolist() == [False] * 4 + [True]
