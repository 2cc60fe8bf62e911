"""An XPP file as the tables of a sweepax model."""

import re
from functools import partial
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.spec.xpp.declarations import Declarations
from sweepax.spec.xpp.delays import Delays
from sweepax.spec.xpp.flags import events_of, held_parameters
from sweepax.spec.xpp.noise import Noise
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.sums import shifted, summed
from sweepax.spec.xpp.tables import Read, tables_of
from sweepax.spec.xpp.text import LOGIC, Text
from sweepax.spec.xpp.translation import Translator
from sweepax.spec.xpp.values import Formula, plain_number

# XPP goes by the first letter. A method that sweepax lacks becomes an adaptive one of its kind.
_METHODS = {
    "d": None,
    **{"e": "euler", "m": "heun", "r": "rk4", "q": "rk4_adaptive", "5": "dopri5", "8": "dop853"},
    **dict.fromkeys("ayv", "tsit5"),
    **dict.fromkeys("bgsc2", "rodas"),
}
_FIXED = ("euler", "heun", "rk4")
_TOTAL, _DT = 20.0, 0.05  # XPP's defaults


def _no_file(name: str) -> str:
    raise InputError("there is no folder in which to look for it")


def xpp_model(text: str, name: str, read: Read = _no_file) -> dict[str, Any]:
    """Gives one notice, under the file's `name`, if a line is passed over or XPP would differ."""
    file = Declarations.of(text)
    method, t0 = _method(file), _option(file, "t0", 0.0)
    translator = Translator(file, t0)
    translator.forms |= {"sum": partial(summed, translator), "shift": partial(shifted, translator)}
    noise = Noise(translator, method, _option(file, "dt", _DT) if method else 1)
    delays, tables = Delays(translator), tables_of(translator, read)
    names, parameters = translator.names, {}
    for key, value in file.parameters.items():
        parameters[names[key]] = float(value.text)
    held = held_parameters(translator)
    equations = {}
    for key, state in file.states.items():
        equations[names[key]] = translator.formula(state.text, state.line).text
        noise.check(equations[names[key]], state.line)
    with translator.drawing("once"):
        initial = dict.fromkeys(equations, 0.0) | _starts(translator)
    outputs = _outputs(translator, noise, discrete=method is None)
    events = events_of(translator, noise, t0, discrete=method is None)
    history, held = delays.histories(t0, discrete=method is None), held | noise.starts()
    _check_derived(translator)
    noisy = noise.used_by([*equations.values(), *outputs.values()])
    terms = noise.terms_with_only(noisy)
    timed = any(re.search(r"\bt\b", x) for x in (*equations.values(), *terms.values()))
    if noisy or noise.starts() or {"normal()", "uniform()"} & {*terms.values()}:
        parameters = parameters | _seed(translator)
    model = {
        "kind": "ode" if method else "map",
        "description": f"XPP's time is t + {t0:g}" if t0 else None,
        "t_end": _option(file, "total", _TOTAL),
        "solver": method and (noise.solver() if noisy else _solver(file, method, timed)),
        "events": events,
        "noise": noisy,
        "parameters": parameters,
        "tables": tables,
        "define": terms,
        "equations": equations | dict.fromkeys(held, "0"),
        "initial": initial | held,
        "history": history,
        "outputs": outputs,
    }
    _note_other_wieners(translator)
    file.notice.give(name)
    return {key: value for key, value in model.items() if value}


def table_files(text: str) -> list[str]:
    return [x.text for x in Declarations.of(text).tables.values() if x.text[0] not in "%@"]


def _outputs(translator: Translator, noise: Noise, discrete: bool) -> dict[str, str]:
    outputs, notice = dict[str, str](), translator.file.notice
    for aux in translator.file.aux:
        name, value = translator.output_name(aux, outputs), translator.formula(aux.text, aux.line)
        if (noisy := noise.used_by([value.text])) and not discrete:
            notice.pass_over(aux.line, aux.name, "white noise has no value at a moment")
            continue
        if noisy:
            remark = "it shows the next iteration's random numbers, where XPP shows others"
            notice.add(aux.line, remark, aux.name)
        outputs[name] = value.text
    return outputs


def _seed(translator: Translator) -> dict[str, float]:
    """A parameter of that name is the seed already."""
    option = translator.file.options.get("seed")
    if option is None or "seed" in translator.names.values():
        return {}
    with within(f"line {option.line}"):
        return {"seed": float(abs(int(float(plain_number(option).text))))}


def _note_other_wieners(translator: Translator) -> None:
    """Any line of prose that begins with w is a `wiener` to XPP."""
    words = translator.file.noise
    used = {x.line for x in words if x.name.lower() in translator.wieners}
    for _, text, line, _ in (x for x in words if not x.text.lower().startswith("wien")):
        if line in used:
            translator.file.notice.add(line, "taken for 'wiener', as XPP takes it", text)
        else:
            translator.file.notice.pass_over(line, text)


def _starts(translator: Translator) -> dict[str, float | str]:
    file, starts = translator.file, dict[str, float | str]()
    # An array's formula may use the starts that are given as numbers.
    given = {
        key: Text(file.starts[key].text if key in file.starts else "0", LOGIC)
        for key in file.states.keys() - file.array_starts
    }
    for key, start in file.starts.items():
        if key in file.states:
            text = translator.formula(start.text, start.line, given).text
            if translator.reach([text]) & {"t", *(translator.names[x] for x in file.fixed)}:
                file.notice.add(start.line, "XPP would take t and fixed quantities as 0 in a start")
            plain = re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text)
            starts[translator.names[key]] = float(text) if plain else text
        elif key in file.array_starts:
            file.notice.pass_over(start.line, start.name, "that element has no equation")
        else:
            raise InputError(f"line {start.line}: {start.name!r} has a start but no equation")
    return starts


def _check_derived(translator: Translator) -> None:
    file, names = translator.file, translator.names
    moving = {"t", *(names[key] for key in file.states)}
    for key, derived in file.derived.items():
        if translator.reach([names[key]]) & moving:
            remark = "it follows the time and the states, where XPP works it out only at the start"
            file.notice.add(derived.line, remark, f"!{derived.name}")


def _method(file: Declarations) -> str | None:
    if file.discrete:
        return None
    option = file.options.get("meth", Formula("meth", "rungekutta", 0))
    if option.text[0].lower() not in _METHODS:
        raise InputError(f"line {option.line}: unknown method {brief(option.text)}")
    return _METHODS[option.text[0].lower()]


def _solver(file: Declarations, method: str, timed: bool) -> dict[str, Any]:
    dt = _option(file, "dt", _DT)
    if "meth" not in file.options:  # nobody chose XPP's fixed steps, which may be far too long
        method = "tsit5"
    if method in _FIXED:
        return {"method": method, "dt": dt, **({"max_dt": dt} if timed else {})}
    # XPP stops at every dt, and files rely on that to meet their pulses.
    keys = {"rtol": _option(file, "tol", 0), "atol": _option(file, "atol", 0), "max_dt": dt * timed}
    return {"method": method, **{key: value for key, value in keys.items() if value}}


def _option(file: Declarations, key: str, default: float) -> float:
    if key not in file.options:
        return default
    option = file.options[key]
    with within(f"line {option.line}"):
        value = float(plain_number(option).text)
        if key in ("tol", "atol") and value == 0:
            file.notice.pass_over(option.line, option.name, "a tolerance must be above 0")
        elif key != "t0" and value <= 0:
            unsupported(
                "runs backwards in time, and options of zero,", f"{option.name}={option.text}"
            )
    return value
