"""The Python API, and what it leaves in a store."""

import json
import shutil
import sys
import tomllib
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray
from helpers import decay, files, ode, run
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output

import sweepax
from sweepax import InputError
from sweepax.catalogue import EXAMPLES
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan


def small_molnar():
    spec = tomllib.loads(EXAMPLES.text("molnar-series1"))
    spec["sweep"] |= {"theta1": [0.07, 0.5], "theta2": [0.3, 0.6, 0.8], "mu_f": [0.02]}
    return spec


def test_plain_xarray_reads_what_a_run_in_memory_gives(tmp_path):
    spec = ode({"x": "-k*x"}, {"x": 1}, 1, sweep={"k": {"start": 0.01, "stop": 1, "step": 0.01}})
    spec["model"]["units"] = {"x": "kg", "k": "1/day", "t": "days"}
    run(spec, tmp_path)
    data = xarray.open_zarr(tmp_path)  # any warning fails the test
    xarray.testing.assert_identical(data, run(spec, audit=True))
    assert data.x.sel(k=0.07) == pytest.approx(np.exp(-0.07))
    assert (data.x.units, data.k.units, data.t_final.dtype) == ("kg", "1/day", float)
    assert data.status.dtype == np.uint8
    assert dict(zip(data.status.flag_values, data.status.flag_meanings.split(), strict=True)) == {
        0: "pending", 1: "ok", 2: "max_steps", 3: "diverged",
        4: "step_underflow", 5: "not_converged", 6: "invalid", 7: "no_crossing", 8: "sliding",
        9: "unresolved",
    }  # fmt: skip
    assert data.format_version == 1
    assert json.loads(data.versions)["jax"] == jax.__version__


def test_the_recorded_spec_is_whole_and_runs(tmp_path):
    data = run(small_molnar(), tmp_path)
    recorded = json.loads(data.spec)
    assert recorded["solver"]["method"] == "auto"
    assert set(recorded["model"]["equations"]) == {"F1", "M1", "F2", "M2"}
    assert json.loads(data.audit)["points"] > 12
    xarray.testing.assert_identical(run(recorded, audit=True).assign_attrs(asked=data.asked), data)


def test_a_sweep_of_no_axes_is_one_point(tmp_path):
    spec = ode({"x": "-x"}, {"x": 1}, 1)
    assert run(spec, tmp_path).x == pytest.approx(1 / np.e)
    written = (tmp_path / "x" / "c").stat().st_ino
    run(spec, tmp_path)
    assert (tmp_path / "x" / "c").stat().st_ino == written


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_of_a_spec_gives_the_same_plan(tmp_path, encoding):
    text = EXAMPLES.text("molnar-series2")
    tables = tomllib.loads(text)
    (tmp_path / "a.toml").write_text(text, encoding, newline="\r\n")
    (tmp_path / "a.json").write_text(json.dumps(tables), encoding)
    expected = make_plan("molnar-series2").record
    for source in (tables, sweepax.Spec(**tables), tmp_path / "a.toml", str(tmp_path / "a.json")):
        assert make_plan(source).record == expected


def test_python_sequences_are_axes():
    sweep = {
        "a": np.linspace(0, 1, 3),
        "b": range(2),
        "c": (5, np.float32(4)),
        "d": jax.numpy.ones(1),
    }
    data = run(ode({"x": "a + b + c + d"}, {"x": 0}, 1, sweep=sweep))
    assert abs(data.x - (data.a + data.b + data.c + data.d)).max() < 1e-12


def test_keep_limits_what_is_stored(tmp_path):
    spec = small_molnar()
    spec["analysis"]["keep"] = ["N"]
    assert set(run(spec, tmp_path)) == {"N", "status", "t_final", "steps"}


def test_bits_depend_on_neither_workers_nor_chunks_on_simd():
    first = run(small_molnar(), backend="simd", workers=1)
    for workers, points in ((3, 1), (2, 13), (1, 10**6)):
        again = run(small_molnar(), backend="simd", workers=workers, chunk_points=points)
        xarray.testing.assert_identical(again, first)


def test_bits_do_not_depend_on_workers_on_xla():
    runs = [run(small_molnar(), backend="xla", workers=n, chunk_points=90) for n in (1, 3)]
    xarray.testing.assert_identical(*runs)


