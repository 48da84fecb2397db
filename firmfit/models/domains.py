"""The values that a parameter can take."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Domain:
    """An interval; `ends` is "[]", "[)", "(]" or "()", to say which ends belong to it."""

    low: float = -inf
    high: float = inf
    ends: str = "()"

    def __contains__(self, value: float) -> bool:
        at_end = (value, "[") == (self.low, self.ends[0]) or (value, "]") == (
            self.high,
            self.ends[1],
        )
        return self.low < value < self.high or at_end

    def __str__(self) -> str:
        return f"{self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"


POSITIVE = Domain(0)
NON_NEGATIVE = Domain(0, inf, "[)")
UP_TO_INFINITY = Domain(0, inf, "[]")
FRACTION = Domain(0, 1, "[]")
RATE = Domain(0, 1, "[)")
INTERIOR = Domain(0, 1)
PERSISTENCE = Domain(-1, 1)
