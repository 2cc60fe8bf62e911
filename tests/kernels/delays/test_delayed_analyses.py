"""Exponents, characteristic roots, rest and cycles of models with delays."""

import math
import tomllib

import numpy as np
import pytest
from helpers import analysed, inline, run, words
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import lambertw

from sweepax.catalogue import EXAMPLES
from sweepax.kernels.analyses.equilibria.delay_roots import Linear, rightmost

LINEAR = inline({"x": "-b*x - a*delay(x, tau)"}, x=1, parameters={"a": 1, "b": 0, "tau": 1})


def root(a, b, tau, branch=0):
    """Of x' = -b x - a x(t - tau). The principal branch of Lambert's W gives the rightmost."""
    return lambertw(-a * tau * np.exp(b * tau), branch) / tau - b


@pytest.mark.parametrize(
    ("dtype", "t_end", "off"), [("float64", 1e5, 4e-4), ("float32", 3e4, 1e-3)]
)
def test_mackey_and_glass(dtype, t_end, off):
    sweep, solver = {"tau": [0, 0.01, 2, 10, 17]}, {"dtype": dtype, "rtol": 1e-5}
    data = run(analysed("mackey_glass", "lyapunov", sweep, solver, t_end=t_end, transient=1000))
    assert words(data, "regime") == ["equilibrium"] * 3 + ["periodic", "chaotic"]
    at_rest = [-0.5, root(0.4, 0.1, 0.01).real, root(0.4, 0.1, 2).real]
    assert_allclose(data.lyapunov[:3], at_rest, rtol=1e-3)
    assert abs(data.lyapunov[3]) < 2 / t_end
    assert abs(data.lyapunov[4] - 0.0052) < off


def test_a_tangent_is_followed_however_far_it_shrinks_within_one_delay():
    data = run(analysed(LINEAR, "lyapunov", {"a": [0, 1], "b": [1, 60]}, t_end=220, transient=20))
    assert_allclose(data.lyapunov, [[-1, -60], root(1, np.array([1, 60]), 1).real], rtol=5e-3)


def test_feedback_is_stable_while_its_product_with_the_delay_is_below_a_right_angle():
    sweep = {"a": [-3, 1e-8, 0.2, 1.57, 1.571, 50], "b": [0, 60], "tau": [1, 1e-9, 10, 0]}
    data = run(analysed(LINEAR, "stability", sweep))
    a, b, tau = np.meshgrid(data.a, data.b, data.tau[:3], indexing="ij")
    assert set(words(data)) == {"ok"}
    assert_allclose(data.spectral_abscissa[..., :3], root(a, b, tau).real, rtol=1e-9, atol=1e-14)
    assert_allclose(data.spectral_abscissa[..., 3], -(a + b)[..., 0])
    assert data.stable[:, 0, 0].values.tolist() == [False, True, True, True, False, False]
    roots = (data.eigenvalue_real + 1j * data.eigenvalue_imag)[-1, 0, 0]
    assert_allclose(roots, [root(50, 0, 1, k) for k in (0, -1, 1, -2, 2, -3)])


def test_a_root_of_high_frequency_is_found_or_no_answer_is_given():
    """z' = (i w - 1) z + 1.1 z(t - 1), as two real states, is unstable only near w."""
    w = np.array([10.0, 70, 1e4])
    present = np.moveaxis([[-1 + 0 * w, -w], [w, -1 + 0 * w]], -1, 0)
    matrices = np.stack([present, np.broadcast_to(1.1 * np.eye(2), present.shape)], 1)
    roots = rightmost(Linear(matrices, np.tile([0.0, 1], (3, 1))), 2, lambda: None)[:, 0]
    assert_allclose(roots[:2], root(-1.1, 1 - 1j * w[:2], 1))
    assert np.isnan(roots[2])


def test_nicholsons_blowflies_cycle_beyond_their_critical_delay():
    spec = tomllib.loads(EXAMPLES.text("nicholson-stability"))
    gain = 0.175 * (math.log(8 / 0.175) - 1)
    critical = math.acos(-0.175 / gain) / math.sqrt(gain**2 - 0.175**2)
    data = run(spec | {"sweep": {"tau": [0.999 * critical, 1.001 * critical]}})
    assert_allclose(data.N, 600 * math.log(8 / 0.175))
    assert data.stable.values.tolist() == [True, False]


def test_settling_finds_the_equilibrium_that_the_history_chooses():
    """S + I and those who were infected in the last 3 days stay at 1.3 together."""
    model = inline({"S": "delay(I, 3) - 2*S*I", "I": "2*S*I - I"}, S=0.9, I=0.1)
    data = run(analysed(model, "stability", settle=500))
    assert_allclose([data.S, data.I], [0.5, 0.2], rtol=1e-6)


@pytest.mark.parametrize("tolerance", [None, 1e-10])
def test_a_calm_that_the_past_will_end_is_not_rest(tolerance):
    """Nothing moves until t = tau. Then x falls to 0, or swings ever wider."""
    model = LINEAR | {"history": {"x": 0}}
    sweep = {"tau": [1e-3, 1, 1.58]}
    data = run(analysed(model, "steady_state", sweep, t_end=300, tolerance=tolerance))
    assert words(data) == ["ok", "ok", "not_converged"]
    assert_allclose(data.x[:2], 0, atol=1e-7)


def test_a_delayed_relay_swings_by_its_delay_and_a_delayed_angle_locks():
    model = inline(
        {"x": "-sign(delay(x, tau))", "theta": "1 - 0.1*sin(theta - delay(theta, tau))"},
        x=1,
        theta=0,
        parameters={"tau": 1},
        angles={"theta": ["-pi", "pi"]},
        outputs={"z": "delay(x, tau)"},
    )
    tau = np.array([0.3, 1, 9])
    data = run(analysed(model, "statistics", {"tau": tau.tolist()}, t_end=900, transient=720))
    assert_allclose([data.x_max, data.z_min, data.z_std], [tau, -tau, tau / 3**0.5], rtol=1e-7)
    speeds = [brentq(lambda w, x=x: w - 1 + 0.1 * math.sin(w * x), 0.8, 1.2) for x in tau]
    assert_allclose(2 * math.pi * data.theta_winding, speeds, rtol=1e-4)


def test_mackey_and_glass_doubles_its_period_and_passes_the_audit(tmp_path):
    keys = {"t_end": 5000, "transient": 3000, "maxima": "x"}
    data = run(analysed("mackey_glass", "orbit", {"tau": [2, 10, 14]}, **keys), tmp_path / "out")
    assert data.period.values.tolist() == [0, 1, 2]
    assert '"changed": 0' in data.audit


def test_a_delayed_map_has_the_spectrum_of_its_iterates():
    """x → r x (1 − x a generation ago) has multipliers of modulus √(r − 1)."""
    model = inline({"x": "r*x*(1 - delay(x, k))"}, x=0.3, kind="map", parameters={"r": 2, "k": 1})
    sweep = {"k": [0, 1], "r": [1.5, 1.9]}
    radius = [[0.5, 0.1], np.sqrt([0.5, 0.9])]
    assert_allclose(run(analysed(model, "stability", sweep)).spectral_radius, radius)
    data = run(analysed(model, "lyapunov", sweep, t_end=20000, transient=1000))
    assert_allclose(data.lyapunov, np.log(radius), atol=2e-4)


def test_a_run_goes_on_quickly_once_its_state_has_underflowed():
    data = run(analysed(LINEAR, "final", {"b": [60]}, t_end=1000))
    assert words(data) == ["ok"] and data.x == 0 and data.steps < 50_000
