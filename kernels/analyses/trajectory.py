"""The states at evenly spaced times."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from sweepax.kernels.program import Point


@dataclass(frozen=True)
class Timetable:
    """From the transient to `t_end`, both included. With `whole`, to the nearest iteration."""

    samples: int
    stride: float
    whole: bool

    def time(self, point: Point, sample: Array) -> Array:
        since = sample.astype(point["t_end"].dtype) * self.stride
        t = point["analysis.transient"] + (jnp.round(since) if self.whole else since)
        return jnp.where(sample < self.samples - 1, t, point["t_end"])
