"""Models that are Python objects, and results as frames and plots."""

import subprocess
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
import pytest

import firmfit
from firmfit import InputError
from firmfit.models import Domain, FirmProblem, lag, rouwenhorst
from firmfit.studies.fingerprint import object_fingerprint

CAPITAL = np.geomspace(2, 120, 50)
CALLS = []


def model(sigma, gamma=1.0, top=None, limits=(), profit=lambda z, k: z * k**0.6):
    CALLS.append(sigma)
    shock = rouwenhorst(0.6, sigma, 5)
    z, k, share = np.ix_(np.exp(shock.values), CAPITAL, np.linspace(0, top or 0, 4 if top else 1))
    invested = CAPITAL - 0.9 * CAPITAL[:, None]
    firms = FirmProblem(
        shock,
        resources=profit(z, k) - 1.03 * share * k,
        cost=invested + gamma / 2 * invested**2 / CAPITAL[:, None],
        proceeds=share * k,
        discount=1 / 1.05,
        choices="continuous",
        limits=limits,
    ).solve()
    size, chosen = np.log(firms.today(k)), np.log(firms.tomorrow(k))
    return firms.observe(
        {"mean_size": firms.mean(size)},
        size=size,
        growth=chosen - size,
        past_growth=size - lag(size),
        z=np.log(firms.today(z)),
    )


@dataclass
class AsClass:
    sigma: float
    gamma: float = 1.0
    DOMAINS = {"sigma": Domain(0, 1)}  # noqa: RUF012

    def economy(self):
        return model(self.sigma, self.gamma)


MOMENTS = {
    "sd_z": {"stat": "sd", "of": "z"},
    "sd_growth": {"stat": "sd", "of": "growth"},
    "mean_size": {"stat": "mean", "of": "size"},
}
PARAMETERS = {
    "sigma": {"value": 0.2, "bounds": [0.1, 0.3]},
    "gamma": {"value": 1, "bounds": [0.3, 3]},
}
STUDY = {"model": model, "moments": MOMENTS, "parameters": PARAMETERS}
QUICK = {"search": {"points": 4, "restarts": 1}, "covariance": "influence"}


@pytest.fixture(scope="module")
def solved():
    return firmfit.solve(STUDY)


@pytest.fixture(scope="module")
def panel(solved):
    return solved.simulate(firms=1500, years=8)


@pytest.fixture(scope="module")
def fit(panel):
    return firmfit.estimate(STUDY, data=panel, **QUICK)


def test_a_simulated_panel_gives_back_its_parameters(fit, panel, solved):
    assert panel.shape == (12_000, 7)
    assert panel.equals(solved.simulate(firms=1500, years=8))
    assert not panel.equals(solved.simulate(firms=1500, years=8, seed=1))
    assert fit.synthetic
    for name, p in fit.parameters.items():
        assert abs(p.value - PARAMETERS[name]["value"]) < 3 * p.se < 0.1 * p.value


def test_a_class_on_a_pandas_frame_gives_the_same_on_workers(fit, panel):
    other = firmfit.estimate(STUDY | {"model": AsClass}, data=panel.to_pandas(), workers=2, **QUICK)
    assert other.values == pytest.approx(fit.values, rel=1e-9)
    with pytest.raises(InputError, match="outside its domain"):
        firmfit.solve(STUDY | {"model": AsClass}, parameters={"sigma": 2})


def test_the_panel_needs_none_of_the_sql_or_screens_that_real_data_do(fit, panel):
    for_compustat = {"sample": {"source": "compustat"}, "variables": {"size": "log(at)"}}
    assert firmfit.estimate(STUDY | for_compustat, data=panel, **QUICK).values == fit.values
    lei = firmfit.solve("lei2023")
    found = firmfit.moments("lei2023", data=lei.simulate(4000, 10), covariance="influence")
    assert all(abs(found.values[n] - lei.moments[n]) < 4 * found.errors[n] for n in found.targets)


def test_a_run_resumes_without_solving_again(panel, tmp_path):
    first = firmfit.estimate(STUDY, data=panel, out=tmp_path, **QUICK)
    CALLS.clear()
    assert firmfit.estimate(STUDY, data=panel, out=tmp_path, **QUICK).values == first.values
    assert len(CALLS) < 6 < first.evaluations


CELL = """
import numpy as np
SCALE, GRID, log = {scale}, np.arange({points}), []
def helper(x): return x ** {power}
class Model:
    def economy(self): return log.append(1) or "y" in {{"x", "z"}}, helper(SCALE), GRID
"""


def fingerprint(scale=1, points=3, power=2, before=""):
    cell = {"__name__": "__main__"}
    exec(before + CELL.format(scale=scale, points=points, power=power), cell)
    cell["Model"]().economy()
    return object_fingerprint(cell["Model"])


