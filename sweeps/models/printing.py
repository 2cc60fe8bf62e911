"""Prints a model file of any format as TOML."""

import textwrap
from pathlib import Path
from typing import cast

import numpy as np
import tomli_w

from sweepax.models.kind import ModelKind
from sweepax.models.stepped import Stepped
from sweepax.readers.sbml.files import is_sbml
from sweepax.spec.arrays import with_arrays
from sweepax.spec.files import beside
from sweepax.spec.loading import read_model
from sweepax.spec.registry import MODEL_KINDS
from sweepax.spec.schema import Spec
from sweepax.spec.series import with_values


def model_as_toml(path: Path) -> str:
    model, heading = read_model(path), ""
    if not MODEL_KINDS[model.kind].gridded:
        loaded = with_arrays(
            Spec(model=model, analysis={"kind": "final"}), *[beside(path.parent)] * 2
        ).model
        series = with_values(model.tables, lambda name: beside(path.parent))
        loaded = loaded.model_copy(update={"tables": series})
        kind = cast(Stepped, ModelKind.of(loaded, np.dtype(float)))
        kind.system()  # what wouldn't run is refused
        if is_sbml(path.name):
            names = f"These can be set or swept: {', '.join(kind.settable(()))}"
            lines = textwrap.wrap(names, 98, break_long_words=False)
            heading = "".join(f"# {line}\n" for line in lines) + "\n"
    tables = model.model_dump(by_alias=True, exclude_defaults=True)
    return heading + tomli_w.dumps({"model": {"kind": model.kind, **tables}})
