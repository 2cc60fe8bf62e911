"""Finds cycles by shooting: as fixed points of the stroboscopic or the Poincaré map.

The kernel takes one lap from a given state, with a tangent for each element, and so gives the map
and its monodromy matrix. The host solves and continues it as it does any other map.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.analyses.branch import SEEN, STATE, Branch, Curve, continued
from sweepax.kernels.analyses.equilibria.conservation import Singularities, sizes_of
from sweepax.kernels.analyses.equilibria.review import spectrum
from sweepax.kernels.analyses.statistics import statistics
from sweepax.kernels.analyses.tangents import tangents_for
from sweepax.kernels.context import Point
from sweepax.kernels.controls import RESUMED, START
from sweepax.kernels.integrate.loop import Observation, Observer, Verdicts, follow
from sweepax.kernels.integrate.stepper import Position, Step, Stepper, is_jumping
from sweepax.kernels.measures.measures import Measures
from sweepax.kernels.program import Hosted, Kernel, Program, Results, Values, Watch, rows_of
from sweepax.kernels.status import Status
from sweepax.kernels.system import Event, System, Vector, choose, flatten, places, some

EARLIEST = "cycle.earliest"  # in a point: 0 for a lap, or a time to run for first, with no tangents
_NO_PARAMETER = "cycle.none"
_HORIZON = 1e7  # by which a flow must have come back to its section
_ITERATIONS, _LEAST_DAMPING = 60, 2.0**-12
_LAPS = 0.5, 64  # that a start is run for in turn, if Newton's steps find nothing from it
_NOISE = 30  # times rtol: the error of a lap
_SHRUNK = 1e-4  # of the first lap's extent, at which a cycle is an equilibrium


class Cycles(NamedTuple):
    """The map is that of the time `every`, or else of the system's last event, a section."""

    system: System  # which takes the `summaries`
    summaries: Measures
    own: System  # the model as it is written, whose start has the totals
    every: Callable[[Point], Array] | None
    stepper_for: Callable[[System], Stepper]

    def stability(self) -> Program:
        lap, laws = self._lap(), Singularities(self.system)
        return replace(lap, host=partial(self._found, lap, laws))

    def branch(self, keys: Branch) -> Program:
        lap = self._lap()
        first = replace(lap, host=partial(self._found, lap, Singularities(self.system)))
        return continued(first, self.system, keys, partial(self._curve, lap, keys=keys))

    def _lap(self) -> Program:
        system, tangents = self.system, tangents_for(self.system, self.system.dimension)

        def start(point: Point) -> Vector:
            guess, y = (self.own.guess or self.own.start)(point), system.start(point)
            y = choose((point[RESUMED] == 0) & (point[EARLIEST] == 0), guess, y)
            return y + tangents.identity((point[EARLIEST] == 0).astype(y[0].dtype))

        def timed(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda point, *state: function(point | {"t_end": self._end(point)}, *state)

        back = _Return(tangents, None if self.every else system.events[-1], self.own)
        stepper = self.stepper_for(replace(tangents.system, start=start))
        run = follow(stepper, back, ending=Status.OK if self.every else Status.NOT_CONVERGED)
        run = statistics(run, self.summaries, system.angles)
        return replace(run, init=timed(run.init), step=timed(run.step), finish=timed(run.finish))

    def _end(self, point: Point) -> Array:
        if not self.every:
            return _HORIZON + 100 * point[EARLIEST]
        return self.every(point) * jnp.maximum(jnp.ceil(point[EARLIEST] / self.every(point)), 1)

    def _curve(
        self, lap: Program, kernel: Kernel, values: Values, watch: Watch, keys: Branch | None
    ) -> Curve:
        eps = float(np.finfo(values[START].dtype).eps)
        noise = _NOISE * float(values.get("solver.rtol", np.asarray(eps**0.75)).max())
        shots: Any = _Shots(Hosted(kernel, lap.host), [*values], self.system, keys, noise)
        given, name = {**values, STATE: values[START]}, keys.parameter if keys else _NO_PARAMETER
        return Curve(replace(self.system, discrete=True), name, shots, given, watch, noise)

    @np.errstate(all="ignore")
    def _found(
        self,
        lap: Program,
        laws: Singularities,
        kernel: Kernel,
        values: Values,
        count: int,
        watch: Watch,
    ) -> Results:
        def run(points: np.ndarray, earliest: Any) -> Results:
            given = rows_of(values, points)
            given[START], given[RESUMED] = given[START] * np.nan, 0 * given[RESUMED]
            given[EARLIEST] = np.resize(earliest, len(points)).astype(given[START].dtype)
            return Hosted(kernel, lap.host)(given, len(points), watch.part())

        points, settle = np.arange(count), values.get("analysis.settle", 0)
        first, settles = run(points, settle), bool(np.any(settle))
        y = first["cycle.end" if settles else "cycle.guess"].astype(float)
        curve, steps = self._curve(lap, kernel, values, watch, None), np.array(first["steps"])
        curve.find_totals(laws, np.pad(y, [(0, 0), (0, 1)]), 1.0)
        ran = first["status"] == Status.OK
        sizes = sizes_of(y, np.where(ran[:, None], first["cycle.peak"], 0), first["branch.start"])
        y, found = _newton(curve, points, y, sizes, steps)
        for laps in () if settles else _LAPS:
            if (again := np.flatnonzero(ran & ~found)).size:
                later = run(again, laps * first["t_final"][again])
                steps[again] += later["steps"]
                scale = sizes_of(sizes[again], later["cycle.peak"])
                y[again], found[again] = _newton(curve, again, later["cycle.end"], scale, steps)

        local = curve.at(points, np.pad(y, [(0, 0), (0, 1)]))
        roots = np.where(found[:, None], curve.roots(local), np.nan)
        if not self.every and roots.shape[1] > 1:  # the map is flat along the flow
            trivial = np.nan_to_num(abs(roots), nan=np.inf).argmin(1)[:, None]
            roots = roots[np.arange(roots.shape[1]) != trivial].reshape(count, -1)
        seen = {
            name: np.where(found.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan)
            for name, x in local.seen.items()
        }
        settled = ran | (first["status"] != Status.INVALID) & (not settles)
        status = np.select([found, settled], [Status.OK, Status.NOT_CONVERGED], first["status"])
        return {
            **seen,
            **{SEEN + name: x for name, x in seen.items()},
            **spectrum(roots, found, True, curve.blur),
            "branch.start": first["branch.start"],
            "status": status.astype(np.uint8),
            "steps": steps,
            "t_final": np.where(found, seen["period_time"], first["t_final"]),
        }


def _newton(
    curve: Curve, points: np.ndarray, y: np.ndarray, sizes: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Takes Newton's steps, damped by Deuflhard's test, and tells which converged."""
    y, count, size = np.array(y, float), len(y), y.shape[1]
    correction, inverse = np.zeros_like(y), np.zeros((count, size, size))
    damping, found, going = np.ones(count), np.zeros(count, bool), np.arange(count)
    for iteration in range(_ITERATIONS):
        trial = y[going] - damping[going, None] * correction[going] * sizes[going]
        local = curve.at(points[going], np.pad(trial, [(0, 0), (0, 1)]))
        steps[points[going]] += local.seen["cycle.steps"].astype(int)
        value = (local.value / sizes[going])[..., None]
        before, onward = abs(correction[going]).max(1), abs(inverse[going] @ value).max((1, 2))
        better = onward <= (1 - damping[going] / 4) * before + curve.tolerance
        better &= np.isfinite(local.matrix).all((1, 2))
        if "cycle.extent" in local.seen:
            better &= (local.seen["cycle.extent"] > _SHRUNK * sizes[going]).any(1)
        own, matrix = going[better], local.matrix[better, :, :-1]
        inverse[own] = np.linalg.pinv(matrix * sizes[own, None] / sizes[own, :, None], curve.blur)
        y[own], correction[own] = trial[better], (inverse[own] @ value[better])[..., 0]
        damping[going] = np.where(better, np.minimum(2 * damping[going], 1), damping[going] / 2)
        # On a continuum of cycles the pseudo-inverse corrects nothing, so the lap must close too.
        error = np.maximum(
            abs(correction[own]).max(1), curve.blur**0.5 * abs(value[better]).max((1, 2))
        )
        found[own] = error <= curve.tolerance
        going = going[
            ~found[going] & (damping[going] > _LEAST_DAMPING) & (better | (iteration > 0))
        ]
        if not going.size:
            break
    y[found] -= correction[found] * sizes[found]
    return y, found


class _Shots(NamedTuple):
    """Gives what `Curve` asks of a map. The derivative by the parameter is a difference."""

    kernel: Kernel
    names: list[str]  # of the values that it takes
    system: System
    keys: Branch | None
    noise: float

    def __call__(self, values: Values, count: int, watch: Watch) -> Results:
        lap = self._lap(values, count, watch)
        value, start = lap["branch.value"], lap["branch.start"]
        by_p, start_by_p = np.zeros_like(value), np.zeros_like(start)
        if self.keys:
            name, (low, high) = self.keys.parameter, sorted(self.keys.between)
            shift = (
                np.where(values[name] > (low + high) / 2, -1, 1) * (high - low) * self.noise**0.7
            )
            moved = (values[name] + shift).astype(value.dtype)
            other, h = self._lap({**values, name: moved}, count, watch), moved - values[name]
            by_p = (other["branch.value"] - value) / h[:, None]
            start_by_p = (other["branch.start"] - start) / h[:, None]
        return lap | {"branch.by_p": by_p, "branch.start_by_p": start_by_p}

    def _lap(self, values: Values, count: int, watch: Watch) -> Results:
        y = values[STATE]
        given = {name: values[name] for name in self.names}
        given[START] = np.where(np.isnan(y), np.inf, y).astype(y.dtype)
        given |= {RESUMED: np.ones(count, y.dtype), EARLIEST: np.zeros(count, y.dtype)}
        run = self.kernel(given, count, watch.part())
        change = np.array(run["cycle.end"] - y)
        for angle in self.system.angles:
            own = places(self.system.shapes)[angle.state]
            change[:, own] = angle.shortest(change[:, own])
        sound = (run["status"] == Status.OK)[:, None]
        names = (f"{name}{word}" for name in self.system.names for word in ("", "_min", "_max"))
        seen = {name: run[name] for name in names}
        seen |= {"period_time": run["t_final"], "cycle.steps": run["steps"].astype(y.dtype)}
        if (extent := run.get("cycle.extent")) is not None:
            seen["cycle.extent"] = extent
        return {
            "branch.value": np.where(sound, change, np.nan),
            "branch.matrix": np.where(
                sound[..., None], run["cycle.matrix"] - np.eye(y.shape[1]), np.nan
            ),
            "branch.start": run["branch.start"],
            **{SEEN + name: x for name, x in seen.items()},
        }


class _Lap(NamedTuple):
    low: Vector
    high: Vector
    left: Array  # the section's signal has fallen, so the next crossing isn't that of the start
    back: Array
    lags: Array  # by which each tangent's own orbit meets the section later


class _Return(Observer):
    """Ends a run where it is back at its section, after any reset there, and gives the map."""

    def __init__(self, tangents: Any, section: Event | None, own: System) -> None:
        self._tangents, self._section, self._own = tangents, section, own

    def init(self, point: Point, start: Position) -> _Lap:
        y, no = start.y[: self._tangents.size], jnp.asarray(False)
        return _Lap(y, y, no, no, jnp.zeros(self._tangents.count, start.t.dtype))

    def observe(self, point: Point, step: Step, lap: _Lap) -> Observation:
        (start, end), size = step[:2], self._tangents.size
        low, high = (
            tuple(map(pick, x, end.y))
            for pick, x in ((jnp.minimum, lap.low), (jnp.maximum, lap.high))
        )
        lap = lap._replace(low=low, high=high)
        if not (section := self._section):
            return Observation(lap)
        assert section.signal
        signal = partial(section.signal, point, start.t)

        def returned() -> _Lap:
            gradient = flatten(jax.grad(signal)(start.y[:size]))
            rate = (gradient * flatten(start.slope[:size])).sum()
            lags = -(self._tangents.matrix(start.y) * gradient).sum(1) / rate
            return lap._replace(back=jnp.asarray(True), lags=lags)

        reset = some(map(jnp.not_equal, start.y[:size], end.y[:size]))
        crossed = is_jumping(start) & end.happened.section & (lap.left | reset)
        falls = section.direction * (signal(end.y[:size]) - signal(start.y[:size])) < 0
        onward = lap._replace(left=lap.left | falls)
        return Observation(lax.cond(crossed & (end.t >= point[EARLIEST]), returned, lambda: onward))

    def verdicts(self, point: Point, at: Position, lap: _Lap) -> Verdicts:
        if self._section:
            return [(lap.back, Status.OK)]
        return [(~((point.t_end > 0) & (point.t_end < jnp.inf)), Status.INVALID)]

    def results(self, point: Point, end: Position, lap: _Lap) -> dict[str, Array]:
        size, own = self._tangents.size, self._own
        rows = self._tangents.matrix(end.y)
        found = {
            "cycle.end": flatten(end.y[:size]),
            "cycle.peak": jnp.maximum(flatten(lap.high), -flatten(lap.low)),
            "cycle.guess": flatten((own.guess or own.start)(point)),
            "branch.start": flatten(own.start(point)),
        }
        if self._section:
            rows += lap.lags[:, None] * flatten(end.slope[:size])
            found["cycle.extent"] = flatten(lap.high) - flatten(lap.low)
        return found | {"cycle.matrix": rows.T}
