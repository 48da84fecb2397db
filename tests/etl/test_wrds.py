import inspect
import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import psycopg
import pytest

import firmfit
from firmfit.errors import InputError
from firmfit.etl.load import load_compustat, load_csmar
from firmfit.etl.store import read_clean
from firmfit.etl.wrds import pull_wrds
from firmfit.papers import catalog

HOST, USER, PASSWORD = "127.0.0.1", "researcher", "made-up-for-this-test"
TABLES = """
CREATE SCHEMA comp; CREATE SCHEMA csmar; CREATE SCHEMA totalq;
CREATE TABLE comp.funda AS SELECT
    lpad((1 + i / 10)::text, 6, '0') AS gvkey, make_date(2000 + i % 10, 12, 31) AS datadate,
    (2000 + i % 10)::float AS fyear, 'INDL' AS indfmt, 'STD' AS datafmt, 'C' AS consol,
    'D' AS popsrc, 'USD' AS curcd, (i + 0.25)::numeric(18, 4) AS at, NULL::float AS xrd, 1 AS sale
FROM generate_series(0, 11999) AS i;
CREATE TABLE comp.company AS SELECT '000001' AS gvkey, '3571' AS sic, 'A, "B"' AS conm;
CREATE TABLE csmar.fs_combas AS
    SELECT '000002' AS stkcd, '2018-12-31' AS accper, 'A' AS typrep, 7.5 AS a001000000;
-- The server ends its own connection part of the way through this one.
CREATE VIEW totalq.total_q AS SELECT gvkey, datadate, fyear,
    CASE WHEN at > 11000 THEN pg_terminate_backend(pg_backend_pid()) END AS q_tot
FROM (SELECT * FROM comp.funda ORDER BY gvkey, datadate, fyear OFFSET 0) AS sorted;
ALTER DATABASE postgres SET DateStyle = 'SQL, DMY';
"""
# Debian keeps the server's programs off the path.
PG_CTL = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default="")
pytestmark = pytest.mark.skipif(not PG_CTL, reason="needs PostgreSQL's server programs")


@contextmanager
def server(tls=False):
    """The port of a PostgreSQL server on loopback that asks for a password."""
    # PostgreSQL refuses to run as root.
    account = "nobody" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        if account:
            shutil.chown(folder, account)

        def run(program, *arguments):
            subprocess.run([program, *arguments], check=True, user=account, cwd=folder, timeout=60)

        with socket.create_server((HOST, 0)) as probe:
            number = probe.getsockname()[1]
        setup = f"-U {USER} -A scram-sha-256 --pwfile=password -N -E UTF8 --no-locale"
        run(PG_CTL, "-D", "db", "-o", setup, "initdb")
        if tls:
            files = ("-keyout", "db/server.key", "-out", "db/server.crt")
            run("openssl", "req", "-x509", "-nodes", "-subj", f"/CN={HOST}", *files)
        settings = f"-h {HOST} -p {number} -F -c unix_socket_directories= -c ssl={tls}"
        run(PG_CTL, "-D", "db", "-w", "-l", "log", "-o", settings, "start")
        try:
            login = {"user": USER, "password": PASSWORD, "dbname": "postgres"}
            with psycopg.connect(host=HOST, hostaddr=HOST, port=number, **login) as connection:
                connection.execute(TABLES)
            yield number
        finally:
            run(PG_CTL, "-D", "db", "-w", "-m", "immediate", "stop")


@pytest.fixture(scope="module")
def port():
    with server() as number:
        yield number


@pytest.fixture(scope="module")
def tls_port():
    with server(tls=True) as number:
        yield number


@pytest.fixture
def pull(port, data):
    def pull(items, password=PASSWORD, sslmode="disable", port=port, **settings):
        pgpass = Path(os.environ["PGPASSFILE"])
        pgpass.write_text(f"{HOST}:{port}:postgres:{USER}:{password}\n")
        pgpass.chmod(0o600)
        server = {"host": HOST, "port": port, "database": "postgres", "sslmode": sslmode}
        return pull_wrds(items, data, user=USER, **server, **settings)

    return pull


def raw_files(data):
    return {path.name: path.read_bytes() for path in data.glob("raw/*")}


def test_what_is_pulled_loads(pull, data):
    reported = []
    items = {
        "comp.funda": ["AT", "xrd"],
        "comp.company": ["sic", "conm"],
        "csmar.fs_combas": ["a001000000"],
    }
    result = pull(items, progress=lambda *step: reported.append(step))
    assert result.rows == {"comp.funda": 12000, "comp.company": 1, "csmar.fs_combas": 1}
    assert [rows for table, rows in reported if table == "comp.funda"] == [0, 10000, 12000]
    assert PASSWORD not in f"{result!r}{result.to_dict()}{raw_files(data)}"

    assert load_compustat([data / "raw"], data).rows == 12000
    frame = read_clean(data, "compustat").frame
    assert frame["fyear", "at", "xrd", "sic", "conm"].row(1) == (2001, 1.25, None, 3571, 'A, "B"')
    assert "sale" not in frame
    load_csmar([data / "raw"], data)
    assert read_clean(data, "csmar").frame.rows() == [("000002", 2018, 7.5)]


