"""A model file of any format as TOML."""

from pathlib import Path

import numpy as np
import tomli_w

from sweepax.models.equations import Equations
from sweepax.spec.loading import read_model


def model_as_toml(path: Path) -> str:
    model = read_model(path)
    if model.kind in ("ode", "map"):
        Equations(model, np.dtype(float)).system()  # what wouldn't run is refused
    tables = model.model_dump(by_alias=True, exclude_defaults=True)
    return tomli_w.dumps({"model": {"kind": model.kind, **tables}})
