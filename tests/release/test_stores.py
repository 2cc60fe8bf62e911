"""Stores that each release wrote open, verify, export, plot and resume."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy import cos, exp, log, pi, sqrt
from release.support import (
    ANY_NOTICE,
    DATA,
    PNG,
    STORED,
    chunk_files,
    cli,
    close,
    run,
    unpacked_stores,
)

import sweepax

pytestmark = ANY_NOTICE
each_store = pytest.mark.parametrize("name", STORED)
FEW = ["listed", "own_variables", "points"]  # for what doesn't depend on the kind of sweep

# What is right in each store, and by how much a value may miss it.
TRUTH = {
    "arrays": lambda d: {"x": d.k * xarray.DataArray([1, 2, 3], dims="i")},
    "attractors": lambda d: {"attractor_count": 2},
    "branch": lambda d: {"bifurcation_at": d.k.where(d.bifurcation == 0)},
    "delay": lambda d: {"x": 1 - 2 * d.k + d.k**2 / 2},
    "noise": lambda d: {"y": d.y.isel(time=0, drop=True) + d.k * d.time},
    "notices": lambda d: {"x": np.sin(d.w * d.time)},
    "ramp": lambda d: {"x": d.k * d.c},
    "reused": lambda d: {"x": d.k},
    "table": lambda d: {"x": 32 * d.k},
    "breakpoints": lambda d: {"x": d.k * (d.time > 1.26)},
    "events": lambda d: {"events": 10 * d.k + 10, "u_mean": 0.5, "v_std": sqrt(1 / 12), "v": 0.7},
    "field": lambda d: {
        "u": 1 + cos(pi * d.x / 4) * exp(-8 * (1 - cos(pi / 8)) * d.k * d.time),
        "level": 1,
    },
    "float32": lambda d: {"x": d.x_init * exp(-d.k)},
    "function": lambda d: {"angle": np.arcsin(d.torque), "height": 1 - sqrt(1 - d.torque**2)},
    "lattice": lambda d: {"well_mean": 1 - d.ill_mean},
    "listed": lambda d: {"x": 1.75 * d.k},
    "lyapunov": lambda d: {"lyapunov": -0.25},
    "orbit": lambda d: {"period": [1, 2, 4, 3]},
    "own_axes": lambda d: {
        "seed": (0.1 + d.event_rate * d.time) % 1,
        "sum": 3 * d.time,
        "normal": 2 * d.audit * d.time,
        "settle": (3 + d.audit) * d.time,
    },
    "own_variables": lambda d: {
        "event_rate": 7 * d.seed,
        "event_rate_mean": 7 * d.seed,
        "theta_winding": 4,
        "audit": 10,
    },
    "points": lambda d: {"x": [0.5, 0.75, 2.5, np.nan], "status": [1, 1, 1, 6]},
    "stability": lambda d: {"x": (sqrt(0.49 + 4 * d.a) - 0.7) / (2 * d.a), "stable": d.a < 0.3675},
    "stop": lambda d: {"x": 0.5, "t_final": log(2) / d.k},
    "switches": lambda d: {"x": 9 * d.k - 3, "y": d.k * exp(-2)},
    "threshold": lambda d: {"threshold": log(2 * d.x_init)},
    "xpp": lambda d: {"v": np.arange(1, 5) * (1 - exp(-1)), "twice": 2 * d.v},
}
TOLERANCE = {"stop": 1e-2, "switches": 1e-4, "float32": 1e-3, "field": 1e-4, "lyapunov": 1e-4}
TOLERANCE["branch"] = 1e-4  # where its samples lie along the curve depends on the steps


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return unpacked_stores(tmp_path_factory.mktemp("release"))


def plain(store):
    return xarray.open_zarr(store, chunks=None, decode_timedelta=False).load()


def check_truth(name, data):
    for variable, value in TRUTH[name](data).items():
        close(data[variable], value, TOLERANCE.get(name, 1e-5))


def copy_to_resume(store, name, folder):
    made_with = json.loads(plain(store).attrs["versions"])["jax"]
    if name == "function" and made_with != jax.__version__:
        pytest.skip("another version of JAX may change a function's fingerprint")
    return shutil.copytree(store, folder / "store.zarr")


@each_store
def test_a_store_opens_and_is_sound(stores, name):
    whole, half = (stores / part / f"{name}.zarr" for part in ("whole", "half"))
    for store in (whole, half):
        data = sweepax.open(store).load()
        for variable, values in plain(store).variables.items():
            xarray.testing.assert_equal(data.variables[variable], values)
        assert data.attrs["format_version"] == 1
        assert not sweepax.verify(store, progress=False)
    check_truth(name, sweepax.open(whole))
    assert (sweepax.open(half).status == 0).mean() == 0.5


@pytest.mark.parametrize(
    ("name", "part"), [(name, "half") for name in STORED] + [(name, "whole") for name in FEW]
)
def test_a_store_is_exported_and_drawn(stores, name, part, tmp_path):
    data = plain(store := stores / part / f"{name}.zarr")
    for suffix in ("csv", "parquet", "nc"):
        sweepax.export(store, tmp_path / f"out.{suffix}", progress=False)
    with xarray.open_dataset(tmp_path / "out.nc", decode_timedelta=False) as exported:
        for variable in data.data_vars:
            np.testing.assert_array_equal(exported[variable], data[variable])
    for table in (
        pd.read_csv(tmp_path / "out.csv", engine="pyarrow"),
        pd.read_parquet(tmp_path / "out.parquet"),
    ):
        assert (table.status == "pending").mean() == (part == "half") / 2
        for variable in TRUTH[name](data).keys() - {"status"}:
            dims = list(data[variable].dims)  # which are empty in the rows along unrelated ones
            rows = table.dropna(subset=dims).drop_duplicates(dims)
            close(rows[variable].astype(float), data[variable].values.ravel())
    figure = sweepax.plot(store, tmp_path / "out.png")
    assert any(axes.has_data() for axes in figure.axes)
    assert (tmp_path / "out.png").read_bytes().startswith(PNG)


@each_store
def test_a_half_finished_store_resumes(stores, name, tmp_path):
    store = copy_to_resume(stores / "half" / f"{name}.zarr", name, tmp_path)
    committed, whole = chunk_files(store), plain(stores / "whole" / f"{name}.zarr")
    data = run(STORED[name], store).load()
    assert committed.items() < chunk_files(store).items()
    check_truth(name, data)
    # The moment at which a state counts as resting depends on the solver's steps.
    rests = '"kind": "steady_state"' in whole.attrs["spec"]
    xarray.testing.assert_equal(data.coords.to_dataset(), whole.coords.to_dataset())
    for variable in whole.data_vars.keys() - {"steps", *["t_final"] * rests}:
        assert data[variable].dtype == whole[variable].dtype
        close(data[variable], whole[variable].values, TOLERANCE.get(name, 1e-5))
    assert not sweepax.verify(store, progress=False)
    assert (plain(store).status != 0).all()


def test_notices_and_counts_of_reused_points_outlast_a_resumption(stores, tmp_path):
    noted, reused = (
        run(STORED[name], shutil.copytree(stores / f"half/{name}.zarr", tmp_path / name))
        for name in ("notices", "reused")
    )
    assert [(x["doubt"], x["points"]) for x in json.loads(noted.notices)] == [("aliasing", 4)]
    assert json.loads(reused.reused)["points"] == 1  # the other was in the chunk that is lost


@pytest.mark.parametrize("name", FEW)
def test_a_whole_store_is_left_as_it_is(stores, name, tmp_path):
    store = copy_to_resume(stores / "whole" / f"{name}.zarr", name, tmp_path)
    committed = chunk_files(store)
    check_truth(name, run(STORED[name], store))
    assert chunk_files(store) == committed


@pytest.mark.parametrize("name", ["own_axes", "own_variables"])
def test_a_name_that_now_clashes_is_refused_in_a_new_sweep_only(stores, name):
    with pytest.raises(sweepax.InputError, match="already use the name 'event_rate'"):
        run(stores / "whole" / f"{name}.zarr")
    assert "0 changed" in cli("audit", stores / "whole" / f"{name}.zarr", "--points", 1).stdout


def test_what_a_release_derived_is_derived_anew_under_a_change(stores):
    rain = {"model.tables.rain.x": [0, 0.5, 1, 1.5], "model.tables.rain.y": [0, 0, 0, 8]}
    data = run(stores / "whole/table.zarr", set=rain | {"solver.dtype": "float32"})
    close(data.x, 24 * data.k, 1e-2)
    data = run(stores / "whole/float32.zarr", set={"solver.method": "rk4", "solver.dt": 0.125})
    check_truth("float32", data)


@pytest.mark.parametrize("name", ["listed", "table"])
def test_a_recorded_spec_runs_afresh(stores, name):
    check_truth(name, run(json.loads(plain(stores / "whole" / f"{name}.zarr").attrs["spec"])))


def test_another_spec_is_refused(stores, tmp_path):
    store = shutil.copytree(stores / "half/listed.zarr", tmp_path / "store.zarr")
    committed, spec = chunk_files(store), json.loads(plain(store).attrs["spec"])
    spec["sweep"]["k"][1500] = 0.5
    with pytest.raises(sweepax.InputError):
        run(spec, store)
    assert chunk_files(store) == committed


def test_a_damaged_store_is_repaired_and_filled(stores, tmp_path):
    store = shutil.copytree(stores / "whole/listed.zarr", tmp_path / "store.zarr")
    (store / "x/c/0").write_bytes((store / "x/c/0").read_bytes()[:-3])
    (fault,) = sweepax.verify(store, repair=True, progress=False)
    assert (fault.key, bool(fault.problem)) == ("x/c/0", True)
    assert (sweepax.open(store).status == 0).sum() == 1000
    check_truth("listed", run(STORED["listed"], store))


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    """The bucket `release`, on moto's S3 server."""
    import boto3
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield boto3.Session().resource("s3").create_bucket(Bucket="release")
    server.stop()


