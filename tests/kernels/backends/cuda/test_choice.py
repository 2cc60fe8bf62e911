"""When cuda is chosen, refused or passed over, and the trial that comes before its first use."""

import json
import re
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import psutil
import pytest
from helpers import analysed, decay, run
from kinds import KINDS

import sweepax
from sweepax.kernels.backends.cuda.kernel import CudaKernel
from sweepax.kernels.devices import Devices
from sweepax.running import cuda_comparison, cuda_trial
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan
from sweepax.service.messages import Submission
from sweepax.service.settings import Limits, Settings
from sweepax.service.tasks import Tasks

AGREES = f"print({cuda_trial.AGREED!r})"
INTERPRETED = """
import pytest, runpy
from ptx.device import Gpu

Gpu(pytest.MonkeyPatch())
runpy.run_module("sweepax.running.cuda_comparison", run_name="__main__")
"""


@pytest.fixture
def child(gpu, monkeypatch, tmp_path):
    """A machine whose default is cuda. It sets the trial's code, as for a new process."""
    monkeypatch.delenv("SWEEPAX_BACKEND", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(Devices, "multiprocessors", 1)

    def runs(code):
        monkeypatch.setattr(cuda_trial, "_faults", {})
        monkeypatch.setattr(cuda_trial, "COMMAND", [sys.executable, "-c", code])

    return runs


def test_cuda_is_the_default_once_its_trial_has_passed(child, gpu):
    child(INTERPRETED)
    assert run(decay(32)).backend == "cuda"
    assert gpu.launches
    child("raise SystemExit('tried again')")
    assert cuda_trial.objection() is None


@pytest.mark.parametrize(
    ("example", "wanted"),
    [
        ("molnar-series1", "cuda"),
        ("lorenz96-spectrum", "simd"),  # half a warp of points
        ("pendulum-basin-stability", "cuda"),  # few points, but a thousand runs each
        ("molnar-spread", "cuda"),
        ("river-washout", "simd"),  # few cells
        ("tainaka-lattice", "simd"),
    ],
)
def test_an_h100_gets_the_work_that_is_wide_enough_for_it(example, wanted, child, monkeypatch):
    monkeypatch.setattr(Devices, "multiprocessors", 132)
    assert Options().backend_for(make_plan(example)) == wanted


def test_small_chunks_stay_on_the_cpu_also_when_a_store_is_resumed(child, tmp_path):
    child("raise SystemExit('no trial is needed')")
    assert run(decay(64), tmp_path, chunk_points=16).backend == "simd"
    (tmp_path / "status/c/1").unlink()
    assert "resumed_with" not in run(decay(64), tmp_path).attrs


def test_a_host_sends_a_gpu_many_more_runs_than_it_has_threads(child, monkeypatch):
    monkeypatch.setattr("sweepax.running.backends.CudaKernel", kernel := Mock())
    options, plan = Options("cuda"), make_plan("pendulum-basin-stability")
    options.compile(plan, options.chunks(plan).chunk_points)
    assert kernel.call_args.args[3] == plan.points * plan.runs > 2**15


def test_xla_takes_a_chunk_that_was_sized_for_cuda_in_parts(child, monkeypatch):
    child("raise SystemExit(1)")
    monkeypatch.setattr(Devices, "room", 2**27)
    monkeypatch.setattr("sweepax.running.backends.xla_kernel", kernel := Mock())
    sweep = {"k": {"start": 1, "stop": 2, "num": 10**5}}
    plan = make_plan(cuda_comparison.SWEEPS["a delay"] | {"sweep": sweep})
    with pytest.warns(UserWarning, match="runs on the slower xla"):
        Options().compile(plan, points := Options().chunks(plan).chunk_points)
    assert kernel.call_args.args[1] < points / 10


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("raise RuntimeError('illegal address')", r"failed \(RuntimeError: illegal address\)"),
        (f"import os; {AGREES}; os.kill(os.getpid(), 9)", "crashed with signal 9"),
        ("pass", "failed"),
    ],
)
def test_a_failed_trial_is_reported_and_remembered(code, fault, child, tmp_path):
    child(code)
    objection = cuda_trial.objection()
    (file,) = (tmp_path / "sweepax").iterdir()
    assert re.search(f"{fault}.* xla .*report.*driver .* jax {jax.__version__}.*{file}", objection)
    child(AGREES)
    assert cuda_trial.objection() == objection
    file.unlink()
    child(AGREES)
    assert cuda_trial.objection() is None


