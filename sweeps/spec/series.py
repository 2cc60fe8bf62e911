"""One of `model.tables`: its keys, and the range or the period that its rows imply."""

from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from sweepax.errors import InputError, brief
from sweepax.expressions.parser import constant
from sweepax.spec.design import digest
from sweepax.spec.listed import recorded
from sweepax.spec.values import BadKey, TableFile, number, one_of

DAY = np.timedelta64(1, "D")
_CYCLES = (7, 12, 24, 52, 365)  # rows that make a week, a year or a day, with none to spare


def in_words(moment: Any) -> str:
    return str(np.datetime_as_string(moment, "auto"))


def following(dates: np.ndarray) -> Any:
    """The next of dates that are whole months apart, as the first or last days of months are."""
    for shift in (0 * DAY, DAY):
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
    """Once it is loaded, `x` and `y` are NumPy arrays."""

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
        """With the keys that `changes` gives. Lists take the place of a file."""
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
        return (self.x - self.x[0]) / DAY if self.is_dated else self.x

    @property
    def fingerprint(self) -> str:
        return digest({"x": self.places, "y": self.y})

    @property
    def next_place(self) -> float | None:
        """Where one more row would be, if they are evenly spaced."""
        if self.is_dated and (after := following(self.x)) is not None:
            return float((after - self.x[0]) / DAY)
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
        """A short one keeps its values."""
        keys: dict[str, Any] = {"interpolate": self.interpolate, "periodic": self.period or False}
        if isinstance(y := recorded(self.y), list):
            keys |= {"x": [*map(in_words, self.x)] if self.is_dated else self.x.tolist(), "y": y}
        return keys | {"digest": self.fingerprint}
