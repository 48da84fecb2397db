"""Finds where a target is not the same statistic on the data and on the model, and says so."""

from collections.abc import Iterator
from dataclasses import replace

from firmfit.models.engine.solution import Economy
from firmfit.pipeline.moments import year_shock_warnings
from firmfit.pipeline.moments_file import DataMoments, has_fixed_cutoffs
from firmfit.stats.definition import CustomMoment, Definition, Moment
from firmfit.studies.model import Outcome
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study

Differences = dict[str, dict[str, float]]
_TRIMMED_IN_DATA = (
    "the data are trimmed and the model is not, which changes the moment by more than its standard "
    "error (see the table Trimming). That is right if the tails are errors in the data. Otherwise "
    "trim both or neither."
)


def trimming_differences(
    study: Study, data: DataMoments, function: MomentFunction, outcome: Outcome
) -> Differences:
    """For each target that is trimmed in the data alone, what trimming would do to the model's."""
    trimmed: dict[str, Definition] = {}
    for name in study.targets:
        on_data, on_model = study.data.moments.get(name), study.model_moments.get(name)
        if on_data is None or on_model is None or not _is_cut(on_data) or _is_cut(on_model):
            continue
        trimmed[name] = on_data
        if isinstance(on_data, Moment) and isinstance(on_model, Moment):
            trimmed[name] = replace(on_model, trim=on_data.trim, winsorize=on_data.winsorize)
    if not trimmed or not isinstance(outcome, Economy):
        return {}
    before = function.measure(outcome).values
    after = replace(function, definitions=trimmed).measure_available(outcome).values
    differences = {}
    for name in after.keys() & before.keys():
        difference, se = after[name] - before[name], data.errors[name]
        differences[name] = {"difference": difference, "in_standard_errors": difference / se}
    return {name: differences[name] for name in study.targets if name in differences}


def _is_cut(moment: Definition) -> bool:
    return bool(moment.trim if isinstance(moment, CustomMoment) else moment.tails)


def data_warnings(
    study: Study, data: DataMoments, outcome: Outcome, trimming: Differences
) -> list[str]:
    """Every warning that an estimate takes from its data."""
    warnings = [*study.data_caveats, *data.warnings_for_estimates]
    if not data.synthetic:
        warnings += year_shock_warnings(data.measured, study.targets)
    if changed := [f"{n} = {x}" for n, x in data.options.items() if study.data.options.get(n) != x]:
        warnings.append(f"The moments were computed with other options: {', '.join(changed)}.")
    if study.data.first_step and not data.first_step:
        warnings.append(
            "The first step on the data gave no estimate, so its parameters are not estimated from "
            "this sample: they keep the study's values, or those of --set. `firmfit moments` says "
            "why."
        )
    if screens := [what for what in data.skipped if not what.isidentifier()]:
        warnings.append(f"These screens were skipped, as items are missing: {'; '.join(screens)}.")
    by_message: dict[str, list[str]] = {}
    for name in study.targets:
        if name in trimming and abs(trimming[name]["in_standard_errors"]) > 1:
            by_message.setdefault(_TRIMMED_IN_DATA, []).append(name)
        if isinstance(outcome, Economy):
            for message in _differences(name, study, data, outcome):
                by_message.setdefault(message, []).append(name)
    return warnings + [f"{', '.join(names)}: {message}" for message, names in by_message.items()]


def _differences(name: str, study: Study, data: DataMoments, economy: Economy) -> Iterator[str]:
    on_model, on_data = study.model_moments[name], data.definitions[name]
    if has_fixed_cutoffs(on_data) and _is_cut(on_model):
        yield (
            "data and model are both trimmed, but the standard error takes the cut-offs as known, "
            'so it is too small. Remove cutoffs = "fixed", or compute the moments again.'
        )
    data_pattern = data.measured.patterns.get(name)
    model_pattern = study.simulation.pattern_of(name, on_model)
    if data_pattern and data_pattern != model_pattern and on_data["stat"] != "mean":
        lost = list(data_pattern.groups)
        if not (model_pattern and model_pattern.firm_effects):
            lost += data_pattern.firm_effects
        if lost:
            yield (
                f"the data are net of effects of {' and '.join(lost)}, and the model is not. Give "
                "it the same `absorb` under [model_moments]."
            )
    if (
        model_pattern
        and economy.has_entry
        and (model_pattern.firm_effects or model_pattern.is_custom)
    ):
        yield (
            "the model's firms also exit, so they are seen for fewer years than the data's. "
            "Prefer a statistic that does not depend on that, such as han_phillips."
        )
