"""The audit of a model with noise tells a step's bias from chance."""

import json

import numpy as np
import pytest
from ensembles import ou, seeds
from helpers import analysed, inline, run

from sweepax.analyses.common.analysis import Compared
from sweepax.running.audit_noise import FEWEST, shared_changes, shifts

KUBO = inline({"x": "-y - y*xi", "y": "x + x*xi"}, noise=["xi"], x=1, y=0)  # stays on its circle


def kubo(t_end, **solver):
    solver |= {"calculus": "stratonovich"}
    data = run(analysed(KUBO, "final", seeds(16), solver, t_end=t_end), audit=True)
    return float(np.hypot(data.x, data.y).mean()), json.loads(data.audit)


def test_the_audit_passes_the_automatic_step_and_mends_a_long_one():
    sweep, long = {"k": [1, 4], **seeds(2)}, {"method": "euler", "dt": 0.1}
    sound = json.loads(run(ou(sweep=sweep), audit=True).attrs["audit"])
    assert sound["points"] > 0
    assert sound["changed"] == 0
    with pytest.warns(UserWarning, match="the deviation of x.*at k = 4. Set solver.dt"):
        found = json.loads(run(ou(solver=long, sweep=sweep), audit=True).attrs["audit"])
    # Euler's stationary variance is 1/(2k - k²dt).
    assert found["worst"]["stored"] == pytest.approx((8 - 1.6) ** -0.5, rel=0.1)
    assert found["mend"]["solver.dt"] <= 0.05


def test_a_drift_that_no_one_point_can_prove_is_found_and_mended():
    with pytest.warns(UserWarning, match="the deviation of [xy].*Set solver.dt"):
        radius, found = kubo(1000, dt=1 / 32)
    assert radius > 1.2
    radius, found = kubo(1000, dt=found["mend"]["solver.dt"])
    assert radius == pytest.approx(1, abs=0.01)
    assert found["changed"] == 0


def test_too_loose_a_tolerance_is_found_and_mended():
    sweep, method = {"k": [4], **seeds(2)}, {"method": "euler"}
    spec = ou(solver=method | {"rtol": 0.3}, sweep=sweep, analysis={"t_end": 20})
    with pytest.warns(UserWarning, match="the deviation of x.*Set solver.rtol"):
        found = json.loads(run(spec, audit=True).audit)
    spec["solver"]["rtol"] = found["mend"]["solver.rtol"]
    assert json.loads(run(spec, audit=True).audit)["changed"] == 0


def test_a_gross_change_in_too_few_replicates_is_not_called_checked():
    radius, found = kubo(10_000, dt=1 / 32)
    assert radius > 10
    assert (found["points"], found["unchecked"]) == (0, 16)


@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy", "lognormal"])
def test_chance_alone_is_not_pooled_into_a_change(draw):
    rng = np.random.default_rng(0)

    def point():
        a, b = (Compared(getattr(rng, draw)(size=(FEWEST, 2000))) for _ in range(2))
        return shifts("x", a, b, {})

    assert not list(shared_changes([point() for _ in range(16)]))


def test_a_shared_shift_is_pooled_though_only_the_last_sample_has_it():
    rng, points = np.random.default_rng(0), []
    for _ in range(16):
        a, b = rng.standard_normal((2, FEWEST, 100))
        a[:, -1] += 1.2
        found = shifts("x", Compared(a), Compared(b), {})
        assert found["the mean of x"].proven.max() < 1
        points.append({name: x.thinned() for name, x in found.items()})
    assert {x.variable for _, x in shared_changes(points)} == {"the mean of x"}
