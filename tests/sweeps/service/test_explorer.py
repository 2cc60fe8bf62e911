"""What the explorer reads from a store, and the finer sweeps that it proposes."""

import base64
import json
import shutil

import numpy as np
import pytest
import zarr.storage
from helpers import analysed, ode

import sweepax
from sweepax.errors import InputError
from sweepax.service.explorer.finer import Refinement
from sweepax.service.explorer.messages import Choice, Point, Region
from sweepax.service.explorer.places import in_words, run_at
from sweepax.service.explorer.slices import slice_of
from sweepax.service.jobs import Jobs
from sweepax.service.messages import Outline, Submission
from sweepax.service.settings import Limits, Settings
from sweepax.service.tasks import Tasks

# x = s/(1/b - k t), which blows up before t = 1 where k b > 1.
MODEL = {"x": "k*x^2/s"}, {"x": "s*b"}, 1
AXES = {
    "s": [1, 2],
    "k": {"start": 0.01, "stop": 10, "num": 7, "scale": "log"},
    "b": {"start": 0.15, "stop": 0.9, "num": 6},
}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("explored") / "grid.zarr"
    sweepax.run(ode(*MODEL, sweep=AXES), path, chunk_points=12, audit=False)
    return path


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    ranges = {"k": {"start": 0.01, "stop": 1, "scale": "log"}, "b": [0.1, 0.9], "s": [1, 2]}
    spec = ode(*MODEL, parameters=dict.fromkeys(AXES, 1)) | {
        "sample": {"num": 64, "ranges": ranges}
    }
    return sweepax.run(spec, tmp_path_factory.mktemp("explored") / "sample.zarr", audit=False)


@pytest.fixture
def grid(store):
    return sweepax.open(store)


def sliced(data, stamp="", **choice):
    return slice_of(data, stamp, Choice(**choice))


def rows(found, text=None, dtype="<f8"):
    flat = np.frombuffer(base64.b64decode(found.values if text is None else text), dtype)
    return flat.reshape(-1, len(found.axes[0].values))


def names(coordinates):
    return [x.name for x in coordinates]


def with_plot(data, **table):
    return data.assign_attrs(plot=json.dumps(table))


def test_a_map_holds_the_stored_values_in_the_colours_of_the_still_picture(grid):
    found = sliced(grid, at={"s": 1})
    assert (found.kind, names(found.axes), names(found.sliders)) == ("map", ["k", "b"], ["s"])
    assert [axis.log for axis in found.axes] == [True, False]
    np.testing.assert_array_equal(rows(found), grid["x"][1].T)
    np.testing.assert_array_equal(rows(found, found.status, "u1"), grid["status"][1].T)
    mesh = sweepax.plot(grid, select={"s": 2}).axes[0].collections[0].get_array()
    still = [
        ["#{:02x}{:02x}{:02x}".format(*x[:3]) for x in row]
        for row in (255 * mesh).round().astype(int)
    ]
    assert (
        np.array(found.shading.palette)[rows(found, found.shading.shades, "<u2")].tolist() == still
    )
    assert found.shading.legend[0] == ("step_underflow", "#808080")


@pytest.mark.parametrize("log", [False, True])
def test_a_tick_stands_at_the_share_of_the_bar_that_its_value_has(grid, log):
    found, into = sliced(grid, log=log), np.log if log else np.array
    shares, values = np.array(found.shading.ticks, float).T
    low, high = into(found.limits)
    assert found.log == log and len(shares) > 2
    np.testing.assert_allclose(shares, (into(values) - low) / (high - low))


def test_lines_flags_and_a_window(grid):
    found = sliced(grid, axes=["b", "s"], lines=True, at={"k": 2}, window={"b": (0.8, 0.2)})
    assert found.kind == "lines" and len(found.pens) == 2
    np.testing.assert_array_equal(rows(found), grid["x"][:, 2, 1:5])
    flags = sliced(grid, variable="status").shading
    assert [word for word, _ in flags.legend] == ["ok", "step_underflow"] and not flags.bar


