"""Steps a flow with white noise, by fixed steps or under error control."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.integrate.noise.bounds import Reflections, Walls
from sweepax.kernels.integrate.noise.brownian import Brownian, Increments, Refinable, Tree
from sweepax.kernels.integrate.noise.control import Forecast, WeakControl
from sweepax.kernels.integrate.noise.errors import Outline
from sweepax.kernels.integrate.noise.methods import Method, Terms, euler_maruyama, towards_middle
from sweepax.kernels.integrate.noise.poles import Equations, Poles
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, first_status
from sweepax.kernels.lockstep import rarely, repeat_while
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector, all_finite, choose, eps, smaller, some

_LEAP = 512  # steps at most
_STRIDE = 4  # steps that one forecast serves, if it is steady and nothing could hide in them


class _Memory(NamedTuple):
    path: Any
    reflections: Reflections
    control: Any = None


class Tried(NamedTuple):
    """A step that was rejected ends where it began."""

    end: Position
    accepted: Array
    h: Array
    free: Vector  # its end, had there been no bounds


@dataclass(frozen=True)
class Stochastic(Stepper):
    """A position's slope is the drift."""

    system: System
    method: Method
    poles: Poles

    @abstractmethod
    def tried(self, point: Point, start: Position, t_stop: Array) -> Tried: ...

    @abstractmethod
    def cut(self, point: Point, start: Position, tried: Tried, h: Array) -> Any:
        """Gives the memory after a step that an event has ended a time `h` into it."""

    def step(self, point: Point, start: Position, t_stop: Array, dense: bool = False) -> Step:
        return Step(start, self.tried(point, start, t_stop).end)

    def refresh(self, point: Point, at: Position) -> Position:
        return at._replace(slope=self._terms(point, at).drift(at.t, at.y))

    def _terms(self, point: Point, at: Position) -> Terms:
        return Terms.at(self.system, point, at.t, at.y)

    def _first(self, point: Point, path: Any) -> Position:
        system, t, y = self.system, jnp.zeros_like(point.t_end), self.system.start(point)
        slope = Terms.at(system, point, t, y).drift(t, y)
        status = first_status(
            (~system.accepts(point, y), Status.INVALID), (~all_finite(slope), Status.DIVERGED)
        )
        memory = _Memory(path, Reflections.none(system, y))
        return Position(t, y, slope, jnp.zeros((), int), status, memory)

    def _kept(
        self, terms: Terms, start: Position, step: Increments, y: Vector, walls: Walls | None
    ) -> tuple[Vector, Vector, Reflections]:
        """Gives a method's end `y` free, and within the bounds. Beyond a pole that is NaN."""
        if self.system.events:  # beyond a boundary, a stage may find no value, as under a root
            y = choose(all_finite(y), y, euler_maruyama(terms, *start[:3], step))
        kept, reflections = y, start.memory.reflections
        if walls:
            kept, reflections = walls.kept(y, reflections)
            y = choose(walls.at_root, kept, y)
        if self.poles:
            leapt = self._leapt(terms, start, step, kept)
            kept = tuple(jnp.where(leapt, jnp.nan, x) for x in kept)
        return y, kept, reflections

    def _leapt(self, terms: Terms, start: Position, step: Increments, end: Vector) -> Array:
        (t, y, slope), ends = start[:3], [end]
        if self.method.order > 1:  # a little beyond the stage, so that one just short of it counts
            slope = terms.ito_drift(t, y, slope, step.sign)
            ends.append(towards_middle(terms, t, y, slope, step, 1.0))

        def both(t: Array, y: Vector) -> Vector:  # apart, or the noise would hide a weak pole
            return *terms.drift(t, y), *terms.diffusion(t, y, step.sign)

        return self.poles.leapt(Equations(self.system, terms.point, both), t, step.h, y, *ends)


