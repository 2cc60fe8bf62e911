"""Chooses the runs that stand for a point of each analysis.

`attractors` shows a run onto each, or one from a chosen start. `stability` and `branch` solve for
equilibria and make no run, so they show runs from near those. `ramp` shows its stages, end to end
in each direction.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from sweepax.analyses.attractors import Attractors
from sweepax.analyses.branch import Branch
from sweepax.analyses.common.analysis import Problem
from sweepax.analyses.ramp import Ramp
from sweepax.analyses.stability import Stability
from sweepax.analyses.threshold import Threshold
from sweepax.errors import InputError
from sweepax.kernels.analyses.lyapunov import Regime
from sweepax.kernels.analyses.threshold import threshold
from sweepax.kernels.controls import START, kick
from sweepax.kernels.program import Results, Values, Watch
from sweepax.kernels.status import Status
from sweepax.models.kind import Computation, ModelKind
from sweepax.results.inspecting.point import Point
from sweepax.results.inspecting.recorder import NONE, Call, Path
from sweepax.results.inspecting.replay import Replay

_MOST = 7  # attractors that are shown at once
_NUDGE = 0.01  # of each state's size
_E_FOLDINGS, _TURNS, _STIFFEST = 12, 60, 3e5  # what a run lasts, and two limits to that
_STRETCHES, _USUAL_END, _LAPS = 6, 100.0, 3
_SHARE = 12  # times the rows of one stage alone, that all of them share


class Run(NamedTuple):
    label: str  # which tells it from any others
    path: Path
    equilibrium: Values = NONE  # that it is to be seen against
    transient: float = 0
    stored: Mapping[str, Any] | None = None  # where its own results are in the point, if they are
    ends: Sequence[float] = ()  # of the runs that it is joined from


@dataclass(frozen=True)
class Shown:
    what: str  # the runs are, for a title
    runs: list[Run]
    results: Results = field(default_factory=dict)  # computed anew, to compare with the store's


@dataclass(frozen=True)
class Scene:
    """Holds one point of an analysis, which may be inside another."""

    replay: Replay
    analysis: Any
    problem: Problem
    values: Values
    point: Point
    watch: Watch

    @property
    def model(self) -> ModelKind:
        return self.problem.model

    @property
    def computation(self) -> Computation:
        return self.replay.computation(self.analysis, self.problem)

    @cached_property
    def replayed(self) -> tuple[Results, list[Call]]:
        return self.replay.results(self.computation.program.host, self.values, self.watch)

    def results(self, names: Collection[str]) -> Results:
        """Takes results from the store if it has them, which spares a search."""
        outermost = self.problem.place == "analysis"
        return (outermost and self.point.results(self.replay.plan, names)) or self.replayed[0]

    def at(self, name: str, value: Any) -> Values:
        return {**self.values, name: np.full_like(self.values[name], value)}

    def inner(self, values: Values) -> "Scene":
        problem = self.analysis.inner(self.problem)
        return replace(self, analysis=self.analysis.of, problem=problem, values=values)

    def path(self, call: Call, share: float = 1) -> Path:
        assert self.replay.recorder
        return self.replay.recorder.path(call, self.watch, share)

    def free_path(self, t_end: float, start: Any = np.nan, values: Values | None = None) -> Path:
        """Runs the model alone, with no analysis."""
        start = np.broadcast_to(start, self.model.dimension)
        call = self.replay.free_call(values or self.values, start, t_end, self.watch)
        return self.replay.free.path(call, self.watch)


def _number(values: Values, name: str) -> float:
    return float(np.ravel(values.get(name, 0))[0])


@singledispatch
def runs_of(analysis: Any, scene: Scene) -> Shown:
    """Gives the runs that stand for a point: by default, the analysis's own."""
    results, calls = scene.replayed
    if len(calls) == 1:
        return Shown("the run of this point", [_own(scene, calls[0], {})], results)
    if calls:
        return Shown(f"the first of its {len(calls):,} runs", [_own(scene, calls[0])], results)
    if not (t_end := _number(scene.values, "t_end") or scene.model.model.t_end):
        raise InputError(
            f"{analysis.kind} follows no run through time, and the model has no t_end for one"
        )
    what = f"a run of the model from its start, since {analysis.kind} makes none"
    return Shown(what, [Run("", scene.free_path(t_end))], results)


def _own(scene: Scene, call: Call, stored: dict[str, Any] | None = None) -> Run:
    return Run("", scene.path(call), {}, _number(call.values, "analysis.transient"), stored)


