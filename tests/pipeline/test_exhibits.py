"""The tables and comparative statics that the papers share, on a model with a closed form."""

import os
from dataclasses import replace
from functools import partial

import pytest

from firmfit.api.common import open_study
from firmfit.errors import ModelError
from firmfit.estimation.workers import runner
from firmfit.pipeline.exhibits import comparative_statics, table_by_source, table_on_both_grids
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.pipeline.runtime import Runtime
from firmfit.report.wide import widened
from firmfit.tables import Table

MODEL = """
from firmfit import ModelError

def model(a=2.0, b=1.0, grid="fast"):
    if a < 0:
        raise ModelError("a is negative.")
    return {"product": a * b + {"fast": 0, "paper": 0.5, "fine": 0.25}[grid]}
"""


@pytest.fixture
def context(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    study = {"model": str(tmp_path / "model.py"), "published": {"product": 3.0}}
    return ExperimentContext(open_study(study | {"parameters": {"b": "a"}}))


def test_statics_follow_a_tie_and_leave_a_gap_where_there_is_no_solution(context):
    [plot] = comparative_statics(context, "Title", "a", [-1, 1, 3], ["product"]).plots
    assert (plot.curves, plot.at, plot.target) == ({"Model": [None, 1, 9]}, 2, 3)
    assert context.warnings == ["There is no result for a = -1. a is negative."]


def test_a_changed_parameter_loses_its_tie(context):
    [plot] = comparative_statics(context, "Title", "b", [1, 3], ["product"]).plots
    assert plot.curves == {"Model": [2, 6]}


def test_a_report_gives_the_last_labels_a_column_each():
    rows = [
        ("low", "capital", 1.0, 2.0),
        ("low", "tfp_loss", 3.0, 4.0),
        ("s = 1", "capital", 5.0, 6.0),
        ("s = 1", "tfp_loss", 7.0, None),
        ("low", "change", 9.0, 10.0),
    ]
    long = Table("Title", ("Case", "Of", "Paper", "Ours"), rows, "Note", across="Of")
    levels, changes = widened(long)
    assert levels.columns == ("Case", "Source", "Capital", "tfp_loss")
    assert levels.rows == [
        ["Low", "Paper", 1.0, 3.0],
        ["", "Ours", 2.0, 4.0],
        ["s = 1", "Paper", 5.0, 7.0],
        ["", "Ours", 6.0, None],
    ]
    assert changes.title == "Title, continued" and changes.note == "Note"
    assert changes.rows == [["Low", "Paper", 9.0], ["", "Ours", 10.0]]


def test_a_table_on_both_grids_and_its_audit_share_their_rows(context):
    def compare(context):
        yield ("product", "a = 3"), 9.1, context.moments(["product"], {"a": 3})["product"]

    experiment = table_on_both_grids("Title", ["Moment", "Change"], compare, "", audited=True)
    [table] = experiment.run(context)
    assert dict(zip(table.columns, *table.rows, strict=True)) == {
        "Moment": "product",
        "Change": "a = 3",
        "Paper": 9.1,
        "Paper's grid": 9.5,
        "Fine grid": 9.25,
    }
    assert experiment.audit(context) == {"product, a = 3": (9.1, 9)}


def test_labels_stand_in_the_first_row_of_their_sources():
    rows = {("small",): {"Ours": [1.0], "Paper": [2.0]}, ("large",): {"Ours": [3.0]}}
    table = table_by_source("Title", ["Firms"], ["q"], rows, "")
    assert table.columns == ("Firms", "Source", "q")
    assert table.rows == [["small", "Ours", 1], ["", "Paper", 2], ["large", "Ours", 3]]


def test_a_run_solves_each_economy_once_and_tells_grids_and_parameters_apart(context):
    calls, model = [], context.study.model

    def build(**values):
        calls.append((values["a"], values["grid"]))
        return model.build(**values)

    context = context.with_study(model=replace(model, build=build))
    for _ in range(2):
        plot = comparative_statics(context, "Title", "a", [-1, 3], ["product"]).plots[0]
        finer = context.with_study(grid="fine").moments(["product"], {"a": 3})
        doubled = context.once("doubled", lambda inner: 2 * inner.economy()["product"])
        assert (plot.curves, finer, doubled) == ({"Model": [None, 9]}, {"product": 9.25}, 8)
    assert calls == [(-1, "fast"), (3, "fast"), (3, "fine"), (2, "fast")]


def test_workers_hand_back_results_warnings_and_what_they_solved(context):
    with runner(2) as pool:
        context = replace(context, runtime=Runtime(runner=pool))
        [plot] = comparative_statics(context, "Title", "a", [-1, 1, 3], ["product"]).plots
        assert os.getpid() not in context.map(lambda _: os.getpid(), range(2))
        with pytest.raises(ModelError, match="a is negative"):
            context.map(partial(context.moments, ["product"]), [{"a": 1}, {"a": -2}])
    assert plot.curves == {"Model": [None, 1, 9]}
    assert context.warnings == ["There is no result for a = -1. a is negative."]
    assert len(context.runtime.solutions.results) == 3


@pytest.mark.parametrize(
    ("points", "reached"),
    [([0, 0.5, 1], [0, 0.5, 1, 1.5, 2]), ([11, 12], [2, 5, 8, 11, 12]), ([1, 2], [1, 2])],
)
def test_statics_reach_the_value_under_study(context, points, reached):
    [plot] = comparative_statics(context, "Title", "a", points, ["product"]).plots
    assert (plot.x, plot.curves["Model"]) == (reached, [a * a for a in reached])
