"""Defines `[plot]`, the options that Python, the command line and the service all share."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainValidator,
    StrictBool,
    ValidationError,
    model_validator,
)

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.parser import constant
from sweepax.spec.values import BadKey, Table, at_most_items, explain, number, one_of

PLOT = "plot"  # the attribute of a store that keeps the table
_CONTOURS = 100
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")  # that isn't part of a comparison


def _plain(value: Any) -> Any:
    value = value.values if hasattr(value, "coords") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple | range) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else _plain(value)


def _wanted(value: Any) -> Any:
    """A slice is kept as the text LOW:HIGH, which is how a file gives one."""
    if isinstance(value, slice):
        return ":".join("" if x is None else repr(_end(x)) for x in (value.start, value.stop))
    value = _plain(value)
    items = list(map(_plain, value)) if isinstance(value, list) else [value]
    if not all(isinstance(x, str | int | float) for x in items):
        raise ValueError(f"expected a number, a list or a slice, not {brief(value)}")
    return items if isinstance(value, list) else value


def _end(value: Any) -> float | None:
    if isinstance(value, str):
        return constant(value) if value.strip() else None
    return None if value is None or value in (math.inf, -math.inf) else number(value)


def _limits(value: Any) -> tuple[float | None, float | None]:
    ends = value.split(":") if isinstance(value, str) else _plain(value)
    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError(f"expected a low and a high limit, not {brief(value)}")
    low, high = map(_end, ends)
    if low is not None and high is not None and low >= high:
        raise ValueError(f"the low limit, {low:g}, must be below the high one, {high:g}")
    return low, high


def _contours(value: Any) -> int | list[float] | None:
    value = _plain(value)
    if value is None or (type(value) is int and 1 <= value <= _CONTOURS):
        return value
    if type(value) is int:
        raise ValueError(f"a count is from 1 to {_CONTOURS}. For one level, write {value}.0")
    levels = sorted(set(map(number, value if isinstance(value, list) else [value])))
    if len(levels) > _CONTOURS:
        raise ValueError(f"there are {len(levels):,} levels; the limit is {_CONTOURS}")
    return levels


def _colour_map(value: Any) -> Any:
    if value is None:
        return None
    from matplotlib import colormaps, colors  # slow to import

    if isinstance(value, colors.Colormap) or (isinstance(value, str) and value in colormaps):
        return value
    raise ValueError(f"unknown colour map {brief(value)}. {suggestion(str(value), colormaps)}")


def _typeset(text: str) -> str:
    if len(text) > 1000:
        raise ValueError(f"it has {len(text):,} characters; the limit is 1,000")
    if "$" in text:
        from matplotlib import cbook, mathtext

        try:
            for line in filter(cbook.is_math_text, text.split("\n")):
                mathtext.MathTextParser("path").parse(line)
        except (ValueError, RecursionError):
            raise ValueError(f"the formula between $ signs can't be set: {brief(text)}") from None
    return text


Names = Annotated[list[str], BeforeValidator(_as_list), at_most_items(100)]
Text = Annotated[str, AfterValidator(_typeset)]


class Plot(Table):
    variables: Names = []
    axes: Names = []
    select: dict[str, Annotated[Any, PlainValidator(_wanted)]] = {}
    against: str | None = None
    reduce: dict[str, Annotated[str, one_of(["min", "max", "mean", "median", "sum"])]] = {}
    histogram: StrictBool | None = None
    log: Names = []
    linear: Names = []
    limits: dict[str, Annotated[Any, PlainValidator(_limits)]] = {}
    cmap: Annotated[Any, PlainValidator(_colour_map)] = None
    contours: Annotated[Any, PlainValidator(_contours)] = None
    title: Text | None = None
    labels: dict[str, Text] = {}

    @model_validator(mode="after")
    def _scales_agree(self) -> Self:
        for name in self.log:
            if name in self.linear:
                raise BadKey("log", f"{brief(name)} is also in linear")
            if any(end is not None and end <= 0 for end in self.limits.get(name, ())):
                raise BadKey("limits", f"those of {brief(name)} must be above 0 on a log scale")
        return self

    @model_validator(mode="after")
    def _one_picture(self) -> Self:
        if self.histogram and self.against:
            raise BadKey("histogram", "can't be combined with against")
        for name in self.reduce.keys() & self.axes:
            raise BadKey("reduce", f"{brief(name)} is also in axes")
        return self

    @classmethod
    def of(cls, **options: Any) -> Self:
        """None is an option that isn't given."""
        try:
            return cls(**{key: x for key, x in options.items() if x is not None})
        except ValidationError as error:
            raise explain(error) from None

    @classmethod
    def stored(cls, attrs: Mapping[Any, Any]) -> Self:
        return cls.of(**json.loads(attrs.get(PLOT, "{}")))

    @property
    def given(self) -> dict[str, Any]:
        return {key: x for key, x in self if x is not None and key in self.model_fields_set}

    @property
    def arranges(self) -> bool:
        """Tells whether it asks for another picture than an analysis's own diagram."""
        return bool(self.axes or self.against or self.reduce or self.histogram)

    @property
    def named(self) -> set[str]:
        """Gives the names that get a scale or a label, and so are expected in the picture."""
        return {*self.log, *self.linear, *self.limits, *self.labels}

    def attribute(self) -> dict[str, str]:
        """The table is kept apart from the recorded spec, since it changes no result."""
        if not isinstance(self.cmap, str | None):
            raise InputError("plot.cmap: a store keeps only the name of a colour map")
        return {PLOT: json.dumps(self.given)} if self.given else {}


def parse_pairs(key: str, texts: Sequence[str] | None, form: str) -> dict[str, str] | None:
    """Reads NAME=VALUE, as flags and queries give `limits`, `labels` and `reduce`."""
    pairs = {}
    for text in texts or ():
        name, *value = (part.strip() for part in _EQUALS.split(text, 1))
        if not value:
            raise InputError(f"{key}: expected {form}, not {brief(text)}")
        if name in pairs:
            raise InputError(f"{key}: {brief(name)} is given twice")
        pairs[name] = value[0]
    return pairs or None


def parse_contours(text: str | None) -> int | list[float] | None:
    """A whole number is a count, and anything else is levels."""
    if text is None or re.fullmatch(r"[0-9]{1,9}", text.strip()):
        return None if text is None else int(text)
    try:
        return [float(part) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"contours: expected a count or A,B,C, not {brief(text)}") from None
