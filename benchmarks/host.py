"""Work that only the host does, on all cores: writing, exporting, reusing and running again.

xarray and pyarrow are given their arrays ready in memory, and the same compression as ours. They
flush nothing to the disk. An error is the largest difference between the two sides' values.
"""

import argparse
import os
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"

import numpy as np
import xarray
from pyarrow import csv, parquet
from timing import print_table, quartiles

import sweepax
from sweepax.running import recent

run = partial(sweepax.run, progress=False)


def henon(side, order="ab", t_end=1):
    ends = {"a": (1, 1.4), "b": (0.1, 0.3)}
    sweep = {name: {"start": ends[name][0], "stop": ends[name][1], "num": side} for name in order}
    start = {"x_init": 0.3, "y_init": 0.1}
    analysis = {"kind": "final", "t_end": t_end}
    return {"model": {"name": "henon"}, "sweep": sweep, "set": start, "analysis": analysis}


def timed(write, path):
    """Wall seconds and CPU seconds."""
    shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    os.sync()
    began = np.array([time.perf_counter(), time.process_time()])
    write(path)
    return [time.perf_counter(), time.process_time()] - began


def compare(title, writers, path, read, rounds):
    """Each writer makes `path`, from which `read` gives an array. Ratios are to the first."""
    wall, cpu = np.transpose([[timed(x, path) for x in writers.values()] for _ in range(rounds)])
    rows, first = [], None
    for name, seconds, *ratios in zip(writers, wall, wall / wall[0], cpu / cpu[0], strict=True):
        timed(writers[name], path)
        values = read(path)
        first = values if first is None else first
        error = np.nanmax(abs(values - first))
        rows.append([name, f"{np.median(seconds):.2f}", *map(quartiles, ratios), f"{error:.0e}"])
    header = ["", "seconds", "time over the first's", "CPU time over it", "error"]
    print_table(f"{title}: all cores, medians of {rounds} rounds", header, rows)


def stored_x(store):
    return xarray.open_zarr(store, chunks=None, consolidated=False).x.transpose("a", "b").values


def writing(folder, side, rounds):
    def afresh(store):
        recent.forget()
        run(henon(side), store)

    run(henon(side), folder / "first")
    data = xarray.open_zarr(folder / "first", chunks=None).load()  # it keeps their encoding
    writers = {
        "xarray, writing": partial(data.to_zarr, consolidated=False),
        "sweepax, from spec to store": afresh,
        "the same, with its kernel kept": partial(run, henon(side)),
    }
    compare(f"{side**2:,} points of one iteration", writers, folder / "store", stored_x, rounds)


def exporting(folder, side, rounds):
    """Series 1 of Molnár's Table 1, or a share of it for a smaller `side`."""
    part = {"theta1": np.linspace(0.01, 0.99, max(1, 99 * side**2 // 4096**2))}
    points = run("molnar-series1", store := folder / "table", sweep=part).status.size
    ours = partial(sweepax.export, store, progress=False)
    ours(folder / "out.parquet")
    table = parquet.read_table(folder / "out.parquet")
    peers = {
        "parquet": (partial(parquet.write_table, table, compression="zstd"), parquet.read_table),
        "csv": (partial(csv.write_csv, table), csv.read_csv),
    }
    for suffix, (write, read) in peers.items():
        writers = {"pyarrow, from memory": write, "sweepax, from the store": ours}
        title, path = f"{points:,} rows as .{suffix}", folder / f"out.{suffix}"
        compare(title, writers, path, lambda x, read=read: read(x)["N"].to_numpy(), rounds)


def reusing(folder, side, rounds):
    same, swapped = (henon(side // 2, order, t_end=10) for order in ("ab", "ba"))
    run(same, old := folder / "old")
    writers = {
        "reusing, in the same order": partial(run, same, reuse=old),
        "reusing, with the axes swapped": partial(run, swapped, reuse=old),
        "computing ten iterations": partial(run, same),
    }
    compare(f"{(side // 2) ** 2:,} points again", writers, folder / "store", stored_x, rounds)


def seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def repeating(folder, side, rounds):
    def afresh(spec):
        recent.forget()
        run(spec)

    rows = []
    for model, name, values, kind, t_end in (
        ("logistic", "r", (2.5, 3.4), "final", 100),
        ("lorenz", "rho", (1, 20), "final", 10),
        ("lorenz", "rho", (1, 20), "lyapunov", 20),
        ("mackey_glass", "tau", (5, 12), "trajectory", 100),
    ):
        values = np.linspace(*values, 16)
        spec = {"model": {"name": model}, "analysis": {"kind": kind, "t_end": t_end}}
        compiled, spec = sweepax.compile(spec, [name]), spec | {"sweep": {name: values}}
        calls = [partial(afresh, spec), partial(run, spec), partial(run, spec, audit=False)]
        calls.append(partial(compiled, **{name: values}))
        times = np.transpose([[*map(seconds, calls)] for _ in range(rounds)])
        figures = [f"{np.median(x) * 1e3:.3g}" for x in times]
        rows.append([f"{model}, {kind}", *figures, quartiles(times[1] / times[0])])
    header = ["", "traced afresh", "run again", "with no audit", "compiled", "again over afresh"]
    print_table(f"Milliseconds for 16 points in one process, medians of {rounds}", header, rows)


if __name__ == "__main__":
    parts = {x.__name__: x for x in (writing, exporting, reusing, repeating)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--side", type=int, default=4096, help="of the grid; a smaller is quicker")
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch), args.side, args.rounds)
