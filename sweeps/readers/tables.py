"""The one reader of tables. pandas parses them, and this finds the columns and checks the cells."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sweepax.errors import InputError, brief, suggestion
from sweepax.readers.files import MAX_TABLE_BYTES, read_bytes, read_text

NUMBER = r"[-+−]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+−]?[0-9]+)?"
SPACES = r"\s+"
_DELIMITERS = (";", "\t", ",", "|", SPACES)  # with one column the first serves, so 0,5 is a number
_GROUPED = r"[-+−]?\d{1,3}([.,'’\s]\d{3})+([.,]\d+)?"
_MAYBE_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", ".", "?"}
_COMMENT = re.compile(r"^# .*", re.M)  # it has a space after its mark, unlike a sheet's #DIV/0!
_HEADER_WITHIN, _MOST_CELLS = 100, 2**28
_RAW = {"header": None, "na_filter": False}
_CSV = _RAW | {"dtype": str, "skipinitialspace": True, "skip_blank_lines": False}
_WORKBOOK = _RAW | {"dtype": object, "sheet_name": None, "engine": "calamine"}

Names = list[str] | None


class Cells(NamedTuple):
    """Part of a table. Its index counts the rows as a spreadsheet does."""

    frame: pd.DataFrame
    delimiter: str = ""
    wording: str = "row {row}, column {column}"

    def only(self, *names: str) -> "Cells":
        return self._replace(frame=self.frame[list(names)])

    def place(self, at: int) -> str:
        """Names the cell with this number, counting down each column in turn."""
        column, row = divmod(at, len(self.frame))
        return self.wording.format(row=self.frame.index[row], column=self.frame.columns[column])

    def text(self) -> pd.Series:
        columns = (column.astype(str).fillna("") for _, column in self.frame.items())
        return pd.concat(columns, ignore_index=True).str.replace("−", "-")

    def numbers(self, decimal: str | None = None, gaps: bool = False) -> np.ndarray:
        """Gives a row for each column. With `gaps`, an empty cell is called a gap."""
        if all(dtype.kind in "iuf" for dtype in self.frame.dtypes):
            values = self.frame.to_numpy(float, na_value=np.nan).T
            if np.isfinite(values).all():
                return values
        text = self.text()
        plain = text.where(text.str.fullmatch(NUMBER), "nan").str.replace(",", ".")
        values = plain.to_numpy(object).astype(float)
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"{self.place(at)}: {_fault(text[at], gaps)}")
        self._check_marks(text, decimal)
        return values.reshape(self.frame.shape[::-1])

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
    if gaps and cell.lower() in MISSING:
        return (
            f"there is a gap{f', marked {cell!r}' * bool(cell)}. Fill it in, or delete the row to "
            "have its neighbours bridge it"
        )
    if re.fullmatch(_GROUPED, cell):
        return f"{brief(cell)} has thousands separators. Write numbers without them"
    return f"{brief(cell)} is not a finite number" if cell else "the cell is empty"


class Sheet(NamedTuple):
    """One way to see a file as a grid: a worksheet, or text that is split at a delimiter."""

    content: Any
    delimiter: str = ""
    name: str = ""  # of a worksheet
    uncommented: bool = False  # its header is a comment, as numpy.savetxt writes it

    def grid(self, rows: int | None = None) -> pd.DataFrame:
        """Gives its cells as text, without the rows that are empty."""
        if self.delimiter:
            lines = self.content.split("\n", rows or -1)[:rows]
            split = methodcaller("split", None if self.delimiter == SPACES else self.delimiter)
            if (width := max(map(len, map(split, lines))) + 1) * len(lines) > _MOST_CELLS:
                raise InputError(f"the table has over {_MOST_CELLS:,} cells")
            keys = _CSV | {"sep": self.delimiter, "names": range(width), "nrows": rows}
            frame = _parsed("a table", pd.read_csv, io.StringIO(self.content), keys)
        else:
            frame = self.content[:rows].map(str)
        frame = frame.fillna("").apply(lambda cells: cells.str.strip(" \t\n\u200b\ufeff\x1a"))
        frame.index, frame.columns = frame.index + 1, frame.columns + 1
        return frame[(frame != "").any(axis=1)]


def _parsed(kind: str, read: Callable[..., Any], file: io.IOBase, keys: dict[str, Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return read(file, **keys)
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"can't be read as {kind}: {str(error).strip()}") from None


def sheets_of(path: Path, name: str | None) -> list[Sheet]:
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        book = _parsed("a workbook", pd.read_excel, io.BytesIO(read_bytes(path)), _WORKBOOK)
        names = chosen(list(book), [name] if name else None, "sheet")
        return [Sheet(book[x], name=x) for x in names if book[x].size]
    texts = [_COMMENT.sub("", text := read_text(path, MAX_TABLE_BYTES))]
    if last := re.match(r"\s*(?:# .*\n\s*)*# ", text):
        texts.append("\n" * last[0].count("\n") + _COMMENT.sub("", text[last.end() :]))
    used = [x for x in _DELIMITERS if x in (";", SPACES) or x in texts[0]]
    return [Sheet(x, each, "", x is not texts[0]) for x in texts if x.strip() for each in used]


def check_one_sheet(fitting: Iterable[Sheet]) -> None:
    for one, two in pairwise(dict.fromkeys(sheet.name for sheet in fitting)):
        raise InputError(f'the sheets {one!r} and {two!r} both fit. Choose, as in sheet = "{one}"')


def read_columns(path: Path, known: list[str], wanted: Names, sheet: str | None) -> Cells:
    """The header is the row with the most `known` names. By default every column is wanted."""
    if path.suffix.lower() in (".parquet", ".pq"):
        frame = _parsed("Parquet", pd.read_parquet, io.BytesIO(read_bytes(path)), {})
        return columns_of(frame, known, wanted)
    lowered = {name.lower() for name in known}
    if not (headers := [x for each in sheets_of(path, sheet) for x in _headers(each, lowered)]):
        fault = f"names the column {brief(wanted[0])}" if wanted else "above the values is known"
        raise InputError(f"no header {fault}. {suggestion('', known)}")
    merit, row, best = max(headers, key=lambda header: header[0])
    check_one_sheet(each for own, _, each in headers if own[:2] == merit[:2])
    grid = best.grid()
    names, body = [_spelt(x, known) for x in grid.loc[row]], grid.loc[row + 1 :]
    _check_rows(body, names, best.delimiter)
    wanted = chosen([*filter(None, names)], wanted and [_spelt(x, known) for x in wanted])
    return Cells(body.set_axis(names, axis=1)[wanted], best.delimiter)


def _headers(sheet: Sheet, known: set[str]) -> Iterator[tuple[tuple[float, ...], int, Sheet]]:
    """Yields the rows that could be one, with their merit. A title may use the names too."""
    with suppress(InputError):  # a quote can be open at one delimiter, and not at another
        for row, *cells in sheet.grid(_HEADER_WITHIN).itertuples():
            if all(re.fullmatch(NUMBER, cell) for cell in cells if cell):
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
    for row in np.flatnonzero(~filled[:, named].all(1))[:1] if delimiter == SPACES else ():
        raise InputError(
            f"row {body.index[row]}: a cell is empty, and spaces don't show which. Fill it in, or "
            "separate the columns with commas or tabs"
        )


def columns_of(table: Any, known: list[str], wanted: Names) -> Cells:
    """From a DataFrame, whose index counts if it has a `known` name, or from columns by name."""
    if not hasattr(table, "keys") and not hasattr(table, "columns"):
        raise InputError(f"expected a DataFrame, or columns by name, not {brief(table)}")
    if isinstance(table, pd.DataFrame):
        table = table.reset_index([x for x in table.index.names if x in known and x not in table])
    names = getattr(table, "column_names", None) or getattr(table, "columns", table)
    columns = {str(name): table[name] for name in chosen(list(names), wanted)}
    return Cells(side_by_side(columns).rename(lambda row: row + 1))


def side_by_side(columns: dict[str, Any]) -> pd.DataFrame:
    """From lists, or arrays of any library. A masked value becomes an empty cell."""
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


def chosen(names: list[str], wanted: Names, noun: str = "column") -> list[str]:
    for name in wanted or names:
        if name not in names:
            raise InputError(f"there is no {noun} {name!r}. {suggestion(name, map(str, names))}")
        if names.count(name) > 1:
            raise InputError(f"two columns are called {brief(name)}")
    return list(dict.fromkeys(wanted or names))
