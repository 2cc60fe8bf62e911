import os
import signal

import pytest

from sweepax.kernels.devices import has_accelerator

os.environ["NUMBA_DISABLE_JIT"] = "1"  # py-pde spends far longer compiling than solving
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # many processes share a GPU
if has_accelerator():  # tests that name no back end are written for simd
    os.environ["SWEEPAX_BACKEND"] = "simd"

# A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["simd", "xla"])
def backend(request):
    return request.param
