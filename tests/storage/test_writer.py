import itertools
import json
import os

import numpy as np
import pytest
import xarray
from helpers import files
from killing import killed_at

from sweepax.storage import StoreError
from sweepax.storage.folders import Disk
from sweepax.storage.layout import Axis, Chunks, Layout, Variable
from sweepax.storage.store import Store
from sweepax.storage.writer import DiskWriter

VALUES = np.arange(6.0).reshape(2, 3)
ATTRS = {"spec": json.dumps({"model": {}})}


def layout(name="x"):
    return Layout(
        {"a": Axis(np.array([0.1, 0.2])), "b": Axis(np.arange(3.0))},
        {"status": Variable(np.dtype("uint8")), name: Variable(np.dtype("float64"))},
        Chunks((2, 3), (1, 2)),
    )


def write(path, name="x", fresh=False, stop=None):
    """Start or resume a store. Returns the chunks that had to be written."""
    wanted = layout(name)
    with DiskWriter(Disk(path)) as writer:
        store = writer.existing()
        if store and not fresh:
            writer.resume(store, wanted)
            done = store.tally().chunks
        else:
            writer.create(wanted, ATTRS)
            done = set()
        todo = [i for i in range(wanted.chunks.count) if i not in done][:stop]
        for chunk in map(wanted.chunks.__getitem__, todo):
            writer.commit(chunk, {"status": np.ones(chunk.size), name: VALUES[chunk.slices]})
    return todo


def test_unfinished_points_are_pending_and_nan_to_plain_xarray(tmp_path):
    write(tmp_path, stop=1)
    data = xarray.open_zarr(tmp_path)
    assert data.status.values.tolist() == [[1, 1, 0], [0, 0, 0]]
    np.testing.assert_array_equal(data.x, [[0, 1, np.nan], [np.nan] * 3])
    assert write(tmp_path) == [1, 2, 3]
    np.testing.assert_array_equal(xarray.open_zarr(tmp_path).x, VALUES)


@pytest.mark.parametrize("replacing", [False, True])
def test_death_at_every_file_operation_is_recovered_from(tmp_path, replacing):
    write(tmp_path / "unbroken")
    for moment in itertools.count():
        path, survived = tmp_path / str(moment), False
        if replacing:
            write(path, "old", stop=1)
        with killed_at(moment):
            survived = bool(write(path, fresh=True))
        untouched = (path / "zarr.json").exists() and (path / "old").exists()
        if (path / "zarr.json").exists() and not untouched:
            data = xarray.open_zarr(path)
            committed = data.status.values == 1
            np.testing.assert_array_equal(data.x.values[committed], VALUES[committed])
        write(path, fresh=untouched)
        assert files(path) == files(tmp_path / "unbroken"), moment
        if survived:
            break
    assert moment > 30


def test_a_flipped_bit_is_caught_by_the_checksum(tmp_path):
    write(tmp_path)
    for name in ("x", "status"):
        file = tmp_path / name / "c/1/0"
        content = bytearray(file.read_bytes())
        content[-6] ^= 1
        file.write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        xarray.open_zarr(tmp_path).x.load()
    assert write(tmp_path) == [2]


def test_a_failed_write_commits_nothing(tmp_path, monkeypatch):
    write(tmp_path, stop=1)
    before = files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        with pytest.raises(OSError, match="Bad file"):
            write(tmp_path)
    assert files(tmp_path) == before


def test_a_second_writer_is_refused_while_the_first_lives(tmp_path):
    with DiskWriter(Disk(tmp_path)), pytest.raises(StoreError, match="another run"):
        write(tmp_path)
    assert write(tmp_path) == [0, 1, 2, 3]


def test_replacing_a_store_keeps_the_users_own_files(tmp_path):
    write(tmp_path, "old")
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, fresh=True)
    assert {f.name for f in tmp_path.iterdir()} == {
        "a",
        "b",
        "x",
        "status",
        "zarr.json",
        "notes.txt",
    }


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_nothing_foreign_is_written_over(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("mine")
    xarray.Dataset({"status": ("a", [1])}).to_zarr(tmp_path / "other.zarr")
    before = files(tmp_path)
    for name in ("file", "file/below", "folder", "other.zarr"):
        with pytest.raises(StoreError, match="not a sweepax store"):
            write(tmp_path / name, fresh=True)
    assert files(tmp_path) == before


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_saved_by_xarray_in_other_chunks_is_not_resumed(tmp_path):
    write(tmp_path / "first", stop=1)
    xarray.open_zarr(tmp_path / "first").drop_encoding().to_zarr(tmp_path / "copy")
    with pytest.raises(StoreError, match="another program"):
        write(tmp_path / "copy")


def test_a_later_format_is_refused(tmp_path):
    with DiskWriter(Disk(tmp_path)) as writer:
        writer.create(layout(), {**ATTRS, "format_version": 2})
    with pytest.raises(StoreError, match="upgrade"):
        Store(Disk(tmp_path))
