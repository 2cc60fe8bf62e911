"""What a program is given for one point: its numbers, its settings, and the context of a step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
from jax import Array

ABSENT: Any = None
"""The default of a typed field that only some kinds of run have."""


class Piece(NamedTuple):
    """A piece is the time from one breakpoint to the next. Equations see no time outside it."""

    first: Array
    end: Array


class Held(NamedTuple):
    """The switches are held in these modes through a step. Each array has one for every signal."""

    modes: Array
    other: Array  # on the far side of a switch that the motion slides along. Otherwise the same
    normal: Array  # for one switch of each such surface: ±1, as it rises or falls towards `modes`
    surface: Array = ABSENT  # a number that the switches of one surface share, if there are several


class Stiffness(Enum):
    """This says what a kernel does about stiffness, if its method is automatic."""

    IGNORED = auto()
    WATCHED = auto()  # it gives up a stiff run
    FOLLOWED = auto()  # it changes between explicit and implicit steps


def _setting(name: str) -> Any:
    return property(lambda point: point.numbers.get(name))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Point(Mapping[str, Array]):
    """A point maps names to numbers: parameters, starts and an analysis's keys.

    Its settings are attributes, which are None where the run has no such setting.
    """

    numbers: dict[str, Any]
    piece: Piece = ABSENT
    held: Held = ABSENT  # without it, each switch goes by its argument
    tape: Array = ABSENT  # of a run with delays, once it has begun. Its length is a power of two
    stiffness: Stiffness = field(default=Stiffness.IGNORED, metadata={"static": True})
    freed: bool = field(default=False, metadata={"static": True})  # a map's last bits are random

    t_end = _setting("t_end")
    transient = _setting("analysis.transient")
    max_steps = _setting("solver.max_steps")
    dt = _setting("solver.dt")  # 0 if the step is the solver's to choose
    max_dt = _setting("solver.max_dt")
    rtol = _setting("solver.rtol")
    atol = _setting("solver.atol")

    def __getitem__(self, name: str) -> Array:
        return self.numbers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    def __or__(self, numbers: Mapping[str, Any]) -> "Point":
        return replace(self, numbers={**self.numbers, **numbers})

    def during(self, piece: Piece) -> "Point":
        return replace(self, piece=piece)

    def holding(self, held: Held) -> "Point":
        return replace(self, held=held)

    def with_tape(self, tape: Array) -> "Point":
        return replace(self, tape=tape)
