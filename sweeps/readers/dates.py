"""A column of dates. Every order of day, month and year is tried, and those that fit must agree."""

import re

import numpy as np
import pandas as pd

from sweepax.errors import InputError, brief
from sweepax.readers.tables import NUMBER, Cells

_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"  # as 20240131 is
_MARK, _FIELD = r"([-/.,\s]+)", r"(\d+|[A-Za-z]+)"
_CLOCK = r"\s+\d+:\d+(?P<seconds>:\d+)?(?P<fraction>\.\d+)?(?P<half>\s*[AaPp][Mm])?"
_DATE = re.compile(rf"{_FIELD}{_MARK}{_FIELD}(?:{_MARK}{_FIELD})?(?P<clock>{_CLOCK})?")


def dates_in(cells: Cells, stated: str | None) -> np.ndarray | None:
    """Gives None if the column doesn't hold dates. `stated` is a format, as for `strptime`."""
    if (column := cells.frame.iloc[:, 0]).dtype.kind == "M" and column.notna().all():
        return _parsed(column, None)
    first, text = str(column.iloc[0]), cells.text()
    plain = re.fullmatch(rf"{NUMBER}|\D*", first)
    if (
        plain
        and not stated
        and not (column.dtype.kind == "O" and text.str.fullmatch(_COMPACT).all())
    ):
        return None
    forms = [stated] if stated else _formats(text, cells.place(0))
    readings = {form: _parsed(text.where(text.str.contains(r"\d")), form) for form in forms}
    whole = {form: x for form, x in readings.items() if not np.isnat(x).any()}
    if not whole:
        row = max((int(np.isnat(x).argmax()) for x in readings.values()), default=0)
        fault = f"is not a date like {brief(stated or first)}"
        if not (row or stated):
            fault = "is not a number or a date of a usual form. For other dates, give date_format"
        fault = f"{brief(text[row])} {fault}" if text[row] else "the cell is empty"
        raise InputError(f"{cells.place(row)}: {fault}")
    rising = [pair for pair in whole.items() if (pair[1][1:] > pair[1][:-1]).all()]
    (form, dates), *others = rising or [*whole.items()][:1]
    for other, theirs in others:
        for row in np.flatnonzero(theirs != dates)[:1]:
            one, two = np.datetime_as_string([dates[row], theirs[row]], "auto")
            raise InputError(
                f"{cells.place(row)}: {brief(text[row])} could be {one} or {two}. For the first "
                f'set date_format = "{form}", and for the second "{other}"'
            )
    return dates


def _formats(text: pd.Series, place: str) -> list[str]:
    """Gives the formats that the first cell could have."""
    if all(
        re.fullmatch(r"\d{4}[-/]\d\d", x) and (int(x[5:]) - int(x[:4])) % 100 == 1 for x in text
    ):
        raise InputError(
            f"{place}: {text[0]!r} could be a season or a month. Write a season as its first "
            f'year, or for dates set date_format = "%Y{text[0][4]}%m"'
        )
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}", text[0]):
        return ["ISO8601"]
    if not (found := _DATE.fullmatch(text[0])):
        return []
    fields, marks = [*filter(None, found.groups()[:5:2])], [found[2], found[4] or "", ""]
    clock = ""
    if found["clock"]:
        clock = f" %{'I' if found['half'] else 'H'}:%M" + ":%S" * bool(found["seconds"])
        clock += ".%f" * bool(found["fraction"]) + re.sub(r"\w+", "%p", found["half"] or "")
    if len(fields) == 2 and not re.search(r"\d{4}", text[0]):
        return []  # Jan-24 could be a month or a day
    return [
        "".join(_code(*part) + mark for *part, mark in zip(order, fields, marks, strict=False))
        + clock
        for order in (("dmy", "mdy", "ymd") if len(fields) == 3 else ("my", "ym"))
    ]


def _code(part: str, field: str) -> str:
    if part == "m" and field.isalpha():
        return "%b" if len(field) == 3 else "%B"
    return "%Y" if part == "y" and len(field) == 4 else f"%{part}"


def _parsed(values: pd.Series, form: str | None) -> np.ndarray:
    """Times with a zone are put in UTC, and cells that don't fit become NaT."""
    try:
        dates = pd.to_datetime(values, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format: {error}") from None
    return dates.dt.tz_localize(None).to_numpy("M8[us]")
