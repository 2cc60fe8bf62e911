"""A name that the locale can't spell is refused before anything is removed."""

import os
import subprocess
import sys

import pytest
from helpers import decay, run

import sweepax

SPEC = """
model = { equations = { "θ" = "1" }, initial = { "θ" = 0 } }
analysis = { kind = "final", t_end = 1 }
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always name files in Unicode")
def test_a_store_outlives_a_sweep_whose_names_are_not_ascii(tmp_path):
    store, spec = tmp_path / "old.zarr", tmp_path / "new.toml"
    spec.write_text(SPEC, encoding="utf-8")
    before = run(decay(), store).load()
    result = subprocess.run(
        [sys.executable, "-m", "sweepax", "run", spec, "-o", store, "--overwrite"],
        env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert "Set PYTHONUTF8=1" in result.stderr and "Traceback" not in result.stderr
    assert sweepax.open(store).equals(before)
