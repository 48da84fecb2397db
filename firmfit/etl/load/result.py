"""The log that a load keeps as it runs, and the result that it returns."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from threading import Thread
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
    write_batches,
)
from firmfit.results import Result
from firmfit.schemas.contracts import KEYS, kind_of
from firmfit.tables import Table

_MAX_PRINTED_ROWS = 60
_MANY_ROWS = 200_000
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
    left_out: tuple[str, ...] = ()  # the columns that were not asked for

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
        if sum(table.frame.height for table in source.tables) > _MANY_ROWS:
            # The steps up to the contract's check take seconds, and leave a core idle.
            Thread(target=import_module, args=["pandera.polars"]).start()
        self.synthetic = _pop_synthetic_column(source.tables)
        self.dropped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.prefers_last = any(table.layout.options.prefer for table in source.tables)
        self.replaced: Counter[str] = Counter()  # values that gave way to later ones, by column
        # The working column that marks the rows which a file lacks, by that file's items.
        self.uncovered: dict[tuple[str, ...], str] = {}
        self._counts: dict[str, list[int]] = {}
        self._types: dict[str, pl.DataType] = {}

    def compare_types(self, types: Mapping[str, pl.DataType]) -> None:
        """Warn of a file's columns that have another type in an earlier file."""
        for name, kind in types.items():
            if {self._types.setdefault(name, kind), kind} == {pl.Float64(), pl.String()}:
                self.warnings.append(
                    f"Column {name!r} holds numbers in one file and text in another. It is kept as "
                    "text, in which a number such as 1.10 has become 1.1. To keep every spelling, "
                    "name it with --text."
                )

    def note_counts(self, template: str, *counts: int) -> None:
        """Add to the counts in a note. A large table's are taken a few firms at a time."""
        earlier = self._counts.get(template, [0] * len(counts))
        self._counts[template] = [sum(pair) for pair in zip(earlier, counts, strict=True)]

    def drop(self, frame: pl.DataFrame, unwanted: Mapping[str, pl.Expr]) -> pl.DataFrame:
        """Drop the `unwanted` rows, given by reason. Each counts under the first that applies."""
        kept = pl.repeat(True, frame.height, eager=True)
        for reason, condition in unwanted.items():
            marked = kept & frame.select(condition.fill_null(False)).to_series()
            self.dropped[reason] += int(marked.sum())
            kept &= ~marked
        return frame if kept.all() else frame.filter(kept)

    def store(
        self,
        data: Path,
        tables: Mapping[str, pl.DataFrame | Iterator[pl.DataFrame]],
        labels: Mapping[str, str],
    ) -> LoadResult:
        """Write clean tables, by name, and report on the whole load.

        A table is a frame, or frames for one range of firms after another.
        """
        if self.source.skipped_files:
            self.notes.append(f"Not tables, so not read: {first_ten(self.source.skipped_files)}.")
        if others := [other.name for other in self.source.other_tables]:
            self.warnings.append(f"Not loaded, as key columns are missing: {first_ten(others)}.")
        if any(table.layout.options.only is not None for table in self.source.tables):
            self.notes.append("Only the columns that the studies use were loaded and checked.")
        self._check_earlier_tables(data, tables)
        written = {name: _Written(name, self, table) for name, table in tables.items()}
        paths = write_batches(data, {name: (x.batches, x.describe) for name, x in written.items()})
        name, first = next(iter(written.items()))
        firms, years = first.keys()
        left_out = [name for table in self.source.tables for name in table.left_out]
        all_warnings = [warning for table in self.source.tables for warning in table.warnings]
        return LoadResult(
            table=name,
            rows=len(firms),
            firms=firms.n_unique(),
            years=tuple(years.unique().sort().gather([0, -1])),
            dropped=self.all_dropped(),
            coverage={column: count / len(firms) for column, count in first.filled.items()},
            inputs=self.source.inputs,
            notes=self.all_notes(),
            warnings=tuple(dict.fromkeys(all_warnings + self.warnings)),
            paths=tuple(paths),
            synthetic=self.synthetic,
            labels=labels,
            left_out=tuple(dict.fromkeys(left_out)),
        )

    def all_dropped(self) -> dict[str, int]:
        counts = sum((table.dropped for table in self.source.tables), self.dropped)
        return {reason: count for reason, count in sorted(counts.items()) if count}

    def all_notes(self) -> tuple[str, ...]:
        notes = [note for table in self.source.tables for note in table.notes] + self.notes
        notes += [template.format(*counts) for template, counts in self._counts.items()]
        if self.replaced:
            notes.append(
                f"--prefer last replaced {self.replaced.total():,} values of "
                f"{first_ten(list(self.replaced))} by later ones."
            )
        return tuple(dict.fromkeys(notes))

    def _check_earlier_tables(self, data: Path, names: Collection[str]) -> None:
        """Warn of an earlier table that samples join to these. Refuse to mix real and synthetic."""
        for name in map(_JOINED_WITH.get, names):
            if name is None or name in names or not has_clean(data, name):
                continue
            if is_synthetic(data, name) != self.synthetic:
                new, old = ("synthetic", "real") if self.synthetic else ("real", "synthetic")
                raise InputError(
                    f"This input is {new}, but {clean_path(data, name)}, which samples join to "
                    f"it, is {old}. Delete that file, or load into another folder with --data."
                )
            self.warnings.append(f"{clean_path(data, name)} is from an earlier load, and stays.")


class _Written:
    """Passes a table's frames on to be written, and keeps what the report and metadata need."""

    def __init__(
        self, name: str, log: LoadLog, table: pl.DataFrame | Iterator[pl.DataFrame]
    ) -> None:
        self._name, self._log, self._keys = name, log, KEYS[kind_of(name)]
        self._keys_and_markers: list[pl.DataFrame] = []
        self.filled: Counter[str] = Counter()
        self.batches = self._pass_on([table] if isinstance(table, pl.DataFrame) else table)

    def _pass_on(self, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for frame in frames:
            markers = [name for name in self._log.uncovered.values() if name in frame]
            self._keys_and_markers.append(frame[[*self._keys, *markers]])
            frame = frame.drop(markers)
            self.filled.update({cells.name: cells.count() for cells in frame.drop(self._keys)})
            if frame.is_empty():
                reasons = "; ".join(
                    f"{x}: {count:,}" for x, count in self._log.all_dropped().items()
                )
                cause = f"dropped: {reasons}" if reasons else "it has only a header"
                raise InputError(
                    f"{', '.join(self._log.source.inputs)} gives no rows for {self._name} "
                    f"({cause}). Check the download."
                )
            yield frame

    def keys(self) -> pl.DataFrame:
        return pl.concat(self._keys_and_markers)[list(self._keys)]

    def describe(self) -> CleanTable:
        log, frame = self._log, pl.concat(self._keys_and_markers)
        uncovered = [
            Uncovered(list(items), frame[marker])
            for items, marker in log.uncovered.items()
            if marker in frame and frame[marker].any()
        ]
        return CleanTable(self.keys(), log.source.inputs, log.all_notes(), log.synthetic, uncovered)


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
