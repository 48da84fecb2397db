"""The sample rules in firmfit/sql, and the DuckDB connection that runs them.

A file is a list of rules. Each selects the `row` of what it keeps from the table `sample`, under
a header of comments:

    -- rule: what the attrition table calls it, with {parameters}
    -- when: a parameter; the rule applies only if it is true (optional)
    -- each: a parameter that lists items; the rule runs once for each, as {item} (optional)
    -- stage: 2, for a rule that waits until the variables are built (optional)

Every rule may also use the table `spells` of spells.sql.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import duckdb
import polars as pl


@dataclass(frozen=True)
class Rule:
    title: str
    sql: str
    parameters: dict[str, Any]

    def columns(self) -> list[str]:
        """List the columns that the rule reads besides the keys. The files quote only these."""
        return list(dict.fromkeys(re.findall(r'"(\w+)"', self.sql)))

    def passes_if_blank(self) -> list[str]:
        """List the columns without which the rule cannot judge a row, and keeps it."""
        return re.findall(r'"(\w+)" IS NULL\s+OR', self.sql)

    def kept_rows(self, database: duckdb.DuckDBPyConnection, sample: pl.DataFrame) -> pl.Series:
        database.register("sample", sample.to_arrow())
        return database.sql(self.sql, params=self.parameters).pl()["row"].sort()


def connect() -> duckdb.DuckDBPyConnection:
    """Open an in-memory database that reads no file and downloads no extension."""
    database = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "enable_external_access": False,
            "python_enable_replacements": False,
        }
    )
    # In a notebook without ipywidgets, DuckDB refuses this setting, and has no bar to show.
    with suppress(duckdb.InvalidInputException):
        database.execute("SET enable_progress_bar = false")
    return database


def _read_sql(name: str) -> str:
    return files("firmfit.sql").joinpath(f"{name}.sql").read_text(encoding="utf-8")


def rules(name: str, parameters: Mapping[str, Any], stage: int) -> Iterator[Rule]:
    """Yield the rules of the file `name` that apply at `stage`, with their parameters."""
    for block in _read_sql(name).split("-- rule: ")[1:]:
        title, *lines = block.splitlines()
        header = dict(re.findall(r"^-- (when|each|stage): (\w+)$", "\n".join(lines), re.MULTILINE))
        applies = "when" not in header or parameters[header["when"]]
        if int(header.get("stage", 1)) != stage or not applies:
            continue
        sql = _read_sql("spells") + "\n".join(line for line in lines if not line.startswith("--"))
        bound = {key: parameters[key] for key in re.findall(r"\$(\w+)", sql)}
        items = parameters[header["each"]] if "each" in header else [""]
        for item in items:
            yield Rule(title.format(item=item, **parameters), sql.replace("{item}", item), bound)
