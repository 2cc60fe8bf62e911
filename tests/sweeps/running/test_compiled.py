"""`sweepax.compile` gives what `sweepax.run` would, as a function of arrays."""

import numpy as np
import pytest
from helpers import analysed, inline, run
from numpy.testing import assert_allclose, assert_array_equal

import sweepax

DECAY = analysed(inline({"x": "-k*x"}, x=1, parameters={"k": 1, "c": 2}), "final", t_end=2)


def test_any_number_of_points_needs_no_tracing(backend, monkeypatch):
    decay = sweepax.compile(DECAY, ["k", "x_init", "t_end"], backend=backend)
    monkeypatch.delattr("jax.jit")
    for count in (1, 7, 3000):
        k = np.linspace(0, 2, count)
        found = decay(k=k, x_init=3, t_end=1 + k)
        assert found.keys() == {"x", "status", "t_final", "steps"}
        assert_allclose(found["x"], 3 * np.exp(-k * (1 + k)), rtol=1e-7)


@pytest.mark.parametrize(
    ("spec", "name", "values"),
    [
        (analysed("lorenz", "trajectory", t_end=1, samples=5), "rho", [10.0, 28.0]),
        (analysed("double_well", "statistics", transient=0, t_end=2), "seed", [3, 4]),
        (
            analysed(inline({"x": "1 - x^n"}, x=0.5, parameters={"n": 2}), "stability"),
            "n",
            [3, 4.5],
        ),
    ],
)
def test_it_agrees_with_a_sweep(spec, name, values):
    data = run(spec | {"sweep": {name: values}})
    for key, x in sweepax.compile(spec, [name])(**{name: values}).items():
        assert_array_equal(x, data[key], strict=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": 1}, "expected values of"),
        ({"k": [1, 2], "c": [1, 2, 3]}, r"one length, not k \(2,\), c \(3,\)"),
        ({"k": [[1, 2]], "c": 1}, "one length"),
        ({"k": [1, np.nan], "c": 1}, "k: expected finite numbers"),
        ({"k": "fast", "c": 1}, "k: expected finite numbers"),
        ({"k": [], "c": 1}, "no points"),
    ],
)
def test_bad_values_are_refused(given, message):
    with pytest.raises(sweepax.InputError, match=message):
        sweepax.compile(DECAY, ["k", "c"])(**given)


def test_names_are_checked_and_must_cover_the_sweep():
    with pytest.raises(sweepax.InputError, match="kk"):
        sweepax.compile(DECAY, ["kk"])
    with pytest.raises(sweepax.InputError, match="it sweeps c"):
        sweepax.compile(DECAY | {"sweep": {"c": [1, 2]}}, ["k"])
    assert sweepax.compile(DECAY | {"sweep": {"c": [1, 2]}}, ["k", "c"])(k=0, c=7)["x"] == 1
