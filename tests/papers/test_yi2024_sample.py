"""Yi's capital stocks, moments and event study."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

from firmfit.errors import InputError
from firmfit.etl import load
from firmfit.papers.yi2024 import data as yi
from firmfit.papers.yi2024 import reports
from firmfit.papers.yi2024.stocks import BOOKS, Asset, stocks
from firmfit.papers.yi2024.study import study
from firmfit.stats.covariance import Method
from firmfit.stats.data import measure
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.synthetic_data.csmar import REVENUE

_ = None


def test_stocks_on_a_history_with_a_gap():
    equipment = dict.fromkeys(range(1990, 2020), 2.0) | {1998: 1.25, 2005: 2.5}
    buildings = dict.fromkeys(range(1990, 2020), 4.0) | {1991: 1.5}
    history = [
        # Equipment is a third worn, so bought in 1998. Buildings date from before 1991.
        (2003, 450.0, 300.0, 200.0, 150.0),
        (2004, 510.0, 340.0, _, _),
        (2005, 535.0, 340.0, 1.0, 1.0),
        (2007, 600.0, 400.0, 0.0, 0.0),
        (2008, 200.0, 0.0, 0.0, 0.0),
    ]
    books = pl.DataFrame(history, ["year", *BOOKS], orient="row").with_columns(firm=1)
    built = stocks(books, Asset(0.1, 15, equipment), Asset(0.05, 30, buildings))
    expected = {
        "k": [_, 80, 82, _, 100],
        "h": [_, 100, 105, _, 100],
        "investment_k": [_, 10 / 80, 10 / 82, _, 0],
        "investment_h": [_, 0.1, 0, _, -1],
        "investment": [_, 20 / 180, 10 / 187, _, -0.5],
        "h_k": [_, 1.25, 105 / 82, _, 1],
        "relative_price": [0.75, 182.5 / 105 / 2, 182.5 / 105 / 2.5, 2, _],
    }
    for name, column in expected.items():
        assert built[name].to_list() == pytest.approx(column), name
    assert built["restarted"].arg_true().to_list() == [4]


@pytest.fixture(scope="module")
def sample(china):
    return yi.sample(china, yi.Options())


def trim(values):
    low, high = np.quantile(values.dropna(), [0.01, 0.99], method="averaged_inverted_cdf")
    return values.where(values.between(low, high))


def test_only_a_share_manufacturers_stay(sample, china_extracts):
    company = pd.read_csv(china_extracts[0].paths[3], dtype={"Stkcd": str})
    eligible = company[company.Nnindcd.str.startswith("C") & company.Markettype.isin([1, 4])].Stkcd
    assert 0.9 * len(eligible) < sample.attrition[-1].firms
    assert set(sample.frame["firm"]) <= set(eligible)


def test_moments_are_net_of_year_effects(sample):
    d = sample.frame.to_pandas()

    def adjusted(values):
        values = values.dropna()
        return values - values.groupby(d.year).transform("mean") + values.mean()

    h_k, rate = adjusted(trim(d.h_k)), adjusted(trim(d.investment_h))
    size = adjusted(np.log(d.k + d.h)[h_k.index])
    normal = 2.5 * rate.groupby(d.firm).transform("mean").abs()
    expected = {
        "spike_k": (adjusted(trim(d.investment_k)) > 0.3).mean(),
        "spike_h": (rate > 0.3).mean(),
        "mean_h_k": h_k.mean(),
        "median_h_k": h_k.median(),
        "skew_h_k": ((h_k - h_k.mean()) ** 3).mean() / h_k.std(ddof=0) ** 3,
        "relative_spike_h": (rate > normal).mean(),
        "relative_negative_spike_h": (rate < -normal).mean(),
    }
    edges = np.quantile(size, [0.2, 0.4, 0.6, 0.8], method="averaged_inverted_cdf")
    by_size = h_k.groupby(pd.cut(size, [-np.inf, *edges, np.inf], labels=False)).mean()
    expected |= {f"mean_h_k_q{n + 1}": mean for n, mean in by_size.items()}
    found = measure(
        Panel.from_frame(sample.frame), yi.moments(yi.Options()), Method("influence")
    ).values
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_analyses(sample):
    found = yi.analyses(sample, yi.Options(sigma_points=3))
    json.dumps(found.values, allow_nan=False)
    assert not found.skipped and len(found.regressions) == 6
    # From the vendor's files, through prices and stocks, back to what the revenue was made with.
    estimate = found.values["revenue_function"]
    assert {name: estimate[name] for name in REVENUE} == pytest.approx(REVENUE, abs=0.06)
    d = sample.frame.to_pandas()
    rate = trim(d.investment)
    spikes = d[["firm", "year"]].assign(spike=(rate > 0.3).where(rate.notna()).astype(float))
    for name, years in {"b2": -2, "b1": -1, "now": 0, "a1": 1, "a2": 2}.items():
        moved = spikes.assign(year=spikes.year + years).rename(columns={"spike": name})
        d = d.merge(moved, on=["firm", "year"])
    formula = "np.log(long_debt) ~ b2 + b1 + now + a1 + a2 + np.log(assets) + C(firm) + C(year)"
    fit = smf.ols(formula, d[d.long_debt > 0]).fit()
    path = found.values["event_study"]["positive"]["long_debt"]["value"]
    assert path == pytest.approx(fit.params[["b2", "b1", "now", "a1", "a2"]].tolist())

    figures = {figure.title[-3:-1].strip(): figure.plots for figure in found.figures}
    assert list(figures) == ["1", "A1", "A2", "2", "A3", "A4"]
    debt, error = figures["A3"][1], found.values["event_study"]["positive"]["long_debt"]["se"][2]
    assert debt.curves["Estimate"] == path
    assert debt.band[1][2] == pytest.approx(fit.params["now"] + 1.96 * error, abs=1e-4)
    curvature = figures["2"][3]
    assert (curvature.x[0], curvature.curves["GMM"][0]) == (0.05, estimate["alpha"])
    d = sample.frame.to_pandas()
    by_year = trim(d.investment_h).groupby(d.year).mean().dropna()
    assert figures["A2"][1].x == by_year.index.tolist()
    assert figures["A2"][1].curves["Mean"] == pytest.approx(by_year.tolist())
    bars = figures["1"][0]
    assert np.dot(bars.x, bars.curves["Data"]) == pytest.approx(trim(d.h_k).mean(), rel=0.01)


def test_price_indexes(china_extracts, reloaded):
    data = reloaded(china_extracts, series=False)
    with pytest.raises(InputError, match="not loaded: china_investment_prices"):
        yi.sample(data, yi.Options())
    nominal = yi.sample(data, yi.Options(), allow_missing=True)
    assert any("nominal" in note for note in nominal.notes)
    assert np.allclose(nominal.frame["relative_price"].drop_nulls(), 1)
    for name, level in (("china_equipment_prices", 100), ("china_building_prices", 300)):
        rows = "".join(f"{year},{level}\n" for year in range(1991, 2020))
        (data / "index.csv").write_text(f"year,index\n1990,100\n{rows}")
        load.load_series(name, data / "index.csv", data, chain=False)
    separate = yi.sample(data, yi.Options())
    assert np.allclose(separate.frame["relative_price"].drop_nulls(), 3)


def test_the_first_step_uses_the_instruments_of_the_option(sample):
    data = study("full", {"instrument_lags": 2, "sigma_points": 1}).data
    found = Analyses()
    reports.revenue_function(found, sample.frame, [0.05], lags=2)
    first_step = data.first_step(Panel.from_frame(sample.frame), found)
    assert first_step["alpha"].value == pytest.approx(found.values["revenue_function"]["alpha"])
