"""The shape of the package, and that it works once installed."""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = {"sweeps": "sweepax", "kernels": "sweepax/kernels", "storage": "sweepax/storage"}


def imports(folder):
    for file in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield "." * node.level + (node.module or "")


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("kernels", {"jax", "numpy", "llvmlite", "sweepax.kernels"}),
        ("storage", {"zarr", "xarray", "numpy", "pyarrow", "h5netcdf", "sweepax.storage"}),
    ],
)
def test_a_layer_imports_only_what_it_may(folder, allowed):
    used = {".".join(name.split(".")[: 1 + name.startswith("sweepax")]) for name in imports(folder)}
    assert used - sys.stdlib_module_names == allowed


def test_a_wheel_holds_everything_and_runs_an_example_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    expected = set()
    for folder, package in FOLDERS.items():
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
        found = (f for f in (source / folder).rglob("*") if f.is_file())
        expected |= {f"{package}/{f.relative_to(source / folder)}" for f in found}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
        wheel.extractall(site)
    shutil.rmtree(source)

    # -S leaves out the hook that points an editable install at the checkout.
    path = os.pathsep.join(
        [str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    )
    args = ["run", "molnar-series1", "-o", "out.zarr", "--set", "theta1=0.4", "--set", "mu1=0.02"]
    result = subprocess.run(
        [sys.executable, "-S", "-m", "sweepax", *args],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert "9,702 ok" in result.stdout, result.stderr
