"""MEGNO and SALI, against what they tend to and against tangents that are never rescaled."""

import numpy as np
import pytest
from helpers import analysed, inline, run
from numpy.testing import assert_allclose

BOTH = {"indicators": ["megno", "sali"]}


def test_megno_tells_an_isochronous_motion_from_a_torus_and_from_chaos(backend):
    spring = inline({"x": "v", "v": "-x - k*x^3"}, x=1, v=0, parameters={"k": 0})
    data = run(analysed(spring, "lyapunov", {"k": [0, 1]}, t_end=5000, **BOTH), backend=backend)
    assert_allclose(data.megno, [0, 2], atol=0.03)
    assert_allclose(data.sali[0], 2**0.5, rtol=1e-4)
    henon = run(analysed("henon", "lyapunov", transient=100, t_end=20100, **BOTH), backend=backend)
    assert_allclose(henon.megno, 0.41922 * 20000 / 2, rtol=0.02)
    assert henon.sali < 1e-100


@pytest.mark.parametrize("kind", ["ode", "map"])
def test_sali_falls_at_the_gap_between_the_exponents(kind):
    rates = {"ode": (0.1, -0.4), "map": (np.exp(0.1), np.exp(-0.4))}[kind]
    equations = {"x[i]": f"where(i == 0, {rates[0]}, {rates[1]})*x[i]"}
    model = {"kind": kind, "indices": {"i": 3}, "equations": equations, "initial": {"x[i]": 0}}
    data = run(analysed(model, "lyapunov", {"t_end": [60, 100]}, **BOTH))
    assert_allclose(np.diff(np.log(data.sali)), -0.5 * 40, rtol=1e-3)
