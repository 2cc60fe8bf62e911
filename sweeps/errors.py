"""Defines the one error for bad input, and helps to word it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sweepax.storage import StoreError


class InputError(ValueError):
    """A spec, an option or a store can't be used. The message says why and where.

    Examples:
        >>> try:
        ...     sweepax.open("nowhere.zarr")
        ... except sweepax.InputError as error:
        ...     print(error)
        nowhere.zarr...
    """


class OnlyDigest(InputError):
    """A stored spec lacks values that were too many to record."""


@contextmanager
def within(place: object) -> Iterator[None]:
    """Puts `place` in front of the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else error) from error.__cause__


@contextmanager
def needing(extra: str, purpose: str) -> Iterator[None]:
    """Names the extra to install, if an import within it fails."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs {error.name}, which the {extra} extra installs"
        ) from None


@contextmanager
def store_faults() -> Iterator[None]:
    """A store that can't be used is bad input. A service that can't be reached is an OSError."""
    try:
        yield
    except StoreError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        if type(error).__module__.partition(".")[0] in ("botocore", "aiobotocore"):
            raise OSError(f"object storage: {error}") from error
        raise


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Suggests the nearest valid spelling, or else the choices."""
    choices = list(choices)
    word = word[:100]
    near = [c for c in choices if c.casefold() == word.casefold()]
    near = near or difflib.get_close_matches(word, choices, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    listed = ", ".join(choices[:16]) + (", …" if len(choices) > 16 else "")
    return f"The choices are: {listed}" if choices else "There are none to choose from"


def brief(value: object, length: int = 60) -> str:
    text = repr(value)
    return text if len(text) <= length else f"{text[: length - 1]}…"