def test_the_result_keeps_its_released_keys_and_attributes(pull):
    result = pull({"comp.company": ["sic"]})
    assert result.to_dict().keys() >= {"host", "tables", "warnings"}
    assert result.to_dict()["tables"]["comp.company"].keys() >= {"rows", "columns", "path"}
    assert set(dir(result)) >= {"host", "rows", "columns", "paths", "warnings"}
    connection = {"user", "host", "port", "database", "sslmode"}
    assert inspect.signature(pull_wrds).parameters.keys() >= connection


def test_a_broken_transfer_changes_no_file(pull, data):
    pull({"comp.company": ["sic"]})
    before, reported = raw_files(data), []
    with pytest.raises(InputError, match="broke off"):
        items = {"comp.company": ["conm"], "totalq.total_q": ["q_tot"]}
        pull(items, progress=lambda *step: reported.append(step))
    assert ("comp.company", 1) in reported
    assert raw_files(data) == before


def test_an_interruption_leaves_no_file(pull, data):
    def interrupt(table, rows):
        if rows:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pull({"comp.funda": ["at"]}, progress=interrupt)
    assert raw_files(data) == {}


def test_everything_missing_is_named_at_once(pull, data):
    with pytest.raises(InputError, match=r'no column a"; b, zz; csmar.fs_comins cannot be read'):
        pull({"comp.funda": ['a"; b', "at", "zz"], "csmar.fs_comins": []})
    with pytest.raises(InputError, match=r"Did you mean 'comp\.funda'"):
        pull({"comp.fundq": []})
    assert raw_files(data) == {}


def test_a_wrong_password_is_explained_and_not_repeated(pull):
    with pytest.raises(InputError, match="pgpass") as caught:
        pull({"comp.company": []}, password="not-the-right-one")
    assert "not-the-right-one" not in str(caught.value)


def test_required_encryption_is_not_given_up(pull):
    with pytest.raises(InputError, match=r"SSL|sslmode"):
        pull({"comp.company": []}, sslmode="require")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_pull_over_tls(pull, tls_port):
    assert (
        pull({"comp.funda": ["at"]}, sslmode="require", port=tls_port).rows["comp.funda"] == 12000
    )


def test_the_guard_stops_a_connection_to_any_other_host(port, data):
    # Still this machine, so that nothing leaves it even if the guard fails.
    with pytest.raises(pytest.fail.Exception, match="tried to connect"):
        pull_wrds({"comp.company": []}, data, host="localhost", port=port)


@pytest.fixture(scope="module")
def vendor(us_extracts, china_extracts):
    """A server with the synthetic extracts as WRDS's tables, and no total-Q table."""
    funda = pl.read_csv(us_extracts[0].paths[0], infer_schema=False).rename(str.lower)
    funda = funda.with_columns(popsrc=pl.lit("D"))
    company = funda["gvkey", "sic", "fic", "state", "city"].drop_nulls("gvkey")
    tables = {"comp.funda": funda, "comp.company": company.unique("gvkey", keep="first")}
    for path in china_extracts[0].paths:
        if name := re.search("fs_com(bas|ins)", path.name.lower()):
            tables[f"csmar.{name[0]}"] = pl.read_csv(path, infer_schema=False).rename(str.lower)
    with server() as number:
        login = {"user": USER, "password": PASSWORD, "dbname": "postgres"}
        with psycopg.connect(host=HOST, hostaddr=HOST, port=number, **login) as connection:
            connection.execute("DROP SCHEMA totalq CASCADE")
            for name, frame in tables.items():
                columns = ", ".join(f'"{column}" text' for column in frame.columns)
                connection.execute(f"DROP TABLE IF EXISTS {name}; CREATE TABLE {name} ({columns})")
                with connection.cursor().copy(
                    f"COPY {name} FROM STDIN (FORMAT csv, HEADER)"
                ) as copy:
                    copy.write(frame.write_csv())
        yield number


@pytest.mark.parametrize("paper", catalog.PAPERS)
def test_each_study_is_pulled_through_to_its_moments(paper, vendor, data, request):
    pgpass = Path(os.environ["PGPASSFILE"])
    pgpass.write_text(f"{HOST}:{vendor}:postgres:{USER}:{PASSWORD}\n")
    pgpass.chmod(0o600)
    server = {"host": HOST, "port": vendor, "database": "postgres", "sslmode": "disable"}
    pulled = firmfit.pull(paper, data=data, user=USER, **server)
    warnings, paths = "".join(pulled.warnings), list(pulled.paths.values())
    assert ("totalq.total_q cannot be read" in warnings) == (paper == "catherine2022")
    place = "china" if paper == "yi2024" else "us"
    extract, *series = request.getfixturevalue(f"{place}_extracts")
    if paper == "yi2024":
        assert all(f"{x} is not pulled" in warnings for x in ("FS_Comscfi", "TRD_Co", "FN_Fn020"))
        paths += [x for x in extract.paths if not re.search("fs_com(bas|ins)", x.name.lower())]
    # The pulled files carry no mark of being synthetic, and must not meet files that do.
    for path in paths:
        frame = pl.read_csv(path, infer_schema=False).select(pl.exclude("^(?i)synthetic$"))
        frame.write_csv(data / path.name)
    paths = [data / path.name for path in paths]
    prices = {each.name: each.paths[0] for each in series}
    quick = {"covariance": "influence", "options": {"sigma_points": 3} if paper == "yi2024" else {}}
    found = firmfit.moments(paper, paths, data=data, series=prices, **quick)
    direct = firmfit.moments(paper, data=request.getfixturevalue(place), **quick)
    assert found.values == pytest.approx(direct.values, rel=1e-9)
