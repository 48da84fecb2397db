"""A study's estimate as a result, and as the file estimate.json."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation.fit import Fit, Matrix
from firmfit.estimation.inference import Z_95
from firmfit.files import read_document, write_document
from firmfit.pipeline.moments_file import first_step_table, patterns_from_spells
from firmfit.stats.patterns import Pattern
from firmfit.studies.study import Study, label
from firmfit.tables import Cell, Table

VERSION = 2


@dataclass(frozen=True, repr=False)
class Estimate(Fit):
    """The SMM estimate of a study. It has all the fields of a Fit, and these.

    source: "data" or "published". fixed: the parameters that were not estimated.
    untargeted: for each other moment, its `data` value, standard error `se` and `model` value.
    published: the paper's estimates. truth: the parameters behind the demo's data.
    settings: the grid, seed, search and so on. inputs: the SHA-256 of the data's files.
    first_step: the `value` and `se` of each fixed parameter that was estimated on the same sample.
    first_step_covariance[its parameter][any parameter]: their covariance with all the estimates.
    trimming: for each target that is trimmed in the data alone, the `difference` that the same
        trimming would make to the model's, and that `in_standard_errors`.
    """

    study: str
    variant: str
    source: str
    synthetic: bool
    fixed: dict[str, float | str]
    untargeted: dict[str, dict[str, float | None]]
    published: dict[str, float]
    truth: dict[str, float]
    settings: dict[str, Any]
    inputs: dict[str, str]
    first_step: dict[str, dict[str, float]]
    first_step_covariance: Matrix
    trimming: dict[str, dict[str, float]]

    @property
    def all_values(self) -> dict[str, float]:
        """The estimates with the fixed parameters, ready for `solve`."""
        return {name: float(value) for name, value in self.fixed.items()} | self.values

    @property
    def has_errors(self) -> bool:
        """Whether its targets have standard errors, as printed ones mostly do not."""
        return any(moment.se is not None for moment in self.moments.values())

    @property
    def covariance_caveats(self) -> list[str]:
        """The doubt about its targets' published covariance, if there is one."""
        return [caveat] if (caveat := self.settings.get("covariance_caveat")) else []

    def applied_to(self, study: Study) -> Study:
        """`study` at these parameters."""
        if self.settings["model"] != study.require_model().fingerprint:
            raise InputError(
                f"The estimate was made with another model ({self.study} {self.variant}), or "
                "before its file changed. Give that study and variant, or estimate again."
            )
        bounds = {name: (p.bounds[0], p.bounds[1]) for name, p in self.parameters.items()}
        patterns = {name: Pattern.from_dict(p) for name, p in self.settings["patterns"].items()}
        return replace(
            study,
            values=self.all_values,
            bounds=bounds,
            ties=self.settings["ties"],
            constraints=self.constraints,
            intervals={name: p.interval for name, p in self.parameters.items() if p.interval},
            simulation=replace(study.simulation, patterns=patterns),
        )

    def heading(self) -> str:
        source = "SYNTHETIC data" if self.synthetic else "the data"
        if self.source == "published":
            source = "published moments" + ("" if self.has_errors else ", without standard errors")
        grid = ", corrected to the fine grid" if self.grid_correction else ""
        return f"SMM estimate of {label(self.study, self.variant)} on {source}{grid}"

    def tables(self) -> list[Table]:
        beside = {"Truth": self.truth, "Paper": self.published}
        tables = [self.parameter_table(beside), self.first_step_table(), self.fit_table()]
        tables += [self.trimming_table(), self.untargeted_table(), self.search_table()]
        tables.append(self.optima_table())
        return [table for table in tables if table.rows]

    def first_step_table(self) -> Table:
        values, errors = (
            {n: p[key] for n, p in self.first_step.items()} for key in ("value", "se")
        )
        return first_step_table(values, errors)

    def trimming_table(self) -> Table:
        rows = [
            (name, x["difference"], x["in_standard_errors"]) for name, x in self.trimming.items()
        ]
        note = (
            "These are trimmed in the data and not in the model. Trimming the model alike would "
            "change its moment by this much, at the estimate."
        )
        return Table("Trimming", ("Moment", "Difference", "In std. errors"), rows, note)

    def untargeted_table(self) -> Table:
        columns: dict[str, list[Cell]] = {"Moment": list(self.untargeted)}
        for title, key in (("Data", "data"), ("Std. error", "se"), ("Model", "model")):
            columns[title] = [moment[key] for moment in self.untargeted.values()]
        return Table.from_columns("Other moments", columns)

    def save(self, path: str | Path) -> None:
        write_document(Path(path), "estimate", VERSION, self.to_dict())

    @classmethod
    def read(cls, path: str | Path) -> "Estimate":
        stored = read_document(Path(path), "estimate", VERSION)
        try:
            result = cls.from_dict(_from_version_1(stored) if stored["version"] == 1 else stored)
            for pattern in result.settings["patterns"].values():
                Pattern.from_dict(pattern)
            for name, parameter in result.parameters.items():
                if not np.isfinite([parameter.value, parameter.se or 0]).all():
                    raise ValueError(f"{name} is not a finite number")
            return result
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged ({error}). Write it again with `firmfit estimate`."
            ) from error


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has spells in place of patterns, and no intervals, optima or fine grid."""
    patterns = patterns_from_spells(stored["settings"]["spells"])
    settings = {
        "patterns": {name: asdict(pattern) for name, pattern in patterns.items()},
        "final_grid": stored["settings"]["grid"],
        "cluster": "firm",
        "covariance": None,
        "layout": None,
    }
    empty: dict[str, Any] = {"optima": [], "constraints": [], "grid_correction": None}
    empty |= {key: {} for key in ("first_step", "first_step_covariance", "trimming")}
    empty |= {"evaluations_by_grid": {}, "worst_case": False, "critical_value": Z_95}
    return stored | empty | {"settings": stored["settings"] | settings}
