"""Reading `diffuse(D, u)` and `advect(u, vx, vy)`, which then stand in formulas as names."""

from collections.abc import Iterable
from typing import NamedTuple

from sweepax.errors import InputError, brief, suggestion
from sweepax.expressions.expression import Expression
from sweepax.expressions.parser import Calls, Site
from sweepax.models.terms import Terms


class Flux(NamedTuple):
    """One call."""

    function: str
    state: str
    coefficients: tuple[Expression, ...]
    place: str  # in the spec, if that is known


class Fluxes(dict[str, Flux]):
    """By name, which is the call as it is written."""

    def __init__(self, states: list[str]) -> None:
        self._states = states

    def calls(self, place: str, dims: tuple[str, ...], *registers: list[str]) -> Calls:
        """Each new name is added to the `registers`."""
        forms = {"diffuse": ["D", "u"], "advect": ["u", *(f"v{dim}" for dim in dims)]}

        def read(site: Site) -> str:
            name = f"{site.name}({', '.join(site.texts)})"
            flux = self._read(site, forms[site.name], place)
            # Two calls that read alike still differ, if each has its own random draw.
            while name in self and _names(self[name]) != _names(flux):
                name = name.replace("(", "( ", 1)
            if name not in self:
                self[name] = flux
                for register in registers:
                    register.append(name)
            return name

        return dict.fromkeys(forms, read)

    def reach(self, terms: Terms, expressions: Iterable[Expression]) -> set[str]:
        """Every name that they use, with those in the coefficients of their fluxes."""
        names = terms.reach(expressions)
        return names | terms.reach(
            x for name in names & self.keys() for x in self[name].coefficients
        )

    def _read(self, site: Site, form: list[str], place: str) -> Flux:
        if len(site.arguments) != len(form):
            raise InputError(
                f"{site.name} takes {len(form)} arguments{' on this grid' * (form[0] == 'u')}, "
                f"not {len(site.arguments)}. Write {site.name}({', '.join(form)})"
            )
        at = form.index("u")
        if (state := site.texts[at]) not in self._states:
            raise InputError(
                f"in {site.name}({', '.join(form)}), u must be the name of a state, not "
                f"{brief(state)}. {suggestion(state, self._states)}"
            )
        return Flux(site.name, state, site.arguments[:at] + site.arguments[at + 1 :], place)


def _names(flux: Flux) -> list[list[str]]:
    return [x.names for x in flux.coefficients]
