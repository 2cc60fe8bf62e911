import os

import pytest

os.environ["NUMBA_DISABLE_JIT"] = "1"  # py-pde spends far longer compiling than solving


@pytest.fixture(params=["simd", "xla"])
def backend(request):
    return request.param
