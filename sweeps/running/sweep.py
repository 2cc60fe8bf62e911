"""Leads from a plan to its results, by one path for Python, the command line and the service."""

import json
import sys
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from sweepax.errors import InputError
from sweepax.running.audit_record import (
    AUDIT,
    PENDING,
    Findings,
    as_attribute,
    mending_in,
    recorded_audit,
)
from sweepax.running.audit_sample import array_reader, store_reader
from sweepax.running.backends import Options
from sweepax.running.cluster import Cluster
from sweepax.running.executor import Cores
from sweepax.running.mending import as_recorded
from sweepax.running.notices import REUSED, announce, attributes, notices_from, reused_attribute
from sweepax.running.plan import Plan
from sweepax.running.progress import Progress, progress_bar, saying_if_slow
from sweepax.running.provenance import (
    is_of_this_version,
    record_notices,
    record_plot,
    record_resumption,
    sources,
)
from sweepax.running.resources import memory
from sweepax.running.units import points_in_words, size_in_words
from sweepax.spec.record import Record, differences
from sweepax.storage.folders import Disk, Folder
from sweepax.storage.layout import STATUS, Layout, Shape
from sweepax.storage.memory import Memory
from sweepax.storage.store import Store, Tally
from sweepax.storage.writer import free_bytes, writer_for

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Outcome:
    tally: Tally
    computed: int  # points, in this run
    audit: Findings | None
    reused: int = 0  # of those, the ones that were copied


def run_in_memory(
    plan: Plan, options: Options, progress: bool, audit: bool = True
) -> tuple["xarray.Dataset", Outcome]:
    plan.check_new()
    layout = plan.layout(options.chunks(plan))
    needed = plan.points * layout.point_bytes
    if needed > 0.8 * (room := memory()).bytes:
        raise InputError(
            f"{plan.points:,} points need {size_in_words(needed)}, too much for the "
            f"{size_in_words(room.bytes)} of memory that {room.source}. Give a store to write to"
        )
    results = Memory(layout)
    with saying_if_slow(progress):
        cores = Cores(plan, options, layout.chunks, results.commit)

    def computed() -> tuple[Tally, Findings | None]:
        with progress_bar(plan.points, 0, progress) as report:
            cores.execute(tally := Tally(), report)
        return tally, cores.audit(array_reader(results.arrays)) if audit else None

    tally, findings = computed()
    if mending := mending_in(findings):
        cores.take_up(replace(plan, mended=mending, reuse=None))
        tally, findings = computed()
    announce(notices := notices_from(results.notes(), plan.points))
    attrs = cores.provenance | as_attribute(findings) | attributes(notices)
    attrs |= reused_attribute(sources(attrs), results.notes())
    return results.dataset(attrs), Outcome(tally, plan.points, findings)


def run_to_store(
    plan: Plan,
    folder: Folder,
    options: Options,
    overwrite: bool,
    progress: Progress,
    client: Any = None,
    audit: bool = True,
) -> Outcome:
    """Everything that could be refused is checked, and the kernel compiled, before any write.

    With a Dask `client`, its workers compute and commit the chunks.
    """
    with writer_for(folder) as writer, ExitStack() as held:
        found = writer.existing()
        store, replaced = None if overwrite else found, []
        if store:
            layout, tally = _layout_to_resume(plan, store, options), store.tally()
            plan = as_recorded(plan, store.attrs)
            writer.resume(store, layout)
            record_plot(writer, store, plan.spec.plot.attribute())
        else:
            plan.check_new()
            layout, tally = plan.layout(options.chunks(plan)), Tally()
            replaced = writer.replaced_by(layout.arrays)
        done, chunks = tally.points, layout.chunks
        earlier = recorded_audit(store.attrs) if store else None
        if done == plan.points and not (audit and earlier == PENDING):
            announce(record_notices(writer, tally))
            return Outcome(tally, 0, earlier if audit else None)
        check_disk(layout, folder, done, replaced)
        if progress is True:
            size = size_in_words(layout.disk_bytes)
            print(
                f"{points_in_words(plan.points)}, up to {size} on disk", file=sys.stderr, flush=True
            )

        executor: Cores | Cluster
        if client is None:
            with saying_if_slow(progress):
                executor = Cores(plan, options, chunks, writer.commit, folder.scratch)
        else:
            executor = Cluster(client, plan, options, chunks, folder)
            held.callback(executor.close)
        if not store:
            writer.create(layout, executor.provenance | as_attribute(PENDING if audit else None))
        else:
            record_resumption(writer, store, executor.provenance)
        reused = -_reused(plan, folder, tally)
        with progress_bar(plan.points, done, progress) as report:
            executor.execute(tally, report)
        if store:
            writer.name_statuses(tally, layout.variables[STATUS].attrs)
        notices = record_notices(writer, tally)
        findings = _audit(executor, folder) if audit else None
        # What another version has stored is never replaced unasked.
        if (mending := mending_in(findings)) and (not store or is_of_this_version(store.attrs)):
            executor.take_up(plan := replace(plan, mended=mending, reuse=None))
            writer.create(layout, executor.provenance | as_attribute(PENDING))
            with progress_bar(plan.points, done := 0, progress) as report:
                executor.execute(tally := Tally(), report)
            reused, notices, findings = 0, record_notices(writer, tally), _audit(executor, folder)
        announce(notices)
        if findings or earlier:  # an earlier audit didn't see these points
            writer.update({AUDIT: as_attribute(findings).get(AUDIT)})
    return Outcome(tally, plan.points - done, findings, reused + _reused(plan, folder, tally))


def _reused(plan: Plan, folder: Folder, tally: Tally) -> int:
    return sum(note.get(REUSED, 0) for note in Store(folder).notes(tally)) if plan.reuse else 0


def _audit(executor: Cores | Cluster, folder: Folder) -> Findings:
    if isinstance(executor, Cluster):
        return executor.audit()
    return executor.audit(store_reader(Store(folder)))


def check_disk(
    layout: Layout, folder: Folder, done: int = 0, replaced: list[str] | None = None
) -> None:
    if not isinstance(folder, Disk):
        return
    left = layout.chunks.points - done
    needed = layout.disk_bytes * left // layout.chunks.points
    free = free_bytes(folder.path, replaced)
    if needed > free:
        raise InputError(
            f"the sweep is too big for the disk: {left:,} points need up to "
            f"{size_in_words(needed)}, and {size_in_words(free)} is free at {folder}. "
            "Use fewer points, or store fewer variables with analysis.keep"
        )


def check_same(store: Store, record: Record, shape: Shape) -> None:
    changes = differences(json.loads(store.attrs["spec"]), record)
    if not changes and store.chunks.shape != shape:
        changes = [f"the grid is {store.chunks.shape} there and {shape} here"]
    if changes:
        listed = "; ".join(changes[:5]) + (f"; and {len(changes) - 5} more" * (len(changes) > 5))
        raise InputError(
            f"{store.folder} holds a different sweep: {listed}. Choose another path, or replace it "
            "with --overwrite (in Python, overwrite=True)"
        )


def _layout_to_resume(plan: Plan, store: Store, options: Options) -> Layout:
    check_same(store, plan.record, plan.shape)
    if options.chunk_points and options.chunks(plan) != store.chunks:
        kept = store.chunks.chunk_points
        warnings.warn(f"{store.folder} keeps its chunks of {kept:,} points", stacklevel=1)
    return plan.layout(store.chunks).limited_to(store.arrays)
