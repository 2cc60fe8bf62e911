"""PTX text as one list of instructions, with the places of its labels and functions."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ptx import Fault

_FUNCTION = re.compile(
    r"\.(?:entry|func)\s+(?:\([^)]*\)\s*)?([\w$]+)\s*\(([^)]*)\)(?:\s*\.maxnreg \d+)?\s*\{(.*?)^\}",
    re.S | re.M,
)
_INSTRUCTION = re.compile(r"(?:@(!?%\w+)\s+)?([a-z][\w.]*)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s]+")


class Instruction(NamedTuple):
    function: str
    guard: str | None
    opcode: str
    operands: list[str]

    def __str__(self):
        return f"{self.opcode} {', '.join(self.operands)}"


@dataclass
class Module:
    instructions: list[Instruction] = field(default_factory=list)
    places: dict[str, int] = field(default_factory=dict)
    parameters: dict[str, list[str]] = field(default_factory=dict)
    frames: dict[str, int] = field(default_factory=dict)  # bytes of local memory, by name
    shared: dict[str, int] = field(default_factory=dict)  # bytes of each block's, by name


def parse(text):
    module, text = Module(), re.sub(r"//.*", "", text)
    if found := re.search(r"^\.(?:extern|global|const|shared)\b.*", text, re.M):
        raise Fault(f"unknown declaration: {found[0]}")
    for name, parameters, body in _FUNCTION.findall(text):
        module.places[name] = len(module.instructions)
        module.parameters[name] = re.findall(r"[\w$]+_param_\d+", parameters)
        body = re.sub(r"^\s*[{}]\s*$", "", body, flags=re.M)  # around each call
        for statement in re.sub(r"^([\w$]+:)", r"\1;", body, flags=re.M).split(";"):
            _add(module, name, statement.strip().lstrip("{} \t\n"))
    return module


def _add(module, function, statement):
    if statement.endswith(":"):
        module.places[statement[:-1]] = len(module.instructions)
    elif frame := re.fullmatch(r"\.local .*\.b8\s+(\w+)\[(\d+)\]", statement):
        module.frames[frame[1]] = int(frame[2])
    elif array := re.fullmatch(r"\.shared .*\.b8\s+([\w$]+)\[(\d+)\]", statement):
        module.shared[array[1]] = int(array[2])
    elif found := _INSTRUCTION.fullmatch(statement):
        guard, opcode, operands = found.groups()
        module.instructions.append(Instruction(function, guard, opcode, _OPERAND.findall(operands)))
    elif statement and not statement.startswith((".reg", ".param", ".pragma")):
        raise Fault(f"unknown statement: {statement}")


def members(operand):
    """Of a list in braces or brackets."""
    return re.findall(r"[^\s,{}()]+", operand)
