"""All of Molnár's Table 1 from the command line: time, memory and error."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from molnar_exact import AXES, final_density
from timing import SWEEPAX, flush_denormals, print_table, whole_process

SERIES = ("molnar-series1", "molnar-series2")


def numba_run(series):
    """The peer's whole process: make the grid, compile, run on every core, and write nothing."""
    import tomllib

    from molnar_numba import steady_states_parallel

    from sweepax.catalogue import EXAMPLES

    def values(axis):
        if isinstance(axis, list):
            return axis
        return np.arange(axis["start"], axis["stop"] + axis["step"] / 2, axis["step"])

    axes = map(values, tomllib.loads(EXAMPLES.text(series))["sweep"].values())
    points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, 6)
    flush_denormals()
    steady_states_parallel(points, 1e-8, 1e-10, 1e-8)


def accuracy(series, store):
    import xarray

    data = xarray.open_zarr(store)
    exact = final_density(*np.ix_(*(data[name].values for name in AXES)))
    for invader in data.invader.values:
        run = data.sel(invader=invader)
        density = run.N.values
        error = abs(density - exact)
        off = error > 1e-3
        yield [
            series,
            f"{invader:g}",
            f"{np.count_nonzero(run.status.values != 1):,}",
            f"{np.isfinite(exact).sum():,}",
            f"{np.nanmedian(error):.1e}",
            f"{off.sum():,}",
            f"{np.count_nonzero(density[off] < 1e-3):,}",
        ]


def main():
    with tempfile.TemporaryDirectory() as folder:
        stores = {series: Path(folder, series) for series in SERIES}
        rows = []
        for series, store in stores.items():
            ours, peak = whole_process(*SWEEPAX, "run", series, "-o", store)
            theirs, _ = whole_process(sys.executable, __file__, series)
            figures = f"{ours:.1f}", f"{peak / 1e6:.0f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"
            rows.append([series, *figures])
        print_table(
            "Whole processes on every core: sweepax writes zarr, Numba's prange writes nothing",
            ["", "sweepax, s", "its peak, MB", "Numba, s", "ratio"],
            rows,
        )
        print_table(
            "Final density against the closed form",
            ["", "invader", "not ok", "it applies", "median error", "off by 1e-3", "those extinct"],
            [row for series, store in stores.items() for row in accuracy(series, store)],
        )


if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"
    numba_run(sys.argv[1]) if sys.argv[1:] else main()
