"""Fires the reactions of a large network, working out only the rates that each one changes.

The rates are the leaves of a binary tree of sums, so that choosing a reaction and changing a rate
each take a logarithm's time (Gibson and Bruck, Efficient exact stochastic simulation of chemical
systems with many species and many channels, 2000). The draws are those of the direct method, and so
is the path, but for rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.jumps.clock import Clock
from sweepax.kernels.integrate.jumps.reactions import Reactions, row_of
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.system import Tree, Vector, choose, larger


class _Run(NamedTuple):
    values: Array  # the counts, and then all else that the rates use
    tree: Array  # node k has the children 2k and 2k + 1, and 1 is the root
    clock: Clock
    fired: Array
    going: Array


@dataclass(frozen=True, eq=False)
class Dependencies:
    """A rate is one of a few `forms`, applied to some of the counts and the `others`."""

    others: Callable[[Point, Array, Vector], Array]  # the numbers that no reaction changes
    forms: Sequence[Callable[..., Array]]
    table: np.ndarray  # for each reaction, its form and then the places of its operands
    dependents: Sequence[Sequence[int]]  # the reactions whose rates each one changes
    watched: np.ndarray  # whether each may set off an event, and so needs a step of its own

    def leap(self, reactions: Reactions, point: Point, start: Position, t_stop: Array) -> Position:
        """Fires reactions until one is watched, or a rate is in doubt. A step must follow.

        It makes enough to repay the building of the tree, and no more, so that a turn stays short.
        """
        pack, t = reactions.pack or 0, within_piece(point, start.t)
        counts, rates = start.y[pack], reactions.at(point, t, start.y)
        most = jnp.minimum(point.max_steps - start.steps - 1, len(self.table))
        first = _Run(
            jnp.concatenate([counts, self.others(point, t, start.y)]),
            _tree_of(larger(rates.each[0], 0)),
            start.memory,
            jnp.zeros_like(most),
            (rates.total < jnp.inf) & ~rates.negative,
        )
        end = lax.while_loop(
            lambda run: run.going & (run.fired < most),
            lambda run: self._next(reactions, point, run, t_stop),
            first,
        )
        return start._replace(
            t=larger(end.clock.since, start.t),
            y=(*start.y[:pack], end.values[: len(counts)], *start.y[pack + 1 :]),
            steps=start.steps + end.fired,
            memory=end.clock,
        )

    def _next(self, reactions: Reactions, point: Point, run: _Run, t_stop: Array) -> _Run:
        clock, target = run.clock.drawn(point, run.tree[1])
        leaf = _leaf_at(run.tree, target)
        reaction = leaf - len(run.tree) // 2
        fires = (clock.since <= t_stop) & (row_of(run.tree, leaf) > 0)  # rounding may pick a zero
        fires &= ~row_of(self.watched, reaction) if self.watched.any() else True
        amounts = np.array([*chain(*(x.values() for x in reactions.changes)), 0], run.tree.dtype)

        def change(entry: Array, species: Array, values: Array) -> Array:
            return _put(values, species, row_of(values, species) + row_of(amounts, entry))

        def renew(_: Array, other: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            rate = self._rate(other, values)
            return _with_rate(state[0], other, rate), state[1] & (rate >= 0) & (rate < jnp.inf)

        values = _for_each(reactions.changes, reaction, fires, change, run.values)
        tree, going = _for_each(self.dependents, reaction, fires, renew, (run.tree, fires))
        return _Run(values, tree, choose(fires, clock, run.clock), run.fired + fires, going)

    def _rate(self, reaction: Array, values: Array) -> Array:
        form, *places = row_of(self.table, reaction)
        return lax.switch(form, self.forms, *(row_of(values, place) for place in places))


def _for_each(
    lists: Sequence[Any], row: Array, wanted: Array, body: Callable[..., Tree], state: Tree
) -> Tree:
    """Applies `body(entry, item, state)` along one of the `lists`, which are laid end to end."""
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int32)
    items = np.array([*chain(*lists), 0], np.int32)
    end = jnp.where(wanted, row_of(starts, row + 1), 0)
    return lax.while_loop(
        lambda x: x[0] < end,
        lambda x: (x[0] + 1, body(x[0], row_of(items, x[0]), x[1])),
        (row_of(starts, row), state),
    )[1]


def depth_for(reactions: int) -> int:
    return (reactions - 1).bit_length()


def _tree_of(rates: Array) -> Array:
    levels = [jnp.pad(rates, (0, 2 ** depth_for(len(rates)) - len(rates)))]
    while len(below := levels[-1]) > 1:
        left, right = (lax.slice(below, (k,), below.shape, (2,)) for k in (0, 1))
        levels.append(left + right)
    return jnp.concatenate([jnp.zeros(1, rates.dtype), *levels[::-1]])


def _leaf_at(tree: Array, target: Array) -> Array:
    node = jnp.ones((), np.int32)
    for _ in range(depth_for(len(tree) // 2)):
        left = row_of(tree, 2 * node)
        node, target = choose(target < left, (2 * node, target), (2 * node + 1, target - left))
    return node


def _with_rate(tree: Array, reaction: Array, rate: Array) -> Array:
    """Each sum is formed anew from its parts, so no rounding builds up."""
    node = reaction + len(tree) // 2
    for _ in range(depth_for(len(tree) // 2)):
        tree = _put(tree, node, rate)
        node, rate = node >> 1, rate + row_of(tree, node ^ 1)
    return _put(tree, node, rate)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_slice(array, value[None], (index,), allow_negative_indices=False)
