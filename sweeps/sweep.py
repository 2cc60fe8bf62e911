"""The one path from a plan to its results, behind every door."""

import json
import os
import platform
import sys
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sweepax.backends import Options
from sweepax.errors import InputError
from sweepax.executor import execute
from sweepax.kernels.program import Kernel
from sweepax.plan import Plan
from sweepax.progress import progress_bar
from sweepax.report import size_in_words
from sweepax.spec.record import differences
from sweepax.storage.layout import Layout
from sweepax.storage.memory import Memory
from sweepax.storage.store import Store, Tally
from sweepax.storage.writer import Writer, free_bytes, used_bytes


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
    results, tally = Memory(layout, _provenance(plan, kernel)), Tally()
    with progress_bar(plan.points, 0, progress) as report:
        execute(plan, kernel, layout.chunks, results.commit, tally, options.threads, report)
    return results, Outcome(tally, plan.points)


def run_to_store(
    plan: Plan, path: Path, options: Options, overwrite: bool, progress: bool
) -> Outcome:
    """Everything that could be refused is checked, and the kernel compiled, before any write."""
    with Writer(path) as writer:
        found = writer.existing()
        store = None if overwrite else found
        if store:
            layout, tally = _layout_to_resume(plan, store, options), store.tally()
            writer.resume(store, layout)
        else:
            layout, tally = plan.layout(options.chunks(plan)), Tally()
        done = tally.points
        if done == plan.points:
            return Outcome(tally, 0)
        if progress:
            size = size_in_words(layout.disk_bytes)
            print(f"{plan.points:,} points, up to {size} on disk", file=sys.stderr, flush=True)
        check_disk(layout, path, done, reclaimed=used_bytes(path) if found and overwrite else 0)

        kernel = options.compile(plan, layout.chunks.chunk_points, scratch=path)
        if store:
            _record_resumption(writer, store, _provenance(plan, kernel))
        else:
            writer.create(layout, _provenance(plan, kernel))
        with progress_bar(plan.points, done, progress) as report:
            execute(plan, kernel, layout.chunks, writer.commit, tally, options.threads, report)
    return Outcome(tally, plan.points - done)


def check_disk(layout: Layout, path: Path, done: int = 0, reclaimed: int = 0) -> None:
    left = layout.chunks.points - done
    needed, free = layout.disk_bytes * left // layout.chunks.points, free_bytes(path) + reclaimed
    if needed > free:
        raise InputError(
            f"the sweep is too big for the disk: {left:,} points need up to "
            f"{size_in_words(needed)}, and {size_in_words(free)} is free at {path}. "
            "Use fewer points, or store fewer variables with analysis.keep"
        )


def _layout_to_resume(plan: Plan, store: Store, options: Options) -> Layout:
    changes = differences(json.loads(store.attrs["spec"]), plan.record)
    if not changes and store.chunks.shape != plan.shape:
        changes = [f"the grid is {store.chunks.shape} there and {plan.shape} here"]
    if changes:
        listed = "; ".join(changes[:5]) + (f"; and {len(changes) - 5} more" * (len(changes) > 5))
        raise InputError(
            f"{store.path} holds a different sweep: {listed}. Choose another path, or replace it "
            "with --overwrite (in Python, overwrite=True)"
        )
    if options.chunk_points and options.chunks(plan) != store.chunks:
        kept = store.chunks.chunk_points
        warnings.warn(f"{store.path} keeps its chunks of {kept:,} points", stacklevel=1)
    return plan.layout(store.chunks)


def _provenance(plan: Plan, kernel: Kernel) -> dict[str, Any]:
    """Nested values are JSON text, so that the dataset can also be saved as netCDF."""
    packages = ("sweepax", "jax", "jaxlib", "llvmlite", "numpy", "zarr")
    versions = {"python": platform.python_version(), **{name: version(name) for name in packages}}
    return {
        "spec": json.dumps(plan.record),
        "versions": json.dumps(versions),
        "backend": kernel.backend,
        "device": kernel.device,
    }


def _record_resumption(writer: Writer, store: Store, provenance: dict[str, Any]) -> None:
    """Another back end, device or version may differ in the last bits, so the store names each."""

    def setting(attrs: dict[str, Any]) -> dict[str, Any]:
        versions = json.loads(attrs["versions"])
        return {"backend": attrs["backend"], "device": attrs["device"], "versions": versions}

    others = json.loads(store.attrs.get("resumed_with", "[]"))
    if setting(provenance) not in [setting(store.attrs), *others]:
        writer.update({"resumed_with": json.dumps([*others, setting(provenance)])})
