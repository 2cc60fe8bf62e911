"""How a point ended. The numbers are part of the store's format."""

from enum import IntEnum


class Status(IntEnum):
    PENDING = 0
    OK = 1
    MAX_STEPS = 2
    DIVERGED = 3
    STEP_UNDERFLOW = 4
    NOT_CONVERGED = 5
    INVALID = 6
    NO_CROSSING = 7
    SLIDING = 8
    UNRESOLVED = 9

    @property
    def word(self) -> str:
        return self.name.lower()


BOOKKEEPING = ("status", "t_final", "steps")  # every program gives these
KEPT = (Status.OK, Status.NOT_CONVERGED)  # the rest hold no results
