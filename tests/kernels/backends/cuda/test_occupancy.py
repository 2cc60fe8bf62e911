"""A launch is sized from what the driver says of the kernel. A small C library plays the driver."""

import ctypes
import subprocess
from types import SimpleNamespace

import pytest
from helpers import decay

from sweepax.kernels.backends.cuda import kernel, occupancy
from sweepax.kernels.devices import Devices
from sweepax.running.plan import make_plan

# With the signatures of cuda.h. A handle needs all 64 bits, so one that is narrowed is noticed.
DRIVER = r"""
#include <stddef.h>
#include <string.h>
#define CONTEXT ((void *)0x100000000001)
#define MODULE ((void *)0x100000000002)
#define FUNCTION ((void *)0x100000000003)
int registers, held;
int cuDeviceGet(int *device, int ordinal) { *device = ordinal + 7; return 0; }
int cuDevicePrimaryCtxRetain(void **context, int device) {
    *context = CONTEXT; held++; return device != 8; }
int cuDevicePrimaryCtxRelease_v2(int device) { held--; return device != 8; }
int cuCtxPushCurrent_v2(void *context) { held++; return context != CONTEXT; }
int cuCtxPopCurrent_v2(void **context) { *context = CONTEXT; held--; return 0; }
int cuModuleLoadData(void **module, const char *ptx) {
    if (!registers || !strstr(ptx, ".entry advance")) return 218;
    *module = MODULE; held++; return 0; }
int cuModuleUnload(void *module) { held--; return module != MODULE; }
int cuModuleGetFunction(void **function, void *module, const char *name) {
    *function = FUNCTION; return module != MODULE || strcmp(name, "advance"); }
int cuFuncGetAttribute(int *value, int attribute, void *function) {
    *value = attribute == 4 ? registers : attribute == 3 ? 16 : -1; return function != FUNCTION; }
int cuOccupancyMaxActiveBlocksPerMultiprocessor(int *n, void *function, int block, size_t shared) {
    *n = 65536 / registers / block; return function != FUNCTION || shared; }
"""


@pytest.fixture
def driver(gpu, monkeypatch, tmp_path):
    library = str(tmp_path / "driver.so")
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(command, input=DRIVER, text=True, check=True)
    second = SimpleNamespace(platform="gpu", local_hardware_id=1)
    monkeypatch.setattr(occupancy, "DRIVER", library)
    monkeypatch.setattr(kernel, "occupancy", lambda *args: occupancy.occupancy(*args[:2], second))
    monkeypatch.setattr(Devices, "multiprocessors", 132)
    return ctypes.CDLL(library)


@pytest.mark.parametrize(
    ("registers", "threads", "told"),
    [(64, 1024, (64, 16)), (146, 448, (146, 16)), (0, 256, (None, None))],  # 0: the driver fails
)
def test_a_launch_has_the_threads_that_are_resident_at_once(registers, threads, told, driver):
    ctypes.c_int.in_dll(driver, "registers").value = registers
    plan = make_plan(decay())
    compiled = kernel.CudaKernel(plan.program, plan.sample(1), plan.dtype, 2**20)
    assert compiled.grid.threads == 132 * threads
    assert compiled.occupancy[1:] == told
    assert ctypes.c_int.in_dll(driver, "held").value == 0
