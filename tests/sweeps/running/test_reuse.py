"""A store as a spec, changes by dotted name, and copying an earlier sweep's points."""

import json
import pickle

import numpy as np
import pytest
import xarray
from helpers import analysed, cli, files, inline, run, words
from zarr.storage import LocalStore

import sweepax
from sweepax import InputError
from sweepax.kernels.program import Hosted
from sweepax.running.plan import make_plan
from sweepax.spec.overrides import Overrides
from sweepax.storage import spool

MODEL = inline({"x": "a - k*x + sin(t)"}, x=1, parameters={"k": 1, "a": 0})
SPEC = analysed(MODEL, "trajectory", {"k": [3, 1, 2], "a": [0, 0.5]}, t_end=2, samples=3)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    run(SPEC, store := tmp_path_factory.mktemp("old") / "old.zarr", chunk_points=2, audit=False)
    return store


@pytest.fixture
def computed(monkeypatch):
    """The count of points in each call of a kernel."""
    counts, call = [], Hosted.__call__

    def counting(self, values, count, watch):
        counts.append(count)
        return call(self, values, count, watch)

    monkeypatch.setattr(Hosted, "__call__", counting)
    return counts


def record(source, *settings):
    return make_plan(source, Overrides.parse(settings, [], None)).record


def test_doubling_a_grid_computes_only_the_new_points_and_equals_a_fresh_run(
    old, tmp_path, computed
):
    before, finer = files(old), {"k": {"start": 0.5, "stop": 3, "step": 0.5}}
    data = run(old, tmp_path / "new", sweep=finer, reuse=old, chunk_points=4, audit=False)
    assert sum(computed) == 6
    fresh = run(SPEC, tmp_path / "fresh", sweep=finer, chunk_points=4, audit=False)
    xarray.testing.assert_equal(data, fresh)
    chunks = [
        {k: x for k, x in files(tmp_path / s).items() if "/c/" in k} for s in ("new", "fresh")
    ]
    assert chunks[0] == chunks[1]
    assert files(old) == before
    reused = json.loads(data.reused)
    assert (reused["points"], [x["store"] for x in reused["sources"]]) == (6, [str(old)])


@pytest.mark.parametrize(
    ("changes", "copied"),
    [
        ({"sweep": {"a": [0.5, 7], "x_init": [0, 1], "k": [1, 2]}}, 2),
        ({"sweep": {"k": [2, 5]}, "set": {"a": 0.5}}, 1),
        ({"sweep": {"a": [0]}, "points": {"table": {"k": [2, 2.5, 3]}}}, 2),
        ({"sweep": {"k": [1, 3]}, "analysis": SPEC["analysis"] | {"keep": ["x"]}}, 2),
    ],
)
def test_points_are_matched_by_value_whatever_holds_them(old, changes, copied, computed):
    data = run(SPEC | changes, reuse=sweepax.open(old))
    assert sum(computed) == data.status.size - copied
    xarray.testing.assert_equal(data, run(SPEC | changes))


def test_a_longer_sample_reuses_the_shorter_and_noise_keeps_its_path(computed):
    model = inline({"x": "xi - k*x"}, noise=["xi"], x=0, parameters={"k": 1})
    first = run(analysed(model, "final", t_end=1) | {"sample": {"num": 8, "ranges": {"k": [1, 2]}}})
    longer = run(first, set={"sample.num": 16}, reuse=first)
    assert sum(computed) == 8 + 8
    xarray.testing.assert_equal(longer, run(longer))


def test_failed_points_are_tried_with_another_solver_from_the_command_line(tmp_path):
    model = inline({"x": "k*(cos(t) - x)"}, x=0, parameters={"k": 1})
    solver = {"method": "tsit5", "max_steps": 3000}
    first = run(analysed(model, "final", {"k": [1, 1e7]}, solver, t_end=1), tmp_path / "a")
    assert words(first) == ["ok", "max_steps"]
    done = cli("run", "a", "-o", "b", "--set", "solver.method=rodas", "--reuse", "a", cwd=tmp_path)
    assert "1 point computed" in done.stdout
    assert "1 copied from a" in done.stdout
    assert "keep the results of its solver: solver.method is 'tsit5' there" in done.stderr
    data = sweepax.open(tmp_path / "b")
    assert data.x.values.tolist() == [first.x[0], pytest.approx(np.cos(1), rel=1e-6)]


