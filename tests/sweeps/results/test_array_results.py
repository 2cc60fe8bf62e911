"""Arrays and their labels in stores, exports and plots, on Dask and in the service."""

import json
import re

import numpy as np
import pandas
import pytest
import xarray
from food_web import SHUFFLED, SPECIES, A, web
from helpers import cli, run
from numpy.testing import assert_allclose
from serving import Service

import sweepax
from sweepax import InputError
from sweepax.running.plan import make_plan


@pytest.fixture
def folder(tmp_path):
    """A spec whose model is in another folder, with files of its own."""
    (tmp_path / "models").mkdir()
    SHUFFLED.to_csv(tmp_path / "models/A.csv")
    np.save(tmp_path / "r.npy", [1, 2, 3])
    model = web({"file": "A.csv"})["model"]
    (tmp_path / "models/web.json").write_text(json.dumps({"model": model}))
    spec = web() | {"model": {"file": "models/web.json"}, "set": {"r[i]": {"file": "r.npy"}}}
    (tmp_path / "spec.json").write_text(json.dumps(spec | {"sweep": {"A[0,1]": [-2, 5]}}))
    return tmp_path


EXPECTED = [[-2, 22, 21], [5, 22, 21]]


def test_a_store_records_the_arrays_and_keeps_the_labels(folder):
    store = folder / "web.zarr"
    data = run(folder / "spec.json", store)
    assert_allclose(data.x, EXPECTED)
    assert xarray.open_zarr(store).x.sel(i="fox").values.tolist() == pytest.approx([22, 22])
    assert_allclose(run(json.loads(data.spec)).x, EXPECTED)
    assert not sweepax.verify(store)

    for name in ("x.csv", "x.parquet", "x.nc"):
        sweepax.export(store, folder / name, select={"i": ["owl", "hare"]}, progress=False)
    tables = pandas.read_csv(folder / "x.csv"), pandas.read_parquet(folder / "x.parquet")
    for table in (*tables, xarray.load_dataset(folder / "x.nc").to_dataframe().reset_index()):
        assert sorted(zip(table.i, table.x.round(6), strict=True))[1:3] == [
            ("hare", 5),
            ("owl", 21),
        ]
    legend = sweepax.plot(store).legends[0].get_texts()
    assert [text.get_text() for text in legend] == [f"i = {name}" for name in SPECIES]
    args = "--axes", "i", "--select", "A[0,1]=5", "--select", "i=fox,owl"
    assert cli("plot", store, "-o", folder / "x.svg", *args).returncode == 0
    assert "owl" in (folder / "x.svg").read_text()

    np.save(folder / "r.npy", [1, 2, 4])
    with pytest.raises(InputError, match=re.escape("holds a different sweep: set.r[i]")):
        run(folder / "spec.json", store)


def test_a_large_array_is_recorded_as_a_digest():
    first, second = (web(1, indices=101, parameters={"A[5,7]": x}) for x in (2, 3))
    records = [make_plan(spec).record for spec in (first, second)]
    assert records[0] != records[1]
    assert len(json.dumps(records[0])) < 2000
    with pytest.raises(InputError, match="only a digest"):
        make_plan(records[0])


def test_arrays_travel_to_dask_and_the_service(folder, cluster):
    assert_allclose(run(folder / "spec.json", folder / "dask.zarr", client=cluster).x, EXPECTED)
    with Service(folder) as service:
        data = service.client.submit(folder / "spec.json").wait(progress=False).open()
        assert_allclose(data.x, EXPECTED)
        assert data.i.values.tolist() == SPECIES
        data = service.client.submit(web(SHUFFLED)).wait(progress=False).open()
        assert_allclose(data.x, A @ [0, 1, 2])


def test_a_table_of_points_may_name_elements(tmp_path):
    (tmp_path / "points.csv").write_text("r[fox],x_init[0]\n2,1\n3,5\n")
    data = run(web() | {"points": {"file": str(tmp_path / "points.csv")}})
    assert_allclose(data.x, [[-1, 22, 7], [3, 33, 7]])


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_compilation_says_so(progress, monkeypatch, capsys):
    monkeypatch.setattr("sweepax.running.progress.PATIENCE", 0.01)
    run(web(), progress=progress)
    assert ("compiling" in capsys.readouterr().err) == progress
