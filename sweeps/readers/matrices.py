"""A vector or a matrix in a table, with or without labels. No number is dropped to fit a shape."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from sweepax.errors import InputError
from sweepax.expressions.subscripts import Labels
from sweepax.readers.labels import Labelled, are_labels, check_shape, counts
from sweepax.readers.tables import (
    MISSING,
    NUMBER,
    Cells,
    Names,
    Sheet,
    check_one_sheet,
    chosen,
    sheets_of,
)


def read_matrix(
    path: Path, labels: list[Labels], decimal: str | None, sheet: str | None, columns: Names
) -> Labelled:
    """Each way to see the file is tried, and those that give the shape of `labels` must agree."""
    fitting: list[tuple[Sheet, Labelled]] = []
    faults = []
    for each in sorted(sheets_of(path, sheet), key=_unlikeliness):
        try:
            fitting.append((each, _read(each, labels, decimal, columns)))
        except InputError as error:
            faults.append(error)
    if not fitting:
        raise [*faults, InputError("it has no numbers")][0]
    check_one_sheet(each for each, _ in fitting)
    fitting.sort(key=lambda pair: (not pair[0].uncommented, pair[0].delimiter == decimal))
    if not decimal and any((x.values != fitting[0][1].values).any() for _, x in fitting):
        raise InputError(
            'its commas could be decimal marks, or part the columns. Set decimal = "," for the '
            'first, or "." for the second'
        )
    return fitting[0][1]


def _unlikeliness(sheet: Sheet) -> tuple[bool, bool]:
    """This decides only whose fault is told, if no way of seeing the file fits."""
    parts = rf'[{sheet.delimiter}] ?"?([-+−]?\d|\n)'
    return sheet.uncommented, not (sheet.delimiter and re.search(parts, sheet.content[-1000:]))


def _read(sheet: Sheet, labels: list[Labels], decimal: str | None, columns: Names) -> Labelled:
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
        places = [names.index(name) for name in chosen(names, columns)]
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
    numeric = grid.apply(lambda cells: cells.str.fullmatch(NUMBER)).any(axis=1).to_numpy(bool)
    if not numeric.any():
        raise InputError("it has no numbers")
    top = numeric.argmax()
    used = np.flatnonzero((grid.loc[grid.index[top] - 1 :] != "").any())
    grid = grid.iloc[:, used[0] : used[-1] + 1]
    return grid.iloc[top - 1].tolist() if top else [""] * grid.shape[1], grid[top:]


def _heads(body: pd.DataFrame, along: Labels) -> bool:
    """Tells whether a first row with numbers in it is a header."""
    corner, *rest = top = body.iloc[0].tolist()
    if not re.fullmatch(NUMBER, corner):
        return not corner or counts(rest) or are_labels(rest, along)
    top = top if top[-1] else top[:-1]
    return len(top) > 1 and (counts(top, 0) or are_labels(top, along)) and not _has_totals(body.T)


def _are_words(cells: list[str]) -> bool:
    """A column of labels or of remarks has no cell that begins as a number does."""
    written = [cell for cell in cells if cell.lower() not in MISSING and cell[0] != "#"]
    return bool(written) and not any(re.match(NUMBER, cell) for cell in written)


def _has_totals(body: pd.DataFrame) -> bool:
    values = pd.to_numeric(Cells(body).text().str.replace(",", "."), errors="coerce")
    values = values.to_numpy(float).reshape(body.shape[::-1])
    return len(values) > 2 and np.allclose(values[:-1].sum(0), values[-1], 1e-3)
