"""What a data editor needs to repeat a run."""

import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from firmfit.pipeline.replicate import Replication
from firmfit.tables import Table

_NOT_SHOWN = (
    *("model", "spells", "patterns", "cluster", "covariance", "covariance_caveat"),
    *("sample", "labels", "layout"),
)
_PACKAGES = ("firmfit", "numpy", "scipy", "numba", "polars", "duckdb", "linearmodels")


@dataclass(frozen=True)
class Provenance:
    """files: the SHA-256 of the study's own files, by name."""

    command: str
    files: Mapping[str, str]

    def tables(self, result: Replication) -> list[Table]:
        study, data, estimate = result.study, result.data, result.estimate
        settings: dict[str, Any] = {"study": study.label, "seed": study.simulation.seed}
        if study.model:
            settings["grid"] = study.grid
        if data:
            method = {n: data.method[n] for n in ("covariance", "draws", "seed", "cluster")}
            settings |= {"options": study.data.options, "moments": method}
        if estimate:
            settings |= {n: x for n, x in estimate.settings.items() if n not in _NOT_SHOWN}
            settings["weights"] = estimate.weights  # the matrix itself is in estimate.json
        hashes = {**(data.inputs if data else {}), **self.files}
        if study.model and study.model.file:
            hashes[study.model.name] = study.model.fingerprint
        versions = [(package, version(package)) for package in _PACKAGES]
        versions.append(("Python", f"{platform.python_version()} on {platform.system()}"))
        tables = [
            Table("Inputs", ("File", "SHA-256"), list(hashes.items())),
            Table("Settings", ("Setting", "Value"), list(_flat(settings))),
            Table("Versions", ("Package", "Version"), versions),
        ]
        return [table for table in tables if table.rows]


def _flat(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            pairs = [(name, x) for name, x in value.items() if x not in (None, {}, "")]
            return "; ".join(f"{name} = {shown(x)}" for name, x in pairs)
        return f"{value:g}" if isinstance(value, float) else str(value)

    return ((name, shown(value)) for name, value in settings.items() if shown(value))
