"""Tells SBML and Antimony files from others, and finds the files that they name.

Nothing here needs the libraries until a model is read, so a client can send one without them.
"""

import html
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sweepax.errors import InputError, needing
from sweepax.readers.files import read_text
from sweepax.readers.sbml.sources import IMPORT, Read, is_antimony, named_from

_EXTERNAL = re.compile(r"""externalModelDefinition\s[^>]*?source\s*=\s*(?:"([^"]*)"|'([^']*)')""")


def is_sbml(name: str) -> bool:
    return name.lower().endswith((".xml", ".sbml")) or is_antimony(name)


def sbml_model(text: str, name: str, read: Read, jumps: bool = False) -> dict[str, Any]:
    """Translates a file into the tables of a model. Only `read` opens the files that it names.

    For `jumps`, its reactions stay reactions, and what they change is counted in amounts.
    """
    with needing("sbml", "an SBML or Antimony file"):
        from sweepax.readers.sbml.documents import flat_document
        from sweepax.readers.sbml.network import Network
        from sweepax.readers.sbml.tables import tables_of

        document = flat_document(text, name, read)
    try:
        return tables_of(Network(document.getModel(), jumps))
    except RecursionError:
        raise InputError("its formulas are nested too deeply, or define each other") from None


def submodel_files(path: Path, locate: Callable[[str], Path]) -> list[str]:
    """Lists the files that a model names, and those that they name, from the model's folder."""
    names = [path.name]
    for name in names:
        if not (file := locate(name)).is_file():
            continue
        text = read_text(file)
        external = (html.unescape(a or b) for a, b in _EXTERNAL.findall(text))
        for source in IMPORT.findall(text) if is_antimony(name) else external:
            if (found := named_from(name, source)) not in names:
                names.append(found)
    return names[1:]
