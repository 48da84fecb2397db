"""Estimates side by side, from the files that the first release stored."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import firmfit
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.side_by_side import moment_table, parameter_table
from firmfit.studies.study import Printed

STORED = Path(__file__).parents[1] / "release" / "293e29d" / "stored"
OWN, PAPER = STORED / "results" / "estimate.json", STORED / "lei2023" / "estimate.json"


def test_the_command_writes_each_format(run, tmp_path):
    names = ["--name", "R&D <b>", "--name", "=1+1"]
    ran = run("table", OWN, PAPER.parent, *names, "--out", tmp_path, "--json")
    assert ran.json["names"] == ["R&D <b>", "=1+1"]
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))
    level = json.loads(OWN.read_text())["parameters"]["level"]
    assert float(rows[0]["R&D <b>"]) == level["value"]
    assert float(rows[0]["R&D <b>, std. error"]) == level["se"]
    assert (rows[2]["Parameter"], rows[2]["R&D <b>"], rows[2]["'=1+1"][:6]) == (
        "sigma",
        "",
        "0.2495",
    )

    lines = (tmp_path / "table.tex").read_text("utf-8").splitlines()
    [at] = [n for n, line in enumerate(lines) if "0.3346" in line]
    assert lines[at + 1].startswith(" & (0.0470)")
    assert sum(r", $\sigma$" in line for line in lines) == 1
    assert r"R\&D \textless{}b\textgreater{}: " in lines[-2]
    assert "clustered by firm" in lines[-2]
    assert "inverses of their variances" in lines[-2]
    html = (tmp_path / "table.html").read_text("utf-8")
    assert "<b>" not in html
    assert "(0.0470)" in html
    assert "The J test rejects" in html


def test_fixed_and_tied_parameters_are_marked_and_the_paper_gets_a_column():
    restricted = Estimate.read(OWN)
    level = restricted.parameters["level"]
    free = {"tied": replace(level, value=0.5), "fixed": replace(level, status="on its lower bound")}
    larger = replace(restricted, parameters=restricted.parameters | free, fixed={}, converged=False)
    paper = Printed(parameters={"tied": 0.4}, standard_errors={"tied": 0.1})
    table = parameter_table({"A": restricted, "B": larger}, printed={"B": paper})
    rows = {name: cells for name, *cells in table.rows}
    assert rows["tied"] == [level.value, "= level", 0.5, level.se, 0.4, 0.1]
    assert rows["fixed"][:2] == [0.1, "fixed"]
    assert table.note.endswith(
        "B: The search did not converge. The estimate of fixed is on its lower bound."
    )


def test_data_stand_once_only_if_they_are_the_same():
    first = Estimate.read(OWN)
    moments = {name: replace(m, data=m.data + 1) for name, m in first.moments.items()}
    same = moment_table({"A": first, "B": first})
    assert same.columns == ("Moment", "Data", "Data, std. error", "A, model", "B, model")
    other = moment_table({"A": first, "B": replace(first, moments=moments)})
    row = dict(zip(other.columns, other.rows[0], strict=True))
    assert row["B, data"] == row["A, data"] + 1


def test_columns_take_the_folders_names_and_else_numbers(tmp_path):
    folders = [tmp_path / "small_firms", tmp_path / "large_firms"]
    for folder in folders:
        folder.mkdir()
        shutil.copy(OWN, folder)
    assert list(firmfit.table(folders).estimates) == ["Small firms", "Large firms"]
    assert list(firmfit.table(OWN, Estimate.read(OWN)).estimates) == ["(1)", "(2)"]


def test_a_name_with_two_meanings_gets_neither():
    paper = Estimate.read(PAPER)
    labels = {"descriptions": {"sigma": "Elasticity of substitution"}, "symbols": {}}
    found = firmfit.table(paper, replace(paper, settings=paper.settings | {"labels": labels}))
    assert "sigma" not in found.labels.descriptions
    assert "describe sigma differently" in found.warnings[0]
    own = Estimate.read(OWN)
    own = replace(own, parameters={"sigma": own.parameters["scale"]})
    assert "sigma" not in firmfit.table(paper, own).labels.descriptions
    assert "sigma" in firmfit.table(paper, paper).labels.descriptions


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([OWN, OWN, "--name", "A"], "2 different names"),
        ([OWN, OWN, "--name", "A", "--name", "A"], "2 different names"),
        ([OWN.with_name("moments.json")], "moments.json"),
        ([STORED], "estimate.json"),
    ],
)
def test_bad_input(run, tmp_path, arguments, message):
    ran = run("table", *arguments, "--out", tmp_path)
    assert ran.code == 2
    assert message in ran.err
