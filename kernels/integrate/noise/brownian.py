"""Draws a point's Brownian path as it is walked.

For fixed steps, time is cut into equal cells, and a cell's increment follows from the point's key
and the cell's number alone. A step that covers part of a cell takes its share from a Brownian
bridge. So a path is the same at the cells' ends, wherever events or samples put the steps.

An automatic step draws its own increment, unless the path there is settled already. It is then read
from a virtual Brownian tree (Gaines and Lyons, SIAM J. Appl. Math. 57, 1997).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.system import Vector, White, choose, eps, larger, smaller

_BLUR = 4  # roundings of t. Times that are closer are one moment
_TOP = 60  # the tree of a whole path begins with the time from 0 to 2 to this power

SETTLED = "solver.settled"
"""In a point, 1 settles the whole path, which is then the same whatever the steps are."""


class Increments(NamedTuple):
    """Holds the noise over one step. Each vector has an element for every noise."""

    h: Array
    w: Vector
    area: Vector  # the mean height of the path above its chord
    sign: Vector  # ±1 at random, so that sums over pairs of noises cancel on average


class Path(NamedTuple):
    cell: Array  # its length
    tick: Array  # the cells that are behind
    part: Array  # the steps taken in this one
    gone: Array  # the time that they took
    ahead: Vector  # the increments over the rest of it

    @property
    def time(self) -> Array:
        """Gives the time as a product, since a running sum drifts."""
        return self.tick.astype(self.cell.dtype) * self.cell + self.gone


class Brownian(NamedTuple):
    """Normal numbers come in pairs: an increment and an area, or without `areas` two increments."""

    white: White
    point: Point
    areas: bool

    def first(self, cell: Array) -> Path:
        none = jnp.zeros((), int)
        ahead = (jnp.sqrt(cell) * x.first for x in self._drawn(none, none, cell))
        return Path(cell, none, none, 0 * cell, tuple(ahead))

    def walked(
        self, path: Path, t: Array, t_stop: Array, longest: Array
    ) -> tuple[Array, Increments, Path]:
        """Takes one step, and gives the time reached, its increments, and the path from there."""
        left = path.cell - path.gone
        h = jnp.where(left < 2 * longest, left / 2, longest)
        h = jnp.where(left <= 1.001 * longest, left, h)
        room, blur = t_stop - t, _BLUR * eps(t) * t_stop
        arrives = room <= h + blur
        h = jnp.where(room < h - blur, larger(room, 0), h)
        ends = h >= left

        # A cell's last step needs no bridge, so its number goes to the next cell's increment.
        tick, part = path.tick + ends, jnp.where(ends, 0, path.part + 1)
        drawn, share = self._drawn(tick, part, h), h / left
        spread = jnp.sqrt(jnp.where(ends, path.cell, h * (1 - share)))
        pairs = [(x, spread * z.first) for x, z in zip(path.ahead, drawn, strict=True)]
        w = tuple(jnp.where(ends, x, share * x + z) for x, z in pairs)
        ahead = (jnp.where(ends, z, x - dx) for (x, z), dx in zip(pairs, w, strict=True))

        onward = Path(path.cell, tick, part, jnp.where(ends, 0, path.gone + h), tuple(ahead))
        area = tuple(jnp.sqrt(h / 12) * x.second for x in drawn)
        signs = _signs(self.white, drawn)
        return jnp.where(arrives, t_stop, onward.time), Increments(h, w, area, signs), onward

    @property
    def stride(self) -> int:
        """Counts the cells that one pair of numbers serves."""
        return 1 if self.areas else 2

    def strode(self, path: Path) -> tuple[list[Increments], Path]:
        """Acts as `walked` for a stride of whole cells, from a multiple of it."""
        h, stride = path.cell, self.stride
        drawn = _draw(self.white, self.point, (path.tick >> (stride - 1)) + 1, 0, h)
        area = tuple(jnp.sqrt(h / 12) * x.second for x in drawn)
        *w, ahead = path.ahead, *(tuple(jnp.sqrt(h) * x[k] for x in drawn) for k in range(stride))
        steps = [Increments(h, x, area, _signs(self.white, drawn)) for x in w]
        return steps, path._replace(tick=path.tick + stride, ahead=ahead)

    def interrupted(self, path: Path, h: Array) -> Path:
        """Gives the path after part of a step, up to an event. What was drawn beyond it has told on
        the event's time, and is drawn afresh."""
        gone = jnp.minimum(path.gone + h, path.cell * (1 - eps(h)))
        drawn = self._drawn(path.tick, -1 - path.part, h)
        ahead = tuple(jnp.sqrt(path.cell - gone) * x.first for x in drawn)
        return path._replace(part=path.part + 1, gone=gone, ahead=ahead)

    def _drawn(self, tick: Array, part: Array, like: Array) -> list[random.Normals]:
        if self.areas:
            return _draw(self.white, self.point, tick, part, like)
        drawn = _draw(self.white, self.point, (tick + 1) >> 1, part, like)
        return [x._replace(first=jnp.where(tick & 1, x.first, x.second)) for x in drawn]


class Node(NamedTuple):
    """A node of the tree is a span of time, whose halves are its children."""

    start: Array
    end: Array
    before: Vector  # the path at its start
    change: Vector  # and over it
    depth: Array
    number: Array  # among those of that depth


