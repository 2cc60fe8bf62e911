"""Reads every table: pandas parses it, and this finds the columns and checks the cells.

In a column of dates, every order of day, month and year is tried, and those that fit must agree.
A vector or a matrix may have labels or none, and no number is dropped to fit its shape.
"""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice, pairwise
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.subscripts import Labels
from sweepax.readers.files import MAX_TABLE_BYTES, read_bytes, read_text
from sweepax.readers.labels import Labelled, are_labels, check_shape, counts

_NUMBER = r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?"
_WHOLE = r"0|-?[1-9][0-9]{0,14}"
_DECIMAL = r"-?(?:0|[1-9][0-9]{0,14})(?:[.,][0-9]+)?"
_SPACES = r"\s+"
_DELIMITERS = (";", "\t", ",", "|", _SPACES)  # with one column the first serves, so 0,5 is a number
_GROUPED = r"[-+−]?\d{1,3}([.,'’\s]\d{3})+([.,]\d+)?"
_MAYBE_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", ".", "?"}
_COMMENT = re.compile(r"^# .*", re.M)  # it has a space after its mark, unlike a sheet's #DIV/0!
_LINE, _ROW = re.compile(r"^.*", re.M), re.compile(r"\d.*")  # every row of values has a digit
_HEADER_WITHIN, _MOST_ROWS, _MOST_CELLS = 100, 10**7, 2**28
_RAW = {"header": None, "na_filter": False}
_CSV = _RAW | {"dtype": str, "skipinitialspace": True, "skip_blank_lines": False}
_WORKBOOK = _RAW | {"dtype": object, "sheet_name": None, "engine": "calamine"}
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"  # as 20240131 is
_MARK, _FIELD = r"([-/.,\s]+)", r"(\d+|[A-Za-z]+)"
_CLOCK = r"\s+\d+:\d+(?P<seconds>:\d+)?(?P<fraction>\.\d+)?(?P<half>\s*[AaPp][Mm])?"
_DATE = re.compile(rf"{_FIELD}{_MARK}{_FIELD}(?:{_MARK}{_FIELD})?(?P<clock>{_CLOCK})?")

Names = list[str] | None


class Cells(NamedTuple):
    """Holds part of a table. Its index counts the rows as a spreadsheet does."""

    frame: pd.DataFrame
    delimiter: str = ""
    wording: str = "row {row}, column {column}"
    typed: bool = False  # its source tells text from numbers, as a DataFrame does

    def only(self, *names: str) -> "Cells":
        return self._replace(frame=self.frame[list(names)])

    def place(self, at: int) -> str:
        """Names the cell with this number, counting down each column in turn."""
        column, row = divmod(at, len(self.frame))
        return self.wording.format(row=self.frame.index[row], column=self.frame.columns[column])

    def text(self) -> pd.Series:
        columns = (column.astype(str).fillna("") for _, column in self.frame.items())
        return pd.concat(columns, ignore_index=True).str.replace("−", "-")

    def numbers(
        self, decimal: str | None = None, gaps: bool = False, empty: bool = False
    ) -> np.ndarray:
        """Gives a row for each column. An `empty` cell is NaN, or with `gaps` is called a gap."""
        if all(dtype.kind in "iuf" for dtype in self.frame.dtypes):
            values = self.frame.to_numpy(float, na_value=np.nan).T
            if (np.isfinite(values) | empty & np.isnan(values)).all():
                return values
        text = self.text()
        plain = text.where(text.str.fullmatch(_NUMBER), "nan").str.replace(",", ".")
        values = plain.to_numpy(object).astype(float)
        missing = empty and text.str.lower().isin(_MISSING).to_numpy()
        for at in np.flatnonzero(~(np.isfinite(values) | missing))[:1]:
            raise InputError(f"{self.place(at)}: {_fault(text[at], gaps)}")
        self._check_marks(text, decimal)
        return values.reshape(self.frame.shape[::-1])

    def labels(self, name: str, decimal: str | None) -> np.ndarray:
        """Gives a column as text, or as numbers if that loses nothing: 007 and 7 stay apart."""
        cells = self.only(*_chosen(list(self.frame), [name]))
        column = cells.frame[name]
        text = column.astype(str).fillna("").where(column.notna(), "").reset_index(drop=True)
        for at in np.flatnonzero(text == "")[:1]:
            raise InputError(f"{cells.place(at)}: the cell is empty")
        if column.dtype.kind in "iu" or (not self.typed and text.str.fullmatch(_WHOLE).all()):
            if (whole := text.map(int)).dtype == np.int64:
                return whole.to_numpy()
        elif column.dtype.kind == "f" or (not self.typed and text.str.fullmatch(_DECIMAL).all()):
            values = cells.numbers(decimal)[0]
            if len(np.unique(values)) == text.nunique():
                return values
        for at in np.flatnonzero(text.str.contains("\0", regex=False))[:1]:
            raise InputError(f"{cells.place(at)}: a label can't hold the character NUL")
        return np.array(text.tolist(), "T")

    def _check_marks(self, text: pd.Series, decimal: str | None) -> None:
        """A file has one decimal mark, and it must be plain that this doesn't mark thousands."""
        marked = {mark: np.flatnonzero(text.str.contains(mark, regex=False)) for mark in ".,"}
        mark = decimal or min(marked, key=lambda mark: marked[mark].min(initial=len(text)))
        for at in marked[other := ".,".replace(mark, "")][:1]:
            raise InputError(
                f"{self.place(at)}: {text[at]!r} has {other!r}, but "
                f"{'the key decimal' if decimal else 'an earlier cell'} gives the decimal mark as "
                f"{mark!r}. Write numbers without thousands separators"
            )
        open_to_doubt = not decimal and (mark == "," or self.delimiter == ";")
        if open_to_doubt and text[marked[mark]].str.fullmatch(_MAYBE_THOUSANDS).all():
            for at in marked[mark][:1]:
                raise InputError(
                    f"{self.place(at)}: in {text[at]!r}, {mark!r} could mark decimals or "
                    f'thousands. If it is the decimal mark, set decimal = "{mark}"'
                )


