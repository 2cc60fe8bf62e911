"""Derives angles' statistics from those of coordinates without a cut (Mardia and Jupp, 2000)."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.angles import Angle, Angles
from sweepax.kernels.context import Point
from sweepax.kernels.program import Program, Results, Values, followed_by
from sweepax.kernels.system import System, Vector

_ARC = 0.9  # an arc through the cut must be this much shorter, so that a full circle has none


def with_circles(system: System, angles: Angles) -> System:
    """Makes a system observe each of these angles unwrapped, and its cosine and sine.

    A map's angle has no path to follow, so it is also observed with its cut half a turn away.
    """

    def observe(point: Point, t: Array, y: Vector) -> dict[str, Array]:
        seen = system.observe(point, t, y)
        for a in angles:
            x, phase = y[a.state], a.radians(y[a.state])
            seen |= {a.name: x, f"{a.name}.cos": jnp.cos(phase), f"{a.name}.sin": jnp.sin(phase)}
            if system.discrete:
                seen[f"{a.name}.across"] = a.wrapped(x - a.turn / 2) + a.turn / 2
        return seen

    return replace(system, observe=observe) if angles else system


def circular(statistics: Program, angles: Angles) -> Program:
    """Adds the angles' summaries to `statistics`, which is that of a system `with_circles`."""

    def conclude(values: Values, results: Results) -> Results:
        for angle in angles:
            results = results | _summary(angle, results)
        return results

    return followed_by(statistics, conclude) if angles else statistics


@np.errstate(all="ignore")
def _summary(a: Angle, results: Results) -> Results:
    def of(suffix: str) -> np.ndarray:
        return results[a.name + suffix]

    low, high = of("_min"), of("_max")
    if f"{a.name}.across" in results:
        narrower = of(".across_max") - of(".across_min") < _ARC * (high - low)
        low = np.where(narrower, of(".across_min"), low)
        high = np.where(narrower, of(".across_max"), high)
    goes_round, radius = high - low >= a.turn, a.turn / (2 * math.pi)
    # This is 1 − R² for the mean resultant length R, without the loss of digits near R = 1.
    variance = np.minimum(of(".cos_std") ** 2 + of(".sin_std") ** 2, 1 - np.finfo(low.dtype).eps)
    return {
        a.name: a.wrapped(of("")),
        f"{a.name}_min": np.where(goes_round, a.low, a.wrapped(low)),
        f"{a.name}_max": np.where(goes_round, a.high, a.wrapped(high)),
        f"{a.name}_mean": a.wrapped(radius * np.arctan2(of(".sin_mean"), of(".cos_mean"))),
        f"{a.name}_std": radius * np.sqrt(-np.log1p(-variance)),
    }
