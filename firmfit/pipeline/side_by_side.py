"""Several estimates in one table, a column for each."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from firmfit.estimation.inference import Z_95
from firmfit.files import json_numbers
from firmfit.pipeline import estimate_notes as notes
from firmfit.pipeline.estimate_file import Estimate
from firmfit.results import Result
from firmfit.studies.labels import Labels
from firmfit.studies.study import Printed, label
from firmfit.tables import Cell, Table, error_heading

Column = Mapping[str, Cell]


def parameter_table(
    estimates: Mapping[str, Estimate],
    title: str = "Parameter estimates",
    printed: Mapping[str, Printed] | None = None,
    note: str = "",
) -> Table:
    """A column for each estimate, under its key, with errors and the J test.

    printed: under the same keys, a paper's own estimates, each of which gets the next column.
    note: follows the sentences on the sample, the weights and the errors.
    """
    names = list(dict.fromkeys(name for fit in estimates.values() for name in fit.parameters))
    # A fixed parameter that differs between the columns may be all that tells them apart.
    for name in dict.fromkeys(name for fit in estimates.values() for name in fit.fixed):
        values = {fit.fixed[name] for fit in estimates.values() if name in fit.fixed}
        if len(values) > 1 and name not in names:
            names.append(name)
    columns: dict[str, Column] = {}
    footers: dict[str, Column] = {}
    for heading, fit in estimates.items():
        columns[heading], columns[error_heading(heading)] = _values_and_errors(fit)
        footers[heading] = _statistics(fit)
        if paper := (printed or {}).get(heading):
            columns[f"{heading}, paper"] = json_numbers(paper.parameters)
            columns[error_heading(f"{heading}, paper")] = paper.standard_errors
    filled = [n for n in _STATISTICS if any(x.get(n) is not None for x in footers.values())]
    rows = [(name, *(column.get(name) for column in columns.values())) for name in names]
    rows += [(n, *(footers.get(heading, {}).get(n) for heading in columns)) for n in filled]
    sentences = {key: notes.method(fit) + notes.doubts(fit) for key, fit in estimates.items()}
    for key, fit in estimates.items():
        if fit.critical_value > Z_95:
            sentences[key].append(
                f"With few clusters, a 95% interval needs {fit.critical_value:.2f} standard errors."
            )
    note = f"Estimates by the simulated method of moments. {notes.by_column(sentences)} {note}"
    return Table(title, ("Parameter", *columns), rows, note.strip(), footer=len(filled))


def _values_and_errors(fit: Estimate) -> tuple[Column, Column]:
    ties = fit.settings["ties"]
    errors: dict[str, Cell] = {n: f"= {ties[n]}" if n in ties else "fixed" for n in fit.fixed}
    errors |= {name: step["se"] or "fixed" for name, step in fit.first_step.items()}
    errors |= {name: parameter.se for name, parameter in fit.parameters.items()}
    return {**fit.fixed, **fit.values}, errors


_STATISTICS = (
    *("Targeted moments", "Objective", "J statistic", "Degrees of freedom", "p-value"),
    *("Firm-years", "Firms"),
)


def _statistics(fit: Estimate) -> Column:
    cells: dict[str, Cell] = {"Targeted moments": len(fit.moments)}
    if test := fit.j_test:
        cells |= {"J statistic": test.statistic, "Degrees of freedom": test.df, "p-value": test.p}
    else:
        cells["Objective"] = fit.objective
    if size := fit.settings.get("sample"):
        cells |= {"Firm-years": size["rows"], "Firms": size["firms"]}
    return cells


def moment_table(
    estimates: Mapping[str, Estimate], title: str = "Targeted moments", note: str = ""
) -> Table:
    """Each estimate's targets beside its model's moments. Data that all share stand once."""
    names = dict.fromkeys(name for fit in estimates.values() for name in fit.moments)
    data = {(name, m.data, m.se) for fit in estimates.values() for name, m in fit.moments.items()}
    is_shared = len(data) == len(names)
    columns: dict[str, Column] = {}
    if is_shared:
        columns["Data"] = {name: value for name, value, _ in data}
        columns[error_heading("Data")] = {name: se for name, _, se in data}
    for heading, fit in estimates.items():
        if not is_shared:
            columns[f"{heading}, data"] = {name: m.data for name, m in fit.moments.items()}
            columns[error_heading(f"{heading}, data")] = {n: m.se for n, m in fit.moments.items()}
        is_named = is_shared and heading.endswith(" model")
        columns[heading if is_named else f"{heading}, model"] = {
            name: m.model for name, m in fit.moments.items()
        }
    sentences = {heading: notes.of_moments(fit) for heading, fit in estimates.items()}
    if any(len(fit.moments) < len(names) for fit in estimates.values()):
        note = f"A dash marks a moment that was not targeted. {note}"
    note = f"{notes.by_column(sentences)} {note}".strip()
    return Table.by_name(title, "Moment", list(names), columns, note)


def default_names(estimates: Sequence[Estimate], folders: Sequence[str]) -> list[str]:
    """The first of the variants, studies and folders to tell the estimates apart, or numbers."""
    studies = [label(fit.study, fit.variant) for fit in estimates]
    variants = [fit.variant for fit in estimates if fit.study == estimates[0].study]
    for names in (variants, studies, folders):
        words = [name.replace("_", " ") for name in names]
        if len(estimates) > 1 and len(set(words) - {""}) == len(estimates):
            return [name[0].upper() + name[1:] for name in words]
    return [f"({number})" for number in range(1, len(estimates) + 1)]


@dataclass(frozen=True, repr=False)
class SideBySide(Result):
    """The `estimates` by their columns' headings, with the `labels` of their names."""

    estimates: dict[str, Estimate]
    labels: Labels
    title: str
    warnings: list[str]

    @classmethod
    def of(
        cls, estimates: Mapping[str, Estimate], labels: Sequence[Labels], title: str
    ) -> "SideBySide":
        """`labels` has each estimate's. A name gets none if they disagree about it."""
        descriptions: dict[str, set[str]] = {}
        symbols: dict[str, str] = {}
        pairs = list(zip(estimates.values(), labels, strict=True))
        for fit, own in pairs:
            # A description that it lacks may come from another estimate, but only of its study.
            kin = [x.descriptions for other, x in pairs if other.study == fit.study]
            known = {name: text for each in (*kin, own.descriptions) for name, text in each.items()}
            for name in (*fit.parameters, *fit.fixed, *fit.moments):
                descriptions.setdefault(name, set()).add(known.get(name, name))
            symbols = {**own.symbols, **symbols}
        agreed = {name: min(texts) for name, texts in descriptions.items() if len(texts) == 1}
        described = {name: text for name, text in agreed.items() if text != name}
        shown = {name for fit in estimates.values() for name in (*fit.parameters, *fit.moments)}
        warnings = []
        if differing := sorted(shown & descriptions.keys() - agreed.keys()):
            warnings.append(
                f"The studies describe {notes.listed(differing)} differently, so a row may hold "
                "different things. It is shown without a description."
            )
        for heading, fit in estimates.items():
            warnings += [f"{heading}: {warning}" for warning in fit.warnings]
        return cls(dict(estimates), Labels(described, symbols), title, warnings)

    @property
    def synthetic(self) -> bool:
        return any(fit.synthetic for fit in self.estimates.values())

    def heading(self) -> str:
        return f"Estimates side by side: {notes.listed(list(self.estimates))}"

    def tables(self) -> list[Table]:
        return [parameter_table(self.estimates, self.title), moment_table(self.estimates)]

    def to_dict(self) -> dict[str, Any]:
        tables = [asdict(table) for table in self.tables()]
        return {"names": list(self.estimates), "tables": tables, "warnings": self.warnings}
