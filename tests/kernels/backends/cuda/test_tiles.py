"""The real PTX of fields, run by the interpreter, against simd."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray
from helpers import analysed, field, run, words

from sweepax.kernels.backends.cuda import tiles
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan

K = {"k": [0.5, 30]}
WAVY = {"u": "1 + cos(pi*x/Lx)*cos(pi*y/Ly)/2", "parameters": {"k": 1}}
PAIR = {"u": "k*laplace(u) + u*(1 - v)/50", "v": "laplace(v) + (u - v)/50"}
EDGES = {"left": "dirichlet", "right": "flux", "bottom": "periodic", "top": "periodic"}
SWEEPS = {
    # Two tiles each way, and two fields whose steps have different numbers of stages.
    "stabilised": analysed(
        field(PAIR, [42, 26], v=1, nonnegative=["u"], **WAVY),
        "final",
        K,
        {"dt": 0.2, "rtol": 1e-3},
        t_end=0.2,
    ),
    "transport": analysed(
        field(
            {"u": "diffuse(1 + d*x/9, u) + advect(u, k, -1)"},
            [9, 31],
            None,
            EDGES,
            {"u": "1 + sin(t + y)"},
            define={"d": "uniform()"},
            **WAVY,
        ),
        "trajectory",
        None,
        {"method": "heun", "dt": 0.02},
        t_end=0.06,
        samples=2,
    ),
    "a line with a stop": analysed(
        field({"u": "laplace(u) - k*u"}, 600, u="1 + x/600", parameters={"k": 1}),
        "final",
        K,
        {"method": "euler", "dt": 0.01},
        t_end=0.05,
        stop="mean(u) < 0.8 and max(u) < 2",
    ),
    "Euler's steps": analysed(
        field({"u": "k*laplace(u)"}, [3, 30], None, "periodic", **WAVY),
        "final",
        K,
        {"method": "euler", "dt": 0.005, "dtype": "float32"},
        t_end=0.055,
    ),
    "noise": analysed(
        field({"u": "laplace(u) + sqrt(u)*xi"}, [4, 37], noise=["xi"], nonnegative=["u"], **WAVY),
        "final",
        None,
        {"dt": 0.01},
        t_end=0.02,
    ),
}
SWEEPS["stabilised"]["solver"]["method"] = "rkc"
SWEEPS["transport"]["model"]["grid"]["flux"] = {"u": "2 - u"}


@pytest.fixture(autouse=True)
def few_turns(monkeypatch):
    monkeypatch.setattr(tiles, "TURNS", 2)  # as an idle launch costs the interpreter time too


@pytest.mark.parametrize("name", SWEEPS)
def test_tiles_give_the_results_of_rows(name, gpu):
    ours, theirs = (run(SWEEPS[name], backend=x, chunk_points=2) for x in ("cuda", "simd"))
    assert ours.backend == "cuda"
    assert set(np.ravel(words(ours))) == {"ok"}
    xarray.testing.assert_allclose(ours, theirs, rtol=1e-5 if ours.u.dtype == "f4" else 1e-11)
    assert not gpu.faults


def test_a_launch_takes_several_stages(gpu):
    data = run(SWEEPS["Euler's steps"], backend="cuda", chunk_points=2)
    assert (data.steps == 11).all()
    assert sum(x.name == "stages" for x in gpu.launches) <= 4


def test_a_table_in_the_hosts_memory_sends_a_field_to_xla(gpu):
    model = field({"u": "laplace(u) + f(t)"}, [8], u=0, tables={"f": {"x": [0, 1], "y": [0, 2]}})
    with pytest.warns(UserWarning, match="cuda can't compile a field with a table"):
        data = run(analysed(model, "final", t_end=1), backend="cuda")
    np.testing.assert_allclose(data.u, 1, rtol=1e-5)


def test_more_species_than_a_tile_holds_go_to_xla(gpu, monkeypatch):
    monkeypatch.setattr(tiles, "SHARED_BYTES", 2**11)
    with pytest.warns(UserWarning, match="cuda can't compile a field of 1 species"):
        assert Options("cuda").compile(make_plan(SWEEPS["noise"]), 1).backend == "xla"


@pytest.mark.parametrize(
    ("pattern", "replacement", "complaint"),
    [
        (r"bar\.sync\s+0;", "", "reads what (was never written|another thread writes)"),
        (
            r"(bar\.sync\s+0;)",
            r"setp.eq.b32 %p0, %tid.x, 5; @!%p0 bra $L;\nret;\n$L:\n\1",
            "never come",
        ),
        (r"(\.shared .*\[)\d+", r"\g<1>512", "outside its"),
    ],
)
def test_a_planted_fault_is_caught(pattern, replacement, complaint, gpu, monkeypatch):
    write = tiles._Kernel._launch

    def planted(kernel):
        launch = write(kernel)
        ptx, count = re.subn(
            pattern, replacement, launch.ptx, count=0 if "$L" not in replacement else 1
        )
        assert count
        return replace(launch, ptx=ptx)

    monkeypatch.setattr(tiles._Kernel, "_launch", planted)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError)):
        run(SWEEPS["Euler's steps"], backend="cuda")
    assert re.search(complaint, gpu.faults[0])
