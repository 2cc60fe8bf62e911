"""Asks NVIDIA's driver how many of a kernel's blocks a multiprocessor holds at once.

That depends on the registers that a thread takes, which only the driver's compiler knows.
"""

import ctypes
from contextlib import ExitStack, suppress
from ctypes import byref, c_int, c_size_t, c_void_p
from typing import Any, NamedTuple

from sweepax.kernels.backends.cuda.launch import Launch

DRIVER = "libcuda.so.1"
_LOCAL_SIZE_BYTES, _NUM_REGS = 3, 4  # of CUfunction_attribute
_ALWAYS_RESIDENT = 256  # threads: a multiprocessor has 65,536 registers, and each takes up to 255


class Occupancy(NamedTuple):
    blocks: int  # on each multiprocessor
    registers: int | None = None  # of a thread
    local_bytes: int | None = None  # of a thread, its spills among them


def occupancy(launch: Launch, block: int, device: Any) -> Occupancy:
    """Asks the driver. If it won't say, the answer is one that holds for any kernel."""
    if device.platform != "cpu":
        with suppress(OSError, AttributeError):
            return _asked(launch, block, device.local_hardware_id)
    return Occupancy(max(1, _ALWAYS_RESIDENT // block))


def _asked(launch: Launch, block: int, ordinal: int) -> Occupancy:
    """Loads the module in the device's primary context, which is the one that XLA uses."""
    driver = ctypes.CDLL(DRIVER)

    def call(name: str, *args: Any) -> None:
        if code := getattr(driver, name)(*args):
            raise OSError(f"{name} failed with CUDA's error {code}")

    def made(kind: Any, name: str, *args: Any) -> Any:
        call(name, byref(result := kind()), *args)
        return result

    with ExitStack() as held:
        device = made(c_int, "cuDeviceGet", ordinal)
        context = made(c_void_p, "cuDevicePrimaryCtxRetain", device)
        held.callback(call, "cuDevicePrimaryCtxRelease_v2", device)
        call("cuCtxPushCurrent_v2", context)
        held.callback(made, c_void_p, "cuCtxPopCurrent_v2")
        module = made(c_void_p, "cuModuleLoadData", launch.ptx.encode())
        held.callback(call, "cuModuleUnload", module)
        function = made(c_void_p, "cuModuleGetFunction", module, launch.name.encode())
        answers = (
            made(c_int, "cuOccupancyMaxActiveBlocksPerMultiprocessor", function, block, c_size_t()),
            made(c_int, "cuFuncGetAttribute", _NUM_REGS, function),
            made(c_int, "cuFuncGetAttribute", _LOCAL_SIZE_BYTES, function),
        )
        return Occupancy(*(answer.value for answer in answers))
