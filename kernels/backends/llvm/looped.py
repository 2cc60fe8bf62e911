"""Holds large arrays, the loops over their elements, and the subscripts that those loops give.

An array lies in memory, or is a formula for any element, for a later loop to use. With a point in
each lane, a pass of a loop takes one element. A point that runs alone fills the lanes with
neighbouring elements.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.arrays import is_small
from sweepax.kernels.backends.llvm.lanes import (
    I64,
    INDEX,
    Builder,
    Cell,
    Index,
    Lanes,
    Memory,
    Unsupported,
    raw,
    span,
    stored,
    with_width,
)

_FEWEST = 4  # elements that are worth a vector
_SPARSE = 0.25  # the share of nonzeros below which a matrix is worth listing


@dataclass(frozen=True, eq=False)
class Counter:
    """Stands for a number that is known only when the code runs."""

    value: Index
    others: tuple[Index, ...] = ()  # in the lanes after the first, if they differ
    wide: bool = False  # those count up from it
    fresh: Lanes | None = None  # false in the lanes that repeat the pass before
    listed: tuple[np.ndarray, Subscript] | None = None  # its values, and which of them it has

    def lane(self, lane: int) -> Index:
        if self.others and lane:
            return self.others[lane - 1]
        return self.value + lane if self.wide else self.value


@dataclass(frozen=True)
class Subscript:
    """Stands for a constant, plus multiples of counters."""

    constant: int = 0
    terms: tuple[tuple[Counter, int], ...] = ()

    @classmethod
    def of(cls, value: Index) -> Subscript:
        return cls(0, ((Counter(value), 1),))

    @classmethod
    def each_of(cls, offsets: Lanes) -> list[Subscript]:
        b, vector = offsets.builder, offsets.value
        return [cls.of(Index(b, b.extract_element(vector, INDEX(k)))) for k in range(b.width)]

    def __add__(self, other: Subscript | int) -> Subscript:
        other = other if isinstance(other, Subscript) else Subscript(int(other))
        return Subscript(self.constant + other.constant, self.terms + other.terms)

    def __mul__(self, factor: int) -> Subscript:
        terms = tuple((counter, n * int(factor)) for counter, n in self.terms if factor)
        return Subscript(self.constant * int(factor), terms)

    @property
    def step(self) -> int | None:
        """Gives its change from one lane to the next, if that is always the same."""
        irregular = any(counter.others for counter, _ in self.terms)
        return None if irregular else sum(n for counter, n in self.terms if counter.wide)

    @property
    def first(self) -> Index | int:
        """Gives its value in the first lane."""
        total: Index | int = self.constant
        for counter, n in self.terms:
            total = counter.value * n + total
        return total

    def lane(self, lane: int) -> Subscript:
        terms = tuple((Counter(counter.lane(lane)), n) for counter, n in self.terms)
        return Subscript(self.constant, terms)

    def lanes(self, builder: Builder) -> Lanes:
        return builder.vector_of((raw(self.lane(k).first) for k in range(builder.width)), I64)


Subscripts = tuple[Subscript, ...]


def strides_of(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def flattened(at: Subscripts, strides: Sequence[int]) -> Subscript:
    return sum((i * stride for i, stride in zip(at, strides, strict=True)), Subscript())


def width_for(builder: Builder, shape: Sequence[int]) -> int:
    """Gives the number of lanes in a wide loop over `shape`."""
    length = next((n for n in reversed(shape) if n > 1), 1)
    if builder.width > 1 or length < _FEWEST:
        return builder.width
    return min(builder.workspace.layout.across, 1 << int(length).bit_length() - 1)


@contextmanager
def loops(builder: Builder, shape: Sequence[int], wide: bool = True) -> Iterator[Subscripts]:
    """Loops over the subscripts of `shape`. If it is `wide`, some elements may come twice."""
    last = max((axis for axis, n in enumerate(shape) if n > 1), default=-1)
    width = width_for(builder, shape) if wide else builder.width
    with ExitStack() as stack:
        at = tuple(
            stack.enter_context(_axis(builder, n, width if axis == last else builder.width))
            for axis, n in enumerate(shape)
        )
        with one_pass(builder):
            yield at


@contextmanager
def one_pass(builder: Builder) -> Iterator[None]:
    """Opens a scope within which an element is worked out only once."""
    outer, builder.workspace.known = builder.workspace.known, {}
    yield
    builder.workspace.known = outer


@contextmanager
def _axis(builder: Builder, length: int, width: int) -> Iterator[Subscript]:
    if length == 1:
        yield Subscript()
    elif width == builder.width:
        with span(builder, 0, length) as i:
            yield Subscript.of(i)
    else:  # the last vector overlaps the one before, which spares a second loop for the rest
        with span(builder, 0, length, width) as i, with_width(builder, width):
            start = i.at_most(length - width) if length % width else i
            fresh = start.onwards() >= i.lanes() if length % width else None
            yield Subscript(0, ((Counter(start, wide=True, fresh=fresh), 1),))


Put = Callable[[Subscripts, Lanes], None]


@dataclass(eq=False)
class Looped:
    builder: Builder
    shape: tuple[int, ...]
    dtype: np.dtype
    element: Callable[[Subscripts], Lanes] = field(repr=False)
    cost: float = 0  # instructions for an element
    depth: int = 0  # of its formula
    source: int = 1  # elements in the largest array that it reads, constants aside
    support: np.ndarray | None = None  # where it may be other than zero, if that is seldom
    cuts: tuple[int, ...] = ()  # along the last axis, at which its formula changes

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def at(self, at: Subscripts) -> Lanes:
        known = self.builder.workspace.known
        if (self, at) not in known:
            known[self, at] = self.element(at)
        return known[self, at]

    def write(self, put: Put) -> None:
        if not self.cuts:
            with loops(self.builder, self.shape) as at:
                put(at, self.at(at))
            return
        # A loop for each stretch, whose subscripts have its start as their constant.
        with loops(self.builder, self.shape[:-1], wide=False) as row:
            for start, end in pairwise((0, *self.cuts, self.shape[-1])):
                with loops(self.builder, (end - start,)) as (k,):
                    put((*row, k + start), self.at((*row, k + start)))


class Stored(Looped):
    """Keeps elements in order, a `pitch` apart. Constants have none, as all lanes share them."""

    def __init__(self, memory: Memory, shape: Sequence[int], dtype: np.dtype, pitch: int) -> None:
        self.builder, self.shape, self.dtype = memory.builder, tuple(shape), dtype
        self.memory, self.pitch, self.source = memory, pitch, self.size
        self.keeps: Any = None  # what must not be freed while this is in use

    @classmethod
    def new(cls, builder: Builder, shape: Sequence[int], dtype: np.dtype) -> Stored:
        space = workspace(builder, shape)
        return cls(space.allocate(math.prod(shape), dtype), shape, dtype, space.layout.slots)

    def alike(self, memory: Memory, shape: Sequence[int]) -> Stored:
        """Gives an array that is laid out as this one is."""
        return type(self)(memory, shape, self.dtype, self.pitch)

    def element(self, at: Subscripts) -> Lanes:
        return self.load(flattened(at, strides_of(self.shape)))

    def put(self, at: Subscripts, value: Lanes) -> None:
        self.store(flattened(at, strides_of(self.shape)), value)

    def put_window(self, corners: Sequence[Subscript], part: Value, strides: Sequence[int]) -> None:
        """Writes `part` from each lane's own corner on."""

        def put(at: Subscripts, value: Lanes) -> None:
            places = [corner + flattened(at, strides) for corner in corners]
            self.store_each(places, value) if places[1:] else self.store(places[0], value)

        write(self.builder, part, put)

    def load(self, place: Subscript) -> Lanes:
        if self._is_vector(place):
            return self._cell(place).get()
        if place.step == 0:
            return self.memory.splat(place.first).astype(self.dtype)
        return self.load_each([place.lane(lane) for lane in range(self.builder.width)])

    def store(self, place: Subscript, value: Lanes) -> None:
        if self._is_vector(place):
            self._cell(place).set(value)
        else:
            self.store_each([place.lane(lane) for lane in range(self.builder.width)], value)

    def load_each(self, places: Sequence[Subscript]) -> Lanes:
        """Loads from another place for each lane."""
        loads = (self.builder.load(self.address(x, lane)) for lane, x in enumerate(places))
        return self.builder.vector_of(loads, stored(self.dtype)).astype(self.dtype)

    def store_each(self, places: Sequence[Subscript], value: Lanes) -> None:
        b, vector = self.builder, value.astype(stored(self.dtype)).value
        for lane, place in enumerate(places):
            b.store(b.extract_element(vector, INDEX(lane)), self.address(place, lane))

    def address(self, place: Subscript, lane: Any = 0) -> ir.Value:
        offset = place.first * self.pitch + lane if self.pitch > 1 else place.first
        return (self.memory + offset).address

    def fill(self, value: Value, where: Lanes | None = None) -> Stored:
        """Sets every element from `value`, which must not read this array."""

        def masked(at: Subscripts, new: Lanes) -> None:
            self.put(at, where.where(new, self.element(at)) if where else new)

        write(self.builder, value, masked if self.builder.width > 1 else self.put)
        return self

    def _is_vector(self, place: Subscript) -> bool:
        return self.pitch > 1 or place.step == 1 or self.builder.width == 1

    def _cell(self, place: Subscript) -> Cell:
        return Cell(self.builder, self.dtype, self.address(place))


