"""Downloads tables from WRDS, which is a PostgreSQL server."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql

from firmfit.errors import InputError, unknown
from firmfit.files import replacing
from firmfit.results import Result
from firmfit.schemas.compustat import STANDARD_FORMAT
from firmfit.tables import Table

HOST = "wrds-pgdata.wharton.upenn.edu"
PORT = 9737

# What the loaders need of each table, whatever else is asked for.
KEY_COLUMNS: dict[str, tuple[str, ...]] = {
    "comp.funda": ("gvkey", "datadate", "fyear", *STANDARD_FORMAT, "curcd"),
    "comp.company": ("gvkey",),
    "totalq.total_q": ("gvkey", "datadate", "fyear"),
    "csmar.fs_combas": ("stkcd", "accper", "typrep"),
    "csmar.fs_comins": ("stkcd", "accper", "typrep"),
}
# What the studies list, but cannot be pulled.
_ONLY_FROM_CSMAR = {
    "csmar.fs_comscfi": "FS_Comscfi",
    "csmar.trd_co": "TRD_Co",
    "csmar.fn_fn020": "FN_Fn020",
}
_TOTAL_Q = "totalq.total_q"  # a subscription of its own, which no study must have
_PROGRESS_ROWS = 10_000

Progress = Callable[[str, int], None]


@dataclass(frozen=True, repr=False)
class PullResult(Result):
    """What was downloaded: the rows, columns and file of each WRDS table."""

    host: str
    rows: dict[str, int]
    columns: dict[str, list[str]]
    paths: dict[str, Path]
    warnings: tuple[str, ...] = ()

    def heading(self) -> str:
        return f"Downloaded {sum(self.rows.values()):,} rows from {self.host}"

    def tables(self) -> list[Table]:
        rows = [
            (table, count, len(self.columns[table]), str(self.paths[table]))
            for table, count in self.rows.items()
        ]
        return [Table("Tables", ("table", "rows", "columns", "file"), rows)]

    def to_dict(self) -> dict[str, Any]:
        tables = {
            table: {"rows": rows, "columns": self.columns[table], "path": str(self.paths[table])}
            for table, rows in self.rows.items()
        }
        return {"host": self.host, "tables": tables, "warnings": list(self.warnings)}


def pull_wrds(
    items: Mapping[str, Sequence[str]],
    data: Path,
    *,
    user: str | None = None,
    host: str = HOST,
    port: int = PORT,
    database: str = "wrds",
    sslmode: str = "require",
    progress: Progress = lambda table, rows: None,
) -> PullResult:
    """Download the columns in `items`, by table, into DATA/raw/.

    libpq reads the password from the pgpass file, so it never passes through here. `progress`
    gets a table's name and its rows so far. No file is replaced until every table has arrived.
    """
    warnings = [
        f"{name} is not pulled. Download it from CSMAR, with {' '.join(items[table])}, and load it "
        "together with these files."
        for table, name in _ONLY_FROM_CSMAR.items()
        if table in items
    ]
    items = {table: wanted for table, wanted in items.items() if table not in _ONLY_FROM_CSMAR}
    if not items:
        raise InputError(f"No WRDS table was asked for. Choose from: {', '.join(KEY_COLUMNS)}.")
    for table in items:
        if table not in KEY_COLUMNS:
            raise unknown("WRDS table", table, KEY_COLUMNS)
    columns = {
        table: list(dict.fromkeys([*KEY_COLUMNS[table], *map(str.lower, wanted)]))
        for table, wanted in items.items()
    }
    paths = {table: Path(data) / "raw" / f"wrds_{table.replace('.', '_')}.csv" for table in items}
    connection = _connect(user, host, port, database, sslmode)
    rows = {}
    try:
        # One snapshot for all tables, in case WRDS updates them meanwhile.
        connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        connection.read_only = True
        problems = _problems(connection, columns)
        if _TOTAL_Q in problems and len(columns) > 1:
            warnings.append(
                f"On WRDS, {problems.pop(_TOTAL_Q)}, so it is left out. Without it, intangible "
                "capital is built from Compustat's own items."
            )
            del columns[_TOTAL_Q], paths[_TOTAL_Q]
        if problems:
            raise InputError(
                f"On WRDS, {'; '.join(problems.values())}. Check the names, and that your "
                "institution subscribes to each table."
            )
        with ExitStack() as stack:
            for table, path in paths.items():
                scratch = stack.enter_context(replacing(path))
                rows[table] = _copy(connection, table, columns[table], scratch, progress)
    except psycopg.Error as error:
        raise InputError(
            f"The download from {host} broke off ({_cause(error)}). No file was changed: try again."
        ) from error
    finally:
        connection.close()
    return PullResult(host, rows, columns, paths, tuple(warnings))


def _connect(
    user: str | None, host: str, port: int, database: str, sslmode: str
) -> psycopg.Connection:
    try:
        return psycopg.connect(
            host=host,
            port=port,
            user=user,
            dbname=database,
            sslmode=sslmode,
            client_encoding="utf8",
            application_name="firmfit",
            # Long enough to approve a two-factor prompt.
            connect_timeout=90,
            # Without these, a dead network would leave the transfer waiting for hours.
            keepalives_idle=30,
            keepalives_interval=10,
            keepalives_count=6,
        )
    except psycopg.Error as error:
        line = f"{host}:{port}:{database}:{user or 'USER'}:PASSWORD"
        remedy = "Check the network, the host and port, and --user."
        if "password" in str(error) or "authentication" in str(error):
            remedy = (
                f"Give your WRDS name with --user, and put the line {line} in ~/.pgpass, readable "
                r"by you alone (on Windows, in %APPDATA%\postgresql\pgpass.conf)."
            )
        raise InputError(f"Cannot connect to {host}:{port} ({_cause(error)}). {remedy}") from error


def _cause(error: psycopg.Error) -> str:
    return " ".join(str(error).partition("\n")[0].split())


def _problems(connection: psycopg.Connection, columns: Mapping[str, list[str]]) -> dict[str, str]:
    """By table, what is missing. So all of it is known before any transfer starts."""
    problems = {}
    for table, wanted in columns.items():
        query = sql.SQL("SELECT * FROM {} LIMIT 0").format(sql.Identifier(*table.split(".")))
        try:
            with connection.transaction():
                present = {column.name for column in connection.execute(query).description or []}
        except psycopg.ProgrammingError as error:
            problems[table] = f"{table} cannot be read ({_cause(error)})"
            continue
        if missing := [name for name in wanted if name not in present]:
            problems[table] = f"{table} has no column {', '.join(missing)}"
    return problems


def _copy(
    connection: psycopg.Connection, table: str, columns: list[str], path: Path, progress: Progress
) -> int:
    query = sql.SQL("COPY (SELECT {} FROM {} ORDER BY {}) TO STDOUT (FORMAT csv, HEADER)").format(
        sql.SQL(", ").join(map(sql.Identifier, columns)),
        sql.Identifier(*table.split(".")),
        # A fixed order gives the same data the same hash.
        sql.SQL(", ").join(map(sql.Identifier, KEY_COLUMNS[table])),
    )
    connection.execute("SET DateStyle = ISO")
    rows = 0
    with path.open("wb") as file, connection.cursor().copy(query) as copy:
        # The server sends one row at a time, the header first.
        for rows, line in enumerate(copy):
            file.write(line)
            if rows % _PROGRESS_ROWS == 0:
                progress(table, rows)
    if not rows:
        raise InputError(f"WRDS returned no rows of {table}. Check your subscription to it.")
    progress(table, rows)
    return rows
