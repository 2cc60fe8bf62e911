"""Shorthands for the tests of jump processes."""

import numpy as np
from helpers import analysed, run
from scipy import stats


def network(initial, **keys):
    """A model. Each pair of an equation and a rate among the keys is a reaction."""
    pairs = {name: keys.pop(name) for name in list(keys) if isinstance(keys[name], tuple)}
    reactions = {name: {"equation": x, "rate": rate} for name, (x, rate) in pairs.items()}
    return {"initial": initial, "reactions": reactions, **keys}


def seeded(model, runs, kind="final", sweep=None, solver=None, **keys):
    sweep = {**(sweep or {}), "seed": {"start": 0, "stop": runs - 1, "step": 1}}
    return analysed(model, kind, sweep, {"method": "ssa"} | (solver or {}), **keys)


def simulated(*args, backend="simd", **keys):
    data = run(seeded(*args, **keys), backend=backend, workers=1)
    assert data.backend == backend
    return data


def assert_follows(counts, law, bins=40):
    """Pearson's test, which one seed in a thousand would fail."""
    counts = np.ravel(counts)
    assert (counts % 1 == 0).all()
    edges = np.unique(law.ppf([*np.linspace(0, 1, bins + 1)[1:-1], 20 / counts.size]))
    edges = np.union1d(edges, [law.isf(20 / counts.size) - 1])
    edges = edges[(law.cdf(edges) > 0) & (law.sf(edges) > 0)]
    expected = np.diff([0, *law.cdf(edges), 1]) * counts.size
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > 1e-3


def assert_mean(values, right):
    """Allows four standard errors."""
    values = np.ravel(values).astype(float)
    assert abs(values.mean() - right) <= 4 * values.std() / values.size**0.5


IMMIGRATION = network(
    {"X": 0}, parameters={"a": 10, "d": 0.1}, arrival=("-> X", "a"), death=("X ->", "d*X")
)
