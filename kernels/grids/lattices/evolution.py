"""Runs a lattice in bursts, with its time averages, its extinction and any snapshots."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.grids.lattices.lattice import CERTAIN, Lattice, Steps, branch, key_of
from sweepax.kernels.grids.program import GridProgram, GridState
from sweepax.kernels.integrate.observers import Schedule
from sweepax.kernels.integrate.stepper import first_status
from sweepax.kernels.measures.summary import Summary
from sweepax.kernels.status import Status
from sweepax.kernels.system import Quantity, Vector, choose


class _Memory(NamedTuple):
    steps: Array  # that the next burst covers. A dead lattice takes none of them
    samples: Array
    extinction: Array
    summaries: dict[str, Summary]


@dataclass(frozen=True)
class Evolution:
    """`keyed` names the numbers that decide a point's noise."""

    lattice: Lattice
    keyed: tuple[str, ...]
    statistics: bool = False
    stop: Quantity | None = None
    sample_times: Schedule | None = None

    def program(self, observed: list[str]) -> GridProgram:
        samples, sampled = (
            (self.sample_times.samples, (*observed, "sites")) if self.sample_times else (0, ())
        )
        return GridProgram(self.lattice, self.init, self.review, self.finish, samples, sampled)

    def init(self, point: Point) -> GridState:
        lattice, none = self.lattice, jnp.zeros((), int)
        key = key_of(point[name] for name in self.keyed if name in point)
        shares = jnp.stack([share.ravel() for share in lattice.shares(point)])
        _, luck = lattice.draw(branch(key, 1), jnp.arange(lattice.sites, dtype=np.uint64))
        sites = (luck >= shares.cumsum(0)[:-1] * CERTAIN).sum(0).astype(np.uint8)
        chances, valid = lattice.chances(point)
        order = Steps(none, none, key, lattice.totals(sites), chances)
        valid &= (shares >= -1e-12).all() & lattice.admits(point, self._densities(order.totals))

        extinction = jnp.where(order.totals[0] == lattice.sites, 0.0, jnp.nan)
        seen = self._observe(point, none, order.totals) if self.statistics else {}
        memory = _Memory(
            none, none, extinction, {name: Summary.empty(x) for name, x in seen.items()}
        )
        state = GridState((sites,), order, first_status((~valid, Status.INVALID)), none, memory)
        return self._ordered(point, state)

    def review(self, point: Point, state: GridState, moved: tuple[Array, Array]) -> GridState:
        order, memory = state.order, state.memory
        sites, history = moved[0], jnp.where(order.steps > 0, moved[1], order.totals)
        taken = jnp.arange(1, len(history) + 1)
        times, within = order.t + taken, taken <= memory.steps
        extinct = within & (history[:, 0] == self.lattice.sites)
        extinction = jnp.where(extinct.any(), times[extinct.argmax()], jnp.nan)
        seen = jax.vmap(self._observe, (None, 0, 0))(point, times, history)
        summaries = {
            name: summary.adding(seen[name], within & (times > point.transient))
            for name, summary in memory.summaries.items()
        }
        onward = state._replace(
            cells=(sites,),
            order=order._replace(t=order.t + memory.steps, totals=history[memory.steps - 1]),
            memory=memory._replace(
                extinction=jnp.fmin(memory.extinction, extinction), summaries=summaries
            ),
        )
        # The same noise comes again, so a burst that ran past its stop can be cut to end there.
        early = jax.vmap(self._stops, (None, 0, 0))(point, times, history) & (taken < memory.steps)
        retry = self._lasting(state._replace(row=jnp.full_like(state.row, -1)), early.argmax() + 1)
        return choose(early.any(), retry, self._ordered(point, onward))

    def finish(self, point: Point, state: GridState) -> dict[str, Array]:
        order, memory = state.order, state.memory
        results = self._observe(point, order.t, order.totals) | {
            "extinction_time": memory.extinction
        }
        for name, summary in memory.summaries.items():
            results |= summary.results(name)
        kept, invalid = state.status <= Status.OK.value, state.status == Status.INVALID.value
        return {
            **{name: jnp.where(kept, value, jnp.nan) for name, value in results.items()},
            "sites": jnp.where(kept, state.cells[0] + 1, 0).reshape(self.lattice.shape),
            "status": state.status.astype(np.uint8),
            "t_final": jnp.where(invalid, jnp.nan, order.t),
            "steps": order.t,
        }

    def _densities(self, totals: Array) -> Vector:
        return tuple(totals / self.lattice.sites)

    def _observe(self, point: Point, t: Array, totals: Array) -> dict[str, Array]:
        return self.lattice.observe(point, t.astype(float), self._densities(totals))

    def _stops(self, point: Point, t: Array, totals: Array) -> Array:
        if self.stop is None:
            return jnp.asarray(False)
        return self.stop(point, t.astype(float), self._densities(totals)) != 0

    def _target(self, point: Point, samples: Array) -> Array:
        return (
            self.sample_times.time(point, samples) if self.sample_times else point.t_end
        ).astype(int)

    def _ordered(self, point: Point, state: GridState) -> GridState:
        t, memory, most = state.order.t, state.memory, point.max_steps
        sampled = (t == self._target(point, memory.samples)) & (self.sample_times is not None)
        status = first_status(
            (state.status == Status.INVALID.value, Status.INVALID),
            ((t >= point.t_end) | self._stops(point, t, state.order.totals), Status.OK),
            (t >= most, Status.MAX_STEPS),
        )
        row = jnp.where(sampled, memory.samples, -1)
        memory = memory._replace(samples=memory.samples + sampled)
        steps = jnp.minimum(
            jnp.minimum(self._target(point, memory.samples), most) - t, self.lattice.longest
        )
        return self._lasting(state._replace(status=status, row=row, memory=memory), steps)

    def _lasting(self, state: GridState, steps: Array) -> GridState:
        order, lattice = state.order, self.lattice
        among_own = 2 * len(lattice.shape) * lattice.weights
        frozen = order.chances[:, np.arange(lattice.states), among_own, -1].max(0) == 0
        idle = (frozen & (order.totals == lattice.sites)).any() | (state.status != 0)
        order = order._replace(steps=jnp.where(idle, 0, steps))
        return state._replace(order=order, memory=state.memory._replace(steps=steps))
