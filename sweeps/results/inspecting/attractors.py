"""The runs that stand for a point of `attractors`: one onto each, or one from a chosen start."""

import numpy as np

from sweepax.analyses.attractors import Attractors
from sweepax.errors import InputError
from sweepax.kernels.analyses.lyapunov import Regime
from sweepax.kernels.program import Results
from sweepax.results.inspecting.scene import Run, Scene, Shown, number

_MOST = 7  # attractors that are shown at once


def onto_attractors(analysis: Attractors, scene: Scene) -> Shown:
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
    runs, t_end = [], number(scene.values, "t_end")
    for row in rows:
        start = np.full(scene.model.dimension, np.nan)
        start[places] = starts[row]
        path, transient = scene.free_path(t_end, start), number(scene.values, "analysis.transient")
        runs.append(Run(_label(found, basin[row]), path, {}, transient))
    return Shown(what, runs, found)


def _central(starts: np.ndarray, among: np.ndarray) -> int:
    """The one nearest to their mean, which is seldom on the edge of a basin."""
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
