"""The runs that stand for a point of `ramp`: its stages, end to end in each direction."""

from itertools import groupby

import numpy as np

from sweepax.analyses.ramp import Ramp
from sweepax.errors import InputError
from sweepax.kernels.controls import START
from sweepax.kernels.status import Status
from sweepax.results.inspecting.recorder import Call, Path
from sweepax.results.inspecting.scene import Run, Scene, Shown, number

_SHARE = 12  # times the rows of one stage alone, that all of them share


def through_ramp(analysis: Ramp, scene: Scene) -> Shown:
    name, legs = analysis.parameter, _legs(analysis, scene)
    runs, began, share = [], 0.0, _SHARE / sum(map(len, legs.values()))
    what = f"the runs through the ramp in {name}, one after another"
    for way, leg in legs.items():
        word, values = "up" if way > 0 else "down", [*leg]
        paths = [scene.path(call, share) for call in leg.values()]
        if len(leg) == 1:
            what = f"the ramp's run at {name} = {values[0]:.6g}"
            transient = number(leg[values[0]].values, "analysis.transient")
            place, ends = {"direction": way, name: values[0]}, [float(paths[0].time[-1])]
            runs.append(Run(word, paths[0], {}, transient, place, ends))
            continue
        times = began + np.cumsum([0, *(float(x.time[-1]) for x in paths)])
        paths = [_with_value(path, name, x) for path, x in zip(paths, values, strict=True)]
        stored, began = {"direction": way, name: values}, times[-1]
        runs.append(Run(word, _joined(paths, times), {}, 0, stored, times[1:].tolist()))
    return Shown(what, runs, scene.replayed[0])


def _legs(analysis: Ramp, scene: Scene) -> dict[int, dict[float, Call]]:
    """The stages that are wanted, by direction and value."""
    name, calls, chosen = analysis.parameter, scene.replayed[1], scene.point.chosen
    ways, values = (scene.computation.inner[dim].values.tolist() for dim in ("direction", name))
    stages = [(k, n) for k, way in enumerate(ways) for n in range(len(values))[::way]]
    if len(calls) > len(stages):  # the inner analysis made further runs of its own
        alike = groupby(calls, lambda x: (number(x.values, name), x.values[START].tobytes()))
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
    """End to end, with the status of the first that failed."""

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
