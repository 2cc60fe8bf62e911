"""A model as the numerics see it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.angles import Angles
from sweepax.kernels.context import Point

Tree = TypeVar("Tree")

Vector = tuple[Array, ...]
"""One array a state. Numbers stay in registers, and an array of many goes through memory."""

Shapes = tuple[tuple[int, ...], ...]

White = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each white noise. A right-hand side finds its value in the point."""

Quantity = Callable[[Point, Array, Vector], Array]
"""A number that follows from the time and the state."""


class Trigger(Enum):
    ZERO = auto()  # its signal passes zero
    TURN = auto()  # its signal's rate does, as at a maximum
    CONDITION = auto()  # its signal turns true
    TIME = auto()  # its schedule says so


class Deferral(NamedTuple):
    """A deferral parts an event's trigger from its reset, by a time or by other events' resets."""

    capture: Callable[[Point, Array, Vector], Vector]  # numbers that are noted at the trigger
    captures: int  # how many. Its reset takes them as a further argument
    room: int  # for firings that wait at once
    delay: Quantity | None = None
    priority: Quantity | None = None  # the highest goes first, and one that has none goes last
    shuffle: bool = False  # whether a tie in priority is settled at random
    persistent: bool = True  # or else it is called off when its condition turns false


class Event(NamedTuple):
    """A section and an analysis's stop are events too, which aren't counted among the model's."""

    trigger: Trigger
    signal: Quantity | None = None
    direction: int = 0  # 1 for upwards, -1 for downwards, 0 for both
    stop: bool = False
    reset: Callable[..., Vector] | None = None  # of a point, a time and the states
    schedule: Any = None  # its `Times`
    counted: bool = True
    chain: bool = False  # whether another's reset fires it, by carrying its signal across zero
    at_start: bool = True  # whether a condition that holds at the start fires it
    deferral: Deferral | None = None


class Bound(NamedTuple):
    """A bound is a level that the elements of one state don't pass. NaN stands for none."""

    state: int
    level: Any
    side: Any  # 1 if the state lies above it, and -1 if below
    firm: bool = True  # or else it holds only while the equations themselves keep to it

    def distance(self, x: Array) -> Array:
        return self.side * (x - self.level)

    def clip(self, x: Array) -> Array:
        return jnp.where(self.distance(x) < 0, self.level, x)


