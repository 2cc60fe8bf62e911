"""The released routes, flags and client, on the data folders that the releases left."""

import io
import json
import os
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import requests
import xarray
from release.support import (
    ANY_NOTICE,
    PNG,
    SPECS,
    SPRING,
    chunk_files,
    cli,
    close,
    serving,
    spec_of,
    tasks_on,
    unpack,
    until,
)

import sweepax

pytestmark = ANY_NOTICE
TOKEN = "token-of-the-release-tests"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}
RESTS = [0.5, 0.75, 2.5, np.nan]  # of points.toml
LISTED = SPECS / "listed.toml"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """With the ids of the released sweeps by their state, and the chunks that they had."""
    data = unpack("031ebd6", "service.tar.xz", tmp_path_factory.mktemp("release")) / "service"
    with closing(sqlite3.connect(data / "jobs.sqlite")) as db:
        ids = dict(db.execute("SELECT state, id FROM jobs"))
    stores = {state: data / "stores" / f"{id}.zarr" for state, id in ids.items()}
    chunks = {state: chunk_files(store) for state, store in stores.items()}
    flags = ["--host", "127.0.0.1", "--token", TOKEN, "--backend", "simd", "--workers", 1]
    flags += ["--max-body", "100kB", "--max-points", "1e7", "--max-disk", "50MB"]
    flags += ["--max-queue", 1, "--max-time", "1h", "--max-check-time", "5min"]
    with serving(data, *flags) as (url, _):

        def ask(method, route, status=200, headers=(), **options):
            address, headers = f"{url}/api/v1/{route}", HEADERS | dict(headers)
            answer = requests.request(method, address, headers=headers, timeout=300, **options)
            assert answer.status_code == status, answer.text
            return answer

        client = sweepax.Client(url=url, token=TOKEN)
        client.job(ids["queued"]).wait(progress=False)
        yield SimpleNamespace(
            url=url, ask=ask, client=client, ids=ids, stores=stores, chunks=chunks
        )


def test_the_second_releases_sweeps_go_on_too(tmp_path):
    data = unpack("7a788ee", "service.tar.xz", tmp_path) / "service"
    with serving(data, "--workers", 1) as (url, _):
        queued, running, failed, done = sweepax.Client(url).jobs()
        close(done.open().x, RESTS)
        assert failed.info()["state"] == "failed"
        close(running.wait(progress=False).open().x, np.sin(2000 * np.array([0.5, 1, 1.5])))
        close(queued.wait(progress=False).open().v, np.arange(1, 4) * (1 - np.exp(-2)))


def test_released_sweeps_go_on_or_resume(service):
    jobs = {state: service.client.job(id=id) for state, id in service.ids.items()}
    assert set(service.ids.values()) <= {job.id for job in service.client.jobs()}
    close(jobs["done"].open().x, RESTS)
    close(jobs["queued"].open().v, np.arange(1, 4) * (1 - np.exp(-2)))
    with pytest.raises(RuntimeError, match="failed"):
        jobs["failed"].wait()
    assert jobs["failed"].info()["error"]
    assert set(jobs["failed"].open().status.values) == {0, 1}
    jobs["failed"].resume().wait()
    for state, points in {"failed": 6, "running": 3}.items():
        data = jobs[state].wait().open()
        assert data.x.size == points
        close(data.x, np.sin(2000 * data.w))
    for state, store in service.stores.items():
        assert service.chunks[state].items() <= chunk_files(store).items()
        assert not sweepax.verify(store, progress=False)


def test_the_routes_to_a_released_result(service):
    ask, route = service.ask, f"sweeps/{service.ids['done']}"
    sweep = ask("GET", route).json()
    facts = {"state": "done", "points": 4, "points_done": 4, "error": None, "notices": []}
    assert sweep.items() >= (facts | {"axes": {"point": 4}}).items()
    assert (sweep["status"]["ok"], sweep["status"]["invalid"]) == (3, 1)
    assert sweep in ask("GET", "sweeps").json()
    assert json.loads(ask("GET", f"{route}/events").text.removeprefix("data:")) == sweep
    contents = ask("GET", f"{route}/contents").json()
    assert contents["variables"]["x"] == ["point"]
    assert contents["coordinates"]["point"] == [0, 1, 2, 3]
    files = ask("GET", f"{route}/files").json()
    assert ("zarr.json" in files["skeleton"], files["chunks"][0][-1]) == (True, "status/c/0")
    assert ask("GET", f"{route}/data.zarr/x/c/0").content == service.chunks["done"]["x/c/0"]
    url = service.client.job(sweep["id"]).url
    close(xarray.open_zarr(url, storage_options={"headers": HEADERS}, chunks=None).x, RESTS)
    readers = {"csv": pd.read_csv, "parquet": pd.read_parquet, "nc": xarray.load_dataset}
    for format, read in readers.items():
        query = {"format": format, "select": "point=1:2", "variables": "x"}
        table = read(io.BytesIO(ask("GET", f"{route}/export", params=query).content))
        close(table.x, RESTS[1:3])
        assert "steps" not in table
    query = {"variables": "x", "axes": "point", "select": "point=0:2"}
    assert ask("GET", f"{route}/plot.png", params=query).content.startswith(PNG)