def test_a_store_in_a_bucket_resumes(stores, bucket, tmp_path):
    half = stores / "half/listed.zarr"
    for file in filter(Path.is_file, half.rglob("*")):
        bucket.put_object(Key=f"out.zarr/{file.relative_to(half)}", Body=file.read_bytes())
    # In a process of its own, since s3fs keeps the first address that it is given.
    cli("run", STORED["listed"], "-o", "s3://release/out.zarr")
    for found in bucket.objects.all():
        (file := tmp_path / found.key).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(found.get()["Body"].read())
    assert chunk_files(half).items() < chunk_files(tmp_path / "out.zarr").items()
    check_truth("listed", plain(tmp_path / "out.zarr"))


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    here = DATA / "031ebd6"
    store = shutil.copytree(here / "format-1.zarr", tmp_path / "store")
    before, kept = sweepax.open(store).load(), chunk_files(store)
    assert before.status.values.tolist() == [[1, 1], [1, 1], [0, 0]]
    assert not sweepax.verify(store, progress=False)
    data = run(here / "format-1.toml", store)
    settled = (1 + sqrt(1 - 4 * (0.02 / data.theta + 0.03 / (1 - data.theta)))) / 2
    close(data.N, settled * (data.F_init > 0.1))
    assert kept.items() < chunk_files(store).items()
