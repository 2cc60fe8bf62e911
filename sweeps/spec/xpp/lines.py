"""Splits an XPP file into statements, and keeps the notice of the lines that XPP reads otherwise.

XPP takes any line that begins with a word and a space for a command. It goes by the word's first
letter or two, and passes over the line if they mean nothing. So prose may or may not be harmless.
"""

import operator
import re
import warnings
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple, NoReturn

from sweepax.errors import InputError, brief

_MOST = 12  # lines that are listed for one remark


class Notice:
    """Gathers a file's one notice: the lines that were passed over, and where sweepax differs."""

    def __init__(self) -> None:
        self._remarks: dict[str, dict[int, str]] = {}

    def add(self, line: int, remark: str, text: str = "") -> None:
        """Lines with the same remark are listed together, each with any `text`."""
        self._remarks.setdefault(remark, {}).setdefault(line, text)

    def pass_over(self, line: int, text: str, why: str = "it is no statement") -> None:
        self.add(line, f"passed over, as {why}", text)

    def give(self, file: str) -> None:
        remarks = sorted(self._remarks.items(), key=lambda item: min(item[1]))
        if parts := [f"{_listed(lines)}: {remark}" for remark, lines in remarks]:
            gap = "\n  " if len(parts) > 1 else " "
            warnings.warn(gap.join([f"{file}:", *parts]), stacklevel=1)


def _listed(lines: dict[int, str]) -> str:
    shown = [f"{n} ({brief(lines[n], 40)})" if lines[n] else str(n) for n in sorted(lines)[:_MOST]]
    more = f" and {len(lines) - _MOST:,} more" if len(lines) > _MOST else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(shown)}{more}"


def unsupported(feature: str, text: str) -> NoReturn:
    raise InputError(f"{feature} aren't supported: {brief(text)}")


_NAME = r"[a-z_]\w*"
# Any beginning of one of these words, and at least so many letters.
_SPELLINGS = {
    "par": (1, "parameters params pars"),
    "number": (1, "numbers"),
    "init": (1, "initial inits"),
    "global": (1, "global"),
    "aux": (2, "auxiliary"),
    "set": (2, "set"),
    "only": (2, "only"),
    "done": (1, "done"),
}
_OTHERS = {  # what else XPP takes for each, where the line has the command's shape
    "par": r"p.*=.*",
    "number": r"n.*=.*",
    "init": r"i.*=.*",
    "global": r"g.*\{.*|glob\S*\s+[-+\d].*",
    "aux": r"au.*=.*",
    "solve": r"sol(ve?)?\s.*",
    "set": r"se.*\{.*",
    "done": r"d.*",
    "boundary": r"(b|bn?d\w*|bou\w*)\s.*",
    "wiener": r"w\S*\s.*",
    "table": rf"ta\S*\s+{_NAME}\s+([%@].*|\S+)",
}
_UNSUPPORTED = {
    rf"ma\S*\s+{_NAME}\s+\d+": "noise terms (markov)",
    rf"v\S*\s+{_NAME}\s*=.*": "Volterra equations",
    r"spec.*=.*": "special network functions",
    r"ex.*\{.*": "compiled libraries (export)",
    r"op(t|tions?)?\s+\S+": "option files",
}


class Command(NamedTuple):
    kind: str  # "prose" if it is none
    word: str
    rest: str
    usual: bool  # the word is the command's name, or short for it


def command_in(text: str) -> Command | None:
    """Finds a line's command. A line that defines something, or has no first word, has none."""
    if not (match := re.fullmatch(r"([^\s=/'(@]+)(?:\s+([^=\s].*))?", text)):
        return None
    word, rest = match[1], match[2] or ""
    for kind, (least, names) in _SPELLINGS.items():
        short = len(word) >= least and any(name.startswith(word.lower()) for name in names.split())
        if short and not rest.startswith(("(", "/", "'")):
            return Command(kind, word, rest, True)
    others = (kind for kind, shape in _OTHERS.items() if re.fullmatch(shape, text, re.I))
    return Command(next(others, "prose"), word, rest, False)


def is_spaced_definition(text: str) -> bool:
    """Tells whether a line is like `x (0)=1` or `dx / dt=1`, which XPP takes for commands."""
    brackets = rf"\(\s*(0|t\s*\+\s*1|{_NAME}(\s*,\s*{_NAME})*)\s*\)"
    left = rf"(!\s+{_NAME}|{_NAME}\s+({brackets}|'|/\s*dt))"
    return bool(re.match(rf"(?!b(n?dry)?\s+\(){left}\s*=", text, re.I))


def missing_feature(text: str) -> str | None:
    """Names the feature that a command needs, if sweepax lacks it."""
    return next((x for shape, x in _UNSUPPORTED.items() if re.fullmatch(shape, text, re.I)), None)


MAX_STATEMENTS = 20_000
RANGE = re.compile(r"\[\s*([-+]?\d{1,9})\s*\.\.\s*([-+]?\d{1,9})\s*\]")
_SUBSCRIPT = re.compile(r"\[\s*(?:(\d{1,9})|j\s*(?:([-+*])\s*(\d{1,9}))?)\s*\]", re.I)
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_DONE = re.compile(r"d(o(ne?)?)?\W*|done\b.*", re.I)


