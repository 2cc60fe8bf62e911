"""States the contract between a computation on a grid and the kernel that runs it.

Nearly all the work is a burst of plain steps, which each back end takes in its own way. Between
bursts the same JAX code, on either back end, looks at the grid and orders the next one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.program import Host, directly

Cells = tuple[Array, ...]


class GridState(NamedTuple):
    """Holds where one point stands between bursts."""

    cells: Cells
    order: Any  # for the next burst. Its `steps` says how many
    status: Array
    row: Array  # of the sample that is due now, or -1
    memory: Any


class Motion(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def burst(self, point: Point, cells: Cells, order: Any) -> Any:
        """Takes the steps in JAX. This is the reference that `simd` has its own code for."""

    def result(self, point: Point, cells: Cells, order: Any) -> Any:
        """Gives the shapes of what a burst makes of these shapes."""


@dataclass(frozen=True)
class GridProgram:
    """`finish` also serves to sample a point that is still running."""

    motion: Motion
    init: Callable[[Point], GridState]
    review: Callable[[Point, GridState, Any], GridState]  # given what a burst made of it
    finish: Callable[[Point, GridState], dict[str, Array]]
    samples: int = 0
    sampled: tuple[str, ...] = ()
    dropped: frozenset[str] = frozenset()  # results that nobody wants
    host: Host = directly
