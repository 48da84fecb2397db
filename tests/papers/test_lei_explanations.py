"""Lei's arguments must fail for figures that the model itself gives, and hold for others."""

from dataclasses import replace

import pytest

from firmfit.papers import catalog
from firmfit.papers.lei2023 import printed
from firmfit.papers.lei2023.experiments import gain
from firmfit.papers.lei2023.explanations import EXPLANATIONS
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.pipeline.verdicts import Check


@pytest.fixture(scope="module")
def context():
    return ExperimentContext(catalog.built_in("lei2023"))


def holds(argument, context, key, figure):
    [condition] = [x.condition for x in EXPLANATIONS if x.name == argument and x.covers(key)]
    return condition(context, Check("", key.partition("/")[2], figure, None, None, "", key))[0]


def test_the_models_own_welfare_is_implied_by_its_output_and_labor(context, monkeypatch):
    before, after = context.aggregates(), context.aggregates({"eta1": 0.0, "s": 1.0})
    ours = {name: gain(name, before, after) for name in printed.CHANGES}
    monkeypatch.setitem(printed.TABLE_3, printed.WITH, tuple(ours.values()))
    key = "frictions/with tax shield, welfare"
    assert not holds("market-clearing", context, key, ours["welfare"])
    assert holds("market-clearing", context, key, 1.2 * ours["welfare"])


@pytest.mark.parametrize("name", ["capital", "debt", "labor", "output", "utility"])
def test_the_solver_agrees_with_the_closed_form_for_labors_disutility(context, name):
    ours = gain(name, context.aggregates(), context.aggregates({"labor_disutility": 2.48}))
    key = f"robustness/labor_disutility = 2.48, change in {name}"
    assert not holds("scaling", context, key, ours)
    assert holds("scaling", context, key, 1.2 * ours)


def test_debt_counts_as_irrelevant_only_if_capital_is_the_same_on_both_debt_grids(context):
    key = "levels/without tax shield, free equity, debt"
    assert holds("irrelevant-debt", context, key, -0.1)
    with_entry = replace(context, study=catalog.built_in("lei2023", "entry"))
    assert not holds("irrelevant-debt", with_entry, key, -0.1)
