"""A study file's SQL expressions, evaluated on a panel.

DuckDB parses each expression, and the tree is rewritten in two ways. Calls that look across years
become columns, computed so that gaps count. Operations that can leave the real line give null
where they do: otherwise `capx / at > 0.2` would be true of a firm with no assets.
"""

import copy
import json
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import duckdb
import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl.variables import panel

Node = dict[str, Any]

_ACROSS_YEARS: dict[str, Callable[[str, int], pl.Expr]] = {
    "lag": panel.lag,
    "lead": lambda value, years: panel.lag(value, -years),
    "dhs_growth": panel.dhs_growth,
    "log_growth": panel.log_growth,
}
_PARTIAL = {"/", "//", "%", "^", "**", "pow", "power", "exp", "sqrt", "ln", "log", "log2", "log10"}
# Compustat's total assets and discontinued operations are reserved words in DuckDB.
_RESERVED_ITEM = re.compile(rb"(at|do)\b(?!\s+time\s+zone)", re.IGNORECASE)


class Expression:
    """One piece of a user's SQL. `label` names it in messages."""

    def __init__(self, database: duckdb.DuckDBPyConnection, label: str, sql: str) -> None:
        if not isinstance(sql, str) or not sql.strip():
            raise InputError(f'{label} must be SQL in quotes, such as "capx / at", not {sql!r}.')
        self._database, self._label, self._sql = database, label, sql
        self._document = self._parse(_quote_items(sql))
        self._tree = _selected(self._document)[0]
        self._frame = pl.DataFrame()
        self._undefined = pl.Series()
        self.notes: list[str] = []

    def names(self) -> set[str]:
        """The columns that it mentions, in lower case, as SQL ignores case."""
        return _names(self._tree)

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        """Its value in each row of a frame that `panel.ordered` has prepared."""
        self._frame = frame
        self._undefined = pl.repeat(False, len(frame), eager=True)
        values = self._compute(self._tree)
        if count := self._undefined.sum():
            self.notes.append(
                f"{self._label}: in {count:,} rows a step is undefined (a division by zero, or "
                "the log or growth of a number that is not positive), and counts as missing."
            )
        for name in sorted({_function(n) for n in _nodes(self._tree)} & {"greatest", "least"}):
            self.notes.append(
                f"{self._label}: {name}() passes over missing arguments, so {name}(x, 0) is 0 "
                "where x is missing. CASE keeps such rows missing."
            )
        return values

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self._label} ({self._sql.strip()}): {cause}")

    def _parse(self, sql: str) -> Node:
        query = ["SELECT " + sql]
        document = json.loads(self._scalar("SELECT json_serialize_sql($1::VARCHAR)", query))
        if document["error"]:
            raise self._fault(f"{document['error_message']}. Write one DuckDB SQL expression.")
        node = document["statements"][0]["node"]
        if (
            len(document["statements"]) != 1
            or len(node.get("select_list", [])) != 1
            or node["from_table"]["type"] != "EMPTY"
            or any(
                node[key] for key in ("where_clause", "modifiers", "group_expressions", "qualify")
            )
            # "capx at", with its operator forgotten, parses as capx under another name.
            or node["select_list"][0]["alias"]
            or node["select_list"][0]["class"] == "STAR"
        ):
            raise self._fault("this is not a single expression. Look for a missing operator.")
        return document

    def _scalar(self, query: str, parameters: list[str]) -> str:
        return self._database.execute(query, parameters).fetchall()[0][0]

    def _template(self, sql: str) -> Node:
        return _selected(self._parse(sql))[0]

    def _compute(self, tree: Node) -> pl.Series:
        plain = _rewrite(tree, self._across_years, outermost=True)
        values = self._select(plain)
        guarded = _rewrite(plain, self._guard, outermost=False)
        safe = values if guarded == plain else self._select(guarded)
        if safe.dtype.is_float():
            safe = pl.select(pl.when(safe.is_finite()).then(safe)).to_series()
        self._undefined |= safe.ne_missing(values)
        return safe

    def _guard(self, node: Node) -> Node | None:
        if _function(node) not in _PARTIAL:
            return None
        guard = self._template("CASE WHEN isfinite(x) THEN x END")
        return _rewrite(guard, lambda n: node if n["class"] == "COLUMN_REF" else None, True)

    def _across_years(self, node: Node) -> Node | None:
        name = _function(node)
        if name not in _ACROSS_YEARS:
            return None
        arguments = [argument["expression"] for argument in node["arguments"]]
        literal = arguments[1].get("literal", {}) if len(arguments) == 2 else {}
        years = int(literal["text"]) if literal.get("kind") == "INTEGER" else 0
        if len(arguments) != 1 and not 1 <= years <= 1000:
            raise self._fault(
                f"write {name}(x), or {name}(x, n) with a whole number of years n ≥ 1."
            )
        values = self._compute(arguments[0])
        growth = name.endswith("growth")
        if growth and not values.dtype.is_numeric():
            raise self._fault(f"{name} needs a number, and its argument is {values.dtype}.")
        history = self._frame.select(panel.CLOCK).with_columns(x=values)
        result = history.select(_ACROSS_YEARS[name]("x", years or 1)).to_series()
        if growth:
            both = pl.col("x").is_not_null() & panel.lag("x", years or 1).is_not_null()
            self._undefined |= history.select(both).to_series() & result.is_null()
        column = f"__{name}{self._frame.width}"
        self._frame = self._frame.with_columns(result.alias(column))
        return self._template(column)

    def _select(self, tree: Node) -> pl.Series:
        _selected(self._document)[0] = tree
        query = self._scalar("SELECT json_deserialize_sql($1::JSON)", [json.dumps(self._document)])
        names = _names(tree)
        used = [n for n in self._frame.columns if n.lower() in names or n == panel.CLOCK]
        self._database.register("sample", self._frame.select(used).to_arrow())
        try:
            # One thread, since parallel window sums would differ in their last digits by run.
            self._database.execute("SET threads = 1")
            result = self._database.sql(f"{query}, {panel.CLOCK} AS __row FROM sample").pl()
        except duckdb.Error as error:
            raise self._explain(error, names) from error
        values = result.sort(result.columns[1]).to_series(0)
        return values.cast(pl.Float64) if values.dtype.is_decimal() else values

    def _explain(self, error: duckdb.Error, names: set[str]) -> InputError:
        known = [name for name in self._frame.columns if not name.startswith("__")]
        if strangers := sorted(names - {name.lower() for name in self._frame.columns}):
            return unknown("column", strangers[0], known, self._label)
        if panel.CLOCK in str(error) and "GROUP BY" in str(error):
            return self._fault(
                "an aggregate needs a window, as in avg(x) OVER (PARTITION BY year)."
            )
        lines = str(error).split("\n\n")[0].split("\tCandidate")[0].splitlines()
        return self._fault(" ".join(line.strip() for line in lines[:2]))


