"""What a load did: the account that it keeps on the way, and the result that it returns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read import Reading
from firmfit.etl.read.numbers import texts
from firmfit.etl.store import CleanTable, clean_path, has_clean, is_synthetic, write_clean
from firmfit.schemas.contracts import KEYS, kind_of
from firmfit.tables import Result, Table

_COVERAGE_LINES = 60
# Tables that a sample joins, though each can be loaded without the other.
_PARTNERS = {
    "compustat": "total_q",
    "total_q": "compustat",
    "csmar": "csmar_fixed_assets",
    "csmar_fixed_assets": "csmar",
}


@dataclass(frozen=True, repr=False)
class LoadResult(Result):
    """`rows`, `firms`, `years` and `coverage` are those of the first table written."""

    table: str
    rows: int
    firms: int
    years: tuple[int, int]
    dropped: dict[str, int]
    coverage: dict[str, float]
    inputs: dict[str, str]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    paths: tuple[Path, ...]
    synthetic: bool
    labels: Mapping[str, str]
    asset_classes: Table | None = None

    def heading(self) -> str:
        unit = "region" if kind_of(self.table) == "series" else "firm"
        return (
            f"Loaded {'SYNTHETIC ' if self.synthetic else ''}{self.table}: {self.rows:,} rows, "
            f"{self.firms:,} {unit}{'s' * (self.firms != 1)}, {self.years[0]}-{self.years[1]}"
        )

    def tables(self) -> list[Table]:
        dropped = list(self.dropped.items()) or [("none", 0)]
        tables = [self._coverage(), Table("Dropped", ("reason", "rows"), dropped)]
        if classes := self.asset_classes:
            shown = classes.rows[:_COVERAGE_LINES]
            tables.append(Table(classes.title, classes.columns, shown, classes.note))
        if self.notes:
            tables.append(Table("Notes", ("note",), [(note,) for note in self.notes]))
        return [*tables, Table("Written", ("file",), [(str(path),) for path in self.paths])]

    def _coverage(self) -> Table:
        names = list(self.coverage)
        note = ""
        if len(names) > _COVERAGE_LINES:
            names = sorted(names, key=lambda name: name not in self.labels)[:_COVERAGE_LINES]
            rest = [share for name, share in self.coverage.items() if name not in names]
            note = f"{len(rest):,} more columns, {rest.count(0):,} of them empty: see --json."
        rows = [(name, self.labels.get(name, ""), 100 * self.coverage[name]) for name in names]
        if not self.labels:
            return Table("Coverage", ("item", "% filled"), [row[::2] for row in rows], note)
        return Table("Coverage", ("item", "label", "% filled"), rows, note)

    def to_dict(self) -> dict[str, Any]:
        classes = self.asset_classes.rows if self.asset_classes else []
        return {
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
        } | ({"asset_classes": {row[0]: row[1] for row in classes}} if classes else {})


@dataclass
class Ledger:
    """The rows that a load has dropped, and what it has to tell the user."""

    reading: Reading
    synthetic: bool = field(init=False)
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.synthetic = _take_synthetic_mark(self.reading)

    def drop(self, frame: pl.DataFrame, unwanted: pl.Expr, reason: str) -> pl.DataFrame:
        return self.drop_all(frame, {reason: unwanted})

    def drop_all(self, frame: pl.DataFrame, unwanted: Mapping[str, pl.Expr]) -> pl.DataFrame:
        """Drop rows in one pass. Each counts under the first reason that applies to it."""
        kept = pl.repeat(True, frame.height, eager=True)
        for reason, test in unwanted.items():
            marked = kept & frame.select(test.fill_null(False)).to_series()
            self.dropped[reason] += int(marked.sum())
            kept &= ~marked
        return frame if kept.all() else frame.filter(kept)

    def store(
        self,
        data: Path,
        frames: Mapping[str, pl.DataFrame],
        labels: Mapping[str, str] | None = None,
        asset_classes: Table | None = None,
    ) -> LoadResult:
        tables, others = self.reading.tables, self.reading.others
        dropped = dict(sorted(sum((t.dropped for t in tables), +self.dropped).items()))
        for name, frame in frames.items():
            if frame.is_empty():
                why = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
                raise InputError(
                    f"{', '.join(self.reading.inputs)} gives no rows for {name} "
                    f"({f'dropped: {why}' if why else 'it has only a header'}). Check the download."
                )
        notes = [*(note for table in tables for note in table.notes), *self.notes]
        warnings = [*(text for table in tables for text in table.warnings), *self.warnings]
        if self.reading.passed_over:
            notes.append(f"Not tables, so not read: {_some(self.reading.passed_over)}.")
        if others:
            names = _some([other.name for other in others])
            warnings.append(f"Not loaded, for lack of the key columns: {names}.")
        warnings += self._left_behind(data, frames)
        notes, warnings = list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))
        inputs = self.reading.inputs
        paths = write_clean(
            data,
            {
                name: CleanTable(frame, inputs, tuple(notes), self.synthetic)
                for name, frame in frames.items()
            },
        )
        name, frame = next(iter(frames.items()))
        unit, year = KEYS[kind_of(name)]
        years = frame[year].unique().sort()
        return LoadResult(
            table=name,
            rows=frame.height,
            firms=frame[unit].n_unique(),
            years=(years[0], years[-1]),
            dropped=dropped,
            coverage={c.name: c.count() / frame.height for c in frame.drop(unit, year)},
            inputs=inputs,
            notes=tuple(notes),
            warnings=tuple(warnings),
            paths=tuple(paths),
            synthetic=self.synthetic,
            labels=labels or {},
            asset_classes=asset_classes,
        )

    def _left_behind(self, data: Path, frames: Mapping[str, pl.DataFrame]) -> list[str]:
        """Warn of a partner table from an earlier load, and refuse one of the other kind."""
        partners = [_PARTNERS[name] for name in frames if name in _PARTNERS]
        earlier = [name for name in partners if name not in frames and has_clean(data, name)]
        for name in earlier:
            if is_synthetic(data, name) != self.synthetic:
                new, old = ("synthetic", "real") if self.synthetic else ("real", "synthetic")
                raise InputError(
                    f"This input is {new}, but {clean_path(data, name)}, which samples join to "
                    f"it, is {old}. Delete that file, or load into another folder with --data."
                )
        return [f"{clean_path(data, name)} is from an earlier load, and stays." for name in earlier]


def _some(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _take_synthetic_mark(reading: Reading) -> bool:
    """Whether the input marks itself as synthetic. All of it must agree."""
    kinds: dict[bool, str] = {}
    for table in reading.tables:
        column = next((name for name in table.columns if name.lower() == "synthetic"), None)
        if column is None:
            kinds[False] = table.name
            continue
        for marked in texts(table, column).is_not_null().unique():
            kinds[marked] = table.name
        table.frame = table.frame.drop(column)
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} has rows marked synthetic, and {kinds[False]} has rows that are not. "
            "Load synthetic and real data separately, into different --data folders."
        )
    return True in kinds
