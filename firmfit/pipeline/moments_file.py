"""The data's moments as a result, and the file that carries them to a machine without the data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.charts import Chart, Point, intervals, panels
from firmfit.errors import InputError
from firmfit.etl.sample_builder import AttritionStep, Sample
from firmfit.files import read_document, write_document
from firmfit.results import Columns, Result, records
from firmfit.stats.covariance import critical_value
from firmfit.stats.data import Coverage, Measured
from firmfit.stats.layout import Layout
from firmfit.stats.patterns import Pattern, from_spells
from firmfit.stats.regression import Analyses
from firmfit.stats.weights import (
    checked_covariance,
    checked_values,
)
from firmfit.studies.study import label
from firmfit.tables import Cell, Figure, Table, Values

VERSION = 2  # version 1 has no patterns, no layout, no clusters and no covariance of a first step


@dataclass(frozen=True, repr=False)
class DataMoments(Result):
    """The data's moments: `values` and standard `errors` by name, and their `covariance`.

    published: the paper's printed values. method: the covariance method, its draws, its seed and
        the clusters. warnings_for_estimates: those of `warnings` that an estimate repeats.
    weights: the weight matrix of the `targets`.
    attrition: the rows and firms left after each screen. skipped: what is left out, and why.
    first_step: parameters that the sample gives before the SMM. inputs: the files' SHA-256.
    layout: the sample's gaps and groups, for `montecarlo`.
    sample: the firm-year table. Neither it nor `analyses.regressions` is stored, so a moments
        file holds no firm's figures.
    """

    study: str
    variant: str
    options: dict[str, Any]
    measured: Measured
    definitions: dict[str, dict[str, Any]]
    published: dict[str, float]
    method: dict[str, Any]
    targets: list[str]
    weights: np.ndarray | None
    attrition: tuple[AttritionStep, ...]
    skipped: dict[str, str]
    analyses: Analyses
    inputs: dict[str, str]
    synthetic: bool
    notes: list[str]
    warnings: list[str]
    warnings_for_estimates: list[str]
    layout: Layout | None
    sample: Sample | None = field(default=None, compare=False)

    @property
    def values(self) -> dict[str, float]:
        return self.measured.values

    @property
    def errors(self) -> dict[str, float]:
        return self.measured.errors

    @property
    def covariance(self) -> np.ndarray:
        return self.measured.covariance

    @property
    def first_step(self) -> dict[str, float]:
        return self.measured.first_step

    @property
    def size(self) -> dict[str, Any]:
        """The sample's `rows` and `firms`, and the number of `clusters` by each column."""
        last = self.attrition[-1]
        return {"rows": last.rows, "firms": last.firms, "clusters": self.method["clusters"]}

    def heading(self) -> str:
        source = "SYNTHETIC data" if self.synthetic else "the data"
        size = f"{self.attrition[-1].rows:,} rows, {self.attrition[-1].firms:,} firms"
        return f"Moments of {label(self.study, self.variant)} on {source}: {size}"

    def tables(self) -> list[Table]:
        tables = [self.attrition_table(), self.moment_table()]
        if self.first_step:
            tables.append(first_step_table(self.first_step, self.measured.first_step_errors))
        tables += self.analyses.tables
        if self.skipped:
            tables.append(Table("Skipped", ("What", "Missing"), list(self.skipped.items())))
        if self.notes:
            tables.append(Table("Notes", ("Note",), [(note,) for note in self.notes]))
        return tables

    def frames(self) -> dict[str, Columns]:
        names, errors = list(self.values), self.errors
        moments = {
            name: {"value": value, "se": errors[name], "rows": self.measured.coverage[name].rows}
            for name, value in self.values.items()
        }
        covariance = dict(zip(names, self.covariance.tolist(), strict=True))
        frames = {
            "moments": records("moment", moments),
            "covariance": {"moment": names} | covariance,
        }
        return frames | super().frames()

    def charts(self) -> dict[str, Chart]:
        points, z = {}, critical_value(self.method["clusters"])
        for (name, value), se in zip(self.values.items(), self.errors.values(), strict=True):
            points[name] = Point(value, (value - z * se, value + z * se), self.published.get(name))
        moments = intervals("Moments", points, ("Data, with its 95% interval", "Paper"))
        return {"moments": moments} | {x.title: panels(x) for x in self.analyses.figures}

    def attrition_table(self) -> Table:
        dropped = [None, *(before.rows - after.rows for before, after in pairwise(self.attrition))]
        rows = [
            (step.rule, count, step.rows, step.firms)
            for step, count in zip(self.attrition, dropped, strict=True)
        ]
        return Table("Sample", ("Rule", "Rows dropped", "Rows left", "Firms left"), rows)

    def moment_table(self) -> Table:
        columns: dict[str, Mapping[str, Cell]] = {
            "Value": self.values,
            "Std. error": self.errors,
            "Paper": self.published,
            "Rows": {name: coverage.rows for name, coverage in self.measured.coverage.items()},
            "Targeted": {name: "yes" if name in self.targets else "" for name in self.values},
        }
        source = "influence functions"
        if self.method["covariance"] == "bootstrap":
            source = f"{self.method['draws']:,} bootstrap draws"
        clusters = [f"{name} ({count:,})" for name, count in self.method["clusters"].items()]
        note = (
            f"The sample has {self.size['rows']:,} firm-years of {self.size['firms']:,} firms. "
            f"Standard errors are from {source}, clustered by {' and '.join(clusters)}."
        )
        if any(map(has_fixed_cutoffs, self.definitions.values())):
            note += " They take the tails' cut-offs as known."
        return Table.by_name("Moments", "Moment", list(self.values), columns, note)

    def to_dict(self) -> dict[str, Any]:
        errors = self.errors
        return {
            "study": self.study,
            "variant": self.variant,
            "options": self.options,
            "rows": self.attrition[-1].rows,
            "firms": self.attrition[-1].firms,
            "moments": {
                name: {
                    "value": value,
                    "se": errors[name],
                    **asdict(self.measured.coverage[name]),
                    "published": self.published.get(name),
                    "definition": self.definitions[name],
                    "se_by_firm_and_year": self._widened(name),
                }
                for name, value in self.values.items()
            },
            "covariance": {"names": list(self.values), "matrix": self.covariance.tolist()},
            "weights": {
                "names": self.targets,
                "matrix": None if self.weights is None else self.weights.tolist(),
            },
            "method": self.method,
            "attrition": [asdict(step) for step in self.attrition],
            "skipped": self.skipped,
            "first_step": self.first_step,
            "first_step_covariance": self.measured.joint_covariance[len(errors) :].tolist(),
            "patterns": {name: asdict(pattern) for name, pattern in self.measured.patterns.items()},
            "layout": self.layout and self.layout.text,
            "analyses": self.analyses.values,
            "tables": [asdict(table) for table in self.analyses.tables],
            "figures": [asdict(figure) for figure in self.analyses.figures],
            "inputs": self.inputs,
            "synthetic": self.synthetic,
            "notes": self.notes,
            "warnings": self.warnings,
            "warnings_for_estimates": self.warnings_for_estimates,
        }

    def _widened(self, name: str) -> float | None:
        factor = self.measured.widening.get(name)
        return factor * self.errors[name] if factor else None

    def save(self, path: str | Path) -> None:
        write_document(Path(path), "moments", VERSION, self.to_dict())

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "DataMoments":
        stored = stored if "patterns" in stored else _from_version_1(stored)
        weights, moments = stored["weights"]["matrix"], stored["moments"].items()
        return cls(
            measured=_read_measured(stored),
            definitions={name: m["definition"] for name, m in moments},
            published={n: m["published"] for n, m in moments if m["published"] is not None},
            targets=stored["weights"]["names"],
            weights=None if weights is None else np.array(weights),
            attrition=tuple(AttritionStep(**step) for step in stored["attrition"]),
            analyses=Analyses(
                [Table(**table) for table in stored["tables"]],
                values=stored["analyses"],
                figures=[Figure.from_dict(figure) for figure in stored.get("figures", [])],
            ),
            layout=Layout(stored["layout"]) if stored["layout"] else None,
            **{key: stored[key] for key in _STORED_AS_IS},
        )

    @classmethod
    def read(cls, path: str | Path) -> "DataMoments":
        stored = read_document(Path(path), "moments", VERSION)
        try:
            return cls.from_dict(stored)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            what = f"It lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{path} is damaged. {what.rstrip('.')}. Write it again with `firmfit moments`."
            ) from error


