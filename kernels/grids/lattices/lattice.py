"""Takes a lattice's Monte Carlo steps, and draws their random numbers.

A transition's probability depends on neighbour counts alone. So each point works out a table of
them once, and a trial is the same look-up for every model.

A random number is a function of a key and a counter, and of nothing else. The mixer is SplitMix64's
(Steele, Lea and Flood, 2014). A second word of key enters halfway, so two streams are unrelated
even where their counters' ranges overlap. Threefry, which all else uses, would cost too much for a
number every nanosecond or two.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.system import Vector, total

Key = tuple[Array, Array]

CERTAIN = 2**31  # a chance is a count of the values that 31 bits can take
_HISTORY, _BURST_SITES = 512, 2**24  # at most, in a burst: steps, and visits to sites
_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def _bits(key: Key, counter: Array) -> Array:
    z = counter * _GOLDEN + key[0]
    z = ((z ^ (z >> 30)) * _FIRST) ^ key[1]
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


def skipped(key: Key, count: Array) -> Key:
    """Gives the same stream, from its number `count` on."""
    return key[0] + count * _GOLDEN, key[1]


def key_of(numbers: Iterable[Array]) -> Key:
    key = jnp.uint64(1), jnp.uint64(2)
    for number in numbers:
        word = lax.bitcast_convert_type(jnp.where(number == 0, 0, number), np.uint64)  # -0 is 0
        key = _bits(key, word), _bits((key[1], key[0]), word)
    return key


def branch(key: Key, purpose: int) -> Key:
    """Gives another stream of the same point."""
    return key[0], key[1] + np.uint64(purpose * int(_GOLDEN) % 2**64)


def _below(word: Array, count: int) -> Array:
    """Gives a whole number under `count`, from 32 bits."""
    return (word * np.uint64(count)) >> 32


class Transition(NamedTuple):
    trial: int
    source: int
    target: int
    probability: Callable[[Point, Vector], Array]  # given the counts of the counted states
    counts: bool  # whether it depends on them


class Steps(NamedTuple):
    t: Array
    steps: Array
    key: Key
    totals: Array  # sites in each state
    chances: Array  # by trial, state, neighbourhood and outcome; each adds to those before it


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    mixed: bool  # neighbours are random sites
    states: int
    shares: Callable[[Point], Vector]  # the chance of each state at each site, at the start
    observe: Callable[[Point, Array, Vector], dict[str, Array]]  # given the states' densities
    admits: Callable[[Point, Vector], Array]
    transitions: tuple[Transition, ...]
    counted: tuple[int, ...]  # the states that probabilities depend on

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def trials(self) -> int:
        return 1 + max(transition.trial for transition in self.transitions)

    @property
    def longest(self) -> int:
        return max(1, min(_HISTORY, _BURST_SITES // self.sites))

    @property
    def weights(self) -> np.ndarray:
        """Gives weights whose sum over a site's neighbours numbers its neighbourhood."""
        weights = np.zeros(self.states, np.int32)
        weights[list(self.counted)] = (2 * len(self.shape) + 1) ** np.arange(len(self.counted))
        return weights

    @property
    def neighbourhoods(self) -> int:
        return (2 * len(self.shape) + 1) ** len(self.counted)

    @cached_property
    def outcomes(self) -> list[list[list[Transition]]]:
        return [
            [
                [x for x in self.transitions if x[:2] == (trial, state)]
                for state in range(self.states)
            ]
            for trial in range(self.trials)
        ]

    @cached_property
    def targets(self) -> np.ndarray:
        """Gives the next state by trial, state and outcome. The last outcome is to stay."""
        most = max(len(ways) for trial in self.outcomes for ways in trial)
        targets = np.empty((self.trials, self.states, most + 1), np.uint8)
        for trial, state in np.ndindex(targets.shape[:2]):
            ways = [way.target for way in self.outcomes[trial][state]]
            targets[trial, state] = ways + [state] * (most + 1 - len(ways))
        return targets

    def counts_in(self, trial: int) -> bool:
        return any(way.counts for way in self.transitions if way.trial == trial)

    def chances(self, point: Point) -> tuple[Array, Array]:
        """Gives the table, and whether it holds probabilities for every possible neighbourhood."""
        base = 2 * len(self.shape) + 1
        numbers = np.arange(self.neighbourhoods)
        counts = numbers // self.weights[list(self.counted), None] % base
        around = counts.sum(0)
        possible = around == base - 1 if len(self.counted) == self.states else around < base
        table = jnp.zeros((*self.targets.shape[:2], len(numbers), self.targets.shape[2] - 1))
        for trial, state in np.ndindex(table.shape[:2]):
            for outcome, way in enumerate(self.outcomes[trial][state]):
                chance = way.probability(point, tuple(jnp.asarray(counts, float)))
                chance = jnp.where(possible | (not way.counts), chance, 0)
                table = table.at[trial, state, :, outcome].set(chance)
        summed = table.cumsum(-1)
        valid = ((table >= -1e-12) & (summed <= 1 + 1e-12)).all()
        return jnp.round(jnp.clip(summed, 0, 1) * CERTAIN).astype(np.uint32), valid

    def draw(self, key: Key, counter: Array) -> tuple[Array, Array]:
        """Gives the site of a trial, and its luck: the lower, the likelier a transition."""
        word = _bits(key, counter)
        return _below(word >> 32, self.sites), word & (CERTAIN - 1)

    def neighbours(self, key: Key, counter: Array, site: Array) -> list[Array]:
        found = []
        for axis, size in enumerate(map(np.uint64, self.shape)):
            if self.mixed:
                word = _bits(branch(key, 2 + axis), counter)
                found += [_below(half, self.sites) for half in (word >> 32, word & 0xFFFFFFFF)]
                continue
            stride = np.uint64(math.prod(self.shape[axis + 1 :]))
            along, wrap = lax.rem(site, size) if axis else site, stride * (size - 1)
            found.append(jnp.where(along < stride, site + wrap, site - stride))
            found.append(jnp.where(along >= wrap, site - wrap, site + stride))
        return found

    def result(self, point: Point, cells: Any, order: Steps) -> Any:
        return jax.eval_shape(self.burst, point, cells, order)

    def burst(self, point: Point, cells: Vector, order: Steps) -> tuple[Array, Array]:
        """Gives the sites, and the totals after each step. A step has a round for every site."""
        targets, weights = jnp.asarray(self.targets), jnp.asarray(self.weights)

        def trial(index: Array, sites: Array) -> Array:
            counter = index.astype(np.uint64)
            kind, (site, luck) = index % self.trials, self.draw(order.key, counter)
            around = jnp.stack([site, *self.neighbours(order.key, counter, site)])
            state, *others = sites[around]
            chances = order.chances[kind, state, total(weights[x] for x in others)]
            return sites.at[site].set(targets[kind, state, (luck >= chances).sum()])

        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            count = self.sites * self.trials  # known, so that a GPU needn't test it for each lane
            first = (order.t + index) * count
            sites = lax.fori_loop(0, count, lambda i, sites: trial(first + i, sites), carry[0])
            return sites, carry[1].at[index].set(self.totals(sites))

        history = jnp.zeros((self.longest, self.states), order.totals.dtype)
        return lax.fori_loop(0, order.steps, step, (cells[0], history))

    def totals(self, sites: Array) -> Array:
        return jnp.stack([(sites == state).sum() for state in range(self.states)])
