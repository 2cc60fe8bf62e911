"""XPP's global flags as events."""

import re
from collections.abc import Iterable
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.expressions.parser import constant
from sweepax.spec.xpp.declarations import Global
from sweepax.spec.xpp.noise import Noise
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import parse
from sweepax.spec.xpp.text import Text, is_constant
from sweepax.spec.xpp.translation import Translator
from sweepax.spec.xpp.values import NAME, NUMBER


def held_parameters(translator: Translator) -> dict[str, str]:
    """A parameter that an event changes lives on as a state, which starts from it."""
    held, file = {}, translator.file
    for key in dict.fromkeys(key for flag in file.globals for key, _ in flag.actions):
        if key in file.parameters:
            state = translator.fresh(f"{translator.names[key]}_now")
            translator.as_given[key] = Text(translator.names[key])
            held[state], translator.names[key] = translator.names[key], state
    return held


def events_of(
    translator: Translator, noise: Noise, t0: float, discrete: bool
) -> list[dict[str, Any]]:
    flags, notice = translator.file.globals, translator.file.notice
    for flag in flags:
        with within(f"line {flag.line}"):
            if discrete:
                unsupported("global flags in maps", flag.when)
            if not flag.direction:
                _check_at_the_start(flag, t0)
    events = [_crossing(flag, translator, noise) for flag in flags if flag.direction]
    if len(flags) > 1:  # one flag's actions may fire another
        events = [event | {"chain": True} for event in events]
    at_the_start = [flag for flag in flags if not flag.direction]
    for flag in at_the_start if t0 else ():
        notice.pass_over(flag.line, "", "the run begins after t = 0")
    if not at_the_start or t0:
        return events
    with translator.drawing("once"):
        start = _start(at_the_start, translator)
    _check_no_noise(at_the_start[0], start["reset"].values(), noise)
    return [start, *events]


def _check_no_noise(flag: Global, texts: Iterable[str], noise: Noise) -> None:
    for name in noise.used_by(texts):
        with within(f"line {flag.line}"):
            unsupported("flags with a random condition, a wiener or a random fixed quantity", name)


def _check_at_the_start(flag: Global, t0: float) -> None:
    """XPP fires a flag of sign 0 at the start, or if a step ends on an exact zero before t = 1."""
    match parse(flag.when):
        case "t" if t0 >= 0:
            return
        case ("+" | "-", "t", str(x)) if t0 >= 0 and re.fullmatch(NUMBER, x) and not float(x):
            return
    raise InputError(
        "global flags of sign 0 are read only as 'global 0 t', at the start of a run from t = 0. "
        f"XPP doesn't look for where {brief(flag.when.strip())} crosses zero: for that, give the "
        "sign 1 or -1"
    )


def _start(flags: list[Global], translator: Translator) -> dict[str, Any]:
    """One event, since each flag sees what those before it have done."""
    file, names = translator.file, translator.names
    changed, stop = dict[str, Text](), False
    assigned = {names.get(key) for flag in flags for key, _ in flag.actions}
    for flag in flags:
        stop |= _act(flag, translator, changed)
        used = translator.reach(changed[key].text for key, _ in flag.actions if key in changed)
        if used & assigned:
            file.notice.add(flag.line, "the flag acts once, where XPP repeats it on its own result")
        if any(names[key] in used for key in file.fixed):
            file.notice.add(flag.line, "fixed quantities have their values, where XPP has none yet")
    return {"at": [0], "stop": stop, "reset": _reset(changed, translator)}


def _crossing(flag: Global, translator: Translator, noise: Noise) -> dict[str, Any]:
    changed, file = dict[str, Text](), translator.file
    with translator.drawing("in a flag"):
        stop = _act(flag, translator, changed)
    for index, (key, _) in enumerate(flag.actions):
        later = " ".join(source for _, source in flag.actions[index + 1 :])
        if key in file.parameters and key in re.findall(NAME, later.lower()):
            remark = "an action sees the parameter that another has just set, where XPP's doesn't"
            file.notice.add(flag.line, remark)
    when = translator.formula(flag.when, flag.line)
    reset = _reset(changed, translator) | noise.advanced()
    _check_no_noise(flag, [when.text, *reset.values()], noise)
    if translator.is_condition(when):
        raise InputError(
            f"line {flag.line}: XPP would never fire this flag, as {brief(flag.when.strip())} is "
            "0 or 1 and crosses no zero. For x>1, write x-1"
        )
    return {"when": when.text, "direction": flag.direction, "stop": stop, "reset": reset}


def _act(flag: Global, translator: Translator, changed: dict[str, Text]) -> bool:
    """Add its actions to `changed`, and say whether it stops the run.

    XPP's actions follow one another, where a reset's are simultaneous.
    """
    file, stop = translator.file, False
    for key, source in flag.actions:
        if key == "arret":
            stop = _stops(source, flag.line, translator)
        elif key in file.states or key in file.parameters:
            changed[key] = translator.formula(source, flag.line, changed)
        elif key not in ("out_put", "no_interp"):
            raise InputError(f"line {flag.line}: {brief(key)} is not a state or a parameter")
    return stop


def _stops(source: str, line: int, translator: Translator) -> bool:
    value = translator.formula(source, line, translator.numbers)
    if not is_constant(value):
        with within(f"line {line}"):
            unsupported("values of arret that vary", source)
    return constant(value.text) > 0


def _reset(changed: dict[str, Text], translator: Translator) -> dict[str, str]:
    return {translator.names[key]: value.text for key, value in changed.items()}