class Statement(NamedTuple):
    line: int
    text: str
    raw: str  # as XPP sees it, with its indentation, its subscripts and any comment
    in_array: bool = False


def statements(text: str, notice: Notice) -> list[Statement]:
    found: list[Statement] = []
    lines = _joined(text, notice)
    for first in lines:
        if _is_the_end(first, lines, notice):
            break
        span, block = RANGE.search(first.text), [first]
        if first.text.startswith("%"):
            block = list(_until_percent(lines, first.line)) if span else []
        elif span:
            block = [first._replace(text=RANGE.sub("[j]", first.text, 1))]
        indices = _indices(span, first) if span else [None]
        if len(found) + len(indices) * max(1, len(block)) > MAX_STATEMENTS:
            raise InputError(
                f"line {first.line}: the file comes to over {MAX_STATEMENTS:,} statements"
            )
        found += (_indexed(statement, j, notice) for j in indices for statement in block)
    return found


def check_subscripts(text: str) -> None:
    """Refuses any subscript that is left once arrays are written out."""
    if left := re.search(r"\[[^\[\]]*\]", text):
        raise InputError(
            f"XPP would not read {brief(left[0])} as it looks. A line may have one range, such as "
            "[1..9], and then the subscripts [j], [j+2], [j-2] and [j*2]"
        )


def _joined(text: str, notice: Notice) -> Iterator[Statement]:
    start, held, raw, swallowing = 0, "", "", False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\x1a", "")), 1):
        bare = line.strip()
        if re.fullmatch(r"#include\s+(\S+|.*\.\w+\W?)", bare, re.I):
            raise InputError(f"line {number}: included files aren't supported: {brief(bare)}")
        remark = not held and (not bare or bare[0] in '#"%')
        if swallowing and not remark:
            notice.add(number, "read, though XPP joins it to the remark above, which has a \\")
        # Within int{…} a # is a convolution, and that line is refused anyway.
        code = line.partition("#")[0].rstrip()
        continued = not remark and _is_continued(held + code)
        swallowing = "\\" in line and not continued and number > 1
        if remark and not bare.startswith("%"):
            continue
        start = start if held else number
        if continued:
            part = code[:-1] if _may_name_files(held + code) else code.partition("\\")[0]
            held, raw = held + part or " ", raw + part
            continue
        yield Statement(start, (held + code).strip(), raw + line)
        held, raw = "", ""
    if held:
        yield Statement(start, held.strip(), raw)


def _is_continued(code: str) -> bool:
    """Tells whether a backslash joins the next line to this one, which in prose it mustn't."""
    if "\\" not in code or _may_name_files(code):
        return code.endswith("\\")
    text = code.removesuffix("\\").strip()
    command = command_in(text)
    prose = command and command.rest and command.kind in ("prose", "wiener", "done")
    return not prose or is_spaced_definition(text)


def _may_name_files(code: str) -> bool:
    return bool(re.match(r"\s*(@|set\s)", code, re.I))


def _is_the_end(statement: Statement, rest: Iterator[Statement], notice: Notice) -> bool:
    """Tells whether XPP stops here, as it does at any command that begins with d."""
    line, text, *_ = statement
    command = command_in(text)
    if not command or command.kind != "done" or is_spaced_definition(text):
        return False
    if _DONE.fullmatch(text):
        return True
    later = takewhile(lambda x: not re.fullmatch(r"d(one)?", x.text, re.I), rest)
    lost = next((x for x in later if "=" in x.text and x.text[0] != "%"), None)
    if lost and not command.usual:
        raise InputError(
            f"line {line}: XPP would take {brief(text)} for 'done', as it begins with d, and never "
            f"read line {lost.line}. Put # in front of it, or write done"
        )
    notice.add(line, "taken for 'done', as XPP takes it, so nothing after it is read", text)
    return True


def _until_percent(lines: Iterator[Statement], start: int) -> Iterator[Statement]:
    for statement in lines:
        if statement.text.startswith("%"):
            return
        yield statement
    raise InputError(f"line {start}: the block of arrays has no closing %")


def _indices(span: re.Match[str], statement: Statement) -> range:
    first, last = int(span[1]), int(span[2])
    if first <= last:
        return range(first, last + 1)
    if "](0)" in statement.text:
        raise InputError(
            f"line {statement.line}: XPP sets no start from a range that runs backwards"
        )
    return range(first, last - 1, -1)


def _indexed(statement: Statement, j: int | None, notice: Notice) -> Statement:
    line, text, raw, _ = statement

    def number(match: re.Match[str]) -> str:
        if match[1] or j is None:
            return match[1] or match[0]
        if not match[0].startswith("[j"):
            notice.add(line, "the subscript counts j, where XPP reads 0 unless it begins [j")
        value = _OPERATORS[match[2]](j, int(match[3])) if match[2] else j
        if value < 0 and re.fullmatch(r"\w", text[: match.start()][-1:]):
            notice.add(line, "a subscript is below 0, so x[j-2] becomes a difference, as x-1")
        return str(value)

    return Statement(line, _SUBSCRIPT.sub(number, text), raw, j is not None)
