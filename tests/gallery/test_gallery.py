"""Each study of the gallery runs as it is written. benchmarks/gallery.py has full recoveries."""

import json
import tomllib
from pathlib import Path

import pytest

import firmfit
from firmfit import gallery

NAMES = [
    *("investment", "cooper_haltiwanger", "riddick_whited", "risky_debt", "long_term_debt"),
    *("hopenhayn", "policy_functions"),
]


def test_the_gallery_and_its_help_list_the_same_models(run):
    assert gallery.names() == sorted(NAMES)
    assert all(name in run("new", "--help").out and name in firmfit.new.__doc__ for name in NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_study_solves_and_its_panel_has_its_moments(name, run, tmp_path):
    written = run("new", name, tmp_path / "mine", "--json").json
    study, model, _ = map(Path, written["files"])
    assert written["warnings"] == []
    assert "illustrative" in model.read_text()
    assert len(model.read_text().splitlines()) < 80

    # One parameter is free, and one local search finds it.
    first, *others = (parameters := tomllib.loads(study.read_text())["parameters"]).items()
    settings = {n: p["value"] for n, p in others} | {first[0]: first[1]["bounds"]}
    quick = {"search": {"points": 3, "restarts": 1}, "covariance": "influence"}
    grid = "fast" if name == "long_term_debt" else None
    fit = firmfit.estimate(study, parameters=settings, grid=grid, **quick)
    estimate = fit.parameters[first[0]]
    assert fit.synthetic
    assert abs(estimate.value - first[1]["value"]) < 4 * estimate.se < 0.3 * estimate.value
    assert all(abs(m.data - m.model) < 4.5 * m.se for m in fit.moments.values())
    described = tomllib.loads(study.read_text())["glossary"]
    assert {*parameters, *fit.fixed, *fit.moments} - described.keys() == set()


def test_the_commands_need_no_loading_and_no_file_is_replaced(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "firmfit estimate mine/study.toml" in run("new", "investment", "mine").out
    assert run("solve", "mine/study.toml", "--json").json["warnings"] == []
    assert run("moments", "mine/study.toml", "--json").json["rows"] == 24_000
    assert json.loads(Path("out/study/moments.json").read_text())["synthetic"]
    assert "load" in run("moments", "mine/study.toml", "--data", "elsewhere").err

    Path("mine/model.py").write_text("edited")
    refused = run("new", "hopenhayn", "mine")
    assert (refused.code, Path("mine/model.py").read_text()) == (2, "edited")
    assert "Did you mean 'hopenhayn'" in run("new", "hopenhain", "other").err
    assert not Path("other").exists()