class FixedStochastic(Stochastic):
    """Takes steps of `solver.dt`."""

    def init(self, point: Point) -> Position:
        return self._first(point, self._motion(point).first(point.dt))

    def tried(self, point: Point, start: Position, t_stop: Array) -> Tried:
        path = start.memory.path
        longest = path.cell * point.get(STEP_SHARE, 1.0)
        return self._taken(
            point, start, *self._motion(point).walked(path, start.t, t_stop, longest)
        )

    def cut(self, point: Point, start: Position, tried: Tried, h: Array) -> Any:
        return start.memory._replace(path=self._motion(point).interrupted(start.memory.path, h))

    def leap(self, point: Point, position: Position, t_stop: Array) -> Position:
        """Takes steps that nothing looks at, without the sums that only a cut step needs.

        They end short of `t_stop`, and give what `step` would.
        """
        motion, path = self._motion(point), position.memory.path
        room = smaller((t_stop - position.t) / path.cell - 1, _LEAP).astype(int)
        count = jnp.minimum(room, point.max_steps - position.steps - 1)
        whole = (path.part == 0) & (point.get(STEP_SHARE, 1.0) == 1)
        last = path.tick + jnp.where(whole & (path.tick & motion.stride - 1 == 0), count, 0)

        def at(tick: Array, ahead: Vector, y: Vector, slope: Vector, seen: Reflections) -> Position:
            here, steps = path._replace(tick=tick, ahead=ahead), position.steps + tick - path.tick
            return Position(here.time, y, slope, steps, position.status, _Memory(here, seen))

        def stride(state: tuple) -> tuple:
            now, sound = at(*state[:-1]), state[-1]
            steps, onward = motion.strode(now.memory.path)
            for k, increments in enumerate(steps, 1):
                t = onward._replace(tick=state[0] + k).time
                now = self._taken(point, now, t, increments, onward).end
                sound += all_finite(now.y)
            return onward.tick, onward.ahead, now.y, now.slope, now.memory.reflections, sound

        # Were the loop to ask whether the states are finite, each draw would wait for them.
        first = path.tick, path.ahead, position.y, position.slope, position.memory.reflections
        _, ahead, y, slope, seen, sound = repeat_while(
            lambda state: state[0] + motion.stride <= last, stride, (*first, path.tick)
        )
        moved = at(sound, ahead, y, slope, seen)
        return moved._replace(t=jnp.where(sound > path.tick, moved.t, position.t))

    def _taken(self, point: Point, start: Position, t: Array, step: Increments, path: Any) -> Tried:
        terms, walls = self._terms(point, start), None
        if terms.bounds:
            outline = Outline.of(terms, start.t, step.h, start.y, start.slope, step.sign)
            walls = Walls(terms, start, outline.end, step)
        y = self.method.step(terms, *start[:3], step)
        free, y, reflections = self._kept(terms, start, step, y, walls)
        status = first_status((~all_finite(y), Status.DIVERGED))
        end = Position(t, y, terms.drift(t, y), start.steps + 1, status, _Memory(path, reflections))
        return Tried(end, jnp.asarray(True), step.h, free)

    def _motion(self, point: Point) -> Brownian:
        return Brownian(self.system.white, point, self.method.order > 1)


class _Walk(NamedTuple):
    """Holds where the steps under one forecast have come to."""

    at: Position
    lasting: Vector
    signs: Vector
    wild: Array  # the latest was rejected for its noise


