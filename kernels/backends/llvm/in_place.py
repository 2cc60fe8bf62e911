"""Finds the large arrays that a `while` may change in place, so that a pass costs no copy of them.

Such an array goes through the body as a chain of small updates. Each link is read only a few
elements at a time, and not once the next link has been made.
"""

from collections.abc import Mapping
from typing import Any

from jax.extend.core import JaxprEqn

from sweepax.kernels.backends.llvm.arrays import as_lanes, each, is_small
from sweepax.kernels.backends.llvm.lanes import Builder, Lanes
from sweepax.kernels.backends.llvm.large_arrays import corners_of, window
from sweepax.kernels.backends.llvm.looped import Stored, Value, copied, settled, strides_of


class InPlace(Stored):
    """Holds an array that belongs to the loops which are being written."""

    @classmethod
    def of(cls, builder: Builder, x: Value) -> "InPlace":
        if isinstance(x, InPlace):
            return x
        own = copied(builder, x)
        return cls(own.memory, own.shape, own.dtype, own.pitch)

    def released(self) -> Stored:
        return Stored(self.memory, self.shape, self.dtype, self.pitch)

    def updated(self, live: Lanes, update: Value, *starts: Value) -> "InPlace":
        """Lanes that have left the loop go on running its body, and must change nothing."""
        b = self.builder
        if b.width > 1:
            old = settled(b, window(b, self, *starts, slice_sizes=update.shape))
            update = each(live.where, as_lanes(b, update), old)
        corners = corners_of(b, self.shape, update.shape, starts)
        self.put_window(corners, update, strides_of(self.shape))
        return self


def in_place(loop: Mapping[str, Any]) -> list[int]:
    """Gives their places among the values that a loop with these parameters carries."""
    test, body = (_open(loop[f"{part}_jaxpr"]) for part in ("cond", "body"))
    tested, given = test.invars[loop["cond_nconsts"] :], body.invars[loop["body_nconsts"] :]
    return [
        k
        for k, var in enumerate(given)
        if not is_small(var.aval.shape) and _is_chain(body, var, k) and _is_read(test, tested[k])
    ]


def _is_chain(body: Any, first: Any, place: int) -> bool:
    links = [first]
    for eqn in body.eqns:
        if not (uses := _uses(eqn.invars, links)):
            continue
        if uses[1:] or eqn.invars[uses[0]] is not links[-1]:
            return False
        if (link := _next_link(eqn, uses[0])) is not None:
            links.append(link)
        elif not _reads(eqn, uses[0]):
            return False
    given_back = _uses(body.outvars, links) == [place] and body.outvars[place] is links[-1]
    return given_back and len(links) > 1


def _next_link(eqn: JaxprEqn, operand: int) -> Any:
    if eqn.primitive.name == "while":
        carried = operand - eqn.params["cond_nconsts"] - eqn.params["body_nconsts"]
        return eqn.outvars[carried] if carried in in_place(eqn.params) else None
    updates = eqn.primitive.name == "dynamic_update_slice" and not operand
    return eqn.outvars[0] if updates and _is_small(eqn.invars[1]) else None


def _reads(eqn: JaxprEqn, operand: int) -> bool:
    """Tells whether it only takes a few elements at a time, and so keeps no view of the array."""
    if eqn.primitive.name == "while":
        body, constant = _open(eqn.params["body_jaxpr"]), operand - eqn.params["cond_nconsts"]
        return 0 <= constant < eqn.params["body_nconsts"] and _is_read(body, body.invars[constant])
    return eqn.primitive.name in ("slice", "dynamic_slice") and _is_small(eqn.outvars[0])


def _is_read(jaxpr: Any, var: Any) -> bool:
    reads = (_reads(eqn, k) for eqn in jaxpr.eqns for k in _uses(eqn.invars, [var]))
    return all(reads) and not _uses(jaxpr.outvars, [var])


def _uses(atoms: Any, links: list[Any]) -> list[int]:
    return [k for k, atom in enumerate(atoms) if any(atom is link for link in links)]


def _is_small(atom: Any) -> bool:
    return is_small(atom.aval.shape)


def _open(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)
