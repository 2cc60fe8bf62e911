"""What a service refuses."""

import http.client
import json
import os
import socket
from pathlib import Path

import pytest
import requests
from helpers import cli, decay, ode
from serving import ENDLESS, Service

import sweepax

LIMITS = "--max-body 20kB --max-points 50000 --max-disk 1MB --max-queue 1 --max-time 12s"


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("strict"), *LIMITS.split(), token="s3cret") as started:
        yield started


def refused(answer):
    return answer.status_code, answer.json()["detail"]


def test_another_address_needs_a_token(tmp_path):
    result = cli("serve", "--host", "0.0.0.0", "--no-token", "--data", tmp_path / "data")
    assert (result.returncode, "drop --no-token" in result.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


def test_by_default_only_the_owner_can_reach_the_service_or_its_files(tmp_path, monkeypatch):
    def token_files():
        return list(Path(os.environ["XDG_STATE_HOME"]).glob(f"sweepax/*-{service.port}"))

    (tmp_path / "data").mkdir(0o755)  # as an earlier release left it
    with Service(tmp_path) as service:
        assert service.ask("GET", "sweeps", headers={}).status_code == 401
        (file,) = token_files()
        assert service.address == f"{service.url}/?token={file.read_text()}"
        assert not any(
            x.stat().st_mode & 0o077 for x in (file, service.data, *service.data.iterdir())
        )
        client = sweepax.Client(f"http://localhost:{service.port}")
        assert client.submit(decay()).wait(progress=False).open().x.notnull().all()
        monkeypatch.setattr(socket, "gethostname", lambda: "another")
        assert len(sweepax.Client(service.address).jobs()) == 1
        with pytest.raises(sweepax.InputError, match="needs a token"):
            client.jobs()
    assert not token_files()


def test_a_given_token_is_neither_printed_nor_kept(strict):
    assert "s3cret" not in strict.log.read_text()
    assert not list(Path(os.environ["XDG_STATE_HOME"]).glob(f"sweepax/*-{strict.port}"))


def test_the_token_guards_every_route(strict, monkeypatch):
    job = strict.client.submit(decay()).wait(progress=False)
    paths = requests.get(f"{strict.url}/openapi.json", timeout=30).json()["paths"]
    assert len(paths) > 12
    for path, methods in paths.items():
        route = path.removeprefix("/api/v1/").format(id=job.id, key="zarr.json")
        for method in methods:
            for headers in (
                {},
                {"Authorization": "Bearer s3cre"},
                {"Authorization": "Basic s3cret"},
            ):
                assert strict.ask(method, route, headers=headers).status_code == 401
    with pytest.raises(sweepax.InputError, match="needs a token"):
        sweepax.Client(strict.url).jobs()
    monkeypatch.setenv("SWEEPAX_TOKEN", "s3cret")
    assert sweepax.Client(strict.url).job(job.id).open().x.notnull().all()
    job.delete()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "other.example", "Sec-Fetch-Site": "same-origin", "Authorization": ""}, 401),
        ({"Host": "localhost:80", "Origin": "http://localhost:80"}, 422),
    ],
)
def test_other_origins(service, headers, status):
    answer = service.ask("POST", "sweeps", data="", headers=service.headers | headers)
    assert answer.status_code == status
    assert "Access-Control-Allow-Origin" not in answer.headers


