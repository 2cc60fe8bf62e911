"""Statistics of each state and output over time, which are a set of measures.

An angle's follow from coordinates without a cut (Mardia and Jupp, 2000).
"""

import math
from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from sweepax.kernels.angles import Angle, Angles
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.measures.reducers import Extreme, Moments, Reducer
from sweepax.kernels.program import Program, Results, Values, followed_by
from sweepax.kernels.status import Status
from sweepax.kernels.system import System, Vector

_ARC = 0.9  # an arc through the cut must be this much shorter, so that a full circle has none
_WORDS = {"min": "least.value", "max": "most.value", "mean": "moments.mean", "std": "moments.std"}


def summarising(system: System, angles: Angles, skipped: Collection[str]) -> Measures:
    """Follows what a system observes, with each angle unwrapped, and its cosine and sine.

    A map's angle has no path to follow, so it is also observed with its cut half a turn away.
    """
    parts = ("cos", "sin", *["across"] * system.discrete)
    names = [x for x in system.names if x not in skipped]
    names += [f"{a.name}.{part}" for a in angles for part in parts]

    def follow(point: Point, t: Array, y: Vector) -> dict[str, Array]:
        seen = system.observe(point, t, y[: len(system.shapes)])  # without any tangents
        for a in angles:
            x, phase = y[a.state], a.radians(y[a.state])
            seen |= {a.name: x, f"{a.name}.cos": jnp.cos(phase), f"{a.name}.sin": jnp.sin(phase)}
            seen[f"{a.name}.across"] = a.wrapped(x - a.turn / 2) + a.turn / 2
        return {name: seen[name] for name in names}

    reducers: dict[str, Reducer] = {}
    for x in names:
        reducers |= {
            f"{x} least": Extreme(x, -1),
            f"{x} most": Extreme(x, 1),
            f"{x} moments": Moments(x),
        }
    return Measures((follow,), reducers)


def statistics(run: Program, summaries: Measures, angles: Angles) -> Program:
    """Adds the statistics to the results of a run whose system has these `summaries`."""
    names = dict.fromkeys(x.keys[0] for x in summaries.reducers.values())

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        found, ok = (
            summaries.results(point, end.t, end.measured),
            results["status"] == Status.OK.value,
        )
        return {
            f"{name}_{word}": jnp.where(ok, found[f"{name} {own}"], jnp.nan)
            for name in names
            for word, own in _WORDS.items()
        }

    def conclude(values: Values, results: Results) -> Results:
        for angle in angles:
            results = results | _summary(angle, results)
        return results

    return followed_by(reporting(run, more), conclude) if angles else reporting(run, more)


@np.errstate(all="ignore")
def _summary(a: Angle, results: Results) -> Results:
    def of(suffix: str) -> np.ndarray:
        return results[a.name + suffix]

    low, high = of("_min"), of("_max")
    if f"{a.name}.across_min" in results:
        narrower = of(".across_max") - of(".across_min") < _ARC * (high - low)
        low = np.where(narrower, of(".across_min"), low)
        high = np.where(narrower, of(".across_max"), high)
    goes_round, radius = high - low >= a.turn, a.turn / (2 * math.pi)
    # This is 1 − R² for the mean resultant length R, without the loss of digits near R = 1.
    variance = np.minimum(of(".cos_std") ** 2 + of(".sin_std") ** 2, 1 - np.finfo(low.dtype).eps)
    return {
        f"{a.name}_min": np.where(goes_round, a.low, a.wrapped(low)),
        f"{a.name}_max": np.where(goes_round, a.high, a.wrapped(high)),
        f"{a.name}_mean": a.wrapped(radius * np.arctan2(of(".sin_mean"), of(".cos_mean"))),
        f"{a.name}_std": radius * np.sqrt(-np.log1p(-variance)),
    }
