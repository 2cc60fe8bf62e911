"""Exports a store as a table or as netCDF."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweepax.errors import InputError, store_faults, suggestion
from sweepax.results.selection import Selection, reading_values, selected
from sweepax.running.progress import progress_bar
from sweepax.spec.inputs import was_read
from sweepax.spec.listed import condensed
from sweepax.storage import verification
from sweepax.storage.folders import Location, folder_at
from sweepax.storage.layout import PENDING, STATUS
from sweepax.storage.store import DAMAGE, Store

if TYPE_CHECKING:
    import xarray


def export(
    store: "Location | xarray.Dataset",
    out: str | os.PathLike[str],
    *,
    select: Selection | None = None,
    variables: Sequence[str] | None = None,
    progress: bool = True,
) -> None:
    """Write a store or a dataset as CSV, Parquet or netCDF, in bounded memory.

    Args:
        store: the path or URL of a store, or a sweep's dataset. If it is unfinished, a warning
            says so.
        out: a file that ends in .csv, .parquet or .nc. It appears whole or not at all.
        select: for each coordinate, a value, a list of them, or a slice that includes both ends.
        variables: those to write, beside the status. By default, all.
        progress: show a progress bar.

    Raises:
        InputError: an argument can't be used, the store is damaged, or `out` is a file that the
            sweep read. Nothing has been written.

    Examples:
        >>> sweepax.export("logistic.zarr", "logistic.csv", variables=["x"], progress=False)
        >>> import pandas
        >>> list(pandas.read_csv("logistic.csv").columns)
        ['r', 'x', 'status']
    """
    from sweepax.storage import export as formats  # pyarrow is slow to import

    path = Path(out).expanduser()
    if path.suffix.lower() not in formats.FORMATS:
        raise InputError(f"{out}: unknown format. {suggestion(path.suffix, formats.FORMATS)}")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(
            f"{out}: {'it is a folder' if path.is_dir() else 'there is no such folder'}"
        )
    stored = isinstance(store, str | os.PathLike)
    with (for_export if stored else _part_of)(store, select, variables) as (data, unfinished):
        if path.exists() and was_read(path, data):
            raise InputError(f"{out}: the sweep read that file, so it is kept. Choose another name")
        if unfinished:
            warnings.warn(
                f"{store if stored else 'the dataset'} is unfinished: {unfinished}", stacklevel=2
            )
        total = data[STATUS].size
        with progress_bar(total, 0, progress) as report:
            formats.export(data, path, lambda share: report(round(share * total)))


@contextmanager
def _part_of(
    data: Any, select: Selection | None, variables: Sequence[str] | None
) -> Iterator[tuple["xarray.Dataset", str]]:
    if not hasattr(data, "data_vars") or STATUS not in data:
        raise InputError("expected a store, or a dataset that has the status of a sweep")
    with reading_values():
        data = selected(data, select, variables)
        if not data[STATUS].size:
            raise InputError("the dataset has no points")
        left = int((data[STATUS] == PENDING).sum())
        yield data, f"{left:,} of {data[STATUS].size:,} points are pending" if left else ""


@contextmanager
def for_export(
    store: Any, select: Selection | None, variables: Sequence[str] | None
) -> Iterator[tuple["xarray.Dataset", str]]:
    """Opens part of a store that lacks no file, and says in words if any is pending."""
    with store_faults():
        opened = Store(folder_at(store))
        damaged = InputError(f"{store} is damaged: see sweepax verify")
        tally, points = opened.tally(), opened.chunks.points
        if tally.broken or not all(
            opened.folder.keys(f"{name}/c/0") for name in opened.coordinates
        ):
            raise damaged
        left = points - tally.points
        try:
            data = selected(opened.dataset(InputError), select, variables)
            data.attrs["spec"] = json.dumps(condensed(json.loads(data.attrs["spec"])))
            yield data, f"{left:,} of {points:,} points are pending" if left else ""
        except InputError:
            raise
        except DAMAGE as error:
            if verification.faults(opened):
                raise damaged from error
            raise
