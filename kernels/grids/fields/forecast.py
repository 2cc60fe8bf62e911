"""Chooses a noisy field's step by its weak error, and tells how long that choice will hold.

The estimate and its two tests are those of a noisy flow, with each species at its worst cell. They
are known before the step's noise is, and so bias nothing. A flow carries its errors along its
linearisation to see how long they last. That would double a field's work, so here the rate at which
they fade is a Ritz value of the Jacobian, from two steps of Arnoldi's method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.context import Point
from sweepax.kernels.grids.fields.field import Cell
from sweepax.kernels.grids.fields.noise import Noise, unhalved
from sweepax.kernels.grids.fields.rates import peak
from sweepax.kernels.integrate.control import faintest
from sweepax.kernels.integrate.noise.control import ahead, in_run, in_step, shortest
from sweepax.kernels.integrate.noise.errors import Errors, Outline, estimate
from sweepax.kernels.integrate.noise.methods import Terms, finite
from sweepax.kernels.integrate.noise.reach import Reach
from sweepax.kernels.system import Vector, dot, eps, greatest, larger, smaller, total

_CHANGE = 8  # the most by which one estimate lengthens or shortens the step
_PATCH = 5  # cells in a row that the estimate's two looks at the slope can see


class Forecast(NamedTuple):
    h: Array
    until: Array  # the time for which it holds
    wanted: Array  # the step to try then
    made: Array  # when
    number: Array  # of forecasts so far
    low: Vector  # of each species so far
    high: Vector
    kept: Vector  # the share of the run that errors have lasted, in the field and in its kinetics
    ages: Vector  # how long each species' errors have counted, before its range outgrew them

    @classmethod
    def first(cls, t: Array, y: Vector) -> "Forecast":
        """Gives one that is due at once."""
        never, none = t + jnp.inf, jnp.zeros((), int)
        low, high, ages = ((x,) * len(y) for x in (never, -never, t))
        return cls(never, t, never, t, none, low, high, (t, t), ages)

    def serves(self, t: Array) -> Array:
        """Counts the whole steps from `t` for which it still holds."""
        return jnp.floor((self.until - t + 4 * eps(t) * t) / self.h)


class _Judged(NamedTuple):
    h: Array
    error: Array  # as a share of that allowed
    sizes: Vector
    variance: Vector  # that the noise adds in unit time


class _Growth(NamedTuple):
    """Describes the errors that add up from step to step, for each species' worst cell."""

    mean: Vector  # over the step to the power of one more than the method's order
    spread: Vector  # in a variance, over the step's square
    fading: Array  # the rate at which they fade


