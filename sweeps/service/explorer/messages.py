"""Defines what the page asks, and what it is told. A place is an index along a dimension."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field, FiniteFloat, NonNegativeInt

Places = dict[str, NonNegativeInt]
Ends = tuple[FiniteFloat, FiniteFloat]
Box = dict[str, Ends]  # by coordinate
Kind = Literal["map", "scatter", "lines", "dots", "value"]
Packed = str  # an array's bytes, row after row, in base 64


class Choice(BaseModel):
    """Whatever is left out is as `sweepax.plot` has it."""

    variable: str | None = None
    axes: Annotated[list[str], Field(max_length=2)] = []
    lines: bool | None = None  # whether a second axis gives a line for each value, or a map
    at: Places = {}
    window: Box | None = None
    log: bool | None = None
    limits: Ends | None = None
    mean: bool | None = None  # of the seeds, where that means something


class Coordinate(BaseModel):
    """Holds some of a coordinate's values, in order."""

    name: str
    dim: str
    label: str
    places: list[int]
    values: list[float]
    labels: list[str] | None  # if its values only number these
    words: list[str] | None  # to show in place of its values
    whole: bool
    swept: bool
    log: bool = False
    range: Ends | None = None
    edges: list[float] = []  # of a map's cells


class Shading(BaseModel):
    """Holds the colour of each cell, and the bar or the legend that explains the colours."""

    shades: Packed  # places in the palette. A pending cell's is beyond its end
    palette: list[str]
    bar: list[str] = []  # evenly spaced from 0 to 1
    ticks: list[tuple[float, str]] = []
    legend: list[tuple[str, str]] = []


class Slice(BaseModel):
    kind: Kind
    variable: str
    label: str
    variables: list[str]
    stored: bool  # and not an expression
    across: list[str]  # the choices for each axis
    up: list[str]
    axes: list[Coordinate]
    sliders: list[Coordinate]
    at: Places
    window: Box
    values: Packed  # a row for each value of the second axis. A scatter has one row
    status: Packed
    band: list[Packed]  # below and above a mean
    statuses: list[str]  # by code
    words: dict[int, str] | None  # for values that are codes
    mean: bool | None  # None if it can't be taken
    loose: bool  # its points aren't to be joined
    square: bool  # its axes are space
    own_picture: bool  # its analysis draws more than lines and maps
    notes: list[str]
    log: bool = False
    limits: Ends | None = None  # of the scale, unless the values are codes
    range: Ends | None = None  # of the upright axis of lines and dots
    centre: float | None = None
    pens: list[tuple[str, str]] = []  # each line's colour and dashes
    shading: Shading | None = None


class Point(BaseModel):
    at: Places
    variable: str = ""  # whose picture was clicked on


class Inspection(BaseModel):
    words: str
    picture: str  # a PNG, in base 64
    notices: list[str] = []


class Region(BaseModel):
    """A region is to be swept with `factor` times as many points along each side."""

    box: Annotated[Box, Field(min_length=1, max_length=2)]
    at: Places = {}
    keep: list[str] = []  # axes that stay as they are. The others are fixed where they are `at`
    factor: Annotated[int, Field(ge=2, le=1000)] | None = None


class Finer(BaseModel):
    factor: int
    points: int
    words: str
