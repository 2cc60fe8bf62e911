"""Stores in object storage, on moto's S3 server."""

import pytest
import xarray
from helpers import decay, ode, run

import sweepax
from sweepax import InputError

FASTER = ode({"x": "-2*k*x"}, {"x": 1}, 1, sweep=decay(3)["sweep"])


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


@pytest.mark.parametrize("name", ["run[1].zarr", "r*n?.zarr", "a::b #1.zarr"])
def test_a_name_is_not_a_pattern(bucket, name):
    run(decay(3), "s3://lab/run1.zarr")
    neighbour, url = bucket.contents("s3://lab/run1.zarr"), f"s3://lab/{name}"
    run(decay(5), url, chunk_points=3)
    assert run(FASTER, url, overwrite=True).sizes == {"k": 3}
    assert "x/c/1" not in bucket.contents(url)
    bucket.pipe_file(f"{url}/x/c/0", b"garbage")
    assert len(sweepax.verify(url, repair=True, progress=False)) == 1
    assert not sweepax.open(url).status.any()
    assert bucket.contents("s3://lab/run1.zarr") == neighbour


def test_a_folder_marker_is_empty(bucket):
    bucket.call_s3("put_object", Bucket="lab", Key="made.zarr/", Body=b"")
    assert (run(decay(3), "s3://lab/made.zarr").status == 1).all()


def test_rights_to_write_are_enough_for_a_new_sweep_but_not_to_overwrite(bucket):
    bucket.undeletable.append("")
    before = run(decay(3), url := "s3://lab/out.zarr").load()
    with pytest.raises(OSError, match=r"zarr.json can't be removed"):
        run(FASTER, url, overwrite=True)
    xarray.testing.assert_identical(run(decay(3), url), before)


@pytest.mark.parametrize("silently", [False, True])
def test_chunks_that_cant_be_removed_never_read_as_the_new_sweeps(bucket, silently):
    run(decay(3), url := "s3://lab/out.zarr")
    bucket.undeletable.append("/c/")
    bucket.denial = "204 No Content" if silently else bucket.denial
    for overwrite in (True, False):
        with pytest.raises(OSError, match=r"/c/0 can't be removed"):
            run(FASTER, url, overwrite=overwrite)
        with pytest.raises(InputError, match="not a sweepax store"):
            sweepax.open(url)
    bucket.undeletable.clear()
    xarray.testing.assert_equal(run(FASTER, url), run(FASTER))


def test_a_repair_that_removes_nothing_is_an_error(bucket):
    run(decay(3), url := "s3://lab/out.zarr")
    bucket.pipe_file(f"{url}/x/c/0", b"garbage")
    bucket.undeletable.append("")
    with pytest.raises(OSError, match="can't be removed"):
        sweepax.verify(url, repair=True, progress=False)


def test_a_run_stops_when_another_has_replaced_its_store(bucket):
    url, replaced = "s3://lab/out.zarr", []
    run(decay(3), url, chunk_points=1)
    bucket.rm([f"{url}/status/c/{i}" for i in range(3)])
    with pytest.MonkeyPatch.context() as patch:
        from sweepax.running import sweep

        def replace(*_):
            patch.undo()
            replaced.append(run(FASTER, url, overwrite=True, chunk_points=1).load())

        patch.setattr(sweep, "record_resumption", replace)
        with pytest.raises(OSError, match="replaced by another run"):
            run(decay(3), url)
    xarray.testing.assert_identical(sweepax.open(url), replaced[0])
