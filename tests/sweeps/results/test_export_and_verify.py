"""Exports, verification, and stores that earlier releases wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import analysed, cli, files, run
from pyarrow import parquet

import sweepax
from sweepax import InputError
from sweepax.storage import export as formats

SPEC = analysed("logistic", "orbit", {"r": [3.2, 3.7, 3.9, 5]}, t_end=500, samples=3)
SPEC["sample"] = {"num": 3, "ranges": {"x_init": [0.1, 0.2]}}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    run(SPEC, path := tmp_path_factory.mktemp("original"), chunk_points=4)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def export(*args, **keys):
    sweepax.export(*args, progress=False, **keys)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
def test_a_dataset_is_exported_as_its_store_is(store, suffix):
    data, out = sweepax.open(store).sel(r=3.7), store.with_suffix(suffix)
    for source in (data, data.compute().sortby("point", ascending=False)):
        export(source, out)
        read = {".csv": pd.read_csv, ".parquet": pd.read_parquet}.get(suffix)
        got = read(out) if read else xarray.load_dataset(out).to_dataframe().reset_index()
        assert set(got.r) == {3.7}
        np.testing.assert_allclose(got.sort_values(["point", "sample"]).x, data.x.values.ravel())


def test_an_export_never_replaces_a_file_that_the_sweep_read(tmp_path):
    (points := tmp_path / "runs.csv").write_text("r\n2\n")
    (spec := tmp_path / "spec.json").write_text(
        json.dumps(analysed("logistic", "final", t_end=1) | {"points": {"file": "runs.csv"}})
    )
    in_memory = run(spec)
    run(spec, store := tmp_path / "out.zarr")
    with pytest.raises(InputError, match="the sweep read that file"):
        export(in_memory, points)
    points.write_text("r\n2\n3\n")
    with pytest.raises(InputError, match="the sweep read that file"):
        export(store, points)
    assert points.read_text() == "r\n2\n3\n"
    for _ in range(2):
        export(store, tmp_path / "results.csv")


def test_a_picture_that_fails_leaves_the_old_one(store, monkeypatch):
    def fails(figure, file, **keys):
        file.write(b"half")
        raise OSError("the disk is full")

    (out := store.with_suffix(".png")).write_text("old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fails)
    with pytest.raises(OSError, match="is full"):
        sweepax.plot(store, out)
    assert out.read_text() == "old"
    assert {path.name for path in store.parent.iterdir()} == {store.name, out.name}


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_tables_read_back_equal(store, suffix, monkeypatch):
    monkeypatch.setattr(formats, "_BLOCK_VALUES", 50)
    export(store, out := store.with_suffix(suffix))
    got = pd.read_csv(out, engine="pyarrow") if suffix == ".csv" else pd.read_parquet(out)
    wanted = sweepax.open(store).to_dataframe(["point", "r", "sample"]).reset_index()
    assert list(got.pop("status")) == [{1: "ok", 3: "diverged"}[s] for s in wanted.pop("status")]
    pd.testing.assert_frame_equal(got, wanted, check_like=True, check_dtype=False, check_exact=True)
    if suffix == ".parquet":
        assert json.loads(parquet.read_schema(out).metadata[b"spec"])["model"]["name"] == "logistic"


@pytest.mark.parametrize("spec", [SPEC, analysed("henon", "stability", None, {"dtype": "float32"})])
def test_netcdf_reads_back_equal(spec, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_BLOCK_VALUES", 5)
    data = run(spec, tmp_path / "store")
    export(tmp_path / "store", tmp_path / "out.nc")
    with xarray.open_dataset(tmp_path / "out.nc") as got:
        xarray.testing.assert_identical(got, data)
        assert got.dtypes == data.dtypes


def test_selection_on_the_command_line(store):
    chosen = ["--select", "r=3.2,3.9", "--select", "point=1:", "--variables", "period"]
    out = store.with_suffix(".csv")
    assert cli("export", store, out, *chosen).returncode == 0
    got = pd.read_csv(out).drop(columns="x_init")
    assert list(got) == ["point", "r", "period", "status"]
    assert got.values.tolist() == [[p, r, n, "ok"] for p in (1, 2) for r, n in ((3.2, 2), (3.9, 0))]


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("out.xlsx", {}, "unknown format"),
        ("nowhere/out.csv", {}, "no such folder"),
        ("out.csv", {"select": {"r": 3.3}}, "no value 3.3. The nearest is 3.2"),
        ("out.csv", {"select": {"R": 3.2}}, "Did you mean 'r'"),
        ("out.csv", {"select": {"r": slice(6, 7)}}, "no value lies there"),
        ("out.csv", {"variables": ["periods"]}, "Did you mean 'period'"),
    ],
)
def test_a_bad_export_writes_nothing(store, name, keys, message):
    with pytest.raises(InputError, match=message):
        export(store, store.parent / name, **keys)
    assert list(store.parent.iterdir()) == [store]


def test_words_stay_text_in_a_spreadsheet(tmp_path):
    flags = {"flag_values": [0, 1], "flag_meanings": "=cmd θ"}
    data = xarray.Dataset({"status": ("@n", np.uint8([0, 1]), flags)}, {"@n": [-1, 2]})
    formats.export(data, tmp_path / "out.csv", lambda share: None)
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert lines == ['\ufeff"\'@n","status"', '-1,"\'=cmd"', '2,"θ"']


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("key", ["x/c/1/0/0", "status/c/2/0", "r/c/0", "x_init/c/0"])
@pytest.mark.parametrize(
    ("harm", "problem"),
    [
        (flip, "damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:-5]), "damaged"),
        (lambda file: file.write_bytes(b""), "damaged"),
        (Path.unlink, "missing"),
    ],
)
def test_harm_is_found_kept_out_of_exports_and_repaired(original, store, key, harm, problem):
    harm(store / key)
    assert [(f.key, f.problem) for f in sweepax.verify(store, progress=False)] == [(key, problem)]
    (out := store.with_suffix(".csv")).write_text("earlier")
    if (key, problem) == ("status/c/2/0", "missing"):
        with pytest.warns(UserWarning, match="unfinished: 4 of 12 points are pending"):
            export(store, out)
    else:
        with pytest.raises(InputError, match="is damaged"):
            export(store, out)
        assert out.read_text() == "earlier"
    assert sorted(store.parent.iterdir()) == [store, out]
    sweepax.verify(store, repair=True, progress=False)
    run(SPEC, store)
    assert files(store) == files(original)


def test_verify_on_the_command_line(store):
    flip(store / "period/c/0/0")
    found = cli("verify", store)
    assert (found.returncode, found.stdout) == (1, "damaged: period/c/0/0\n")
    repaired = cli("verify", store, "--repair")
    assert repaired.returncode == 0
    assert "4 pending" in repaired.stdout
    assert not sweepax.verify(store, progress=False)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_unrelated_dimensions_are_not_crossed(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_BLOCK_VALUES", 20)
    flags = {"flag_values": [1], "flag_meanings": "ok"}
    variables = {
        "status": ("k", np.uint8([1, 1]), flags),
        "x": (("k", "sample", "i"), np.arange(12.0).reshape(2, 3, 2)),
        "stable": (("k", "sample"), np.eye(2, 3, dtype=bool)),
        "kind": (("k", "fold"), np.uint8([[1], [0]]), flags),
    }
    coordinates = {"k": [5, 6], "sample": [0, 1, 2], "i": ["a", "b"], "fold": [0]}
    export(data := xarray.Dataset(variables, coordinates), out := tmp_path / f"out{suffix}")
    got = pd.read_csv(out) if suffix == ".csv" else pd.read_parquet(out)
    samples, folds = got[:12], got[12:]
    assert list(got.status) == ["ok"] * 14
    assert list(samples.x) == list(range(12))
    assert list(samples.stable) == list(data.stable.values.repeat(2))
    assert (list(folds.k), list(folds.kind.isna())) == ([5, 6], [False, True])
    assert samples[["fold", "kind"]].isna().all(axis=None)
    assert folds[["sample", "i", "x", "stable"]].isna().all(axis=None)