def _fault(cell: str, gaps: bool) -> str:
    if gaps and cell.lower() in _MISSING:
        return (
            f"there is a gap{f', marked {cell!r}' * bool(cell)}. Fill it in, or delete the row to "
            "have its neighbours bridge it"
        )
    if re.fullmatch(_GROUPED, cell):
        return f"{brief(cell)} has thousands separators. Write numbers without them"
    return f"{brief(cell)} is not a finite number" if cell else "the cell is empty"


class _Sheet(NamedTuple):
    """A sheet is one way to see a file as a grid: a worksheet, or text split at a delimiter."""

    content: Any
    delimiter: str = ""
    name: str = ""  # of a worksheet
    uncommented: bool = False  # its header is a comment, as numpy.savetxt writes it

    def grid(self, rows: int | None = None) -> pd.DataFrame:
        """Gives its cells as text, without the rows that are empty."""
        if self.delimiter:
            lines = (line[0] for line in islice(_LINE.finditer(self.content), rows))
            split = methodcaller("split", None if self.delimiter == _SPACES else self.delimiter)
            width = max(map(len, map(split, lines))) + 1
            _check_size(min(self.content.count("\n") + 1, rows or _MOST_CELLS), width)
            keys = _CSV | {"sep": self.delimiter, "names": range(width), "nrows": rows}
            frame = _parsed("a table", pd.read_csv, io.StringIO(self.content), keys)
        else:
            frame = self.content[:rows].map(str)
        frame = frame.fillna("").apply(lambda cells: cells.str.strip(" \t\n\u200b\ufeff\x1a"))
        frame.index, frame.columns = frame.index + 1, frame.columns + 1
        return frame[(frame != "").any(axis=1)]


def _check_size(rows: int, columns: int, most_rows: int = _MOST_CELLS) -> None:
    if rows > most_rows:
        raise InputError(f"the table is over the limit of {most_rows:,} rows")
    if rows * columns > _MOST_CELLS:
        raise InputError(f"the table has over {_MOST_CELLS:,} cells")


