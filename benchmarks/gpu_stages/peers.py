"""Compiles and launches the kernels of peers.cu: by CuPy on a GPU, or on the CPU in a rehearsal."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np

from sweepax.kernels.integrate.methods.catalogue import TSIT5

BLOCKS = 64, 128, 256  # threads. A peer is timed at its best


def source(dtype):
    def braced(row):
        return f"{{{', '.join(braced(x) if np.ndim(x) else repr(x) for x in row)}}}"

    rows = ", ".join(map(braced, (*TSIT5.a, TSIT5.b)))
    return (
        f"#define REAL {'float' if dtype == np.float32 else 'double'}\n"
        f"#define TSIT5_A {{{rows}}}\n#define TSIT5_E {braced(TSIT5.errors[0])}\n"
    ) + Path(__file__).with_suffix(".cu").read_text()


class OnGpu:
    def __init__(self, dtype):
        import cupy

        self._module = cupy.RawModule(code=source(dtype), options=("--std=c++17",))
        self.put, self.get = cupy.asarray, cupy.asnumpy
        self.wait = cupy.cuda.Device().synchronize

    def kernel(self, name, block):
        """A function that launches it, whose first argument is the number of threads."""
        launch = self._module.get_function(name)
        return lambda count, *args: launch(
            (-(-count // block),), (block,), (np.int32(count), *args)
        )


class OnCpu:
    put = get = staticmethod(np.array)

    def __init__(self, dtype, folder):
        (file := folder / f"peers-{dtype}.cu").write_text(source(dtype))
        if shutil.which("nvcc"):
            command = ["nvcc", "-std=c++17", "-arch=sm_90", "-cubin", "-o", file.with_suffix(".o")]
            subprocess.run([*command, file], check=True)
        command = ["c++", "-std=c++17", "-O2", "-shared", "-fPIC", "-o", file.with_suffix(".so")]
        subprocess.run([*command, "-x", "c++", file], check=True)
        self._library = ctypes.CDLL(str(file.with_suffix(".so")))

    def wait(self):
        """Its launches have ended by the time that they return."""

    def kernel(self, name, block):
        thread = ctypes.c_int.in_dll(self._library, "THREAD")

        def launch(count, *args):
            plain = [x.ctypes if x.ndim else np.ctypeslib.as_ctypes_type(x.dtype)(x) for x in args]
            for thread.value in range(count + -count % block):
                self._library[name](count, *plain)

        return launch


def compiled(dtype, setting):
    return OnCpu(dtype, setting.folder) if setting.rehearsal else OnGpu(dtype)
