"""Keeps the states of a noisy flow within their bounds, with the right distribution beside them.

Where the noise vanishes at a bound as a root does, any ordinary step overshoots. There the distance
from the bound is taken for a square-root diffusion, whose law is known, and the step's end is drawn
from that. Any other noise is reflected. Both move the states along the noise, and so conserve
whatever total that does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels import random
from sweepax.kernels.context import Point
from sweepax.kernels.doubts import Doubt
from sweepax.kernels.integrate.loop import first_in
from sweepax.kernels.integrate.noise.brownian import Increments, bridge_reach
from sweepax.kernels.integrate.noise.methods import Terms, just_inside
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.lockstep import rarely
from sweepax.kernels.system import Bound, System, Tree, Vector, choose, eps, larger, replaced, some

_NEAR = 8  # variances of a step, in a squared distance. Beyond that a root is smooth to a method
_UNLIKELY = 20  # a bridge's chance is ignored below e to the minus this
_FAINT = 1e-3  # of the variance nearby. With less at the bound itself, the noise vanishes there
_ROOT = 1.25  # variance over distance grows by less across a step, or else the bound is never met
_ROUNDS = 16  # of pushing states that share a noise back within their bounds


class Reflections(NamedTuple):
    """Tells whether each nonnegative state has been reflected under a noise that depends on it."""

    flags: dict[int, Array]

    @classmethod
    def none(cls, system: System, y: Vector) -> "Reflections":
        return cls({i: jnp.zeros(y[i].shape, bool) for i in system.guarded})


class _Wall(NamedTuple):
    """A wall is one of some bounds of the same shape, and is picked as the kernel runs."""

    states: list[int]
    picked: list[Array]
    bound: Bound
    number: Array

    @classmethod
    def among(cls, bounds: Sequence[Bound], k: Array, like: Array) -> "_Wall":
        picked = [k == j for j in range(len(bounds))]
        level, side = (_pick(picked, [like + x[j] for x in bounds]) for j in (1, 2))
        states = [x.state for x in bounds]
        return cls(states, picked, Bound(-1, level, side), k + (states[0] << 12))

    def of(self, vector: Vector) -> Array:
        return _pick(self.picked, [vector[i] for i in self.states])

    def into(self, vector: Vector, where: Array, x: Array | float, offset: int = 0) -> Vector:
        for i, picked in zip(self.states, self.picked, strict=True):
            vector = replaced(vector, i + offset, jnp.where(picked & where, x, vector[i + offset]))
        return vector

    def distance(self, y: Vector) -> Array:
        return self.bound.distance(self.of(y))

    def key(self, point: Point, purpose: str) -> random.Words:
        first, second = random.stream(point, purpose, self.bound.level.shape)
        return first + self.number.astype(np.uint32), second


def _pick(picked: Sequence[Array], values: Sequence[Array]) -> Array:
    value = values[0]
    for this, other in zip(picked[1:], values[1:], strict=True):
        value = jnp.where(this, other, value)
    return value


class Walls:
    """Holds the bounds as a step sees them. `mean` is where the step would end without noise."""

    def __init__(self, terms: Terms, start: Position, mean: Vector, step: Increments) -> None:
        self._terms, self._start, self._mean, self._step = terms, start, mean, step
        self._t, self._count = start.t + step.h / 2, random.counter(start.steps)
        self._middle = terms.clip(tuple((a + b) / 2 for a, b in zip(start.y, mean, strict=True)))
        self._variances = self._variances_at(self._middle)
        near = (
            _is_near(x.distance(self._middle[x.state]), self._variances[x.state])
            for x in terms.bounds
        )
        # Which elements are beside a root of their noise doesn't depend on the step's increments.
        self._none = tuple(jnp.zeros(x.shape, bool) for x in mean)
        self._rooted, self._drawn = rarely(
            some(near), self._beside_roots, (self._none, mean), cheap=False
        )
        self.at_root = some(self._rooted)

    def kept(self, y: Vector, before: Reflections) -> tuple[Vector, Reflections]:
        """Gives the end of the step, for which a method has found `y`."""
        y = choose(self.at_root, self._drawn, y)
        given = self._start.y, y, self._variances, self._rooted
        met = some(_may_meet(x, *(v[x.state] for v in given)) for x in self._terms.bounds)
        y, doubted = rarely(met, lambda: self._reflected(y), (y, self._none), cheap=False)
        return self._terms.clip(y), Reflections(
            {i: x | doubted[i] for i, x in before.flags.items()}
        )

    def _variances_at(self, y: Vector) -> Vector:
        return tuple(self._step.h * x for x in self._terms.variances(self._t, y, self._step.sign))

    def _each(
        self,
        concerns: Callable[[_Wall, Tree], Array],
        change: Callable[[_Wall, Array, Tree], Tree],
        state: Tree,
    ) -> Tree:
        """Has each bound in turn `change` the elements that it `concerns`. One loop serves all the
        bounds of a shape, or the code would grow as the square of the model."""
        groups: dict[tuple[int, ...], list[Bound]] = {}
        for bound in self._terms.bounds:
            groups.setdefault(self._mean[bound.state].shape, []).append(bound)

        def one(group: list[Bound], k: Array, state: Tree) -> Tree:
            wall = _Wall.among(group, k, jnp.zeros_like(self._mean[group[0].state]))
            where = concerns(wall, state)
            return rarely(some([where]), lambda: change(wall, where, state), state, cheap=False)

        for group in groups.values():
            state = lax.fori_loop(0, len(group), partial(one, group), state)
        return state

    def _beside_roots(self) -> tuple[Vector, Vector]:
        """Takes Euler's step for the noise, and moves it along the noise to the ends drawn."""
        noise = self._terms.diffusion(self._t, self._middle, self._step.w)

        def is_near(wall: _Wall, state: Any) -> Array:
            return _is_near(wall.distance(self._middle), wall.of(self._variances))

        def drawn(wall: _Wall, near: Array, state: Any) -> Any:
            (all_rooted, ends, y), (rooted, end) = state, self._end(wall, near, wall.of(noise))
            move = self._along_noise(wall, jnp.where(rooted, end - wall.of(y), 0))
            y = tuple(map(jnp.add, y, move))
            return wall.into(all_rooted, rooted, rooted), wall.into(ends, rooted, end), y

        free = tuple(map(jnp.add, self._mean, noise))
        rooted, ends, y = self._each(is_near, drawn, (self._none, free, free))
        # Beside zero, an end is known more closely than the sum that gives it.
        states = zip(rooted, ends, y, self._mean, noise, strict=True)
        return rooted, tuple(
            jnp.where(at & (abs(x - end) <= 64 * eps(x) * (abs(a) + abs(b))), end, x)
            for at, end, x, a, b in states
        )

    def _end(self, wall: _Wall, near: Array, noise: Array) -> tuple[Array, Array]:
        """Tells which elements are beside a root, and draws their ends.

        The law is a Poisson mixture of gamma laws (Glasserman, Monte Carlo Methods in Financial
        Engineering, section 3.4), with the mean and the variance of the step.
        """
        terms, bound, middle = self._terms, wall.bound, self._middle
        variance, x = wall.of(self._variances), wall.of(middle)
        distance, deviation = bound.distance(x), jnp.sqrt(variance)
        edge = wall.into(middle, near, just_inside(bound, x))
        further = wall.of(self._variances_at(wall.into(middle, near, x + bound.side * deviation)))
        rooted = near & (wall.of(self._variances_at(edge)) <= _FAINT * larger(further, variance))
        rooted &= (further / variance < _ROOT * (1 + deviation / distance)) & (distance > 0)

        scale, mean = variance / (2 * distance), larger(wall.distance(self._mean), 0)
        inflow = self._step.h * bound.side * wall.of(terms.ito(self._t, edge, self._step.sign))
        # Where the neighbours in an array feed a state, the inflow shows only with them in place.
        first = wall.distance(self._start.y)
        inflow = jnp.where(first <= _FAINT * scale, larger(inflow, mean - first), inflow)
        inflow = jnp.where(rooted & (inflow > eps(x) ** 0.5 * scale), jnp.minimum(inflow, mean), 0)

        key = partial(wall.key, terms.point)
        chance, spare = random.uniforms(key("end beside a root"), self._count, x.dtype)
        if not any(shape for _, shape in terms.system.white):  # so that it follows the same path
            chance = lax.erfc(-bound.side * noise / deviation * 0.5**0.5) / 2
        count = _poisson(jnp.where(rooted, (mean - inflow) / scale, 0), chance)
        shape = count + jnp.where(rooted, inflow / scale, 0)
        end = scale * _gamma(key, self._start.steps, shape + 1) * spare ** (1 / shape)
        end = jnp.where(shape > 0, larger(end, float(jnp.finfo(x.dtype).tiny)), 0)
        return rooted, bound.level + bound.side * end

    def _along_noise(self, wall: _Wall, change: Array) -> Vector:
        """Gives the likeliest move of all the states in which the noise changes one so much."""
        terms, at, variance = self._terms, (self._t, self._middle), wall.of(self._variances)
        weights = jnp.where(variance > 0, self._step.h * change / variance, 0)
        return terms.diffusion(*at, terms.responses(*at, lambda y: (weights * wall.of(y)).sum()))

    def _reflected(self, y: Vector) -> tuple[Vector, Vector]:
        """Moves each state back by as much as the step's path passed its bound (Lépingle, 1995).

        That may take another state beyond its own bound, so further rounds push those back too.
        It also tells which were reflected under a noise that depends on the states.
        """
        size = len(y) - self._terms.system.tangents

        def meets(first: Array, wall: _Wall, state: tuple[Vector, Vector]) -> Array:
            given = self._start.y, state[0], self._variances, self._rooted
            met = _may_meet(wall.bound, *map(wall.of, given))
            return met & (first | (wall.distance(state[0]) < 0))

        def pushed(first: Array, wall: _Wall, met: Array, state: tuple[Vector, Vector]) -> Any:
            (y, doubted), bound = state, wall.bound
            a, b = wall.distance(self._start.y), wall.distance(y)
            variance = wall.of(self._variances_at(wall.into(self._middle, met, bound.level)))
            chance = random.uniforms(wall.key(self._terms.point, "dip"), self._count, a.dtype)[0]
            lowest = (a + b) / 2 - bridge_reach(b - a, variance, chance)
            touched = first & met & (lowest < 0) & (variance > 0) & ~wall.of(self._rooted)
            change = bound.side * jnp.where(touched, -lowest, jnp.where(met & (b < 0), -b, 0))
            move = self._along_noise(wall, change)
            # A noise that moves something between states takes it from the others too.
            takes = some(x > 0 for x in move[:size]) & some(x < 0 for x in move[:size])
            y = choose(takes, tuple(map(jnp.add, y, move)), wall.into(y, met, wall.of(y) + change))
            for offset in range(size, len(y), size):  # paths that touch it together merge
                y = wall.into(y, touched, 0.0, offset)
            varies = touched & (abs(wall.of(self._variances) / variance - 1) > 2e-4)
            return y, wall.into(doubted, varies, varies)

        def is_outside(state: tuple[Array, Any]) -> Array:
            count, (y, _) = state
            outside = some(x.distance(y[x.state]) < 0 for x in self._terms.bounds)
            return (count == 0) | (outside & (count < _ROUNDS))

        def round_(state: tuple[Array, Any]) -> tuple[Array, Any]:
            first = state[0] == 0
            return state[0] + 1, self._each(partial(meets, first), partial(pushed, first), state[1])

        return lax.while_loop(is_outside, round_, (jnp.zeros((), int), (y, self._none)))[1]


