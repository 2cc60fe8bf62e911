"""Reactions, against the equations that they stand for."""

import json

import numpy as np
import pytest
from helpers import analysed, decay, run, words
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from sweepax.errors import InputError
from sweepax.running.plan import make_plan

MODEL = {
    "parameters": {"k": 1},
    "initial": {"A": 2, "B": 0, "E": 1, "heat": 0},
    "equations": {"B": "-B", "heat": "pairing"},
    "reactions": {
        "supply": {"equation": "-> A", "rate": 0.5},
        "pairing": {"equation": "2 A + E -> 1.5B + E", "rate": "k*E*A^2"},
        "loss": {"equation": "B ->", "rate": "B/4"},
    },
    "outputs": {"pairing": "pairing"},
}


def test_reactions_add_to_the_equations_and_resume_from_their_record(tmp_path):
    data = run(analysed(MODEL, "final", {"k": [0.3, 2]}, t_end=3), tmp_path / "a.zarr", audit=False)
    for k in data.k.values:

        def slopes(t, y, k=k):
            return 0.5 - 2 * k * y[0] ** 2, 1.5 * k * y[0] ** 2 - 1.25 * y[1], k * y[0] ** 2

        a, b, heat = solve_ivp(slopes, (0, 3), [2, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
        found = [data[x].sel(k=k) for x in ("A", "B", "heat", "E", "pairing")]
        assert_allclose(found, [a, b, heat, 1, k * a**2], rtol=1e-5)
    assert make_plan(tmp_path / "a.zarr").record == json.loads(data.attrs["spec"])


def test_a_species_stops_at_zero():
    model = {"initial": {"A": 1}, "reactions": {"use": {"equation": "A ->", "rate": 1}}}
    data = run(analysed(model, "trajectory", t_end=2, samples=5))
    assert words(data) == ["ok"]
    assert_allclose(data.A, np.maximum(1 - data.time, 0), atol=1e-6)


def test_a_model_without_the_keys_records_none_of_them():
    spec = decay()
    spec["model"]["events"] = [{"when": "x < 0.5"}]
    model = make_plan(spec).record["model"]
    assert "reactions" not in model
    assert set(model["events"][0]) == {"when", "direction", "stop", "reset"}


@pytest.mark.parametrize(
    ("name", "equation", "rate", "message"),
    [
        ("r", "A <-> B", 1, r"r\.equation: expected one arrow"),
        ("r", "A + -> B", 1, r"r\.equation: expected a species' name"),
        ("r", "->", 1, r"r\.equation: it names no species"),
        ("r", "a -> B", 1, r"r\.equation: the species 'a' has no start.*Did you mean 'A'"),
        ("r", "A -> B", "q*A", r"r\.rate: unknown name 'q'"),
        ("r", "A -> B", "r*A", r"r: the definitions form a cycle"),
        ("k", "A -> B", 1, r"k: already declared in model\.parameters"),
    ],
)
def test_a_bad_reaction_is_refused_at_its_place(name, equation, rate, message):
    model = MODEL | {"reactions": MODEL["reactions"] | {name: {"equation": equation, "rate": rate}}}
    with pytest.raises(InputError, match=rf"^model\.reactions\.{message}"):
        make_plan(analysed(model, "final", t_end=1))


def test_only_a_flow_has_reactions():
    with pytest.raises(InputError, match=r"model\.reactions: .* ode, not map"):
        make_plan(analysed(MODEL | {"kind": "map"}, "final", t_end=1))
