"""A user's own study through the command line, and what bad input gets."""

import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import polars as pl
import pytest

import firmfit
from firmfit.estimation import workers
from firmfit.etl.stata import stata_names


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def test_help_loads_no_heavy_library():
    code = "import sys, firmfit.cli; print(' '.join(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert not {"numpy", "polars", "pandas", "numba", "matplotlib"} & set(loaded.split())


def test_a_moments_file_gives_the_datas_estimate_without_the_data(project, run):
    on_data = run("estimate", "study.toml", "--json").json
    for name, truth in (("sigma", 0.3), ("gamma", 2.0)):
        found = on_data["parameters"][name]
        assert abs(found["value"] - truth) < 3 * found["se"] < 0.2 * truth
    assert on_data["converged"]
    assert on_data["j_test"]["df"] == 5
    moments = run("moments", "study.toml", "--out", "shared", "--json").json
    assert (moments["rows"], moments["firms"]) == (7000, 500)
    shutil.rmtree("data")
    elsewhere = run("estimate", "study.toml", "--moments", "shared/moments.json", "--json").json
    assert elsewhere == on_data


def test_ties_nested_tests_and_counterfactuals(project, run):
    wide = run("estimate", "study.toml", "--out", "wide", "--json").json
    tied = run("estimate", "study.toml", "--set", "sigma=eta", "--out", "tied", "--json").json
    assert (list(tied["parameters"]), tied["fixed"]["sigma"]) == (["gamma"], 0.1)
    assert (
        run("compare", "wide/estimate.json", "tied/estimate.json", "--json").json["test"]["p"]
        < 1e-6
    )

    change = run("counterfactual", "study.toml", "--out", "wide", "--set", "sigma=0.2", "--json")
    effect, sigma = change.json["moments"]["var_cf"], wide["parameters"]["sigma"]
    assert effect["baseline"] == pytest.approx(wide["moments"]["var_cf"]["model"])
    # The variance is about proportional to sigma squared, and only the baseline has sigma's error.
    expected = 2 * effect["baseline"] * sigma["se"] / sigma["value"]
    assert effect["se"] == pytest.approx(expected, rel=0.3)
    assert effect["interval"][0] < effect["change"] < effect["interval"][1] < 0


def test_solve_prints_one_json_object_even_if_the_model_prints(project, run):
    edit("investment.py", "    shock = tauchen", "    print('solving')\n    shock = tauchen")
    solved = run("solve", "study.toml", "--set", "sigma=0.3", "--set", "gamma=2", "--json").json
    assert solved["states"] == 31 * 80
    assert solved["moments"]["mean_ik"]["value"] == pytest.approx(0.1, abs=0.005)
    assert solved["seconds"]["solve"] > 0


def test_a_study_can_change_a_built_in_one(tmp_path, run):
    study = tmp_path / "mine.toml"
    study.write_text(
        'base = "lei2023"\n[parameters]\ns = 0.5\n'
        '[model_moments]\nspikes = { stat = "share", of = "investment", above = 0.2 }\n'
    )
    solved = run("solve", study, "--json").json
    assert 0 < solved["moments"]["spikes"]["value"] < 1
    assert solved["moments"]["mean_leverage"]["value"] > 0.3
    assert solved["moments"]["mean_leverage"]["published"] is None


def test_the_api_takes_frames_and_dictionaries(panel_file):
    frame = pl.read_csv(panel_file).rename({"cusip": "firm"})
    study = {"moments": {"<b>": {"stat": "mean", "of": "inva"}}}
    for given in (frame, frame.to_pandas()):
        found = firmfit.moments(study, data=given, covariance="influence")
        assert found.values["<b>"] == pytest.approx(frame["inva"].mean())
    assert "<b>" in repr(found)
    assert "<td>&lt;b&gt;</td>" in found._repr_html_()


def test_moments_loads_raw_files_first_and_says_what_that_dropped(project, run):
    loaded = run("moments", "study.toml", "--json").json
    Path("untidy.csv").write_text("My panel\n" + Path("panel.csv").read_text())
    Path("007").write_text("year,value\n2001,1.5\n2002,1.6\n")
    keys = ("--firm", "cusip", "--series", "prices=007", "--data", "new")
    direct = run("moments", "study.toml", "untidy.csv", *keys, "--json").json
    assert direct["moments"] == loaded["moments"]
    assert "Rows dropped in loading panel (title above the header): 1." in direct["notes"]
    assert pl.read_parquet("new/clean/series_prices.parquet")["value"].to_list() == [1.5, 1.6]


