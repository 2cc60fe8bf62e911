"""A store is driven through random runs, kills, overwrites, repairs and foreign files."""

import json
import random
from contextlib import suppress

import numpy as np
import pytest
from helpers import analysed, files, inline, run
from killing import killed_at

import sweepax
from sweepax import InputError
from sweepax.running.backends import Options
from sweepax.storage.folders import folder_at

GROUP = json.dumps({"zarr_format": 3, "node_type": "group"}).encode()


def spec(state, gain, sweep):
    """The state ends at gain*(a + b), which the recorded spec tells."""
    model = inline({state: "gain*(a + b)"}, kind="map", parameters={"a": 0, "b": 0, "gain": gain})
    return analysed(model | {"initial": {state: 0}}, "final", sweep, t_end=1)


SPECS = [
    spec("x", 1, {"a": [1, 2, 3]}),
    spec("x", 2, {"a": [1, 2, 3]}),
    spec("y", 3, {"a": [1, 2, 4]}),
    spec("x", 4, {"a": [1, 2], "b": [5, 6]}),
]


@pytest.fixture(autouse=True)
def compiled_once(monkeypatch):
    kernels, compile = {}, Options.compile

    def remembered(self, plan, *_):
        key = json.dumps(plan.record)
        return kernels.get(key) or kernels.setdefault(key, compile(self, plan, 4))

    monkeypatch.setattr(Options, "compile", remembered)


class History:
    def __init__(self, location, contents, seed):
        self.location, self.folder, self.contents = location, folder_at(location), contents
        self.random, self.foreign, self.spec = random.Random(seed), {}, SPECS[0]
        self.checked = 0
        run(self.spec, location, chunk_points=2)

    def resume(self):
        run(self.spec, self.location, chunk_points=self.random.choice([None, 2]))

    def overwrite(self):
        self.spec = self.random.choice(SPECS)
        run(self.spec, self.location, overwrite=True, chunk_points=2)

    def repair(self):
        sweepax.verify(self.location, repair=True, progress=False)

    def damage(self):
        if keys := [k for k in self.contents() if k.startswith("steps/c/") and k[-1].isdigit()]:
            self.folder.write([(self.random.choice(keys), b"garbage")])

    def add_foreign(self):
        now = self.contents()
        array = {key[1:]: content for key, content in now.items() if key.startswith("a/")}
        added = self.random.choice(
            [
                {"notes.txt": b"mine", "status/notes.txt": b"mine", "x/c/notes.partial": b"mine"},
                {"group/zarr.json": GROUP, "group/c/0": b"mine"},
                {f"copy{key}": content for key, content in array.items()},
                {f"inner.zarr/{key}": x for key, x in now.items() if key not in self.foreign},
                {"y/zarr.json": GROUP} if not any(key.startswith("y/") for key in now) else {},
            ]
        )
        self.folder.write(added.items())
        self.foreign |= added

    def step(self):
        action = self.random.choice([self.resume, self.overwrite, self.overwrite, self.repair])
        self.random.choice([self.damage, self.add_foreign, self.contents])()
        moment = self.random.choice([self.random.randrange(30), self.random.randrange(200), 10**6])
        with suppress(InputError), killed_at(moment):
            action()
        assert self.foreign.items() <= self.contents().items()
        with suppress(InputError):  # between two sweeps it is no store
            self.check(sweepax.open(self.location))

    def check(self, data):
        model = json.loads(data.spec)["model"]
        (state,) = model["initial"]
        right = model["parameters"]["gain"] * (data.a + data.coords.get("b", 0))
        values, committed = data[state].values, data.status.values == 1
        assert not np.isnan(values[committed]).any()
        np.testing.assert_array_equal(values[~np.isnan(values)], right.values[~np.isnan(values)])
        self.checked += committed.sum()

    def play(self, steps):
        for _ in range(steps):
            self.step()
        assert self.checked > steps / 2
        self.folder.remove(key for key in self.foreign if key.startswith("x/"))
        assert run(SPECS[1], self.location, overwrite=True).x.values.tolist() == [2, 4, 6]


@pytest.mark.filterwarnings("ignore:.*keeps its chunks")
@pytest.mark.parametrize("seed", range(4))
def test_on_a_disk(tmp_path, seed):
    History(tmp_path, lambda: files(tmp_path), seed).play(40)


@pytest.mark.filterwarnings("ignore:.*keeps its chunks")
def test_in_a_bucket(bucket):
    url = "s3://lab/run[1].zarr"
    History(url, lambda: bucket.contents(url), 0).play(12)
