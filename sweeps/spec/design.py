"""Defines a sweep's points: the axes of a grid, the rows of a table, or a sample of ranges.

An axis is a list of values, or a range in exact decimals.
"""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Annotated, Any, Self

import jax
import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from sweepax.errors import InputError, brief, suggestion, within
from sweepax.expressions.parser import NAME
from sweepax.spec.distributions import DISTRIBUTION, Distribution, distribution_in, quantiles
from sweepax.spec.files import Locate
from sweepax.spec.values import (
    BadKey,
    Constant,
    Count,
    Number,
    Positive,
    Table,
    TableFile,
    at_most,
    number,
    one_of,
)

MAX_VALUES = 10_000_000
POINT = "point"
OTHER_COLUMN = (
    "To carry it along, name it in points.labels. To leave it out, list the others in "
    "points.columns."
)

Columns = dict[str, np.ndarray]


class Range(Table):
    start: Number
    stop: Number
    step: Positive | None = None
    num: Count | None = None
    scale: Annotated[str, one_of(["linear", "log"])] = "linear"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.stop < self.start:
            raise ValueError(f"the axis is backwards: start {self.start} is above stop {self.stop}")
        if (self.step is None) == (self.num is None):
            raise ValueError("give either step or num")
        if self.scale == "log" and (self.num is None or self.start <= 0):
            raise ValueError("a log scale needs num, and a start above 0")
        if self.num == 1 and self.start != self.stop:
            raise ValueError("with num = 1, start and stop must be equal")
        _check_length(self._spacing()[1])
        return self

    def values(self) -> np.ndarray:
        step, count = self._spacing()
        if self.scale == "linear":
            return _exact(_decimal(self.start), step, count)
        # Rounded, so that a value that is 0.01 on paper can be selected as 0.01.
        values = np.array([float(f"{x:.14g}") for x in np.geomspace(self.start, self.stop, count)])
        values[0], values[-1] = self.start, self.stop
        return values

    def _spacing(self) -> tuple[Fraction, int]:
        span = _decimal(self.stop) - _decimal(self.start)
        if self.step is None:
            count = self.num or 1
            return span / max(count - 1, 1), count
        steps = span / _decimal(self.step)
        whole = round(steps)
        if whole and abs(steps - whole) * 10**12 < whole:  # a step like 1/3 still reaches stop
            return span / whole, whole + 1
        return _decimal(self.step), math.floor(steps) + 1


def _decimal(x: float) -> Fraction:
    """Gives the number as it was written, and not its binary neighbour."""
    return Fraction(repr(x))


def _exact(start: Fraction, step: Fraction, count: int) -> np.ndarray:
    """Gives the float nearest to each start + i·step, by one division of whole numbers."""
    scale = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * scale), int(step * scale)
    if max(scale, abs(first) + stride * count) < 2**53:
        return (first + stride * np.arange(count)) / scale
    return np.fromiter(((first + stride * i) / scale for i in range(count)), float, count)


def _check_length(count: int) -> None:
    if count == 0:
        raise ValueError("the axis is empty")
    if count > MAX_VALUES:
        size = f"{count:,}" if count < 10**18 else "too many"
        raise ValueError(f"the axis has {size} values; the limit is {MAX_VALUES:,}")


