"""A real service on loopback, for tests to talk to."""

import re
import subprocess
import time
from contextlib import suppress

import psutil
import requests
from helpers import SWEEPAX, ode

import sweepax

# One point that ends, and then one that would take for ever.
ENDLESS = ode({"x": "v", "v": "-x"}, {"x": 0, "v": 1}, 1, sweep={"t_end": [1, 1e15]})
ENDLESS["solver"] = {"max_steps": 2**53}


def slow(points, steps):
    """Each point takes that many steps, of some tens of nanoseconds."""
    spec = ode({"x": "v", "v": "-k*x"}, {"x": 0, "v": 1}, steps / 1000)
    spec["model"]["parameters"] = {"k": 1}
    spec["sweep"] = {"k": {"start": 1, "stop": 2, "num": points}}
    return spec | {"solver": {"method": "rk4", "dt": 1e-3}}


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Service:
    def __init__(self, folder, *flags, token=None):
        self.data, self.log, self.flags = folder / "data", folder / "log", list(map(str, flags))
        self.token, self.port = token, "0"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        children = self.children()
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
        until(lambda: not any(map(running, children)), 10)
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def command(self):
        return ["serve", "--data", self.data]

    def start(self):
        command = [*SWEEPAX, *self.command(), "--port", self.port, *self.flags]
        with self.log.open("w") as log:
            token = ["--token", self.token] if self.token else []
            self.process = subprocess.Popen([*command, *token], stderr=log)

        def address():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"http://127.0.0.1:(\d+)(?:/\?token=(\w+))?\n", self.log.read_text())

        self.address, self.port, made = until(address).group(0, 1, 2)
        self.url, self.address = f"http://127.0.0.1:{self.port}", self.address.strip()
        token = self.token or made
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.client = sweepax.Client(self.url, self.token)

    def children(self):
        return psutil.Process(self.process.pid).children()

    def job_process(self):
        holds = str(self.data.resolve() / "lock")
        (found,) = (x for x in self.children() if holds in [f.path for f in x.open_files()])
        return found

    def ask(self, method, route, **options):
        options.setdefault("headers", self.headers)
        return requests.request(method, f"{self.url}/api/v1/{route}", timeout=90, **options)

    def store(self, job):
        return self.data / "stores" / f"{job.id}.zarr"

    def begun(self, spec):
        """A running job that has committed a chunk."""
        job = self.client.submit(spec, chunk_points=1)
        until((self.store(job) / "status/c/0").exists)
        return job
