"""The cross-section of the tests that `make quick` runs."""

from itertools import groupby

WHOLE = ("tests/sweeps/spec/", "tests/test_links.py", "test_bad_analyses.py", "test_noise.py")
"""These compile little or nothing."""

LEFT_OUT = (
    *("test_cluster", "test_preemption", "test_interruption", "test_histories", "test_buckets"),
    *("test_page", "test_view", "test_queue", "test_outside", "test_features_together"),
    *("test_notebooks", "test_gpu_script", "test_full_disk", "all_of_molnars", "schemathesis"),
)
"""These wait for other processes, or run at full size."""

STRIDE = 9


def cross_section(items):
    """Of every other file it takes each ninth test, so that a test's neighbours stand for it."""
    items = [item for item in items if not any(word in item.nodeid for word in LEFT_OUT)]
    for _, tests in groupby(items, lambda item: item.path):
        for number, item in enumerate(tests):
            if number % STRIDE == 0 or any(part in item.nodeid for part in WHOLE):
                yield item
