"""Translates XPP's random numbers. What each becomes depends on how often XPP would draw it.

A `wiener` is a normal number over the root of dt, held through a step.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

from sweepax.errors import InputError, within
from sweepax.expressions.expression import Tree
from sweepax.expressions.printer import Numeral, call
from sweepax.spec.xpp.notice import unsupported
from sweepax.spec.xpp.syntax import Syntax
from sweepax.spec.xpp.translation import Scope, Translator, build

FIXED_STEPS = ("euler", "heun", "rk4")


class Noise:
    """The random numbers of one file, whose `method` is None if it is a map."""

    def __init__(self, translator: Translator, method: str | None, dt: float) -> None:
        self._translator, self._method, self._dt = translator, method, dt
        self._fresh: dict[str, str] = {}  # the law of each that is drawn at every evaluation
        self._derived: dict[str, str] = {}  # the law of each state that flags draw again
        self._places = 0  # how many draws the flags have
        self.has_draws = False  # that are made once, or by a flag
        translator.forms |= {law: partial(self._call, law) for law in ("ran", "normal")}

    @property
    def names(self) -> list[str]:
        return [*self._translator.wieners.values(), *self._fresh]

    def used_by(self, trees: Iterable[Tree]) -> list[str]:
        used = self._translator.reach(trees) if self.names else ()
        return [name for name in self.names if name in used]

    def terms_with_only(self, names: Iterable[str]) -> dict[str, Tree]:
        """Drops the terms that hold any other noise, as one that served only an aux does."""
        terms, others = self._translator.terms, {*self.names}.difference(names)
        return {
            k: x for k, x in terms.items() if not others or others.isdisjoint(self.used_by([x]))
        }

    def completed(self, reset: dict[str, Tree], sets_parameter: bool) -> dict[str, Tree]:
        """Adds what a flag does besides its actions, once every formula has been translated.

        When it sets any parameter, XPP goes on to work out all the derived quantities again.
        """
        if sets_parameter:
            reset = reset | {state: self._numbered(law) for state, law in self._derived.items()}
        if (count := self._translator.firings) in self._translator.reach(reset.values()):
            reset = reset | {count: build("n+1", n=count)}
        return reset

    def check(self, equation: Tree, line: int) -> None:
        for name in self.used_by([equation]) if self._method else ():
            with within(f"line {line}"):
                if name in self._fresh and (self._fresh[name], self._method) != ("normal", "euler"):
                    raise InputError(
                        f"XPP draws {self._fresh[name]}() anew at each evaluation of a derivative, "
                        "which is white noise only for normal() with meth=euler. Use a wiener"
                    )
                if self._method not in FIXED_STEPS:
                    unsupported(
                        "noise terms with any method but euler, modeuler and rungekutta", name
                    )

    def solver(self) -> dict[str, Any]:
        """Gives the solver's keys. Noise held through a step of higher order is Stratonovich's."""
        if self._method == "euler":
            return {"method": "euler", "dt": self._dt}
        return {"dt": self._dt, "calculus": "stratonovich"}

    def _call(self, law: str, args: list[Syntax], local: Scope, changed: Scope) -> Tree:
        if len(args) != 1 + (law == "normal"):
            raise InputError("expected ran(MOST) or normal(MEAN,DEVIATION)")
        *mean, scale = (self._translator.tree(arg, local, changed) for arg in args)
        self._translator.draws += 1
        product = build("scale*u", scale=scale, u=self._draw(law))
        return build("mean+u", mean=mean[0], u=product) if mean else product

    def _draw(self, law: str) -> Tree:
        translator = self._translator
        if translator.draws_are == "in a flag":
            return self._numbered(law)
        name = translator.fresh(f"{law}_{translator.draws}")
        if translator.draws_are == "fresh":
            self._fresh[name] = law
            if law == "ran":
                return build("(1+erf(u/sqrt(2)))/2", u=name)
            return build("sqrt(dt)*u", dt=self._dt, u=name) if self._method else name
        translator.terms[name], self.has_draws = call(law.replace("ran", "uniform")), True
        if translator.draws_are == "once" or not translator.as_given:
            return name
        state = translator.fresh(f"{name}_now")
        translator.held[state], self._derived[state] = name, law
        return state

    def _numbered(self, law: str) -> Tree:
        """Gives a draw that is fresh in each reset, since a state counts those that have drawn."""
        if law == "normal":  # by the method of Box and Muller
            u, v = self._numbered("ran"), self._numbered("ran")
            return build("sqrt(-2*log(u))*cos(2*pi*v)", u=u, v=v, pi="pi")
        translator = self._translator
        if not translator.firings:
            translator.firings, self.has_draws = translator.fresh("firings"), True
            translator.held[translator.firings] = Numeral(0)
        self._places += 1
        return call("uniform_at", translator.firings, Numeral(self._places))
