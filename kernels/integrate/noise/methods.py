"""Takes one step of a stochastic differential equation, dy = f dt + g dW.

The matrix g is never formed. The right-hand side is linear in the noise, so its derivative along
some increments is g times them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise.brownian import Increments
from sweepax.kernels.system import Bound, System, Vector, clipped, eps, replaced, total

_WRITTEN_OUT = 8  # noises. More go through a loop, or the code would grow as their square


class Terms(NamedTuple):
    """Holds the equations at one point. A state is read as within its `bounds`."""

    system: System
    point: Point
    bounds: tuple[Bound, ...] = ()

    @classmethod
    def at(cls, system: System, point: Point, t: Array, y: Vector) -> "Terms":
        """Finds the bounds that hold for a step from here."""
        terms = cls(system, point, (*(Bound(i, 0, 1) for i in system.guarded), *system.bounds))
        roots = [terms._holding(x, t, y) for x in system.roots(point)] if system.roots else []
        return cls(system, point, (*terms.bounds, *roots))

    def _holding(self, root: Bound, t: Array, y: Vector) -> Bound:
        """A root bounds a state on whichever side of it that lies."""
        i, level = root.state, root.level
        side = jnp.where(
            y[i] < level, -1, jnp.where((y[i] == level) & (root.side < 0), -1, 1 + 0 * t)
        )
        if not root.firm:
            edge = replaced(y, i, jnp.where(level == level, level, y[i]))
            stays = (side * self.drift(t, edge)[i] >= 0) & (self.variances(t, edge)[i] == 0)
            level = jnp.where(stays, level, jnp.nan)
        return Bound(i, level, side)

    def clip(self, y: Vector) -> Vector:
        return clipped(self.bounds, y)

    def drift(self, t: Array, y: Vector) -> Vector:
        return self.driven(t, y, self.silence(t))

    def diffusion(self, t: Array, y: Vector, w: Vector) -> Vector:
        return jax.jvp(lambda noise: self.driven(t, y, noise), (self.silence(t),), (w,))[1]

    def driven(self, t: Array, y: Vector, noise: Vector) -> Vector:
        given = dict(zip(dict(self.system.white), noise, strict=True))
        return self.system.rhs(self.point | given, t, self.clip(y))

    def silence(self, like: Array) -> Vector:
        return tuple(jnp.zeros(shape, like.dtype) for _, shape in self.system.white)

    def variances(self, t: Array, y: Vector, signs: Vector = ()) -> Vector:
        """Gives the variance that each state gains in unit time.

        If an element feels several elements of one array of noise, that is right only on average
        over their `signs`.
        """
        silence = self.silence(t)

        def squares(k: int) -> Vector:
            along = signs[k] if signs and silence[k].ndim else jnp.ones_like(silence[k])
            alone = lambda x: self.driven(t, y, replaced(silence, k, x))  # noqa: E731
            return tuple(map(jnp.square, jax.jvp(alone, (silence[k],), (along,))[1]))

        if len(silence) <= _WRITTEN_OUT:
            return tuple(map(total, zip(*map(squares, range(len(silence))), strict=True)))

        def adding(k: Array, sums: Vector) -> Vector:
            w = tuple(x * (k == j) for j, x in enumerate(signs or [1 + x for x in silence]))
            return _added(sums, tuple(map(jnp.square, self.diffusion(t, y, w))))

        return lax.fori_loop(0, len(silence), adding, tuple(map(jnp.zeros_like, y)))

    def responses(self, t: Array, y: Vector, signal: Callable[[Vector], Array]) -> Vector:
        """Gives the response of a function of the states to each noise."""

        def response(w: Vector) -> Array:
            return jax.jvp(signal, (y,), (self.diffusion(t, y, w),))[1]

        return finite(jax.grad(response)(self.silence(t)))

    def ito(self, t: Array, y: Vector, signs: Vector) -> Vector:
        return self.ito_drift(t, y, self.drift(t, y), signs)

    def ito_drift(self, t: Array, y: Vector, drift: Vector, signs: Vector) -> Vector:
        """Stratonovich's equation is Itô's with half of each noise's g·∇g added to the drift."""
        if not self.system.stratonovich:
            return drift
        # An inflow lifts a state off its bound at once, and a root's g·∇g is finite just inside.
        for bound in self.bounds:
            i = bound.state
            lifts = (bound.distance(y[i]) <= 0) & (bound.side * drift[i] > 0)
            y = replaced(y, i, jnp.where(lifts, just_inside(bound, y[i]), y[i]))
        along = jax.jvp(
            lambda y: self.diffusion(t, y, signs), (y,), (self.diffusion(t, y, signs),)
        )[1]
        # Where a root's noise has vanished, that product is 0 times infinity.
        return stage(drift, 0.5, (1.0,), [tuple(jnp.where(x == x, x, 0) for x in along)])


