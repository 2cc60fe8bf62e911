"""Makes a release's archives in the folder `fixtures`. Never remake those of an earlier release.

List its stores in `RELEASES`. Then, with that commit installed, and from the folder `tests`:

    python -m release.make_fixtures COMMIT
"""

import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import psutil
from release.support import DATA, RELEASES, SPRING, STORED, run, serving, spec_of, until

import sweepax

# Slow enough to be caught halfway.
SLOW = spec_of(SPRING, t_end=2000) | {"solver": {"method": "rk4", "dt": 1e-3}}
SLOW["sweep"] = {"w": {"start": 0.25, "stop": 1.5, "num": 6}}


def make_stores(folder):
    for name in RELEASES[sys.argv[1]]:
        spec, earlier = STORED[name], None
        if name == "reused":
            earlier = run(spec, sweep={"k": [1, 3]})
        whole = folder / "whole" / f"{name}.zarr"
        whole.parent.mkdir(exist_ok=True)
        run(
            spec, whole, backend="simd", chunk_points=1000 if name == "listed" else 2, reuse=earlier
        )
        # A repair removes the chunk that has lost its status, as if the run had ended before it.
        half = shutil.copytree(whole, folder / "half" / whole.name)
        max(path for path in half.glob("status/c/**/*") if path.is_file()).unlink()
        sweepax.verify(half, repair=True, progress=False)


def make_service(folder):
    """In this order, a sweep that is done, one that failed, one running and one queued."""
    with serving(folder, "--workers", 1) as (url, server):
        client = sweepax.Client(url)
        client.submit(STORED["points"]).wait(progress=False)
        failed = client.submit(SLOW, chunk_points=1)
        until((folder / "stores" / f"{failed.id}.zarr/status/c/0").exists)
        for child in psutil.Process(server.pid).children():
            if any(Path(file.path).name == "lock" for file in child.open_files()):
                child.kill()
        until(lambda: failed.info()["state"] == "failed")
        running = client.submit(SLOW, sweep="w=0.5,1,1.5", chunk_points=1)
        queued = client.submit(STORED["xpp"], set="tau=1", sweep="iapp=1:3:3", chunk_points=2)
        assert [job.info()["state"] for job in (running, queued)] == ["running", "queued"]


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    for name, make in {"stores": make_stores, "service": make_service}.items():
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch) / name).mkdir()
            make(folder)
            (DATA / sys.argv[1]).mkdir(exist_ok=True)
            with tarfile.open(DATA / sys.argv[1] / f"{name}.tar.xz", "w:xz") as tar:
                tar.add(folder, name, filter=anonymous)
