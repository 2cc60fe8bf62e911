import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sweepax.storage.layout import Chunks


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(1, 7), max_size=4).map(tuple), st.integers(1, 200))
def test_chunks_are_consecutive_runs_that_cover_the_grid_once(shape, most):
    chunks = Chunks.of_at_most(most, shape)
    numbers = np.arange(chunks.points).reshape(shape)
    runs = [np.ravel(numbers[chunks[i].slices]) for i in range(chunks.count)]
    assert np.concatenate(runs).tolist() == list(range(chunks.points))
    assert max(map(len, runs)) == chunks.chunk_points <= most
    assert [chunks.index(chunks[i].key) for i in range(chunks.count)] == list(range(chunks.count))


def test_stray_files_name_no_chunk():
    chunks = Chunks((4, 4), (1, 2))
    assert [chunks.index(key) for key in ("c/0/1.partial", "c/0/2", "c/0", "c/-1/0")] == [None] * 4