_STORED_AS_IS = (
    *("study", "variant", "options", "method", "skipped"),
    *("inputs", "synthetic", "notes", "warnings", "warnings_for_estimates"),
)


def _read_measured(stored: dict[str, Any]) -> Measured:
    moments = stored["moments"]
    names = stored["covariance"]["names"]
    order = [names.index(name) for name in moments]
    matrix = checked_covariance(stored["covariance"]["matrix"], len(names))
    covariance = matrix[np.ix_(order, order)]
    values = checked_values({name: moment["value"] for name, moment in moments.items()})
    errors = np.array([moment["se"] for moment in moments.values()], dtype=float)
    if not np.allclose(errors**2, np.diag(covariance), rtol=1e-6, atol=0):
        raise InputError("Its standard errors disagree with its covariance matrix.")
    coverage = {
        name: Coverage(m["rows"], m["firms"], {int(T): int(n) for T, n in m["spells"].items()})
        for name, m in moments.items()
    }
    first_step = checked_values(stored["first_step"])
    below = np.reshape(
        stored["first_step_covariance"], (len(first_step), len(names) + len(first_step))
    )
    below[:, : len(names)] = below[:, order]
    joint = np.vstack([np.hstack([covariance, below[:, : len(names)].T]), below])
    two_way = {name: moment["se_by_firm_and_year"] for name, moment in moments.items()}
    return Measured(
        values=values,
        joint_covariance=checked_covariance(joint, len(joint)),
        coverage=coverage,
        first_step=first_step,
        patterns={name: Pattern.from_dict(p) for name, p in stored["patterns"].items()},
        widening={name: se / moments[name]["se"] for name, se in two_way.items() if se},
    )


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has only the lengths of firms' spells, and takes a first step as known."""
    moments, first_step = stored["moments"], stored["first_step"]
    patterns = patterns_from_spells({name: m["spells"] for name, m in moments.items()})
    affected = [
        name
        for name, m in moments.items()
        if m["definition"]["stat"] == "custom"
        or ("absorb" in m["definition"] and m["definition"]["stat"] != "mean")
    ]
    warning = (
        f"{', '.join(affected)}: a moments file of version 1 does not record gaps or groups, so "
        "the model is not observed as the data are. Compute the moments again."
    )
    return stored | {
        "moments": {name: m | {"se_by_firm_and_year": None} for name, m in moments.items()},
        "method": stored["method"] | {"cluster": "firm", "clusters": {"firm": stored["firms"]}},
        "layout": None,
        "warnings_for_estimates": [warning] if affected else [],
        "first_step_covariance": np.zeros((len(first_step), len(moments) + len(first_step))),
        "patterns": {name: asdict(pattern) for name, pattern in patterns.items()},
    }


def patterns_from_spells(spells: Mapping[str, Mapping[str, int]]) -> dict[str, Pattern]:
    """From the `spells` of a file of version 1, by moment."""
    return {
        name: from_spells({int(years): firms for years, firms in counts.items()})
        for name, counts in spells.items()
        if counts
    }


def has_fixed_cutoffs(definition: Mapping[str, Any]) -> bool:
    is_cut = "trim" in definition or "winsorize" in definition
    return is_cut and definition.get("cutoffs") != "estimated"


def first_step_table(values: Values, errors: Values) -> Table:
    columns = {"Value": values, "Std. error": {n: se for n, se in errors.items() if se}}
    note = "These are estimated on the sample before the SMM, which takes their error into account."
    return Table.by_name("First step", "Parameter", list(values), columns, note)
