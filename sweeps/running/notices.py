"""Counts the doubts about points in each chunk, and tells them once for the whole sweep."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweepax.kernels.doubts import Doubt, is_doubt, parse_key
from sweepax.kernels.status import Status

NOTICES = "notices"  # the attribute
REUSED = "reused"  # an attribute too, and in a chunk's note the count of points that were copied

# Each follows "12 of 300 points". {names} are the subjects, and {most} is the largest number.
WORDS: dict[str, str] = {
    Doubt.ALIASING: "had samples too far apart to follow the oscillation of {names}. Aliasing "
    "draws it as slower than it is, or as false beats. Write analysis.samples = {most:.0f}, or "
    "sample less time with a longer transient",
    Doubt.CONTINUUM: "had a continuum of equilibria, as a conserved quantity that isn't linear "
    "gives, and Newton's place on it need not be the system's. Write analysis.settle, a time by "
    "which the system has come to rest",
    Doubt.OTHER_EQUILIBRIUM: "had Newton land on an equilibrium far from where the system goes. "
    "Write analysis.settle, a time for which to run the system first, or name the one that you "
    "mean in model.equilibrium",
    Doubt.ROUNDED_ORBIT: "ended on an unstable cycle that rounding holds the orbit to, so the "
    "results are that cycle's and not the attractor's. Write a parameter or a slope slightly off "
    'its round value, such as 1.9999999 for 2. In float32, write solver.dtype = "float64"',
    Doubt.WINDING: "had a state that keeps winding round but isn't declared an angle, which spoils "
    "periods, regimes and means. In [model], write angles = {{ {names} }}",
    Doubt.EVENT_ON_ZERO: "started with the `when` of {names} on its zero, where it doesn't fire. "
    'To fire there, write a comparison, as in when = "x >= 1", or give its times as at = [...]',
    Doubt.EVENT_PASSED_OVER: "had the `when` of {names} carried across its zero by a reset, which "
    'doesn\'t fire it. To fire then too, write a comparison, as in when = "x >= 1"',
    Doubt.EVENT_RECROSSED: "had {names} leave the path on its boundary. Noise carries it across "
    "again and again there, so the count depends on the step. Have the reset move it away, or "
    "have it set a flag that the `when` needs, and that a second event clears at another level",
    Doubt.REFLECTED: "had {names} reflected at zero, by a noise that varies with the state but "
    "doesn't vanish there. That adds to the mean. If "
    "the noise stands for births and deaths, leave the inflow out of it: a - x + sqrt(x)*xi",
    Doubt.MORE_ATTRACTORS: "had more attractors than are stored, up to {most:.0f}. Their starts "
    "are in other_fraction. Raise analysis.most",
    Doubt.UNSETTLED: "had up to {most:.0%} of the starts on no attractor by t_end. Raise it, "
    "unless the model conserves something, and so has no attractors",
    Doubt.MORE_BIFURCATIONS: "had up to {most:.0f} bifurcations, of which only the first are "
    "stored. Follow the branch in parts",
    Doubt.ROOT_AT_ZERO: "had a characteristic root at 0 that no conserved total explains, and so "
    "count as not stable. If other equilibria lie beside it, write analysis.settle and judge by "
    "the other roots",
    Doubt.LONG_DELAY: "took more steps within one delay than the record of the past can hold, and "
    "so ended with the status max_steps. Take longer steps, with a larger solver.rtol or "
    'solver.dt, or with solver.method = "rodas" if the model is stiff',
}


def chunk_note(
    values: Mapping[str, np.ndarray], results: Mapping[str, Any], reused: int = 0
) -> bytes | None:
    """Notes how many of a chunk's ok points raise each doubt, and the first one's `values`."""
    raised: dict[Doubt, dict[str, np.ndarray]] = defaultdict(dict)
    for key in sorted(key for key in results if is_doubt(key) and results[key].any()):
        doubt, subject = parse_key(key)
        counts = (results["status"] == Status.OK) | (doubt is Doubt.LONG_DELAY)
        number = np.where(counts & (results[key] > 0), results[key], 0)
        if number.any():
            raised[doubt][subject] = number
    note: dict[str, Any] = {REUSED: reused} if reused else {}
    for doubt, subjects in raised.items():
        numbers = np.max(list(subjects.values()), axis=0)
        points = np.flatnonzero(numbers)
        note[doubt.value] = {
            "points": len(points),
            "names": [name for name in subjects if name],
            "most": float(numbers.max()),
            "example": {name: float(str(x[points[0]])) for name, x in values.items()},
        }
    return json.dumps(note).encode() if note else None


def notices_from(notes: Iterable[Mapping[str, Any]], points: int) -> list[dict[str, Any]]:
    """`notes` are in the order of their chunks, which hold `points` in all."""
    parts = defaultdict(list)
    for note in notes:
        for doubt, part in note.items():
            parts[doubt].append(part)
    return [_notice(doubt, parts[doubt], points) for doubt in sorted(parts.keys() - {REUSED})]


def reused_attribute(sources: list[Any], notes: Iterable[Mapping[str, Any]] = ()) -> dict[str, str]:
    points = sum(note.get(REUSED, 0) for note in notes)
    return {REUSED: json.dumps({"points": points, "sources": sources})} if sources else {}


def _notice(doubt: str, parts: list[Any], points: int) -> dict[str, Any]:
    count, example = sum(part["points"] for part in parts), parts[0]["example"]
    names = sorted({name for part in parts for name in part["names"]})
    words = WORDS.get(doubt, f"raised the doubt {doubt}")  # a later version may have written it
    words = words.format(names=", ".join(names), most=max(part["most"] for part in parts))
    where = ", ".join(f"{name} = {value:.10g}" for name, value in example.items())
    where = f" ({'such as ' * (count > 1)}{where})" if where else ""
    message = f"{count:,} of {points:,} point{'s' * (points > 1)}{where} {words}"
    return {"doubt": doubt, "points": count, "example": example, "message": message}


def attributes(notices: list[dict[str, Any]]) -> dict[str, str]:
    return {NOTICES: json.dumps(notices)} if notices else {}


def announce(notices: list[dict[str, Any]]) -> None:
    for notice in notices:
        warnings.warn(notice["message"], stacklevel=1)
