"""What the tests of released behaviour share. Like them, it uses only what is public."""

import re
import subprocess
import sys
import tarfile
import time
from contextlib import contextmanager
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import sweepax

DATA = Path(__file__).parent / "fixtures"
SPECS = DATA / "specs"
SWEEPAX = [sys.executable, "-m", "sweepax"]
PNG = b"\x89PNG"

# A release may add notices, such as that a later version computed the rest of a store.
ANY_NOTICE = pytest.mark.filterwarnings("ignore::UserWarning")

DECAY = {"parameters": {"k": 1}, "equations": {"x": "-k*x"}, "initial": {"x": 1}}
SPRING = {
    "parameters": {"w": 1},
    "equations": {"x": "w*v", "v": "-w*x"},
    "initial": {"x": 0, "v": 1},
}


def pendulum(t, y, p):
    angle, speed = y
    return speed, p["torque"] - p["drag"] * speed - jnp.sin(angle)


STORED = {path.stem: path for path in sorted(SPECS.glob("*.toml"))}
STORED["function"] = {
    "model": {
        "equations": pendulum,
        "parameters": {"torque": 0, "drag": 0.5},
        "initial": {"angle": 0, "speed": 0},
        "outputs": {"height": "1 - cos(angle)"},
    },
    "sweep": {"torque": [0.1, 0.5], "drag": [0.5, 1]},
    "analysis": {"kind": "steady_state"},
}

# The stores in each release's archive. Later ones add only what earlier ones couldn't write.
_SECOND = "arrays attractors branch delay noise notices ramp reused table".split()  # noqa: SIM905
RELEASES = {"031ebd6": [name for name in STORED if name not in _SECOND], "7a788ee": _SECOND}


def spec_of(model, kind="final", tables=(), **keys):
    return {"model": model, "analysis": {"kind": kind, **keys}, **dict(tables)}


def run(spec, store=None, **options):
    return sweepax.run(spec, store, progress=False, **options)


def close(found, expected, atol=1e-5):
    """`expected` is broadcast: by dimension if it has names, or else by position."""
    if hasattr(expected, "dims"):
        expected = expected.broadcast_like(found).transpose(*found.dims)
    expected = np.broadcast_to(expected, np.shape(found))
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=0, atol=atol)


def cli(*args, status=0, **options):
    command = [*SWEEPAX, *map(str, args)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == status, result.stderr
    return result


def chunk_files(store):
    found = (path for path in Path(store).glob("*/c/**/*") if path.is_file())
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in found}


def unpack(release, archive, folder):
    with tarfile.open(DATA / release / archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        tar.extractall(folder)
    return folder


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def unpacked_stores(folder):
    """Those of every release, in the folders `whole` and `half`."""
    for release in RELEASES:
        unpack(release, "stores.tar.xz", folder)
    return folder / "stores"


@contextmanager
def serving(data, *flags, **options):
    """Gives the address and the process of a service on a free port of loopback."""
    log = data.with_suffix(".log")
    command = [*SWEEPAX, "serve", "--data", data, "--port", "0", *map(str, flags)]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, **options)

    def address():
        assert process.poll() is None, log.read_text()
        return re.search(r"(http://127\.0\.0\.1:\d+)\D", log.read_text())

    try:
        yield until(address)[1], process
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


@contextmanager
def tasks_on(cluster):
    """What is done inside must give the Dask cluster some work."""

    def count():
        return sum(worker.state.executed_count for worker in cluster.cluster.workers.values())

    before = count()
    yield
    assert count() > before
