"""Sweeps that are cancelled, that crash, that crowd in, and that outlive their server."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import analysed, cli, decay, files, inline, run
from serving import ENDLESS, Service, running, slow, until


def test_cancel_stops_an_endless_point_within_seconds(service):
    job = service.begun(ENDLESS)
    waiting, process = service.client.submit(decay()), service.job_process()
    waiting.cancel()
    began = time.monotonic()
    job.cancel()
    assert time.monotonic() - began < 10
    assert not running(process)
    assert [job.info()[key] for key in ("state", "status")] == [
        "cancelled",
        {"ok": 1, "pending": 1},
    ]
    with pytest.raises(RuntimeError, match="was cancelled"):
        waiting.wait(progress=False)
    assert waiting.resume().wait(progress=False).info()["status"] == {"ok": 10}


def test_a_crashed_job_takes_nothing_else_down(service):
    job, following = service.begun(ENDLESS), service.client.submit(decay())
    service.job_process().kill()
    with pytest.raises(RuntimeError, match="failed: its process was killed"):
        job.wait(progress=False)
    assert following.wait(progress=False).info()["state"] == "done"


def test_fifty_at_once_are_all_computed(service):
    def submit(number):
        spec = analysed(inline({"x": "x + 1"}, kind="map", x=number), "final", t_end=3)
        return service.client.submit(spec)

    with ThreadPoolExecutor(50) as pool:
        jobs = list(pool.map(submit, range(50)))
    until(lambda: all(job.info()["state"] == "done" for job in jobs), 180)
    assert [float(job.open().x) for job in jobs] == list(range(3, 53))


def test_cancel_kill_and_restart_change_no_byte_and_leave_no_orphan(tmp_path):
    spec = slow(24, 2e6)
    run(spec, tmp_path / "local", chunk_points=1)
    with Service(tmp_path, "--workers", 1) as service:
        job = service.begun(spec)
        job.cancel()
        store, done = service.store(job), job.info()["points_done"]
        first = (store / "x/c/0").stat().st_ino
        job.resume()
        queued = service.client.submit(decay())
        until((store / f"status/c/{done}").exists)
        orphans, writer = service.children(), service.job_process()
        service.process.kill()
        service.process.wait()
        assert not (store / "status/c/23").exists()
        with ThreadPoolExecutor() as pool:
            service.start()
            assert not running(writer)
            second = pool.submit(cli, "serve", "--data", service.data, "--port", 0)
            until(lambda: not any(map(running, orphans)), 10)
            job.wait(progress=False)
            assert queued.wait(progress=False).info()["status"] == {"ok": 10}
        assert "another sweepax serve is using it" in second.result().stderr
        assert files(store) == files(tmp_path / "local")
        assert (store / "x/c/0").stat().st_ino == first
