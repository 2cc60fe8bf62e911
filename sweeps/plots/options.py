"""Reads a picture's options from text, and lays them over those that a store keeps."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sweepax.errors import InputError
from sweepax.results.selection import parse_names, parse_selection
from sweepax.spec.plot import Plot, parse_contours, parse_pairs

Texts = Sequence[str] | None

_OF_THE_VARIABLES = ("against", "contours", "title")  # these would be false of others


def parsed(
    select: Texts, limits: Texts, labels: Texts, contours: str | None, **others: Any
) -> dict[str, Any]:
    """Gives the arguments of `plot`, from flags or from a query."""
    names = {key: parse_names(others[key]) for key in ("variables", "axes", "log", "linear")}
    tables = {
        "select": parse_selection(select or []) or None,
        "limits": parse_pairs("limits", limits, "NAME=LOW:HIGH"),
        "labels": parse_pairs("labels", labels, "NAME=TEXT"),
        "reduce": parse_pairs("reduce", parse_names(others.get("reduce")), "NAME=HOW, as in V=min"),
    }
    return Plot.of(**others | names | tables, contours=parse_contours(contours)).given


def merged(stored: Plot, given: Plot) -> Plot:
    """What is given wins: name by name, where an option lists names."""
    kept = stored.given
    if given.variables and given.variables != stored.variables:
        kept = {key: x for key, x in kept.items() if key not in _OF_THE_VARIABLES}
    for key in ["histogram"] * bool(given.against) + ["against"] * bool(given.histogram):
        kept.pop(key, None)
    kept["axes"] = [x for x in stored.axes if x not in given.reduce]
    kept["reduce"] = {dim: x for dim, x in stored.reduce.items() if dim not in given.axes}
    shown = *given.axes, *given.reduce
    select = {name: x for name, x in stored.select.items() if name not in shown}
    limits = {
        name: ends
        for name, ends in stored.limits.items()
        if name not in given.log or all(x is None or x > 0 for x in ends)
    }
    below = [name for name, ends in given.limits.items() if any(x <= 0 for x in _set(ends))]
    by_name = {
        "select": select | given.select,
        "limits": limits | given.limits,
        "labels": stored.labels | given.labels,
        "log": [x for x in stored.log if x not in (*given.linear, *below)] + given.log,
        "linear": [x for x in stored.linear if x not in given.log] + given.linear,
    }
    return Plot.of(**kept | given.given | by_name)


def _set(ends: Sequence[float | None]) -> list[float]:
    return [x for x in ends if x is not None]


def selection(options: Plot) -> dict[str, Any]:
    """Gives the selection with each LOW:HIGH as a slice."""
    found = dict(options.select)
    for name, wanted in options.select.items():
        if isinstance(wanted, str) and ":" in wanted:
            with suppress(InputError):  # it may be a label
                found[name] = parse_selection([f"x={wanted}"])["x"]
    return found