def _is_near(distance: Array, variance: Array) -> Array:
    return distance * distance < _NEAR * variance


def _may_meet(bound: Bound, start: Array, end: Array, variance: Array, rooted: Array) -> Array:
    a, b = bound.distance(start), bound.distance(end)
    return (b < 0) | (~rooted & (2 * a * b < _UNLIKELY * variance))


def _poisson(mean: Array, chance: Array) -> Array:
    """Inverts the distribution of a count whose mean is small."""

    def is_short(state: tuple[Array, Array, Array]) -> Array:
        count, term, below = state
        return (below < chance) & ((count < mean) | (term > eps(mean)))

    def onward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, term, below = state
        term = term * mean / (count + 1)
        return choose(is_short(state), (count + 1, term, below + term), state)

    first = jnp.zeros_like(mean), jnp.exp(-mean), jnp.exp(-mean)
    return lax.while_loop(lambda state: some([is_short(state)]), onward, first)[0]


def _gamma(key: Callable[[str], random.Words], steps: Array, shape: Array) -> Array:
    """Draws for a shape of 1 or more, as Marsaglia and Tsang do (ACM Trans. Math. Softw. 26)."""
    keys, d = (key("gamma's normal"), key("gamma's test")), shape - 1 / 3

    def tried(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count = random.counter(steps, state[0])
        z = random.normals(keys[0], count, d.dtype).first
        chance, cube = random.uniforms(keys[1], count, d.dtype)[0], (1 + z / jnp.sqrt(9 * d)) ** 3
        refused = (cube <= 0) | (jnp.log(chance) > z * z / 2 + d * (1 - cube + jnp.log(cube)))
        return state[0] + 1, jnp.where((state[1] < 0) & ~refused, d * cube, state[1])

    first = jnp.zeros((), int), jnp.full_like(d, -1)
    return lax.while_loop(lambda state: some([state[1] < 0]), tried, first)[1]


def reflections(names: Sequence[str], point: Any, end: Position, results: Any) -> dict[str, Array]:
    """Doubts each reflection: such a noise mostly stands for births and deaths, which have none."""
    flags = first_in(end.memory, Reflections).flags
    return {Doubt.REFLECTED.key(names[i]): x for i, x in flags.items()}
