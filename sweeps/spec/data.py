"""Defines `analysis.data`: a table of observations, with a time in each row."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pydantic import model_serializer

from sweepax.errors import InputError, OnlyDigest, brief, suggestion, within
from sweepax.expressions.parser import NAME
from sweepax.spec.design import digest
from sweepax.spec.files import Locate
from sweepax.spec.listed import recorded
from sweepax.spec.series import MAX_ROWS
from sweepax.spec.values import TableFile


class Data(TableFile):
    """Once it is loaded, `table` has the columns that are used, with NaN for an empty cell."""

    time: str = "t"
    table: Any = None  # in Python: a DataFrame, or columns by name
    digest: str | None = None  # of the values, as a store records it

    @model_serializer(mode="wrap")
    def _recorded(self, plain: Any) -> dict[str, Any]:
        """A short table keeps its values in the record."""
        if not (self.digest and self.table and isinstance(self.table[self.time], np.ndarray)):
            return plain(self)
        keys: dict[str, Any] = {"time": self.time, "digest": self.digest}
        if isinstance(recorded(self.table[self.time]), list):
            rows = self.table.items()
            keys["table"] = {k: [x if x == x else "" for x in own.tolist()] for k, own in rows}
        return keys

    def loaded(self, locate: Locate, measures: Mapping[str, Any], own: Collection[str]) -> "Data":
        """Reads the columns that the `measures` name. The model has some names of its `own`."""
        from sweepax.readers.tables import columns_of, read_columns

        if self.file is None and self.table is None and self.digest:
            raise OnlyDigest("a store keeps only a digest of so many rows. Give the table again")
        if (self.file is None) == (self.table is None) and not self.digest:
            raise InputError("give either a file, or in Python a table")
        texts = (str(x) for x in measures.values() if "sum_rows" in str(x))
        names = dict.fromkeys(name for text in texts for name in NAME.findall(text))
        known = [self.time, *(name for name in names if name not in own)]
        with within(self.file):
            if self.file is None:
                cells = columns_of(self.table, known, None)
            else:
                cells = read_columns(locate(self.file), known, None, self.sheet)
            if self.time not in cells.frame:
                advice = suggestion(self.time, list(cells.frame))
                raise InputError(f"there is no column {brief(self.time)} for the time. {advice}")
            if not 0 < len(cells.frame) <= MAX_ROWS:
                raise InputError(f"the table needs from 1 to {MAX_ROWS:,} rows of values")
            used = [x for x in cells.frame if x in names and x != self.time]
            for name in (name for name in used if name in own):
                raise InputError(f"{name!r} is both a column and a name of the model's. Rename one")
            times, *values = cells.only(self.time, *used).numbers(self.decimal, empty=True)
            for row in np.flatnonzero(~(times >= 0))[:1]:
                raise InputError(f"{cells.only(self.time).place(row)}: expected a time from 0 up")
        order = np.argsort(times, kind="stable")
        table = {k: x[order] for k, x in zip([self.time, *used], [times, *values], strict=True)}
        return Data(time=self.time, table=table, digest=digest(table))
