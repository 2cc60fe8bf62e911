"""Defines `sweepax.inspect`, which gives the run behind one point of a sweep."""

import json
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray

from sweepax.kernels.program import Watch
from sweepax.models.settings import Settings
from sweepax.results.inspecting.dataset import assembled, warn_of
from sweepax.results.inspecting.point import Point, plan_behind, point_in
from sweepax.results.inspecting.replay import Replay
from sweepax.results.inspecting.runs import Scene, runs_of
from sweepax.results.selection import Selection
from sweepax.running.audit_record import LADDER
from sweepax.running.audit_sample import with_settings
from sweepax.running.executor import interruptibly
from sweepax.running.mending import as_recorded
from sweepax.running.provenance import sources
from sweepax.spec.loading import Source
from sweepax.spec.stored import dataset_of
from sweepax.storage.folders import Location


def inspect(
    data: xarray.Dataset | Location, select: Selection | None = None, *, spec: Source | None = None
) -> xarray.Dataset:
    """Run one point of a sweep again, and give its trajectory. `sweepax.plot` draws that.

    Args:
        data: a dataset that sweepax made, or the path or URL of a store.
        select: a value for each axis. A row of `[points]` or `[sample]` is chosen by `point`.
        spec: the sweep's spec, if its model holds a function, or more values than a store keeps.

    Returns:
        The states and outputs along `time`, and the point's own results as `stored_NAME`.

    Raises:
        InputError: `select` isn't one point, or the model can't be made again.

    Examples:
        >>> spec = {"model": {"name": "logistic"}, "sweep": {"r": [2.5, 3.2]}}
        >>> data = sweepax.run(spec | {"analysis": {"kind": "final", "t_end": 50}})
        >>> run = sweepax.inspect(data, select={"r": 3.2})
        >>> run.sizes["time"], bool(run["x"][-1] == run["stored_x"])
        (51, True)
    """
    inspector = Inspector(data, spec)
    found: Any = interruptibly(partial(inspector.run, select))  # type: ignore[arg-type]
    warn_of(found)
    return found


class Inspector:
    """Compiles for the first point, and keeps its kernels for the others."""

    def __init__(self, data: xarray.Dataset | Location, spec: Source | None = None) -> None:
        self._data, self._spec = dataset_of(data), spec
        self._plan = plan_behind(self._data, spec)
        self._replays = {"": Replay(self._plan, self._data.attrs.get("backend"))}

    def run(self, select: Selection | None = None, watch: Watch | None = None) -> xarray.Dataset:
        point, watch = point_in(self._data, self._plan, select or {}), watch or Watch()
        own = self._shown(self._replays[""], point, watch)
        others = chain(
            (self._shown(self._replays[""], point, watch, x) for x in self._ladder),
            # It may be a copy, which another solver computed.
            (self._shown(self._replay_of(x), point, watch) for x in sources(self._data.attrs)),
        )
        return next((x for x in chain([own], others) if not x.attrs["differs"]), own)

    @property
    def _ladder(self) -> list[Settings]:
        """Gives the settings that an audit has had the points computed with."""
        mended = as_recorded(self._plan, self._data.attrs).mended
        return [x for x in mended[LADDER] if x] if mended else []

    def _shown(
        self, replay: Replay, point: Point, watch: Watch, settings: Settings | None = None
    ) -> xarray.Dataset:
        plan = replay.plan
        values = with_settings(plan.values_at(np.array([point.indices], int)), settings or {})
        scene = Scene(replay, plan.problem.spec.analysis, plan.problem, values, point, watch)
        return assembled(plan, point, runs_of(scene.analysis, scene))

    def _replay_of(self, source: dict[str, Any]) -> Replay:
        if (key := json.dumps([source["solver"], source["backend"]])) not in self._replays:
            record = json.loads(self._data.attrs["spec"]) | {"solver": source["solver"]}
            plan = plan_behind(self._data.assign_attrs(spec=json.dumps(record)), self._spec)
            self._replays[key] = Replay(plan, source["backend"])
        return self._replays[key]
