"""Every kind of kernel for processors that this machine may lack: GPUs, several devices, ARM."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import PosingAsGpu, analysed
from kinds import FIELD, KINDS

from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.program import Hosted, Watch
from sweepax.running import backends
from sweepax.running.backends import Options, xla_kernel
from sweepax.running.plan import make_plan

each_kind = pytest.mark.parametrize("kind", KINDS)


def results_of(kernel, plan):
    values = plan.values(Options(chunk_points=plan.points).chunks(plan)[0])
    return kernel(values, plan.points, Watch())


@each_kind
def test_the_code_for_a_gpu_agrees_with_simd(kind):
    plan = make_plan(KINDS[kind])
    devices = PosingAsGpu.visible(plan.points)
    got = results_of(Hosted(xla_kernel(plan, plan.points, None, devices), plan.program.host), plan)
    wanted = results_of(Options("simd").compile(plan, plan.points), plan)
    got = {name: x for name, x in got.items() if not name.startswith("trapped.")}  # for the host
    assert got.keys() == wanted.keys()
    assert (got["status"] == 1).all()
    np.testing.assert_allclose(got.pop("steps"), wanted.pop("steps"), rtol=0.02)  # rounding differs
    for name in wanted:
        np.testing.assert_allclose(got[name], wanted[name], rtol=1e-6, atol=1e-9, err_msg=name)


def test_a_gpu_sends_only_the_grids_that_have_ended(monkeypatch):
    moved, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda x: moved.append(len(x["u"])) or get(x))
    ends = {"t_end": [1, 1.01, 1.02, 30, 100, 300, 500, 700]}
    plan = make_plan(analysed(FIELD, "final", ends, {"method": "euler", "dt": 0.05}))
    got = results_of(xla_kernel(plan, 8, None, PosingAsGpu.visible(1)), plan)
    assert got["t_final"].tolist() == ends["t_end"]
    assert len(moved) > 2
    assert 8 <= sum(moved) < 16


class Cuda(PosingAsGpu):
    text = ""

    def build(self, jitted, shapes):
        self.text += jax.export.export(jitted, platforms=["cuda"])(*shapes).mlir_module()


@each_kind
@pytest.mark.filterwarnings("ignore:in float32")
def test_kernels_lower_for_cuda_in_their_own_precision_and_never_call_the_host(kind):
    spec, devices, single = KINDS[kind], Cuda.visible(), kind != "lattice"
    solver = spec["solver"] | {"dtype": "float32" if single else "float64"}
    with jax.enable_x64(True):  # a user's own setting
        xla_kernel(make_plan(spec | {"solver": solver}), 1000, None, devices)
    assert "stablehlo.while" in devices.text
    assert "callback" not in devices.text
    assert ("f64>" not in devices.text) == single


@each_kind
def test_kernels_compile_for_arm(kind, monkeypatch):
    written = []

    class Arm(Machine):
        def compile(self, module, name):
            written.append(self.assembly(module))

    monkeypatch.setattr(backends, "processor", lambda: Arm("aarch64-linux-gnu", "generic", "+neon"))
    Options("simd").compile(make_plan(KINDS[kind]), 100)
    (assembly,) = written
    assert ".2d" in assembly  # NEON's pairs of 64-bit numbers


SHARING = """
import jax, numpy as np, xarray
from helpers import PosingAsGpu, run
from kinds import KINDS

assert jax.device_count() == 3
devices, rows = PosingAsGpu.visible(), np.array([1, 2, 3, 11])
assert (devices.fetch(devices.put({"x": np.arange(12)}), rows)["x"] == rows).all()
for kind in ("steady state", "orbit", "field", "lattice"):
    wanted = run(KINDS[kind], backend="simd")
    for points in (5, 3):
        shared = run(KINDS[kind], backend="xla", chunk_points=points)
        assert "3 × " in shared.device, shared.device
        xarray.testing.assert_allclose(shared, wanted, rtol=1e-6)
"""


def test_several_devices_share_each_chunk():
    here = Path(__file__).parent
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "3",
        "PYTHONPATH": str(here.parent.parent),
    }
    command = [sys.executable, "-c", SHARING]
    subprocess.run(command, cwd=here, env=os.environ | settings, check=True, timeout=300)


@pytest.mark.parametrize("kind", ["events", "field"])
def test_chunks_on_a_gpu_follow_its_memory(kind, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    plan = make_plan(KINDS[kind] | {"sweep": {"k": {"start": 0.5, "stop": 1, "num": 10**6}}})
    sizes = []
    for room in (2**22, 2**24):
        monkeypatch.setattr(backends.Devices, "room", room)
        sizes.append(Options("xla").chunks(plan).chunk_points / jax.local_device_count())
        assert sizes[-1] * plan.point_bytes < room
    assert sizes[1] / sizes[0] == pytest.approx(4, rel=0.02)
