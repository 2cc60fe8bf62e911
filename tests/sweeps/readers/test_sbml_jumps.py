"""Antimony files of our own as jump processes."""

import numpy as np
import pytest
from helpers import run
from reacting import assert_follows, seeded
from scipy import stats

from sweepax.errors import InputError
from sweepax.running.plan import make_plan
from sweepax.spec.overrides import Overrides


@pytest.fixture
def model(tmp_path):
    def written(text):
        (tmp_path / "m.ant").write_text(text, encoding="utf-8")
        return {"file": tmp_path / "m.ant"}

    return written


def test_concentrations_are_counted_in_amounts_and_events_reset_them(model, tmp_path):
    text = """compartment V = 10; species A in V = 0.7, B in V = 0, $food in V = 1, t in V = 0
        J: A + food -> n B + t; V*k*A*food; k = 0.5; n = 2; idle: food -> ; 1
        at time >= 2: A = 3, B = 0"""
    spec = seeded(model(text), 4000, "trajectory", t_end=3, samples=4)
    data = run(spec, tmp_path / "a.zarr", audit=False)
    assert_follows(data.A_amount[:, 1], stats.binom(7, np.exp(-0.5)))
    assert_follows(data.A_amount[:, 3], stats.binom(30, np.exp(-0.5)))
    np.testing.assert_allclose(10 * (data.A + data.B / 2), [[7, 7, 30, 30]] * 4000)
    reactions = make_plan(tmp_path / "a.zarr").record["model"]["reactions"]
    assert reactions == {
        "J": {"equation": "A_amount -> t_amount + 2 B_amount", "rate": "V*k*A*food"}
    }


def test_a_bare_file_keeps_its_reactions_only_for_ssa(model):
    file = model("substanceOnly species time_ = 0, steps = 9; J: steps -> time_; steps")["file"]
    plain, jumps = (
        make_plan(file, Overrides.of({"t_end": 1} | keys, None)).record["model"]
        for keys in ({}, {"solver.method": "ssa"})
    )
    assert "reactions" not in plain and "equations" not in jumps
    assert jumps["reactions"]["J"]["equation"] == "steps_ -> time_"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("J: A -> B; (2*A - B)/(1 + A)", "the reaction 'J' is reversible, with one net rate"),
        ("J: A => 0.5 B; A", "the reaction 'J' changes 'B' by 0.5"),
        ("J: A => n B; A; n := time", "the reaction 'J' changes 'B' by an amount that varies"),
        ("J: A => B; k*A; k = 1; k' = 1", "'k' has a rate rule"),
        ("J: A => B; k*A; var k = 1; 0 = k - A", "'k' has an algebraic rule"),
        ("J: A => B; delay(A, 1)", "a formula uses delay"),
        ("J: A => B; A; y := rateOf(A)", "a formula takes rateOf 'A'"),
    ],
)
def test_what_has_no_exact_meaning_is_refused_by_name(model, text, message):
    with pytest.raises(InputError, match=f"m.ant: {message}.* no exact meaning for ssa"):
        make_plan(seeded(model(f"species A = 5, B = 0\n{text}"), 1, t_end=1))
