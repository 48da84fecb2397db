"""Study files: TOML that describes a user's own sample, moments and model."""

import codecs
import math
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.etl.sample import refine_sample, user_sample
from firmfit.etl.sample_builder import Sample
from firmfit.files import check_version
from firmfit.stats.data import checked_statistic
from firmfit.stats.definition import Moment
from firmfit.stats.model import model_variables
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.statistics import Statistic
from firmfit.studies.labels import checked_symbols
from firmfit.studies.model import Model
from firmfit.studies.moment_table import Moments, read_moments
from firmfit.studies.study import Data, Study

Settings = Mapping[str, Any]
FindStudy = Callable[[str, str | None, Settings], Study]  # from its name, variant and options

VERSION = 1
_TEXTS = ("title", "base", "variant", "model")
_TABLES = (
    *("options", "sample", "variables", "moments", "model_moments", "parameters"),
    *("published", "glossary", "symbols", "estimation", "simulation", "first_step"),
)
_SEARCH = ("method", "local", "points", "restarts", "batch", "max_evaluations")
# The other tables' keys are the user's own names.
_TABLE_KEYS = {
    "sample": ("source", "where", "file"),
    "estimation": ("targets", "weights", "cluster", "grid", "constraints", *_SEARCH),
    "simulation": ("firm_years", "years", "exact"),
}
_SOURCES = ("panel", "compustat", "csmar")


