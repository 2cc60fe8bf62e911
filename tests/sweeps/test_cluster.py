"""A real Dask scheduler with worker processes, and moto's S3 server, all on loopback."""

import json
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack

import numpy as np
import pytest
import xarray
from helpers import SWEEPAX, decay, files, run
from serving import ENDLESS, Service, until

import sweepax
from sweepax import InputError
from sweepax.catalogue import EXAMPLES


@pytest.fixture
def spawn():
    with ExitStack() as started:

        def start(*command):
            process = started.enter_context(
                subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
            )
            started.callback(process.kill)
            return process

        yield start


def test_a_worker_is_killed_and_the_store_is_that_of_a_local_run(tmp_path, spawn):
    from distributed import Client

    dask, note = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    spawn(*dask, "scheduler", *quiet, "--port", 0, "--scheduler-file", note)
    until(lambda: note.exists() and note.read_text().endswith("}"))
    address = json.loads(note.read_text())["address"]
    flags = *quiet, "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path
    workers = [spawn(*dask, "worker", address, *flags) for _ in range(2)]

    spec = tomllib.loads(EXAMPLES.text("molnar-series1"))
    spec["sweep"] |= {"mu_f": [0.02], "mu1": [0.01, 0.02]}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    store = tmp_path / "cluster"
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2)
        sweep = spawn(*SWEEPAX, "run", tmp_path / "spec.json", "-o", store, "--scheduler", address)
        until(lambda: len(list(store.glob("status/c/*"))) >= 10 or sweep.poll() is not None)
        assert sum(map(len, client.processing().values())) <= 4
        workers[0].kill()
        assert sweep.poll() is None
        assert sweep.wait(120) == 0

        closure = decay() | {"model": decay()["model"] | {"equations": lambda t, y, p: -p["k"] * y}}
        data = run(closure, tmp_path / "function", client=client)
        np.testing.assert_allclose(data.x, np.exp(-data.k), rtol=1e-6)
    with Service(tmp_path, "--scheduler", address) as service:
        # The one worker that is left can take the second job only if it has dropped the first.
        job = service.client.submit(ENDLESS, chunk_points=1)
        until((service.store(job) / "zarr.json").exists)
        time.sleep(1)
        job.cancel()
        job = service.client.submit(decay())
        until(lambda: job.info()["status"] == {"ok": 10})
    run(spec, tmp_path / "local")
    whole = {key: content for key, content in files(store).items() if not key.endswith(".partial")}
    assert whole == files(tmp_path / "local")


def test_a_cluster_needs_a_store():
    with pytest.raises(InputError, match="needs a store"):
        run(decay(), client=object())


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": str(tmp_path / "none"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    remote = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    remote.mkdir("lab")
    yield remote
    server.stop()


def test_a_store_in_object_storage(bucket, tmp_path):
    url, local = "s3://lab/runs/decay.zarr", run(decay(13), tmp_path / "local", chunk_points=4)
    bucket.pipe("lab/runs/decay.zarr2/notes", b"a neighbour")
    xarray.testing.assert_identical(run(decay(13), url, chunk_points=4), local)
    xarray.testing.assert_identical(xarray.open_zarr(url, chunks=None), local)

    bucket.pipe(f"{url}/x/c/1", b"garbage")
    bucket.rm(f"{url}/steps/c/3")
    assert [f.key for f in sweepax.verify(url, repair=True, progress=False)] == [
        "x/c/1",
        "steps/c/3",
    ]
    assert (sweepax.open(url).status == 0).sum() == 5
    xarray.testing.assert_identical(run(decay(13), url), local)

    with pytest.raises(InputError, match="different sweep"):
        run(decay(3), url)
    assert run(decay(3), url, overwrite=True).sizes == {"k": 3}
    assert bucket.find(f"{url}/x/c") == ["lab/runs/decay.zarr/x/c/0"]
    with pytest.raises(InputError, match="is not a sweepax store"):
        run(decay(3), "s3://lab/runs", overwrite=True)
    with pytest.raises(InputError, match="no such store"):
        sweepax.open("s3://lab/nothing")
    assert bucket.cat("lab/runs/decay.zarr2/notes") == b"a neighbour"
