import pytest


@pytest.fixture(params=["simd", "xla"])
def backend(request):
    return request.param
