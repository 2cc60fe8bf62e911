"""Samples of distributions, and labels that are carried with points."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import analysed, inline, ode, run
from numpy.testing import assert_allclose
from pictures import legend
from scipy.special import ndtr

import sweepax
from sweepax import InputError
from sweepax.running.plan import make_plan
from sweepax.service.explorer.finer import Refinement
from sweepax.service.explorer.messages import Choice, Point, Region
from sweepax.service.explorer.places import in_words, run_at
from sweepax.service.explorer.slices import slice_of

SPEC = ode({"x": "-k*x + c"}, {"x": 1}, 1, parameters={"k": 1, "c": 0})
LOGNORMAL = {"distribution": "lognorm", "s": 0.3, "scale": "14/5"}
SUBJECTS = "ID,k,arm,site,WT\n007,1,=1+1,12001,70.5\n7,2,<b>$é,12002,81\n8,3,=1+1,12002,64\n"
LABELS = ["ID", "arm", "site", "WT"]


@pytest.mark.parametrize("method", ["sobol", "lhs", "uniform", "saltelli"])
def test_a_distribution_is_its_quantile_function_of_an_even_sample(method):
    def drawn(k, c):
        return make_plan(
            SPEC | {"sample": {"method": method, "num": 16, "ranges": {"k": k, "c": c}}}
        )

    even = drawn([0, 1], [0, 1]).spec.columns
    plan = drawn(LOGNORMAL, {"distribution": "truncnorm", "a": 0, "b": np.inf})
    assert_allclose(ndtr(np.log(plan.spec.columns["k"] / 2.8) / 0.3), even["k"])
    assert_allclose(2 * ndtr(plan.spec.columns["c"]) - 1, even["c"])
    assert make_plan(json.loads(json.dumps(plan.record, allow_nan=False))).record == plan.record


def test_sobol_indices_and_a_finer_sample_of_distributions():
    model = inline({"y": "a + b"}, kind="map", y=0, parameters={"a": 0, "b": 0})
    ranges = {"a": {"distribution": "norm", "scale": 2}, "b": {"distribution": "expon"}}
    sample = {"method": "saltelli", "num": 1024, "ranges": ranges}
    data = run(analysed(model, "final", t_end=1) | {"sample": sample})
    assert_allclose(sweepax.sensitivity(data).y_total, [0.8, 0.2], atol=0.02)
    finer = Refinement(data, Region(box={"a": (0, 1)}, at={})).tables(10**6)["sample"]["ranges"]
    assert finer == {"a": {"scale": "linear", "start": 0, "stop": 1}, "b": ranges["b"]}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"distribution": "lognormal"}, r"k.distribution: .* Did you mean 'lognorm'"),
        ({"distribution": "poisson", "mu": 1}, "k.distribution: poisson is discrete"),
        ({"distribution": "lognorm"}, "k.s: this key is required. lognorm takes s, loc and scale"),
        ({"distribution": "norm", "sd": 1}, "k.sd: unknown key. norm takes loc and scale"),
        ({"distribution": "norm", "scale": "log"}, "k.scale: "),
        (LOGNORMAL | {"s": -1}, "k: there is no lognorm with s = -1"),
        (LOGNORMAL | {"s": 1e4}, "k: this lognorm gives values that aren't finite"),
    ],
)
def test_a_bad_distribution_is_refused(given, message):
    with pytest.raises(InputError, match=f"^sample.ranges.{message}"):
        make_plan(SPEC | {"sample": {"num": 8, "ranges": {"k": given}}})


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "s.csv").write_text(SUBJECTS, "utf-8")
    spec = SPEC | {"points": {"file": folder / "s.csv", "labels": LABELS}}
    spec["analysis"] = {"kind": "trajectory", "times": [0.5, 1]}
    return spec, folder / "out", run(spec, folder / "out", chunk_points=2)


def test_labels_are_stored_and_exported_as_they_were_written(subjects, tmp_path):
    _, store, data = subjects
    assert_allclose(data.x, np.exp(-data.k * data.time), rtol=1e-6)
    assert data.ID.values.tolist() == ["007", "7", "8"]
    assert (data.site.dtype.kind, data.WT.values.tolist()) == ("i", [70.5, 81, 64])
    for ending in ("csv", "parquet", "nc"):
        sweepax.export(store, tmp_path / f"out.{ending}", select={"ID": ["007", "7"], "time": 1})
    assert pd.read_csv(tmp_path / "out.csv").arm.tolist() == ["'=1+1", "<b>$é"]
    assert pd.read_parquet(tmp_path / "out.parquet").arm.tolist() == ["=1+1", "<b>$é"]
    assert xarray.load_dataset(tmp_path / "out.nc").x.ID.values.tolist() == ["007", "7"]


def test_labels_resume_and_serve_in_a_spec_but_play_no_part_in_reuse(subjects):
    spec, store, data = subjects
    table = pd.read_csv(spec["points"]["file"], dtype={"ID": str}).set_index("ID")
    (store / "status/c/1").unlink()
    assert run(spec | {"points": {"table": table, "labels": LABELS}}, store).x.notnull().all()
    other = spec | {"points": {"table": table.assign(arm="A"), "labels": LABELS}}
    with pytest.raises(InputError, match=r"points\.digest"):
        run(other, store)
    marked = data.compute().drop_encoding().pipe(lambda x: x.assign(x=x.x * 0 + 5))
    again = run(other, reuse=marked)
    assert (again.x == 5).all()
    assert again.arm.values.tolist() == ["A"] * 3
    assert make_plan(store).record["points"]["digest"] == make_plan(spec).record["points"]["digest"]
    assert make_plan(data.isel(point=1)).spec.labels["arm"].tolist() == ["<b>$é"]


def test_pictures_know_a_point_by_its_labels(subjects):
    data = subjects[2]
    assert legend(sweepax.plot(data))[1] == r"ID = 7, arm = <b>\$é, site = 12002"
    ticks = sweepax.plot(data, axes="arm", select={"time": 1}).axes[0].get_xticklabels()
    assert [x.get_text() for x in ticks] == ["=1+1", r"<b>\$é"]
    (slider,) = slice_of(data, "", Choice(axes=["time"])).sliders
    assert slider.words[0] == "0 (ID = 007, arm = =1+1, site = 12001)"
    assert "ID = 8" in in_words(run_at(data, Point(at={"point": 2})))
    assert "ID = 007" in sweepax.plot(sweepax.inspect(data, {"ID": "007"})).get_suptitle()


@pytest.mark.parametrize(
    ("table", "labels", "message"),
    [
        ({"k": [1], "ID": ["a"]}, None, "name it in points.labels"),
        ({"k": [1], "ID": ["a"]}, ["id"], "no column 'id'. Did you mean 'ID'"),
        ({"k": [1, 2], "ID": ["a", None]}, ["ID"], "row 2, column ID: the cell is empty"),
        ({"k": [1], "../a": ["a"]}, ["../a"], "points.labels: '../a' can't name a coordinate"),
        ({"k": [1], "x": ["a"]}, ["x"], "points.labels: the results already use the name x"),
        ({"k": [1]}, ["k"], "points.labels: the column k sets a value"),
        ({"ID": [1]}, ["ID"], "only labels"),
    ],
)
def test_bad_labels_are_refused(table, labels, message):
    with pytest.raises(InputError, match=message):
        make_plan(SPEC | {"points": {"table": table, "labels": labels}})
