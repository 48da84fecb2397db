"""Monte Carlo studies of an AR(1), whose sampling distribution is known."""

import json

import numpy as np
import polars as pl
import pytest

import firmfit
from firmfit import InputError
from firmfit.pipeline import montecarlo
from firmfit.stats.definition import Moment
from firmfit.stats.layout import Layout
from firmfit.stats.panel import Panel
from tests.pipeline.ar1 import MODEL, QUICK, ar1

SMALL = ar1(firms=400, years=6)


def test_it_gives_the_sampling_distribution_of_a_mean(study):
    means = study() | {"parameters": {"rho": 0.6, "sigma": 0.2, "mean": [-1, 1]}}
    means["moments"] = {"mean": {"stat": "mean", "of": "x"}, "var": {"stat": "var", "of": "x"}}
    fit = firmfit.estimate(means, data=SMALL, **QUICK)
    result = firmfit.montecarlo(means, fit, samples=150)
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    exact = np.sqrt(0.2**2 / (1 - 0.6**2) * np.mean(0.6**lags) / 400)
    mean = result.parameters["mean"]
    assert mean.truth == fit.values["mean"]
    assert abs(mean.bias) < 3 * exact / np.sqrt(150)
    assert (mean.sd, mean.mean_se) == (
        pytest.approx(exact, rel=0.15),
        pytest.approx(exact, rel=0.03),
    )
    assert 0.9 <= mean.coverage <= 0.99
    assert 0.01 <= result.j_rejects <= 0.11
    assert result.warnings == []


def test_it_shows_the_bias_of_a_grid_that_is_not_corrected(study, tmp_path):
    biased = MODEL.replace("mean=0.0", "mean=0.0, grid='fast'").replace(
        "x=mean", "x=0.03 * (grid != 'fine') + mean"
    )
    (tmp_path / "model.py").write_text(biased)
    means = study() | {"parameters": {"rho": 0.6, "sigma": 0.2, "mean": [-1, 1]}}
    means["moments"] = {"mean": {"stat": "mean", "of": "x"}}
    results = [
        firmfit.montecarlo(
            means, firmfit.estimate(means, data=SMALL, grid=grid, **QUICK), samples=12
        )
        for grid in (None, "fast")
    ]
    assert [r.parameters["mean"].bias for r in results] == pytest.approx([0, -0.03], abs=0.008)
    assert [r.parameters["mean"].coverage > 0.7 for r in results] == [True, False]
    assert "cover too seldom" in "".join(results[1].warnings)
    assert results[0].j_rejects is None


def test_a_sample_has_the_datas_rows_blanks_and_groups():
    class Ages:
        def simulate(self, names, firms, years, seed):
            return {"x": np.indices((firms, years))[1] + 0.0}, np.zeros((firms, years), dtype=bool)

    rng = np.random.default_rng(0)
    frame = SMALL.filter(rng.random(len(SMALL)) > 0.3)
    frame = frame.with_columns(x=pl.when(pl.Series(rng.random(len(frame)) > 0.2)).then("x"))
    data, moment = Panel.from_frame(frame), Moment("var", "x", absorb=["industry:year"])
    layout = Layout.of(frame, data, [moment], ["id"])
    drawn = Layout(layout.text).draw(Ages(), ["x"], ["industry", "id"], seed=0)
    assert np.array_equal([drawn.firm, drawn.year], [data.firm, data.year])
    assert np.array_equal(drawn.groups("industry:year"), data.groups("industry:year"))
    ages = frame.select(pl.col("year") - pl.col("year").min().over("firm") + 0 * pl.col("x"))
    np.testing.assert_array_equal(drawn.column("x"), ages.to_series().to_numpy())
    with pytest.raises(InputError, match="layout of the sample is damaged"):
        Layout(layout.text[:-20]).draw(Ages(), ["x"], [], seed=0)


def test_it_resumes_and_does_not_depend_on_the_workers(study, tmp_path, monkeypatch):
    within = study(absorb=["id", "industry:year"])
    fit = firmfit.estimate(within, data=SMALL, out=tmp_path, **QUICK)
    whole = firmfit.montecarlo(within, fit, samples=4)
    numbers, original = [], montecarlo._EstimateSample.fit
    monkeypatch.setattr(
        montecarlo._EstimateSample, "fit", lambda self, n: numbers.append(n) or original(self, n)
    )
    firmfit.montecarlo(within, samples=3, out=tmp_path, workers=2)
    assert numbers == []  # the workers estimated them all
    assert firmfit.montecarlo(within, samples=4, out=tmp_path) == whole
    assert numbers == [3]
    assert firmfit.montecarlo(within, fit, samples=4, data=SMALL) == whole
    assert firmfit.montecarlo(within, fit, samples=4, seed=1) != whole
    searched = firmfit.montecarlo(within, fit, samples=2, restarts=2).parameters["rho"]
    assert searched.estimates == pytest.approx(whole.parameters["rho"].estimates[:2], abs=1e-3)


def test_samples_that_cannot_be_estimated_count_as_not_covered(study):
    rare = study() | {"parameters": {"rho": 0.6, "sigma": [0.05, 0.5]}}
    rare["moments"] = {
        "var": {"stat": "var", "of": "x"},
        "rare": {"stat": "share", "of": "x", "above": 0.5},
    }
    fit = firmfit.estimate(rare, data=SMALL, **QUICK)
    result = firmfit.montecarlo(rare, fit, samples=10, firms=30, years=2)
    assert 2 <= result.estimated < 10
    assert result.parameters["sigma"].coverage <= result.estimated / 10
    assert "could not be estimated" in "".join(result.warnings)


def test_the_command(project, run):
    assert run("montecarlo", "study.toml").code == 2
    assert run("estimate", "study.toml", "--constraint", "sigma < gamma").code == 0
    result = run("montecarlo", "study.toml", "--samples", 3, "--json").json
    assert {"truth", "mean", "sd", "mean_se", "coverage"} <= result["parameters"]["sigma"].keys()
    assert (result["design"]["rows"], result["design"]["drawn_on"]) == (7000, "fine")
    assert (
        json.loads((project / "out/study/montecarlo.json").read_text())["j_rejects"]
        == result["j_rejects"]
    )
    assert "Sampling distributions" in (project / "out/study/montecarlo.html").read_text("utf-8")
    for options in (["--samples", 1], ["--firms", 100]):
        assert run("montecarlo", "study.toml", *options).code == 2


def test_printed_moments_need_a_sample_size_and_a_model_with_firms(study, tmp_path):
    printed = study() | {"published": {"var": 0.06, "autocorr": 0.6}}
    fit = firmfit.estimate(printed, published=True, search=QUICK["search"])
    with pytest.raises(InputError, match="--firms N --years N"):
        firmfit.montecarlo(printed, fit)
    assert firmfit.montecarlo(printed, fit, samples=2, firms=200, years=5).design["rows"] == 1000
    (tmp_path / "model.py").write_text(
        "def model(rho, sigma): return dict(var=sigma, autocorr=rho)"
    )
    fit = firmfit.estimate(printed, published=True)
    with pytest.raises(InputError, match="has no firms to draw"):
        firmfit.montecarlo(printed, fit, firms=200, years=5)
