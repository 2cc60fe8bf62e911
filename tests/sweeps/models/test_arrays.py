"""Large models, in every analysis, against closed forms and SciPy."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import analysed, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

N = 20
RING = np.roll(np.eye(N), 1, 1) * 0.6 + np.roll(np.eye(N), -1, 1) * 0.2 - np.eye(N)
START = 1 + np.sin(np.arange(N))
LINEAR = {
    "indices": {"i": N},
    "parameters": {"k": 1},
    "equations": {"x[i]": "k*(0.6*x[i+1] + 0.2*x[i-1] - x[i])"},
    "initial": {"x[i]": "1 + sin(i)"},
}
FORMS = {
    "indexed": LINEAR,
    "written out": {
        "parameters": {"k": 1},
        "equations": {
            f"x{i}": f"k*(0.6*x{(i + 1) % N} + 0.2*x{(i - 1) % N} - x{i})" for i in range(N)
        },
        "initial": {f"x{i}": START[i] for i in range(N)},
    },
    "function": {
        "parameters": {"k": 1},
        "equations": lambda t, y, p: p["k"] * RING @ y,
        "initial": {f"x{i}": START[i] for i in range(N)},
    },
    "function of arrays": LINEAR
    | {
        "parameters": {"k": 1, "w[i]": 0.6},
        "equations": lambda t, y, p: p["k"] * (p["w"] * jnp.roll(y, -1) + jnp.roll(y, 1) / 5 - y),
    },
}


def states(data, suffix=""):
    if f"x{suffix}" in data:
        return data[f"x{suffix}"].values
    return np.stack([data[f"x{i}{suffix}"] for i in range(N)], -1)


@pytest.mark.parametrize("form", FORMS)
def test_each_way_to_write_a_large_model(form, backend):
    data = run(analysed(FORMS[form], "final", {"k": [1, 2]}, t_end=2), backend=backend)
    assert_allclose(states(data), [expm(2 * k * RING) @ START for k in (1, 2)], rtol=1e-6)


@pytest.mark.parametrize("form", ["indexed", "written out"])
def test_samples_and_statistics_have_every_element(form):
    data = run(analysed(FORMS[form], "trajectory", t_end=2, samples=401))
    exact = np.array([expm(t * RING) @ START for t in data.time.values])
    assert_allclose(states(data), exact, rtol=1e-6)
    data = run(analysed(FORMS[form], "statistics", t_end=2))
    assert_allclose(states(data, "_max"), exact.max(0), rtol=1e-5)
    assert_allclose(states(data, "_mean"), np.trapezoid(exact, dx=0.0025, axis=0), rtol=1e-4)


@pytest.mark.parametrize("form", ["indexed", "function"])
def test_eigenvalues_and_exponents(form, backend):
    rates = np.sort(np.linalg.eigvals(RING).real)[::-1]
    data = run(analysed(FORMS[form], "stability"), backend=backend)
    assert_allclose(data.eigenvalue_real, rates, atol=1e-12)
    keys = {"exponents": N, "transient": 300, "t_end": 700}
    data = run(analysed(FORMS[form], "lyapunov", **keys), backend=backend)
    assert_allclose(data.lyapunov_spectrum, rates, atol=2e-3)


def test_each_element_rests_by_its_own_size():
    model = {
        "indices": {"i": N},
        "equations": {"x[i]": "(10^-i - x[i])/(1 + i^2)"},
        "initial": {"x[i]": 0},
        "nonnegative": ["x[i]"],
    }
    data = run(analysed(model, "steady_state"))
    assert words(data) == ["ok"]
    assert_allclose(data.x, 10.0 ** -np.arange(N), rtol=1e-5)


def test_totals_are_conserved_in_a_large_model():
    model = LINEAR | {"equations": {"x[i]": "k*(x[i-1] - x[i])"}}
    data = run(analysed(model, "stability"))
    assert_allclose(data.x, START.mean(), rtol=1e-9)
    assert data.stable


def brusselator(t, y, cells):
    u, v = y.reshape(2, cells)
    spread = [
        0.02 * (cells + 1) ** 2 * np.diff(x, 2, prepend=e, append=e) for x, e in ((u, 1), (v, 3))
    ]
    return np.concatenate([1 + u * u * v - 4 * u + spread[0], 3 * u - u * u * v + spread[1]])


def test_a_hundred_stiff_states(backend):
    model = {
        "indices": {"i": 50},
        "define": {"D": "0.02*51^2"},
        "equations": {
            "u[i]": "1 + u[i]^2*v[i] - 4*u[i]"
            " + D*(where(i > 0, u[i-1], 1) - 2*u[i] + where(i < 49, u[i+1], 1))",
            "v[i]": "3*u[i] - u[i]^2*v[i]"
            " + D*(where(i > 0, v[i-1], 3) - 2*v[i] + where(i < 49, v[i+1], 3))",
        },
        "initial": {"u[i]": "1 + sin(2*pi*(i + 1)/51)", "v[i]": 3},
    }
    data = run(analysed(model, "final", None, {"method": "rodas"}, t_end=10), backend=backend)
    start = np.concatenate([1 + np.sin(2 * np.pi * np.arange(1, 51) / 51), np.full(50, 3)])
    peer = solve_ivp(brusselator, (0, 10), start, "LSODA", args=(50,), rtol=1e-10, atol=1e-12)
    assert_allclose(np.concatenate([data.u, data.v]), peer.y[:, -1], rtol=1e-6)
    assert_allclose([data.u[0], data.u[24], data.v[24]], [0.9492411, 0.4299861, 3.6880711], 1e-6)
    assert data.steps < 1000


def test_elements_are_set_and_swept():
    model = {
        "indices": {"i": ["hare", "red fox", "owl"], "j": "i"},
        "parameters": {"w[i]": [1, 2, 3], "w[owl]": 4, "A[i,j]": np.eye(3), "c[i]": 0},
        "equations": {"x[i]": "w[i] + sum(A[i,j]*j for j) + c[i]"},
        "initial": {"x[i]": 0},
        "outputs": {"foxes": "x['red fox']", "pairs[j,i]": "x[i] - x[j]"},
    }
    spec = analysed(model, "final", {"w[hare]": [10, 20], "A[0, 2]": [0, 5]}, t_end=1)
    data = run(spec | {"set": {"x_init": 100, "x_init[red fox]": 50, "c": 0.5}})
    assert data.x.dims == ("w[hare]", "A[0,2]", "i")
    assert_allclose(data.x[1, 1], [130.5, 53.5, 106.5])
    assert_allclose(data.x.sel(i="hare"), [[110.5, 120.5], [120.5, 130.5]])
    assert_allclose(data.foxes, 53.5)
    assert_allclose(data.pairs.sel(j="owl", i="red fox"), -53)


def test_a_threshold_in_one_element():
    inner = {"kind": "final", "t_end": 300}
    keys = {"parameter": "survival[0]", "between": [0.1, 1], "when": "growth > 1", "of": inner}
    data = run(analysed("leslie", "threshold", **keys))
    assert_allclose(data.threshold, 1 / (0.6 + 0.7 * 1.5 + 0.49 * 1.2 + 0.245 * 0.4), rtol=1e-6)
    assert data.share.dims == ("age",)


def test_switches_events_and_tangents_in_arrays():
    """Each element falls at its own rate, twice as fast below 1. All are doubled every 4."""
    model = {
        "indices": {"i": N},
        "define": {"r[i]": "0.1 + i/400"},
        "equations": {"x[i]": "-r[i]*x[i]*where(x[i] > 1, 1, 2)", "z": "1"},
        "initial": {"x[i]": 1.2, "z": 0},
        "events": [{"when": "z >= 4", "reset": {"x[i]": "2*x[i]", "x[3]": "x[3]", "z": 0}}],
    }
    r = 0.1 + np.arange(N) / 400
    data = run(analysed(model, "final", t_end=4.0001))
    expected = np.exp(-2 * (4 * r - np.log(1.2))) * np.where(np.arange(N) == 3, 1, 2)
    assert_allclose(data.x, expected, rtol=1e-4)
    # The first few come to stay above 1, where a cycle multiplies each by 2·exp(-4r).
    data = run(analysed(model, "lyapunov", exponents=3, transient=801, t_end=1601))
    # Rates as close as these are told apart only to about one over the run's length.
    assert_allclose(data.lyapunov_spectrum, np.log(2) / 4 - r[:3], atol=1.3e-3)
    assert_allclose(data.lyapunov_spectrum.sum(), sum(np.log(2) / 4 - r[:3]), atol=1e-4)


def test_the_saltation_of_many_tangents():
    """One element fires and is reset. Without the jump in the tangents, no exponent is 0."""
    model = {
        "indices": {"i": N},
        "equations": {"v[i]": "2 - v[i]"},
        "initial": {"v[i]": 0},
        "events": [{"when": "v[0] >= 1", "reset": {"v[0]": 0}}],
    }
    data = run(analysed(model, "lyapunov", exponents=2, transient=50, t_end=50 + 200 * np.log(2)))
    assert_allclose(data.lyapunov_spectrum, [0, -1], atol=1e-4)


@pytest.mark.parametrize("written_out", [False, True])
def test_arrays_of_angles_in_a_map(written_out):
    drive = (1 + np.arange(N)) / 4 % 1
    model = {"kind": "map", "indices": {"i": N}, "parameters": {"w[i]": drive}}
    model |= {
        "equations": {"x[i]": "x[i] + w[i]"},
        "initial": {"x[i]": 0.1},
        "angles": {"x": [0, 1]},
    }
    if written_out:
        equations = {f"x{i}": f"mod(x{i} + {w}, 1)" for i, w in enumerate(drive)}
        model = {"kind": "map", "equations": equations, "initial": dict.fromkeys(equations, 0.1)}
        model["angles"] = {name: [0, 1] for name in equations}
    data = run(analysed(model, "orbit", transient=8, t_end=1008, samples=8))
    assert data.period == 4
    assert_allclose(states(data, "_winding"), drive, atol=1e-12)
    assert_allclose(states(data)[-1], 0.1, atol=1e-12)


def test_a_difference_of_angles_is_not_taken_for_periodic():
    """Each is pulled to the mean of the wrapped values, which a turn of one would change."""
    model = {
        "indices": {"i": 2, "j": "i"},
        "equations": {"x[i]": "1 - i", "y[i]": "mean(x[j] - x[i] for j)"},
        "initial": {"x[i]": 0, "y[i]": 0},
        "angles": {"x": [0, 1]},
    }
    assert_allclose(run(analysed(model, "final", t_end=2)).y, [-0.5, 0.5], rtol=1e-6)


@pytest.mark.parametrize("written_out", [False, True])
def test_doubts_name_what_the_model_declares(written_out):
    equations = {f"x{i}": f"{40 * (i == 7)}*cos(40*t)" for i in range(N)}
    model = {"equations": equations, "initial": dict.fromkeys(equations, 0)}
    if not written_out:
        model = {"indices": {"i": N}, "equations": {"x[i]": "40*(i == 7)*cos(40*t)"}}
        model["initial"] = {"x[i]": 0}
    name = "x7" if written_out else "x"
    with pytest.warns(UserWarning, match=re.escape(f"the oscillation of {name}. Aliasing")):
        run(analysed(model, "trajectory", t_end=20, samples=30))


def test_an_array_that_winds_undeclared_is_doubted():
    model = {"indices": {"i": 3}, "equations": {"x[i]": "2 + sin(x[i-1] - x[i])"}}
    with pytest.warns(UserWarning, match="isn't declared an angle"):
        run(analysed(model | {"initial": {"x[i]": "i"}}, "statistics", t_end=50))


def test_xpp_arrays_and_sums(tmp_path):
    lines = ["par k=1", "x[1..30]'=[j]/30+k*sum(0,29)of(sin(shift(x1,i')-x[j]))/30", "@ total=1"]
    (tmp_path / "ring.ode").write_text("\n".join(lines))
    data = run(analysed({"file": str(tmp_path / "ring.ode")}, "final") | {"set": {"x2_init": 1}})

    def slope(t, x):
        return np.arange(1, 31) / 30 + np.sin(x - x[:, None]).mean(1)

    peer = solve_ivp(slope, (0, 1), np.eye(30)[1], rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose([data[f"x{i}"] for i in range(1, 31)], peer, rtol=1e-6)
