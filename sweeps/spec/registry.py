"""Finds the kinds of analysis and of model by the names that a spec gives them.

Each built-in kind is the file of that name in its package, which is imported when it is first
needed. So adding one edits no list, and help can name them all without loading JAX.
"""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class Registry(Mapping[str, Any]):
    def __init__(self, package: str) -> None:
        self._package, self._classes = package, dict[str, Any]()

    def register(self, name: str) -> Callable[[Class], Class]:
        def add(kind: Class) -> Class:
            self._classes[name] = kind
            return kind

        return add

    def __getitem__(self, name: str) -> Any:
        if name not in self._classes and name in self._built_in:
            import_module(f"{self._package}.{name}")
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._built_in, *self._classes]))

    def __len__(self) -> int:
        return len({*self._built_in, *self._classes})

    @cached_property
    def _built_in(self) -> list[str]:
        modules = pkgutil.iter_modules(import_module(self._package).__path__)
        return sorted(module.name for module in modules if not module.ispkg)


ANALYSES = Registry("sweepax.analyses")
MODEL_KINDS = Registry("sweepax.models.kinds")
