"""Estimates the weak error of a noisy flow's step: the error in the distribution of its end.

The estimate is made of the terms of the Itô–Taylor series by which the step differs from one of
lower order, as that of Rackauckas and Nie is (Discrete Contin. Dyn. Syst. B 22, 2017). But each
term is taken at its root mean square, and not at the step's own increments. So a step that is
rejected for it has not been seen, and its rejection can't bias the path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.integrate.methods.method import stage, weighed
from sweepax.kernels.integrate.noise.methods import Terms, finite
from sweepax.kernels.system import Vector, larger, replaced


class Outline(NamedTuple):
    """An outline is a step without its noise, by Ralston's method, which SRIW1 then is."""

    t: Array
    h: Array
    y: Vector
    end: Vector
    slopes: tuple[Vector, Vector, Vector]  # Itô's, at the start, the stage and the end
    signs: Vector  # a direction of the noises, drawn apart from the step's own
    noise: Vector  # one standard deviation of a step in that direction

    @classmethod
    def of(
        cls, terms: Terms, t: Array, h: Array, y: Vector, drift: Vector, signs: Vector
    ) -> "Outline":
        first = terms.ito_drift(t, y, drift, signs)
        second = terms.ito(t + 0.75 * h, stage(y, h, (0.75,), [first]), signs)
        end = stage(y, h, (1 / 3, 2 / 3), [first, second])
        slopes = first, second, terms.ito(t + h, end, signs)
        return cls(t, h, y, end, slopes, signs, _deviation(terms, t, h, y, signs))

    @property
    def travel(self) -> Vector:
        """Gives how far the drift moves each state."""
        ends = zip(self.slopes[0], self.slopes[2], strict=True)
        return tuple(self.h / 2 * (abs(a) + abs(b)) for a, b in ends)

    def error(self, euler: bool) -> Vector:
        """Gives the error of a step without noise, which is Euler's or of the second order."""
        row = (-1 / 2, 0, 1 / 2) if euler else (1 / 9, -4 / 9, 1 / 3)
        return tuple(self.h * x for x in weighed(row, self.slopes))


class Errors(NamedTuple):
    """Each has an element for every state."""

    mean: Vector  # the error in the mean of the step's end
    transfer: Vector  # what the drift makes of the step's noise within the step
    feedback: Vector  # and what it makes of that in turn
    variance: Vector  # that the noise adds in the step
    spread: Vector  # the error in that, from how the noise changes within the step
    crossed: Vector  # and from the products of two noises, which neither method has
    direction: Vector  # a typical error, with its signs
    stirred: Vector  # the variance that comes of the noise changing its strength, if it has roots


def estimate(
    terms: Terms, step: Outline, order: int, others: Vector, euler: bool, early: bool
) -> Errors:
    """Gives the errors of a step whose noise has that weak `order`.

    With `euler`, so has its drift. An `early` step of the first order takes the noise's strength at
    its start, and any other half way. `others` are further signs, if there are several noises.
    """
    t, h, (_, _, last) = step.t + step.h, step.h, step.slopes
    mean = step.error(euler)

    aside = _sum(terms.clip(step.end), step.noise)
    there = terms.ito(t, aside, step.signs)
    transfer = tuple(h * (b - a) for a, b in zip(last, there, strict=True))
    further = terms.ito(t, _sum(aside, transfer), step.signs)
    feedback = tuple(h * (b - a) for a, b in zip(there, further, strict=True))

    variance = tuple(h * x for x in terms.variances(step.t, step.y, step.signs))
    if order == 1:
        centre, spread = _curvature(terms, step, early)
        variance, none = tuple(map(larger, variance, centre)), tuple(0 * x for x in mean)
        return Errors(mean, transfer, feedback, variance, spread, none, _sum(mean, transfer), none)

    odd, even = _parts(terms, step, step.signs)
    # Beside a strength that passes through zero, the next term is the scale.
    variance = tuple(x + a * a + b * b for x, a, b in zip(variance, odd, even, strict=True))
    again = _deviation(terms, step.t, h, _sum(step.y, odd), step.signs)
    third = tuple(map(jnp.subtract, again, step.noise))
    spread = tuple(a * a / 3 + b * b / 6 for a, b in zip(even, third, strict=True))
    # The terms of each noise with itself are the same for any signs, and so cancel.
    pairs = zip(odd, _parts(terms, step, others)[0] if others else odd, strict=True)
    mixed = tuple((a - b) / 2 if others else 0 * a for a, b in pairs)
    direction = _sum(mean, transfer, even, third, mixed)
    crossed = tuple(x * x for x in mixed)
    stirred = tuple(x * x if terms.bounds else 0 * x for x in odd)  # every root has a bound
    return Errors(mean, transfer, feedback, variance, spread, crossed, direction, stirred)


def _parts(terms: Terms, step: Outline, signs: Vector) -> tuple[Vector, Vector]:
    """Gives the noise's change over a step, in its parts that are odd and even in `signs`."""
    noise = _deviation(terms, step.t, step.h, step.y, signs)
    up, down = (
        _deviation(terms, step.t + step.h, step.h, stage(step.end, side, (1.0,), [noise]), signs)
        for side in (1, -1)
    )
    return weighed((0.5, -0.5), [up, down]), weighed((0.5, 0.5, -1), [up, down, noise])


def _curvature(terms: Terms, step: Outline, early: bool) -> tuple[Vector, Vector]:
    """Gives the variance of a step that holds the strength of its noise, and the error in that.

    It looks to both sides of a place within the bounds. A root's variance is straight there.
    """
    centre = step.y
    for bound in terms.bounds:
        i = bound.state
        inner = bound._replace(level=bound.level + bound.side * abs(step.noise[i]))
        centre = replaced(centre, i, inner.clip(centre[i]))
    t, onward = step.t, centre
    if early:
        t, onward = t + step.h, stage(centre, step.h, (1.0,), step.slopes[:1])
    up, down = (
        terms.variances(t, stage(onward, side, (1.0,), [step.noise]), step.signs)
        for side in (1, -1)
    )
    middle = terms.variances(step.t, centre, step.signs)
    error = weighed((0.25, 0.25, -0.5), [up, down, middle])
    most = (step.h * larger(a, larger(b, c)) for a, b, c in zip(up, down, middle, strict=True))
    return finite(most), tuple(step.h * abs(x) for x in error)


def _deviation(terms: Terms, t: Array, h: Array, y: Vector, signs: Vector) -> Vector:
    return tuple(jnp.sqrt(h) * x for x in terms.diffusion(t, y, signs))


def _sum(*vectors: Vector) -> Vector:
    return weighed((1,) * len(vectors), vectors)
