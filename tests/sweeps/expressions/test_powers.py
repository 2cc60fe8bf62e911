"""An exponent that is fixed costs no general power, and changes nothing but rounding."""

import numpy as np
import pytest
from helpers import analysed, inline, lowered, run
from jax import lax

import sweepax
from sweepax.kernels.backends.llvm import maths

EXPONENTS = [0, 1, 2, 3, 16, -1, -4, 0.5, 1.5, -0.5, -2.5]


@pytest.fixture
def general_powers(monkeypatch):
    written, power = [], maths.power
    monkeypatch.setattr(maths, "power", lambda x, y: written.append(y) or power(x, y))
    return written


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_plain_powers_are_numpys(dtype, general_powers):
    x = np.array([0, 1e-2, 0.7, 1, 37.1, -2, np.inf], dtype)

    def powers(x):
        return [lax.pow(x, np.asarray(y, dtype)) for y in EXPONENTS]

    with np.errstate(all="ignore"):
        right = np.power.outer(x.astype(float), EXPONENTS)
    np.testing.assert_allclose(lowered(powers, x, dtype=dtype), right, 8 * np.finfo(dtype).eps)
    assert not general_powers


def hill(t, y, p):
    return 3 / (1 + y ** p["n"]) - y ** (1 / p["n"]) + y ** (p["n"] - 1) / 9


@pytest.mark.parametrize("equations", [{"x": "3/(1 + x^n) - x^(1/n) + x^(n - 1)/9"}, hill])
def test_a_fixed_exponent_takes_the_steps_of_a_swept_one(equations, general_powers, backend):
    model, keys = inline(equations, parameters={"n": 7}, x=0.1), {"transient": 1, "t_end": 3}
    fixed = run(analysed(model, "lyapunov", **keys) | {"set": {"n": 2}}, backend=backend)
    assert not general_powers
    swept = run(analysed(model, "lyapunov", {"n": [2, 7]}, **keys), backend=backend)
    assert bool(general_powers) == (backend != "xla")
    for name in ("x", "lyapunov", "steps"):
        np.testing.assert_allclose(fixed[name], swept[name].sel(n=2), 1e-12)


def test_an_exponent_that_an_analysis_varies_is_not_fixed():
    model = inline({"x": "0.5^n - x"}, parameters={"n": 2}, x=0)
    data = run(analysed(model, "branch", parameter="n", between=[1, 3], samples=9))
    np.testing.assert_allclose(data.x, 0.5**data.n, 1e-9)
    beside = sweepax.inspect(data, select={"sample": 8})
    assert beside.x[-1] == pytest.approx(0.5**3, rel=0.01)
