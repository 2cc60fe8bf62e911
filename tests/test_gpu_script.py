"""The script that proves and times sweepax on a GPU, in parts of its rehearsal."""

import json
import subprocess
import sys

import pytest
from pages import ROOT

from sweepax.kernels.devices import Devices


def script(out, *flags):
    command = [sys.executable, ROOT / "benchmarks/gpu.py", "--out", out, *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def test_the_peer_in_cuda_c_gives_molnars_densities_and_a_rehearsal_reports_no_time(tmp_path):
    ran = script(tmp_path, "--rehearse", "--stage", "speed", "--only", "Molnár's series 1")
    assert ran.returncode == 0, ran.stdout + ran.stderr
    _, molnar = json.loads((tmp_path / "speed.json").read_text())["records"]
    assert {"cuda", "CUDA C, blocks of 64"} <= {row["by"] for row in molnar["rows"]}
    for row in molnar["rows"]:
        assert row.keys() == {"by", "points", "error", "right"}
        assert row["error"] < 1e-6
    assert "| CUDA C, blocks of 64 |" in (tmp_path / "report.md").read_text(encoding="utf-8")


@pytest.mark.skipif(Devices.visible().nvidia, reason="there is a GPU")
def test_without_a_gpu_it_stops_at_once_and_keeps_what_it_found(tmp_path):
    ran = script(tmp_path)
    assert ran.returncode == 1
    assert "no NVIDIA GPU" in ran.stderr
    (machine,) = json.loads((tmp_path / "right.json").read_text())["records"]
    assert machine["fault"] == "a check failed"
