"""Replicates of a random model, and the bound that every statistical test uses."""

import numpy as np
from helpers import analysed, inline, run, words

ERRORS = 4  # standard errors. Seeds are fixed, so a test that passes once always does
OU = inline({"x": "-k*x + xi"}, noise=["xi"], x=0, parameters={"k": 1})


def ou(kind="final", solver=None, sweep=None, analysis=None, **changes):
    return analysed(OU | changes, kind, sweep, solver, **({"t_end": 1} | (analysis or {})))


def seeds(count):
    return {"seed": {"start": 0, "stop": count - 1, "step": 1}}


def ensemble(model, kind, count, solver=None, sweep=None, backend="simd", **keys):
    data = run(analysed(model, kind, (sweep or {}) | seeds(count), solver, **keys), backend=backend)
    assert set(words(data)) == {"ok"}
    return data


def assert_mean(sample, expected, bias=0.0):
    """`bias` is the share of `expected` that the step may be off by."""
    sample = np.ravel(sample).astype(float)
    error = sample.std() / len(sample) ** 0.5
    assert abs(sample.mean() - expected) <= ERRORS * error + bias * abs(expected), sample.mean()