def test_a_spec_names_no_file_of_the_server_and_runs_no_code(service, tmp_path):
    (tmp_path / "m.toml").write_text('equations = { x = "-k*x" }\ninitial = { x = 1 }')
    (tmp_path / "t.csv").write_text("x_init\n1\n")
    outside = "../" * 12 + str(tmp_path)
    for folder in (tmp_path, outside, f"file://{tmp_path}", service.url, "~"):
        for key, name in ("model", "m.toml"), ("points", "t.csv"):
            spec = decay() | {key: {"file": f"{folder}/{name}"}}
            status, detail = refused(service.ask("POST", "sweeps", json=spec))
            assert (status, "no such file was sent" in detail) == (422, True)
    nested = {"spec": json.dumps(decay() | {"model": {"file": "a.toml"}})}
    nested["files"] = ("a.toml", f'file = "{tmp_path}/m.toml"')
    assert "must hold the equations itself" in service.ask("POST", "sweeps", files=nested).text
    by_name = decay() | {"model": {"name": f"{outside}/m"}}
    assert "unknown model" in service.ask("POST", "sweeps", json=by_name).text
    code = ode({"x": f"__import__('os').mkdir('{tmp_path}/ran')"}, {"x": 1}, 1)
    assert service.ask("POST", "sweeps", json=code).status_code == 422
    with pytest.raises(sweepax.InputError, match="runs no code"):
        service.client.submit(ode(lambda t, y, p: y, {"x": 1}, 1))
    sent = {"spec": (f"{outside}/spec.json", json.dumps(decay()))}
    assert service.ask("POST", "check?estimate=false", files=sent).status_code == 200
    assert {path.name for path in tmp_path.iterdir()} == {"m.toml", "t.csv"}


def test_no_path_escapes_a_store(service):
    job = service.client.submit(decay()).wait(progress=False)
    (service.store(job) / "link").symlink_to(service.data / "jobs.sqlite")
    keys = ["../../jobs.sqlite", "%2e%2e/%2e%2e/jobs.sqlite", "..%2f..%2fjobs.sqlite", "link"]
    keys += [str(service.data / "jobs.sqlite"), "x", "x/c/0/0", "%00", "a" * 5000, "zarr.json"]
    statuses = []
    for key in keys:
        connection = http.client.HTTPConnection("127.0.0.1", service.port)  # it tidies no path
        connection.request(
            "GET", f"/api/v1/sweeps/{job.id}/data.zarr/{key}", headers=service.headers
        )
        statuses.append(connection.getresponse().status)
        connection.close()
    assert statuses == [404] * (len(keys) - 1) + [200]


def test_limits_of_size(strict):
    assert strict.ask("GET", "limits").json()["body"] == 20_000
    for body in (b" " * 20_001, iter([b" " * 15_000] * 2)):  # with a length, and without
        status, detail = refused(strict.ask("POST", "sweeps", data=body))
        assert (status, "limit of 20 kB" in detail) == (413, True)
    for points, words in (50_001, "limit is 50,000"), (40_000, "limit is 1 MB"):
        status, detail = refused(strict.ask("POST", "sweeps", json=decay(points)))
        assert (status, words in detail) == (422, True)


def test_limits_of_queue_disk_and_time(strict):
    job = strict.begun(ENDLESS)
    large = strict.client.submit(decay(8000), chunk_points=4000)
    assert refused(strict.ask("POST", "sweeps", json=decay()))[0] == 429
    large.cancel()
    status, detail = refused(strict.ask("POST", "sweeps?chunk_points=9000", json=decay(18_000)))
    assert (status, "Delete some" in detail) == (409, True)
    large.delete()
    fits = strict.client.submit(decay(18_000), chunk_points=9000)
    fits.delete()
    with pytest.raises(RuntimeError, match=r"limit of 12.0 s for a run"):
        job.wait(progress=False)
    assert job.info()["points_done"] == 1
    job.delete()


def test_a_request_that_outlasts_the_service_is_told_so(tmp_path):
    with Service(tmp_path, "--no-token") as service:  # which checks that its log has no traceback
        assert service.ask("GET", "sweeps").status_code == 200
        assert service.ask("GET", "sweeps", headers={"Host": "other.example"}).status_code == 403
        head = b"POST /api/v1/sweeps HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n"
        with socket.create_connection(("127.0.0.1", int(service.port)), 30) as connection:
            connection.sendall(head + b"Content-Type: text/plain\r\nExpect: 100-continue\r\n\r\n")
            assert b" 100 " in connection.recv(999)  # it waits for a body, which never comes
            service.process.terminate()
            assert b" 503 " in connection.recv(999)
