"""The real PTX of each kind of kernel, run by the interpreter, against simd."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import analysed, decay, inline, run
from kinds import FLOW, KINDS, MAP, PULSED

from sweepax.kernels.backends.cuda import kernel as cuda
from sweepax.kernels.backends.cuda.kernel import CudaKernel, Tuning, cuda_points
from sweepax.kernels.backends.xla.kernel import xla_points
from sweepax.kernels.devices import Devices, nbytes
from sweepax.kernels.program import Hosted, Watch
from sweepax.results.auditing import audit_store
from sweepax.running import cuda_comparison
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan

POINTS, THREADS = 150, 128  # three blocks, the last ragged; and two that take points in turn
SWITCHED = inline(  # on its state and on time, with an event too
    {"x": "where(x < 0.5, k, 0.3) + (t > 1.2)"},
    x=0,
    parameters={"k": 1},
    events=[{"when": "x - 0.8", "direction": 1, "reset": {"x": 0.1}}],
)
RING = inline(  # so large that it is a function of its own, with a frame in local memory
    {f"x{i}": f"k*exp(-x{i}) - tanh(x{(i + 1) % 8})" for i in range(8)},
    **{f"x{i}": i / 8 for i in range(8)},
    parameters={"k": 1},
)
NOISY = inline(
    {"x": "r*k - x + 0.5*xi"}, x=0, parameters={"k": 1}, noise=["xi"], define={"r": "uniform()"}
)
SWEEPS = {
    **{name: KINDS[name] for name in ("steady state", "stiff", "statistics", "stability")},
    "events": analysed(PULSED, "trajectory", None, {"breakpoints": [1]}, t_end=1.5, samples=9),
    "switches": analysed(SWITCHED, "final", t_end=1.5),
    "flow's exponent": analysed(FLOW, "lyapunov", t_end=6, transient=1),
    "map's exponent": analysed(MAP, "lyapunov", t_end=300, transient=20),
    "orbit": analysed(MAP, "orbit", t_end=200, transient=100, samples=5),
    "noise": analysed(NOISY | {"nonnegative": ["x"]}, "final", t_end=0.2, stop="x > 0.3"),
    "large": analysed(RING, "final", t_end=0.1),
}


def planned(spec, dtype="float64"):
    sweep = {"k": {"start": 0.6, "stop": 0.7, "num": POINTS}}
    return make_plan(spec | {"sweep": sweep, "solver": spec["solver"] | {"dtype": dtype}})


def on_cuda(plan, points=POINTS, threads=THREADS, **keys):
    kernel = CudaKernel(
        plan.program, plan.sample(1), plan.dtype, points, None, Tuning(threads, **keys)
    )
    return Hosted(kernel, plan.program.host)(plan.sample(points), points, Watch())


def assert_like_simd(got, plan, tolerance):
    wanted = Options("simd").compile(plan, POINTS)(plan.sample(POINTS), POINTS, Watch())
    got = {name: x for name, x in got.items() if not name.startswith("trapped.")}  # for the host
    assert got.keys() == wanted.keys()
    assert (got["status"] == 1).all()
    steps = [x.pop("steps").mean() for x in (got, wanted)]  # rounding may add or spare a few
    np.testing.assert_allclose(*steps, rtol=0.02)
    for name in wanted:
        assert got[name].dtype == wanted[name].dtype
        np.testing.assert_allclose(got[name], wanted[name], tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("kind", SWEEPS)
def test_each_kind_of_kernel_agrees_with_simd(kind, gpu):
    plan = planned(SWEEPS[kind])
    assert_like_simd(on_cuda(plan), plan, 1e-7)
    assert {(x.name, x.blocks) for x in gpu.launches} == {
        ("start", 3),
        ("advance", 2),
        ("finish", 3),
    }


@pytest.mark.filterwarnings("ignore:in float32")
@pytest.mark.parametrize("kind", ["stiff", "events", "map's exponent"])
def test_float32_agrees_with_simd(kind, gpu):
    plan = planned(SWEEPS[kind], "float32")
    assert_like_simd(on_cuda(plan), plan, 2e-3)


def test_a_threshold_is_found_by_calling_the_kernel_with_ever_fewer_points(gpu):
    search = {"parameter": "k", "between": [0, 2], "when": "x < 0.5", "tolerance": 1e-3}
    spec = decay() | {"sweep": {"x_init": [1, 2, 3]}}
    spec["analysis"] = {"kind": "threshold", **search, "of": spec["analysis"]}
    data = run(spec, backend="cuda")
    assert data.backend == "cuda"
    np.testing.assert_allclose(data.threshold, np.log([2, 4, 6]), atol=1e-3)


def test_an_audit_runs_the_kernel_again_with_other_numbers(gpu, tmp_path):
    run(decay(3), tmp_path, backend="simd", audit=False)
    findings = audit_store(tmp_path, 3, Options("cuda"))
    assert (findings["points"], findings["changed"]) == (3, 0)
    assert gpu.launches


def test_results_depend_on_neither_slices_nor_threads_nor_the_order_of_blocks(gpu, monkeypatch):
    plan = planned(analysed(FLOW, "trajectory", t_end=3, samples=4))
    whole = on_cuda(plan, threads=192)
    monkeypatch.setattr(cuda, "paced", lambda *_: 2)
    gpu.resident_blocks = 1
    np.testing.assert_equal(on_cuda(plan), whole)
    np.testing.assert_equal(on_cuda(plan, block=32, registers=64), whole)


@pytest.mark.parametrize("kind", ["a trajectory", "an array that reads a table", "a delay"])
def test_one_ptx_serves_every_size_of_chunk_and_launch(kind, gpu):
    plan = make_plan(cuda_comparison.SWEEPS[kind])
    small, large = (
        CudaKernel(plan.program, plan.sample(1), plan.dtype, points, None, tuning)
        for points, tuning in [(5, None), (1000, Tuning(threads=512, block=128))]
    )
    assert small.grid != large.grid
    assert small.launches == large.launches


def test_a_limit_on_registers_reaches_the_stepping_kernel(gpu):
    plan = planned(analysed(MAP, "final", t_end=1))
    kernel = CudaKernel(plan.program, plan.sample(1), plan.dtype, 2, None, Tuning(registers=96))
    assert [".maxnreg 96" in launch.ptx for launch in kernel.launches] == [False, True, False]


def test_rings_are_charged_to_threads_and_not_to_points(gpu, monkeypatch):
    monkeypatch.setattr(Devices, "room", 2**27)
    plan = make_plan(cuda_comparison.SWEEPS["a delay"])
    sizes = plan.program, plan.sample(1), plan.dtype
    points = cuda_points(*sizes, Devices.room)
    assert points > 100 * xla_points(*sizes, Devices.room)
    kernel = CudaKernel(*sizes, points)
    assert 64 < kernel.grid.threads < points
    assert Devices.room / 2 < nbytes(kernel._shapes) < 1.1 * Devices.room


@pytest.mark.parametrize(("turns", "slices"), [(10**6, 2), (10, 5)])
def test_a_slice_is_one_launch_of_a_bounded_number_of_steps(turns, slices, gpu, monkeypatch):
    monkeypatch.setattr(cuda, "paced", lambda *_: turns)  # after a first slice of one step
    spec = analysed(FLOW, "final", None, {"method": "euler", "dt": 1}, t_end=41)
    assert (on_cuda(planned(spec), 100)["steps"] == 41).all()
    assert [x.name for x in gpu.launches] == ["start", *["advance"] * slices, "finish"]


def test_memory_access_is_coalesced(gpu, monkeypatch):
    """With each point's numbers side by side, four times the bytes would move."""
    monkeypatch.setattr(cuda, "paced", lambda *_: 1000)
    on_cuda(planned(analysed(MAP, "trajectory", t_end=8, samples=9)), 512)
    for launch in gpu.launches:
        assert launch.moved <= 1.05 * launch.asked, launch