class Pieces(Looped):
    """Holds parts that are written side by side, straight to where the whole is wanted."""

    def __init__(
        self, builder: Builder, shape: Sequence[int], dtype: np.dtype, parts: Callable[[Put], None]
    ) -> None:
        self.builder, self.shape, self.dtype = builder, tuple(shape), dtype
        self.parts, self.cost, self.source = parts, math.inf, self.size

    def write(self, put: Put) -> None:
        self.parts(put)


Value = Any
"""A value is a `Looped`, or a NumPy array: of `Lanes` if it is small, or of plain numbers."""


def workspace(builder: Builder, shape: Sequence[int]) -> Any:
    if builder.workspace is None:
        raise Unsupported(f"an array of {math.prod(shape):,} elements")
    return builder.workspace


def is_constant(x: Value) -> bool:
    return isinstance(x, np.ndarray) and x.dtype != object


def dtype_of(x: Value) -> np.dtype:
    return x.flat[0].dtype if x.dtype == object else x.dtype


def looped(b: Builder, x: Value) -> Looped:
    """Gives a value in a form whose elements a loop can read."""
    if isinstance(x, Looped):
        return in_memory(b, x) if isinstance(x, Pieces) or x.cuts else x
    if is_constant(x):
        return _constant(b, x)
    if x.size > 1:
        return in_memory(b, x)
    return Looped(b, x.shape, dtype_of(x), lambda at: _widened(x.item()))


