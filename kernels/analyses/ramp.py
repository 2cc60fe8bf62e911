"""Runs an analysis at one value of a parameter after another, each from where the last ended."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from sweepax.kernels.analyses.equilibria.conservation import Singularities, telling_sizes
from sweepax.kernels.context import Point
from sweepax.kernels.controls import RESUMED, START, kick
from sweepax.kernels.doubts import is_doubt
from sweepax.kernels.integrate.loop import reporting
from sweepax.kernels.integrate.stepper import Position
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Values, Watch, rows_of
from sweepax.kernels.random import rekeyed
from sweepax.kernels.status import BOOKKEEPING, KEPT, Status
from sweepax.kernels.system import System, flatten

_BEGIN, _END = "ramp.begin", "ramp.end"
_MOST_STATES = 256  # among which conserved totals are looked for


@dataclass(frozen=True)
class Ramp:
    parameter: str
    values: np.ndarray  # rising
    directions: tuple[int, ...]
    kicks: bool = True  # or else each run begins exactly where the last ended, as counts must
    periods: Callable[[Values], np.ndarray] | None = None  # of the forcing, or NaN where none


def ramp(inner: Program, system: System, path: Ramp) -> Program:
    """Results gain an axis for the direction, and one for the values."""
    singularities = Singularities(system)

    def more(point: Point, end: Position, results: dict[str, Array]) -> dict[str, Array]:
        return {_BEGIN: flatten(system.start(point)), _END: flatten(end.y[: len(system.shapes)])}

    def host(kernel: Kernel, values: Values, count: int, watch: Watch) -> Results:
        runs = _runs(Hosted(kernel, inner.host), singularities, path, values, count, watch)
        return _stacked(runs, path)

    return replace(reporting(inner, more), host=host)


def _runs(
    kernel: Kernel, laws: Singularities, path: Ramp, values: Values, count: int, watch: Watch
) -> list[Results]:
    """A run after one that failed begins at the model's own start."""
    given = {**values, START: np.full_like(values[START], np.nan)}
    given[RESUMED] = np.zeros_like(values[RESUMED])
    stages = [x for way in path.directions for x in path.values[::way]]
    runs: list[Results] = []
    for number, value in enumerate(stages, 1):
        given[path.parameter] = np.full_like(values[path.parameter], value)
        ran = kernel(rekeyed(given, number - 1), count, watch.part())
        run = {name: np.array(x) for name, x in ran.items()}
        begin, y = run.pop(_BEGIN), run.pop(_END)
        if not runs:
            first, peak, move = begin, abs(begin), 0 * begin
            few = path.kicks and first.shape[1] <= _MOST_STATES
            weights = laws.laws(given, first).weights if few else None
        lives = np.isin(run["status"], KEPT)
        if path.periods and number < len(stages):
            lives &= _to_whole_periods(
                kernel, path.periods(given), rekeyed(given, number - 1), y, watch
            )
        y = np.where(lives[:, None], y, 0)
        peak = np.fmax(peak, np.where(abs(y) > 2 * abs(move), abs(y), 0))  # not a kick's remains
        moved = y + (move := _kick(y, peak, first, weights) if path.kicks else move)
        given[START] = np.where(lives[:, None], moved, np.nan)
        given[RESUMED] = lives.astype(y.dtype)
        runs.append(run)
        watch.cells[Watch.FINISHED] = count * number // len(stages)
    return runs


def _to_whole_periods(
    kernel: Kernel, periods: np.ndarray, values: Values, y: np.ndarray, watch: Watch
) -> np.ndarray:
    """Moves `y` on to when the forcing is back at its phase at t = 0, where the next run begins.

    That holds at any frequency. It tells which runs live so long.
    """
    laps, lives = values["t_end"] / periods, np.ones(len(y), bool)
    whole = np.isclose(laps, laps.round(), 16 * np.finfo(y.dtype).eps, 0)
    if (points := np.flatnonzero((laps > 1) & ~whole)).size:
        longer = rows_of({**values, "t_end": (np.ceil(laps) * periods).astype(y.dtype)}, points)
        run = kernel(longer, len(points), watch.part())
        y[points], lives[points] = run[_END], np.isin(run["status"], KEPT)
    return lives


def _kick(y: np.ndarray, peak: np.ndarray, first: np.ndarray, weights: Any) -> np.ndarray:
    """Moves off zero and any equilibrium. The larger states make up what that adds to a total."""
    move = kick(y, telling_sizes(peak), first)
    if weights is not None and weights.any():
        shares = np.nan_to_num(weights * y[:, None])
        back = np.linalg.pinv(shares) @ np.nan_to_num(weights @ move[..., None])
        move -= y * back[..., 0]
    return move


def _stacked(runs: list[Results], path: Ramp) -> Results:
    """The point's status is that of its first run that wasn't ok."""
    results, shape = {}, (len(path.directions), len(path.values))
    statuses = np.stack([run["status"] for run in runs], 1)
    for name in runs[0]:
        x = np.stack([run[name] for run in runs], 1)
        if is_doubt(name):
            results[name] = np.where(statuses == Status.OK, x, 0).max(1)
        elif name in BOOKKEEPING[1:]:
            results[name] = np.nansum(x, 1)
        else:
            parts = x.reshape(len(x), *shape, *x.shape[2:]).swapaxes(0, 1)
            rising = [part[:, ::way] for part, way in zip(parts, path.directions, strict=True)]
            results[name] = np.stack(rising, 1)
    first = statuses[np.arange(len(statuses)), (statuses != Status.OK).argmax(1)]
    return results | {"run_status": results["status"], "status": first}
