"""The Compustat papers' samples, against the same steps written again in pandas."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import brentq

from firmfit import variables
from firmfit.errors import InputError
from firmfit.etl import load
from firmfit.papers.bond2009 import data as bond
from firmfit.papers.catherine2022 import data as catherine
from firmfit.papers.hennessy2007 import data as hennessy
from firmfit.papers.lei2023 import data as lei
from firmfit.stats.covariance import Method
from firmfit.stats.data import measure
from firmfit.stats.panel import Panel


@pytest.fixture(scope="module")
def raw(us_extracts):
    table = pd.read_csv(us_extracts[0].paths[0])
    standard = table.query("indfmt == 'INDL' and datafmt == 'STD' and curcd == 'USD'")
    return standard.set_index(["gvkey", "fyear"]).rename(columns={"at": "assets"})


def lag(values, years=1):
    firm, year = (values.index.get_level_values(level) for level in (0, 1))
    return values.reindex(pd.MultiIndex.from_arrays([firm, year - years])).set_axis(values.index)


def trim(values, share):
    low, high = np.quantile(values.dropna(), [share, 1 - share], method="averaged_inverted_cdf")
    return values.where(values.between(low, high))


def cov(x, y):
    both = x.notna() & y.notna()
    return np.cov(x[both], y[both], ddof=0)


def values(module, sample, options):
    return measure(
        Panel.from_frame(sample.frame), module.moments(options), Method("influence")
    ).values


def test_lei(us, us_extracts, raw):
    d = raw.query("fic == 'USA' and 1980 <= fyear <= 2018 and assets > 0 and sale > 0")
    d = d[~(d.sic.between(6000, 6999) | d.sic.between(4900, 4999) | (d.sic >= 9000))]
    d = d.dropna(subset=["che", "dltt", "dlc", "capxv", "ebitda", "ppent"])
    d = d[d.groupby("gvkey").sale.transform("size") >= 5]
    year = d.index.get_level_values("fyear")
    tables = (pd.read_csv(extract.paths[0], parse_dates=["DATE"]) for extract in us_extracts[1:3])
    gdp, plant = (t.iloc[:, 1].groupby(t.DATE.dt.year).mean()[year].to_numpy() for t in tables)
    sale, capital, debt = d.sale / gdp, lag(d.ppent / plant), d.dltt + d.dlc - d.che
    one, five = (trim(2 * (sale - lag(sale, n)) / (sale + lag(sale, n)), 0.01) for n in (1, 5))
    investment = trim(d.capxv / plant / capital, 0.01)
    issued = (d.sstk.fillna(0) - d.dv.fillna(0) - d.prstkc.fillna(0)).clip(lower=0)
    equity, leverage = trim(issued / d.assets, 0.01), trim(debt / gdp / lag(d.assets / gdp), 0.01)
    slope = cov(investment, trim(lag(debt / d.ebitda.where(d.ebitda > 0)), 0.01))
    mpk = np.log(sale / capital)
    expected = {
        "sd_growth_1y": one.std(ddof=0),
        "sd_growth_5y": five.std(ddof=0),
        "sd_investment": investment.std(ddof=0),
        "mean_equity_issuance": equity.mean(),
        "sd_leverage": leverage.std(ddof=0),
        "investment_debt_slope": 100 * slope[0, 1] / slope[1, 1],
        "mean_leverage": leverage.mean(),
        "mean_investment": investment.mean(),
        "mean_assets_sales": trim(d.assets / d.sale, 0.01).mean(),
        "autocorr_investment": investment.corr(lag(investment)),
        "sd_equity_issuance": equity.std(ddof=0),
        "sd_log_mpk": trim(mpk - mpk.groupby([d.sic, year]).transform("mean"), 0.01).std(ddof=0),
    }
    sample = lei.sample(us, lei.Options())
    assert len(sample.frame) == len(d)
    assert values(lei, sample, lei.Options()) == pytest.approx(expected, rel=1e-9)


def test_stand_ins_and_nominal_values_are_stated(us, us_extracts, reloaded):
    data = reloaded(us_extracts, lambda table: table.drop("ebitda", "sic"), series=False)
    sample = lei.sample(data, lei.Options(first_year=1987))
    notes = " ".join(sample.notes)
    assert "oibdp stands in for ebitda" in notes
    assert "Capital and investment are nominal" in notes
    nominal = lei.sample(us, lei.Options(first_year=1987, deflate=False))
    assert sample.frame["debt_ebitda"].equals(nominal.frame["debt_ebitda"])
    assert sample.frame["investment"].equals(nominal.frame["investment"])
    (data / "short.csv").write_text(
        "year,index\n" + "".join(f"{y},{y}\n" for y in range(1980, 2018))
    )
    load.load_series("gdp_deflator", data / "short.csv", data)
    with pytest.raises(InputError, match="gdp_deflator has no value for 2018"):
        lei.sample(data, lei.Options())


def test_hennessy(us, raw):
    d = raw.query("1988 <= fyear <= 2001 and assets > 0 and ppegt > 0 and sale > 0")
    d = d.dropna(subset=["capxv", "sppe", "sstk", "dvp", "dvc", "prstkc", "che", "dltt", "oibdp"])
    d = d[lag(d.assets).notna().groupby("gvkey").transform("any")]
    d = d[~(d.sic.between(6000, 6999) | d.sic.between(4900, 4999) | (d.sic > 9000))]
    flows = (d.capxv - d.sppe, d.sstk, d.dvp + d.dvc + d.prstkc, d.oibdp)
    investment, equity, paid, income = (trim(flow / lag(d.assets), 0.02) for flow in flows)
    leverage = trim((d.dltt + d.dlc - d.che) / d.assets, 0.02)
    expected = {
        "mean_equity_issuance": equity.mean(),
        "var_equity_issuance": equity.var(ddof=0),
        "var_investment": investment.var(ddof=0),
        "freq_equity_issuance": (equity.dropna() > 0.03).mean(),
        "payout_ratio": paid[income.notna()].sum() / income[paid.notna()].sum(),
        "freq_negative_debt": (leverage.dropna() < 0).mean(),
        "var_distributions": paid.var(ddof=0),
        "mean_leverage": leverage.mean(),
        "cov_investment_equity": cov(investment, equity)[0, 1],
        "cov_investment_leverage": cov(investment, leverage)[0, 1],
    }
    options = hennessy.Options(issue_threshold=0.03)
    found = values(hennessy, hennessy.sample(us, options), options)
    assert list(found) == [*expected, "autocorr_income", "sd_income_shock"]
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9)


def test_the_mean_marginal_fee_is_the_derivative_of_equation_33():
    def fee(proceeds):
        return brentq(
            lambda c: 0.091 * (proceeds - c) + 0.0004 * (proceeds - c) ** 2 - c, -1, proceeds
        )

    net = np.array([0.0, 5.0, 200.0])
    gross = net + 0.091 * net + 0.0004 * net**2
    marginal = [1e6 * (fee(p + 2e-4) - fee(p + 1e-4)) / 1e-4 for p in gross]
    frame = pl.DataFrame({"sstk": [None, 5.0, 200.0], "equity_issuance": [0.0, 0.01, 0.5]})
    [row] = hennessy._marginal_fees(frame, threshold=0.03).rows
    assert row[1:] == pytest.approx((np.mean(marginal), marginal[2], 86_109), rel=1e-5)


def test_each_split_keeps_its_end_of_the_firms(us):
    full = hennessy.sample(us, hennessy.Options())
    table = hennessy.analyses(full, hennessy.Options())
    assert not table.skipped and len(table.values) == 11
    persistence = table.regressions["income"].params.iloc[0]
    assert persistence == pytest.approx(table.values["full"]["autocorr_income"])
    firms = full.frame.to_pandas().groupby("firm")
    for split, (indicator, third) in hennessy.SPLITS.items():
        typical = firms[indicator].median().dropna()
        low, high = np.quantile(typical, [1 / 3, 2 / 3], method="averaged_inverted_cdf")
        expected = typical[typical <= low if third == 1 else typical > high].index
        options = hennessy.Options(split=split)
        sample = hennessy.sample(us, options)
        assert sample.frame.equals(full.frame.filter(pl.col("firm").is_in(list(expected))))
        assert (third == 1) == split.startswith(("low", "small"))
        found = values(hennessy, sample, options)
        assert found == pytest.approx({name: table.values[split][name] for name in found})


def test_a_split_is_never_skipped(us_extracts, reloaded):
    data = reloaded(us_extracts, lambda table: table.drop("ceq"))
    full = hennessy.sample(data, hennessy.Options())
    assert not full.skipped
    assert hennessy.analyses(full, hennessy.Options()).skipped == {
        "low_kz": "ceq",
        "high_kz": "ceq",
    }
    with pytest.raises(InputError, match="high_kz cannot be made without: ceq"):
        hennessy.sample(data, hennessy.Options(split="high_kz"), allow_missing=True)


def test_catherine_definitions(us, raw):
    sample = catherine.sample(us, catherine.Options(winsorize_iqr=0))
    ours = sample.frame.to_pandas().astype({"firm": int}).set_index(["firm", "year"])
    flat = raw.reset_index().rename(columns={"assets": "at"})
    since_1981 = flat[flat.fyear >= 1981]
    d = flat.assign(
        lease=variables.leases_from_rent(flat),
        owed=variables.leases_from_commitments(flat),
        stock=variables.perpetual_inventory_capital(since_1981),
        off=variables.knowledge_capital(flat) + variables.organisation_capital(flat),
        total_q=variables.total_q(flat),
    ).set_index(["gvkey", "fyear"])
    at, debt, flow = d["at"], d.dltt + d.dlc - d.che, d.ib + d.dp
    market = at + d.prcc_c * d.csho - d.ceq - d.txdb.fillna(0)
    k_int, spent = d.off + d.intan, d.xrd.fillna(0) + 0.3 * (d.xsga - d.xrd.fillna(0))
    leased, current, real = d.lease - lag(d.lease), d.act - lag(d.act), at + d.stock - d.ppent
    whole = real + d.lease + d.off
    debts = [debt, debt, debt + d.lease, debt + d.owed, debt + d.ap, debt, debt + d.lease + d.ap]
    totals = [at, at + d.off, at + d.lease, at, at, real, whole]
    added = [0, k_int, d.lease, 0, d.act, d.stock - d.ppent]
    capitals = [d.ppent + more for more in (*added, sum(added))]
    added = [0, spent, leased, 0, current, 0]
    investments = [d.capx + more for more in (*added, sum(added))]
    flows = [flow, flow + 0.7 * spent, flow, flow, flow, flow, flow + 0.7 * spent]
    qs = [market / at, d.total_q, *(market / x for x in totals[2:6]), market / (whole + d.act)]
    names = ["standard", "intangible", "leasing1", "leasing2", "payables", "depreciation", "all"]
    table = zip(names, debts, totals, capitals, investments, flows, qs, strict=True)
    estate = ours.real_estate_value.rename_axis(d.index.names).reindex(d.index)
    for name, owed, assets, capital, investment, cash, q in table:
        expected = {"leverage": owed / assets, "q": lag(q), "real_estate": estate / lag(capital)}
        expected |= {"investment": investment / lag(capital), "cash_flow": cash / lag(capital)}
        for kind, column in expected.items():
            assert column[ours.index].count() > 1000
            np.testing.assert_allclose(ours[f"{kind}_{name}"], column[ours.index], atol=1e-12)
    cut = catherine.sample(us, catherine.Options(definition="all", winsorize_iqr=1)).frame
    low, median, high = np.nanquantile(
        ours.q_all, [0.25, 0.5, 0.75], method="averaged_inverted_cdf"
    )
    np.testing.assert_allclose(cut["q"], ours.q_all.clip(median - high + low, median + high - low))


def test_catherine_regressions(us):
    options = catherine.Options(weighting="assets")
    sample = catherine.sample(us, options)
    found = catherine.analyses(sample, options)
    assert not found.skipped and len(found.regressions) == 15
    json.dumps(found.values, allow_nan=False)
    d = sample.frame.to_pandas()
    assert d.year.between(1993, 2007).all() and (d.groupby("firm").year.min() == 1993).all()
    first = d[d.year == 1993].set_index("firm")
    traits = {"old": first.age, "big": first["at"], "rich": (first.oibdp - first.dp) / first["at"]}
    for name, trait in traits.items():
        edges = np.quantile(trait, [0.2, 0.4, 0.6, 0.8], method="averaged_inverted_cdf")
        d[name] = d.firm.map(pd.Series(np.searchsorted(edges, trait), trait.index))
    d = d.dropna(subset=["investment", "real_estate", "cash_flow", "q", "asset_weight"])
    formula = (
        "investment ~ real_estate + cash_flow + q + C(firm) + C(year)"
        " + price:(C(old) + C(big) + C(rich) + C(state) + C(sic // 100))"
    )
    fit = smf.wls(formula, d, weights=d.asset_weight).fit(
        cov_type="cluster", cov_kwds={"groups": d.firm.astype(int), "use_correction": False}
    )
    slope = {"value": fit.params["real_estate"], "se": fit.bse["real_estate"]}
    assert found.values["assets"]["standard"]["slope"] == pytest.approx(slope, rel=1e-6)
    moments = values(catherine, sample, options)
    assert moments["investment_real_estate_slope"] == pytest.approx(slope["value"], rel=1e-6)
    assert moments["mean_leverage"] == found.values["assets"]["standard"]["leverage"]["value"]
    assert found.values["city_year"]["value"] != pytest.approx(slope["value"], rel=1e-4)
    _, weighted, city_year = (table.stacked() for table in found.tables)
    assert weighted.rows[0][2:] == [
        0.203,
        found.values["assets"]["standard"]["slope"]["value"],
        0.023,
    ]
    assert city_year.columns == [
        "Regressor",
        "Year effects",
        "City-year",
    ]  # the paper's is unweighted
    ours = {row[0]: row[1] for row in city_year.rows}
    assert [ours[name] for name in ("Cash flow", "Q", "Observations", "R²")] == pytest.approx(
        [fit.params["cash_flow"], fit.params["q"], fit.nobs, fit.rsquared], rel=1e-5
    )


def test_catherine_leverage_needs_no_real_estate(us, us_extracts, reloaded):
    data = reloaded(us_extracts, lambda table: table.drop("fatb", "dpacb", "ap"), series=False)
    options = catherine.Options()
    with pytest.raises(InputError, match=r"(?s)lacks: fatb dpacb.*state_prices, cpi"):
        catherine.sample(data, options)
    sample = catherine.sample(data, options, allow_missing=True)
    found = catherine.analyses(sample, options)
    complete = catherine.sample(us, options).frame
    for name in ("standard", "intangible", "leasing1", "leasing2", "depreciation"):
        row = found.values["equal"][name]
        assert row["leverage"]["value"] == pytest.approx(complete[f"leverage_{name}"].mean())
        assert row["slope"]["value"] is None
        assert "fatb" in found.skipped[f"slope_{name}_equal"]
    assert found.skipped["leverage_payables_equal"] == "ap"
    assert len(sample.skipped) < 20


def test_catherine_prefers_the_total_q_table(us_extracts, reloaded):
    data = reloaded(us_extracts)
    keys = pl.read_parquet(data / "clean" / "compustat.parquet").select(
        "gvkey", "datadate", "fyear"
    )
    keys.with_columns(k_int=30.0, k_int_offbs=20.0, q_tot=1.5, synthetic=1).write_csv(
        data / "total_q.csv"
    )
    load.load_compustat([data / "total_q.csv"], data)
    options = catherine.Options(definition="intangible", winsorize_iqr=0)
    d = catherine.sample(data, options).frame
    np.testing.assert_allclose(d["leverage"], (d["dltt"] + d["dlc"] - d["che"]) / (d["at"] + 20))
    assert d["q"].drop_nulls().unique().to_list() == [1.5]


def test_bond_on_compustat(us, raw):
    d = raw.query("2000 <= sic < 4000 and ppegt >= 5")
    q = lag((d.prcc_f * d.csho + d.dltt + d.dlc - d.act) / d.ppegt)
    d = pd.DataFrame({"i": d.capx / lag(d.ppegt), "q": q, "c": (d.ib + d.dp) / lag(d.ppegt)})
    d = d.dropna().apply(trim, share=0.01)
    fit = smf.ols("i ~ q + c", d).fit()
    found = values(bond, bond.sample(us, bond.Options()), bond.Options())
    names = ("mean_q", "mean_investment", "q_slope", "cash_flow_slope", "autocorr2_cash_flow")
    expected = (d.q.mean(), d.i.mean(), fit.params.q, fit.params.c, d.c.corr(lag(d.c, 2)))
    assert [found[name] for name in names] == pytest.approx(expected)


def test_bond_on_a_panel(loaded_panel):
    random = np.random.default_rng(0)
    firm, year = (index.ravel() for index in np.indices((50, 6)))
    value, flow = random.normal(size=(2, 300))
    columns = {"q": 0.2 * value + 0.05 * flow + firm + year**2, "value": value, "flow": flow}
    data = loaded_panel(pl.DataFrame({"firm": firm, "year": 2000 + year, **columns}))
    options = bond.Options("q", "value", "flow", trim=0, effects="firm_year")
    sample = bond.sample(data, options)
    for found in (
        values(bond, sample, options),
        bond.analyses(sample, options).values["firm_year"],
    ):
        assert (found["q_slope"], found["cash_flow_slope"]) == pytest.approx((0.2, 0.05))
    with pytest.raises(InputError, match="Did you mean 'value'"):
        bond.sample(data, bond.Options("q", "valu", "flow"))
