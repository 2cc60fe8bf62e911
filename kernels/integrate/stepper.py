"""Where a run is, and what an analysis needs of whatever moves it through time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import Angles, embed
from sweepax.kernels.context import ABSENT, Piece, Point
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Tree, Vector, eps

if TYPE_CHECKING:
    from sweepax.kernels.integrate.delays.history import Past
    from sweepax.kernels.integrate.events.signals import Search
    from sweepax.kernels.integrate.wrapping import Turns

Dense = Callable[[Point, Array], Vector]
"""Gives the states at a time within a step. It is a `jax.tree_util.Partial`, and so a pytree."""


class Happenings(NamedTuple):
    """Each vector has an element for every event that is counted."""

    jumping: Array  # the next step has no length, and makes a jump
    section: Array  # the latest jump was at a section
    counts: Vector
    late: Array | None  # their sum since the transient
    on_zero: Vector  # it didn't fire, since its signal started on zero
    passed_over: Vector  # it didn't fire, since a reset carried its signal across
    recrossed: Vector = ()  # it left a noisy path on its boundary, which that crosses without end

    @classmethod
    def none(cls, system: System, point: Point) -> "Happenings":
        no, zero, count = (
            jnp.asarray(False),
            jnp.zeros((), int),
            sum(e.counted for e in system.events),
        )
        late = zero if system.event_rate and point.transient is not None else None
        return cls(~no, no, (zero,) * count, late, (no,) * count, (no,) * count)


class Position(NamedTuple):
    t: Array
    y: Vector
    slope: Vector  # dy/dt at (t, y), or a map's latest change
    steps: Array  # rejected steps count too
    status: Array  # PENDING while it can go on
    memory: Any = ()  # the step controller's own
    floor: Vector = ()  # the error allowed in each state beyond `noise`, if no atol is given
    piece: Piece = ABSENT  # if the run has breakpoints
    happened: Happenings = ABSENT  # if the system has events or switches in states
    search: "Search" = ABSENT  # for their crossings, in a flow without noise
    turns: "Turns" = ABSENT  # that have been taken out of the angles
    past: "Past" = ABSENT  # if a flow has delays
    observed: tuple[Any, ...] = ()  # what each of the run's observers remembers
    measured: dict[str, Any] = ABSENT  # and what those of its system do


class Step(NamedTuple):
    """A step that was rejected, or that made a jump, ends at the time at which it began."""

    start: Position
    end: Position
    dense: Callable[[], Dense] = ABSENT  # a map or a noisy flow has nothing between its steps


class Stepper(ABC):
    system: System
    adaptive = False  # whether its steps keep to a tolerance

    @abstractmethod
    def init(self, point: Point) -> Position: ...

    @abstractmethod
    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        """Tries one step, not beyond `t_stop`. With `dense`, its interpolant may be read."""

    def still(self, at: Position) -> Step:
        """Gives a step of no length, with the form of any other."""
        return Step(at, at)

    def leap(self, point: Point, start: Position, t_stop: Array) -> Position:
        """Takes any steps short of `t_stop` that can be had cheaply because nothing sees them."""
        return start

    def refresh(self, point: Point, at: Position) -> Position:
        """Works out the slope again, after a change of state."""
        return at

    def turned(self, point: Point, at: Position, y: Vector) -> Position:
        """Moves to states that differ only by whole turns of angles."""
        return at._replace(y=y)

    def noise(self, point: Point, size: Array) -> Array:
        """Gives the error that a step may make in a state of this size."""
        return 8 * eps(size) * size


class Wrapper(Stepper):
    """A wrapper adds something to the steps of another stepper."""

    def __init__(self, inner: Stepper) -> None:
        self.inner, self.system, self.adaptive = inner, inner.system, inner.adaptive

    def still(self, at: Position) -> Step:
        return self.inner.still(at)

    def noise(self, point: Point, size: Array) -> Array:
        return self.inner.noise(point, size)


def within(point: Point, at: Position) -> Point:
    """Gives the point as a step from `at` sees it: with its piece of time, and its modes."""
    return replace(point, piece=at.piece, held=at.search and at.search.held)


def state_noise(stepper: Stepper, point: Point, at: Position, sizes: Vector) -> Vector:
    """Gives the error that a step from `at` may make in each state, were it of this size."""
    noise = tuple(stepper.noise(point, size) for size in sizes)
    # A state at rest rattles by some tens of floors, and a floor changes from step to step.
    return tuple(x + 32 * y for x, y in zip(noise, at.floor, strict=True)) if at.floor else noise


def floor_of(function: Callable[[Point, Array, Vector], Tree], point: Point, at: Position) -> Tree:
    """Carries `floor` and rounding into a function of the states. It is 0 if atol is given."""
    if not at.floor:
        return jax.tree.map(jnp.zeros_like, function(point, at.t, at.y))
    rtol = point.rtol
    sizes = tuple(jnp.abs(x) + below * (1 / rtol) for x, below in zip(at.y, at.floor, strict=True))
    magnitudes = measure(function, point, at.t, at.y, sizes).magnitudes
    return jax.tree.map(lambda magnitude: 0.01 * rtol * magnitude, magnitudes)


def embedded(angles: Angles, at: Position) -> Position:
    """Puts the state in coordinates that have no cut, in which distances can be measured."""
    floor = at.floor and (*at.floor, *(at.floor[a.state] for a in angles))
    return at._replace(y=embed(angles, at.y), floor=floor)


def is_jumping(at: Position) -> Array:
    """Tells whether the state at this time is still to change, and so shouldn't be read."""
    return at.happened.jumping if at.happened else jnp.asarray(False)


def first_status(*cases: tuple[Array, Status], otherwise: Array | None = None) -> Array:
    """Gives the status of the first case that holds; failing all, `otherwise` or PENDING."""
    status = jnp.zeros((), int) if otherwise is None else otherwise
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status
