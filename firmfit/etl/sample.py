"""Samples that a study file describes in SQL, from a loaded table or on top of another sample."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import duckdb
import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl import screens, store
from firmfit.etl.draft import KEYS, Draft, Sample, Step
from firmfit.etl.expressions import Expression

__all__ = ["Sample", "Step", "refine_sample", "user_sample"]

Where = str | Sequence[str] | None


def user_sample(
    data: Path,
    source: str,
    where: Where,
    variables: Mapping[str, str],
    columns: Iterable[str] | None = None,
) -> Sample:
    """Screen the loaded table `source` by each rule of `where`, then add `variables` in order.

    The source's own columns stay in the sample: all of them, or those that are among `columns`
    or in the SQL.
    """
    if source not in KEYS:
        raise unknown("source", source, KEYS, "[sample]")
    with screens.connect() as database:
        rules, definitions = _parse(database, where, variables)
        wanted = None
        if columns is not None:
            names = {name.lower() for name in columns}.union(
                *(expression.names() for expression in (*rules.values(), *definitions.values()))
            )
            loaded = store.clean_columns(data, source)
            known = {name.lower() for name in (*loaded, *variables, "firm", "year")}
            # With a misspelt name among them, read all, so that the message can suggest any.
            wanted = [n for n in loaded if n.lower() in names] if names <= known else None
        return _build(Draft.read(data, source, wanted), rules, definitions)


def refine_sample(base: Sample, where: Where, variables: Mapping[str, str]) -> Sample:
    """Screen `base` further, and add or redefine variables. Those it has are not recomputed."""
    with screens.connect() as database:
        return _build(Draft.resume(base), *_parse(database, where, variables))


def _parse(
    database: duckdb.DuckDBPyConnection, where: Where, variables: Mapping[str, str]
) -> tuple[dict[str, Expression], dict[str, Expression]]:
    texts = [] if where is None else where if isinstance(where, list | tuple) else [where]
    rules = [Expression(database, "The rule in `where`", text) for text in texts]  # type: ignore[arg-type]
    for name in variables:
        if name.lower() in ("firm", "year") or name.startswith("__") or not name:
            raise InputError(
                f"A variable cannot be called {name!r}: firm, year and names that start with two "
                "underscores are taken. Rename it."
            )
    definitions = {n: Expression(database, f"Variable {n}", sql) for n, sql in variables.items()}
    return dict(zip(map(str, texts), rules, strict=True)), definitions


def _build(draft: Draft, rules: dict[str, Expression], variables: dict[str, Expression]) -> Sample:
    for text, rule in rules.items():
        kept = rule.evaluate(draft.frame)
        if kept.dtype != pl.Boolean:
            raise InputError(
                f"The rule in `where` ({text}) gives {kept.dtype} values, not true or false. "
                "Write a comparison, such as year >= 1980."
            )
        draft.keep(" ".join(text.split()), kept)
        draft.notes.extend(rule.notes)
        if blank := kept.null_count():
            draft.notes.append(f"{blank:,} rows were dropped because {text} is missing in them.")
    for name, variable in variables.items():
        if unbuilt := sorted(variable.names() & draft.skipped.keys()):
            draft.skipped[name] = ", ".join(dict.fromkeys(draft.skipped[n] for n in unbuilt))
            draft.frame = draft.frame.drop(name, strict=False)
            continue
        values = variable.evaluate(draft.frame)
        if values.dtype.is_nested():
            raise InputError(f"Variable {name} gives a {values.dtype}. Make it one value a row.")
        # SQL ignores case, so Sale must take the place of sale rather than stand beside it.
        replaced = [column for column in draft.frame.columns if column.lower() == name.lower()]
        values = values.cast(pl.Float64) if values.dtype == pl.Boolean else values
        draft.frame = draft.frame.drop(replaced).with_columns(values.alias(name))
        draft.skipped.pop(name, None)
        draft.notes.extend(variable.notes)
    return draft.finish()
