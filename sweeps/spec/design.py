"""Points that aren't a grid: the rows of a table, or a sample of ranges."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.spec.axes import MAX_VALUES
from sweepax.spec.files import Locate
from sweepax.spec.values import BadKey, Constant, Count, Table, TableFile, at_most, number, one_of

POINT = "point"

Columns = dict[str, np.ndarray]


class Design(Table):
    digest: str | None = None  # of the values, as a store records it


class Points(TableFile, Design):
    table: Any = None  # in Python: a DataFrame, or columns by name
    columns: list[str] | None = None

    def values(self, locate: Locate, known: list[str]) -> Columns:
        from sweepax.readers.tables import columns_of, read_columns

        if (self.file is None) == (self.table is None):
            raise InputError("points: give either a file, or in Python a table")
        with within("points" if self.file is None else f"points.file: {self.file}"):
            if self.file is None:
                cells = columns_of(self.table, known, self.columns)
            else:
                cells = read_columns(locate(self.file), known, self.columns, self.sheet)
                lowered = {name.lower() for name in known}
                for name in (x for x in cells.frame if x.lower() not in lowered):
                    raise InputError(
                        f"the column {brief(name)} is not a parameter or a start. To leave it "
                        f"out, list the others in points.columns. {suggestion(name, known)}"
                    )
            if not 0 < len(cells.frame) <= MAX_VALUES:
                raise InputError(f"the table needs from 1 to {MAX_VALUES:,} rows of values")
            return dict(zip(cells.frame, cells.numbers(self.decimal), strict=True))


def as_points(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return {"file": value}
    is_table = hasattr(value, "columns") and not isinstance(value, Points)
    return Points(table=value) if is_table else value


def as_span(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2:
        return {"start": value[0], "stop": value[1]}
    if not isinstance(value, Mapping | Span):
        raise ValueError(
            f"expected [low, high], or a table with start and stop, not {brief(value)}"
        )
    return value


def _seed(value: Any) -> int:
    if not number(value).is_integer() or value < 0:
        raise ValueError(f"expected a whole number from 0 up, not {brief(value)}")
    return int(value)


class Span(Table):
    start: Constant
    stop: Constant
    scale: Annotated[str, one_of(["linear", "log"])] = "linear"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.start < self.stop:
            raise ValueError(f"start {self.start:g} must be below stop {self.stop:g}")
        if self.scale == "log" and self.start <= 0:
            raise ValueError("a log scale needs a start above 0")
        return self

    def at(self, share: np.ndarray) -> np.ndarray:
        into, back = (np.log, np.exp) if self.scale == "log" else (np.positive, np.positive)
        values = back((1 - share) * into(self.start) + share * into(self.stop))
        return np.clip(values, self.start, self.stop)


class Sample(Design):
    method: Annotated[str, one_of(["sobol", "lhs", "uniform", "saltelli"])] = "sobol"
    num: Annotated[Count, at_most(MAX_VALUES)]
    seed: Annotated[int, BeforeValidator(_seed)] = 0
    ranges: dict[str, Annotated[Span, BeforeValidator(as_span)]]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.ranges or self.num * len(self.ranges) > 10 * MAX_VALUES:
            raise BadKey(
                "ranges", f"expected at least one, and at most {10 * MAX_VALUES:,} values in all"
            )
        points = self.num * (len(self.ranges) + 2)
        if self.method == "saltelli" and max(points, points * len(self.ranges) / 10) > MAX_VALUES:
            raise BadKey("num", f"with these ranges it makes {points:,} points, which is too many")
        return self

    def values(self, locate: Locate, known: list[str]) -> Columns:
        from scipy.stats import qmc  # slow to import

        random, size = np.random.default_rng(self.seed), len(self.ranges)
        if self.method == "uniform":
            shares = random.random((self.num, size))
        else:
            engine = qmc.LatinHypercube if self.method == "lhs" else qmc.Sobol
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The balance properties")  # the docs say so
                paired = self.method == "saltelli"
                shares = engine(size * (1 + paired), rng=random).random(self.num)
            shares = _crossed(*np.hsplit(shares, 2)) if paired else shares
        return {
            name: span.at(x) for (name, span), x in zip(self.ranges.items(), shares.T, strict=True)
        }


def _crossed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Saltelli's design: each row of `a`, that of `b`, and `a`'s with one column from `b`."""
    size = a.shape[1]
    from_b = np.vstack([np.zeros(size), np.ones(size), np.eye(size)]) > 0
    return np.where(from_b, b[:, None], a[:, None]).reshape(-1, size)


def digest(columns: Columns) -> str:
    summed = hashlib.sha256()
    for name in sorted(columns):
        summed.update(f"{name}\0".encode() + (columns[name] + 0.0).astype("<f8").tobytes())
    return summed.hexdigest()[:16]
