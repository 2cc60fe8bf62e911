"""Whatever has become of an earlier sweep, reusing it gives a fresh run's values or a refusal."""

import shutil
from collections import Counter

import numpy as np
import pytest
import xarray
from helpers import analysed, run

import sweepax
from sweepax.running.backends import Options
from sweepax.running.executor import Cores
from sweepax.running.plan import make_plan

AXES = {"k": [3.0, 1.0, 2.0, 4.0], "a": [0.0, 0.5, 1.0]}
MODEL = {
    "indices": {"i": ["hare", "grass", "fox"]},
    "parameters": {"k": 1, "a": 0, "c": 1, "r[i]": [1, 2, 3]},
    "equations": {"x[i]": "c*k*r[i] + a*t"},
    "initial": {"x[i]": 0},
    "outputs": {"total": "sum(x[i] for i)"},
}
SPEC = analysed(MODEL, "trajectory", AXES, t_end=2, samples=3)
OPENERS = [str, sweepax.open, lambda path: xarray.open_zarr(path, chunks=None)]


def some(random, items):
    return random.permutation(list(items))[: random.integers(1, len(items) + 1)].tolist()


def rearranged(data, random):
    dim = random.choice(list(data.dims))
    return [
        lambda: data,
        lambda: data.sortby(dim, ascending=random.random() < 0.5),
        lambda: data.transpose(*random.permutation(list(data.dims))),
        lambda: data.isel({dim: random.permutation(data.sizes[dim])}),
        lambda: data.isel({dim: some(random, range(data.sizes[dim]))}),
        lambda: data.isel({dim: 0}),
        lambda: data.isel({dim: slice(0)}),
        lambda: data.drop_vars(dim),
        lambda: data.assign(x=data.x.where(data.k > 1)),
        lambda: data.max(dim, keep_attrs=True),
    ][random.choice(10, p=[0.1, 0.2, 0.2, 0.15, 0.15, 0.04, 0.04, 0.04, 0.04, 0.04])]()


def spoil(store, other, random):
    file = random.choice(sorted(x for x in store.glob("*/c/*/**/*") if x.is_file()))
    if (harm := random.integers(8)) == 0:
        file.unlink()
    elif harm == 1:
        file.write_bytes(file.read_bytes()[:-2])
    elif harm == 2:
        shutil.rmtree(store)
        shutil.copytree(other, store)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for name, c in {"old": 1, "other": 5}.items():
        run(SPEC, folder / name, set={"c": c}, chunk_points=3, audit=False)
    return folder


def test_reuse_gives_fresh_values_or_a_refusal(stores, tmp_path, monkeypatch):
    fresh, random, outcomes = run(SPEC), np.random.default_rng(0), Counter()
    kernel = Options("simd").compile(make_plan(SPEC), 12)
    monkeypatch.setattr(Options, "compile", lambda *_: kernel)
    for number in range(120):
        store = shutil.copytree(stores / "old", tmp_path / str(number))
        earlier = OPENERS[random.integers(3)](store)
        if not isinstance(earlier, str):
            if random.random() < 0.3:
                earlier.status.load()  # which then vouches for values that are read later
            earlier = rearranged(earlier, random)
        spoil(store, stores / "other", random)
        axes = {name: some(random, AXES[name]) for name in random.permutation(list(AXES)).tolist()}
        try:
            data = run(SPEC | {"sweep": axes}, reuse=earlier, chunk_points=4)
        except sweepax.InputError as error:
            assert str(error).startswith("reuse: ")
            outcomes["refused"] += 1
            continue
        xarray.testing.assert_equal(data, fresh.sel(axes).transpose(*axes, ...))
        outcomes["computed" if '"points": 0' in data.reused else "copied"] += 1
    assert outcomes["copied"] > 40
    assert outcomes["refused"] > 10


def test_a_store_that_is_replaced_during_a_reuse_stops_it(stores, tmp_path, monkeypatch):
    store, execute = shutil.copytree(stores / "old", tmp_path / "old"), Cores.execute

    def replacing(*args):
        shutil.copytree(stores / "other", store, dirs_exist_ok=True)
        execute(*args)

    monkeypatch.setattr(Cores, "execute", replacing)
    for opener in OPENERS:
        shutil.copytree(stores / "old", store, dirs_exist_ok=True)
        with pytest.raises(sweepax.InputError, match="no longer holds the sweep that was opened"):
            run(SPEC, reuse=opener(store))


def test_a_lazy_dataset_never_mixes_two_sweeps_or_calls_a_lost_value_ok(stores, tmp_path):
    store = shutil.copytree(stores / "old", tmp_path / "old")
    vouched, unread, replaced = (sweepax.open(store) for _ in range(3))
    vouched.status.load()
    (store / "total/c/1/0/0").unlink()
    assert (unread.status == 0).values.sum(1).tolist() == [0, 3, 0, 0]
    with pytest.raises(sweepax.InputError, match="has lost total/c/1/0/0"):
        vouched.total.load()
    run(SPEC, store, set={"c": 5}, chunk_points=3, overwrite=True, audit=False)
    with pytest.raises(sweepax.InputError, match="no longer holds"):
        replaced.x.load()
