"""Defines `sweepax.run` and `sweepax.open`."""

import os
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepax.errors import InputError, store_faults
from sweepax.kernels.status import Status
from sweepax.plots.checking import checked_plan
from sweepax.results.report import by_status, status_lines
from sweepax.running.audit_record import audit_line
from sweepax.running.backends import Options
from sweepax.running.cluster import connected
from sweepax.running.recent import planned
from sweepax.running.reuse import reusing
from sweepax.running.sweep import run_in_memory, run_to_store
from sweepax.spec.loading import Source
from sweepax.spec.overrides import Overrides
from sweepax.spec.stored import opened
from sweepax.storage.folders import folder_at

if TYPE_CHECKING:
    import xarray


def run(
    spec: Source,
    store: str | os.PathLike[str] | None = None,
    *,
    backend: str | None = None,
    workers: int | None = None,
    chunk_points: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    scheduler: str | None = None,
    client: Any = None,
    audit: bool = True,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    reuse: "str | os.PathLike[str] | xarray.Dataset | None" = None,
) -> "xarray.Dataset":
    """Compute every point of a sweep.

    Args:
        spec: a TOML or JSON file, the name of an example, a dict of the same shape, or a `Spec`.
            An earlier sweep's store or dataset serves too.
        store: the path or URL to write, or to resume. Without one the results stay in memory.
        backend: "simd", "cuda" or "xla". By default, cuda if the sweep can fill a GPU, or simd.
        workers: how many chunks to compute at once. By default, one a core.
        chunk_points: the most points in a chunk.
        overwrite: replace the sweep that is in `store`.
        progress: show a progress bar and, after it, a count of any points that aren't ok.
        scheduler: the address of a Dask scheduler, whose workers then compute the chunks.
        client: or a Dask client.
        audit: then run a few points again more finely, and warn if their results change.
        set: changes to the spec: parameters and starts by name, and any other key by its dotted
            name, as in `{"solver.method": "rodas"}`. None removes a key.
        sweep: axes to add or replace.
        reuse: an earlier store or dataset of the same model and analysis. Its ok points are
            copied, and only the rest are computed.

    Raises:
        InputError: the spec, an option or the store can't be used. Nothing has been written.

    Examples:
        >>> spec = {
        ...     "model": {"name": "logistic"},
        ...     "sweep": {"r": [2, 2.5]},
        ...     "analysis": {"kind": "final", "t_end": 100},
        ... }
        >>> sweepax.run(spec, progress=False).x.values.round(6).tolist()
        [0.5, 0.6]
    """
    options, overrides = Options(backend, workers, chunk_points), Overrides.of(set, sweep)
    plan = checked_plan(spec, overrides, planned)
    with store_faults():
        plan = reusing(plan, reuse, None if store is None else folder_at(store))
    if store is None:
        if scheduler is not None or client is not None:
            raise InputError("a cluster needs a store, which its workers can all write to")
        dataset, outcome = run_in_memory(plan, options, progress, audit)
    else:
        with store_faults(), connected(scheduler, client) as cluster:
            outcome = run_to_store(
                plan, folder_at(store), options, overwrite, progress, cluster, audit
            )
        dataset = open(store)
    counts = by_status(outcome.tally.counts, plan.points)
    if progress and counts[Status.OK] < plan.points:
        print(*status_lines(counts, plan.record), sep="\n", file=sys.stderr)
    if outcome.audit and outcome.audit["changed"]:
        warnings.warn(audit_line(outcome.audit), stacklevel=2)
    return dataset


def open(store: str | os.PathLike[str]) -> "xarray.Dataset":
    """Open a store lazily, finished or not.

    Args:
        store: the path or URL of a store. Points not yet computed have the status `pending`.

    Raises:
        InputError: there is no store there. Reading values raises it too, if the store has been
            replaced since.

    Examples:
        >>> data = sweepax.open("logistic.zarr")
        >>> round(float(data.x.sel(r=2.5)), 6)
        0.6
    """
    return opened(store)
