"""A store says which versions computed it."""

import json

import pytest
from helpers import analysed, cli, inline, run, words
from release.support import RELEASES, STORED, unpack

import sweepax
from sweepax.storage.ownership import recorded_arrays

METADATA = ("status/zarr.json", "zarr.json")


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    return unpack("031ebd6", "stores.tar.xz", tmp_path_factory.mktemp("released")) / "stores"


def test_resuming_says_that_a_later_version_computed_the_rest(stores):
    name = min(RELEASES["031ebd6"])
    run(STORED[name], stores / f"whole/{name}.zarr")  # with nothing left to compute, no notice
    with pytest.warns(UserWarning, match=r"begun by sweepax 0\.1\.0, .* by a later version"):
        data = run(STORED[name], store := stores / f"half/{name}.zarr")
    assert json.loads(data.resumed_with)[-1]["versions"]["sweepax"] == sweepax.__version__
    assert f"0.1.0, and the rest computed by {sweepax.__version__}" in cli("info", store).stdout


def test_resuming_says_that_later_noisy_paths_come_from_another_method(tmp_path):
    stores = unpack("7a788ee", "stores.tar.xz", tmp_path) / "stores"
    with pytest.warns(UserWarning, match="was begun by sweepax") as notices:
        run(STORED["noise"], stores / "half/noise.zarr")
    assert any("its noisy paths come from a later method" in str(x.message) for x in notices)
    run(STORED["noise"], own := tmp_path / "own", chunk_points=1)
    (own / "status/c/0/0").unlink()
    run(STORED["noise"], own)  # with no notice


def test_the_arrays_of_every_released_store_are_told_from_its_spec(stores):
    roots = [json.loads(file.read_text()) for file in stores.glob("whole/*/zarr.json")]
    assert len(roots) == len(RELEASES["031ebd6"])
    for root in roots:
        listed = root["consolidated_metadata"]["metadata"]
        written = list(listed)
        listed["added"] = listed["status"]
        assert recorded_arrays(root) == written


def test_a_store_learns_the_word_for_a_status_that_its_version_lacked(tmp_path):
    model = inline({"u": "0.3 - sign(u) + sign(v)/4", "v": "0.1 - sign(v)"}, u=0.7, v=1)
    spec = analysed(model, "final", {"v_init": [9, 1]}, t_end=5)
    run(spec, tmp_path, chunk_points=1)
    (tmp_path / "status/c/1").unlink()
    own, root = (json.loads((tmp_path / key).read_text()) for key in METADATA)
    for flags in (
        own["attributes"],
        root["consolidated_metadata"]["metadata"]["status"]["attributes"],
    ):
        flags["flag_values"] = flags["flag_values"][:8]
        flags["flag_meanings"] = " ".join(flags["flag_meanings"].split()[:8])
    for key, metadata in zip(METADATA, (own, root), strict=True):
        (tmp_path / key).write_text(json.dumps(metadata))
    assert words(run(spec, tmp_path)) == ["ok", "sliding"]
