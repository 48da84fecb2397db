"""The audit's tables and its summary."""

from collections.abc import Mapping, Sequence

from firmfit.pipeline.explanations import Change, Explanation
from firmfit.pipeline.verdicts import NOT_REPRODUCED, OUTCOMES, Attempt, Check, counts
from firmfit.tables import Cell, Table, format_cell

_COLUMNS = ("Figure", "Printed", "Paper's grid", "Fine grid", "Verdict")


def summary(checks: Sequence[Check]) -> str:
    count = counts(checks)

    def are(name: str) -> str:
        return f"{count[name]} {'is' if count[name] == 1 else 'are'}"

    text = (
        f"Of {count['figures']} printed figures, {are('reproduced')} reproduced, "
        f"{are('sensitive')} sensitive to the grid, {are('explained')} explained, and "
        f"{are('open')} open."
    )
    if count["inputs"]:
        text += f" Counted apart, as inputs or calibration targets: {count['inputs']}."
    return text


def tables(checks: Sequence[Check]) -> list[Table]:
    """A table for each group of figures. Its note states the explanations that its rows name."""
    groups: dict[str, list[Check]] = {}
    for check in checks:
        groups.setdefault(check.group, []).append(check)
    return [_of_group(group, members) for group, members in groups.items()]


def _of_group(group: str, checks: Sequence[Check]) -> Table:
    tried = {attempt.name: attempt for check in checks for attempt in check.attempts}
    numbers = {name: number for number, name in enumerate(tried, start=1)}
    columns, rows = _COLUMNS, [_row(check) for check in checks]
    remarks = [check.note or _results(check, numbers) for check in checks]
    if any(remarks):
        rows = [[*row, remark] for row, remark in zip(rows, remarks, strict=True)]
    note = " ".join(
        f"({numbers[name]}) {attempt.statement} To repeat it: `{attempt.command}`."
        for name, attempt in tried.items()
    )
    return Table(f"Audit: {group}", (*columns, "Why") if any(remarks) else columns, rows, note)


def of_explanation(
    explanation: Explanation, checks: Sequence[Check], attempts: Mapping[str, Attempt]
) -> Table:
    """Every figure that an explanation covers, with its verdict before it was tried."""
    rows = [
        [
            check.key,
            *_row(check)[1:],
            _result(check, attempts[check.key]) if attempts else "is an input",
        ]
        for check in checks
    ]
    note = explanation.statement
    if isinstance(explanation, Change):
        settings = "".join(f", {name} = {x:g}" for name, x in explanation.parameters.items())
        note += f" Solved on the {explanation.grid} grid{settings}."
    if not checks:
        note += " It concerns no figure of this variant."
    columns = (*_COLUMNS[:-1], "Verdict without it", "This explanation")
    return Table(f"Explanation: {explanation.name}", columns, rows, note)


def _row(check: Check) -> list[Cell]:
    shown = "open" if check.verdict == NOT_REPRODUCED else check.verdict
    ours = [_shown(check, x) for x in (check.paper_grid, check.fine_grid)]
    return [check.name, check.printed, *ours, shown]


def _shown(check: Check, value: float | None) -> float | None:
    """Zero for what is only a solver's rounding error, beside the printed figure."""
    return 0.0 if value and abs(value) < 1e-6 * abs(check.printed) else value


def _results(check: Check, numbers: Mapping[str, int]) -> str:
    """By outcome, and first those that explain the figure: "reaches it: (2) 0.362; ..."."""
    by_outcome: dict[str, list[str]] = {}
    for attempt in sorted(check.attempts, key=lambda attempt: OUTCOMES.index(attempt.outcome)):
        entry = f"({numbers[attempt.name]}) {_detail(check, attempt)}".rstrip()
        by_outcome.setdefault(attempt.outcome, []).append(entry)
    return "; ".join(f"{outcome}: {', '.join(entries)}" for outcome, entries in by_outcome.items())


def _result(check: Check, attempt: Attempt) -> str:
    return f"{attempt.outcome}: {_detail(check, attempt)}".removesuffix(": ")


def _detail(check: Check, attempt: Attempt) -> str:
    return attempt.evidence if attempt.value is None else format_cell(_shown(check, attempt.value))
