import gc
import os
import signal
from functools import partial

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache
from ptx.device import Gpu
from quick import cross_section

from sweepax.kernels.devices import Devices, has_accelerator
from sweepax.running import recent

os.environ["NUMBA_DISABLE_JIT"] = "1"  # py-pde spends far longer compiling than solving
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # many processes share a GPU
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker already
jax.config.update("jax_traceback_in_locations_limit", 0)  # only for profilers, and slow to write
if has_accelerator():  # tests that name no back end are written for simd
    os.environ["SWEEPAX_BACKEND"] = "simd"

# Tracing makes objects by the million, and JAX keeps many. Frequent collections walk them all.
gc.set_threshold(100_000, 20, 20)

# A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="run a cross-section, and keep what XLA compiles"
    )
    parser.addoption(
        "--interpret-cuda",
        action="store_true",
        help="with no GPU, run the numerical tests on cuda too, in the PTX interpreter (slow)",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "gpu: runs only on an NVIDIA GPU, or with --interpret-cuda")


def pytest_collection_modifyitems(config, items):
    if not (Devices.visible().nvidia or config.getoption("--interpret-cuda")):
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]
    if config.getoption("--quick"):
        items[:] = cross_section(items)


def _on_a_large_stack(function):
    """CPython maps 16 kB of frames, and frees them, whenever calls pass the end of the last 16 kB.

    Tracing does so thousands of times a second. One huge frame gets a block with room to spare.
    """
    return function()


_on_a_large_stack.__code__ = _on_a_large_stack.__code__.replace(co_stacksize=2**16)


def pytest_runtest_setup(item):
    item.runtest = partial(_on_a_large_stack, item.runtest)


@pytest.fixture(scope="session", autouse=True)
def _compiled_once(tmp_path_factory, pytestconfig):
    """Tests share many of XLA's programs. Each worker has its own cache, which JAX doesn't lock."""
    kept = pytestconfig.rootpath / ".xla_cache" / os.getenv("PYTEST_XDIST_WORKER", "alone")
    folder = kept if pytestconfig.getoption("--quick") else tmp_path_factory.mktemp("xla")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.03)
    compilation_cache.reset_cache()


@pytest.fixture(scope="session", autouse=True)
def _own_tokens(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="module", autouse=True)
def _swept_once():
    """What outlives a module's tests is JAX's, and needn't be searched for garbage again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _compiled_afresh(request):
    """No test gets another's kernel. One that patches sweepax gets none from before the patch."""
    recent.forget()
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setattr(recent, "MOST_PLANS", 0)


_GIVES_WAY = pytest.mark.filterwarnings("ignore:cuda can't compile a (field|lattice)")


@pytest.fixture(params=["simd", "xla", pytest.param("cuda", marks=[pytest.mark.gpu, _GIVES_WAY])])
def backend(request, named):
    return named(request.param)


@pytest.fixture
def named(request):
    """Readies a back end. Where there is no GPU, `cuda` gets the interpreter."""

    def ready(name):
        if name == "cuda" and not Devices.visible().nvidia:
            request.getfixturevalue("gpu")
        return name

    return ready


@pytest.fixture
def gpu(monkeypatch):
    """The interpreter, on the CPU even where there is a GPU."""
    return Gpu(monkeypatch)


@pytest.fixture
def cluster():
    """The client of a Dask worker. With no address, a scheduler would take one fixed port."""
    from distributed import Client

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, set_as_default=False, **options) as client:
        yield client
