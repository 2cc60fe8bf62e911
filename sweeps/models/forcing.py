"""Finds the period with which a model depends on time, from the form of its formulas."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from sweepax.expressions.expression import Expression, apply
from sweepax.expressions.operations import FUNCTIONS
from sweepax.kernels.program import Values
from sweepax.models.formulas import Formulas
from sweepax.models.periodicity import Periodicity, is_whole
from sweepax.models.terms import Terms


@dataclass(frozen=True)
class Forcing:
    expressions: list[Expression]
    terms: Terms
    parameters: list[str]  # on which the period depends
    discrete: bool

    @classmethod
    def of(
        cls, formulas: Formulas, slopes: Iterable[Expression], discrete: bool
    ) -> "Forcing | None":
        """Gives none if the time enters in some way that doesn't repeat."""
        model, found = formulas.model, [*slopes]
        listed = any(x.at or x.count is not None for x in model.events)
        if "t" not in formulas.time or callable(model.equations) or listed:
            return None
        for event in model.events:
            found += formulas.table("reset", event.reset).values()
            signal = formulas.parse(event.when or event.every or 0.0)
            found.append(
                signal if event.when else Expression(apply(FUNCTIONS["mod"], "t", signal.tree))
            )

        def repeats(names: Iterable[str]) -> bool:
            # Any numbers serve. A shift of nothing fails only where the form doesn't repeat.
            values = dict.fromkeys(names, 0.7)
            return Periodicity(found, formulas.terms, ["t"], values).repeats("t", 0)

        used = sorted(formulas.terms.reach(found) & model.parameters.keys())
        if not repeats(used):
            return None
        needed = [name for name in used if not repeats({*used} - {name})]
        return cls(found, formulas.terms, needed, discrete)

    def __call__(self, values: Values) -> np.ndarray:
        """Gives each point's period, or NaN where its frequencies have none in common."""
        count = len(values["t_end"])
        columns = [np.broadcast_to(values[name], count) for name in self.parameters]
        rows, which = np.unique(np.reshape(columns, (-1, count)).T, axis=0, return_inverse=True)
        periods = [self._period(dict(zip(self.parameters, x.tolist(), strict=True))) for x in rows]
        return np.array(periods)[which]

    def _period(self, values: Mapping[str, float]) -> float:
        period = Periodicity(self.expressions, self.terms, ["t"], values).period("t")
        if period and self.discrete:
            return round(period) if is_whole(period) else np.nan
        return period or np.nan