def just_inside(bound: Bound, like: Array) -> Array:
    gap = 4 * eps(like) * abs(bound.level) + float(jnp.finfo(like.dtype).tiny) ** 0.5
    return jnp.zeros_like(like) + bound.level + bound.side * gap


def finite(vector: Iterable[Array]) -> Vector:
    return tuple(jnp.where(jnp.isfinite(x), x, 0) for x in vector)


def euler_maruyama(terms: Terms, t: Array, y: Vector, slope: Vector, step: Increments) -> Vector:
    slope = terms.ito_drift(t, y, slope, step.sign)
    return _added(stage(y, step.h, (1.0,), [slope]), terms.diffusion(t, y, step.w))


_TIMES = (0.0, 0.25, 1.0, 0.25)  # of the stages of g, as shares of the step
_KICKS = ((), (0.5,), (-1.0, 0.0), (-5.0, 3.0, 0.5))
_WEIGHTS = (  # of W, and of its three iterated integrals, in each stage
    (-1.0, -1.0, 2.0, -2.0),
    (4 / 3, 4 / 3, -4 / 3, 5 / 3),
    (2 / 3, -1 / 3, -2 / 3, -2 / 3),
    (0.0, 0.0, 0.0, 1.0),
)


def sriw1(terms: Terms, t: Array, y: Vector, slope: Vector, step: Increments) -> Vector:
    """Takes a step of Rößler's SRIW1 (SIAM J. Numer. Anal. 48, 2010).

    For additive, scalar or diagonal noise its strong order is 1.5 and its weak order 2. For other
    noise, the terms that assume as much have a mean of zero, and it converges as Euler's does.
    """
    h, root = step.h, jnp.sqrt(step.h)
    inverse = jnp.where(h > 0, 1 / root, 0)
    integrals = [_integrals(*x, root, inverse) for x in zip(*step[1:], strict=True)]
    slope = terms.ito_drift(t, y, slope, step.sign)

    middle = towards_middle(terms, t, y, slope, step, 0.75)
    end = stage(y, h, (1 / 3, 2 / 3), [slope, terms.ito(t + 0.75 * h, middle, step.sign)])

    kicks: list[Vector] = []
    for share, row, weights in zip(_TIMES, _KICKS, _WEIGHTS, strict=True):
        at = t + share * h, stage(stage(y, h, (share,), [slope]), root, row, kicks)
        kicks.append(terms.diffusion(*at, step.sign))
        end = _added(end, terms.diffusion(*at, tuple(_weighed(weights, x) for x in integrals)))
    return end


def towards_middle(
    terms: Terms, t: Array, y: Vector, slope: Vector, step: Increments, share: float
) -> Vector:
    """Goes a share of the step along the line on which SRIW1 takes its second look at the drift."""
    means = tuple(2 * share * (w / 2 + area) for w, area in zip(step.w, step.area, strict=True))
    return _added(stage(y, step.h, (share,), [slope]), terms.diffusion(t, y, means))


def _integrals(w: Array, area: Array, sign: Array, root: Array, inverse: Array) -> Vector:
    """Gives W, ∫W dW / √h, ∫W dt / h and ∫∫W dW dW / h."""
    square = jnp.square(w * inverse)
    return w, sign * root * (square - 1) / 2, w / 2 + area, w * (square - 3) / 6


def _weighed(weights: Sequence[float], integrals: Vector) -> Array:
    return total(weight * x for weight, x in zip(weights, integrals, strict=True) if weight)


def _added(y: Vector, change: Vector) -> Vector:
    return tuple(map(jnp.add, y, change))


class Method(NamedTuple):
    step: Callable[[Terms, Array, Vector, Vector, Increments], Vector]
    order: int  # the weak one. Above the first, it uses the path's areas


METHODS = {"euler": Method(euler_maruyama, 1), "sriw1": Method(sriw1, 2)}
