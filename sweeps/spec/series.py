"""Defines `model.tables`: their keys, their rows, and the range or the period that those imply."""

import warnings
from collections.abc import Callable, Mapping
from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from sweepax.errors import InputError, OnlyDigest, brief, within
from sweepax.expressions.parser import constant
from sweepax.spec.design import digest
from sweepax.spec.files import Locate
from sweepax.spec.listed import recorded
from sweepax.spec.values import BadKey, TableFile, number, one_of

_DAY = np.timedelta64(1, "D")
_CYCLES = (7, 12, 24, 52, 365)  # rows that make a week, a year or a day, with none to spare
MAX_ROWS = 2**22
_MARKS = (-99.9, -99.99, -999, -999.9, -9999, -99999)  # that stations write for a missing value


def in_words(moment: Any) -> str:
    return str(np.datetime_as_string(moment, "auto"))


def _following(dates: np.ndarray) -> Any:
    """Gives the next of dates that are whole months apart, as months' first or last days are."""
    for shift in (0 * _DAY, _DAY):
        months = (dates + shift).astype("M8[M]")
        strides, within = np.diff(months), dates + shift - months
        if (strides == strides[0]).all() and (within == within[0]).all():
            return months[-1] + strides[0] + within[0] - shift
    return None


def _periodic(value: Any) -> bool | float:
    if isinstance(value, bool):
        return value
    try:
        period = constant(value) if isinstance(value, str) else number(value)
    except ValueError:
        period = 0
    if period <= 0:
        raise ValueError(f"expected true, false or a period above 0, not {brief(value)}")
    return period


class Series(TableFile):
    """Once a series is loaded, `x` and `y` are NumPy arrays."""

    x: Any = None
    y: Any = None
    interpolate: Annotated[str, one_of(["linear", "step"])] = "linear"
    periodic: Annotated[Any, PlainValidator(_periodic)] = False
    date_format: str | None = None
    digest: str | None = None  # of the values, as a store records it

    @model_validator(mode="after")
    def _has_columns_or_lists(self) -> Self:
        for key in ("x", "y"):
            if isinstance(value := getattr(self, key), int | float | dict | date):
                raise BadKey(key, f"expected a column's name or a list, not {brief(value)}")
        return self

    def changed(self, changes: "Series") -> "Series":
        """Gives a copy with the keys that `changes` gives. Lists take the place of a file."""
        given = {key: getattr(changes, key) for key in changes.model_fields_set}
        listed = any(not isinstance(given.get(key, ""), str) for key in "xy")
        stale = dict.fromkeys(("file", "sheet", "date_format")) if listed else {}
        if given.get("file"):
            stale = {key: None for key in "xy" if not isinstance(getattr(self, key), str)}
        return self.model_copy(update={"digest": None, **stale, **given})

    @property
    def is_dated(self) -> bool:
        return self.x.dtype.kind == "M"

    @property
    def places(self) -> np.ndarray:
        """Dates count as days from the first."""
        return (self.x - self.x[0]) / _DAY if self.is_dated else self.x

    @property
    def fingerprint(self) -> str:
        return digest({"x": self.places, "y": self.y})

    @property
    def next_place(self) -> float | None:
        """Tells where one more row would be, if they are evenly spaced."""
        if self.is_dated and (after := _following(self.x)) is not None:
            return float((after - self.x[0]) / _DAY)
        x = self.places
        spacing = (x[-1] - x[0]) / (len(x) - 1)
        return float(x[-1] + spacing) if np.allclose(np.diff(x), spacing, 1e-6, 0) else None

    @property
    def span(self) -> tuple[float, float]:
        """The last of even steps is as long as the others."""
        after = self.next_place if self.interpolate == "step" else None
        return float(self.places[0]), float(self.places[-1]) if after is None else after

    @property
    def ends_as_it_begins(self) -> bool:
        return bool(abs(self.y[-1] - self.y[0]) <= 1e-9 * np.ptp(self.y))

    @property
    def period(self) -> float | None:
        if self.periodic is False:
            return None
        first, length = float(self.places[0]), float(self.places[-1] - self.places[0])
        if self.periodic is not True:
            if self.periodic > length * (1 + 1e-9):
                return self.periodic
            if self.periodic < length * (1 - 1e-9):
                raise InputError(f"periodic: the rows span {length:g}, more than one period")
            if not self.ends_as_it_begins:
                raise InputError(
                    f"periodic: the last row is one period after the first, but has the value "
                    f"{self.y[-1]:g} and not {self.y[0]:g}. Delete it, or lengthen the period"
                )
            return length
        after = self.next_place
        if self.ends_as_it_begins and (after is None or len(self.y) not in _CYCLES):
            return length
        if after is None:
            raise InputError(
                "periodic: the rows aren't evenly spaced, so they don't tell the period. Give it, "
                "as in periodic = 365"
            )
        return after - first

    def record(self) -> dict[str, Any]:
        """A short series keeps its values in the record."""
        keys: dict[str, Any] = {"interpolate": self.interpolate, "periodic": self.period or False}
        if isinstance(y := recorded(self.y), list):
            keys |= {"x": [*map(in_words, self.x)] if self.is_dated else self.x.tolist(), "y": y}
        return keys | {"digest": self.fingerprint}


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
    from sweepax.readers.tables import Cells, dates_in, read_columns, side_by_side

    if table.file is None:
        names, cells = ["x", "y"], Cells(side_by_side({"x": table.x, "y": table.y}))
        cells = cells._replace(wording="{column}[{row}]")
    else:
        names = [table.x, table.y]
        cells = read_columns(locate(table.file), names, names, table.sheet, MAX_ROWS)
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
    """Gives the rows after which some are missing, where most are evenly spaced."""
    if table.is_dated and _following(table.x) is not None:
        return np.zeros(0, int)
    steps = np.diff(table.x) / _DAY if table.is_dated else np.diff(table.x)
    usual = np.quantile(steps, 0.5, method="lower")
    regular = np.mean(np.abs(steps / usual - 1) < 0.12) > 0.6  # as the lengths of months are
    return np.flatnonzero(regular & (steps > 1.5 * usual))