@dataclass(frozen=True)
class Forecaster:
    noise: Noise
    order: int  # of the method, without noise

    def renewed(
        self, point: Point, old: Forecast, t: Array, y: Vector, end: Array, longest: Array
    ) -> Forecast:
        """Finds a step no longer than `longest`, to hold until `end` at the latest."""
        low = tuple(smaller(-peak(-u), x) for u, x in zip(y, old.low, strict=True))
        high = tuple(larger(peak(u), x) for u, x in zip(y, old.high, strict=True))
        ranges = tuple((b - a) / 2 for a, b in zip(low, high, strict=True))
        signs, (whole, kinetics, moving) = self._signs(old.number, t), self._terms(point, t, y)
        # The errors of sharp patterns are great but soon fade, and would hide the kinetics' own.
        growths = [self._growth(x, t, y, signs, ranges) for x in (whole, kinetics)]
        now = [1 / larger(x.fading * t, 1) for x in growths]
        recent = jnp.where(t > 0, 1 - jnp.square(old.made / t), 1)
        kept = tuple(x + recent * (z - x) for x, z in zip(old.kept, now, strict=True))
        ages = _aged(old, t, ranges, smaller(*(x.fading for x in growths)))
        lasted = [
            tuple(smaller(t * larger(x, z), age) for age in ages)
            for x, z in zip(kept, now, strict=True)
        ]

        def judged(h: Array) -> _Judged:
            step, own = (
                Outline.of(x, t, smaller(h, end - t), y, x.drift(t, y), signs)
                for x in (whole, kinetics)
            )
            return self._judged(whole, step, own, ranges, growths, lasted)._replace(h=h)

        def shorter(last: _Judged) -> _Judged:
            share = jnp.clip(lax.rsqrt(last.error), 1 / _CHANGE, 1 / 2)
            h = larger(smaller(last.h, end - t) * share, least)
            return judged(rounded(jnp.where(last.h < jnp.inf, h, smaller(old.wanted, longest))))

        least, never = shortest(point, t), t + jnp.inf
        found = lax.while_loop(
            lambda x: (x.error > 1) & (x.h > least), shorter, _Judged(never, never, ranges, ranges)
        )
        span = self._span(kinetics, moving, t, y, signs, found, end - t)
        h = smaller(found.h, jnp.where(span < end - t, rounded(span), never))
        more = jnp.where(h < end - t, jnp.clip(lax.rsqrt(found.error), 1, _CHANGE), 1)
        taken = rounded(h * unhalved(point))
        return Forecast(
            taken, t + span, rounded(h * more), t, old.number + 1, low, high, kept, ages
        )

    def _judged(
        self,
        terms: Terms,
        step: Outline,
        kinetics: Outline,
        ranges: Vector,
        growths: list[_Growth],
        lasted: list[Vector],
    ) -> _Judged:
        """Diffusion takes a rough field nowhere, so its travel is that of the `kinetics`."""
        point, h, euler = terms.point, step.h, self.order == 1
        atol = 0 * h if point.atol is None else point.atol
        cells = estimate(terms, step, 1, (), euler, early=True)
        errors, outline = jax.tree.map(_worst, (cells, kinetics))
        errors = _significant(errors, atol)
        moves = zip(ranges, outline.travel, errors.variance, errors.transfer, strict=True)
        sizes = tuple(larger(a + jnp.sqrt(b) + c, x) + faintest(h) for x, a, b, c in moves)
        plain = jnp.asarray(euler or self.noise.scheme == "split")
        found = in_step(point.rtol, outline, errors, plain, jnp.asarray(True), sizes)

        # Derivatives overstate an error beside a root, and differences one at a jump.
        none = tuple(0 * h for _ in sizes)
        lost = map(_worst, self.noise.lost(self.noise.field.every(point, step.t, step.y), h))
        spread = zip(growths[0].spread, errors.spread, lost, strict=True)
        first = tuple(smaller(h * h * a, b) + c for a, b, c in spread)
        parts = (
            errors._replace(spread=none, crossed=first),
            Errors(tuple(map(_worst, kinetics.error(euler))), *[none] * 7),
        )
        for part, growth, times in zip(parts, growths, lasted, strict=True):
            means = zip(growth.mean, part.mean, strict=True)
            lasting = part._replace(
                mean=tuple(smaller(h ** (self.order + 1) * a, b) for a, b in means)
            )
            lasting = _significant(lasting, atol)
            for i, time in enumerate(x + h for x in times):
                # What the drift makes of a split step's noise is made up in the next step.
                own = Errors(*((x[i],) for x in lasting)), jnp.asarray(euler), (sizes[i],)
                (share,) = in_run(*own, ahead(point, step.t + h, time))
                found.append(share * time / (h * point.rtol))
        error = jnp.where(total(found) >= 0, greatest(found), jnp.inf)
        variance = tuple(x / h for x in errors.variance)
        return _Judged(h, jnp.where(h > 0, error, 0), sizes, variance)

    def _growth(self, terms: Terms, t: Array, y: Vector, signs: Vector, sizes: Vector) -> _Growth:
        """Takes the leading terms by derivatives, since the errors at a jump don't add up."""
        slope, linear = jax.linearize(lambda y: terms.ito(t, y, signs), y)
        mean = slope
        for k in range(2, self.order + 2):
            mean = finite(x / k for x in linear(mean))

        def variances(t: Array, y: Vector) -> Vector:
            return terms.variances(t, y, signs)

        # A step holds the noise's strength, and so lacks what Itô's formula adds to its square.
        noise, varied = jax.linearize(lambda y: terms.diffusion(t, y, signs), y)
        onward = finite(jax.jvp(variances, (t, y), (1 + 0 * t, slope))[1])
        aside = jax.jvp(lambda y: jax.jvp(partial(variances, t), (y,), (noise,))[1], (y,), (noise,))
        spread = (a / 2 + b / 4 for a, b in zip(onward, finite(aside[1]), strict=True))

        units = tuple(jnp.where(x > 0, x, 1) for x in sizes)

        def scaled(function: Callable[[Vector], Vector], v: Vector) -> Vector:
            return finite(map(jnp.divide, function(tuple(map(jnp.multiply, v, units))), units))

        parts = (_unit(tuple(map(jnp.divide, x, units))) for x in (mean, noise))
        way = _unit(tuple(map(jnp.add, *parts)))
        fading = -_rightmost(partial(scaled, linear), way)
        if (
            self.noise.scheme != "split"
        ):  # where a root's slope is unbounded, and yet parts no paths
            fading -= dot(*[scaled(varied, way)] * 2) / 2
        return _Growth(tuple(map(_worst, mean)), tuple(map(_worst, spread)), *finite([fading]))

    def _span(
        self,
        kinetics: Terms,
        moving: Terms,
        t: Array,
        y: Vector,
        signs: Vector,
        found: _Judged,
        most: Array,
    ) -> Array:
        """Gives a time in which the kinetics change little, and enclosures find nothing narrow."""
        slope = kinetics.drift(t, y)
        change = finite(jax.jvp(kinetics.drift, (t, y), (1 + 0 * t, slope))[1])
        speed, bend = (
            greatest([_worst(x) / size for x, size in zip(v, found.sizes, strict=True)])
            for v in (slope, change)
        )
        span = smaller(jnp.fmax(jnp.where(bend > 0, speed / bend, most), found.h), most)

        def hides(span: Array) -> Array:
            outline = Outline.of(kinetics, t, span, y, slope, signs)
            reach = Reach(moving, outline, tuple(span * x for x in found.variance), found.sizes)
            return reach.hides_bump() & (span > shortest(moving.point, t))

        return lax.while_loop(hides, lambda span: span / 2, span)

    def _terms(self, point: Point, t: Array, y: Vector) -> tuple[Terms, Terms, Terms]:
        """Gives the equations whole, without transport, and with the neighbours standing still."""
        field, names = self.noise.field, self.noise.names
        spot, root = field.everywhere(point, t, y), math.prod(field.grid.spacing) ** -0.5

        here = field.cell(spot)
        here = here._replace(terms=tuple(map(jnp.zeros_like, here.terms)))

        def alone(point: Point, t: Array, y: Vector) -> Cell:
            return here._replace(t=t).with_species(y)

        def still(point: Point, t: Array, y: Vector) -> Cell:
            return field.cell(field.mirrored(spot._replace(t=t))).with_species(y)

        def terms(cell: Callable[[Point, Array, Vector], Cell]) -> Terms:
            @jax.jit  # so that it is traced once
            def slopes(noise: Vector, t: Array, y: Vector) -> Vector:
                driven = point | {name: root * x for name, x in zip(names, noise, strict=True)}
                return field.local(driven, *cell(point, t, y)[1:])

            def rhs(given: Point, t: Array, y: Vector) -> Vector:
                return slopes(tuple(given[name] for name in names), t, y)

            white = tuple((name, field.grid.shape) for name in names)
            stratonovich = self.noise.scheme == "stratonovich"
            system = replace(field.system, rhs=rhs, white=white, stratonovich=stratonovich)
            return Terms.at(system, point, t, y)

        return terms(field.every), terms(alone), terms(still)

    def _signs(self, count: Array, like: Array) -> Vector:
        """Tries each noise in the sharpest pattern, with the others' signs varied by patches."""
        shape = self.noise.field.grid.shape
        numbers = [lax.broadcasted_iota(np.int32, shape, axis) for axis in range(len(shape))]
        patch = total(x // _PATCH for x in numbers) + count.astype(np.int32)
        bits = (total(numbers) + (patch >> k % 31) for k in range(len(self.noise.names)))
        return tuple((1 - 2 * (x & 1)).astype(like.dtype) for x in bits)


def rounded(h: Array) -> Array:
    """Rounds a step down to a power of two, so that rounding seldom changes the path."""
    return jnp.where(h > 0, jnp.ldexp(jnp.full_like(h, 0.5), jnp.frexp(h)[1]), h)


def _aged(old: Forecast, t: Array, ranges: Vector, fading: Array) -> Vector:
    """An error's share of a range shrinks as that grows, unless the error grows with it."""
    passed, found = t - old.made, []
    for age, low, high, now in zip(old.ages, old.low, old.high, ranges, strict=True):
        share = jnp.where(now > 0, larger((high - low) / 2, 0) / now, 0)
        found.append(
            jnp.fmin((age + passed) * share * jnp.exp(jnp.clip(-fading * passed, 0, 8)), t)
        )
    return tuple(found)


def _worst(x: Array) -> Array:
    return peak(jnp.where(x == x, jnp.abs(x), jnp.inf)) if x.ndim else x


def _significant(errors: Errors, atol: Array) -> Errors:
    def above(floor: Array, vector: Vector) -> Vector:
        return tuple(jnp.where(x <= floor, 0, x) for x in vector)

    return errors._replace(
        mean=above(atol, errors.mean),
        feedback=above(atol, errors.feedback),
        spread=above(atol * atol, errors.spread),
        crossed=above(atol * atol, errors.crossed),
    )


def _unit(v: Vector) -> Vector:
    return finite(x * lax.rsqrt(dot(v, v)) for x in v)


def _rightmost(linear: Callable[[Vector], Vector], first: Vector) -> Array:
    """Gives the greatest real part of a matrix's Ritz values, in the plane of a unit vector and
    its image. That is exact for an oscillation, whatever the shape of its orbit."""
    image = linear(first)
    a = dot(first, image)
    rest = tuple(x - a * u for x, u in zip(image, first, strict=True))
    second, c = _unit(rest), jnp.sqrt(dot(rest, rest))
    b, d = (dot(x, linear(second)) for x in (first, second))
    root = jnp.sqrt(larger(jnp.square(a - d) / 4 + b * c, 0))
    return jnp.where(c > jnp.sqrt(eps(a)) * jnp.abs(a), (a + d) / 2 + root, a)
