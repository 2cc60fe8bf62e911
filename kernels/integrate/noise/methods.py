"""Takes one step of a stochastic differential equation, dy = f dt + g dW.

The matrix g is never formed. The right-hand side is linear in the noise, so its derivative along
some increments is g times them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.integrate.methods.method import stage
from sweepax.kernels.integrate.noise.brownian import Increments
from sweepax.kernels.system import System, Vector, total


class Terms(NamedTuple):
    """Holds the equations at one point. A nonnegative state is read as at least zero."""

    system: System
    point: Point

    def drift(self, t: Array, y: Vector) -> Vector:
        return self.driven(t, y, self.silence(t))

    def diffusion(self, t: Array, y: Vector, w: Vector) -> Vector:
        return jax.jvp(lambda noise: self.driven(t, y, noise), (self.silence(t),), (w,))[1]

    def driven(self, t: Array, y: Vector, noise: Vector) -> Vector:
        given = dict(zip(dict(self.system.white), noise, strict=True))
        return self.system.rhs(self.point | given, t, self.system.clip(y))

    def silence(self, like: Array) -> Vector:
        return tuple(jnp.zeros(shape, like.dtype) for _, shape in self.system.white)

    def ito_drift(self, t: Array, y: Vector, drift: Vector, signs: Vector) -> Vector:
        """Stratonovich's equation is Itô's with half of each noise's g·∇g added to the drift."""
        if not self.system.stratonovich:
            return drift
        # An inflow lifts a state off zero at once, and a root's g·∇g is finite just above it.
        states = zip(y, drift, self.system.nonnegative, strict=True)
        above = float(jnp.finfo(t.dtype).tiny) ** 0.5
        y = tuple(jnp.where((x <= 0) & (f > 0), above, x) if low else x for x, f, low in states)
        along = jax.jvp(
            lambda y: self.diffusion(t, y, signs), (y,), (self.diffusion(t, y, signs),)
        )[1]
        # Where a root's noise has vanished, that product is 0 times infinity.
        return stage(drift, 0.5, (1.0,), [tuple(jnp.where(x == x, x, 0) for x in along)])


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
    later = terms.drift(t + 0.75 * h, middle)
    end = stage(
        y, h, (1 / 3, 2 / 3), [slope, terms.ito_drift(t + 0.75 * h, middle, later, step.sign)]
    )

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
    areas: bool  # whether it uses them
    share: float  # of the model's shortest time scale that an automatic step takes


METHODS = {"euler": Method(euler_maruyama, False, 0.005), "sriw1": Method(sriw1, True, 0.05)}
