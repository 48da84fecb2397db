"""The audit's rule: when a printed figure counts as reproduced, and the record of each one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

REPRODUCED, SENSITIVE, NOT_REPRODUCED = "reproduced", "sensitive to the grid", "not reproduced"
EXPLAINED, INPUT = "explained", "input"
# What came of an explanation. Only the first two explain a figure.
REACHES, HOLDS = "reaches it", "holds"
TOWARD, NO_NEARER, OVERSHOOTS = "moves toward it", "comes no nearer", "overshoots it"
FAILS, NO_RESULT = "does not hold", "gives no result"
OUTCOMES = (REACHES, HOLDS, TOWARD, OVERSHOOTS, NO_NEARER, FAILS, NO_RESULT)

_RELATIVE_TOLERANCE = 0.05
_TOLERANCE_AT_ZERO = 0.005
RULE = (
    "A figure is reproduced if ours is within 5% of it on both grids (within 0.005 where zero is "
    "printed). It is sensitive to the grid if that holds on one grid only, or if it lies between "
    "our two. It is explained if a stated change, which the audit runs, brings ours that close, or "
    "if a stated argument shows that the printed model cannot give it. Otherwise it is open: not "
    "reproduced, even if a change moves toward it. Inputs and calibration targets count apart."
)


@dataclass(frozen=True)
class Attempt:
    """What one explanation did for one figure.

    name, statement: the explanation's. command: repeats it.
    value: our figure under a change. evidence: the computed condition of an argument.
    """

    name: str
    statement: str
    command: str
    outcome: str
    value: float | None = None
    evidence: str = ""

    @property
    def explains(self) -> bool:
        return self.outcome in (REACHES, HOLDS)


@dataclass(frozen=True)
class Check:
    """One printed figure, and ours on two grids. `group` is the table that it belongs to.

    verdict: "not reproduced" is a figure that is still open.
    key: "SOURCE/NAME", by which explanations refer to it.
    attempts: each explanation that was tried. note: why it is an input, if it is one.
    """

    group: str
    name: str
    printed: float
    paper_grid: float | None
    fine_grid: float | None
    verdict: str
    key: str = ""
    attempts: Sequence[Attempt] = ()
    note: str = ""

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Check":
        attempts = [Attempt(**attempt) for attempt in stored.get("attempts", ())]
        return cls(**{**stored, "attempts": attempts})


def is_close(printed: float, ours: float) -> bool:
    tolerance = _RELATIVE_TOLERANCE * abs(printed) if printed else _TOLERANCE_AT_ZERO
    return abs(ours - printed) <= tolerance


def verdict(printed: float, paper_grid: float | None, fine_grid: float | None) -> str:
    """The verdict before any explanation is tried."""
    if paper_grid is None or fine_grid is None:
        return NOT_REPRODUCED
    reached = [is_close(printed, paper_grid), is_close(printed, fine_grid)]
    if all(reached):
        return REPRODUCED
    brackets = (paper_grid - printed) * (fine_grid - printed) < 0
    return SENSITIVE if any(reached) or brackets else NOT_REPRODUCED


def outcome_of_change(check: Check, value: float | None) -> str:
    """A move toward the figure must beat the nearer of our two grids by a tenth of its gap.

    Of a figure that is sensitive to the grid, it must beat the fine grid.
    """
    if value is None:
        return NO_RESULT
    if is_close(check.printed, value):
        return REACHES
    ours = [check.fine_grid] if check.verdict == SENSITIVE else [check.paper_grid, check.fine_grid]
    gaps = [x - check.printed for x in ours if x is not None]
    if not gaps:
        return NO_NEARER
    before, after = min(gaps, key=abs), value - check.printed
    if before * after < 0:
        return OVERSHOOTS
    return TOWARD if abs(after) < 0.9 * abs(before) else NO_NEARER


def counts(checks: Sequence[Check]) -> dict[str, int]:
    """`figures` is the sum of the next four, and leaves out the inputs."""
    count = Counter(check.verdict for check in checks)
    return {
        "figures": len(checks) - count[INPUT],
        "reproduced": count[REPRODUCED],
        "sensitive": count[SENSITIVE],
        "explained": count[EXPLAINED],
        "open": count[NOT_REPRODUCED],
        "inputs": count[INPUT],
    }
