"""Steps a system with its tangent vectors, and renormalises them as often as they need."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.analyses.tangents import Stretch
from sweepax.kernels.angles import embed
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import march
from sweepax.kernels.integrate.stepper import Position, Stepper
from sweepax.kernels.lockstep import lockstep
from sweepax.kernels.system import Vector, choose, dot, larger, smaller, total

_ITERATIONS, _STEPS = 512, 16  # between looks at the blocks. A flow's lanes fall out of step
_LEAP = 16  # iterations of a map between renormalisations
_SPREAD = 5  # doublings by which a large model's vectors may drift apart between them


class Motion(NamedTuple):
    """Holds what changes with every step."""

    position: Position
    stretches: list[Stretch]
    low: Vector  # of each state, in this quarter of the run
    high: Vector
    path: Vector  # how far each state of a flow has travelled in that quarter
    interval: Any = None  # steps between renormalisations, of a large model


class Growth(NamedTuple):
    stepper: Stepper
    tangents: Any  # `Tangents`, or a subclass

    def advanced(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        if self.tangents.in_rows:
            return self._burst(point, t_stop, motion)
        if self.tangents.model.discrete:
            return self._iterate(point, motion, smaller(t_stop, motion.position.t + _ITERATIONS))
        return march(point, motion, t_stop, _STEPS, partial(self._move, point, t_stop))

    def squares(self, point: Point, position: Position) -> Array:
        """Gives the squares of the vectors' lengths."""
        # A second time, or the rounding of large states would pass for the length of small ones.
        return self.tangents.squares(self.tangents.orthogonal(position.y))

    def place(self, position: Position) -> Vector:
        return embed(self.tangents.model.angles, position.y[: self.tangents.size])

    def afresh(self, position: Position) -> Motion:
        y, interval = self.place(position), jnp.ones((), int) if self.tangents.in_rows else None
        path = () if self.tangents.model.discrete else tuple(map(jnp.zeros_like, y))
        return Motion(position, self.tangents.unstretched(position.t), y, y, path, interval)

    def _burst(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        """Many vectors cost more to renormalise than to step, so that waits while they stay apart.

        Steps in which they have drifted too far are undone.
        """

        def move(motion: Motion) -> Motion:
            moved = self._travel(point, t_stop, motion)
            if not any(self.tangents.model.nonnegative):
                return moved
            return moved._replace(position=refresh(self.tangents.released(point, moved.position)))

        refresh, interval = partial(self.stepper.refresh, point), motion.interval
        far = self._renormalised(point, march(point, motion, t_stop, interval, move))
        gained = far.stretches[0].doublings - motion.stretches[0].doublings
        spread = jnp.maximum(gained.max(), 0) - jnp.minimum(gained.min(), 0)
        # Error control sees only the longest direction. Without it, only rounding matters.
        most = _SPREAD if self.stepper.adaptive else jnp.finfo(t_stop.dtype).nmant // 4
        undone = (spread > 2 * most) & (interval > 1)
        longer = jnp.minimum(interval + 1 + interval // 2, 4 * _STEPS)
        interval = jnp.where(spread > most, (interval + 1) // 2, longer)
        return choose(undone, motion, far)._replace(interval=interval)

    def _iterate(self, point: Point, motion: Motion, t_stop: Array) -> Motion:
        last = smaller(t_stop, point.max_steps.astype(t_stop.dtype)) - _LEAP
        motion, _ = lax.while_loop(
            lambda state: state[1] & (state[0].position.t <= last),
            lambda state: self._leap(point, state[0]),
            (motion, jnp.asarray(True)),
        )
        return march(point, motion, t_stop, _ITERATIONS, partial(self._move, point, t_stop))

    def _leap(self, point: Point, motion: Motion) -> tuple[Motion, Array]:
        """Iterates with no checks or rescaling, and undoes that unless all stayed in range."""

        def unchecked(_: Array, state: tuple[Motion, Array]) -> tuple[Motion, Array]:
            moved = self._travel(point, motion.position.t, state[0])
            y = self.tangents.orthogonal(moved.position.y)
            position = moved.position._replace(y=y, status=motion.position.status)
            return moved._replace(position=position), state[1] + total(y[: self.tangents.size])

        start, unroll = (motion, motion.position.t), 4 if lockstep.value else 1  # fewer launches
        far, checksum = lax.fori_loop(0, _LEAP, unchecked, start, unroll=unroll)
        safe, least = jnp.isfinite(checksum), float(jnp.finfo(checksum.dtype).tiny) ** (2 / 3)
        for v in self.tangents.split(far.position.y)[1:]:
            safe &= (dot(v, v) > least) & (dot(v, v) < 1 / least)
        return choose(safe, self._renormalised(point, far), motion), safe

    def _move(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        return self._renormalised(point, self._travel(point, t_stop, motion))

    def _renormalised(self, point: Point, motion: Motion) -> Motion:
        position, stretches = self.tangents.renormalise(point, motion.position, motion.stretches)
        return motion._replace(position=self.stepper.refresh(point, position), stretches=stretches)

    def _travel(self, point: Point, t_stop: Array, motion: Motion) -> Motion:
        position = self.stepper.step(point, motion.position, t_stop).end
        y, before = self.place(position), self.place(motion.position)
        path = tuple(s + jnp.abs(b - a) for s, a, b in zip(motion.path, before, y, strict=False))
        low, high = tuple(map(smaller, motion.low, y)), tuple(map(larger, motion.high, y))
        return motion._replace(position=position, low=low, high=high, path=path)
