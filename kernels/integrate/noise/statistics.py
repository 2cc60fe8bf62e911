"""Gathers the statistics of a noisy flow, whose path is rough between the ends of its steps."""

import jax.numpy as jnp

from sweepax.kernels.analyses.summary import Summary
from sweepax.kernels.context import Point
from sweepax.kernels.integrate.breakpoints import within_piece
from sweepax.kernels.integrate.noise import brownian
from sweepax.kernels.integrate.noise.brownian import bridge_reach
from sweepax.kernels.integrate.noise.methods import Terms
from sweepax.kernels.integrate.noise.passages import boundaries
from sweepax.kernels.integrate.stepper import Position, Stepper, within
from sweepax.kernels.system import System, Vector, choose, every

Summaries = dict[str, Summary]


def gathered(
    stepper: Stepper, point: Point, start: Position, end: Position, summaries: Summaries
) -> Summaries:
    """Adds a step. For a Brownian bridge, the mean of the ends has the right expectation
    both as the mean and as the mean square."""
    system, seen = stepper.system, within(point, start)
    t, h = (start.t + end.t) / 2, end.t - start.t
    states = (
        (start.t, start.y),
        (end.t, end.y),
        *((t, y) for y in _excursions(system, seen, start, end)),
    )
    looks = [system.observe(seen, within_piece(seen, t), y) for t, y in states]
    values = {name: jnp.stack([look[name] for look in looks]) for name in summaries}
    weights = jnp.stack([h / 2, h / 2])
    return {k: x.adding(values[k][:2], weights, values[k]) for k, x in summaries.items()}


def _excursions(system: System, point: Point, start: Position, end: Position) -> list[Vector]:
    """Gives the states furthest to either side that the path visited. It crossed no boundary."""
    t, h = within_piece(point, start.t), end.t - start.t
    signs = brownian.signs(system.white, point, start.steps, t)
    kicks, found = Terms(system, point).diffusion(t, start.y, signs), []
    for way, chance in zip(
        (1, -1), brownian.chances(point, "extremes", start.steps, t), strict=True
    ):
        y = system.clip(
            tuple(
                (a + b) / 2 + way * jnp.sign(g) * bridge_reach(b - a, h * g * g, chance)
                for a, b, g in zip(start.y, end.y, kicks, strict=True)
            )
        )
        alike = [
            (a > 0) == (b > 0)
            for boundary in boundaries(system).values()
            for a, b in zip(*(boundary.signals(point, t, x) for x in (start.y, y)), strict=True)
        ]
        found.append(choose(every(alike), y, start.y) if alike else y)
    return found
