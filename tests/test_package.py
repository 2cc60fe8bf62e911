"""The shape of the package, and that it works once installed."""

import ast
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = {"sweeps": "sweepax", "kernels": "sweepax/kernels", "storage": "sweepax/storage"}
STAGES = [
    *("errors", "loading", "expressions", "catalogue", "readers", "spec", "models", "analyses"),
    *("running", "results", "plots", "api", "service", "cli", "__main__"),
]
BACK_ENDS = {"llvm": set(), "xla": set(), "simd": {"llvm"}, "cuda": {"llvm"}}
MODULES = {
    ".".join([*package.split("/"), *file.relative_to(ROOT / folder).with_suffix("").parts]): file
    for folder, package in FOLDERS.items()
    for file in (ROOT / folder).rglob("*.py")
}
MODULES = {name.removesuffix(".__init__"): file for name, file in MODULES.items()}


def imported(node, typing):
    """Modules, wherever they are imported. With `typing`, also those for annotations alone."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        whole = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in MODULES else node.module for name in whole)
    elif typing or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child, typing)


@cache
def imports_of(module, typing=True):
    return set(imported(ast.parse(MODULES[module].read_text(encoding="utf-8")), typing))


def part_of(module, package):
    """The folder or file directly under `package` that holds the module, if any does."""
    inside = module.startswith(f"{package}.")
    return module.removeprefix(f"{package}.").partition(".")[0] if inside else None


@pytest.mark.parametrize(
    ("layer", "allowed"),
    [
        ("kernels", {"jax", "numpy", "scipy", "llvmlite"}),
        (
            "storage",
            {"zarr", "numcodecs", "xarray", "numpy", "pyarrow", "h5netcdf", "h5py", "fsspec"},
        ),
    ],
)
def test_a_layer_imports_only_what_it_may(layer, allowed):
    names = {
        x for module in MODULES if part_of(module, "sweepax") == layer for x in imports_of(module)
    }
    used = {".".join(name.split(".")[: 1 + name.startswith("sweepax")]) for name in names}
    assert used - sys.stdlib_module_names == allowed | {f"sweepax.{layer}"}


def test_the_back_ends_stay_apart_from_each_other_and_from_the_numerics():
    package = "sweepax.kernels.backends"
    for module in (name for name in MODULES if name.startswith("sweepax.kernels")):
        own = part_of(module, package)
        used = {part_of(name, package) for name in imports_of(module)} - {None, own}
        assert used <= (BACK_ENDS[own] if own else set()), module


def test_a_stage_imports_only_earlier_ones():
    for module in MODULES:
        if (own := part_of(module, "sweepax")) not in (None, "kernels", "storage"):
            later = STAGES[STAGES.index(own) + 1 :]
            assert not [x for x in imports_of(module) if part_of(x, "sweepax") in later], module


def test_no_imports_form_a_cycle():
    graph = {module: imports_of(module, typing=False) - {module} for module in MODULES}
    order = list(TopologicalSorter(graph).static_order())  # raises CycleError, naming the modules
    assert order.index("sweepax.errors") < order.index("sweepax.api")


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
