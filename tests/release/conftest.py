"""These tests hold the promises of every release. CHANGELOG.md lists any that is given up."""

import pytest


@pytest.fixture(scope="module")
def cluster():
    """The client of a real Dask scheduler with one worker."""
    from distributed import Client

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    options["dashboard_address"] = "127.0.0.1:0"
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        yield client