@runs_of.register
def _either_side(analysis: Threshold, scene: Scene) -> Shown:
    name, found = analysis.parameter, scene.results(["status", "threshold"])
    search = analysis.search(scene.problem, scene.inner(scene.values).computation)
    status, high = Status(found["status"][0]), found["threshold"][0]
    if status == Status.OK:
        what = f"the runs just below and just above the threshold of {name}"
        sides = {"below": search.below(high), "above": high}
    elif status == Status.NO_CROSSING:
        what = f"the runs at both ends of the range of {name}, which holds no threshold"
        sides = dict(zip(("lowest", "highest"), analysis.between, strict=True))
    else:
        what = f"the run at which the search in {name} failed"
        sides = {"failed": _failure(scene, search)}
    runs, digits = [], _digits([*sides.values()])
    for side, value in sides.items():
        inner = scene.inner(scene.at(name, value))
        shown, results = runs_of(analysis.of, inner), inner.replayed[0]
        truth = search.condition(inner.values, results)[0]
        verdict = {1: "holds", 0: "doesn't hold"}.get(truth, "can't be told")
        label = f"{side}: {name} = {value:.{digits}g}, where {analysis.when} {verdict}"
        for run in shown.runs:
            words, stored = f"{label}; {run.label}" if run.label else label, run.stored
            runs.append(run._replace(label=words, stored=stored if side == "above" else None))
    return Shown(what, runs, results if status == Status.OK else {})


def _failure(scene: Scene, search: Any) -> float:
    """Gives the lowest value tried at which the condition can't be told."""
    failed = []

    def noting(values: Any, results: Any) -> np.ndarray:
        truth = search.condition(values, results)
        failed.extend(values[search.parameter][np.isnan(truth)])
        return truth

    inner = scene.inner(scene.values).computation.program
    host = threshold(inner, replace(search, condition=noting)).host
    scene.replay.results(host, scene.values, scene.watch)
    return min(failed, default=search.between[1])


def _digits(values: list[Any]) -> int:
    """Counts the digits that tell the values apart."""
    return next((n for n in range(6, 17) if len({f"{x:.{n}g}" for x in values}) == len(values)), 17)


@runs_of.register
def _onto_attractors(analysis: Attractors, scene: Scene) -> Shown:
    (places, starts), grid = analysis.start_states(scene.problem)
    found = scene.results(["basin", "basin_fraction", "regime", "attractor_count"])
    basin, count = found["basin"][0].ravel(), int(found["attractor_count"][0])
    corner, wanted = [scene.point.one(dim) for dim in grid], scene.point.chosen.get("attractor")
    if any(place is not None for place in corner):
        for dim in (dim for dim, place in zip(grid, corner, strict=True) if place is None):
            raise InputError(f"select: a start needs a value of {dim} too")
        what = "the run from " + ", ".join(
            f"{dim} = {axis.values[k]:.6g}"
            for (dim, axis), k in zip(grid.items(), corner, strict=True)
        )
        rows = [int(np.ravel_multi_index(np.array(corner), found["basin"].shape[1:]))]
    else:
        for absent in (k for k in wanted or () if k >= count):
            raise InputError(f"select: attractor: there is no {absent}, as this point has {count}")
        kinds = wanted or [*range(min(count, analysis.most, _MOST)), -1]
        rows = [_central(starts, basin == kind) for kind in kinds if (basin == kind).any()]
        shown = sum(basin[row] >= 0 for row in rows)
        what = "a run onto each attractor" if count else "a run from one start, as none settled"
        what = f"a run onto {shown} of the {count} attractors" if shown < count else what
    runs, t_end = [], _number(scene.values, "t_end")
    for row in rows:
        start = np.full(scene.model.dimension, np.nan)
        start[places] = starts[row]
        path, transient = scene.free_path(t_end, start), _number(scene.values, "analysis.transient")
        runs.append(Run(_label(found, basin[row]), path, {}, transient))
    return Shown(what, runs, found)


def _central(starts: np.ndarray, among: np.ndarray) -> int:
    """Picks the start nearest to the mean of some, which is seldom on the edge of a basin."""
    rows = np.flatnonzero(among)
    scaled = starts[rows] / np.maximum(np.ptp(starts, 0), np.finfo(float).tiny)
    return int(rows[np.square(scaled - scaled.mean(0)).sum(1).argmin()])


def _label(found: Results, attractor: int) -> str:
    if attractor < 0:
        return "a start that escapes or doesn't settle"
    if attractor >= found["regime"].shape[1]:
        return f"attractor {attractor}"
    regime, share = (found[name][0, attractor] for name in ("regime", "basin_fraction"))
    return f"attractor {attractor}: {Regime(regime).name.lower()}, from {share:.1%} of the starts"


