"""What the public functions share: opening a study with the caller's changes, and its data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from firmfit.estimation.search import Search
from firmfit.papers import catalog
from firmfit.pipeline import deferred_columns
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.load import RawFiles, load, load_deferred
from firmfit.studies import study_file
from firmfit.studies.study import Study

Location = str | Path
StudyLike = str | Path | Mapping[str, Any]
Settings = Mapping[str, Any] | None


def open_study(
    source: StudyLike,
    variant: str | None = None,
    options: Settings = None,
    parameters: Settings = None,
    *,
    seed: int = 0,
    search: Settings = None,
    data: Any = None,
    published: bool = False,
    **fields: Any,
) -> Study:
    """From a paper's name, a study file or a dictionary. A field given as None is left as is."""
    if isinstance(source, Mapping):
        study = study_file.from_dict(source, variant, options or {}, catalog.built_in)
    elif str(source) not in catalog.PAPERS and (Path(source).is_file() or Path(source).suffix):
        study = study_file.from_file(Path(source), variant, options or {}, catalog.built_in)
    else:
        study = catalog.built_in(str(source), variant, options)
    if published and study.printed.short_search and not search and study.search == Search():
        study = replace(study, search=study.printed.short_search, finish_on_fine=False)
    study = replace(
        study,
        simulation=replace(study.simulation, seed=seed),
        search=study.search.changed(search or {}),
        finish_on_fine=study.finish_on_fine and fields.get("grid") is None,
        **{name: value for name, value in fields.items() if value is not None},
    )
    if hasattr(data, "collect_schema") or hasattr(data, "columns"):
        columns = data.collect_schema() if hasattr(data, "collect_schema") else data.columns
        study = study_file.on_simulated_panel(study, list(columns))
    return study.with_parameters(parameters or {})


def open_estimate(estimate: Any) -> Estimate:
    return Estimate.read(estimate) if isinstance(estimate, str | Path) else estimate


@contextmanager
def data_folder(data: Any, study: Study, paths: object = ()) -> Iterator[Path]:
    """`data` as a folder of clean tables. A frame is loaded into one that lasts for the block.

    So is the study's own file, unless the caller names a folder, or `paths` to load.
    """
    if isinstance(data, str | Path) and str(data) == "data" and study.data.file and not paths:
        data = study.data.file
    elif isinstance(data, str | Path):
        if data and not paths:
            load_deferred(study.data.source, Path(data), study.columns_read())
        yield Path(data)
        return
    keys = {"firm": "firm", "year": "year"} if study.data.source == "panel" else {}
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        load(study.data.source, data, Path(folder), keys)
        yield Path(folder)


def raw_files(
    study: Study,
    paths: Location | Sequence[Location],
    series: Mapping[str, Location] | None,
    firm: str,
    year: str,
    only_needed: bool,
) -> list[RawFiles]:
    """The large table comes first: writing it hides the wait for pandera's import."""
    paths = [paths] if isinstance(paths, str | Path) else list(paths)
    keys: dict[str, Any] = {"firm": firm, "year": year} if study.data.source == "panel" else {}
    defers = not (only_needed or keys) and deferred_columns.is_large(paths)
    if only_needed or defers:
        keys["only"] = sorted(study.columns_read())
    prices = [RawFiles("series", [path], {"name": name}) for name, path in (series or {}).items()]
    return [RawFiles(study.data.source, paths, keys, defers), *prices] if paths else prices
