"""A sweep replaces another, and nothing else."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from helpers import analysed, decay, files, inline, run

import sweepax
from sweepax import InputError
from sweepax.storage.folders import Disk

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
OTHER = analysed(inline({"y": "y + 1"}, kind="map", y=0), "final", t_end=3)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    run(decay(4), path := tmp_path_factory.mktemp("original"), chunk_points=2)
    return path


@pytest.fixture(params=["lists its arrays", "as version 0.1 wrote it"])
def store(request, original, tmp_path):
    store = shutil.copytree(original, tmp_path / "store")
    if "0.1" in request.param:
        root = json.loads((store / "zarr.json").read_text())
        del root["attributes"]["arrays"]
        (store / "zarr.json").write_text(json.dumps(root))
    return store


def add_copy(store, name):
    """It has the very encoding of the sweep's own arrays, and is in the consolidated metadata."""
    shutil.copytree(store / "x", store / name)
    zarr.consolidate_metadata(store)


def test_only_what_the_old_sweep_wrote_is_removed(store, original, tmp_path):
    own = files(store).keys()
    add_copy(store, "backup")
    zarr.create_array(store / "mine", data=np.arange(3))
    zarr.create_group(store / "group")
    shutil.copytree(original, store / "inner.zarr")
    (store / "link").symlink_to(shutil.copytree(original / "x", tmp_path / "elsewhere"))
    for name in ("x/notes.txt", "x/c/notes.partial", "steps/c.txt"):
        (store / name).write_text("mine")
    zarr.consolidate_metadata(store)
    (store / "empty").mkdir()
    foreign = {key: content for key, content in files(store).items() if key not in own}

    assert list(run(OTHER, store, overwrite=True)) == list(run(OTHER, tmp_path / "fresh"))
    assert files(store) == foreign | files(tmp_path / "fresh")
    assert files(tmp_path / "elsewhere") == files(original / "x")
    assert (store / "empty").is_dir()


def moved_and_linked(path):
    path.symlink_to(path.rename(path.parent.parent / "moved"))


@pytest.mark.parametrize(
    ("name", "take"),
    [
        ("y", lambda store: add_copy(store, "y")),
        ("y", lambda store: zarr.create_group(store / "y")),
        ("y", lambda store: (store / "y").write_text("mine")),
        ("y", lambda store: (store / "y").symlink_to(store / "nowhere")),
        ("steps", lambda store: moved_and_linked(store / "steps")),
        ("steps", lambda store: moved_and_linked(store / "steps/c")),
        ("steps", lambda store: (store / "steps/c/notes").write_text("where a file must go")),
        ("steps", lambda s: zarr.create_array(s / "steps", data=np.arange(3), overwrite=True)),
    ],
)
def test_a_name_that_is_taken_is_refused_before_anything_is_removed(store, name, take):
    take(store)
    before = files(store.parent)
    with pytest.raises(InputError, match=f"needs the name '{name}'"):
        run(OTHER, store, overwrite=True)
    assert files(store.parent) == before


def test_a_users_array_is_neither_verified_nor_repaired(store):
    add_copy(store, "backup")
    (store / "backup/c/0").unlink()
    (store / "x/c/1").write_bytes(b"garbage")
    assert [f.key for f in sweepax.verify(store, repair=True, progress=False)] == ["x/c/1"]
    assert (store / "backup/c/1").exists()


def test_the_users_files_are_not_counted_as_room(store, monkeypatch):
    (store / "film.mov").write_bytes(bytes(10**6))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(1, 1, 0))
    with pytest.raises(InputError, match="too big for the disk"):
        run(OTHER, store, overwrite=True)


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "desktop.ini", "._out"])
def test_a_folder_with_only_a_desktops_litter_is_empty(tmp_path, name):
    (tmp_path / name).write_text("theirs")
    assert run(OTHER, tmp_path).y == 3
    assert (tmp_path / name).read_text() == "theirs"


def test_litter_gives_way_where_a_folder_must_become_a_file(store):
    (store / "steps/c/.DS_Store").touch()
    assert run(OTHER, store, overwrite=True).steps == 3


@pytest.mark.parametrize("lists_the_old_sweep", [False, True])
def test_a_marker_that_version_0_1_left_is_taken_up(store, lists_the_old_sweep):
    add_copy(store, "backup")
    marker = (store / "zarr.json").rename(store / ".sweepax-unfinished")
    if not lists_the_old_sweep:
        marker.write_text("")
    xarray.testing.assert_equal(run(decay(3), store), run(decay(3)))
    assert not (store / "x/c/1").exists()
    assert (store / "backup/c/1").exists()


def test_names_that_the_file_system_cant_tell_apart_are_refused_first(store, monkeypatch):
    assert Disk(store).ignores_case() == Path(store, "ZARR.JSON").exists()
    monkeypatch.setattr(Disk, "ignores_case", lambda self: True)
    before, twins = files(store), inline({"n": "n", "N": "N"}, kind="map", n=0, N=0)
    with pytest.raises(InputError, match="can't tell 'n' from 'N'"):
        run(analysed(twins, "final", t_end=1), store, overwrite=True)
    assert files(store) == before
