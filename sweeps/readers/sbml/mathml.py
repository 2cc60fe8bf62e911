"""Builds expression trees from MathML, as libsbml has parsed it."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import libsbml

from sweepax.errors import InputError, brief
from sweepax.expressions.expression import Apply, Tree, apply
from sweepax.expressions.operations import BINARY, FUNCTIONS, NEGATE, NOT, Operation
from sweepax.expressions.printer import call

TIME = "<time>"  # a leaf that no id can be
DELAY, RATE_OF = call("delay", 0.0, 0.0).operation, call("rateOf", 0.0).operation
_AVOGADRO = 6.02214179e23  # as SBML fixes it


def op(name: str, *args: Tree) -> Tree:
    return applied(BINARY.get(name) or FUNCTIONS[name], *args)


def applied(operation: Operation, *args: Tree) -> Tree:
    """Works out a constant that isn't finite, which the parser would refuse as a formula."""
    tree = apply(operation, *args)
    value = _constant(tree)
    return value if value is not None and not math.isfinite(value) else tree


def _constant(tree: Tree) -> float | None:
    if not isinstance(tree, Apply):
        return tree if isinstance(tree, float) else None
    values = []
    for argument in reversed(tree.args):  # a long sum is deep on its left, and ends in a name
        if (value := _constant(argument)) is None:
            return None
        values.append(value)
    try:
        return None if tree.operation in (DELAY, RATE_OF) else tree.operation(*values[::-1])
    except (ValueError, OverflowError):
        return math.nan


def _chain(symbol: str, nothing: float, *args: Tree) -> Tree:
    return reduce(partial(op, symbol), args) if args else nothing


def _related(symbol: str, *args: Tree) -> Tree:
    return _chain("and", 1.0, *(op(symbol, a, b) for a, b in pairwise(args)))


def _xor(a: Tree, b: Tree) -> Tree:
    return op("and", op("or", a, b), applied(NOT, op("and", a, b)))


def _piecewise(*args: Tree) -> Tree:
    tree = args[-1] if len(args) % 2 else math.nan
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        tree = op("where", condition, value, tree)
    return tree


def _quotient(a: Tree, b: Tree) -> Tree:
    ratio = op("/", a, b)
    return op("where", op("<", ratio, 0.0), op("ceil", ratio), op("floor", ratio))


def _root(degree: Tree, x: Tree) -> Tree:
    if degree in (2.0, 3.0):
        return op("sqrt" if degree == 2 else "cbrt", x)
    return op("^", x, op("/", 1.0, degree))


def _log(base: Tree, x: Tree) -> Tree:
    return op("log10", x) if base == 10 else op("/", op("ln", x), op("ln", base))


def _inverse_of(name: str, x: Tree) -> Tree:
    return op("/", 1.0, op(name, x))


def _of_inverse(name: str, x: Tree) -> Tree:
    return op(name, op("/", 1.0, x))


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("CSC", "SEC", "COT", "CSCH", "SECH", "COTH"), _CIRCULAR, strict=True))
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_SAME = {"ABS": "abs", "CEILING": "ceil", "FLOOR": "floor", "EXP": "exp", "LN": "ln"}
_SAME |= {x.upper(): x for x in _CIRCULAR} | {f"ARC{x.upper()}": f"a{x}" for x in _CIRCULAR}
_NAMED: dict[str, Callable[..., Tree]] = {
    "CONSTANT_E": lambda: math.e,
    "CONSTANT_PI": lambda: math.pi,
    "CONSTANT_TRUE": lambda: 1.0,
    "CONSTANT_FALSE": lambda: 0.0,
    "NAME_AVOGADRO": lambda: _AVOGADRO,
    "NAME_TIME": lambda: TIME,
    "PLUS": partial(_chain, "+", 0.0),
    "TIMES": partial(_chain, "*", 1.0),
    "MINUS": lambda a, *b: op("-", a, *b) if b else applied(NEGATE, a),
    "DIVIDE": partial(op, "/"),
    "POWER": partial(op, "^"),
    "LOGICAL_AND": partial(_chain, "and", 1.0),
    "LOGICAL_OR": partial(_chain, "or", 0.0),
    "LOGICAL_XOR": lambda *args: reduce(_xor, args) if args else 0.0,
    "LOGICAL_NOT": partial(applied, NOT),
    "LOGICAL_IMPLIES": lambda a, b: op("or", applied(NOT, a), b),
    "FUNCTION_POWER": partial(op, "^"),
    "FUNCTION_ROOT": lambda *args: _root(*(2.0, *args)[-2:]),
    "FUNCTION_LOG": lambda *args: _log(*(10.0, *args)[-2:]),
    "FUNCTION_FACTORIAL": lambda x: op("round", op("exp", op("lgamma", op("+", x, 1.0)))),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_MAX": partial(_chain, "max", -math.inf),
    "FUNCTION_MIN": partial(_chain, "min", math.inf),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: op("-", a, op("*", b, _quotient(a, b))),
    "FUNCTION_DELAY": partial(apply, DELAY),
    "FUNCTION_RATE_OF": partial(apply, RATE_OF),
    **{f"RELATIONAL_{key}": partial(_related, x) for key, x in _RELATIONS.items()},
    **{f"FUNCTION_{key}": partial(op, x) for key, x in _SAME.items()},
    **{f"FUNCTION_{key}": partial(_inverse_of, x) for key, x in _RECIPROCALS.items()},
    **{f"FUNCTION_ARC{key}": partial(_of_inverse, f"a{x}") for key, x in _RECIPROCALS.items()},
}
_BUILDERS = {getattr(libsbml, f"AST_{name}"): build for name, build in _NAMED.items()}


def tree_of(node: Any, names: Mapping[str, Tree], functions: Mapping[str, Any]) -> Tree:
    """Gives a formula in `names`, with the model's function definitions written out in it."""
    if node.isNumber():
        return float(node.getValue())
    kind, name = node.getType(), node.getName()
    if kind == libsbml.AST_NAME:
        if name not in names:
            raise InputError(f"unknown id {brief(name)}")
        return names[name]
    children = []
    # libsbml nests a long sum to the left, as deep as it is long.
    while kind == libsbml.AST_PLUS == node.getType() and node.getNumChildren() == 2:
        children.append(node.getChild(1))
        node = node.getChild(0)
    if children:
        children = [node, *reversed(children)]
    else:
        children = [node.getChild(k) for k in range(node.getNumChildren())]
    args = [tree_of(child, names, functions) for child in children]
    if kind == libsbml.AST_FUNCTION and name in functions:
        return _called(functions[name], args, functions)
    if kind not in _BUILDERS:
        raise InputError(f"sweepax can't run the function {brief(name or 'lambda')}")
    if kind != libsbml.AST_PLUS and not node.hasCorrectNumberArguments():
        raise InputError(f"{name or node.getOperatorName()} can't take {len(args)} arguments")
    return _BUILDERS[kind](*args)


def _called(function: Any, args: list[Tree], functions: Mapping[str, Any]) -> Tree:
    name, count = function.getId(), function.getNumArguments()
    if function.getBody() is None:
        raise InputError(f"the function {brief(name)} has no formula")
    if "sbml.org/annotations/distribution" in function.getAnnotationString():
        raise InputError(f"the function {brief(name)} draws random numbers, which can't be run")
    if count != len(args):
        raise InputError(f"the function {brief(name)} takes {count} arguments, not {len(args)}")
    bound = {function.getArgument(k).getName(): x for k, x in enumerate(args)}
    return tree_of(function.getBody(), bound, functions)