def _parsed(kind: str, read: Callable[..., Any], file: io.IOBase, keys: dict[str, Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return read(file, **keys)
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"can't be read as {kind}: {str(error).strip()}") from None


def _sheets_of(path: Path, name: str | None) -> list[_Sheet]:
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        book = _parsed("a workbook", pd.read_excel, io.BytesIO(read_bytes(path)), _WORKBOOK)
        names = _chosen(list(book), [name] if name else None, "sheet")
        return [_Sheet(book[x], name=x) for x in names if book[x].size]
    texts = [_COMMENT.sub("", text := read_text(path, MAX_TABLE_BYTES))]
    if last := re.match(r"\s*(?:# .*\n\s*)*# ", text):
        texts.append("\n" * last[0].count("\n") + _COMMENT.sub("", text[last.end() :]))
    used = [x for x in _DELIMITERS if x in (";", _SPACES) or x in texts[0]]
    return [_Sheet(x, each, "", x is not texts[0]) for x in texts if x.strip() for each in used]


def _check_one_sheet(fitting: Iterable[_Sheet]) -> None:
    for one, two in pairwise(dict.fromkeys(sheet.name for sheet in fitting)):
        raise InputError(f'the sheets {one!r} and {two!r} both fit. Choose, as in sheet = "{one}"')


def read_columns(
    path: Path, known: list[str], wanted: Names, sheet: str | None, most: int = _MOST_ROWS
) -> Cells:
    """The header is the row with the most `known` names. By default every column is wanted.

    A file that plainly has over the `most` rows is refused before its cells take up memory.
    """
    if path.suffix.lower() in (".parquet", ".pq"):
        from pyarrow.parquet import read_metadata

        file = io.BytesIO(read_bytes(path))
        shape = _parsed("Parquet", read_metadata, file, {})
        _check_size(shape.num_rows, shape.num_columns, most)
        frame = _parsed("Parquet", pd.read_parquet, file, {})
        return columns_of(frame, known, wanted)
    lowered = {name.lower() for name in known}
    if not (headers := [x for each in _sheets_of(path, sheet) for x in _headers(each, lowered)]):
        fault = f"names the column {brief(wanted[0])}" if wanted else "above the values is known"
        raise InputError(f"no header {fault}. {suggestion('', known)}")
    merit, row, best = max(headers, key=lambda header: header[0])
    _check_one_sheet(each for own, _, each in headers if own[:2] == merit[:2])
    if best.delimiter and best.content.count("\n") > most:
        _check_size(sum(1 for _ in _ROW.finditer(best.content)) - row, 1, most)
    grid = best.grid()
    names, body = [_spelt(x, known) for x in grid.loc[row]], grid.loc[row + 1 :]
    _check_rows(body, names, best.delimiter)
    wanted = _chosen([*filter(None, names)], wanted and [_spelt(x, known) for x in wanted])
    return Cells(body.set_axis(names, axis=1)[wanted], best.delimiter)


def _headers(sheet: _Sheet, known: set[str]) -> Iterator[tuple[tuple[float, ...], int, _Sheet]]:
    """Yields the rows that could be one, with their merit. A title may use the names too."""
    with suppress(InputError):  # a quote can be open at one delimiter, and not at another
        for row, *cells in sheet.grid(_HEADER_WITHIN).itertuples():
            if all(re.fullmatch(_NUMBER, cell) for cell in cells if cell):
                break
            if count := sum(cell.lstrip("#").lower() in known for cell in cells):
                yield (not sheet.uncommented, count, count / sum(map(bool, cells))), row, sheet


def _spelt(name: str, known: list[str]) -> str:
    """A name may be in other capitals, where only one can be meant."""
    alike = {other for other in known if other.lower() == name.lstrip("#").lower()}
    return alike.pop() if len(alike) == 1 else name


def _check_rows(body: pd.DataFrame, names: list[str], delimiter: str) -> None:
    """An unnamed first column is an index, as pandas and R write. No other may hold anything."""
    filled, named = (body != "").to_numpy(), np.array(names) != ""
    for row, column in np.argwhere(filled & ~named & (np.arange(len(names)) > 0))[:1]:
        raise InputError(
            f"row {body.index[row]}, column {column + 1}: {brief(body.iloc[row, column])} is under "
            "no name. If commas are decimal marks, separate the columns with semicolons"
        )
    for row in np.flatnonzero(~filled[:, named].all(1))[:1] if delimiter == _SPACES else ():
        raise InputError(
            f"row {body.index[row]}: a cell is empty, and spaces don't show which. Fill it in, or "
            "separate the columns with commas or tabs"
        )


def columns_of(table: Any, known: list[str], wanted: Names) -> Cells:
    """Reads a DataFrame, whose index counts if it has a `known` name, or columns by name."""
    if not hasattr(table, "keys") and not hasattr(table, "columns"):
        raise InputError(f"expected a DataFrame, or columns by name, not {brief(table)}")
    if isinstance(table, pd.DataFrame):
        table = table.reset_index([x for x in table.index.names if x in known and x not in table])
    names = getattr(table, "column_names", None) or getattr(table, "columns", table)
    columns = {str(name): table[name] for name in _chosen(list(names), wanted)}
    return Cells(side_by_side(columns).rename(lambda row: row + 1), typed=True)


def side_by_side(columns: dict[str, Any]) -> pd.DataFrame:
    """Joins lists, or arrays of any library. A masked value becomes an empty cell."""
    series: dict[str, pd.Series] = {}
    for name, values in columns.items():
        if not isinstance(values, list | pd.Series) and (values := np.asanyarray(values)).ndim != 1:
            raise InputError(f"{name}: expected one value a row")
        series[name] = pd.Series(values)
    for (one, a), (two, b) in pairwise(series.items()):
        if len(a) != len(b):
            raise InputError(f"{one} has {len(a):,} values, and {two} has {len(b):,}")
        if not a.index.equals(b.index) and a.index.isin(b.index).all():
            raise InputError(f"the labels of {one} and of {two} are in different orders")
    return pd.DataFrame({name: x.reset_index(drop=True) for name, x in series.items()})


def _chosen(names: list[str], wanted: Names, noun: str = "column") -> list[str]:
    for name in wanted or names:
        if name not in names:
            raise InputError(f"there is no {noun} {name!r}. {suggestion(name, map(str, names))}")
        if names.count(name) > 1:
            raise InputError(f"two columns are called {brief(name)}")
    return list(dict.fromkeys(wanted or names))


# Dates.


def dates_in(cells: Cells, stated: str | None) -> np.ndarray | None:
    """Gives None if the column doesn't hold dates. `stated` is a format, as for `strptime`."""
    if (column := cells.frame.iloc[:, 0]).dtype.kind == "M" and column.notna().all():
        return _as_dates(column, None)
    first, text = str(column.iloc[0]), cells.text()
    plain = re.fullmatch(rf"{_NUMBER}|\D*", first)
    if (
        plain
        and not stated
        and not (column.dtype.kind == "O" and text.str.fullmatch(_COMPACT).all())
    ):
        return None
    forms = [stated] if stated else _formats(text, cells.place(0))
    readings = {form: _as_dates(text.where(text.str.contains(r"\d")), form) for form in forms}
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


def _as_dates(values: pd.Series, form: str | None) -> np.ndarray:
    """Times with a zone are put in UTC, and cells that don't fit become NaT."""
    try:
        dates = pd.to_datetime(values, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format: {error}") from None
    return dates.dt.tz_localize(None).to_numpy("M8[us]")


# Vectors and matrices.


def read_matrix(
    path: Path, labels: list[Labels], decimal: str | None, sheet: str | None, columns: Names
) -> Labelled:
    """Each way to see the file is tried, and those that give the shape of `labels` must agree."""
    fitting: list[tuple[_Sheet, Labelled]] = []
    faults = []
    for each in sorted(_sheets_of(path, sheet), key=_unlikeliness):
        try:
            fitting.append((each, _read(each, labels, decimal, columns)))
        except InputError as error:
            faults.append(error)
    if not fitting:
        raise [*faults, InputError("it has no numbers")][0]
    _check_one_sheet(each for each, _ in fitting)
    fitting.sort(key=lambda pair: (not pair[0].uncommented, pair[0].delimiter == decimal))
    if not decimal and any((x.values != fitting[0][1].values).any() for _, x in fitting):
        raise InputError(
            'its commas could be decimal marks, or part the columns. Set decimal = "," for the '
            'first, or "." for the second'
        )
    return fitting[0][1]


def _unlikeliness(sheet: _Sheet) -> tuple[bool, bool]:
    """This decides only whose fault is told, if no way of seeing the file fits."""
    parts = rf'[{sheet.delimiter}] ?"?([-+−]?\d|\n)'
    return sheet.uncommented, not (sheet.delimiter and re.search(parts, sheet.content[-1000:]))


def _read(sheet: _Sheet, labels: list[Labels], decimal: str | None, columns: Names) -> Labelled:
    header, body = _parts(sheet.grid())
    # A vector may be a row, alone or under the numbers that head it.
    across = len(labels) == 1 and not columns and len(body) <= 2 < body.shape[1] + (len(body) == 1)
    down, along = ((0,), labels[0]) if across else (*labels, (0,))[:2]
    if len(body) == len(down) + 1 and _heads(body, along):
        header, body = body.iloc[0].tolist(), body[1:]
    # R leaves out the corner, above the labels of the rows.
    names = ["", *header[:-1]] if header[1:] and all(header[:-1]) and not header[-1] else header
    cells = [column.tolist() for _, column in body.items()]
    if len(cells) == 1 and "," in header[0] and "," in "".join(cells[0]):
        raise InputError("its header has commas between its columns")
    words = [k for k, column in enumerate(cells) if _are_words(column)]
    places = [k for k in range(len(cells)) if k not in words]
    beside = [k for k in words if are_labels(cells[k], down)] or words
    # Numbers are labels only under an empty corner, or if they count or are the index's own.
    numbered = len(body) > 1 and (counts(cells[0]) or are_labels(cells[0], down))
    labelled = (not header[0] and all(header[1:])) or (numbered and not _has_totals(body))
    if columns:
        places = [names.index(name) for name in _chosen(names, columns)]
    if labelled and len(rest := [k for k in places if k]) == len(along) and 0 not in words:
        beside, places = beside or [0], rest
    values = Cells(body.iloc[:, places], sheet.delimiter).numbers(decimal).T
    above = [names[k] for k in places] if all(names[k] for k in places) else None
    if sheet.uncommented and not (columns or are_labels(above or [], along)):
        raise InputError("the comment above it is no header")
    found = [cells[beside[0]] if beside else None, above]
    if len(labels) == 1 and 1 in values.shape:
        values, found = values.ravel(), [found[across]]
    advice = ". Name the columns of values in a header, and list them in the key columns"
    check_shape(values, labels, advice * (len(places) > len(along)))
    return Labelled(values, found)


def _parts(grid: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """The body begins at the first row that has a number, and the row above that heads it."""
    numeric = grid.apply(lambda cells: cells.str.fullmatch(_NUMBER)).any(axis=1).to_numpy(bool)
    if not numeric.any():
        raise InputError("it has no numbers")
    top = numeric.argmax()
    used = np.flatnonzero((grid.loc[grid.index[top] - 1 :] != "").any())
    grid = grid.iloc[:, used[0] : used[-1] + 1]
    return grid.iloc[top - 1].tolist() if top else [""] * grid.shape[1], grid[top:]


def _heads(body: pd.DataFrame, along: Labels) -> bool:
    """Tells whether a first row with numbers in it is a header."""
    corner, *rest = top = body.iloc[0].tolist()
    if not re.fullmatch(_NUMBER, corner):
        return not corner or counts(rest) or are_labels(rest, along)
    top = top if top[-1] else top[:-1]
    return len(top) > 1 and (counts(top, 0) or are_labels(top, along)) and not _has_totals(body.T)


def _are_words(cells: list[str]) -> bool:
    """A column of labels or of remarks has no cell that begins as a number does."""
    written = [cell for cell in cells if cell.lower() not in _MISSING and cell[0] != "#"]
    return bool(written) and not any(re.match(_NUMBER, cell) for cell in written)


def _has_totals(body: pd.DataFrame) -> bool:
    values = pd.to_numeric(Cells(body).text().str.replace(",", "."), errors="coerce")
    values = values.to_numpy(float).reshape(body.shape[::-1])
    return len(values) > 2 and np.allclose(values[:-1].sum(0), values[-1], 1e-3)
