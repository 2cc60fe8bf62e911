"""Every feature of a model against every analysis: each works, or is refused by name.

A cell that works is exported, drawn and inspected, and computed again by two other routes, which
MATRIX_SEED chooses. It takes too long for every test run, so only `make matrix` collects it all.
"""

import os
import random
import re

import numpy as np
import pytest
import xarray
from helpers import analysed, field, files, inline, run, words
from serving import Service

import sweepax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BASE = {"parameters": {"c": 1.0, "k": 1.0}, "outputs": {"level": "u"}, "u": 0.3}
ARRAY = BASE | {"indices": {"i": 20}, "outputs": {"level": "mean(u[i] for i)"}}
ARRAY = {key: x for key, x in ARRAY.items() if key != "u"} | {"u[i]": "0.3 + i/100"}
GRID = BASE | {"outputs": {"level": "mean(u)"}, "u": "0.3 + 0.1*cos(x)"}
RAIN = {"rain": {"x": [0, 1, 2.5, 4], "y": [0, 0.2, 0.1, 0], "periodic": True}}
DOSES = [{"every": 3, "reset": {"u": "u + 0.2"}}]
LATTICE = {
    "kind": "lattice",
    "grid": {"shape": [8, 8]},
    "states": ["empty", "u"],
    "transitions": [
        {"from": "empty", "to": "u", "probability": "c/4*count(u)/4"},
        {"from": "u", "to": "empty", "probability": "k/8"},
    ],
    "parameters": BASE["parameters"],
    "initial": {"u": 0.5},
    "outputs": {"level": "2*u"},
}
MODELS = {
    "flow": inline({"u": "c - k*u^n"}, **BASE | {"parameters": {"c": 1, "k": 1, "n": 2}}),
    "function": inline(lambda t, y, p: p["c"] - p["k"] * y, **BASE),
    "stiff": inline({"u": "c - k*v", "v": "1000*(u - v)"}, v=0, solver={"method": "rodas"}, **BASE),
    "nonnegative": inline({"u": "u*(c - k*u)"}, nonnegative=["u"], **BASE),
    "switch": inline({"u": "c - k*u + 0.1*(u < 0.32)"}, **BASE),
    "event": inline({"u": "c - k*u"}, events=DOSES, **BASE),
    "angle": inline({"u": "c/4 - k*sin(u/4)"}, angles={"u": ["-4*pi", "4*pi"]}, **BASE),
    "array": inline({"u[i]": "c - k*u[i] + (u[i+1] - u[i])/4"}, **ARRAY),
    "table": inline({"u": "c - k*u + rain(t)"}, tables=RAIN, **BASE),
    "delay": inline({"u": "c - k*delay(u, 0.2)"}, **BASE),
    "noise": inline({"u": "c - k*u + 0.01*xi"}, noise=["xi"], **BASE),
    "random start": inline({"u": "c - k*u"}, **BASE | {"u": "0.3 + 0.1*uniform()"}),
    "delay event table": inline(
        {"u": "c - k*delay(u, 0.2) + rain(t)"}, events=DOSES, tables=RAIN, **BASE
    ),
    "noise array event": inline(
        {"u[i]": "c - k*u[i] + 0.01*xi[i]"},
        noise=["xi[i]"],
        events=[{"every": 3, "reset": {"u[i]": "u[i] + 0.2"}}],
        **ARRAY,
    ),
    "noise delay": inline({"u": "c - k*delay(u, 0.2) + 0.01*xi"}, noise=["xi"], **BASE),
    "ssa": {
        "parameters": BASE["parameters"],
        "initial": {"u": 0},
        "reactions": {
            "arrival": {"equation": "-> u", "rate": "2*c^4"},
            "death": {"equation": "u ->", "rate": "k*u/4"},
        },
        "outputs": {"level": "u/8"},
        "solver": {"method": "ssa"},
    },
    "map poisson": inline({"u": "poisson(8*c^4/k)/8"}, kind="map", **BASE),
    "map": inline({"u": "u + (c - k*u)/2"}, kind="map", **BASE),
    "map array delay": inline({"u[i]": "u[i] + (c - k*delay(u[i], 1))/4"}, kind="map", **ARRAY),
    "map noise table": inline(
        {"u": "u + (c - k*u + rain(t) + 0.01*xi)/2"}, kind="map", noise=["xi"], tables=RAIN, **BASE
    ),
    "field": field({"u": "laplace(u) + c - k*u"}, [6, 5], **GRID),
    "field transport table": field(
        {"u": "diffuse(1, u) + advect(u, 0.5) + c - k*u + rain(t)"}, [12], tables=RAIN, **GRID
    ),
    "field noise": field({"u": "laplace(u) + c - k*u + 0.01*xi"}, [12], noise=["xi"], **GRID),
    "lattice": LATTICE,
}
FINAL, LATER = {"kind": "final", "t_end": 20}, {"transient": 20, "t_end": 40}
ANALYSES = {
    "final": {"t_end": 20},
    "steady_state": {"tolerance": 1e-5, "t_end": 100},
    "trajectory": {"t_end": 8, "samples": 5},
    "statistics": LATER,
    "lyapunov": LATER,
    "orbit": LATER | {"samples": 4},
    "stability": {},
    "threshold": {"parameter": "c", "between": [0.5, 3], "when": "level > 1", "of": FINAL},
    "attractors": LATER | {"box": {"u": [0.1, 2]}, "starts": 8},
    "ramp": {"parameter": "c", "values": [1, 2], "of": FINAL},
    "branch": {"parameter": "c", "between": [0.5, 3], "samples": 6},
}
FORCED = "event", "table"  # so they are refused as any model is that depends on t
# These follow from the steps that were taken, which rounding may change.
UNSTEADY = {"steps", "t_final", "lyapunov_error", "regime", "period", "period_time"}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service")) as started:
        yield started.client


