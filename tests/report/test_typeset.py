"""Labels, errors in parentheses and aligned decimals; and that every built-in name has a label."""

import re
import subprocess
from dataclasses import replace

import pytest

from firmfit import InputError, gallery
from firmfit.api.common import open_study
from firmfit.papers import catalog
from firmfit.pipeline.descriptive import descriptive_statistics
from firmfit.report import latex
from firmfit.report.typeset import typeset
from firmfit.studies.labels import Labels, Symbol, plain
from firmfit.studies.moment_function import MomentFunction
from firmfit.tables import Table
from tests.report.test_report import needs

LABELS = Labels.of(
    {"phi_k": "Pledgeability", "sd_ik": "Volatility of investment", "debt": "Debt over assets"},
    {"resale": "p_s"},
    ["phi_k", "a", "s", "resale"],
)


def unexplained(study, economy=None):
    names = {*study.require_model().defaults, *study.printed.aggregates}
    for moments in (study.data.moments, study.model_moments):
        for name, moment in moments.items():
            names |= {name, *set(moment.variables) - set(getattr(moment, "partial", ()))}
    if economy is not None:
        names |= {*economy.variables, *economy.aggregates}
    return names - study.labels.descriptions.keys()


def solved(study):
    function = MomentFunction.of(study.fixed_at(), [])
    return replace(function, grid="coarse" if study.model.has_coarse_grid else "fast").equilibrium(
        {}
    )


@pytest.mark.parametrize("paper", catalog.PAPERS)
def test_every_name_of_a_paper_has_an_entry(paper):
    main, *others = (catalog.built_in(paper, variant) for variant in catalog.variants(paper))
    assert unexplained(main, solved(main)).union(*map(unexplained, others)) == set()
    assert unexplained(replace(main, glossary={})) > set(main.targets)
    assert [text for text in main.labels.descriptions.values() if "_" in text] == []


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("paper", ["hennessy2007", "yi2024", "bond2009"])
def test_no_table_of_a_papers_sample_shows_a_code_name(paper, request):
    is_chinese = catalog.built_in(paper).data.source == "csmar"
    study = catalog.built_in(paper, options={"sigma_points": 2} if is_chinese else {})
    sample = study.data.sample(request.getfixturevalue("china" if is_chinese else "us"), False)
    for table in (descriptive_statistics(study, sample.frame), *study.data.analyses(sample).tables):
        assert r"\_" not in latex.table(typeset(table, study.labels), ""), table.title


@pytest.mark.parametrize("name", gallery.names())
def test_every_name_in_the_gallery_has_an_entry(name):
    settings = gallery.study_file.read(gallery.TEMPLATES / f"{name}.toml")
    study = open_study(settings | {"model": gallery.TEMPLATES / f"{name}.py"})
    assert unexplained(study, solved(study)) == set()


@pytest.mark.parametrize(
    ("text", "symbol"),
    [
        ("phi_k", Symbol("φ", "k")),
        ("lambda0", Symbol("λ", "0")),
        (r"$\sigma_{\varepsilon}^2$", Symbol("σ", "ε", "2")),
        ("Γ", Symbol("Γ")),
        ("exit_rate", None),
        (r"\input{x}", None),
        ("x_%", None),
    ],
)
def test_symbols(text, symbol):
    assert Symbol.parse(text) == symbol


@pytest.mark.parametrize(
    ("symbols", "message"),
    [({"s": r"\input{x}"}, "is not a symbol"), ({"s": 1}, "is not a symbol"), ({"z": "z"}, "'z'")],
)
def test_a_bad_symbol_is_refused(symbols, message):
    with pytest.raises(InputError, match=message):
        open_study({"base": "lei2023", "symbols": symbols})


def test_a_moment_that_is_defined_anew_loses_the_papers_description():
    moments = {"mean_leverage": {"stat": "quantile", "of": "leverage", "q": 0.5}}
    described = open_study({"base": "lei2023", "moments": moments}).labels.descriptions
    assert "mean_leverage" not in described
    assert "sd_leverage" in described


def test_sentences_keep_ordinary_words_and_commands():
    text = "The firm's debt and a resale move sd_ik if a = 1 or φ_k = s. Use `phi_k`, --set s=1."
    parts = LABELS.sentence(text)
    assert plain(parts) == (
        "The firm's debt and a resale move volatility of investment if a = 1 or φₖ = s. "
        "Use `phi_k`, --set s=1."
    )
    assert [part.letter for part in parts if isinstance(part, Symbol)] == ["a", "φ", "s"]


TABLE = Table(
    "Estimates",
    ("Parameter", "Estimate", "Std. error", "Paper"),
    [
        ("phi_k", -123.456789, 25.712345, 0.35),
        ("debt", 0.0123456, 0.0000456, 1.128),
        ("resale", 0.5, "fixed", None),
        ("p-value", 1e-9, None, None),
        ("Firms", 12000, None, None),
    ],
    footer=2,
)


def test_a_papers_row_keeps_the_decimals_that_it_prints():
    rows = [("Ours", 7.51304, 0.084612), ("Paper", 9.88, 0.5)]
    shown = typeset(Table("Changes", ("Source", "Capital", "Labor"), rows), LABELS)
    cells = [[plain(entry.text) for entry in row.entries[1:]] for row in shown.rows]
    assert cells == [["7.5130", "0.0846"], ["9.88", "0.50"]]
    assert shown.rows[1].entries[1].padding == "00"


def test_errors_stand_beneath_their_estimates_with_the_same_decimals():
    rows = typeset(TABLE, LABELS).rows
    assert [[plain(e.text) for e in (*row.entries, *row.errors[1:2])] for row in rows] == [
        ["Pledgeability, φₖ", "−123.46", "0.350", "(25.71)"],
        ["Debt over assets", "0.012346", "1.128", "(0.000046)"],
        ["pₛ", "0.5", "–", "(fixed)"],
        ["p-value", "<0.001", "–"],
        ["Firms", "12,000", "–"],
    ]


@needs("pdflatex", "pdftotext")
def test_in_the_compiled_table_decimal_points_align_and_a_long_remark_wraps(tmp_path):
    numbers = [("a", 0.5123, 0.0412), ("b", 0.0012345, 0.000123), ("c", 7.25, None)]
    aligned = Table("Aligned", ("Name", "Estimate", "Std. error"), numbers)
    remark = "explanation " * 40 + "end"
    wide = Table("Wide", ("Figure", "A", "B", "C", "Why"), [("(x)", 1, 2, 3, remark)])
    for table in (aligned, wide):
        (tmp_path / f"{table.title}.tex").write_text(
            latex.table(typeset(table, LABELS), table.title), "utf-8"
        )
    (tmp_path / "all.tex").write_text(latex.document(["Aligned", "Wide"]))
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    log = subprocess.run(["pdflatex", "-interaction=nonstopmode", "all.tex"], **options).stdout
    assert "Overfull" not in log
    page = subprocess.run(["pdftotext", "-bbox", "all.pdf", "-"], **options).stdout
    words = re.findall(r'xMin="(\S+)" yMin="(\S+)" xMax="(\S+)" .*>(.*)</word>', page)
    # With one digit before each point, the points align if the numbers start alike.
    starts = [float(x) for x, _, _, word in words if re.fullmatch(r"\d\.\d+", word)]
    assert len(starts) == 3
    assert max(starts) - min(starts) < 0.1
    lines = {y for _, y, end, word in words if word == "explanation" and float(end) < 541}
    assert len(lines) > 3
