"""The rows of `model.tables`, from files or lists, and what may be wrong with them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sweepax.errors import InputError, OnlyDigest, brief, within
from sweepax.spec.files import Locate
from sweepax.spec.series import DAY, Series, following, in_words

MAX_ROWS = 2**22
_MARKS = (-99.9, -99.99, -999, -999.9, -9999, -99999)  # that stations write for a missing value


def with_values(tables: Mapping[str, Series], locate: Callable[[str], Locate]) -> dict[str, Series]:
    """`locate` says where the file of the table with each name is."""
    loaded = {}
    for name, table in tables.items():
        with within(place := f"model.tables.{name}"):
            loaded[name] = _loaded(table, locate(name))
            remarks = _remarks(loaded[name], measured=table.file is not None)
        for remark in remarks:
            warnings.warn(f"{place}: {remark}", stacklevel=1)
    return loaded


def _loaded(table: Series, locate: Locate) -> Series:
    for key in "xy":
        if (value := getattr(table, key)) is None and table.digest and table.file is None:
            raise OnlyDigest("a store keeps only a digest of so many rows. Give the table again")
        if value is None:
            raise InputError(f"{key}: this key is required: a column of the file, or a list")
        if isinstance(value, str) and table.file is None:
            raise InputError(f"{key}: {brief(value)} would name a column, but there is no file")
        if not isinstance(value, str) and table.file is not None:
            raise InputError(f"{key}: with a file, it is the name of a column")
    with within(table.file):
        x, y = _columns(table, locate)
    loaded = table.model_copy(update={"file": None, "x": x, "y": y})
    if table.digest not in (None, loaded.fingerprint):
        raise InputError("digest: the values are no longer those that it was made from")
    return loaded


def _columns(table: Series, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
    from sweepax.readers.dates import dates_in
    from sweepax.readers.tables import Cells, read_columns, side_by_side

    if table.file is None:
        names, cells = ["x", "y"], Cells(side_by_side({"x": table.x, "y": table.y}))
        cells = cells._replace(wording="{column}[{row}]")
    else:
        names = [table.x, table.y]
        cells = read_columns(locate(table.file), names, names, table.sheet)
    if not 2 <= len(cells.frame) <= MAX_ROWS:
        raise InputError(f"a table needs from 2 to {MAX_ROWS:,} rows, not {len(cells.frame):,}")
    dates = dates_in(cells.only(names[0]), table.date_format)
    *x, y = cells.only(*names[dates is not None :]).numbers(table.decimal, gaps=True)
    return _rising(x[0] if dates is None else dates, cells.place), y


def _rising(x: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    for row in np.flatnonzero(x[1:] <= x[:-1])[:1]:
        before, here = _shown(x[row]), _shown(x[row + 1])
        if x[row] == x[row + 1]:
            raise InputError(
                f"{place(row + 1)}: {here} is repeated. Keep one of the two rows, or for a jump "
                'write interpolate = "step"'
            )
        raise InputError(f"{place(row + 1)}: {here} comes after {before}. Sort the rows")
    return x


def _shown(x: Any) -> str:
    return in_words(x) if isinstance(x, np.datetime64) else f"{x:.15g}"


def _remarks(table: Series, measured: bool) -> list[str]:
    remarks, period, x, after = [], table.period, table.places, table.next_place
    if table.periodic is True and table.ends_as_it_begins and after is not None:
        remarks.append(
            f"the last value is the same as the first, so the period could be {x[-1] - x[0]:g} or "
            f"{after - x[0]:g}. It is taken as {period:g}. To say which, write it as in "
            f"periodic = {period:g}"
        )
    if measured and (gaps := _gaps(table)).size:
        a, b = _shown(table.x[gaps[0]]), _shown(table.x[gaps[0] + 1])
        more = f", the first of {len(gaps):,}" * (len(gaps) > 1)
        how = "the value before it is held" if table.interpolate == "step" else "a line bridges it"
        remarks.append(f"there is a gap in the rows from {a} to {b}{more}, and {how}")
    for row in np.flatnonzero(np.isin(table.y, _MARKS))[:1] if measured else ():
        remarks.append(
            f"the value at {_shown(table.x[row])} is {table.y[row]:g}, which often marks a gap. It "
            "is used as it stands. If it is one, delete the row"
        )
    return remarks


def _gaps(table: Series) -> np.ndarray:
    """The rows after which some are missing, where most are evenly spaced."""
    if table.is_dated and following(table.x) is not None:
        return np.zeros(0, int)
    steps = np.diff(table.x) / DAY if table.is_dated else np.diff(table.x)
    usual = np.quantile(steps, 0.5, method="lower")
    regular = np.mean(np.abs(steps / usual - 1) < 0.12) > 0.6  # as the lengths of months are
    return np.flatnonzero(regular & (steps > 1.5 * usual))
