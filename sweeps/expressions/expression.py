"""A parsed expression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sweepax.expressions.operations import Operation

Instruction = float | str | Operation
"""Push a number, push a name's value, or apply an operation to the top of the stack."""


@dataclass(frozen=True)
class Expression:
    """Postfix code, which runs without recursion however long it is."""

    code: tuple[Instruction, ...]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(item for item in self.code if isinstance(item, str)))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for item in self.code:
            if isinstance(item, Operation):
                arity = len(item.takes)
                stack[-arity:] = [item(*stack[-arity:])]
            else:
                stack.append(values[item] if isinstance(item, str) else item)
        return stack[0]