def test_a_float32_kernel_has_no_float64_and_flushes_denormals(gpu):
    model = inline({"x": "k*exp(-x) - tanh(x)*log(2 + x^2)"}, x=0, parameters={"k": 1})
    plan = planned(analysed(model, "final", t_end=1), "float32")
    with jax.enable_x64(True):  # a user's own setting
        ptx = CudaKernel(plan.program, plan.sample(1), plan.dtype, 2).launches.advance.ptx
    assert "f64" not in ptx
    assert set(re.findall(r"fma\S+", ptx)) == {"fma.rn.ftz.f32"}


def test_a_launch_lowers_to_one_call_that_updates_its_buffers_in_place():
    texts = {}

    class Exporting(Devices):
        def build(self, jitted, shapes):
            unchecked = [jax.export.DisabledSafetyCheck.custom_call("__gpu$xla.gpu.ptx")]
            export = jax.export.export(jitted, platforms=["cuda"], disabled_checks=unchecked)
            texts[jitted.__name__] = export(*shapes).mlir_module()

    plan = planned(SWEEPS["events"])
    kernel = CudaKernel(plan.program, plan.sample(1), plan.dtype, POINTS, Exporting.visible(1))
    assert re.findall(r"= stablehlo\.(\w+)", texts["advance"]) == ["custom_call"]
    updates = len(kernel.launches.advance.signature.updates)
    assert texts["advance"].count("#stablehlo.output_operand_alias") == updates


SHARING = """
import pytest, xarray
from helpers import run
from kinds import KINDS
from ptx.device import Gpu

Gpu(pytest.MonkeyPatch())
spec = KINDS["orbit"] | {"analysis": KINDS["orbit"]["analysis"] | {"t_end": 120}}
shared = run(spec, backend="cuda", chunk_points=4)  # the second chunk leaves two devices idle
assert "3 × " in shared.device, shared.device
xarray.testing.assert_allclose(shared, run(spec, backend="simd"), rtol=1e-9)
"""


def test_several_devices_share_each_chunk():
    tests = str(Path(__file__).parents[3])
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": tests}
    command = [sys.executable, "-c", SHARING]
    subprocess.run(command, env=os.environ | settings, check=True, timeout=300)


def test_a_large_stiff_model_gives_what_simd_gives(named):
    model, solver = {"name": "lorenz96", "indices": {"i": 17}}, {"method": "rodas", "rtol": 1e-2}
    sweep = {"F": np.linspace(1, 2, 35)}
    spec = analysed(model, "trajectory", sweep, solver | {"dt": 0.1}, t_end=0.1, samples=2)
    simd, cuda = (run(spec, backend=named(backend)) for backend in ("simd", "cuda"))
    assert cuda.backend == "cuda"
    np.testing.assert_allclose(cuda.x, simd.x, rtol=1e-10)
