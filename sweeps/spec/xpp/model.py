"""Makes the tables of a sweepax model from an XPP file, with its global flags as events."""

import re
from collections.abc import Mapping
from typing import Any

from sweepax.errors import InputError, brief, within
from sweepax.expressions.expression import Tree, apply, walk
from sweepax.expressions.printer import Numeral, to_text
from sweepax.spec.xpp.declarations import (
    NAME,
    NUMBER,
    SIGNED,
    Declarations,
    Formula,
    Global,
    plain_number,
)
from sweepax.spec.xpp.lines import unsupported
from sweepax.spec.xpp.syntax import parse
from sweepax.spec.xpp.translation import (
    FIXED_STEPS,
    PASTED,
    Noise,
    Read,
    Translator,
    constant,
    tables_of,
    time_from,
)

# XPP goes by the first letter. A method that sweepax lacks becomes an adaptive one of its kind.
_METHODS = {
    "d": None,
    **{"e": "euler", "m": "heun", "r": "rk4", "q": "rk4_adaptive", "5": "dopri5", "8": "dop853"},
    **dict.fromkeys("ayv", "tsit5"),
    **dict.fromkeys("bgsc2", "rodas"),
}
_TOTAL, _DT = 20.0, 0.05  # XPP's defaults


def _no_file(name: str) -> str:
    raise InputError("there is no folder in which to look for it")


def xpp_model(text: str, name: str, read: Read = _no_file) -> dict[str, Any]:
    """Translates a file. It warns once, under its `name`, of what XPP would read differently."""
    file = Declarations.of(text)
    method, t0 = _method(file), _option(file, "t0", 0.0)
    translator = Translator(file, t0)
    noise = Noise(translator, method, _option(file, "dt", _DT) if method else 1)
    tables, names = tables_of(translator, read), translator.names
    parameters = {names[key]: float(value.text) for key, value in file.parameters.items()}
    _hold_parameters(translator)
    equations = {}
    for key, state in file.states.items():
        equations[names[key]] = translator.formula(state.text, state.line)
        noise.check(equations[names[key]], state.line)
    with translator.drawing("once"):
        initial = dict.fromkeys(equations, 0.0) | _starts(translator)
    outputs = _outputs(translator, noise, discrete=method is None)
    events = _events(translator, noise, t0, discrete=method is None)
    history = _histories(translator, t0, discrete=method is None)
    _check_derived(translator)
    noisy = noise.used_by([*equations.values(), *outputs.values()])
    terms = noise.terms_with_only(noisy)
    timed = any("t" in walk(x) for x in (*equations.values(), *terms.values()))
    if noisy or noise.has_draws:
        parameters |= _seed(translator)
    constraints = {name: equations.pop(name) for name in _algebraic(translator, method)}
    model = {
        "kind": "ode" if method else "map",
        "description": f"XPP's time is t + {t0:g}" if t0 else None,
        "t_end": _option(file, "total", _TOTAL),
        "solver": method and (noise.solver() if noisy else _solver(file, method, timed)),
        "events": events,
        "noise": noisy,
        "parameters": parameters,
        "tables": tables,
        "define": _printed(terms),
        "equations": _printed(equations) | dict.fromkeys(translator.held, "0"),
        "constraints": _printed(constraints),
        "initial": initial | _printed(translator.held),
        "history": _printed(history),
        "outputs": _printed(outputs),
    }
    _note_other_wieners(translator)
    file.notice.give(name)
    return {key: value for key, value in model.items() if value}


def table_files(text: str) -> list[str]:
    return [x.text for x in Declarations.of(text).tables.values() if x.text[0] not in "%@"]


def _printed(trees: Mapping[str, Tree]) -> dict[str, str]:
    return {name: to_text(tree) for name, tree in trees.items()}


def _algebraic(translator: Translator, method: str | None) -> list[str]:
    for guess in () if method else translator.file.guesses:
        with within(f"line {guess.line}"):
            unsupported("algebraic equations in maps", guess.name)
    return [translator.names[guess.name.lower()] for guess in translator.file.guesses]


def _outputs(translator: Translator, noise: Noise, discrete: bool) -> dict[str, Tree]:
    outputs, notice = dict[str, Tree](), translator.file.notice
    for aux in translator.file.aux:
        name, value = translator.output_name(aux, outputs), translator.formula(aux.text, aux.line)
        if (noisy := noise.used_by([value])) and not discrete:
            notice.pass_over(aux.line, aux.name, "white noise has no value at a moment")
            continue
        if noisy:
            remark = "it shows the next iteration's random numbers, where XPP shows others"
            notice.add(aux.line, remark, aux.name)
        outputs[name] = value
    return outputs


def _seed(translator: Translator) -> dict[str, float]:
    """Gives the default of `@ seed`, unless a parameter of that name is the seed already."""
    option = translator.file.options.get("seed")
    if option is None or "seed" in translator.names.values():
        return {}
    with within(f"line {option.line}"):
        return {"seed": float(abs(int(float(plain_number(option).text))))}


def _note_other_wieners(translator: Translator) -> None:
    """Notes the lines of prose that begin with w, which XPP takes for a `wiener`."""
    words = translator.file.noise
    used = {x.line for x in words if x.name.lower() in translator.wieners}
    for _, text, line, _ in (x for x in words if not x.text.lower().startswith("wien")):
        if line in used:
            translator.file.notice.add(line, "taken for 'wiener', as XPP takes it", text)
        else:
            translator.file.notice.pass_over(line, text)


