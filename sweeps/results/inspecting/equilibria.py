"""The runs that stand for `stability` and `branch`, which solve for equilibria and make none."""

from itertools import groupby

import numpy as np

from sweepax.analyses.branch import Branch
from sweepax.analyses.stability import Stability
from sweepax.errors import InputError
from sweepax.kernels.program import Results, Values
from sweepax.kernels.restart import kick
from sweepax.kernels.status import Status
from sweepax.results.inspecting.scene import Run, Scene, Shown

_NUDGE = 0.01  # of each state's size
_E_FOLDINGS, _TURNS, _STIFFEST = 12, 60, 3e5  # what a run lasts, and two limits to that
_STRETCHES, _USUAL_END = 6, 100.0


def near_equilibrium(analysis: Stability, scene: Scene) -> Shown:
    states = _own_states(scene)
    found = scene.results([*states, "status", "stable", "eigenvalue_real", "eigenvalue_imag"])
    level = {name: x[0] for name, x in found.items() if name in scene.model.observed}
    if found["status"][0] != Status.OK:
        path = scene.free_path(analysis.settle or scene.model.model.t_end or _USUAL_END)
        return Shown("a run from the start, as no equilibrium was found", [Run("", path)], found)
    t_end = _duration(scene, found["eigenvalue_real"][0] + 1j * found["eigenvalue_imag"][0])
    t_end = max(t_end, scene.model.model.t_end or 0)
    runs = [Run("from the start", scene.free_path(analysis.settle or t_end), level)]
    what = f"the {'' if found['stable'][0] else 'un'}stable equilibrium"
    if scene.model.delays:  # whose past is no part of a start
        return Shown(f"a run from the start, and {what}", [runs[0]._replace(label="")], found)
    near = scene.free_path(t_end, _nudged(scene, level, scene.values))
    runs.append(Run("from near the equilibrium", near, level))
    return Shown(f"runs from the start, and from near {what}", runs, found)


def along_branch(analysis: Branch, scene: Scene) -> Shown:
    name = analysis.parameter
    found = scene.results([*_own_states(scene), name, "stable", "status"])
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
    """They last as long as the slowest needs."""
    name, runs = scene.analysis.parameter, []
    levels = [{x: y[0, k] for x, y in found.items() if x in scene.model.observed} for k in samples]
    points = [scene.at(name, found[name][0, k]) for k in samples]
    roots = (
        scene.replay.eigenvalues(x, _flat(scene, y)) for x, y in zip(points, levels, strict=True)
    )
    t_end = max(_duration(scene, x) for x in roots)
    for k, level, values in zip(samples, levels, points, strict=True):
        kind = "stable" if found["stable"][0, k] else "unstable"
        path = scene.free_path(t_end, _nudged(scene, level, values), values)
        runs.append(Run(f"sample {k}: {name} = {found[name][0, k]:.5g}, {kind}", path, level))
    return runs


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
    """Long enough for the leading mode to die away, or to grow and arrive somewhere."""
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
