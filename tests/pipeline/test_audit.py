"""The verdicts of the audit."""

import json
from dataclasses import asdict, replace

import pytest

from firmfit.api.common import open_study
from firmfit.pipeline import audit
from firmfit.pipeline.experiments import Experiment, run_experiments
from firmfit.pipeline.runtime import Runtime
from firmfit.studies.study import Printed


@pytest.mark.parametrize(
    ("printed", "paper", "fine", "expected"),
    [
        (-2.0, -2.09, -1.91, audit.REPRODUCED),
        (0.0, 0.004, -0.004, audit.REPRODUCED),
        (1.0, 1.0, 1.2, audit.SENSITIVE),
        (1.0, 0.8, 1.2, audit.SENSITIVE),
        (1.0, 1.5, 1.2, audit.NOT_REPRODUCED),
        (1.0, 1.2, 1.5, audit.NOT_REPRODUCED),
        (1.0, 1.2, 1.21, audit.NOT_REPRODUCED),
        (1.0, 90.0, 60.0, audit.NOT_REPRODUCED),
        (1.0, 1.0, None, audit.NOT_REPRODUCED),
    ],
)
def test_the_audits_rule(printed, paper, fine, expected):
    assert audit.verdict(printed, paper, fine) == expected


MODEL = """
from firmfit import ModelError

def model(a=2.0, grid="fast"):
    if a < 0:
        raise ModelError("a is negative.")
    return {"level": a, "square": a**2, "cube": a**3, "fall": -a, "half": a / 2, "one": 1.0}
"""
PRINTED = {"level": 3.0, "square": 20.0, "cube": 12.0, "fall": 1.0, "half": 1.0, "one": 1.0}


def doubling(context):
    before, after = (context.moments(["square"], {"a": a})["square"] for a in (1, 2))
    return {"rise, %": (300.0, audit.percent_change(before, after))}


def is_positive(context, check):
    return check.printed > 0 and check.name == "fall", f"a = {context.values['a']:g}"


KNOWN = audit.with_explanations(
    {"doubling": Experiment("Doubling", lambda _: [], audit=doubling)},
    audit.Change("three", "a is 3.", ["moments/*"], parameters={"a": 3}),
    audit.Change("negative", "a is -1.", ["moments/square"], parameters={"a": -1}),
    audit.Change("other", "Of a variant.", ["moments/square"], variants=["other"]),
    audit.Argument("sign", "-a < 0.", ["moments/fall", "moments/cube"], condition=is_positive),
    audit.Input("given", "It is assumed.", ["moments/one"]),
)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    opened = open_study({"model": str(tmp_path / "model.py"), "published": PRINTED})
    return replace(opened, printed=Printed(data=PRINTED, model=PRINTED))


def test_only_a_change_that_reaches_a_figure_or_an_argument_that_holds_explains_it(study):
    checks, _ = audit.audit(study, KNOWN, Runtime())
    found = {c.name: (c.verdict, [(a.outcome, a.value) for a in c.attempts]) for c in checks}
    assert found == {
        "level": ("explained", [("reaches it", 3)]),
        "square": ("not reproduced", [("moves toward it", 9), ("gives no result", None)]),
        "cube": ("not reproduced", [("overshoots it", 27), ("does not hold", None)]),
        "fall": ("explained", [("comes no nearer", -3), ("holds", None)]),
        "half": ("reproduced", []),
        "one": ("input", []),
        "rise, %": ("reproduced", []),
    }
    assert audit.summary(checks) == (
        "Of 6 printed figures, 2 are reproduced, 0 are sensitive to the grid, 2 are explained, and "
        "2 are open. Counted apart, as inputs or calibration targets: 1."
    )
    table = audit.tables(checks)[0]
    assert table.rows[1][4:] == [
        "open",
        "moves toward it: (1) 9.000; gives no result: (2) a is negative.",
    ]
    assert "(1) a is 3. To repeat it: `firmfit experiments model.py why-three`." in table.note
    stored = json.loads(json.dumps([asdict(check) for check in checks]))
    assert list(map(audit.Check.from_dict, stored)) == checks


def test_an_explanation_run_alone_shows_the_figures_that_it_spoils(study):
    result = run_experiments(study, {"why": KNOWN["why-three"]}, Runtime(), known=KNOWN)
    rows = {row[0]: row[4:] for row in result.tables()[0].rows}
    assert rows["moments/level"] == ["open", "reaches it: 3.000"]
    assert rows["moments/half"] == ["reproduced", "comes no nearer: 1.500"]


def test_an_explanation_of_a_table_that_is_not_audited_is_refused():
    with pytest.raises(ValueError, match="not audited"):
        audit.with_explanations({}, audit.Input("given", "It is assumed.", ["table/*"]))


def test_a_change_is_tried_on_a_figure_that_is_sensitive_to_the_grid_only_if_it_asks(study):
    def figures(context):
        return {"x": (3.0, 3.0 if context.study.grid == "paper" else context.values["a"])}

    known = audit.with_explanations(
        {"table": Experiment("Table", lambda _: [], audit=figures)},
        *(
            audit.Change(f"a{a}", "", ["table/*"], parameters={"a": a}, grid="fine", if_sensitive=x)
            for a, x in ((2.5, True), (3, True), (4, False))
        ),
    )
    check = audit.audit(study, known, Runtime())[0][-1]
    assert check.verdict == audit.SENSITIVE
    assert [attempt.outcome for attempt in check.attempts] == ["moves toward it", "reaches it"]
