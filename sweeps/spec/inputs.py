"""Lists in a store the files that its spec names, so that no export replaces one."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray

INPUTS = "inputs"


def digests(files: Mapping[str, Path]) -> dict[str, str]:
    """Gives each file's digest, by the name that the spec has for it."""
    return {name: _digest(path) for name, path in files.items() if path.is_file()}


def was_read(path: Path, data: "xarray.Dataset") -> bool:
    """A file is known by its content wherever it is, and once edited, by its name."""
    inputs = json.loads(data.attrs.get(INPUTS, "{}"))
    points = json.loads(data.attrs.get("spec", "{}")).get("points", {}).get("file")
    folders = Path(), Path(data.encoding.get("source", "")).parent
    named = (
        x / Path(name).expanduser() for name in filter(None, [*inputs, points]) for x in folders
    )
    if any(other.exists() and other.samefile(path) for other in named):
        return True
    return bool(inputs) and _digest(path) in inputs.values()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
