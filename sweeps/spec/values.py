"""Defines the kinds of value in a spec, and words what is wrong with one."""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.parser import constant


class BadKey(ValueError):
    """The fault lies one key deeper than the table that found it."""

    def __init__(self, key: object, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, Mapping) else ():
            if key not in keys:
                raise BadKey(key, f"unknown key. {suggestion(str(key), keys)}")
        return data

    def filled(self, **defaults: Any) -> Self:
        """Gives a copy with these values for the keys that have none."""
        unset = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        return self.model_copy(update=unset)


def number(value: Any) -> float:
    if getattr(value, "ndim", None) == 0:
        value = math.nan if np.ma.is_masked(value) else value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number, not {brief(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"expected a finite number, not {result}")
    return result


def _whole(value: Any) -> int:
    if not number(value).is_integer() or value < 1:
        raise ValueError(f"expected a whole number from 1 up, not {brief(value)}")
    return int(value)


def _such_that(holds: Callable[[float], bool], wanted: str) -> AfterValidator:
    def check(value: float) -> float:
        if not holds(value):
            raise ValueError(f"must be {wanted}, not {value:g}")
        return value

    return AfterValidator(check)


def at_most(limit: int) -> AfterValidator:
    return _such_that(lambda x: x <= limit, f"at most {limit:,}")


def at_most_items(limit: int) -> AfterValidator:
    def check(items: list[Any]) -> list[Any]:
        if len(items) > limit:
            raise ValueError(f"there are {len(items):,}; the limit is {limit:,}")
        return items

    return AfterValidator(check)


def _direction(value: Any) -> int:
    if number(value) not in (-1, 0, 1):
        raise ValueError(f"expected 1 (upwards), -1 (downwards) or 0 (both), not {brief(value)}")
    return int(value)


def one_of(choices: Collection[str]) -> BeforeValidator:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"unknown value {brief(value)}. {suggestion(str(value), choices)}")
        return value

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, _such_that(lambda x: x > 0, "above 0")]
NotNegative = Annotated[Number, _such_that(lambda x: x >= 0, "0 or more")]
Count = Annotated[int, BeforeValidator(_whole)]
Direction = Annotated[int, BeforeValidator(_direction)]
Constant = Annotated[Number, BeforeValidator(lambda v: constant(v) if isinstance(v, str) else v)]
"""A constant is a number, or text that works out to one, like "8/3"."""
FileName = Annotated[
    str, BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v)
]
Formula = Annotated[Any, PlainValidator(lambda v: v if isinstance(v, str) else number(v))]
"""A formula is a number, or the text of an expression."""


class TableFile(Table):
    """Holds the keys of any table that is read from a file."""

    file: FileName | None = None
    sheet: str | None = None
    decimal: Annotated[str, one_of([".", ","])] | None = None


def _unless_subscripted(kind: Any) -> PlainValidator:
    """Checks a table's values as that `kind`. Keys with subscripts are read later."""
    adapter = TypeAdapter(dict[str, kind], config=ConfigDict(defer_build=True))

    def check(table: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            return adapter.validate_python(table)
        plain = adapter.validate_python({k: x for k, x in table.items() if "[" not in str(k)})
        return {key: plain.get(key, value) for key, value in table.items()}

    return PlainValidator(check)


Constants = Annotated[Any, _unless_subscripted(Constant)]
Starts = Annotated[Any, _unless_subscripted(Formula)]

_WANTED = {
    "dict_type": "a table",
    "model_type": "a table",
    "list_type": "a list",
    "string_type": "text",
    "bool_type": "true or false",
}


def explain(error: ValidationError) -> InputError:
    """Words the first fault, with its place in the spec."""
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    path = [*fault["loc"], *([cause.key] if isinstance(cause, BadKey) else [])]
    place = "".join(f"[{p}]" if isinstance(p, int) else f".{str(p)[:60]}" for p in path)
    if cause:
        message = str(cause)
    elif fault["type"] in _WANTED:
        message = f"expected {_WANTED[fault['type']]}, not {brief(fault['input'])}"
    else:
        message = "this key is required" if fault["type"] == "missing" else fault["msg"]
    return InputError(f"{place.removeprefix('.')}: {message}" if place else message)
