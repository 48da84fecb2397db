"""Estimating several splits at once, on a model whose estimate is the sample's mean."""

import pickle

import cloudpickle
import numpy as np
import polars as pl
import pytest

import firmfit
from firmfit import InputError
from firmfit.api import splits as api
from firmfit.api.common import open_study
from firmfit.estimation.workers import SerialRunner
from firmfit.pipeline.runtime import Runtime
from firmfit.pipeline.splits import estimate_splits
from firmfit.studies.splits import SplitTable

MODEL = """
from pathlib import Path
from firmfit import ModelError

def model(a=1.0, broken=0.0):
    if broken:
        raise ModelError("It is broken.")
    with open(Path(__file__).with_name("calls"), "a") as calls:
        calls.write(".")
    return {"level": a}
"""
LAYOUT = [SplitTable("by level", {"low": "Low", "high": "High"}, {("high", "low"): "Gap"})]
SAMPLES = {
    name: np.random.default_rng(n).normal(n, 1, 200) for n, name in ((1, "low"), (2, "high"))
}


class Remote:
    """Sends each task through a pickle, as a worker gets it, and finishes the last one first."""

    def run(self, function, points):
        function = pickle.loads(cloudpickle.dumps(function))
        return reversed(list(SerialRunner().run(function, points)))


@pytest.fixture
def cases(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    study = {
        "model": str(tmp_path / "model.py"),
        "moments": {"level": {"stat": "mean", "of": "x"}},
        "parameters": {"a": [-1, 4]},
    }
    frames = {
        n: pl.DataFrame({"firm": range(200), "year": 2000, "x": x}) for n, x in SAMPLES.items()
    }
    return {
        name: (open_study(study), firmfit.moments(study, data=frame, covariance="influence"))
        for name, frame in frames.items()
    }


def test_splits_on_workers_are_each_samples_estimate_and_a_second_run_resumes(cases, tmp_path):
    out, calls = tmp_path / "out", tmp_path / "calls"
    first = estimate_splits(cases, LAYOUT, Runtime(runner=Remote(), folder=out), on_cluster=False)
    estimates, _, differences = first.tables()
    assert estimates.columns[1:6:4] == ("Low", "High")
    means = [x.mean() for x in SAMPLES.values()]
    assert estimates.rows[0][1:6:4] == pytest.approx(means, abs=1e-3)
    se = np.sqrt(sum(x.var() / len(x) for x in SAMPLES.values()))
    assert differences.rows[0][1:] == pytest.approx([means[1] - means[0], se], rel=0.01)
    assert firmfit.table(out / "low", out / "high").estimates["High"].values["a"] > 1.5

    searched = calls.stat().st_size
    again = estimate_splits(cases, LAYOUT, Runtime(folder=out), on_cluster=False)
    assert again.to_dict() == first.to_dict()
    assert calls.stat().st_size - searched < searched / 4


def test_a_split_without_a_solution_is_left_out_with_a_warning(cases):
    broken = cases["low"][0].with_parameters({"broken": 1}), cases["low"][1]
    found = estimate_splits(cases | {"low": broken}, LAYOUT, Runtime(), on_cluster=False)
    assert list(found.estimates) == ["high"] and "It is broken" in found.failed["low"]
    assert found.warnings[0].startswith("low is left out.")
    with pytest.raises(InputError, match="No split could be estimated"):
        estimate_splits({"low": broken}, LAYOUT, Runtime(), on_cluster=False)


class Reached(Exception):
    """Stops a run where the searches would start, with the cases that they would get."""


@pytest.fixture
def without_searching(monkeypatch):
    def stop(cases, *_, **__):
        raise Reached(cases)

    def cases_of(**arguments):
        with pytest.raises(Reached) as reached:
            firmfit.splits("hennessy2007", **arguments)
        return reached.value.args[0]

    monkeypatch.setattr(api, "estimate_splits", stop)
    return cases_of


def test_each_split_gets_its_own_sample_or_printed_moments(without_searching, us):
    printed = without_searching(published=True)
    assert list(printed) == [
        *("full", "small", "large"),
        *("debt_fee", "debt_fee_small", "debt_fee_large"),
    ]
    assert printed["debt_fee_small"][0].printed.data["mean_leverage"] == 0.0840
    settings = {"data": us, "covariance": "influence"}
    cases = without_searching(names=["small", "high_kz"], **settings)
    alone = firmfit.moments("hennessy2007", variant="high_kz", **settings)
    assert cases["high_kz"][1].values == alone.values != cases["small"][1].values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bond2009", "no built-in splits"),
        ("hennessy2007 --split tiny", "split 'tiny'"),
        ("hennessy2007 --published --split low_kz", "no published figure"),
        ("hennessy2007 --published --cluster year", "uses no data"),
    ],
)
def test_mistakes_are_refused_before_any_search(run, tmp_path, arguments, message):
    ran = run("splits", *arguments.split(), "--out", tmp_path)
    assert ran.code == 2 and message in ran.err
