"""A sample, and the draft in which it is screened and given its variables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import polars as pl

from firmfit.errors import InputError
from firmfit.etl import screens, store
from firmfit.etl.variables.panel import CLOCK, FIRM, ordered
from firmfit.schemas.compustat import STAND_INS
from firmfit.schemas.sample import validate

KEYS = {"panel": ("firm", "year"), "compustat": ("gvkey", "fyear"), "csmar": ("stkcd", "year")}


@dataclass(frozen=True)
class Step:
    """What is left after a rule."""

    rule: str
    rows: int
    firms: int


@dataclass(frozen=True)
class Sample:
    """One row per firm and year, in that order. Null is missing; there is no NaN or infinity."""

    frame: pl.DataFrame
    attrition: tuple[Step, ...]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    inputs: dict[str, str]
    synthetic: bool


@dataclass
class Draft:
    """A sample under construction, which keeps account of everything done to it."""

    frame: pl.DataFrame
    attrition: list[Step] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    synthetic: bool = False
    # Each absent column, with the vendor's items for want of which it is absent.
    absent: dict[str, list[str]] = field(default_factory=dict)
    needed: frozenset[str] = frozenset()

    @classmethod
    def read(cls, data: Path, source: str, columns: Iterable[str] | None = None) -> Self:
        """The loaded table `source`, with its keys also under the names firm and year."""
        firm, year = KEYS[source]
        wanted = None if columns is None else list(dict.fromkeys([firm, year, *columns]))
        draft = cls(pl.DataFrame())
        frame = draft.include(data, source, wanted)
        for key, name in ((firm, "firm"), (year, "year")):
            if key != name and name in frame.columns:
                draft.notes.append(f"The loaded column {name} is set aside: {name} is {key} here.")
        keys = {"firm": pl.col(firm), "year": pl.col(year).cast(pl.Int64)}
        draft.frame = ordered(frame.with_columns(**keys))
        draft.count(f"loaded {source} table")
        return draft

    @classmethod
    def resume(cls, base: Sample) -> Self:
        return cls(
            ordered(base.frame),
            list(base.attrition),
            dict(base.skipped),
            list(base.notes),
            dict(base.inputs),
            base.synthetic,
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
    ) -> Self:
        """Read a study's items, or name all that it lacks, under the WRDS `tables` that hold them.

        The item `sic` is read as the historical code `sich` wherever there is one.
        """
        loaded = set(store.clean_columns(data, source))
        stand_ins = {**STAND_INS, "sic": "sich"} if source == "compustat" else {}
        items = list(dict.fromkeys([*needed, *optional]))
        found = {item: item if item in loaded else stand_ins.get(item) for item in items}
        sources = {item: name for item, name in found.items() if name and name in loaded}
        lacking = [item for item in dict.fromkeys(needed) if item not in sources]
        unloaded = [name for name in series if not store.has_clean(data, f"series_{name}")]
        if (lacking or unloaded) and not allow_missing:
            raise _lacking(study, source, lacking, tables or {}, unloaded)
        history = ["sich"] if "sic" in sources and "sich" in loaded else []
        draft = cls.read(data, source, [*sources.values(), *history])
        draft.needed = frozenset([*needed, *series])
        draft.absent = {item: [item] for item in items if item not in sources}
        for item, name in sources.items():
            if name != item:
                draft.frame = draft.frame.with_columns(pl.col(name).alias(item))
                draft.notes.append(f"{name} stands in for {item}, which is not loaded.")
        if "sic" in sources:
            codes = [pl.col(name).cast(pl.Int64) for name in (*history, "sic")]
            draft.frame = draft.frame.with_columns(sic=pl.coalesce(codes))
        if blank := [i for i in sources if i in needed and draft.frame[i].count() == 0]:
            draft.notes.append(f"Blank in every loaded row: {', '.join(blank)}.")
        return draft

    def include(self, data: Path, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        """A clean table on which the sample draws, once its origin is on record."""
        table = store.read_clean(data, name, columns)
        notes = [f"Loading {name.replace('series_', 'series ')}: {note}" for note in table.notes]
        self.inputs.update(table.inputs)
        self.notes.extend(note for note in notes if note not in self.notes)
        self.synthetic |= table.synthetic
        return table.frame

    def series(self, data: Path, name: str) -> pl.DataFrame | None:
        """A loaded price series (region, year, value), or None."""
        if not store.has_clean(data, f"series_{name}"):
            return None
        frame = self.include(data, f"series_{name}")
        return frame.select("region", pl.col("year").cast(pl.Int64), "value").drop_nulls("value")

    def national_series(self, data: Path, name: str) -> pl.DataFrame | None:
        series = self.series(data, name)
        if series is not None and series["year"].is_duplicated().any():
            raise InputError(
                f"The series {name} has several regions, and the study needs one value a year. "
                f"Load the national series with `firmfit load series {name} PATH`."
            )
        return None if series is None else series.select("year", "value").sort("year")

    def add_deflator(self, data: Path, name: str, without: str) -> None:
        """Add the series `name` as a column, or ones and the note `without` if it is not loaded."""
        series = self.national_series(data, name)
        if series is None:
            self.notes.append(f"{without} To deflate, run `firmfit load series {name} PATH`.")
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

    def has(self, *columns: str) -> bool:
        return all(name in self.frame.columns for name in columns)

    def lacks(self, columns: Iterable[str]) -> list[str]:
        """The items for want of which any of `columns` is absent."""
        absent = [name for name in columns if not self.has(name)]
        return sorted({item for name in absent for item in self.absent[name]})

    def skip(self, name: str, items: list[str]) -> None:
        """Record that `name` cannot be built. It counts as skipped if the study needs them."""
        self.absent[name] = items
        if self.needed.intersection(items):
            self.skipped[name] = ", ".join(items)

    def define(self, **variables: pl.Expr) -> None:
        """Add variables in order, leaving out those whose items are not loaded."""
        for name, expression in variables.items():
            if items := self.lacks(expression.meta.root_names()):
                self.skip(name, items)
            else:
                self.frame = self.frame.with_columns(expression.alias(name))

    def screen(self, name: str, parameters: Mapping[str, Any], stage: int = 1) -> None:
        """Apply the rules of the file `name` in firmfit/sql, in order."""
        # Rules see integer keys and their own columns; the whole frame is cut once, at the end.
        keys = self.frame.select(firm=FIRM, year="year").with_row_index("row")
        with screens.connect() as database:
            for rule in screens.rules(name, parameters, stage):
                if items := self.lacks(rule.columns()):
                    self.skipped[rule.title] = ", ".join(items)
                    continue
                own = [self.frame[item].gather(keys["row"]) for item in rule.columns()]
                kept = rule.kept(database, keys.with_columns(own))
                if len(kept) < len(keys):
                    keys = keys[keys["row"].search_sorted(kept)]
                self._record(rule.title, keys["firm"])
        self.frame = self.frame[keys["row"]]

    def keep(self, rule: str, rows: pl.Expr | pl.Series) -> None:
        self.frame = self.frame.filter(rows)
        self.count(rule)

    def count(self, rule: str) -> None:
        self._record(rule, self.frame.select(FIRM).to_series())

    def _record(self, rule: str, firms: pl.Series) -> None:
        if firms.is_empty():
            before = f" {self.attrition[-1].rows:,} rows reached it." if self.attrition else ""
            raise InputError(
                f"No row is left after the rule “{rule}”.{before} "
                "Check the loaded data against the rule, or loosen it."
            )
        self.attrition.append(Step(rule, len(firms), len(firms.rle())))

    def finish(self) -> Sample:
        frame = self.frame.select("firm", "year", pl.exclude("firm", "year", CLOCK))
        for values in frame.select(pl.selectors.float()):
            if count := (~values.is_finite()).sum():
                self.notes.append(f"{values.name} is not finite in {count:,} rows: missing there.")
                frame = frame.with_columns(
                    pl.when(values.is_finite()).then(values).alias(values.name)
                )
        validate(frame)
        return Sample(
            frame,
            tuple(self.attrition),
            self.skipped,
            tuple(self.notes),
            self.inputs,
            self.synthetic,
        )


def _lacking(
    study: str,
    source: str,
    items: list[str],
    tables: Mapping[str, Sequence[str]],
    series: list[str],
) -> InputError:
    homes = {table: [item for item in items if item in names] for table, names in tables.items()}
    held = {table: names for table, names in homes.items() if names}
    where = "; ".join(f"{table} has {', '.join(names)}" for table, names in held.items())
    lines = []
    if items:
        lines += [
            f"{study} needs items that the loaded {source} table lacks: {' '.join(items)}",
            f"Add them to the WRDS query{f' ({where})' if len(held) > 1 else ''}, and run "
            f"`firmfit load {source}` again.",
        ]
    if series:
        lines.append(
            f"{study} needs price series that are not loaded: {', '.join(series)}. "
            "Load each with `firmfit load series NAME PATH`."
        )
    lines.append("Or pass --allow-missing, to compute what can be computed without them.")
    return InputError("\n".join(lines))
