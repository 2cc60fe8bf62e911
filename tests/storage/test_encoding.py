"""A chunk's files are those that zarr itself would write."""

import numpy as np
import pytest
import zarr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from sweepax.storage import layout
from sweepax.storage.layout import Axis, Chunks, Encoder, Layout, Variable

VARIABLES = {
    "status": Variable(np.dtype("uint8")),
    "steps": Variable(np.dtype("int64")),
    "x": Variable(np.dtype("float32"), dims=("time",)),
    "u": Variable(np.dtype("float64"), dims=("time", "cell")),
}


@pytest.mark.parametrize("shape", [(), (5,), (3, 4)])
def test_files_are_zarrs_own_at_the_edges_too(shape, monkeypatch):
    monkeypatch.setattr(layout, "_FILE_BYTES", 100)  # so that `u` takes two files, one ragged
    axes = {f"axis{i}": Axis(np.arange(size)) for i, size in enumerate(shape)}
    inner = {"time": Axis(np.arange(7)), "cell": Axis(np.arange(3))}
    chunks, random = Chunks.of_at_most(3, shape), np.random.default_rng(0)
    encoder, ours = Encoder(Layout(axes, VARIABLES, chunks, inner)), {}
    theirs = {key: Buffer.from_bytes(x) for key, x in encoder.skeleton({}).items()}
    skeleton, store = set(theirs), MemoryStore(theirs)
    for chunk in map(chunks.__getitem__, range(chunks.count)):
        # In another type and order than the store's, as a kernel may give them.
        results = {
            name: random.integers(1, 99, (chunk.size, *variable.shape(inner))[::-1]).T
            for name, variable in VARIABLES.items()
        }
        ours |= encoder.chunk(chunk, results)
        for name, x in results.items():
            zarr.open_array(store, path=name)[chunk.slices] = x.reshape(chunk.shape + x.shape[1:])
    assert ours == {key: theirs[key].to_bytes() for key in theirs.keys() - skeleton}
