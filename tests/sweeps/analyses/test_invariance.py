"""No analysis's answer depends on the origin or the unit of a state, or on the unit of time."""

import numpy as np
import pytest
from helpers import run, words
from numpy.testing import assert_allclose, assert_array_equal

# The equations, the starts, and the range from which `c` is drawn.
ROSSLER = {"x": "-y - z", "y": "x + y/5", "z": "0.2 + z*(x - c)"}, (1, 1, 0), (2.2, 3.7)
CHAOS = *ROSSLER[:2], (5.6, 5.8)
WELLS = {"x": "y", "y": "x - x^3 - y/2 + c"}, (1.5, 0.2), (-0.3, 0.3)
HENON = {"x": "1 - c*x^2 + y", "y": "0.3*x"}, (0.1, 0.1), (0.1, 1.02)


def measured_otherwise(model, analysis, kind="ode", seed=0, count=6):
    """Runs `count` random models as they are, and with X = x*unit + origin and another clock."""
    (equations, starts, drawn), random = model, np.random.default_rng(seed)
    plain = {"c": random.uniform(*drawn, count), "rate": np.ones(count)}
    other = plain | {"rate": 10 ** random.uniform(-6, 6, count) if kind == "ode" else plain["rate"]}
    for x in equations:
        plain |= {f"unit_{x}": np.ones(count), f"origin_{x}": np.zeros(count)}
        other[f"unit_{x}"] = unit = 10 ** random.uniform(-9, 9, count)
        other[f"origin_{x}"] = unit * random.uniform(-100, 100, count)
    form = "rate*unit_{0}*({1})" if kind == "ode" else "origin_{0} + unit_{0}*({1})"
    spec = {
        "kind": kind,
        "parameters": dict.fromkeys(plain, 1),
        "define": {x: f"({x.upper()} - origin_{x})/unit_{x}" for x in equations},
        "equations": {x.upper(): form.format(x, text) for x, text in equations.items()},
        "initial": {
            x.upper(): f"origin_{x} + unit_{x}*{start}"
            for x, start in zip(equations, starts, strict=True)
        },
        "outputs": {"place": "x"},
    }
    if analysis.get("parameter") == "c":
        plain.pop("c"), other.pop("c")
    table = {name: np.concatenate([plain[name], other[name]]) for name in plain}
    data = run({"model": spec, "points": {"table": table}, "analysis": analysis})
    assert set(words(data)) == {"ok"}
    return data.isel(point=slice(count)), data.isel(point=slice(count, None)), other


TIMES = {"transient": "1500/rate", "t_end": "3000/rate"}


@pytest.mark.parametrize(
    ("model", "kind", "keys"), [(ROSSLER, "ode", TIMES | {"maxima": "X"}), (HENON, "map", TIMES)]
)
def test_periods(model, kind, keys):
    plain, other, units = measured_otherwise(model, {"kind": "orbit", **keys}, kind)
    assert_array_equal(other.period, plain.period)
    assert {1, 2} <= set(plain.period.values)
    assert_allclose(other.period_time * units["rate"], plain.period_time, rtol=1e-4)


@pytest.mark.parametrize(("model", "kind"), [(ROSSLER, "ode"), (CHAOS, "ode"), (HENON, "map")])
def test_exponents_and_regimes(model, kind):
    plain, other, units = measured_otherwise(model, {"kind": "lyapunov", **TIMES}, kind)
    assert words(other, "regime") == words(plain, "regime") != ["undecided"] * 6
    allowed = 0.03 if model is CHAOS else 0.003
    assert_allclose(other.lyapunov / units["rate"], plain.lyapunov, atol=allowed)


def test_rest():
    plain, other, _ = measured_otherwise(WELLS, {"kind": "steady_state", "t_end": "1e7/rate"})
    assert_allclose(other.place, plain.place, atol=1e-5)


def test_stability():
    plain, other, units = measured_otherwise(WELLS, {"kind": "stability"})
    assert_allclose(other.place, plain.place, atol=1e-6)
    assert_allclose(other.spectral_abscissa / units["rate"], plain.spectral_abscissa, rtol=1e-6)
    assert_array_equal(other.stable, plain.stable)


def test_folds():
    analysis = {"kind": "branch", "parameter": "c", "between": [1, -1], "samples": 10}
    _, other, _ = measured_otherwise(WELLS, analysis, count=3)
    folds = other.bifurcation_at.dropna("bifurcation", how="all")
    assert_allclose(folds, [[-2 / 27**0.5, 2 / 27**0.5]] * 3, rtol=1e-6)


@pytest.mark.parametrize(("unit", "origin", "rate"), [(1e-9, 3e-8, 1e5), (1e7, -9e8, 1e-4)])
def test_basins(unit, origin, rate):
    def found(unit, origin, rate):
        model = {
            "parameters": {"unit": unit, "origin": origin, "rate": rate},
            "define": {"x": "(X - origin)/unit"},
            "equations": {"X": "rate*unit*y", "y": "rate*(x - x^3 - y/2 + 0.1)"},
            "initial": {"X": 0, "y": 0},
        }
        box = {"X": [origin - 2 * unit, origin + 2 * unit], "y": [-2, 2]}
        analysis = {"kind": "attractors", "box": box, "starts": 64, "t_end": 200 / rate}
        return run({"model": model, "analysis": analysis})

    other = found(unit, origin, rate)
    assert other.attractor_count == 2
    assert_array_equal(other.basin_fraction, found(1, 0, 1).basin_fraction)