def test_a_trial_that_hangs_is_ended_and_the_sweep_runs_on_xla(child, gpu, monkeypatch):
    child("import time; time.sleep(600)  # hangs")
    monkeypatch.setattr(cuda_trial, "TIMEOUT", 0.2)
    with pytest.warns(UserWarning, match="didn't end in 0.2 s, so this sweep runs on .* xla"):
        assert run(decay(32)).backend == "xla"
    assert not gpu.launches
    assert not [x for x in psutil.Process().children() if "# hangs" in " ".join(x.cmdline())]


def test_wrong_numbers_fail_the_trial(gpu, monkeypatch, capsys):
    gathered = CudaKernel._gathered
    monkeypatch.setattr(CudaKernel, "_gathered", lambda *args: gathered(*args)[:, ::-1])
    assert cuda_comparison.main() == 1
    assert "in a trajectory, x differs" in capsys.readouterr().out


@pytest.mark.parametrize("changed", ["_driver", "version"])
def test_another_driver_or_version_gets_another_trial(changed, child, monkeypatch):
    child(AGREES)
    assert cuda_trial.objection() is None
    monkeypatch.setattr(cuda_trial, changed, lambda *_: "999")
    child("raise SystemExit(1)")
    assert "999" in cuda_trial.objection()


def test_a_gpu_that_the_trial_cannot_have_leaves_no_verdict(child, monkeypatch, tmp_path):
    command = cuda_trial.COMMAND
    child("")
    monkeypatch.setattr(cuda_trial, "COMMAND", command)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert "a second process can't use the GPU" in cuda_trial.objection()
    assert not list(tmp_path.iterdir())


def test_a_damaged_or_unwritable_cache_only_costs_a_trial(child, monkeypatch, tmp_path):
    child(AGREES)
    cuda_trial.objection()
    (file,) = (tmp_path / "sweepax").iterdir()
    file.write_text("{")
    child(AGREES)
    assert cuda_trial.objection() is None
    assert json.loads(file.read_text())["fault"] == ""
    monkeypatch.setenv("XDG_CACHE_HOME", str(file))
    assert cuda_trial.objection() is None


def test_by_name_there_is_no_trial(child):
    child("raise SystemExit(1)")
    assert run(decay(3), backend="cuda").backend == "cuda"


def test_by_name_with_no_gpu_it_is_refused_and_nothing_is_written(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr("sweepax.running.backends.Devices.nvidia", False)
    with pytest.raises(
        sweepax.InputError, match=r"NVIDIA GPU, but JAX sees only .*: JAX_PLATFORMS"
    ):
        run(decay(), tmp_path / "out", backend="cuda")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("found", "advice"), [(None, "cuda13 extra"), (True, "Uninstall one")])
def test_the_refusal_names_a_missing_plugin_or_two_that_clash(found, advice, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr("sweepax.running.backends.Devices.nvidia", False)
    monkeypatch.setattr("sweepax.running.backends.find_spec", lambda name: found)
    with pytest.raises(sweepax.InputError, match=advice):
        run(decay(), backend="cuda")


SORTING = {"equations": lambda t, y, p: -jax.numpy.sort(y), "initial": {"x": 1, "y": 2}}
PASSED_ON = {
    "a lattice": KINDS["lattice"],
    "the JAX primitive 'sort'": analysed(SORTING, "final", t_end=1),
}


@pytest.mark.parametrize("cause", PASSED_ON)
def test_what_cuda_cannot_run_goes_to_xla_by_name(cause, gpu, monkeypatch):
    xla = SimpleNamespace(backend="xla", device="", lanes=1)  # which is slow to compile
    monkeypatch.setattr("sweepax.running.backends.xla_kernel", lambda *_: xla)
    with pytest.warns(UserWarning, match=f"cuda can't compile {cause}, so .* xla"):
        assert Options("cuda").compile(make_plan(PASSED_ON[cause]), 1).backend == "xla"


def test_a_dask_worker_runs_cuda(gpu, tmp_path, cluster):
    data = run(decay(5), tmp_path, backend="cuda", chunk_points=3, client=cluster, audit=False)
    assert data.backend == "cuda"
    assert [x.name for x in gpu.launches].count("finish") == 2
    assert data.x.values == pytest.approx(np.exp(-data.k.values), rel=1e-5)


def test_the_service_runs_cuda_and_refuses_a_sweep_at_once_without_a_gpu(
    gpu, monkeypatch, tmp_path
):
    sent = Submission("spec.json", json.dumps(decay(3)).encode())
    settings, tasks = Settings(tmp_path, None, Limits(), "cuda", None, None), Tasks(lambda _: None)
    tasks.run(sent, settings, tmp_path / "store")
    assert sweepax.open(tmp_path / "store").backend == "cuda"
    monkeypatch.setattr("sweepax.running.backends.Devices.nvidia", False)
    with pytest.raises(sweepax.InputError, match="needs an NVIDIA GPU"):
        tasks.check(sent, settings, timed=False)