def _starts(translator: Translator) -> dict[str, float | str]:
    file, names, starts = translator.file, translator.names, dict[str, Tree]()
    # An array's formula may use the other starts, which are numbers unless they are in a block.
    others = file.states.keys() - file.array_starts
    texts = {key: file.starts[key].text if key in file.starts else "0" for key in others}
    given = {k: apply(PASTED, Numeral(x)) for k, x in texts.items() if re.fullmatch(SIGNED, x)}
    for key, start in file.starts.items():
        if key in file.states:
            starts[names[key]] = tree = translator.formula(start.text, start.line, given)
            if translator.reach([tree]) & {"t", *(names[x] for x in file.fixed)}:
                file.notice.add(start.line, "XPP would take t and fixed quantities as 0 in a start")
        elif key in file.array_starts:
            file.notice.pass_over(start.line, start.name, "that element has no equation")
        else:
            raise InputError(f"line {start.line}: {start.name!r} has a start but no equation")
    known = translator.held | {names[key]: starts[names[key]] for key in others - given.keys()}
    texts = _printed({name: translator.substituted(x, known) for name, x in starts.items()})
    return {
        k: float(x) if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", x) else x for k, x in texts.items()
    }


def _histories(translator: Translator, t0: float, discrete: bool) -> dict[str, Tree]:
    """Reads the delayed states' histories from x(0)=…, without which they are 0."""
    file = translator.file
    for line in (file.states[key].line for key in translator.delayed):
        if "delay" not in file.options:
            file.notice.add(line, "the state is delayed, for which XPP needs '@ delay='")
        elif not discrete:
            file.notice.add(line, "the state's delay is exact, where XPP's is off by up to dt")
    # XPP puts its history at t0 one step before the start, which in a map is a whole one.
    time = {"t": time_from(t0 + 1)} if discrete else {}
    histories: dict[str, Tree] = {translator.names[key]: Numeral(0) for key in translator.delayed}
    for key, source in file.histories.items():
        if key in translator.delayed:
            draws, value = translator.draws, translator.formula(source.text, source.line, time)
            if translator.reach([value]) & translator.moving - {"t"} or translator.draws > draws:
                raise InputError(f"line {source.line}: a history may use only t and parameters")
            histories[translator.names[key]] = value
    return histories


def _check_derived(translator: Translator) -> None:
    file, names = translator.file, translator.names
    moving = {"t", *(names[key] for key in file.states)}
    for key, derived in file.derived.items():
        if translator.reach([names[key]]) & moving:
            remark = (
                "it follows the time and the states, where XPP works it out only at the start, "
                "and when a flag sets a parameter"
            )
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
        method = "auto"
    if method in FIXED_STEPS:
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


def _hold_parameters(translator: Translator) -> None:
    """Turns each parameter that a flag sets into a state, which starts from it."""
    file, names = translator.file, translator.names
    for key in dict.fromkeys(key for flag in file.globals for key, _ in flag.actions):
        if key in file.parameters:
            state = translator.fresh(f"{names[key]}_now")
            translator.as_given[key] = translator.held[state] = names[key]
            names[key] = state


def _events(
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
    if at_the_start and not t0:
        with translator.drawing("once"):
            events.insert(0, _start(at_the_start, translator))
        _check_no_noise(at_the_start[0], [*events[0]["reset"].values()], noise)
    for event in events:
        sets_parameter = not event["reset"].keys().isdisjoint(translator.held)
        event["reset"] = _printed(noise.completed(event["reset"], sets_parameter))
    return events


def _check_no_noise(flag: Global, trees: list[Tree], noise: Noise) -> None:
    for name in noise.used_by(trees):
        with within(f"line {flag.line}"):
            unsupported("flags with a random condition, a wiener or a random fixed quantity", name)


def _check_at_the_start(flag: Global, t0: float) -> None:
    """Refuses a flag of sign 0 that isn't for the start, since XPP looks for no crossing."""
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
    """Makes one event of the flags at the start, since each sees what the others have done."""
    file, names = translator.file, translator.names
    changed, stop = dict[str, Tree](), False
    assigned = {names.get(key) for flag in flags for key, _ in flag.actions}
    for flag in flags:
        stop |= _act(flag, translator, changed)
        used = translator.reach(changed[key] for key, _ in flag.actions if key in changed)
        if used & assigned:
            file.notice.add(flag.line, "the flag acts once, where XPP repeats it on its own result")
        if any(names[key] in used for key in file.fixed):
            file.notice.add(flag.line, "fixed quantities have their values, where XPP has none yet")
    return {"at": [0], "stop": stop, "reset": {names[key]: x for key, x in changed.items()}}


def _crossing(flag: Global, translator: Translator, noise: Noise) -> dict[str, Any]:
    changed, file = dict[str, Tree](), translator.file
    with translator.drawing("in a flag"):
        stop = _act(flag, translator, changed)
    for index, (key, _) in enumerate(flag.actions):
        later = " ".join(source for _, source in flag.actions[index + 1 :])
        if key in file.parameters and key in re.findall(NAME, later.lower()):
            remark = "an action sees the parameter that another has just set, where XPP's doesn't"
            file.notice.add(flag.line, remark)
    when = translator.formula(flag.when, flag.line)
    reset = {translator.names[key]: x for key, x in changed.items()}
    _check_no_noise(flag, [when, *reset.values()], noise)
    if translator.is_condition(when):
        raise InputError(
            f"line {flag.line}: XPP would never fire this flag, as {brief(flag.when.strip())} is "
            "0 or 1 and crosses no zero. For x>1, write x-1"
        )
    return {"when": to_text(when), "direction": flag.direction, "stop": stop, "reset": reset}


def _act(flag: Global, translator: Translator, changed: dict[str, Tree]) -> bool:
    """Adds a flag's actions to `changed`, and tells whether it stops the run.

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
    if (value := constant(translator.formula(source, line, translator.numbers))) is None:
        with within(f"line {line}"):
            unsupported("values of arret that vary", source)
    return value > 0
