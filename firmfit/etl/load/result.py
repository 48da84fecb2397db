"""The log that a load keeps as it runs, and the result that it returns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read import SourceTables
from firmfit.etl.read.numbers import parse_text
from firmfit.etl.read.table import RawTable
from firmfit.etl.store import (
    CleanTable,
    Uncovered,
    clean_path,
    has_clean,
    is_synthetic,
    write_clean,
)
from firmfit.results import Result
from firmfit.schemas.contracts import KEYS, kind_of
from firmfit.tables import Table

_MAX_PRINTED_ROWS = 60
# Tables that a sample joins, though each can be loaded without the other.
_JOINED_WITH = {
    "compustat": "total_q",
    "total_q": "compustat",
    "csmar": "csmar_fixed_assets",
    "csmar_fixed_assets": "csmar",
}


@dataclass(frozen=True, repr=False)
class LoadResult(Result):
    """What a load wrote. `rows`, `firms`, `years` and `coverage` describe its first table."""

    table: str
    rows: int
    firms: int
    years: tuple[int, int]
    dropped: dict[str, int]  # rows, by reason
    coverage: dict[str, float]  # the share of each column that is filled
    inputs: dict[str, str]  # each file's SHA-256
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    paths: tuple[Path, ...]
    synthetic: bool
    labels: Mapping[str, str]
    asset_classes: Table | None = None

    def heading(self) -> str:
        unit = "region" if kind_of(self.table) == "series" else "firm"
        plural = "" if self.firms == 1 else "s"
        return (
            f"Loaded {'SYNTHETIC ' if self.synthetic else ''}{self.table}: {self.rows:,} rows, "
            f"{self.firms:,} {unit}{plural}, {self.years[0]}-{self.years[1]}"
        )

    def tables(self) -> list[Table]:
        dropped = list(self.dropped.items()) or [("none", 0)]
        tables = [self._coverage_table(), Table("Dropped", ("reason", "rows"), dropped)]
        if classes := self.asset_classes:
            shown = classes.rows[:_MAX_PRINTED_ROWS]
            tables.append(Table(classes.title, classes.columns, shown, classes.note))
        if self.notes:
            tables.append(Table("Notes", ("note",), [(note,) for note in self.notes]))
        return [*tables, Table("Written", ("file",), [(str(path),) for path in self.paths])]

    def _coverage_table(self) -> Table:
        names = list(self.coverage)
        note = ""
        if len(names) > _MAX_PRINTED_ROWS:
            names = sorted(names, key=lambda name: name not in self.labels)[:_MAX_PRINTED_ROWS]
            rest = [share for name, share in self.coverage.items() if name not in names]
            note = f"{len(rest):,} more columns, {rest.count(0):,} of them empty: see --json."
        percents = [(name, 100 * self.coverage[name]) for name in names]
        if not self.labels:
            return Table("Coverage", ("item", "% filled"), percents, note)
        rows = [(name, self.labels.get(name, ""), percent) for name, percent in percents]
        return Table("Coverage", ("item", "label", "% filled"), rows, note)

    def to_dict(self) -> dict[str, Any]:
        result = {
            "table": self.table,
            "rows": self.rows,
            "firms": self.firms,
            "years": list(self.years),
            "dropped": self.dropped,
            "coverage": self.coverage,
            "inputs": self.inputs,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "paths": [str(path) for path in self.paths],
            "synthetic": self.synthetic,
        }
        if self.asset_classes and self.asset_classes.rows:
            result["asset_classes"] = {name: kind for name, kind, _ in self.asset_classes.rows}
        return result


class LoadLog:
    """Counts the rows that a load drops, collects its messages, and stores its tables."""

    def __init__(self, source: SourceTables) -> None:
        self.source = source
        self.synthetic = _pop_synthetic_column(source.tables)
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.prefers_last = any(table.layout.options.prefer for table in source.tables)
        self.replaced: Counter[str] = Counter()  # values that gave way to later ones, by column
        # The items that a file lacks rows for, by the working column that marks those rows.
        self.uncovered: dict[str, list[str]] = {}

    def drop(self, frame: pl.DataFrame, unwanted: Mapping[str, pl.Expr]) -> pl.DataFrame:
        """Drop the `unwanted` rows, given by reason. Each counts under the first that applies."""
        kept = pl.repeat(True, frame.height, eager=True)
        for reason, condition in unwanted.items():
            marked = kept & frame.select(condition.fill_null(False)).to_series()
            self.dropped[reason] += int(marked.sum())
            kept &= ~marked
        return frame if kept.all() else frame.filter(kept)

    def store(
        self, data: Path, frames: Mapping[str, pl.DataFrame], labels: Mapping[str, str]
    ) -> LoadResult:
        """Write `frames` as clean tables, by name, and report on the whole load."""
        tables, inputs = self.source.tables, self.source.inputs
        counts = sum((table.dropped for table in tables), self.dropped)
        dropped = {reason: count for reason, count in sorted(counts.items()) if count}
        for name, frame in frames.items():
            if frame.is_empty():
                reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
                cause = f"dropped: {reasons}" if dropped else "it has only a header"
                raise InputError(
                    f"{', '.join(inputs)} gives no rows for {name} ({cause}). Check the download."
                )
        if self.source.skipped_files:
            self.notes.append(f"Not tables, so not read: {first_ten(self.source.skipped_files)}.")
        if others := [other.name for other in self.source.other_tables]:
            self.warnings.append(f"Not loaded, as key columns are missing: {first_ten(others)}.")
        if any(table.layout.options.only is not None for table in tables):
            self.notes.append("With --only-needed, the columns that no study uses were left out.")
        if self.replaced:
            self.notes.append(
                f"--prefer last replaced {self.replaced.total():,} values of "
                f"{first_ten(list(self.replaced))} by later ones."
            )
        uncovered = {name: self._uncovered_rows(frame) for name, frame in frames.items()}
        frames = {name: x.drop(self.uncovered, strict=False) for name, x in frames.items()}
        self._check_earlier_tables(data, frames)
        all_notes = [note for table in tables for note in table.notes] + self.notes
        all_warnings = [warning for table in tables for warning in table.warnings] + self.warnings
        notes = tuple(dict.fromkeys(all_notes))
        clean = {
            name: CleanTable(frames[name], inputs, notes, self.synthetic, uncovered[name])
            for name in frames
        }
        paths = write_clean(data, clean)
        name, frame = next(iter(frames.items()))
        unit, year = KEYS[kind_of(name)]
        years = frame[year].unique().sort()
        return LoadResult(
            table=name,
            rows=frame.height,
            firms=frame[unit].n_unique(),
            years=(years[0], years[-1]),
            dropped=dropped,
            coverage={cells.name: cells.count() / frame.height for cells in frame.drop(unit, year)},
            inputs=inputs,
            notes=notes,
            warnings=tuple(dict.fromkeys(all_warnings)),
            paths=tuple(paths),
            synthetic=self.synthetic,
            labels=labels,
        )

    def _uncovered_rows(self, frame: pl.DataFrame) -> list[Uncovered]:
        markers = [name for name in self.uncovered if name in frame and frame[name].any()]
        return [Uncovered(self.uncovered[name], frame[name]) for name in markers]

    def _check_earlier_tables(self, data: Path, frames: Mapping[str, pl.DataFrame]) -> None:
        """Warn of an earlier table that samples join to these. Refuse to mix real and synthetic."""
        for name in map(_JOINED_WITH.get, frames):
            if name is None or name in frames or not has_clean(data, name):
                continue
            if is_synthetic(data, name) != self.synthetic:
                new, old = ("synthetic", "real") if self.synthetic else ("real", "synthetic")
                raise InputError(
                    f"This input is {new}, but {clean_path(data, name)}, which samples join to "
                    f"it, is {old}. Delete that file, or load into another folder with --data."
                )
            self.warnings.append(f"{clean_path(data, name)} is from an earlier load, and stays.")


def first_ten(names: list[str], separator: str = ", ") -> str:
    more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    return separator.join(names[:10]) + more


def _pop_synthetic_column(tables: list[RawTable]) -> bool:
    """Remove the column `synthetic`, and return whether it marks the rows. All must agree."""
    example_table: dict[bool, str] = {}
    for table in tables:
        column = next((name for name in table.columns if name.lower() == "synthetic"), None)
        if column is None:
            example_table[False] = table.name
            continue
        for marked in parse_text(table, column).is_not_null().unique():
            example_table[marked] = table.name
        table.frame = table.frame.drop(column)
    if len(example_table) > 1:
        raise InputError(
            f"{example_table[True]} has rows marked synthetic, and {example_table[False]} has rows "
            "that are not. Load synthetic and real data separately, into different --data folders."
        )
    return True in example_table