def resumed(spec, store, request):
    whole = files(store)
    (store / "status/c/1").unlink()
    sweepax.verify(store, repair=True, progress=False)
    data = run(spec, store, audit=False)
    assert files(store).keys() == whole.keys()
    return data


def reused(spec, store, request):
    wider = {"k": [*spec["sweep"]["k"], 1.4]}
    return run(spec, sweep=wider, reuse=store).isel(k=slice(-1))


def served(spec, store, request):
    return request.getfixturevalue("service").submit(spec).wait(progress=False).open()


ROUTES = {
    "xla": lambda spec, store, request: run(spec, backend="xla"),
    "cuda": lambda spec, store, request: run(
        spec, backend=request.getfixturevalue("named")("cuda")
    ),
    "float32": lambda spec, store, request: run(spec, set={"solver.dtype": "float32"}),
    "dask": lambda spec, store, request: run(
        spec, store.with_name("dask.zarr"), client=request.getfixturevalue("cluster"), audit=False
    ),
    "service": served,
    "resumed": resumed,
    "reused": reused,
}


def skip_if_named(error, *words):
    named = re.search("|".join(" ".join(words).split()), str(error))
    assert named, f"refused, but not by name: {error}"
    pytest.skip(f"refused: {error}")


@pytest.mark.parametrize("kind", ANALYSES)
@pytest.mark.parametrize("features", MODELS)
def test_a_cell(features, kind, tmp_path, request):
    model, store = MODELS[features], tmp_path / "store.zarr"
    keys = {"every": 4} if kind == "orbit" and model.get("kind", "ode") == "ode" else {}
    spec = analysed(model, kind, {"k": [1, 1.25, 1.5]}, **ANALYSES[kind] | keys)
    try:
        data = run(spec, store, chunk_points=2).load()
    except sweepax.InputError as error:
        skip_if_named(error, features, kind, "depend" * any(x in features for x in FORCED))
    assert data.backend != "xla"  # to which the others give way
    assert set(words(data)) <= {"ok", *["not_converged"] * (kind == "steady_state")}

    for ending in ("nc", "csv"):
        sweepax.export(store, tmp_path / f"x.{ending}", progress=False)
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "x.nc"), data)
    assert sweepax.plot(store, tmp_path / "sweep.png").axes
    given = spec if features == "function" else None  # which a store can't hold
    inspected = sweepax.inspect(data, select={"k": 1.25}, spec=given)
    assert sweepax.plot(inspected, tmp_path / "point.png").axes

    barred = {"function": {"service"}, "lattice": {"float32"}}.get(features, set())
    if features == "field transport table":
        barred |= {"cuda"}
    newton = features == "map array delay" and kind in ("stability", "branch")  # in 40 states
    if data.steps.max() > 200 or kind == "attractors" or newton:  # too long to interpret as PTX
        barred |= {"cuda"}
    chance = random.Random(f"{os.environ.get('MATRIX_SEED', 0)} {features} {kind}")
    for route in chance.sample([x for x in ROUTES if x not in barred], 2):
        rough = 5e-2 if "noise" in features else 1e-2  # other steps follow another path
        other, within = ROUTES[route](spec, store, request), rough if route == "float32" else 1e-5
        assert set(other) == set(data), route
        for name in sorted(set(data) - UNSTEADY):
            np.testing.assert_allclose(
                other[name], data[name], within, within, err_msg=f"{route} {name}"
            )
