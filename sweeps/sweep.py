"""The one path from a plan to its results, behind every door."""

import json
import os
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweepax.backends import Options
from sweepax.cluster import Cluster
from sweepax.errors import InputError
from sweepax.executor import execute
from sweepax.plan import Plan
from sweepax.progress import progress_bar
from sweepax.provenance import provenance, resumption
from sweepax.report import size_in_words
from sweepax.spec.record import differences
from sweepax.storage.folders import Disk, Folder
from sweepax.storage.layout import Layout
from sweepax.storage.memory import Memory
from sweepax.storage.store import Store, Tally
from sweepax.storage.writer import free_bytes, used_bytes, writer_for


@dataclass(frozen=True)
class Outcome:
    tally: Tally
    computed: int  # points, in this run


def run_in_memory(plan: Plan, options: Options, progress: bool) -> tuple[Memory, Outcome]:
    layout = plan.layout(options.chunks(plan))
    needed = plan.points * layout.point_bytes
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > 0.8 * memory:
        raise InputError(
            f"{plan.points:,} points need {size_in_words(needed)}, too much for this machine's "
            f"{size_in_words(memory)} of memory. Give a store to write to"
        )
    kernel = options.compile(plan, layout.chunks.chunk_points)
    results, tally = Memory(layout, provenance(plan, kernel)), Tally()
    with progress_bar(plan.points, 0, progress) as report:
        execute(plan, kernel, layout.chunks, results.commit, tally, options.threads, report)
    return results, Outcome(tally, plan.points)


def run_to_store(
    plan: Plan,
    folder: Folder,
    options: Options,
    overwrite: bool,
    progress: bool,
    client: Any = None,
) -> Outcome:
    """Everything that could be refused is checked, and the kernel compiled, before any write.

    With a Dask `client`, its workers compute and commit the chunks.
    """
    with writer_for(folder) as writer:
        found = writer.existing()
        store = None if overwrite else found
        if store:
            layout, tally = _layout_to_resume(plan, store, options), store.tally()
            writer.resume(store, layout)
        else:
            layout, tally = plan.layout(options.chunks(plan)), Tally()
        done, chunks = tally.points, layout.chunks
        if done == plan.points:
            return Outcome(tally, 0)
        check_disk(layout, folder, done, replacing=bool(found and overwrite))
        if progress:
            size = size_in_words(layout.disk_bytes)
            print(f"{plan.points:,} points, up to {size} on disk", file=sys.stderr, flush=True)

        if client is None:
            scratch = folder.path if isinstance(folder, Disk) else Path(tempfile.gettempdir())
            kernel = options.compile(plan, chunks.chunk_points, scratch)
            made_by = provenance(plan, kernel)
        else:
            cluster = Cluster(client, plan, options, chunks, folder)
            made_by = cluster.provenance
        if not store:
            writer.create(layout, made_by)
        elif news := resumption(store.attrs, made_by):
            writer.update(news)
        with progress_bar(plan.points, done, progress) as report:
            if client is None:
                execute(plan, kernel, chunks, writer.commit, tally, options.threads, report)
            else:
                cluster.execute(tally, report)
    return Outcome(tally, plan.points - done)


def check_disk(layout: Layout, folder: Folder, done: int = 0, replacing: bool = False) -> None:
    if not isinstance(folder, Disk):
        return
    left = layout.chunks.points - done
    needed = layout.disk_bytes * left // layout.chunks.points
    free = free_bytes(folder.path) + (used_bytes(folder.path) if replacing else 0)
    if needed > free:
        raise InputError(
            f"the sweep is too big for the disk: {left:,} points need up to "
            f"{size_in_words(needed)}, and {size_in_words(free)} is free at {folder}. "
            "Use fewer points, or store fewer variables with analysis.keep"
        )


def _layout_to_resume(plan: Plan, store: Store, options: Options) -> Layout:
    changes = differences(json.loads(store.attrs["spec"]), plan.record)
    if not changes and store.chunks.shape != plan.shape:
        changes = [f"the grid is {store.chunks.shape} there and {plan.shape} here"]
    if changes:
        listed = "; ".join(changes[:5]) + (f"; and {len(changes) - 5} more" * (len(changes) > 5))
        raise InputError(
            f"{store.folder} holds a different sweep: {listed}. Choose another path, or replace it "
            "with --overwrite (in Python, overwrite=True)"
        )
    if options.chunk_points and options.chunks(plan) != store.chunks:
        kept = store.chunks.chunk_points
        warnings.warn(f"{store.folder} keeps its chunks of {kept:,} points", stacklevel=1)
    return plan.layout(store.chunks)
