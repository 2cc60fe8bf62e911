"""The interpreter catches faults that are planted in real kernels."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import decay

from sweepax.kernels.backends.cuda import kernel as cuda
from sweepax.kernels.program import Watch
from sweepax.running.plan import make_plan

POINTS = 160  # for three blocks of 64 threads
STRIDE = r"ld.global.b32(\s+%r\d+), \[%rd\d+\+4\]"  # the length of a column, among the counters
SWAPPED = {"[advance_param_0]": "[advance_param_1]", "[advance_param_1]": "[advance_param_0]"}

# The kernel, a pattern in its PTX, what replaces that, and the complaint.
FAULTS = {
    "a long stride": ("finish", STRIDE, r"mov.b32\1, 1600", "outside its buffer"),
    "a short stride": ("start", STRIDE, r"mov.b32\1, 159", "two threads write one place"),
    "a crooked address": ("start", r"\+8\]", "+12]", "misaligned"),
    "no bound on threads": ("start", r"@%p\d+ bra\s+\S+;", "", "outside its buffer"),
    "no bound on points": (
        "advance",
        r"setp.ge.u64(\s+%p\d+),.*;",
        r"mov.pred\1, 0;",
        "outside its buffer",
    ),
    "swapped arguments": (
        "advance",
        r"\[advance_param_[01]\]",
        lambda x: SWAPPED[x[0]],
        "outside its buffer",
    ),
    "a write to an input": (
        "advance",
        r"(ld.param\S+\s+%rd\d+, \[advance_param_)10\]",
        r"\g<1>2]",
        "unchanged|outside",
    ),
    "blocks that overlap": ("start", "%ctaid.x", "0", "two threads write one place"),
    "every thread claims": (
        "advance",
        r"atom.global.add.u32\s+%r\d+,",
        "st.global.u32",
        "two threads write|another thread",
    ),
    "a warp that parts": (
        "advance",
        r"(shfl.sync.*;)",
        r"setp.eq.b32 %p0, %laneid, 5; @%p0 bra $L;\n\1\n$L:",
        "never come",
    ),
    "an unknown opcode": ("advance", r"fma\.rn\.f64", "fma.rz.f64", "unknown opcode fma.rz.f64"),
}


def run_with(monkeypatch, change):
    write = cuda.write_kernels
    monkeypatch.setattr(cuda, "write_kernels", lambda *args: change(write(*args)))
    plan = make_plan(decay(POINTS) | {"analysis": {"kind": "final", "t_end": 0.01}})
    kernel = cuda.CudaKernel(
        plan.program, plan.sample(1), plan.dtype, POINTS, None, cuda.Tuning(128)
    )
    values = plan.sample(POINTS)
    np.testing.assert_allclose(
        kernel(values, POINTS, Watch())["x"], np.exp(-values["k"] / 100), 1e-6
    )


def test_the_kernels_are_sound_until_a_fault_is_planted(gpu, monkeypatch):
    run_with(monkeypatch, lambda launches: launches)
    assert not gpu.faults


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, gpu, monkeypatch):
    name, pattern, replacement, complaint = FAULTS[fault]

    def plant(launches):
        launch = getattr(launches, name)
        ptx, planted = re.subn(pattern, replacement, launch.ptx)
        assert planted
        return launches._replace(**{name: replace(launch, ptx=ptx)})

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError)):
        run_with(monkeypatch, plant)
    assert re.search(complaint, gpu.faults[0])
