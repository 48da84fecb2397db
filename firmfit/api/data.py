"""Loading real and synthetic extracts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.etl.load import LoadResult
from firmfit.pipeline import load as stage


def load(
    kind: str,
    source: Any,
    *,
    data: str | Path = "data",
    only_needed: bool = False,
    studies: Sequence[Any] = (),
    **options: Any,
) -> LoadResult:
    """Check a download and store it as a clean table.

    kind: "compustat", "csmar", "panel" or "series".
    source: files, archives or folders, or a polars or pandas frame.
    data: the folder whose subfolder `clean` gets the table.
    only_needed, studies: keep only the columns that these studies use; by default every built-in
        one on that vendor's data.
    options: a panel needs `firm` and `year`, its key columns. A series needs its `name`, and takes
        the columns `time`, `period`, `region` and `value`, `chain` if the previous year is 100,
        and `rates` for percent changes. CSMAR takes `asset_classes`. For any kind, `encoding`,
        `decimal`, `dates`, `sheet`, `text` and `blank` settle what a file's content leaves open,
        `rename` maps headers to the names that they mean, and prefer="last" settles rows that
        disagree.
    """
    if studies and not only_needed:
        raise InputError("--study says which columns to keep. Give --only-needed with it.")
    if only_needed:
        options["only"] = _columns_needed(kind, studies)
    return stage.load(kind, source, Path(data), options)


def _columns_needed(kind: str, studies: Sequence[Any]) -> list[str]:
    from firmfit.api.common import open_study  # a plain load need not wait for the studies
    from firmfit.papers.catalog import PAPERS

    named = [studies] if isinstance(studies, str | Path | Mapping) else studies
    opened = [study for study in map(open_study, named or PAPERS) if study.data.source == kind]
    if not opened or len(opened) < len(named):
        raise InputError(
            f"--only-needed needs studies that read {kind} data. Name them with --study."
        )
    return sorted({name for study in opened for name in study.columns_read()})


def synthetic(vendor: str, *, data: str | Path = "data", seed: int = 0) -> LoadResult:
    """Write a made-up extract with its price series, and load them.

    vendor: "compustat" or "csmar".
    data: the folder for the raw files and the clean tables. One with real data is refused.
    seed: of the random draws.
    """
    from firmfit.synthetic_data import write_compustat, write_csmar  # `load` needs no NumPy

    writers = {"compustat": write_compustat, "csmar": write_csmar}
    if vendor not in writers:
        raise unknown("vendor", vendor, writers)
    stage.refuse_real_data(Path(data), except_for=["panel"])
    table, *series = writers[vendor](Path(data) / "raw" / f"synthetic_{vendor}", seed=seed)
    result = load(vendor, table.paths, data=data)
    for extract in series:
        load("series", extract.paths, data=data, name=extract.name)
    return result
