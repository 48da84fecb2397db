"""The stage that loads raw files into clean tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.etl import load as loaders
from firmfit.etl import store
from firmfit.files import sha256
from firmfit.pipeline import deferred_columns
from firmfit.pipeline.cache import StageCache, Stored

_OPTIONS = {
    "compustat": (),
    "csmar": ("asset_classes",),
    "panel": ("firm", "year"),
    "series": ("name", "time", "period", "region", "value", "chain", "rates"),
}
_REQUIRED = {"panel": ("firm", "year"), "series": ("name",)}


def load(kind: str, source: Any, folder: Path, options: Mapping[str, Any]) -> loaders.LoadResult:
    """Check the options for this kind of table, and call its loader."""
    if kind not in _OPTIONS:
        raise unknown("kind of table", kind, _OPTIONS)
    for_reading = [field.name for field in fields(loaders.ReadOptions)]
    for name in options:
        if name not in (*_OPTIONS[kind], *for_reading):
            raise unknown("option", name, (*_OPTIONS[kind], *for_reading), f"load({kind!r})")
    if missing := [f"{name}=..." for name in _REQUIRED.get(kind, ()) if name not in options]:
        raise InputError(f"load({kind!r}) needs {' and '.join(missing)}.")
    rest = dict(options)
    reading = loaders.ReadOptions(**{name: rest.pop(name) for name in for_reading if name in rest})
    if kind == "series":
        return loaders.load_series(rest.pop("name"), source, folder, **rest, options=reading)
    loader = getattr(loaders, f"load_{kind}")
    result: loaders.LoadResult = loader(source, folder, **rest, options=reading)
    deferred_columns.forget(folder, kind)
    return result


@dataclass(frozen=True)
class RawFiles:
    """Files that load together, with the arguments of `load`."""

    kind: str
    paths: Sequence[str | Path]
    options: Mapping[str, Any]
    defers: bool = False  # whether the columns that are left out should load once they are needed

    @property
    def table(self) -> str:
        return f"series_{self.options['name']}" if self.kind == "series" else self.kind

    def load(self, folder: Path) -> loaders.LoadResult:
        result = load(self.kind, self.paths, folder, self.options)
        if self.defers and result.left_out:
            deferred_columns.record(folder, self.kind, self.paths, result.left_out)
        return result


def load_deferred(kind: str, folder: Path, needed: Collection[str]) -> None:
    """Load all columns, if an earlier run left any of the `needed` ones in the raw files."""
    if paths := deferred_columns.paths_to_load(folder, kind, needed):
        load(kind, paths, folder, {})


def load_if_changed(raw: RawFiles, folder: Path, cache: StageCache) -> Stored:
    """Load, unless the raw files and their clean tables are as they were.

    Returns the table's name, the load's warnings and its dropped rows by reason.
    """

    def compute() -> Stored:
        cache.progress.stage(f"Loading {raw.options.get('name', raw.kind)}")
        result = raw.load(folder)
        return {
            "table": raw.table,
            "warnings": result.warnings,
            "dropped": result.dropped,
            "written": {str(path): sha256(path) for path in result.paths},
        }

    def is_unchanged(stored: Stored) -> bool:
        written = {Path(name): digest for name, digest in stored["written"].items()}
        return all(path.is_file() and sha256(path) == digest for path, digest in written.items())

    files = [file for path in map(Path, raw.paths) for file in (path, *sorted(path.rglob("*")))]
    try:
        hashes = [(str(file), sha256(file) if file.is_file() else None) for file in files]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check it.") from error
    inputs = [str(store.clean_path(folder, raw.table).resolve()), raw.options, raw.defers, hashes]
    return cache.run(f"load-{raw.table}", inputs, compute, is_unchanged)


def refuse_real_data(folder: Path, except_for: Sequence[str] = ()) -> None:
    """Synthetic figures must never take the place of a user's own clean tables."""
    for path in (folder / "clean").glob("*.parquet"):
        if path.stem not in except_for and not store.is_synthetic(folder, path.stem):
            raise InputError(
                f"{path} holds real data, which the synthetic data would replace. Give another "
                "folder with --data."
            )