def _quote_items(sql: str) -> str:
    text = sql.encode()
    tokens = [*duckdb.tokenize(sql), (len(text), None)]
    pieces = [text[: tokens[0][0]]]
    for (start, _), (end, _) in pairwise(tokens):
        item = _RESERVED_ITEM.match(text, start)
        pieces.append(b'"%b"%b' % (item[0], text[item.end() : end]) if item else text[start:end])
    return b"".join(pieces).decode()


def _selected(document: Node) -> list[Node]:
    return document["statements"][0]["node"]["select_list"]


def _function(node: Node) -> str:
    return node["function_name"].lower() if node["class"] == "FUNCTION" else ""


def _names(tree: Node) -> set[str]:
    return {n["column_names"][-1].lower() for n in _nodes(tree) if n["class"] == "COLUMN_REF"}


def _nodes(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(branch)


def _rewrite(tree: Any, replace: Callable[[Node], Node | None], outermost: bool) -> Any:
    """A copy with nodes replaced: only the `outermost` matches, or all, from the inside out."""
    if isinstance(tree, list):
        return [_rewrite(branch, replace, outermost) for branch in tree]
    if not isinstance(tree, dict):
        return tree
    if outermost and "class" in tree and (node := replace(tree)):
        return copy.deepcopy(node)
    node = {key: _rewrite(branch, replace, outermost) for key, branch in tree.items()}
    return (replace(node) or node) if "class" in node and not outermost else node