def test_a_model_is_recognised_until_something_that_it_reads_changes():
    assert fingerprint() == fingerprint(before="\n\nunrelated = 1")
    assert (
        len({fingerprint(), fingerprint(scale=2), fingerprint(points=4), fingerprint(power=3)}) == 4
    )
    assert object_fingerprint(partial(model, top=1)) != object_fingerprint(partial(model, top=2))
    code = f"from {__name__} import fingerprint; print(fingerprint())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == fingerprint()


def test_policies_and_the_distribution_have_the_models_moments(solved):
    policies, distribution = solved.policies(), solved.distribution()
    assert policies.columns == [
        "shock",
        "capital_point",
        "debt_point",
        "mass",
        "size",
        "growth",
        "z",
    ]
    assert policies["mass"].dot(policies["size"]) == pytest.approx(solved.moments["mean_size"])
    sizes = np.log(CAPITAL)[distribution["capital_point"]]
    assert distribution["mass"].to_numpy() @ sizes == pytest.approx(solved.moments["mean_size"])
    assert np.array_equal(distribution["value"], solved.economy.firms.value.ravel())


def test_comparative_statics_solve_at_each_value_and_say_where_they_cannot(solved):
    statics = solved.comparative_statics(sigma=np.array([0.0, 0.1, 0.3]), gamma=[2])
    frame = statics.to_frame()
    assert frame["parameter"].to_list() == ["sigma", "sigma", "sigma", "gamma"]
    assert frame["sd_z"][0] is None
    assert frame["sd_z"][1:].to_list() == pytest.approx([0.1 / 0.8, 0.3 / 0.8, 0.2 / 0.8])
    assert "At sigma = 0: There is no solution" in statics.warnings[0]
    assert statics.plot("sigma").axes[0].get_title() == "sd_z"
    with pytest.raises(InputError, match="Did you mean 'gamma'"):
        solved.comparative_statics(gama=[1])


def test_results_give_frames_plots_and_html(solved, fit, panel):
    data = firmfit.moments(STUDY, data=panel, covariance="influence")
    effect = firmfit.counterfactual(STUDY, fit, {"gamma": 0.5})
    samples = firmfit.montecarlo(STUDY, fit, samples=2)
    assert fit.to_frame().row(0, named=True)["high"] == fit.parameters["sigma"].interval[1]
    assert fit.to_frame("moments")["data"].equals(data.to_frame()["value"], check_names=False)
    assert dict(solved.to_frame()[:, :2].rows()) == solved.moments
    changes = effect.to_frame().filter(pl.col("kind") == "moment")["change"]
    assert changes.to_list() == [e.change for e in effect.moments.values()]
    assert samples.to_frame("estimates").shape == (2, 2)
    for result in (solved, fit, data, effect, samples):
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
        assert "<table>" in result._repr_html_()
    with pytest.raises(InputError, match="Choose from: parameters, moments"):
        fit.to_frame("estimates")


def test_a_debt_grid_whose_top_binds_warns_unless_that_is_the_models_limit(panel):
    study = STUDY | {"model": partial(model, top=0.3), "parameters": PARAMETERS | {"top": 0.3}}
    [warning] = firmfit.solve(study).warnings
    assert "100.0% of firms are at the grid's highest debt" in warning
    # Released models mean such a top as a limit, and must still estimate.
    assert "highest debt" in "".join(firmfit.estimate(study, data=panel, **QUICK).warnings)
    stated = partial(model, top=0.3, limits=["highest debt"])
    assert firmfit.solve(study | {"model": stated}).warnings == []


@pytest.mark.parametrize(
    ("profit", "message"),
    [
        (
            lambda z, k: z * np.log(k - 3),
            r"`resources` holds NaN, first at point 0 of shock, point 0 of capital \(25 of its 250",
        ),
        (lambda z, k: (z * k)[:, :, :, None], r"`resources`, of shape .* too many axes"),
        (
            lambda z, k: z[:4] * k,
            r"\(shock: 5, capital: 50, debt: 1\): its axis for shock has 4",
        ),
        (lambda z, k: z * kk, r"failed in model, line \d+: NameError: .*'kk'.* at `.*z \* kk"),  # noqa: F821
    ],
)
def test_a_mistake_in_the_model_is_named_in_its_own_terms(profit, message):
    with pytest.raises(InputError, match=message):
        firmfit.solve(STUDY | {"model": partial(model, profit=profit)})


def test_a_misspelt_variable_is_named_by_solve_and_by_estimate(panel):
    study = STUDY | {"moments": MOMENTS | {"typo": {"stat": "mean", "of": "grwth"}}}
    assert "no variable 'grwth'. Did you mean 'growth'?" in firmfit.solve(study).warnings[0]
    with pytest.raises(InputError, match=r"'grwth' in moment 'typo'. Did you mean 'growth'"):
        firmfit.estimate(study, data=panel.with_columns(grwth="past_growth"), **QUICK)