def _axis(value: Any) -> Range | list[float]:
    if isinstance(value, Mapping) and "digest" in value:
        raise ValueError(
            "this axis was too long for a store's spec to list. Put the values of the store's "
            "coordinate in its place"
        )
    if isinstance(value, Range | Mapping):
        return Range.model_validate(value)
    if isinstance(value, str | bytes | set) or not isinstance(value, Collection | jax.Array):
        raise ValueError(
            f"expected a list, or a table with start and stop, not {brief(value)}. "
            "A single value goes in [set]"
        )
    if getattr(value, "ndim", 1) != 1:
        raise ValueError("expected a list or an array of one dimension")
    _check_length(len(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        value = np.ma.filled(value.astype(float), np.nan).tolist()
    if all(type(item) is float for item in value) and math.isfinite(sum(value)):
        return list(value)  # millions of values take seconds, one at a time
    values = []
    for index, item in enumerate(value):
        try:
            values.append(number(item))
        except ValueError as error:
            raise BadKey(index, str(error)) from None
    return values


Axis = Annotated[Any, PlainValidator(_axis)]


def axis_values(axis: Range | list[float]) -> np.ndarray:
    values = axis.values() if isinstance(axis, Range) else np.array(axis)
    if (repeat := repeated(values)) is not None:
        raise InputError(f"the value {repeat} is repeated")
    return values


def repeated(values: np.ndarray) -> float | None:
    ordered = np.sort(values)
    twins = ordered[1:][ordered[1:] == ordered[:-1]]
    return twins[0] if twins.size else None


class Design(Table):
    digest: str | None = None  # of the values, as a store records it


def _label_names(value: Any) -> Any:
    """A label's name becomes that of an array in the store."""
    names = [value] if isinstance(value, str) else value
    for name in (x for x in names if isinstance(x, str)) if isinstance(names, list | tuple) else ():
        if not NAME.fullmatch(name) or name.startswith("__") or len(name.encode()) > 240:
            raise ValueError(
                f"{brief(name)} can't name a coordinate. Give the column a name of letters, "
                "digits and underscores"
            )
    return names


class Points(TableFile, Design):
    table: Any = None  # in Python: a DataFrame, or columns by name
    columns: list[str] | None = None
    labels: Annotated[list[str], BeforeValidator(_label_names)] | None = None

    def values(self, locate: Locate, known: list[str]) -> Columns:
        """Gives the columns of numbers, and then those of labels."""
        from sweepax.readers.tables import columns_of, read_columns

        if (self.file is None) == (self.table is None):
            raise InputError("points: give either a file, or in Python a table")
        labels = self.labels or []
        for name in (name for name in labels if name in known):
            raise InputError(f"points.labels: the column {name} sets a value, and is kept anyway")
        named, wanted = [*known, *labels], self.columns and [*self.columns, *labels]
        with within("points" if self.file is None else f"points.file: {self.file}"):
            if self.file is None:
                cells = columns_of(self.table, named, wanted)
            else:
                cells = read_columns(locate(self.file), named, wanted, self.sheet)
            carried = {name: cells.labels(name, self.decimal) for name in labels}
            cells = cells.only(*(x for x in cells.frame if x not in labels))
            lowered = {name.lower() for name in known}
            for name, column in cells.frame.items():
                # The plan checks a DataFrame's numbers, whose elements may be spelt in other ways.
                if name.lower() not in lowered and (self.file or column.dtype.kind not in "iuf"):
                    raise InputError(
                        f"the column {brief(name)} is not a parameter or a start. {OTHER_COLUMN} "
                        f"{suggestion(name, known)}"
                    )
            if not 0 < len(cells.frame) <= MAX_VALUES:
                raise InputError(f"the table needs from 1 to {MAX_VALUES:,} rows of values")
            if cells.frame.empty:
                raise InputError("the table has only labels, and no parameter or start")
            return dict(zip(cells.frame, cells.numbers(self.decimal), strict=True)) | carried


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


def _sampled(value: Any) -> "Span | Distribution":
    if isinstance(value, Mapping) and DISTRIBUTION in value:
        return distribution_in(value)
    if isinstance(value, Mapping) and value and not value.keys() & {"start", "stop"}:
        raise ValueError("give start and stop, or a distribution with its arguments")
    return Span.model_validate(as_span(value))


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
    ranges: dict[str, Annotated[Any, PlainValidator(_sampled)]]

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
        columns = {}
        for (name, own), x in zip(self.ranges.items(), shares.T, strict=True):
            with within(f"sample.ranges.{name}"):
                columns[name] = own.at(x) if isinstance(own, Span) else quantiles(own, x)
        return columns


def _crossed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Gives Saltelli's design: each row of `a`, that of `b`, and `a`'s with a column from `b`."""
    size = a.shape[1]
    from_b = np.vstack([np.zeros(size), np.ones(size), np.eye(size)]) > 0
    return np.where(from_b, b[:, None], a[:, None]).reshape(-1, size)


def digest(columns: Columns) -> str:
    summed = hashlib.sha256()
    for name in sorted(columns):
        if (values := columns[name]).dtype.kind in "OUT":
            summed.update(f"{name}\0{json.dumps(values.tolist())}".encode())
        else:
            summed.update(f"{name}\0".encode() + (values + 0.0).astype("<f8").tobytes())
    return summed.hexdigest()[:16]