def test_the_plot_table_says_where_to_start(grid):
    table = {"variables": ["x/s"], "axes": ["b"], "select": {"k": 0.1}, "log": ["x/s"]}
    data = with_plot(grid, **table, limits={"b": [0.4, None]}, labels={"b": "start"})
    found = sliced(data)
    assert (found.variable, found.log, found.axes[0].label) == ("x/s", True, "start")
    np.testing.assert_allclose(rows(found), (grid["x"] / grid["s"])[:, 2, 2:])
    assert rows(sliced(data, window={}, log=False)).shape == (2, 6)
    negative = sliced(grid, variable="-x", log=True)
    assert not negative.log and "no value above 0" in negative.notes[0]


def test_only_the_chunks_of_the_slice_are_read_and_those_only_once(grid, store, monkeypatch):
    read, get = [], zarr.storage.LocalStore.get
    monkeypatch.setattr(
        zarr.storage.LocalStore, "get", lambda *a, **k: read.append(a[1]) or get(*a, **k)
    )
    assert grid["x"].encoding["chunks"] == (1, 2, 6)
    for place in (2, 3):
        found = sliced(grid, str(store), axes=["b"], at={"s": 1, "k": place})
    assert [key for key in read if key != "zarr.json"] == ["status/c/1/1/0", "x/c/1/1/0"]
    np.testing.assert_array_equal(rows(found)[0], grid["x"][1, 3])


def test_a_chunk_that_was_not_committed_shows_nothing(store, tmp_path):
    shutil.copytree(store, tmp_path / "copy")
    (tmp_path / "copy/status/c/0/0/0").unlink()
    found = sliced(sweepax.open(tmp_path / "copy"))
    assert np.isnan(rows(found)[:, :2]).all() and np.isfinite(rows(found)[:, 2]).all()
    assert (rows(found, found.shading.shades, "<u2")[:, :2] >= len(found.shading.palette)).all()


def test_a_sample_is_placed_by_its_columns(sample):
    found = sliced(sample, window={"b": (0.5, 1)})
    inside = sample.isel(point=sample["b"].values >= 0.5)
    assert (found.kind, names(found.axes)) == ("scatter", ["k", "b"])
    assert found.axes[0].values == inside["k"].values.tolist()
    np.testing.assert_array_equal(rows(found)[0], inside["x"])
    assert "The points also differ in s." in found.notes
    assert not sliced(sample, window={"b": (2, 3)}).axes[0].values
    assert sliced(sample, axes=["s"]).loose


def test_a_long_axis_is_thinned_until_it_is_zoomed_in_on(tmp_path):
    sweep = {"r": {"start": 3.5, "stop": 4, "num": 1001}}
    spec = analysed("logistic", "orbit", sweep, t_end=40, transient=20, samples=4)
    data = sweepax.run(spec, tmp_path / "orbit.zarr", audit=False)
    whole, part = sliced(data), sliced(data, window={"r": (3.5, 3.5501)})
    assert whole.kind == "dots" and "800 of the 1,001 values of r" in whole.notes[0]
    np.testing.assert_array_equal(rows(part), data["x"][:101].T)


def test_seeds_are_averaged_unless_one_is_asked_for(tmp_path):
    spec = ode(
        {"x": "a + xi"}, {"x": 0}, 1, sweep={"a": [0, 1, 2], "seed": [0, 1, 2, 3]}, noise=["xi"]
    )
    del spec["model"]["parameters"]["seed"]
    data = sweepax.run(spec, tmp_path / "noise.zarr", audit=False)
    np.testing.assert_allclose(rows(sliced(data))[0], data["x"].mean("seed"))
    np.testing.assert_array_equal(
        rows(sliced(data, mean=False, at={"seed": 2}))[0], data["x"][:, 2]
    )
    outline = Refinement(data, Region(box={"a": (0, 1)}, keep=["seed"], factor=4)).outline()
    assert (outline.points, outline.words) == (
        20,
        "a from 0 to 1 in 5 values and all 4 values of seed",
    )


