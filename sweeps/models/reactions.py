"""The pass for `reactions`, which turns them into terms and equations before any are parsed."""

from sweepax.errors import InputError, brief, suggestion
from sweepax.spec.indices import Key
from sweepax.spec.schema import Model


def with_reactions(model: Model, as_slopes: bool = True) -> Model:
    """Makes each rate a term, and `as_slopes` adds it to that of each species that it changes."""
    if callable(model.equations):
        raise InputError("model.reactions: the equations must be expressions, and not a function")
    equations, shares = model.equations or {}, dict[str, list[str]]()
    homes = {
        Key.of(key).name: table
        for table in ("indices", "parameters", "tables", "initial", "define")
        for key in getattr(model, table)
    }
    for name, reaction in model.reactions.items():
        place = f"model.reactions.{name}"
        if name in homes:
            raise InputError(f"{place}: already declared in model.{homes[name]}")
        for species, change in reaction.changes.items():
            if species not in model.initial:
                raise InputError(
                    f"{place}.equation: the species {brief(species)} has no start in "
                    f"model.initial. {suggestion(species, model.initial)}"
                )
            factor = "" if abs(change) == 1 else f"{abs(change)!r}*"
            own = [f"{'-' if change < 0 else '+'} {factor}{name}"] if change and as_slopes else []
            shares.setdefault(species, []).extend(own)
    species_in_order = [name for name in model.initial if name in shares]
    # Only `or`, `and`, `not` and comparisons bind more loosely than a sum, but they may be there.
    own_slopes = {name: f"({x})" for name, x in equations.items()}
    slopes = {
        name: " ".join([own_slopes.get(name, ""), *shares[name]]).strip(" +") or "0"
        for name in species_in_order
    }
    changes = {
        "define": model.define | {name: x.rate for name, x in model.reactions.items()},
        "equations": equations | slopes,
        "nonnegative": list(dict.fromkeys([*model.nonnegative, *species_in_order])),
    }
    return model.model_copy(update=changes)