@runs_of.register
def _near_equilibrium(analysis: Stability, scene: Scene) -> Shown:
    names = [*_own_states(scene), "status", "stable", *["period_time"] * analysis.of_cycles]
    found = scene.results([*names, "eigenvalue_real", "eigenvalue_imag"])
    level = {name: x[0] for name, x in found.items() if name in scene.model.observed}
    if found["status"][0] != Status.OK:
        path = scene.free_path(analysis.settle or scene.model.model.t_end or _USUAL_END)
        return Shown("a run from the start, as no equilibrium was found", [Run("", path)], found)
    if analysis.of_cycles:
        run = Run("", _laps(scene, level, found["period_time"][0], scene.values))
        return Shown(f"laps of the {'' if found['stable'][0] else 'un'}stable cycle", [run], found)
    t_end = _duration(scene, found["eigenvalue_real"][0] + 1j * found["eigenvalue_imag"][0])
    t_end = max(t_end, scene.model.model.t_end or 0)
    runs = [Run("from the start", scene.free_path(analysis.settle or t_end), level)]
    what = f"the {'' if found['stable'][0] else 'un'}stable equilibrium"
    if scene.model.delays:  # whose past is no part of a start
        return Shown(f"a run from the start, and {what}", [runs[0]._replace(label="")], found)
    near = scene.free_path(t_end, _nudged(scene, level, scene.values))
    runs.append(Run("from near the equilibrium", near, level))
    return Shown(f"runs from the start, and from near {what}", runs, found)


