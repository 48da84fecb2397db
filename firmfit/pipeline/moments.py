"""The stage that builds a study's sample, and computes its moments and their covariance."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl.sample import user_sample
from firmfit.etl.sample_builder import Sample
from firmfit.pipeline.moments_file import DataMoments
from firmfit.stats.covariance import Method
from firmfit.stats.data import Measured, measure
from firmfit.stats.definition import Definition, Moment
from firmfit.stats.layout import Layout
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.weights import (
    CollinearMoments,
    weight_matrix,
)
from firmfit.studies.study import Study

_WIDER = 1.5  # the factor on a standard error from which year shocks get a warning


def data_moments(
    study: Study,
    sample: Sample,
    covariance: str = "bootstrap",
    draws: int = 1000,
    allow_missing: bool = False,
    with_analyses: bool = True,
) -> DataMoments:
    """The study's moments on its sample, with their covariance and the weight matrix."""
    definitions, skipped = _computable(study, sample, allow_missing)
    method = Method(covariance, draws, study.simulation.seed, study.cluster)
    panel, first_step = Panel.from_frame(sample.frame), study.data.first_step
    analyses = study.data.analyses(sample) if with_analyses or first_step else Analyses()
    parameters = first_step(panel, analyses) if first_step else {}
    measured = measure(panel, definitions, method, parameters)
    targets = [name for name in study.targets if name in definitions]
    weights, warnings = _weight_matrix(study, measured, targets)
    warnings += [*sample.warnings, *measured.warnings]
    if not sample.synthetic:
        warnings += year_shock_warnings(measured, targets)
    return DataMoments(
        study=study.name,
        variant=study.variant,
        options=dict(study.data.options),
        measured=measured,
        definitions={name: moment.to_dict() for name, moment in definitions.items()},
        published={n: x for n, x in study.printed.data.items() if n in definitions},
        method={
            "covariance": covariance,
            "draws": draws if covariance == "bootstrap" else 0,
            "seed": method.seed,
            "cluster": ",".join(method.dimensions),
            "clusters": measured.clusters,
        },
        targets=targets,
        weights=weights,
        attrition=sample.attrition,
        skipped=skipped | analyses.skipped,
        analyses=analyses,
        inputs=sample.inputs,
        synthetic=sample.synthetic,
        notes=list(sample.notes),
        warnings=[*warnings, *analyses.warnings],
        warnings_for_estimates=[*sample.warnings, *measured.warnings],
        layout=sample_layout(study, sample.frame, panel),
        sample=sample,
    )


def build_sample(study: Study, folder: Path, allow_missing: bool = False) -> Sample:
    """The study's sample, with any column that only the clustering needs."""
    sample = study.data.sample(folder, allow_missing)
    names = [part for name in Method(cluster=study.cluster).dimensions for part in name.split(":")]
    if missing := [name for name in dict.fromkeys(names) if name not in sample.frame.columns]:
        loaded = user_sample(folder, study.data.source, None, {}, missing).frame
        for name in missing:
            if name not in loaded.columns:
                known = dict.fromkeys([*sample.frame.columns, *loaded.columns])
                raise unknown("column", name, known, "--cluster")
        keys = ["firm", "year"]
        frame = sample.frame.join(loaded[[*keys, *missing]], keys, "left", maintain_order="left")
        return replace(sample, frame=frame)
    return sample


def sample_layout(study: Study, frame: pl.DataFrame, panel: Panel) -> Layout:
    moments = [*study.data.moments.values(), *study.model_moments.values()]
    return Layout.of(frame, panel, moments, Method(cluster=study.cluster).dimensions)


def _with_cutoffs(moment: Definition, on_model: Definition | None) -> Definition:
    """Where the model is cut too, its cut-offs are the quantiles that the data's only estimate."""
    if isinstance(moment, Moment) and isinstance(on_model, Moment) and on_model.tails:
        return moment.with_estimated_cutoffs()
    return moment


def year_shock_warnings(measured: Measured, targets: Sequence[str]) -> list[str]:
    factors = {name: measured.widening.get(name, 1.0) for name in targets}
    if wider := [f"{name} ({x:.1f} times)" for name, x in factors.items() if x >= _WIDER]:
        return [
            f"Clustering by year too would widen the standard error of {', '.join(wider)}, as "
            "when firms share shocks within a year. Use --cluster firm,year."
        ]
    return []


def _computable(
    study: Study, sample: Sample, allow_missing: bool
) -> tuple[dict[str, Definition], dict[str, str]]:
    """The moments that the sample allows, and the items that each skipped one or screen needs."""
    # A skipped variable is reported through the moments that need it.
    skipped = {
        name: items
        for name, items in sample.skipped.items()
        if name in study.data.moments or not name.isidentifier()
    }
    definitions = {}
    for name, moment in study.data.moments.items():
        missing = [sample.skipped[v] for v in moment.variables if v in sample.skipped]
        if allow_missing and not missing:
            missing = [v for v in moment.variables if v not in sample.frame.columns]
        if missing:
            skipped[name] = ", ".join(_distinct_items(missing))
        else:
            definitions[name] = _with_cutoffs(moment, study.model_moments.get(name))
    if skipped and not definitions:
        items = " ".join(_distinct_items(skipped.values()))
        raise InputError(f"No moment can be computed without: {items}. Load those items.")
    return definitions, skipped


def _distinct_items(lists: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(item for items in lists for item in items.split(", ")))


def _weight_matrix(
    study: Study, measured: Measured, targets: list[str]
) -> tuple[np.ndarray | None, list[str]]:
    """The weight matrix, or None and a warning that says why there is none."""
    is_given = not isinstance(study.weights, str | None)
    if not targets or (is_given and len(targets) < len(study.targets)):
        return None, ["There is no weight matrix, since targeted moments were skipped."]
    values = {name: measured.values[name] for name in targets}
    scheme = "optimal" if study.weights is None else study.weights
    try:
        return weight_matrix(scheme, values, measured.covariance_of(targets)), []
    except CollinearMoments as error:
        # Moments that repeat one another are a mistake in the study. Too small a sample, or a
        # variable that never varies in it, still leaves the moments worth seeing.
        if min(measured.clusters.values()) > 2 * len(targets) and len(error.names) > 1:
            raise
        return None, [f"There is no weight matrix. {error}"]