def test_an_accelerator_that_is_not_nvidias_gets_xla(monkeypatch):
    monkeypatch.setattr("sweepax.kernels.devices.Devices.nvidia", False)
    monkeypatch.delenv("SWEEPAX_BACKEND", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert Options().backend_for(make_plan("tainaka-lattice")) == "simd"
    many = make_plan(decay(10**6))
    assert Options().backend_for(many) == "xla"
    assert run(decay()).backend == "simd"
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert Options().backend_for(many) == "simd"


def test_the_environment_can_choose_the_back_end(monkeypatch):
    monkeypatch.setenv("SWEEPAX_BACKEND", "xla")
    assert [run(decay(), backend=name).backend for name in (None, "simd")] == ["xla", "simd"]
    monkeypatch.setenv("SWEEPAX_BACKEND", "metal")
    with pytest.raises(sweepax.InputError, match="'metal' in SWEEPAX_BACKEND"):
        run(decay())


def test_a_processor_level_that_cannot_be_run_is_refused(monkeypatch):
    monkeypatch.setenv("SWEEPAX_CPU", "z80")
    with pytest.raises(sweepax.InputError, match="SWEEPAX_CPU is 'z80', but this processor"):
        run(decay(), backend="simd")


def test_global_jax_settings_are_left_alone(backend):
    assert run(decay(), backend=backend).x.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_chunk_of_a_huge_grid_takes_little_memory():
    axis = {"start": 1, "stop": 100_000, "step": 1}
    plan = make_plan(ode({"x": "a + b"}, {"x": 0}, 1, sweep={"a": axis, "b": axis}))
    chunks = Options("simd").chunks(plan)
    tracemalloc.start()
    values = plan.values(chunks[chunks.count - 1])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (plan.points, values["a"][-1], values["b"][-1]) == (10**10, 1e5, 1e5)
    assert peak < 50e6


class TestExistingStore:
    def test_a_different_spec_is_refused_by_name(self, tmp_path):
        spec = small_molnar()
        run(spec, tmp_path)
        before = files(tmp_path)
        for change, message in [
            ({"set": {"q": 0.6}}, "set.q is 0.5 there and 0.6 here"),
            ({"solver": {"rtol": 1e-6}}, "solver.rtol is 1e-08 there and 1e-06 here"),
            ({"sweep": spec["sweep"] | {"mu_f": [0.03]}}, r"sweep.mu_f is \[0.02\] there"),
            ({"sweep": dict(reversed(spec["sweep"].items()))}, "the order of the axes"),
        ]:
            with pytest.raises(InputError, match=f"{message}.*--overwrite"):
                run(spec | change, tmp_path)
        run(spec | {"set": {"q": 0.5}, "solver": {"method": "auto"}}, tmp_path)
        assert files(tmp_path) == before

    def test_overwrite(self, tmp_path):
        run(small_molnar(), tmp_path / "a")
        run(decay(), tmp_path / "a", overwrite=True)
        run(decay(), tmp_path / "b")
        assert files(tmp_path / "a") == files(tmp_path / "b")

    def test_a_bad_spec_overwrites_nothing(self, tmp_path):
        run(decay(), tmp_path)
        before = files(tmp_path)
        with pytest.raises(InputError, match="oops"):
            run(ode({"x": "oops"}, {"x": 1}, 1), tmp_path, overwrite=True)
        assert files(tmp_path) == before

    def test_resuming_keeps_the_chunks_and_records_another_back_end(self, tmp_path):
        whole = run(decay(), tmp_path, backend="simd", chunk_points=4).load()
        (tmp_path / "status/c/1").unlink()
        with pytest.warns(UserWarning, match="keeps its chunks of 4"):
            data = run(decay(), tmp_path, backend="xla", chunk_points=3)
        np.testing.assert_allclose(data.x, whole.x, rtol=1e-9)
        assert (data.backend, json.loads(data.resumed_with)[0]["backend"]) == ("simd", "xla")

    def test_resuming_needs_room_only_for_what_is_left(self, tmp_path, monkeypatch):
        run(decay(100), tmp_path / "a", chunk_points=10)
        (tmp_path / "a/status/c/1").unlink()
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50_000))
        with pytest.raises(InputError, match="too big for the disk"):
            run(decay(100), tmp_path / "b", chunk_points=10)
        assert (run(decay(100), tmp_path / "a").status == 1).all()

    def test_open_refuses_what_is_not_one(self, tmp_path):
        with pytest.raises(InputError, match="not a sweepax store"):
            sweepax.open(tmp_path)
        with pytest.raises(InputError, match="no such store"):
            sweepax.open(tmp_path / "missing")


def test_progress_and_failures_go_to_stderr(capsys):
    sweepax.run(ode({"x": "p*x^2"}, {"x": 1}, 2, sweep={"p": [0, 1]}))
    out, err = capsys.readouterr()
    assert not out
    assert "100% 2/2 points" in err
    assert "1 step_underflow: needed a step" in err


def test_progress_in_a_notebook(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # the shell replaces it
    shell = InteractiveShell.instance()
    try:
        shell.kernel = object()
        with capture_output() as captured:
            sweepax.run(decay())
    finally:
        InteractiveShell.clear_instance()
    assert not captured.stderr
    assert '<progress value="10" max="10">' in captured.outputs[-1].data["text/html"]
