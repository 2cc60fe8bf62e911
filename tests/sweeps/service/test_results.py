"""Submitting sweeps and taking their results away: by HTTP, the client and the command line."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w
import xarray
from helpers import cli, decay, files, ode, run
from serving import ENDLESS

import sweepax
from sweepax.catalogue import MODELS


@pytest.fixture(scope="module")
def done(service):
    return service.client.submit(decay(), chunk_points=4).wait(progress=False)


def test_submit_follow_and_open_gives_a_local_runs_result(service):
    spec = ode({"x": "p*x^2"}, {"x": 1}, 2, sweep={"p": [-1, 0.25, 1], "x_init": [1, 0.75]})
    answer = service.ask("POST", "sweeps", data=tomli_w.dumps(spec))
    assert answer.status_code == 202
    route = f"sweeps/{answer.json()['id']}"
    assert answer.headers["Location"] == f"/api/v1/{route}"
    stream = service.ask("GET", f"{route}/events")
    assert stream.headers["Content-Type"].startswith("text/event-stream")
    events = [json.loads(x[5:]) for x in stream.text.splitlines() if x.startswith("data:")]
    assert events[0]["state"] in ("queued", "running")
    assert (events[-1]["state"], events[-1]["points_done"]) == ("done", 6)
    assert events[-1]["status"] == {"ok": 4, "step_underflow": 2}
    assert events[-1] in service.ask("GET", "sweeps").json()
    options = {"headers": service.headers}
    data = xarray.open_zarr(f"{service.url}/api/v1/{route}/data.zarr", storage_options=options)
    xarray.testing.assert_identical(data.load(), run(spec, audit=True))


def test_check_stores_nothing(service):
    before = len(service.client.jobs())
    checked = service.client.check("molnar-series1", set=["mu_f=0.02"])
    assert checked["points"] == 6_723_486 // 7
    assert checked["notices"] == ["mu_f is fixed at 0.02, and so not swept"]
    assert checked["estimate"]["seconds"] > 0
    assert len(service.client.jobs()) == before
    assert [x["name"] for x in service.ask("GET", "models").json()] == MODELS.names()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (json.dumps(decay() | {"solvr": {}}), "solvr: unknown key. Did you mean 'solver'?"),
        ("[model", "not valid TOML"),
        ('{"model": {"name": "\\ud800"}}', "not valid JSON"),
        ("", "model: this key is required"),
    ],
)
def test_a_bad_spec_is_explained(service, body, message):
    for route in ("check", "sweeps"):
        answer = service.ask("POST", route, data=body)
        assert (answer.status_code, answer.json()["detail"][: len(message)]) == (422, message)


def test_exports_are_those_of_the_store(service, done, tmp_path):
    query = {"select": "k=2:5", "variables": "x"}
    for suffix in ("csv", "parquet", "nc"):
        answer = service.ask("GET", f"sweeps/{done.id}/export", params=query | {"format": suffix})
        assert answer.headers["Transfer-Encoding"] == "chunked"
        assert answer.headers["Content-Disposition"].endswith(f'{done.id}.{suffix}"')
        (path := tmp_path / f"out.{suffix}").write_bytes(answer.content)
        if suffix == "nc":
            table = xarray.load_dataset(path).to_dataframe().reset_index()
        else:
            table = pd.read_csv(path) if suffix == "csv" else pd.read_parquet(path)
        assert list(table.k) == [2, 3, 4, 5]
        np.testing.assert_allclose(table.x, np.exp(-table.k), 1e-7)
    for query, message in ({"select": "k=77"}, "no value 77"), ({"format": "xls"}, "format: "):
        answer = service.ask("GET", f"sweeps/{done.id}/export", params=query)
        assert (answer.status_code, message in answer.json()["detail"]) == (422, True)


def test_plot(service, done):
    route = f"sweeps/{done.id}/plot.png"
    plain, other = (service.ask("GET", route, params=x) for x in ({}, {"variables": "steps"}))
    assert plain.content.startswith(b"\x89PNG")
    assert other.content.startswith(b"\x89PNG")
    assert plain.content != other.content
    assert "there is no 'y'" in service.ask("GET", route, params={"variables": "y"}).text
    steered = {"log": "k", "limits": "x=0:1", "labels": "k=rate", "title": "Decay"}
    assert service.ask("GET", route, params=steered).content[:4] == b"\x89PNG"
    assert service.ask("GET", route, params=steered).content != plain.content
    for key, text in {"contours": "3", "cmap": "nonesuch", "limits": "x"}.items():
        answer = service.ask("GET", route, params={key: text})
        assert (answer.status_code, answer.json()["detail"].split(":")[0]) == (422, key)
    with pytest.raises(sweepax.InputError, match=r"plot\.log: 'K'"):
        service.client.submit(decay() | {"plot": {"log": "K"}})


def test_results_are_there_while_they_grow_and_gone_once_deleted(service, tmp_path):
    job = service.begun(ENDLESS)
    waiting = service.client.submit(decay())
    with pytest.raises(sweepax.InputError, match="hasn't begun"):
        waiting.open()
    waiting.delete()
    np.testing.assert_allclose(job.open().x, [np.sin(1), np.nan])
    answer = service.ask("GET", f"sweeps/{job.id}/export")
    assert answer.headers["Sweepax-Unfinished"] == "1 of 2 points are pending"
    assert list(pd.read_csv(io.BytesIO(answer.content)).status) == ["ok", "pending"]
    job.download(tmp_path, progress=False)
    assert sweepax.open(tmp_path).status.values.tolist() == [1, 0]
    lazy = job.open()
    job.delete()
    assert not list(service.data.glob(f"stores/{job.id}*"))
    assert service.ask("GET", f"sweeps/{job.id}").status_code == 404
    with pytest.raises(Exception, match="410"):  # and not NaN
        lazy.x.load()


def test_the_client_sends_tables_models_and_python_objects(service, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/cell.ode").write_text("par k=1\nx'=-k*x\ninit x=1\ndone\n")
    (tmp_path / "in/rates.csv").write_text("k;x_init\n0,5;1\n2;3\n", encoding="utf-16")
    named = {"model": {"file": "in/cell.ode"}, "points": {"file": "in/rates.csv"}}
    (tmp_path / "spec.toml").write_text(tomli_w.dumps(named | {"analysis": decay()["analysis"]}))
    table = pd.DataFrame({"x_init": [0.1, 1 / 3]})
    arrays = decay() | {"sweep": {"k": np.geomspace(1, 2, 3)}, "points": table}
    seen = {"table": pd.DataFrame({"t": [0.5, 1], "seen": [0.3, np.nan]})}
    misfit = {"kind": "final", "data": seen, "measures": {"sse": "sum_rows((x - seen)^2)"}}
    typed = sweepax.Spec(**decay() | {"points": table})
    for spec in (tmp_path / "spec.toml", arrays, typed, decay() | {"analysis": misfit}):
        data = service.client.submit(spec).wait(progress=False).open()
        xarray.testing.assert_identical(data.load(), run(spec, audit=True))


def test_a_copy_is_the_store_and_replaces_nothing_unasked(service, done, tmp_path):
    done.download(tmp_path, progress=False)
    (tmp_path / "status/c/1").unlink()
    done.download(tmp_path, progress=False)
    assert files(tmp_path) == files(service.store(done))
    run(decay(3), tmp_path, overwrite=True)
    with pytest.raises(sweepax.InputError, match="holds a different sweep"):
        done.download(tmp_path, progress=False)
    done.download(tmp_path, overwrite=True, progress=False)
    assert files(tmp_path) == files(service.store(done))


def test_run_on_a_server(service, tmp_path):
    (tmp_path / "cell.ode").write_text("par k=1\nx'=-k*x\ninit x=1\n@ total=1\ndone\n")
    args = "run", "cell.ode", "--server", service.url, "-o", "out"
    first = cli(*args, "--sweep", "k=1:3:3", "--plot", "out.png", cwd=tmp_path)
    assert (first.returncode, "3 ok" in first.stdout) == (0, True), first.stderr
    assert "100% 3/3 points" in first.stderr
    np.testing.assert_allclose(sweepax.open(tmp_path / "out").x, np.exp([-1, -2, -3]), 1e-4)
    assert (tmp_path / "out.png").exists()
    count = len(service.client.jobs())
    assert cli(*args[:4], "--sweep", "k=1:3:3", cwd=tmp_path).returncode == 0
    other = cli(*args, "--sweep", "k=1:3:5", cwd=tmp_path)
    assert (other.returncode, "holds a different sweep" in other.stderr) == (2, True)
    assert len(service.client.jobs()) == count


def test_a_client_is_told_of_the_audit_unless_it_declines_one(service, tmp_path):
    spec = decay(3) | {"solver": {"method": "euler", "dt": 0.1}}
    with pytest.warns(UserWarning, match="audit: 3 points checked, 3 changed"):
        assert service.client.submit(spec).wait(progress=False).info()["audit"]["changed"] == 3
    (tmp_path / "decay.json").write_text(json.dumps(spec))
    args = "run", tmp_path / "decay.json", "--server", service.url
    told, declined = cli(*args), cli(*args, "--no-audit")
    assert (told.stdout + told.stderr).count("audit: 3 points checked") == 1
    assert "3 ok" in declined.stdout and "audit:" not in declined.stdout + declined.stderr


def test_schemathesis_finds_no_server_error(service, tmp_path):
    job = service.client.submit(decay()).wait(progress=False)
    settings = {"parameters": {"path.id": job.id}}
    (tmp_path / "schemathesis.toml").write_text(tomli_w.dumps(settings))
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
    command += ["--header", f"Authorization: {service.headers['Authorization']}"]
    flags = "--checks not_a_server_error --max-examples 20 --seed 0 --exclude-method DELETE"
    flags += " --phases examples,coverage,fuzzing --request-timeout 90"
    result = subprocess.run(
        [*command, *flags.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout
    assert "Tested: 15" in result.stdout
    for other in service.client.jobs():
        other.cancel()