@dataclass(frozen=True)
class System:
    start: Callable[[Point], Vector]
    rhs: Callable[[Point, Array, Vector], Vector]  # dy/dt, or a map's next state
    observe: Callable[[Point, Array, Vector], dict[str, Array]]  # the states and outputs by name
    admits: Callable[[Point, Vector], Array]  # whether the model's requirements hold at the start
    nonnegative: tuple[bool, ...]
    autonomous: bool
    discrete: bool = False  # a map, whose time counts iterations
    angles: Angles = ()
    guess: Callable[[Point], Vector] | None = None  # of an equilibrium
    events: tuple[Event, ...] = ()
    tangents: int = 0  # how many of the last states belong to tangent vectors
    event_rate: bool = False  # whether to give that result, after a transient
    switched: Any = None  # a `Switched`, if it has switches or events
    shapes: Shapes = ()  # of the states. By default each is a number
    names: tuple[str, ...] = ()  # of what it observes, the states first
    white: White = ()
    stratonovich: bool = False  # how that is to be read, if not as Itô's
    delays: Any = None  # its `Delays`, if its last states are delayed values
    watch: Any = None  # gives quantities by key, whose course through each step is wanted
    observers: Mapping[str, Any] = field(default_factory=dict)  # each is made from its stepper
    project: Callable[[Point, Array, Vector], Vector] | None = None  # onto its constraints
    reactions: Any = None  # its `Reactions`, if it is a jump process
    timing: Any = None  # and then its `Timing`
    bounds: tuple[Bound, ...] = ()  # other than the zero of a nonnegative state
    roots: Callable[[Point], list[Bound]] | None = None  # at which a root in its noise vanishes

    def __post_init__(self) -> None:
        object.__setattr__(self, "shapes", self.shapes or ((),) * len(self.nonnegative))

    @property
    def dimension(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def rough(self) -> bool:
        """Tells whether it has no smooth path between its steps, being a map or random."""
        return self.discrete or bool(self.white or self.reactions)

    @property
    def is_bounded(self) -> bool:
        return any(self.nonnegative) or bool(self.bounds)

    @property
    def guarded(self) -> list[int]:
        """Gives the indices of the nonnegative states."""
        return [i for i, bounded in enumerate(self.nonnegative) if bounded]

    def clip(self, y: Vector) -> Vector:
        pairs = zip(y, self.nonnegative, strict=True)
        return clipped(self.bounds, tuple(larger(0, x) if bounded else x for x, bounded in pairs))

    def accepts(self, point: Point, y: Vector) -> Array:
        """Tells whether a run can start from `y`."""
        valid = all_finite(y) & self.admits(point, y)
        for x, bounded in zip(y, self.nonnegative, strict=True):
            valid &= (x >= 0).all() if bounded else True
        for bound in self.bounds:
            valid &= ~(bound.distance(y[bound.state]) < 0).any()
        return valid

    def leaving(self, y: Vector, slope: Vector) -> dict[int, Array]:
        """Tells which states are on one of the `bounds`, with a slope that leads out."""
        found: dict[int, Array] = {}
        for bound in self.bounds:
            i = bound.state
            leaves = (bound.distance(y[i]) <= 0) & (bound.side * slope[i] < 0)
            found[i] = leaves | found.get(i, False)
        return found


def clipped(bounds: Iterable[Bound], y: Vector) -> Vector:
    for bound in bounds:
        y = replaced(y, bound.state, bound.clip(y[bound.state]))
    return y


def replaced(y: Vector, index: int, x: Array) -> Vector:
    return (*y[:index], x, *y[index + 1 :])


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def larger(a: Array | float, b: Array | float) -> Array:
    """Takes the maximum in one instruction. Unlike `jnp.maximum`, it passes on only `b`'s NaN."""
    return jnp.where(a > b, a, b)


def smaller(a: Array | float, b: Array | float) -> Array:
    """Takes the minimum in one instruction. It passes on a NaN only from `b`."""
    return jnp.where(a < b, a, b)


def total(terms: Iterable[Array]) -> Array:
    """Adds up without the `0 +` that IEEE arithmetic forbids a compiler to drop."""
    return reduce(jnp.add, terms)


def polynomial(terms: Sequence[Any], x: Any) -> Any:
    """The constant term comes first."""
    return terms[0] + x * polynomial(terms[1:], x) if len(terms) > 1 else terms[0]


def summed(vector: Iterable[Array]) -> Array:
    """Adds up all the elements."""
    return total(x.sum() if x.ndim else x for x in vector)


def greatest(vector: Iterable[Array]) -> Array:
    return reduce(larger, (x.max() if x.ndim else x for x in vector))


def least(vector: Iterable[Array]) -> Array:
    return reduce(smaller, (x.min() if x.ndim else x for x in vector))


def largest(vector: Vector) -> Array:
    """Gives the maximum norm of a finite vector."""
    return greatest(map(jnp.abs, vector))


def every(conditions: Iterable[Array]) -> Array:
    return reduce(jnp.logical_and, (x.all() if x.ndim else x for x in conditions))


def some(conditions: Iterable[Array]) -> Array:
    return reduce(jnp.logical_or, (x.any() if x.ndim else x for x in conditions))


def all_finite(vector: Vector) -> Array:
    return reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in vector))


def dot(a: Vector, b: Vector) -> Array:
    return summed(map(jnp.multiply, a, b))


def zero_like(y: Vector) -> Array:
    """Gives one zero, of the states' type."""
    return jnp.zeros((), y[0].dtype)


def shapes_of(vector: Vector) -> Shapes:
    return tuple(x.shape for x in vector)


def places(shapes: Shapes) -> list[slice]:
    """Finds each state among the elements of all."""
    ends = list(accumulate(map(math.prod, shapes)))
    return list(map(slice, [0, *ends], ends))


def counted(vector: Vector) -> list[Any]:
    """Numbers each element, among those of all the states."""
    size = sum(x.size for x in vector)
    numbers = unflatten(np.arange(size, dtype=vector[0].dtype), shapes_of(vector))
    return [x if x.ndim else int(x) for x in numbers]


def flatten(vector: Iterable[Array], kept: int = 0) -> Array:
    """Lays all the elements along one axis, after the first `kept` axes."""
    vector = tuple(vector)
    if all(x.ndim == kept for x in vector):
        return jnp.stack(vector, kept)
    return jnp.concatenate([x.reshape(*x.shape[:kept], -1) for x in vector], kept)


def unflatten(flat: Any, shapes: Shapes) -> Vector:
    """Gives the states that lie along the last axis of a JAX or NumPy array."""
    parts = zip(places(shapes), shapes, strict=True)
    return tuple(flat[..., at].reshape((*flat.shape[:-1], *shape)) for at, shape in parts)


def choose(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), a, b)