class Tree(NamedTuple):
    """The path is settled within the `root`, and has been read up to a `time`."""

    root: Node
    time: Array
    value: Vector

    def settling(self, t: Array, end: Array, w: Vector, number: Array) -> "Tree":
        """Keeps the increment of a step that was rejected for it, so that no path is shunned."""
        zeros = tuple(map(jnp.zeros_like, w))
        root = Node(t, end, zeros, w, jnp.full_like(self.root.depth, 2**16), number)
        return choose(self.time < self.root.end, self, Tree(root, t, zeros))


class Refinable(NamedTuple):
    """Gives the path over steps of any length."""

    white: White
    point: Point

    def first(self, t: Array) -> Tree:
        none, t_end = jnp.zeros((), int), self.point.t_end
        settled = self.point.get(SETTLED, 0) > 0
        whole = tuple(2.0 ** (_TOP / 2) * x.first for x in self._drawn(none, none - 1, t))
        zeros = tuple(map(jnp.zeros_like, whole))
        top = Node(t, jnp.where(settled, t + 2.0**_TOP, t), zeros, whole, none, none)
        return Tree(self._descended(top, t_end, 2 * t_end), t, zeros)

    def walked(
        self, tree: Tree, t: Array, t_stop: Array, longest: Array, steps: Array
    ) -> tuple[Array, Increments, Tree]:
        """Takes one step, and gives the time reached, its increments, and the tree from there."""
        room = t_stop - t
        end = jnp.where(room <= 1.001 * longest, t_stop, t + smaller(room / 2, longest))
        end = larger(end, t)

        def read() -> tuple[Array, Vector]:
            """To end on a node not much shorter than the step spares most of the descent."""
            root, beyond = tree.root, end >= tree.root.end
            length = jnp.where(beyond, jnp.inf, jnp.where(end < t_stop, (end - t) / 4, 0))
            node = self._descended(root, end, length)
            found = jnp.where(end < t_stop, node.start, end), node.before
            found = choose(found[0] > tree.time, found, (end, tree.value))
            return choose(beyond, (root.end, root.change), found)

        # After an event, the path is free until the end of the step in which that was found.
        reads = (tree.time < tree.root.end) & (end > tree.time)
        end, value = rarely(reads, read, (end, tree.value), cheap=False)
        h, free = end - t, jnp.where(reads, larger(tree.time, t), end) - t
        drawn = _draw(self.white, self.point, steps, 0, h, "automatic ")
        parts = zip(drawn, value, tree.value, strict=True)
        w = tuple(jnp.sqrt(free) * z.first + (new - old) for z, new, old in parts)
        area = tuple(jnp.sqrt(h / 12) * z.second for z in drawn)
        onward = Tree(tree.root, jnp.where(reads, end, tree.time), value)
        return end, Increments(h, w, area, _signs(self.white, drawn)), onward

    def _descended(self, top: Node, t: Array, length: Array) -> Node:
        """Finds the node that begins at `t`, or else one of that `length` at most that holds it."""

        def splits(node: Node) -> Array:
            middle = (node.start + node.end) / 2
            inside = (node.start < middle) & (middle < node.end)
            return (node.end - node.start > length) & (node.start < t) & inside

        def child(node: Node) -> Node:
            middle, spread = (node.start + node.end) / 2, jnp.sqrt(node.end - node.start) / 2
            drawn = self._drawn(node.number, node.depth, t)
            half = tuple(x / 2 + spread * z.first for x, z in zip(node.change, drawn, strict=True))
            there = tuple(map(jnp.add, node.before, half))
            rest = tuple(map(jnp.subtract, node.change, half))
            left, right = (node.start, middle, node.before, half), (middle, node.end, there, rest)
            later = t >= middle
            return Node(*choose(later, right, left), node.depth + 1, 2 * node.number + later)

        return lax.while_loop(splits, child, top)

    def _drawn(self, number: Array, depth: Array, like: Array) -> list[random.Normals]:
        return _draw(self.white, self.point, number, depth, like, "tree of ")


def signs(white: White, point: Point, steps: Array, like: Array) -> Vector:
    """Gives a direction in which each noise has the same weight, for measuring their strength."""
    return _signs(white, _draw(white, point, steps, 0, like, "signs of "))


def chances(point: Point, purpose: str, steps: Array, like: Array) -> tuple[Array, Array]:
    """Gives two uniform numbers for each element of `like`, for what happens within a step."""
    key = random.stream(point, purpose, like.shape)
    return random.uniforms(key, random.counter(steps), like.dtype)


def bridge_reach(change: Array, variance: Array, chance: Array) -> Array:
    """Tells how far a Brownian bridge's highest point lies above the mean of its ends."""
    return jnp.sqrt(change * change - 2 * variance * jnp.log(chance)) / 2


def _draw(
    white: White, point: Point, tick: Array, part: Array | int, like: Array, purpose: str = ""
) -> list[random.Normals]:
    count = random.counter(tick, part)
    keys = (random.stream(point, f"{purpose}noise {name}", shape) for name, shape in white)
    return [random.normals(key, count, like.dtype) for key in keys]


def is_single(white: White) -> bool:
    return sum(math.prod(shape) for _, shape in white) == 1


def _signs(white: White, drawn: list[random.Normals]) -> Vector:
    return tuple(jnp.ones_like(x.sign) if is_single(white) else x.sign for x in drawn)
