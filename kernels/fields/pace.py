"""Choosing a field's step, and how many of them to take before the next look."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.context import Point
from sweepax.kernels.controls import STEP_SHARE
from sweepax.kernels.fields.diagnostics import Diagnostics
from sweepax.kernels.fields.rates import Rates, rates
from sweepax.kernels.fields.stencil import Stencil
from sweepax.kernels.system import Vector, eps

_SAFETY = 0.9  # share of the stable step. At the limit itself the sharpest pattern never fades
_BEND = {1: 0.002, 2: 0.02, 4: 0.1}  # by order: the share by which a slope may change in one step
_WILDEST = 2  # the same, which only catches what `rates` can't foresee
# Noise keeps the sharpest pattern alive. The step is at most these shares of the time in which it
# decays, for Euler's method, for Heun's in a split step, and for Heun's otherwise.
_OF_DECAY = 0.04, 0.1, 0.3
_OF_GROWTH = 0.02  # and of the time in which noise would double a species' square
_BEND_IN_BURST = 0.5
_BURST, _BURST_CELLS = 4096, 2**28  # at most: steps, and cell steps, so that a run stops promptly


class Taken(NamedTuple):
    """The last burst."""

    steps: Array
    h: Array
    whole: Array  # the step, had nothing cut it short
    before: Array  # the steps that came before it
    peaks: Any  # with noise, the largest |value| that each species has had


class Advice(NamedTuple):
    h: Array  # the step to go on with
    spoilt: Array  # the last burst's own was too long, and it must be taken again
    unstable: Array  # a fixed step is
    ill_posed: Array  # diffusion or advection runs backwards


@dataclass(frozen=True)
class Pace:
    """`kind` says what solver.dt is: "fixed", a "cap" that the model vouches for, or "free"."""

    stencil: Stencil
    kind: str

    def first(self, point: Point, t: Array, y: Vector) -> Advice:
        start, no = rates(self.stencil.field, point, t, y), jnp.asarray(False)
        h = point.dt if self.kind == "fixed" else self._stable(point, start)
        h = h * 1e-3 if self.kind == "free" else h
        h = h if self.kind == "fixed" else self._rounded(h)
        return Advice(h, no, no, (start.least_diffusion < 0) | start.downwind)

    def next(self, point: Point, last: Taken, t: Array, y: Vector, seen: Diagnostics) -> Advice:
        now, no, h = rates(self.stencil.field, point, t, y), jnp.asarray(False), last.whole
        unstable, ill_posed = seen.unstable & (last.before > 16), no
        if self.stencil.field.transports:
            # A limiter can keep an unstable run finite, so that nothing else would show it.
            unstable |= h * now.moving > self.stencil.limit * (1 + 64 * eps(t))
            ill_posed = now.downwind | (now.least_diffusion < -1e-3 * now.most_diffusion)
        if self.kind == "fixed":
            return Advice(h, no, unstable, ill_posed)
        stable, accurate = self._stable(point, now), self._accurate(seen) * self._share(point)
        if noise := self.stencil.noise:
            share = _OF_DECAY[
                0 if self.stencil.method.order == 1 else 1 + (noise.scheme != "split")
            ]
            growth = noise.rate(point, t, y, last.peaks)
            accurate = jnp.fmin(accurate, jnp.fmin(share / now.decay, _OF_GROWTH / growth))
        rough = (last.h > 4 * accurate) & (last.before > 0)
        spoilt = ~seen.finite | rough | (last.h * _SAFETY > 1.01 * stable)
        spoilt &= (last.steps > 0) & (h > 256 * eps(t) * jnp.maximum(t, eps(t) * point.t_end))
        wanted = jnp.minimum(jnp.minimum(stable, 8 * h), jnp.maximum(accurate, h / 8))
        wanted = jnp.where(spoilt, jnp.clip(jnp.nan_to_num(wanted), h / 8, h / 2), wanted)
        return Advice(self._rounded(wanted), spoilt, no, ill_posed)

    def longest(self, steps: Array, h: Array, seen: Diagnostics, watchful: bool) -> Array:
        field = self.stencil.field
        most = max(8, min(_BURST, _BURST_CELLS // math.prod(self.stencil.shape)))
        length = jnp.clip(steps.astype(h.dtype) / (4 if watchful else 1), 32, max(32, most))
        # A flow may quicken and slacken again between two looks.
        if self.kind == "free" or (field.transports and not field.system.autonomous):
            length = jnp.clip(_BEND_IN_BURST / (seen.slow_bend * h), 4, length)
        return jnp.minimum(length, most)

    def _accurate(self, seen: Diagnostics) -> Array:
        if self.kind == "cap":
            return _WILDEST / seen.bend
        return jnp.minimum(_BEND[self.stencil.method.order] / seen.slow_bend, _WILDEST / seen.bend)

    def _stable(self, point: Point, now: Rates) -> Array:
        """With transport, it also keeps a density positive."""
        cap = point.dt if self.kind == "cap" else jnp.where(point.t_end > 0, point.t_end / 256, 1)
        cap = jnp.minimum(cap, point.get("solver.max_dt", jnp.inf))
        transports = self.stencil.field.transports
        limit, rate = (2, now.loss) if transports else (self.stencil.limit, now.decay)
        return jnp.fmin(_SAFETY * limit / rate, cap) * self._share(point)

    def _share(self, point: Point) -> Array | float:
        """With noise, an audit halves the steps after they are chosen."""
        return 1 if self.stencil.noise else point.get(STEP_SHARE, 1)

    def _rounded(self, h: Array) -> Array:
        """With noise, down to a power of two, so that rounding errors don't change the path."""
        if not self.stencil.noise:
            return h
        return jnp.where(h > 0, jnp.ldexp(jnp.full_like(h, 0.5), jnp.frexp(h)[1]), h)