def test_the_catalogue_the_limits_and_the_pages(service):
    for route, name in {"models": "lorenz", "examples": "kebir-orbit"}.items():
        (entry,) = (x for x in service.ask("GET", route).json() if x["name"] == name)
        assert entry["summary"]
        assert "[model]" in entry["text"]
    limits = {"body": 1e5, "points": 1e7, "disk": 5e7, "queue": 1, "time": 3600, "check_time": 300}
    assert service.ask("GET", "limits").json().items() >= limits.items()
    for page in ("", "docs"):
        answer = requests.get(f"{service.url}/{page}", timeout=60)
        assert (answer.status_code, "<html" in answer.text) == (200, True)


def test_checking(service):
    query = {"sweep": "x_init=0,1,2", "set": "k=2", "analysis": "steady_state", "estimate": "false"}
    checked = service.ask("POST", "check", data=LISTED.read_bytes(), params=query).json()
    assert (checked["points"], checked["estimate"]) == (3, None)
    assert (checked["spec"]["set"]["k"], checked["spec"]["analysis"]["kind"]) == (2, "steady_state")
    checked = service.client.check(spec=LISTED)
    assert (checked["points"], checked["estimate"]["workers"]) == (2000, 1)
    assert min(checked["disk_bytes"], checked["estimate"]["seconds"]) > 0


def test_refusals(service):
    service.ask("GET", "sweeps", 401, {"Authorization": None})
    service.ask("GET", "sweeps/absent", 404)
    service.ask("POST", "sweeps", 413, data=b"#" * 100_001)
    spec = spec_of(SPRING, t_end=1)
    assert "nil" in service.ask("POST", "sweeps?set=nil=1", 422, json=spec).json()["detail"]
    for side in (4000, 3000):  # too many points, and too large a store
        with pytest.raises(sweepax.InputError):
            service.client.submit(spec, sweep=[f"w=1:2:{side}", f"x_init=0:1:{side}"])


def test_a_form_is_submitted_reused_downloaded_and_deleted(service, tmp_path, monkeypatch):
    parts = {"spec": "points.toml", "files": "points.csv"}
    form = {part: (name, (SPECS / name).read_bytes()) for part, name in parts.items()}
    id = service.ask("POST", "sweeps?chunk_points=2", 202, files=form).json()["id"]
    monkeypatch.setenv("SWEEPAX_TOKEN", TOKEN)
    job = sweepax.Client(service.url).job(id).wait(progress=True)
    again = service.ask("POST", "sweeps?chunk_points=2&reuse=true", 202, files=form)
    assert again.json()["id"] == id
    service.client.job(service.ids["queued"]).download(tmp_path)
    with pytest.raises(sweepax.InputError):
        job.download(tmp_path)
    job.download(store=tmp_path, overwrite=True, progress=False)
    close(sweepax.open(tmp_path).x, RESTS)
    assert sweepax.open(tmp_path).x.encoding["chunks"] == (2,)
    job.delete()
    with pytest.raises(sweepax.InputError):
        job.info()


def test_the_queue(service):
    spec = spec_of(SPRING, t_end=1e15, tables={"solver": {"max_steps": 2**53}})
    endless = service.client.submit(spec=spec)
    try:
        until(lambda: endless.info()["state"] == "running")
        route = f"sweeps/{service.client.submit(LISTED).id}"
        service.ask("POST", "sweeps", 429, json=spec)
        service.ask("GET", f"{route}/export", 409)
        assert service.ask("POST", f"{route}/cancel").json()["state"] == "cancelled"
        assert service.ask("POST", f"{route}/resume").json()["state"] == "queued"
        service.ask("DELETE", route, 204)
    finally:
        endless.cancel()
    with pytest.raises(RuntimeError, match="cancelled"):
        endless.wait(progress=False)


def test_the_command_line_runs_on_a_service_that_runs_on_a_cluster(cluster, tmp_path):
    flags, env = ["--scheduler", cluster.scheduler.address], os.environ | {"SWEEPAX_TOKEN": TOKEN}
    with serving(tmp_path / "data", *flags, env=env) as (url, _), tasks_on(cluster):
        with pytest.raises(sweepax.InputError):
            sweepax.Client(url, "wrong").jobs()
        cli("run", LISTED, "--server", url, "--token", TOKEN, "-o", tmp_path / "out.zarr")
    data = sweepax.open(tmp_path / "out.zarr")
    close(data.x, 1.75 * data.k)
