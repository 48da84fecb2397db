"""An estimation sample, and the builder that screens it and adds its variables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import polars as pl

from firmfit.errors import InputError
from firmfit.etl import screens, store
from firmfit.etl.variables.panel import FIRM, FIRM_YEAR, sort_panel, uncovered
from firmfit.schemas.compustat import SUBSTITUTES
from firmfit.schemas.contracts import KEYS, validate_sample

SOURCES = ("panel", "compustat", "csmar")


@dataclass(frozen=True)
class AttritionStep:
    """A row of the attrition table: the rows and firms that are left after a rule."""

    rule: str
    rows: int
    firms: int


@dataclass(frozen=True)
class Sample:
    """A sample, sorted by firm and year. Null means missing, and there is no NaN or infinity."""

    frame: pl.DataFrame
    attrition: tuple[AttritionStep, ...]
    skipped: dict[str, str]  # each rule or variable left out, and the missing items it requires
    notes: tuple[str, ...]
    inputs: dict[str, str]
    synthetic: bool
    warnings: tuple[str, ...] = ()  # where a value may not be the one that the user meant


@dataclass
class SampleBuilder:
    """A sample under construction, with a record of everything done to it."""

    frame: pl.DataFrame
    attrition: list[AttritionStep] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    synthetic: bool = False
    # Each column that could not be read or built, and the missing vendor items that it requires.
    missing_by_column: dict[str, list[str]] = field(default_factory=dict)
    needed: frozenset[str] = frozenset()
    warnings: list[str] = field(default_factory=list)
    uncovered_items: list[list[str]] = field(default_factory=list)  # by the file they came from

    @classmethod
    def from_table(cls, data: Path, source: str, columns: Iterable[str] | None = None) -> Self:
        """Start from the clean table `source`, with its keys also under the names firm and year."""
        firm, year = KEYS[source]
        wanted = None if columns is None else list(dict.fromkeys([firm, year, *columns]))
        builder = cls(pl.DataFrame())
        table = builder._read(data, source, None if wanted is None else [*wanted, "curcd"])
        frame = table.frame
        for entry in table.uncovered:
            if items := [item for item in entry.items if item in frame.columns]:
                frame = frame.with_columns(entry.rows.alias(uncovered(item)) for item in items)
                builder.uncovered_items.append(items)
        for key, name in ((firm, "firm"), (year, "year")):
            if key != name and name in frame.columns:
                builder.notes.append(f"The loaded column {name} is not used: {name} is {key} here.")
        builder.frame = sort_panel(frame.with_columns(firm=firm, year=year))
        builder._record(f"loaded {source} table", builder.frame["firm"])
        return builder

    @classmethod
    def from_sample(cls, base: Sample) -> Self:
        return cls(
            sort_panel(base.frame),
            list(base.attrition),
            dict(base.skipped),
            list(base.notes),
            dict(base.inputs),
            base.synthetic,
            # Further rules may leave one currency.
            warnings=[text for text in base.warnings if not text.startswith("The sample mixes")],
        )

    @classmethod
    def for_study(
        cls,
        data: Path,
        source: str,
        study: str,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        allow_missing: bool = False,
        tables: Mapping[str, Sequence[str]] | None = None,
        series: Sequence[str] = (),
        also_missing: str = "",
    ) -> Self:
        """Read a study's items, or name all missing ones, under the WRDS `tables` that hold them.

        also_missing: what else the study lacks, to say in the same message.
        The item `sic` is the historical code `sich` wherever there is one, or else `sic` itself,
        or else the firm's nearest `sich` in time.
        """
        loaded = set(store.clean_columns(data, source))
        substitutes = {**SUBSTITUTES, "sic": "sich"} if source == "compustat" else {}
        items = list(dict.fromkeys([*needed, *optional]))
        columns = {item: item if item in loaded else substitutes.get(item, item) for item in items}
        column_of = {item: column for item, column in columns.items() if column in loaded}
        missing = [item for item in dict.fromkeys(needed) if item not in column_of]
        unloaded = [name for name in series if not store.has_clean(data, f"series_{name}")]
        if (missing or unloaded) and not allow_missing:
            error = _missing_data_error(study, source, missing, tables or {}, unloaded)
            raise InputError(f"{error}\n{also_missing}") if also_missing else error
        if also_missing:
            raise InputError(also_missing)
        historical_sic = ["sich"] if "sic" in column_of and "sich" in loaded else []
        builder = cls.from_table(data, source, [*column_of.values(), *historical_sic])
        builder.needed = frozenset([*needed, *series])
        builder.missing_by_column = {item: [item] for item in items if item not in column_of}
        for item, name in column_of.items():
            if name != item:
                copies = {item: name, uncovered(item): uncovered(name)}
                copies = {new: old for new, old in copies.items() if old in builder.frame.columns}
                builder.frame = builder.frame.with_columns(**copies)
                builder.notes.append(f"{name} stands in for {item}, which is not loaded.")
        if "sic" in column_of:
            builder.frame = builder.frame.with_columns(sic=pl.coalesce(*historical_sic, "sic"))
            builder._fill_industries()
        blank = [item for item in column_of if item in needed and not builder.frame[item].count()]
        if blank:
            builder.notes.append(f"Blank in every loaded row: {', '.join(blank)}.")
        return builder

    def _fill_industries(self) -> None:
        if not (blanks := self.frame["sic"].null_count()):
            return
        sic, year = pl.col("sic"), pl.when(pl.col("sic").is_not_null()).then("year")
        since, until = pl.col("year") - year.forward_fill(), year.backward_fill() - pl.col("year")
        is_earlier = until.is_null() | (since <= until)
        nearest = pl.when(is_earlier).then(sic.forward_fill()).otherwise(sic.backward_fill())
        self.frame = self.frame.with_columns(nearest.over(FIRM))
        if filled := blanks - self.frame["sic"].null_count():
            self.notes.append(f"{filled:,} rows without an industry take their firm's nearest one.")

    def read_table(self, data: Path, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        """Read a clean table, and record its input files and notes as the sample's."""
        return self._read(data, name, columns).frame

    def _read(self, data: Path, name: str, columns: list[str] | None) -> store.CleanTable:
        table = store.read_clean(data, name, columns)
        notes = [f"Loading {name.replace('series_', 'series ')}: {note}" for note in table.notes]
        self.inputs.update(table.inputs)
        self.notes.extend(note for note in notes if note not in self.notes)
        self.synthetic |= table.synthetic
        return table

    def read_series(self, data: Path, name: str) -> pl.DataFrame | None:
        """Read a price series (region, year, value), or return None if it is not loaded."""
        table = f"series_{name}"
        return self.read_table(data, table) if store.has_clean(data, table) else None

    def read_national_series(self, data: Path, name: str) -> pl.DataFrame | None:
        series = self.read_series(data, name)
        if series is not None and series["year"].is_duplicated().any():
            raise InputError(
                f"The series {name} has several regions, and the study needs one value a year. "
                f"Load the national series with `firmfit load series {name} PATH`."
            )
        return None if series is None else series.select("year", "value").sort("year")

    def add_deflator(self, data: Path, name: str, note_if_missing: str) -> None:
        """Add the series `name` as a column. If it is not loaded, add ones and a note."""
        series = self.read_national_series(data, name)
        if series is None:
            self.notes.append(
                f"{note_if_missing} To deflate, run `firmfit load series {name} PATH`."
            )
            self.frame = self.frame.with_columns(pl.lit(1.0).alias(name))
            return
        if uncovered := sorted(set(self.frame["year"].unique()) - set(series["year"])):
            raise InputError(
                f"The series {name} has no value for {', '.join(map(str, uncovered))}, and the "
                f"sample has rows then. Load a longer one with `firmfit load series {name} PATH`, "
                "or narrow the sample's years."
            )
        self.join(series.rename({"value": name}), "year")

    def join(self, other: pl.DataFrame, *on: str) -> None:
        self.frame = self.frame.join(
            other, on=on, how="left", maintain_order="left", validate="m:1"
        )

    def has_columns(self, *columns: str) -> bool:
        return all(name in self.frame.columns for name in columns)

    def missing_items(self, columns: Iterable[str]) -> list[str]:
        """List the missing vendor items that `columns` require."""
        missing = [name for name in columns if not self.has_columns(name)]
        return sorted({item for name in missing for item in self.missing_by_column[name]})

    def skip(self, name: str, items: list[str]) -> None:
        """Record that `name` cannot be built. Report it if the study needs any of `items`."""
        self.missing_by_column[name] = items
        if self.needed.intersection(items):
            self.skipped[name] = ", ".join(items)

    def define(self, **variables: pl.Expr) -> None:
        """Add variables in order, leaving out those whose items are not loaded."""
        for name, expression in variables.items():
            if items := self.missing_items(expression.meta.root_names()):
                self.skip(name, items)
            else:
                self.frame = self.frame.with_columns(expression.alias(name))

    def apply_screens(self, name: str, parameters: Mapping[str, Any], stage: int = 1) -> None:
        """Apply the rules of the file `name` in firmfit/sql, in order."""
        # Rules see integer keys and their own columns; the whole frame is cut once, at the end.
        keys = self.frame.select(firm=FIRM, year="year").with_row_index("row")
        with screens.connect() as database:
            for rule in screens.rules(name, parameters, stage):
                if items := self.missing_items(rule.columns()):
                    self.skipped[rule.title] = ", ".join(items)
                    continue
                columns = [self.frame[item].gather(keys["row"]) for item in rule.columns()]
                kept = rule.kept_rows(database, keys.with_columns(columns))
                if len(kept) < len(keys):
                    keys = keys[keys["row"].search_sorted(kept)]
                self._record(rule.title, keys["firm"])
                for item in rule.passes_if_blank():
                    if count := self.frame[item].gather(keys["row"]).null_count():
                        self.warnings.append(
                            f"The rule “{rule.title}” let through {count:,} rows that it cannot "
                            f"judge, since they have no {item}."
                        )
        self.frame = self.frame[keys["row"]]

    def keep(self, rule: str, rows: pl.Expr | pl.Series) -> None:
        self.frame = self.frame.filter(rows)
        self._record(rule, self.frame["firm"])

    def _record(self, rule: str, firms: pl.Series) -> None:
        if firms.is_empty():
            before = f" {self.attrition[-1].rows:,} rows reached it." if self.attrition else ""
            raise InputError(
                f"No row is left after the rule “{rule}”.{before} "
                "Check the loaded data against the rule, or loosen it."
            )
        self.attrition.append(AttritionStep(rule, len(firms), len(firms.rle())))

    def _warn_of_uncovered_rows(self) -> None:
        for items in self.uncovered_items:
            if count := self.frame[uncovered(items[0])].sum():
                self.warnings.append(
                    f"The file with {', '.join(items[:10])} does not cover {count:,} of the "
                    f"sample's {self.frame.height:,} rows. Those items are unknown there, and do "
                    "not count as zero. Download it for the same firms and years as the rest."
                )

    def _warn_of_currencies(self) -> None:
        if "curcd" not in self.frame.columns or self.frame["curcd"].drop_nulls().n_unique() < 2:
            return
        counts = self.frame["curcd"].drop_nulls().value_counts()
        (usual, _), *others = counts.sort("count", "curcd", descending=True).rows()
        rows = self.frame.height
        shown = ", ".join(f"{count:,} of {rows:,} rows are in {name}" for name, count in others[:3])
        self.warnings.append(
            f"The sample mixes {len(counts)} currencies: {shown}, and most in {usual}. Amounts are "
            f"not converted. To keep one, add the rule curcd = '{usual}' to `where`."
        )

    def build(self) -> Sample:
        self._warn_of_uncovered_rows()
        self._warn_of_currencies()
        working = FIRM_YEAR, f"^{uncovered('.*')}$"
        frame = self.frame.select("firm", "year", pl.exclude("firm", "year", *working))
        for values in frame.select(pl.selectors.float()):
            if count := (~values.is_finite()).sum():
                self.notes.append(f"{values.name} is not finite in {count:,} rows: missing there.")
                frame = frame.with_columns(pl.when(values.is_finite()).then(values))
        validate_sample(frame)
        return Sample(
            frame,
            tuple(self.attrition),
            self.skipped,
            tuple(self.notes),
            self.inputs,
            self.synthetic,
            tuple(dict.fromkeys(self.warnings)),
        )


def _missing_data_error(
    study: str,
    source: str,
    items: list[str],
    tables: Mapping[str, Sequence[str]],
    series: list[str],
) -> InputError:
    locations = []
    for table, columns in tables.items():
        if held := [item for item in items if item in columns]:
            locations.append(f"{table} has {', '.join(held)}")
    hint = f" ({'; '.join(locations)})" if len(locations) > 1 else ""
    lines, query = [], "WRDS query" if source == "compustat" else "download"
    if items:
        lines += [
            f"{study} needs items that the loaded {source} table lacks: {' '.join(items)}",
            f"Add them to the {query}{hint}, and run `firmfit load {source}` again.",
        ]
    if series:
        lines.append(
            f"{study} needs price series that are not loaded: {', '.join(series)}. "
            "Load each with `firmfit load series NAME PATH`."
        )
    lines.append("Or pass --allow-missing, to compute what can be computed without them.")
    return InputError("\n".join(lines))
