"""Tells which files in a store's folder a sweep wrote. No other is ever changed or removed."""

import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from sweepax.storage import StoreError
from sweepax.storage.folders import Folder, unstaged
from sweepax.storage.layout import ARRAYS, METADATA, NOTES, STATUS

_CHUNK = r"c(/\d+)*"
_LITTER = re.compile(r"\.ds_store|\._.*|(eh)?thumbs\.db|desktop\.ini|\.directory|\.(git)?keep")

# Version 0.1 didn't list its arrays. These are all that it wrote, beside states and outputs.
_UNLISTED = {
    "lyapunov": ("lyapunov", "lyapunov_error", "lyapunov_spectrum", "regime"),
    "orbit": ("period", "t_sample"),
    "stability": ("stable", "eigenvalue_real", "eigenvalue_imag"),
    "threshold": ("threshold",),
    "lattice": ("extinction_time", "sites"),
}


def is_litter(key: str) -> bool:
    """Tells whether a file is one of those that a desktop leaves in any folder that it shows."""
    return bool(_LITTER.fullmatch(key.rpartition("/")[2].lower()))


def is_array_file(key: str) -> bool:
    """Tells whether a key is of an array's metadata, chunk or note, whole or half written."""
    if re.fullmatch(rf"{NOTES}/\d+", unstaged(key)):
        return True
    within = unstaged(key).partition("/")[2]
    return within == METADATA or bool(re.fullmatch(_CHUNK, within))


def recorded_arrays(root: Mapping[str, Any]) -> list[str]:
    """Gives the arrays that the sweep with this root metadata wrote."""
    if ARRAYS in root["attributes"]:
        names = json.loads(root["attributes"][ARRAYS])
    else:
        listed = (root.get("consolidated_metadata") or {}).get("metadata", {STATUS: {}})
        names = _unlisted_arrays(json.loads(root["attributes"]["spec"]), listed)
    return [name for name in names if re.fullmatch(r"[^./][^/]*", name)]  # within the folder


def _unlisted_arrays(spec: Mapping[str, Any], listed: Mapping[str, Any]) -> list[str]:
    model, outer = spec["model"], spec.get("analysis", {})
    analysis = outer.get("of", outer)
    names = {name for key in ("initial", "states", "outputs") for name in model.get(key, ())}
    if analysis.get("kind") == "statistics":
        names |= {f"{name}_{word}" for name in names for word in ("min", "max", "mean", "std")}
    if analysis.get("kind") == "stability":
        names.add("spectral_radius" if model.get("kind") == "map" else "spectral_abscissa")
    elif model.get("events"):
        names |= {"events", "event_counts"}
    for table in (model, outer, analysis):
        names.update(_UNLISTED.get(table.get("kind"), ()))
    names = names.intersection(outer.get("keep", names)) | {STATUS, "t_final", "steps"}
    for name in names & listed.keys():
        names.update(listed[name].get("dimension_names") or ())
    names.update(listed.get(STATUS, {}).get("attributes", {}).get("coordinates", "").split())
    return [name for name in listed if name in names]


def files_to_replace(folder: Folder, old: Collection[str], new: Mapping[str, int]) -> list[str]:
    """Gives the `old` arrays' files, once nothing foreign is found in the way of the `new` ones.

    `new` gives each array's number of dimensions.
    """
    spelt = _spellings(folder, [*old, *new], new)
    own = {name for name in old if not _is_rewritten(folder, name)}
    entries = {name: folder.entries(name) for name in {*own, *map(spelt.__getitem__, new)}}
    doomed = {
        key for name in own for key, plain in entries[name].items() if plain and is_array_file(key)
    }
    for name, ndim in new.items():
        for key in sorted(entries[spelt[name]].keys() - doomed):
            blocking = _blocks(key, ndim)
            if is_litter(key):
                doomed.update([key] * blocking)
            elif blocking or spelt[name] not in own:
                raise StoreError(
                    f"{folder}: the sweep needs the name {name!r}, which is taken by {key}, and no "
                    "sweep wrote that. Nothing has been removed: move it, or choose another path"
                )
    return sorted(doomed)


def _spellings(folder: Folder, names: list[str], new: Iterable[str]) -> dict[str, str]:
    """Gives each name as the file system knows it."""
    first = {name.casefold(): name for name in reversed(names)}
    if len(first) == len(set(names)) or not folder.ignores_case():
        return {name: name for name in names}
    seen: dict[str, str] = {}
    for name in new:
        if (twin := seen.setdefault(name.casefold(), name)) != name:
            raise StoreError(
                f"{folder}: this file system can't tell {twin!r} from {name!r}: rename one"
            )
    return {name: first[name.casefold()] for name in names}


def _is_rewritten(folder: Folder, name: str) -> bool:
    """Tells whether another program has put something of its own under a sweep's name."""
    try:
        metadata = json.loads(folder.read(f"{name}/{METADATA}"))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return False
    try:
        first, *others = (codec["name"] for codec in metadata["codecs"])
        return first not in ("bytes", "vlen-utf8") or others != ["zstd", "crc32c"]
    except (KeyError, TypeError, ValueError):
        return True


def _blocks(key: str, ndim: int) -> bool:
    """Tells whether a file or a link stands where an array must put a file or a folder."""
    within = key.partition("/")[2]
    inside_a_file = rf"(c(/\d+){{{ndim}}}|{re.escape(METADATA)})/.*"
    return not within or is_array_file(key) or bool(re.fullmatch(inside_a_file, within, re.S))