def test_a_chunk_that_has_lost_a_file_is_computed_and_notices_are_passed_on(tmp_path, computed):
    model = inline({"x": "k"}, x=0, parameters={"k": 1}, events=[{"when": "x"}])
    spec = analysed(model, "final", {"k": [1, 2]}, t_end=1)
    with pytest.warns(UserWarning, match="on its zero"):
        run(spec, tmp_path / "a", chunk_points=1, audit=False)
    (tmp_path / "a/x/c/1").unlink()
    with pytest.warns(UserWarning, match="on its zero") as notices:
        data = run(spec, reuse=tmp_path / "a")
    assert "may be among those of its notice" in str(notices[0].message)
    np.testing.assert_allclose(data.x, [1, 2])
    assert sum(computed) == 3


def test_on_dask(old, tmp_path, cluster):
    data = run(old, tmp_path / "new", sweep={"a": [0, 1]}, reuse=old, client=cluster, audit=False)
    assert json.loads(data.reused)["points"] == 3
    xarray.testing.assert_equal(data.sel(a=0), sweepax.open(old).sel(a=0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.equations.x": "-k*x"}, "model.equations.x is 'a - k"),
        ({"x_init": 2}, "set.x_init is 1.0 there and 2.0 here"),
        ({"analysis.t_end": 3}, "t_end is 2.0 there and 3.0 here"),
        ({"analysis.samples": 4}, "analysis.samples is 3 there and 4 here"),
        ({"solver.dtype": "float32"}, "solver.dtype is 'float64' there"),
        ({"analysis.kind": "statistics", "t_end": 2}, "analysis.kind is 'trajectory' there"),
    ],
)
def test_unlike_results_are_refused_with_the_difference(old, changes, message):
    with pytest.raises(InputError, match=f"reuse: the results in .* are unlike.*{message}"):
        run(old, set=changes, reuse=old)


def test_the_earlier_store_is_never_written(old):
    for earlier in (old, sweepax.open(old).sel(a=[0]), xarray.open_zarr(old)):
        with pytest.raises(InputError, match="it is the store to be written"):
            run(old, old, reuse=earlier, overwrite=True)


def test_a_store_or_part_of_a_dataset_is_the_spec_that_made_it(old):
    assert record(old) == record(sweepax.open(old)) == record(SPEC)
    part = record(sweepax.open(old).sel(k=[2, 3], a=0.5))
    assert (part["sweep"], part["set"]) == ({"k": [2, 3]}, {"a": 0.5})


@pytest.mark.parametrize(
    ("settings", "place", "wanted"),
    [
        (["analysis.samples=2000"], "analysis.samples", 2000),
        (["solver.method=rk4", "solver.dt=0.125"], "solver", {"method": "rk4", "dt": 0.125}),
        (["solver.dtype=float32"], "solver.rtol", 1e-5),
        (["analysis.stop=x > 2"], "analysis.stop", "x > 2"),
        (["analysis.t_end=5", "analysis.kind=final"], "analysis", {"kind": "final", "t_end": 5}),
        (["sweep.k={start=1, stop=2, num=5}"], "sweep.k", {"num": 5}),
        (["model.outputs.y=2*x"], "model.outputs", {"y": "2*x"}),
    ],
)
def test_a_dotted_name_sets_any_key(old, settings, place, wanted):
    found = record(old, *settings)
    for key in place.split("."):
        found = found[key]
    assert found.items() >= wanted.items() if isinstance(wanted, dict) else found == wanted


@pytest.mark.parametrize(
    "settings", [["t_end=40"], ["analysis.kind=stability"], ["solver.rtol=1e-4"]]
)
def test_a_changed_store_is_its_spec_with_that_change(settings):
    model = inline({"x": "k - x"}, x=0, parameters={"k": 1})
    spec = analysed(model, "lyapunov", {"k": [1, 2]}, t_end=10)
    data = run(run(spec))  # which passes on what was asked
    assert record(data, *settings) == record(spec, *settings)
    del data.attrs["asked"]  # as in a store of an earlier release
    assert record(data, *settings) == record(spec, *settings)