def test_a_ramp_has_a_line_each_way_and_a_click_tells_one_of_its_runs(tmp_path):
    ramp = {"parameter": "r", "values": [2.5, 2.6, 2.7], "of": {"kind": "final", "t_end": 5}}
    data = sweepax.run(analysed("logistic", "ramp", **ramp), tmp_path / "ramp.zarr", audit=False)
    found, at = sliced(data), {"r": 1, "direction": 1}
    assert found.axes[1].words == ["up", "down"]
    np.testing.assert_array_equal(rows(found), data["x"].transpose("direction", "r"))
    assert in_words(run_at(data, Point(at=at, variable="x"))) == "direction = -1, r = 2.6"
    assert not in_words(run_at(data, Point(at=at)))


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"variable": "y"}, "there is no 'y'"),
        ({"axes": ["k", "k"]}, "'k' is not a coordinate left to draw"),
        ({"at": {"s": 2}}, "no place 2 along 's'"),
        ({"limits": (1, 1)}, "must be below the high one"),
    ],
)
def test_a_bad_choice_is_refused(grid, choice, message):
    with pytest.raises(InputError, match=message):
        sliced(grid, **choice)


def test_a_finer_grid_keeps_the_old_values_and_the_kind_of_spacing(grid):
    region = Region(box={"k": (0.02, 0.5), "b": (0.29, 0.46)}, at={"s": 1}, factor=3)
    refinement = Refinement(with_plot(grid, select={"s": 1}, cmap="magma"), region)
    tables = refinement.tables(28)
    assert tables["sweep"]["k"][::3] == grid["k"].values[1:4].tolist()
    np.testing.assert_allclose(np.diff(np.log10(tables["sweep"]["k"])), 1 / 6)
    assert tables["sweep"]["b"][1:3] == [0.35, 0.4]
    assert tables["set"]["s"] == 2 and tables["plot"] == {"cmap": "magma", "log": ["k"]}
    with pytest.raises(InputError, match="28 points; this service's limit is 27"):
        refinement.tables(27)
    with pytest.raises(InputError, match="'x' has no range of values"):
        Refinement(grid, Region(box={"x": (0, 1)}))


def test_a_finer_sample_fills_the_part_of_the_box_that_was_sampled(sample):
    refinement = Refinement(sample, Region(box={"k": (0.1, 5), "b": (0.2, 0.3)}))
    finer = sweepax.run(json.loads(json.dumps(refinement.tables(10**6))), audit=False)
    assert finer["x"].size == refinement.outline().points
    for name, ends in {"k": (0.1, 1), "b": (0.2, 0.3), "s": (1, 2)}.items():
        np.testing.assert_allclose([finer[name].min(), finer[name].max()], ends, rtol=0.02)


def test_the_earlier_sweep_is_kept_while_it_is_copied_and_not_needed_after(tmp_path):
    jobs, spec = Jobs(tmp_path), json.dumps(ode(*MODEL, sweep={x: [0.5] for x in AXES})).encode()
    sizes = {"axes": {}, "points": 1, "disk_bytes": 0}
    outline = Outline(model="", analysis="", variables=[], notices=[], **sizes)
    earlier = jobs.add(Submission("spec.json", spec), outline).id
    sent = Submission("spec.json", spec, audit=False, earlier=str(jobs.store(earlier)))
    jobs.move(finer := jobs.add(sent, outline).id, ("queued",), "running")
    with pytest.raises(InputError, match="a finer sweep is copying its points"):
        jobs.remove(earlier)
    jobs.move(finer, ("running",), "cancelled")
    jobs.remove(earlier)
    with pytest.warns(UserWarning, match="every point is computed anew"):
        Tasks(id).run(sent, Settings(tmp_path, None, Limits(), None, 1, None), jobs.store(finer))
    np.testing.assert_allclose(sweepax.open(jobs.store(finer))["x"], 1 / 3, rtol=1e-6)
