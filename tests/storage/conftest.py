"""moto's S3 server on loopback, which can be told to deny the removal of some keys."""

import io
import re
import threading
from functools import cache

import pytest
import s3fs
from botocore.loaders import create_loader

_one_loader = cache(create_loader)  # each new one parses megabytes of AWS's descriptions again


class Lab(s3fs.S3FileSystem):
    undeletable = ()  # parts of keys
    denial = "403 Forbidden"

    def contents(self, url):
        start = len(url.removeprefix("s3://")) + 1
        return {name[start:]: self.cat_file(name) for name in self.find(url)}


def denying(app, lab):
    """As S3 does: one removal is refused with 403, but a bulk one lists its failures under 200."""

    def kept(key):
        return any(part in key for part in lab[0].undeletable)

    def serve(request, respond):
        if request["REQUEST_METHOD"] == "DELETE" and kept(request["PATH_INFO"]):
            respond(lab[0].denial, [])
            return [b"<Error><Code>AccessDenied</Code></Error>"] * ("403" in lab[0].denial)
        if request["QUERY_STRING"].startswith("delete"):
            body = request["wsgi.input"].read(int(request["CONTENT_LENGTH"])).decode()
            body = re.sub(
                "<Key>(.*?)</Key>", lambda m: "<Key>_</Key>" if kept(m[1]) else m[0], body
            )
            request["wsgi.input"] = io.BytesIO(body.encode())
            request["CONTENT_LENGTH"] = str(len(body.encode()))
        return app(request, respond)

    return serve


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    lab = []
    server = make_server("127.0.0.1", 0, denying(create_backend_app("s3"), lab), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.port}", lab
    server.shutdown()
    server.server_close()


@pytest.fixture
def bucket(s3_server, monkeypatch, tmp_path):
    address, lab = s3_server
    settings = {
        "ENDPOINT_URL": address,
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": str(tmp_path / "none"),
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("botocore.session.create_loader", _one_loader)
    lab[:] = [remote := Lab(skip_instance_cache=True, use_listings_cache=False)]
    remote.undeletable = []
    remote.mkdir("lab")
    yield remote
    remote.undeletable.clear()
    for name in remote.find("lab"):
        remote.call_s3("delete_object", Bucket="lab", Key=name.removeprefix("lab/"))
    remote.rmdir("lab")