def in_memory(b: Builder, x: Value) -> Stored:
    if is_constant(x):
        return Stored(workspace(b, x.shape).table(x), x.shape, x.dtype, 0)
    return x if isinstance(x, Stored) else copied(b, x)


def copied(b: Builder, x: Value) -> Stored:
    return Stored.new(b, x.shape, dtype_of(x)).fill(x)


def write(b: Builder, x: Value, put: Put) -> None:
    if isinstance(x, np.ndarray) and x.dtype == object:
        for at in np.ndindex(x.shape):
            put(tuple(map(Subscript, at)), x.item(at))
    elif x.size:
        (x if isinstance(x, Looped) else looped(b, x)).write(put)


def settled(b: Builder, x: Value) -> Value:
    """Unrolls a value, if it is small."""
    if not isinstance(x, Looped) or not is_small(x.shape):
        return x
    x = looped(b, x)
    with one_pass(b):
        elements = [x.at(tuple(map(Subscript, at))) for at in np.ndindex(x.shape)]
    return np.array(elements, object).reshape(x.shape)


def _widened(x: Lanes) -> Lanes:
    b = x.builder
    if x.value.type.count == b.width:
        return x
    return b.splat(b.extract_element(x.value, INDEX(0)), x.dtype)


def _constant(b: Builder, x: np.ndarray) -> Looped:
    core = x[(*(slice(None) if stride else slice(1) for stride in x.strides), ...)]  # unbroadcast
    if core.size == 1:
        return Looped(b, x.shape, x.dtype, lambda at: b.constant(core.item(), x.dtype))
    constants = workspace(b, x.shape).constants
    strides = [s * (n > 1) for s, n in zip(strides_of(core.shape), core.shape, strict=True)]

    def element(at: Subscripts) -> Lanes:
        place = flattened(at, strides)
        lists = [(counter.listed, n) for counter, n in place.terms if counter.listed]
        if not lists or len(lists) < len(place.terms):
            return in_memory(b, core).load(place)
        # A loop over a sparse matrix reads only some elements, which are laid side by side.
        key = place.constant, *(n for _, n in lists)
        wanted = constants.derived(
            key,
            lambda: core.flat[place.constant + sum(values * n for (values, _), n in lists)],
            *(core, *(values for (values, _), _ in lists)),
        )
        return in_memory(b, wanted).load(lists[0][0][1])

    def nonzeros() -> np.ndarray | None:
        sparse = core.ndim > 1 and np.count_nonzero(core) < _SPARSE * core.size
        return np.broadcast_to(core != 0, x.shape) if sparse else None

    return Looped(b, x.shape, x.dtype, element, support=constants.derived("support", nonzeros, x))