def test_a_period_is_derived_again_and_one_that_was_given_stays():
    def period(periodic):
        tables = {"f": {"x": [0, 1, 2], "y": [1, 2, 5], "periodic": periodic}}
        data = run(analysed(inline({"x": "f(t)"}, x=0, tables=tables), "final", t_end=1))
        changed = record(data, "model.tables.f.x=[0, 0.5, 1]")
        return changed["model"]["tables"]["f"]["periodic"]

    assert (period(True), period(3)) == (1.5, 3)


def test_a_box_in_another_order_neither_resumes_nor_is_reused(tmp_path):
    model = inline({"x": "(x + sign(x - 0.3))/2", "y": "y/2"}, kind="map", x=0, y=0)
    first, second = (
        analysed(model, "attractors", box={x: [-1, 1] for x in order}, starts=[3, 5], t_end=200)
        for order in ("xy", "yx")
    )
    run(first, tmp_path, audit=False)
    for keys in ({"store": tmp_path}, {"reuse": tmp_path}):
        with pytest.raises(InputError, match=r"the order of analysis\.box"):
            sweepax.run(second, **keys)


def test_a_key_is_removed_and_an_item_of_a_list_is_changed(old):
    found = record(old, "analysis.samples=", "model.events=[{at=1}]", "model.events[0].stop=true")
    assert "samples" not in found["analysis"]
    assert found["model"]["events"][0]["stop"] is True


def test_noise_is_added_to_a_store_and_taken_away(old):
    noisy = run(old, set={"model.noise": ["xi"], "model.equations.x": "a - k*x + xi"})
    assert json.loads(noisy.spec)["solver"]["method"] == "sriw1"
    assert record(noisy, "model.noise=", "model.equations.x=a - k*x + sin(t)") == record(old)


def test_a_built_in_model_can_be_changed_too():
    model = record("lorenz-lyapunov", "model.equations.z=x*y - z", "model.initial.x=2")["model"]
    assert (model["equations"]["z"], model["initial"]["x"]) == ("x*y - z", 2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver.metod=rk4", "solver.metod: unknown key. Did you mean 'method'"),
        ("model.equatons.x=1", "model.equatons: unknown key"),
        ("analysis.t_end.x=1", "analysis.t_end.x: 2.0 is not a table"),
        ("analysis.samples=many", "analysis.samples: "),
    ],
)
def test_a_bad_change_is_named(old, setting, message):
    with pytest.raises(InputError, match=message):
        record(old, setting)


def test_a_function_is_not_in_a_store():
    data = run(analysed(inline(lambda t, y, p: -y, x=1), "final", t_end=1))
    with pytest.raises(InputError, match="a Python function, which a store can't hold"):
        run(data)


@pytest.mark.parametrize("room", [10**12, 0])
def test_axes_in_another_order_are_copied_from_one_reading_if_the_disk_has_room(
    room, tmp_path, computed, monkeypatch
):
    axes = {"a": np.linspace(1, 1.4, 6).tolist(), "b": np.linspace(0.1, 0.3, 6).tolist()}
    spec = analysed("henon", "trajectory", axes, t_end=2, samples=3)
    first = run(spec, tmp_path / "old", chunk_points=6, audit=False).load()
    reads, get = [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda *x, **k: reads.append(x[1]) or get(*x, **k))
    monkeypatch.setattr(spool, "free_bytes", lambda folder: room)
    swapped = spec | {"sweep": {"b": axes["b"], "a": axes["a"][::-1]}}
    data = run(swapped, reuse=tmp_path / "old", chunk_points=6, audit=False)
    assert sum(computed) == 36
    assert reads.count("x/c/0/0/0") == (1 if room else 6)
    xarray.testing.assert_equal(data.transpose("a", "b", ...).sortby("a"), first)
    sent = pickle.loads(pickle.dumps(spool.Spool(tmp_path)))  # as to a Dask worker
    assert bool(sent.arrays({"x": data.x.variable})) == bool(room)
