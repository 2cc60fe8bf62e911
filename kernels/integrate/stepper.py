"""What an analysis needs of whatever moves a system through time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.angles import Angles, embed
from sweepax.kernels.jaxpr.magnitudes import measure
from sweepax.kernels.program import Point
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Tree, Vector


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
        late = zero if system.event_rate and "analysis.transient" in point else None
        return cls(~no, no, (zero,) * count, late, (no,) * count, (no,) * count)


class Position(NamedTuple):
    t: Array
    y: Vector
    slope: Vector  # dy/dt at (t, y), or a map's latest change
    steps: Array  # rejected steps count too
    status: Array  # PENDING while it can go on
    memory: Any = ()  # the stepper's own
    happened: Any = None  # `Happenings`, if the system has events or switches in states
    floor: Vector = ()  # the error allowed in each state beyond `noise`, if no atol is given
    turns: Any = ()  # that have been taken out of the angles
    past: Any = ()  # a `Past`, if a flow has delays


class Stepper(Protocol):
    @property
    def system(self) -> System: ...

    def init(self, point: Point) -> Position: ...

    def step(
        self, point: Point, position: Position, t_stop: Array, forced: Array | bool = False
    ) -> Position:
        """Try one step, not beyond `t_stop`. A rejected step leaves `t` and `y` as they were.

        A `forced` step is never rejected: it is part of one that has been accepted.
        """

    def refresh(self, point: Point, position: Position) -> Position:
        """Work out the slope again, after a change of state."""

    def within(self, point: Point, position: Position) -> Point:
        """The point as a step from `position` sees it: with its piece of time, and its modes."""

    def noise(self, point: Point, size: Array) -> Array:
        """The error that a step may make in a state of this size."""


def state_noise(stepper: Stepper, point: Point, at: Position, sizes: Vector) -> Vector:
    """The error that a step from `at` may make in each state, were it of this size."""
    noise = tuple(stepper.noise(point, size) for size in sizes)
    # A state at rest rattles by some tens of floors, and a floor changes from step to step.
    return tuple(x + 32 * y for x, y in zip(noise, at.floor, strict=True)) if at.floor else noise


def floor_of(function: Callable[[Point, Array, Vector], Tree], point: Point, at: Position) -> Tree:
    """What `floor` and rounding come to in a function of the states. It is 0 if atol is given."""
    if not at.floor:
        return jax.tree.map(jnp.zeros_like, function(point, at.t, at.y))
    rtol = point["solver.rtol"]
    sizes = tuple(jnp.abs(x) + below * (1 / rtol) for x, below in zip(at.y, at.floor, strict=True))
    magnitudes = measure(function, point, at.t, at.y, sizes).magnitudes
    return jax.tree.map(lambda magnitude: 0.01 * rtol * magnitude, magnitudes)


def embedded(angles: Angles, at: Position) -> Position:
    """With the state in coordinates that have no cut, in which distances can be measured."""
    floor = at.floor and (*at.floor, *(at.floor[a.state] for a in angles))
    return at._replace(y=embed(angles, at.y), floor=floor)


def is_jumping(at: Position) -> Array:
    """Whether the state at this time is still to change, so that nothing should be read off it."""
    return at.happened.jumping if at.happened else jnp.asarray(False)


def with_rate(function: Callable[[Array, Vector], Tree], at: Position) -> tuple[Tree, Tree]:
    """A function of time and state, and how fast it changes along a flow."""
    return jax.jvp(function, (at.t, at.y), (jnp.ones_like(at.t), at.slope))


def first_status(*cases: tuple[Array, Status], otherwise: Array | None = None) -> Array:
    """The status of the first case that holds; failing all, `otherwise` or PENDING."""
    status = jnp.zeros((), int) if otherwise is None else otherwise
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status
