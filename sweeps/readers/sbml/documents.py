"""Has libsbml read a file and flatten its submodels, after Antimony has translated its own.

Both libraries would open whatever a model names. So they are given copies, in a temporary
folder, in which each such name has been replaced by that of another copy.
"""

import re
import tempfile
import threading
from pathlib import Path
from typing import Any

import libsbml

from sweepax.errors import InputError, brief, within
from sweepax.readers.sbml.sources import IMPORT, Read, is_antimony, named_from

_MOST_FILES = 256
_LIBRARIES = threading.Lock()  # each keeps what it has read in a global
# The second part finds an import that is spelt in any other way, as within a comment.
_IMPORTS = re.compile(
    rf'{IMPORT.pattern}|\b(?i:import)(?=\s*(?:["#\\]|/[*/]|\.\.\.))', re.MULTILINE
)
_READABLE = ("comp", "l3v2extendedmath")  # of the packages that can change a model's meaning


def flat_document(text: str, name: str, read: Read) -> Any:
    with _LIBRARIES, tempfile.TemporaryDirectory() as folder:
        copies = _Copies(Path(folder), read)
        if is_antimony(name):
            text = copies.from_antimony(text, name)
        document = copies.document(text, name)
        if document.getModel() is None:
            raise InputError("it holds no model")
        if (plugin := document.getModel().getPlugin("comp")) and plugin.getNumSubmodels():
            document.setLocationURI(f"file:{folder}/model.xml")
            options = libsbml.ConversionProperties()
            options.addOption("flatten comp", True)
            options.addOption("abortIfUnflattenable", "requiredOnly")
            if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
                raise InputError(f"its submodels can't be joined: {copies.plain(_fault(document))}")
        return document


class _Copies:
    def __init__(self, folder: Path, read: Read) -> None:
        self._folder, self._read, self._paths = folder, read, dict[str, Path]()

    def document(self, text: str, name: str) -> Any:
        if re.search("<!(DOCTYPE|ENTITY)", text):
            raise InputError("it has a DOCTYPE, whose entities could name other files. Remove it")
        # The text is decoded already, whichever encoding it declares.
        body = re.sub(r"^\s*<\?xml\s[^>]*>", "", text)
        document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
        _check_packages(document)
        if fault := _fault(document, meaningful=True):
            raise InputError(f"not valid SBML: {fault}")
        plugin = document.getPlugin("comp")
        for external in plugin.getListOfExternalModelDefinitions() if plugin else ():
            external.setSource(self._copy(name, external.getSource()).name)
            external.unsetMd5()
        return document

    def from_antimony(self, text: str, name: str) -> str:
        import antimony

        text = self._with_imports(text, name)
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(text + "\n") < 0:
            raise InputError(f"not valid Antimony: {self.plain(antimony.getLastError())}")
        return str(antimony.getCompSBMLString(antimony.getMainModuleName()))

    def plain(self, message: str) -> str:
        """Puts a library's message on one line, with the files' own names."""
        for name, path in self._paths.items():
            message = message.replace(str(path), name).replace(path.name, name)
        return " ".join(message.split())

    def _with_imports(self, text: str, name: str) -> str:
        def replaced(match: re.Match[str]) -> str:
            return f"{match[0]}_" if match[1] is None else f'import "{self._copy(name, match[1])}"'

        return _IMPORTS.sub(replaced, text)

    def _copy(self, parent: str, source: str) -> Path:
        if (name := named_from(parent, source)) in self._paths:
            return self._paths[name]
        if len(self._paths) >= _MOST_FILES:
            raise InputError(f"it names over {_MOST_FILES} other files")
        path = self._paths[name] = self._folder / f"part-{len(self._paths)}.txt"
        with within(f"the submodel {brief(source)}"):
            text = self._read(name)
            if is_antimony(parent) and not text.lstrip().startswith("<"):
                text = self._with_imports(text, name) + "\n"
                if "<sbml" in text or ":sbml" in text:  # Antimony would try it as that first
                    raise InputError("it is neither SBML nor Antimony")
            else:
                text = libsbml.writeSBMLToString(self.document(text, name))
        path.write_text(text, encoding="utf-8")
        return path


def _check_packages(document: Any) -> None:
    namespaces = document.getNamespaces()
    for index in range(namespaces.getLength() if namespaces and document.getLevel() > 2 else 0):
        uri = namespaces.getURI(index)
        package = re.search(r"/level3/version\d+/(\w+)/version", uri)
        if package and package[1] not in _READABLE and document.getPackageRequired(uri):
            raise InputError(f"it needs SBML's package {package[1]!r}, which sweepax can't run")


def _fault(document: Any, meaningful: bool = False) -> str:
    """Words the first error. With `meaningful`, those in notes and annotations don't count."""
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() // 100 in (104, 108) or error.getPackage() in (
            "layout",
            "render",
        )
        if (error.isError() or error.isFatal()) and not (meaningful and harmless):
            if error.getErrorId() == libsbml.CompLineNumbersUnreliable:
                continue
            detail = error.getMessage().strip().splitlines()[-1].strip()
            return f"line {error.getLine()}: {error.getShortMessage()}. {detail}"[:400]
    return ""