def from_file(path: Path, variant: str | None, options: Settings, find_base: FindStudy) -> Study:
    """The study in a TOML file. `find_base` gives the built-in study that it names as `base`."""
    content = read(path)
    try:
        return from_dict(content, variant, options, find_base, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from error


def _check_layout(content: Settings, path: Path) -> None:
    check_version(path, content.get("version", VERSION), VERSION)
    for key, value in content.items():
        if key not in ("version", *_TEXTS, *_TABLES):
            raise unknown("key", key, ("version", *_TEXTS, *_TABLES))
        if key == "model" and (callable(value) or isinstance(value, Path)):
            continue
        if key in _TEXTS and not isinstance(value, str):
            raise InputError(f"`{key}` must be text in quotes, not {value!r}.")
        if key in _TABLES and not isinstance(value, Mapping):
            raise InputError(f"`{key}` must be a table that starts with [{key}].")
    for table, known in _TABLE_KEYS.items():
        for key, value in content.get(table, {}).items():
            if key in ("base", "model") and isinstance(value, str):
                raise InputError(f"`{key}` must stand above the first [table].")
            if key not in known:
                raise unknown("key", key, known, f"[{table}]")


def _published(table: Settings) -> tuple[dict[str, float], dict[str, float]]:
    """The printed moments, and the standard errors of those that have one."""
    values, errors = {}, {}
    for name, entry in table.items():
        parts = entry if isinstance(entry, Mapping) else {"value": entry}
        is_numeric = all(type(x) in (int, float) and math.isfinite(x) for x in parts.values())
        if not (is_numeric and parts.keys() - {"se"} == {"value"} and parts.get("se", 1) > 0):
            raise InputError(
                f"{name} under [published] must be a finite number, or a table such as "
                f"{{ value = 0.1, se = 0.02 }} whose se is positive, not {entry!r}."
            )
        values[name] = parts["value"]
        if "se" in parts:
            errors[name] = parts["se"]
    return values, errors


def from_dict(
    content: Settings,
    variant: str | None,
    options: Settings,
    find_base: FindStudy,
    path: Path = Path("study"),
) -> Study:
    """The study in a dictionary laid out like a study file. Its model lies beside `path`."""
    _check_layout(content, path)
    tables = {name: content.get(name, {}) for name in _TABLES}
    variant, options = variant or content.get("variant"), {**tables["options"], **options}
    moments = read_moments(tables["moments"], path.parent)
    model_moments = read_moments(tables["model_moments"], path.parent)
    if "base" in content:
        study = find_base(content["base"], variant, options)
        data = _refined_data(study.data, tables["sample"], tables["variables"], moments)
    elif variant or options:
        raise InputError("Variants and options belong to a built-in study. Name one as `base`.")
    else:
        data = _user_data(tables["sample"], tables["variables"], moments)
        # A first step's moment is matched by construction.
        targets = [name for name in moments if name not in tables["first_step"].values()]
        study = Study(name="", title="", data=data, targets=targets)
    if not data.moments and not tables["published"]:
        raise InputError("There are no moments. Define them under [moments], or name a `base`.")

    # A paper's printed figure does not apply to a moment that the file defines anew.
    printed_data = {name: x for name, x in study.printed.data.items() if name not in moments}
    kept_covariance = {n: x for n, x in study.printed.data_covariance.items() if n in printed_data}
    published, published_errors = _published(tables["published"])
    printed = replace(
        study.printed,
        data=printed_data | published,
        data_errors=published_errors,
        data_covariance={} if published else kept_covariance,
        short_search=None if published else study.printed.short_search,
        model={n: x for n, x in study.printed.model.items() if n not in moments | model_moments},
    )
    if "model" in content:
        given = content["model"]
        model = (
            Model.from_object(given) if callable(given) else Model.from_file(path.parent / given)
        )
        study = replace(study, model=model, values={}, bounds={}, ties={}, prices={})
        printed = replace(printed, model={}, parameters={}, standard_errors={}, aggregates={})
        printed = replace(printed, short_search=None)
    estimation = tables["estimation"]
    where, file = tables["sample"].get("where"), _sample_file(tables["sample"], path.parent)
    # Nor does its description apply to a moment or a variable that the file defines anew.
    redefined = {*moments, *tables["variables"]}
    glossary = {name: text for name, text in study.glossary.items() if name not in redefined}
    glossary |= {name: str(text) for name, text in tables["glossary"].items()}
    for name in tables["symbols"]:
        if name not in (parameters := study.require_model().defaults):
            raise unknown("parameter", name, parameters, "[symbols]")
    study = replace(
        study,
        name=path.stem,
        title=content.get("title", study.title or path.stem),
        data=replace(data, where=where, variables=tables["variables"], file=file),
        printed=printed,
        glossary=glossary,
        symbols={**study.symbols, **checked_symbols(tables["symbols"])},
        model_moments={**study.model_moments, **moments, **model_moments},
        targets=estimation.get("targets", study.targets or list(tables["published"])),
        weights=estimation.get("weights"),
        cluster=estimation.get("cluster", study.cluster),
        constraints=estimation.get("constraints", study.constraints),
        grid=estimation.get("grid", study.grid),
        finish_on_fine="grid" not in estimation,
        search=replace(study.search, **{k: estimation[k] for k in _SEARCH if k in estimation}),
        simulation=replace(study.simulation, **tables["simulation"]),
    )
    return _with_first_step(study.with_parameters(tables["parameters"]), tables["first_step"])


def _with_first_step(study: Study, table: Settings) -> Study:
    """Each parameter in `table` is set to a moment of the data, and is not searched for."""
    if not table:
        return study
    model, data = study.require_model(), study.data
    for parameter, moment in table.items():
        if parameter not in model.defaults:
            raise unknown("parameter", parameter, model.defaults, "[first_step]")
        if not isinstance(moment, str) or moment not in data.moments:
            raise unknown("moment", moment, data.moments, "[first_step]")
        if parameter in study.ties or (
            parameter in study.bounds and parameter in study.set_by_user
        ):
            raise InputError(
                f"{parameter} is under [first_step], and has bounds or a tie under [parameters]. "
                "Remove one of the two."
            )

    def first_step(panel: Panel, analyses: Analyses) -> dict[str, Statistic]:
        inherited = data.first_step(panel, analyses) if data.first_step else {}
        own = {p: checked_statistic(m, data.moments[m], panel) for p, m in table.items()}
        return {**inherited, **own}

    return replace(
        study,
        data=replace(data, first_step=first_step, first_step_moments=dict(table)),
        bounds={name: bounds for name, bounds in study.bounds.items() if name not in table},
        set_by_user=study.set_by_user - table.keys(),
    )


def _sample_file(sample: Settings, folder: Path) -> Path | None:
    if not isinstance(file := sample.get("file"), str | Path | None):
        raise InputError(f"`file` under [sample] must be a path in quotes, not {file!r}.")
    return None if file is None else folder / file


def on_simulated_panel(study: Study, columns: Collection[str]) -> Study:
    """The study for a panel from `simulate`, if `columns` are those of one.

    Such a panel has the model's variables already, so no screen or SQL has to build them.
    """
    data, known = study.data, study.model_moments
    moments = {n: m for n, m in known.items() if set(model_variables(m)) <= set(columns)}
    has_keys = {"firm", "year", "synthetic"} <= set(columns)
    reads_it_as_it_is = data.source == "panel" and not (data.variables or data.options)
    if reads_it_as_it_is or not (has_keys and set(study.targets) <= set(moments)):
        return study
    for name, moment in moments.items():
        if isinstance(moment, Moment):  # the model's firms have no industries or regions
            effects = [[p for p in x.split(":") if p in ("firm", "year")] for x in moment.absorb]
            absorb = list(dict.fromkeys(":".join(parts) for parts in effects if parts))
            moments[name] = replace(moment, absorb=absorb)
    panel = replace(_user_data({}, {}, moments), options=data.options)
    study = replace(study, data=panel, model_moments={**known, **moments}, data_caveats=())
    return _with_first_step(study, data.first_step_moments)


def _user_data(sample: Settings, variables: Settings, moments: Moments) -> Data:
    source = sample.get("source", "panel")
    if source not in _SOURCES:
        raise unknown("source", source, _SOURCES, "[sample]")
    columns = [name for moment in moments.values() for name in moment.variables]

    def build(folder: Path, allow_missing: bool) -> Sample:
        return user_sample(folder, source, sample.get("where"), variables, columns)

    return Data(source, build, moments)


def _refined_data(base: Data, sample: Settings, variables: Settings, moments: Moments) -> Data:
    source = sample.get("source", base.source)
    if source != base.source and not (source == "panel" and base.from_panel):
        raise InputError(f"The base study reads {base.source}. Remove `source`, or `base`.")

    def build(folder: Path, allow_missing: bool) -> Sample:
        if source != base.source and base.from_panel:
            return base.from_panel(folder, sample.get("where"), variables)
        return refine_sample(base.sample(folder, allow_missing), sample.get("where"), variables)

    return replace(base, source=source, sample=build, moments={**base.moments, **moments})
