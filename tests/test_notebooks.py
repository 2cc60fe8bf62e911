"""The notebooks run at reduced size, through the public API, and are saved with their pictures."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sweepax

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.setenv("SWEEPAX_QUICK", "1")
    plt.switch_backend("agg")
    cells = [c for c in json.loads(path.read_bytes())["cells"] if c["cell_type"] == "code"]
    code = "\n".join("".join(cell["source"]) for cell in cells)
    assert set(re.findall(r"sweepax\.(\w+)", code)) <= set(sweepax.__all__)
    assert any("image/png" in out.get("data", ()) for cell in cells for out in cell["outputs"])
    try:
        exec(code, {})
    finally:
        plt.close("all")
