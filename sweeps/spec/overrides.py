"""Applies what the command line changes in a spec."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter, ValidationError

from sweepax.errors import InputError, brief, within
from sweepax.expressions.parser import constant
from sweepax.spec.changes import is_dotted, value_of
from sweepax.spec.design import Axis
from sweepax.spec.files import Locate
from sweepax.spec.loading import Source, load, respelled
from sweepax.spec.schema import Spec
from sweepax.spec.values import explain

_SETTABLE = re.compile(r"(?:set|model\.parameters)\.(\w+)|analysis(?:\.of)*\.(t_end)")


@dataclass(frozen=True)
class Overrides:
    """Holds values and axes that win over the spec's own, of either kind."""

    fixed: dict[str, float] = field(default_factory=dict)
    swept: dict[str, Any] = field(default_factory=dict)
    analysis: str | None = None
    changes: dict[str, Any] = field(default_factory=dict)  # of other keys, by their dotted names

    @classmethod
    def of(cls, fixed: Mapping[str, Any] | None, swept: Mapping[str, Any] | None) -> "Overrides":
        """Reads Python's values."""
        overrides = cls()
        for name, value in (fixed or {}).items():
            with within(f"set: {name}"):
                overrides._set(str(name), value)
        for name, axis in (swept or {}).items():
            with within(f"sweep: {name}"):
                overrides._sweep(str(name), axis)
        return overrides

    @classmethod
    def parse(cls, fixed: Sequence[str], swept: Sequence[str], analysis: str | None) -> "Overrides":
        overrides = cls(analysis=analysis)
        for text in fixed:
            with _assignment("--set", text, "NAME=VALUE") as (name, value):
                overrides._set(name, value_of(value) if is_dotted(name) else constant(value))
        for text in swept:
            with _assignment("--sweep", text, "NAME=START:STOP:NUM") as (name, value):
                overrides._sweep(name, _axis(value))
        return overrides

    def _set(self, name: str, value: Any) -> None:
        """Where several keys give one number, the one that would win is set."""
        bare = _SETTABLE.fullmatch(name)
        if bare and isinstance(value, int | float) and "[" not in name:
            name = bare[1] or bare[2]
        if is_dotted(name) or not isinstance(value, int | float | str):
            self.changes[name if is_dotted(name) else f"set.{name}"] = value
        else:
            self.fixed[name] = constant(value) if isinstance(value, str) else float(value)

    def _sweep(self, name: str, axis: Any) -> None:
        if name in (*self.fixed, *self.swept):
            raise InputError(f"{name} is given twice")
        try:
            self.swept[name] = TypeAdapter(Axis).validate_python(axis)
        except ValidationError as error:
            raise explain(error) from None

    def load(self, source: Source, locate: Locate | None = None) -> Spec:
        spec = load(source, self.analysis, locate, self.changes)
        sweep, fixed, own_sweep, own_set = (
            _respelt(spec, table) for table in (self.swept, self.fixed, spec.sweep, spec.set)
        )
        spec = spec.with_columns(_respelt(spec, spec.columns))
        for name in fixed.keys() & own_sweep.keys():
            warnings.warn(f"{name} is fixed at {fixed[name]:g}, and so not swept", stacklevel=1)
        own_sweep = {name: axis for name, axis in own_sweep.items() if name not in fixed}
        own_set = {name: value for name, value in own_set.items() if name not in sweep}
        return spec.model_copy(update={"sweep": own_sweep | sweep, "set": own_set | fixed})


def _respelt(spec: Spec, table: Mapping[str, Any]) -> dict[str, Any]:
    spellings = respelled(spec, table)
    if len(set(spellings.values())) < len(table):
        why = "" if any("[" in name for name in table) else ", since XPP ignores case"
        raise InputError(f"two of {', '.join(table)} are one name{why}")
    return {spellings[name]: value for name, value in table.items()}


@contextmanager
def _assignment(flag: str, text: str, form: str) -> Iterator[tuple[str, str]]:
    name, equals, value = text.partition("=")
    with within(f"{flag} {brief(text)}"):
        if not equals:
            raise InputError(f"expected {form}")
        yield name.strip(), value


def _axis(text: str) -> Any:
    parts = text.split(":")
    if len(parts) not in (1, 3, 4):
        raise InputError("expected NAME=START:STOP:NUM, the same with :log, or NAME=A,B,C")
    if len(parts) == 1:
        return [constant(item) for item in text.split(",")]
    numbers = dict(zip(("start", "stop", "num"), map(constant, parts[:3]), strict=True))
    return {**numbers, "scale": parts[3] if parts[3:] else "linear"}
