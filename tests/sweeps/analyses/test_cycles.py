"""Cycles as fixed points of a map. The values are closed forms, or from shooting with SciPy."""

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sweepax
from sweepax import InputError

DUFFING = inline(
    {"x": "v", "v": "0.3*cos(w*t) - v/10 - x - 0.3*x^3"}, x=0, v=0, parameters={"w": 1}
)
MATHIEU = inline({"x": "v", "v": "-(a - cos(2*t))*x"}, x=1, v=0, parameters={"a": 1})
VAN_DER_POL = inline({"x": "v", "v": "(1 - x^2)*v - x"}, x=2, v=0)
RING = {"x": "x*g - y", "y": "y*g + x"}  # whose radius grows at the rate g


def bifurcations(data):
    found = data.bifurcation_at.dropna("bifurcation").values
    return dict(zip(found, words(data, "bifurcation_kind"), strict=False))


@pytest.mark.parametrize("start", [2, 0.01])
def test_van_der_pol(start, backend):
    data = run(
        analysed(VAN_DER_POL, "stability", {"x_init": [start]}, section="v"), backend=backend
    )
    assert_allclose(data.period_time, 6.663287, rtol=1e-6)
    assert_allclose(data.eigenvalue_real, [[8.59695e-4]], rtol=1e-4)
    assert_allclose([data.x, data.x_min, -data.x_max], -2.008620, rtol=1e-6)
    assert data.stable


def test_mathieu():
    data = run(analysed(MATHIEU, "stability", {"a": [1, 2.5]}, every="pi"))
    assert_allclose(data.eigenvalue_real[0], [-2.146556, -0.465862], rtol=1e-6)
    assert_allclose(data.spectral_radius[1], 1, rtol=1e-6)
    assert words(data) == ["ok"] * 2 and not data.stable.any()


def test_an_unstable_cycle():
    model = inline(RING, x=1.2, y=0, define={"g": "(x^2 + y^2 - 1)/20"})
    data = run(analysed(model, "stability", section="y"))
    assert_allclose(
        [data.x, data.period_time, data.spectral_radius], [1, 2 * np.pi, np.exp(np.pi / 5)], 1e-6
    )
    assert not sweepax.inspect(data).attrs["differs"]


def test_a_focus_is_no_cycle():
    model = inline(RING, x=1, y=0, define={"g": "-0.1"})
    assert words(run(analysed(model, "stability", section="y"))) == ["not_converged"]


def test_a_reset_on_the_section():
    """v rises at the rate 1 + w to 1, and w decays and is raised at each spike."""
    reset = [{"when": "v - 1", "direction": 1, "reset": {"v": 0, "w": "w + 0.5"}}]
    model = inline({"v": "1 + w", "w": "-w"}, v=0, w=0, events=reset)
    data = run(analysed(model, "stability", section="v - 1"))
    w, decay = 0.5 / (1 - np.exp(-0.5)), np.exp(-0.5)
    multiplier = decay * (1 + w * (1 - decay) / (1 + w * decay))
    assert_allclose([data.period_time, data.w, data.spectral_radius], [0.5, w, multiplier], 1e-6)


def test_doses_and_a_conserved_total():
    events = [{"every": 1, "reset": {"a": "a/2", "b": "b + a/2"}}]
    data = run(
        analysed(inline({"a": "b", "b": "-b"}, a=2, b=1, events=events), "stability", every=1)
    )
    assert_allclose([data.b, data.a + data.b], [1.5 / (1 - np.exp(-1) / 2), 3], 1e-6)
    assert_allclose(data.eigenvalue_real, [np.exp(-1) / 2, 1], 1e-6)


def test_a_rotating_pendulum():
    model = inline({"a": "2 - sin(a)", "z": "-z"}, a=0, z=1, angles={"a": [0, "2*pi"]})
    data = run(analysed(model, "stability", section="a - 1"))
    period = 2 * np.pi / 3**0.5
    assert_allclose([data.period_time, data.spectral_radius], [period, np.exp(-period)], 1e-6)


def test_a_maps_cycle_of_two_flips():
    keys = {"parameter": "r", "between": [3.2, 3.5], "every": 2, "settle": 100, "samples": 20}
    ((at, kind),) = bifurcations(run(analysed("logistic", "branch", **keys))).items()
    assert (at, kind) == (pytest.approx(1 + 6**0.5), "flip")


def test_duffings_resonance():
    data = run(analysed(DUFFING, "branch", parameter="w", between=[0.8, 2], every="2*pi/w"))
    found = bifurcations(data)
    assert_allclose([*found], [1.421636, 1.221984], atol=2e-6)
    assert set(found.values()) == {"fold"} and np.diff(data.stable).sum() == 2
    at = data.isel(sample=int(np.flatnonzero(~data.stable)[5]))
    w = float(at.w)
    lap = solve_ivp(
        lambda t, y: [y[1], 0.3 * np.cos(w * t) - y[1] / 10 - y[0] - 0.3 * y[0] ** 3],
        [0, 2 * np.pi / w],
        [at.x, at.v],
        "DOP853",
        np.linspace(0, 2 * np.pi / w, 5000),
        rtol=1e-11,
        atol=1e-12,
    ).y
    assert_allclose([*lap[:, -1], lap[0].max()], [at.x, at.v, at.x_max], atol=1e-5)


def test_rosslers_first_flip():
    keys = {"parameter": "c", "between": [2.5, 3], "section": "y", "settle": 200, "samples": 20}
    ((at, kind),) = bifurcations(run(analysed("rossler", "branch", **keys))).items()
    assert (at, kind) == (pytest.approx(2.832445, abs=3e-6), "flip")


def test_a_torus_is_born():
    equations = {"x": "m*x - y + cos(3*t)", "y": "x + m*y"}
    model = inline(equations, x=0, y=0, parameters={"m": 0})
    data = run(
        analysed(model, "branch", parameter="m", between=[-0.2, 0.3], every="2*pi/3", samples=20)
    )
    ((at, kind),) = bifurcations(data).items()
    assert (at, kind) == (pytest.approx(0, abs=1e-6), "torus")


def test_an_orbits_period_in_time():
    data = run(analysed(VAN_DER_POL, "orbit", maxima="x", t_end=100))
    assert_allclose(data.period_time, 6.663287, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (VAN_DER_POL, {"every": 6}, "sets its own period. Use section"),
        (DUFFING, {"section": "x"}, "has no section. Use every"),
        (DUFFING, {}, "give its period as every"),
        ("mackey_glass", {"section": "x - 1"}, "isn't for a model with delays"),
        (VAN_DER_POL, {"section": "x", "direction": 0}, "which is 1 or -1"),
    ],
)
def test_refusal(model, keys, message):
    with pytest.raises(InputError, match=message):
        run(analysed(model, "stability", **keys))