def test_the_sample_goes_to_stata(project, run):
    edit("study.toml", 'ik = "inva"', 'ik = "inva"\n"R&D 100%" = "inva > 0.1"')
    assert run("moments", "study.toml", "--stata").code == 0
    sample = pd.read_stata("out/study/sample.dta")
    assert sample.ik.mean() == pytest.approx(pl.read_csv("panel.csv")["inva"].mean())
    assert sample.cf.isna().sum() == 500
    assert ((sample.ik > 0.1) == sample.R_D_100_).all()
    assert stata_names(["a b", "a_b", "in", "1x", "y" * 40]) == [
        "a_b_2",
        "a_b",
        "v_in",
        "v_1x",
        "y" * 32,
    ]


SD = '\nsd_ik = { stat = "sd", of = "ik", absorb = ["firm"] }\nmean_cf '


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        (("study.toml", '"inva"', '"capx"'), [], "capx"),
        (("study.toml", '"panel"', '"panel"\nwhere = "year > 3000"'), [], "year > 3000"),
        (("study.toml", "\nmean_cf ", SD), [], "var_ik, sd_ik"),
        (("study.toml", "[moments]", "[momnets]"), [], "Did you mean 'moments'"),
        (("study.toml", "version = 1", "version = 2"), [], "Upgrade firmfit"),
        (("study.toml", '"var"', '"variance"'), [], "Unknown statistic 'variance'"),
        (("investment.py", "1 / (1 + r)", "1 + r"), [], "cannot converge"),
        (("investment.py", "profit / k", "profits / k"), [], "investment.py, line"),
        (("investment.py", "cf=", "cash="), [], "Unknown model variable 'cf'"),
        (None, ["--set", "gama=1"], "Did you mean 'gamma'"),
        (None, ["--set", "rho=1.5"], "-1 < rho < 1"),
        (None, ["--target", "mean_ik"], "fewer moments (1) than parameters"),
        (None, ["--moments", "panel.csv"], "not valid JSON"),
        (None, ["--published"], "no published figure"),
    ],
)
def test_bad_input_gets_one_message_and_spoils_nothing(change, arguments, words, project, run):
    earlier = {name: Path("out/study", name) for name in ("estimate.json", "moments.json")}
    Path("out/study").mkdir(parents=True)
    for path in earlier.values():
        path.write_text("earlier")
    if change:
        edit(*change)
    ran = run("estimate", "study.toml", "--json", *arguments)
    assert (ran.code, ran.out, ran.err.count("Error: ") > 0) == (2, "", True)
    assert words in ran.err
    assert [path.read_text() for path in earlier.values()] == ["earlier"] * 2


def test_a_value_outside_its_domain_is_refused(run):
    ran = run("solve", "lei2023", "--set", "s=1.2")
    assert ran.code == 2
    assert "s = 1.2 is outside its domain [0, 1]" in ran.err


def test_a_moments_file_for_other_definitions_is_refused(project, run):
    assert run("moments", "study.toml").code == 0
    edit("study.toml", '"var", of = "cf", absorb = ["firm"]', '"var", of = "cf"')
    ran = run("estimate", "study.toml", "--moments", "out/study/moments.json")
    assert ran.code == 2
    assert "defines var_cf as" in ran.err


def test_cluster_is_a_flag_and_a_setting_of_the_study(project, run):
    flagged = run("moments", "study.toml", "--cluster", "firm,year", "--json").json
    assert flagged["method"]["clusters"] == {"firm": 500, "year": 14}
    edit("study.toml", "[estimation]", '[estimation]\ncluster = "firm,year"')
    assert run("moments", "study.toml", "--json").json["covariance"] == flagged["covariance"]
    assert run("moments", "study.toml", "--cluster", "firm,firm").code == 2


def test_a_papers_replication_has_workers_by_default_and_the_same_report(
    tmp_path, run, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workers, "_MOST_DEFAULT_WORKERS", 2)
    monkeypatch.setattr(workers.cores, "threads", lambda: 2)
    monkeypatch.setattr(workers, "_ProcessRunner", pool := Mock(wraps=workers._ProcessRunner))
    command = "replicate", "bond2009", "--published", "--experiment", "equity_cost"
    assert run(*command, "--out", "one", "--workers", 1).code == 0 and not pool.called
    assert run(*command, "--out", "two").code == 0
    pool.assert_called_once_with(2)
    assert Path("one/report.html").read_text().replace("--out one", "--out two") == (
        Path("two/report.html").read_text()
    )
    monkeypatch.setattr(workers.multiprocessing, "Semaphore", Mock(side_effect=OSError))
    assert workers.default_workers() == 1