@dataclass(frozen=True)
class AdaptiveStochastic(Stochastic):
    """Takes the steps that its controller allows."""

    controller: WeakControl

    def init(self, point: Point) -> Position:
        path = Refinable(self.system.white, point).first(jnp.zeros_like(point.t_end))
        start = self._first(point, path)
        control = self.controller.first(self.system, point, start.t, start.y)
        return start._replace(memory=start.memory._replace(control=control))

    def tried(self, point: Point, start: Position, t_stop: Array) -> Tried:
        controller, control = self.controller, start.memory.control
        terms, motion = self._terms(point, start), Refinable(self.system.white, point)
        start = Position(*start[:5], start.memory._replace(control=None))
        drawn = motion.walked(
            start.memory.path, start.t, t_stop, control.length(point), start.steps
        )
        h, signs = drawn[1].h, controller.signs(terms, control, start.steps)
        outline = Outline.of(terms, start.t, h, start.y, start.slope, signs)
        walls = Walls(terms, start, outline.end, drawn[1]) if terms.bounds else None
        forecast = controller.forecast(terms, control, outline, walls.at_root if walls else None)

        taken = partial(self._taken, terms, forecast, walls)
        first = _Walk(start, control.lasting, drawn[1].sign, jnp.asarray(False))
        walk, free = taken(first, forecast.is_accepted, *drawn)
        accepted = forecast.is_accepted & ~walk.wild

        def further(_: Array, walk: _Walk) -> _Walk:
            at = walk.at
            goes = forecast.is_steady & ~walk.wild & (at.t < t_stop) & (at.steps < point.max_steps)
            onward = taken(walk, goes, *motion.walked(at.memory.path, at.t, t_stop, h, at.steps))[0]
            steps, wild = at.steps + goes, walk.wild | onward.wild
            return onward._replace(at=onward.at._replace(steps=steps), wild=wild)

        if not self.poles and controller.is_polynomial(terms, outline):
            walk = lax.fori_loop(1, _STRIDE, further, walk)

        end = walk.at
        later = controller.onward(point, control, forecast, end.t, end.y, walk.lasting, walk.signs)
        longest = jnp.where(walk.wild, h / 2, controller.next_step(point, control, forecast))
        control = choose(accepted, later, control)._replace(h=longest)
        stuck = walk.wild & (h <= 4 * eps(h) * (end.t + eps(h) ** 0.5 * point.t_end))
        # A state that runs away faster than time can be told hasn't been followed to infinity.
        runs = some(jnp.sign(x) * dx * h > abs(x) for x, dx in zip(end.y, end.slope, strict=True))
        status = first_status((stuck & runs, Status.STEP_UNDERFLOW), (stuck, Status.DIVERGED))
        end = end._replace(status=status, memory=end.memory._replace(control=control))
        return Tried(end, accepted, h, free)

    def cut(self, point: Point, start: Position, tried: Tried, h: Array) -> Any:
        return tried.end.memory._replace(reflections=start.memory.reflections)

    def _taken(
        self,
        terms: Terms,
        forecast: Forecast,
        walls: Walls | None,
        walk: _Walk,
        allowed: Array,
        t: Array,
        step: Increments,
        onward: Tree,
    ) -> tuple[_Walk, Vector]:
        """Takes a step if it is `allowed`. Also gives its end, had there been no bounds."""
        start, own = walk.at, len(walk.lasting)

        def stepped(states: Vector) -> Vector:
            y = states + start.y[own:]
            return self.method.step(terms, start.t, y, terms.drift(start.t, y), step)

        y, lasting = jax.jvp(stepped, (start.y[:own],), (walk.lasting,))
        if self.controller.switches or self.poles:
            y = choose(forecast.torn, euler_maruyama(terms, *start[:3], step), y)
        free, kept, reflections = self._kept(terms, start, step, y, walls)
        if walls:  # paths that meet at a bound forget their errors
            lasting = tuple(
                jnp.where(a == b, x, 0) for a, b, x in zip(y, kept, lasting, strict=True)
            )
        slope = terms.drift(t, kept)
        sound = all_finite(kept if self.system.events else kept + slope)
        wild = allowed & (~sound | forecast.is_belied(terms, t, kept, slope))

        tree = start.memory.path
        tree = rarely(wild, lambda: tree.settling(start.t, t, step.w, start.steps), tree)
        moved = t, kept, slope, tree._replace(time=onward.time, value=onward.value), reflections
        stayed = *start[:3], tree, start.memory.reflections, walk.lasting, walk.signs
        t, y, slope, *memory, lasting, signs = choose(
            allowed & ~wild, (*moved, lasting[:own], step.sign), stayed
        )
        end = Position(t, y, slope, start.steps + 1, start.status, _Memory(*memory))
        return _Walk(end, lasting, signs, wild), free