@runs_of.register
def _along_branch(analysis: Branch, scene: Scene) -> Shown:
    name = analysis.parameter
    names = [*_own_states(scene), name, "stable", "status", *["period_time"] * analysis.of_cycles]
    found = scene.results(names)
    known, stable = np.flatnonzero(np.isfinite(found[name][0])), found["stable"][0]
    if not known.size:
        values = scene.at(name, analysis.between[0])
        path = scene.free_path(scene.model.model.t_end or _USUAL_END, values=values)
        what = f"a run from the start at {name} = {analysis.between[0]:g}, as no branch was found"
        return Shown(what, [Run("", path)], found)
    if (chosen := scene.point.one("sample")) is None:
        stretches = [[*part] for _, part in groupby(known, lambda k: stable[k])]
        samples = [int(part[len(part) // 2]) for part in stretches[:_STRETCHES]]
        which = "each stretch" if len(stretches) <= _STRETCHES else "each of the first stretches"
        what = f"a run from near the middle of {which} of the branch"
    elif chosen in known:
        samples, what = [chosen], "a run from near one equilibrium of the branch"
    else:
        raise InputError(f"select: sample: this point's branch ends at sample {known[-1]}")
    return Shown(what, _from_samples(scene, found, samples), found)


def _from_samples(scene: Scene, found: Results, samples: list[int]) -> list[Run]:
    """Runs from near each sample, for as long as the slowest needs."""
    name, runs = scene.analysis.parameter, []
    levels = [{x: y[0, k] for x, y in found.items() if x in scene.model.observed} for k in samples]
    points = [scene.at(name, found[name][0, k]) for k in samples]
    roots = (
        scene.replay.eigenvalues(x, _flat(scene, y)) for x, y in zip(points, levels, strict=True)
    )
    cycles = scene.analysis.of_cycles
    t_end = 0.0 if cycles else max(_duration(scene, x) for x in roots)
    for k, level, values in zip(samples, levels, points, strict=True):
        kind = "stable" if found["stable"][0, k] else "unstable"
        label = f"sample {k}: {name} = {found[name][0, k]:.5g}, {kind}"
        if cycles:
            runs.append(Run(label, _laps(scene, level, found["period_time"][0, k], values)))
        else:
            path = scene.free_path(t_end, _nudged(scene, level, values), values)
            runs.append(Run(label, path, level))
    return runs


def _laps(scene: Scene, level: Results, period: float, values: Values) -> Path:
    """A cycle's state is the one after any event at its start."""
    start = _flat(scene, level)
    call = scene.replay.free_call(values, start, _LAPS * period, scene.watch, resumed=True)
    return scene.replay.free.path(call, scene.watch)


def _own_states(scene: Scene) -> list[str]:
    return [name for name in scene.model.states if name in scene.model.observed]


def _flat(scene: Scene, level: Results) -> np.ndarray:
    packing = scene.problem.stepped.equations.packing
    return np.concatenate(
        [np.ravel(level[x]) for leaf in packing.leaves for x in packing.members(leaf)]
    )


def _nudged(scene: Scene, level: Results, values: Values) -> np.ndarray:
    """Each state is moved by a share of its size, or of its start's if it is all but zero."""
    y, start = _flat(scene, level), scene.replay.start(values)
    sizes = np.where(abs(y) > 1e-6 * abs(start), abs(y), abs(start))
    sizes = np.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max() or 1)
    move = kick(y, sizes, start)
    return y + move * (_NUDGE / abs(move / sizes).max())


@np.errstate(all="ignore")
def _duration(scene: Scene, eigenvalues: np.ndarray) -> float:
    """Gives time enough for the leading mode to die away, or to grow and arrive somewhere."""
    discrete = scene.model.discrete
    rates = np.log(eigenvalues.astype(complex)) if discrete else eigenvalues
    rates = rates[np.isfinite(rates)]
    rates = rates[abs(rates) > 1e-7 * abs(rates).max(initial=0)]  # not a conserved total's
    if not rates.size:
        return scene.model.model.t_end or _USUAL_END
    lead = rates[rates.real.argmax()]
    span = _E_FOLDINGS / abs(lead.real) * (2 if lead.real > 0 else 0.5)
    span = min(span, _TURNS * 2 * np.pi / abs(lead.imag), _STIFFEST / abs(rates).max())
    return float(max(np.ceil(span), 20) if discrete else f"{span:.2g}")


@runs_of.register
def _through_ramp(analysis: Ramp, scene: Scene) -> Shown:
    name, legs = analysis.parameter, _legs(analysis, scene)
    runs, began, share = [], 0.0, _SHARE / sum(map(len, legs.values()))
    what = f"the runs through the ramp in {name}, one after another"
    for way, leg in legs.items():
        word, values = "up" if way > 0 else "down", [*leg]
        paths = [scene.path(call, share) for call in leg.values()]
        if len(leg) == 1:
            what = f"the ramp's run at {name} = {values[0]:.6g}"
            transient = _number(leg[values[0]].values, "analysis.transient")
            place, ends = {"direction": way, name: values[0]}, [float(paths[0].time[-1])]
            runs.append(Run(word, paths[0], {}, transient, place, ends))
            continue
        times = began + np.cumsum([0, *(float(x.time[-1]) for x in paths)])
        paths = [_with_value(path, name, x) for path, x in zip(paths, values, strict=True)]
        stored, began = {"direction": way, name: values}, times[-1]
        runs.append(Run(word, _joined(paths, times), {}, 0, stored, times[1:].tolist()))
    return Shown(what, runs, scene.replayed[0])


def _legs(analysis: Ramp, scene: Scene) -> dict[int, dict[float, Call]]:
    """Gives the stages that are wanted, by direction and value."""
    name, calls, chosen = analysis.parameter, scene.replayed[1], scene.point.chosen
    ways, values = (scene.computation.inner[dim].values.tolist() for dim in ("direction", name))
    stages = [(k, n) for k, way in enumerate(ways) for n in range(len(values))[::way]]
    if len(calls) > len(stages):  # the inner analysis made further runs of its own
        alike = groupby(calls, lambda x: (_number(x.values, name), x.values[START].tobytes()))
        calls = [next(group) for _, group in alike]
    if len(calls) != len(stages):
        raise InputError(f"the runs of {analysis.of.kind} can't be followed through a ramp")
    legs: dict[int, dict[float, Call]] = {}
    for (k, n), call in zip(stages, calls, strict=True):
        if k in chosen.get("direction", [k]) and n in chosen.get(name, [n]):
            legs.setdefault(ways[k], {})[values[n]] = call
    return legs


def _with_value(path: Path, name: str, value: float) -> Path:
    return path._replace(values={**path.values, name: np.full(len(path.time), value)})


def _joined(paths: list[Path], starts: np.ndarray) -> Path:
    """Joins paths end to end, with the status of the first that failed."""

    def end_to_end(part: str) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate([getattr(x, part).get(name, x.values[name]) for x in paths])
            for name in max((getattr(x, part) for x in paths), key=len)
        }

    time = np.concatenate([x.time.astype(float) + t for x, t in zip(paths, starts, strict=False)])
    status = next((x.status for x in paths if x.status != Status.OK), Status.OK)
    notes = tuple(dict.fromkeys(note for x in paths for note in x.notes))
    path = Path(time, end_to_end("values"), status, end_to_end("low"), end_to_end("high"))
    if path.low:
        marks = [np.zeros(len(x.time), bool) if x.thinned is None else x.thinned for x in paths]
        path = path._replace(thinned=np.concatenate(marks))
    if counts := [x.events for x in paths if x.events is not None]:
        before = np.cumsum([0 * counts[0][-1], *(x[-1] for x in counts)], 0)
        path = path._replace(events=np.concatenate([*map(np.add, counts, before)]))
    return path._replace(notes=notes)
