"""The report: what it holds, that text stays text, and that it opens and compiles."""

import base64
import csv
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from itertools import pairwise
from pathlib import Path

import pytest

import firmfit
from firmfit.charts import panels
from firmfit.estimation.fit import MomentFit
from firmfit.estimation.inference import ChiSquare
from firmfit.pipeline import audit
from firmfit.report import charts, latex
from firmfit.report.summary import summary
from firmfit.report.typeset import typeset
from firmfit.studies.labels import Labels
from firmfit.tables import Figure, Plot, Table

MARKUP, FORMULA, ODD = "<b>R&D_100%</b>", "=1+1", r"[$x^2$] \input{é ρ 资产"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {programs}")


@pytest.fixture(scope="module")
def report(tmp_path_factory, panel_file):
    """A user's study whose names are HTML, a spreadsheet formula and LaTeX."""
    folder = tmp_path_factory.mktemp("report")
    shutil.copy(Path(__file__).parents[2] / "examples" / "investment.py", folder)
    (folder / "study.toml").write_text(
        f"""
        title = '{MARKUP}'
        model = "investment.py"
        variables = {{ ik = "inva", cf = "lead(cfa)" }}
        [moments]
        '{MARKUP}' = {{ stat = "var", of = "ik", absorb = ["firm"] }}
        '{FORMULA}' = {{ stat = "var", of = "cf", absorb = ["firm"] }}
        '{ODD}' = {{ stat = "slope", of = "ik", on = "cf" }}
        [parameters]
        alpha = 0.6
        rho = 0.65
        delta = 0.1
        eta = 0.1
        sigma = [0.1, 0.8]
        gamma = [0.2, 8.0]
        [glossary]
        sigma = "Risk in $, {{50%}} <b>\\nSeen only in the glossary"
        eta = "@fee"
        [symbols]
        eta = '$\\lambda_{{1}}^e$'
        [estimation]
        restarts = 1
        points = 8
        """,
        encoding="utf-8",
    )
    options = {"data": folder / "data", "out": folder / "out", "firm": "cusip", "stata": True}
    return firmfit.replicate(folder / "study.toml", panel_file, **options)


def text_of(html):
    return unescape(re.sub(r"<[^>]+>", " ", re.sub(r"</?(span|i|sub|sup)\b[^>]*>", "", html)))


def test_it_has_every_part_and_needs_no_other_file(report):
    html = report.report.read_text("utf-8")
    parts = ["Rows dropped", "Descriptive statistics", "J = ", "The fit of each", "Slices of"]
    parts += ["Sensitivity of", "against γ", "Policy functions", "The distribution of firms"]
    parts += ["Difference in std. errors", report.data.inputs["panel.csv"], "firmfit replicate"]
    assert [part for part in parts if part not in text_of(html)] == []
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', html)} == {"data:", "#sect"}
    out = report.report.parent
    assert len(list(out.glob("figures/*.pdf"))) == html.count("<figure")
    assert len(list(out.glob("tables/*.csv"))) == html.count("<caption>")
    assert (out / "sample.dta").is_file()


def test_names_stay_text_in_html_and_csv(report):
    html = report.report.read_text("utf-8")
    assert "<b>" not in html
    assert all(name in text_of(html) for name in (MARKUP, FORMULA, ODD))
    path = report.report.parent / "tables" / "targeted-moments.csv"
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert [row["Moment"] for row in rows] == [MARKUP, f"'{FORMULA}", ODD]
    assert float(rows[0]["Data"]) == report.data.values[MARKUP]
    assert {row["Source"] for row in rows} == {"SYNTHETIC"}


def test_a_study_sets_symbols_and_descriptions_which_stay_text(report):
    tables = report.report.parent / "tables"
    tex = (tables / "parameters.tex").read_text("utf-8")
    assert r"Risk in \$, \{50\%\} \textless{}b\textgreater{}, $\sigma$ &" in tex
    assert "Seen only" not in tex
    size = report.data.attrition[-1]
    notes = [f"{size.rows:,} firm-years of {size.firms:,} firms", "covariance", "clustered by firm"]
    assert all(words in tex for words in notes)
    assert r"@fee, $\lambda_{1}^{e}$" in (tables / "parameters-held-fixed.tex").read_text("utf-8")
    assert "'@fee, λ₁^e" in (tables / "parameters-held-fixed.csv").read_text("utf-8")
    assert "<b>. Seen only in the glossary" in text_of(report.report.read_text("utf-8"))
    again = firmfit.table(report.report.parent)  # from the stored estimate, without the study
    assert again.labels.full("eta") == report.study.labels.full("eta")


def test_the_summary_follows_the_fit(report):
    fit = report.estimate
    good = replace(
        fit,
        moments={name: replace(m, fits=True) for name, m in fit.moments.items()},
        j_test=ChiSquare.of(0.1, 1),
    )
    said = summary(replace(report, estimate=good, warnings=[]))
    assert f"sigma = {fit.values['sigma']:.3g}" in said["What was estimated."]
    assert (
        "of every target. At the 5% level the J test does not reject" in said["How well it fits."]
    )
    assert said["What not to trust."].endswith("describes real firms.")

    # The wider gap is the smaller one in standard errors.
    missed = {MARKUP: MomentFit(1, 2, 0.4, 2.5, False), ODD: MomentFit(0.1, 0.2, 0.01, 10, False)}
    flagged = {"gamma": replace(fit.parameters["gamma"], status="weakly identified")}
    bad = replace(good, moments=good.moments | missed, j_test=ChiSquare.of(50, 1), converged=False)
    said = summary(replace(report, estimate=replace(bad, parameters=fit.parameters | flagged)))
    parts = ["1 of the 3 targets", f"gap is in {ODD}: 0.1 in the data", "J test rejects"]
    assert all(part in said["How well it fits."] for part in parts)
    assert "not converge. The estimate of gamma is weakly identified." in said["What not to trust."]
    assert "No model was" in summary(replace(report, estimate=None))["What was estimated."]


def pages(pdf):
    text = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, check=True).stdout
    return text.decode().split("\f")[:-1]


@needs("pdflatex", "pdftotext")
def test_the_latex_compiles_and_the_figures_keep_their_text(report):
    out = report.report.parent
    ran = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"],
        cwd=out / "tables",
        capture_output=True,
    )
    assert ran.returncode == 0, ran.stdout[-2000:]
    assert "<b>R&D_100%</b>" in "".join(pages(out / "tables" / "all.pdf"))
    assert all("SYNTHETIC" in page for page in pages(out / "tables" / "all.pdf"))
    [figure] = pages(out / "figures" / "the-fit-of-each-targeted-moment.pdf")
    assert all(text in figure for text in (MARKUP, FORMULA, "[$x^2$]", "SYNTHETIC"))


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
@needs("pdftotext")
def test_chromium_prints_it_with_the_label_on_every_page(report, tmp_path):
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    subprocess.run(
        [
            *(BROWSER, "--headless", "--no-sandbox", "--no-pdf-header-footer", *offline),
            *(f"--user-data-dir={tmp_path}", f"--print-to-pdf={tmp_path / 'report.pdf'}"),
            report.report.as_uri(),
        ],
        check=True,
        capture_output=True,
        timeout=120,
    )
    printed = pages(tmp_path / "report.pdf")
    assert len(printed) > 4
    assert all("SYNTHETIC DATA" in page for page in printed)
    assert MARKUP in printed[0]
    # These figures leave their text to the browser, so finding it shows that they were drawn.
    assert "Data, with its 95% interval" in "".join(printed)


def test_its_command_reuses_each_stage_until_an_input_changes(report, run, tmp_path):
    html = report.report.read_text("utf-8")
    _, *command = shlex.split(unescape(re.search("<pre>(.*)</pre>", html)[1]))
    assert not any(report.reused.values())
    again = run(*command, "--json").json
    assert again["reused"] == dict.fromkeys(report.reused, True)
    assert report.report.read_text("utf-8") == html

    copy = shutil.copytree(report.report.parent, tmp_path / "out")
    (copy / "figures" / "mine.pdf").write_text("the user's own")
    changed = run(*command, "--out", copy, "--set", "gamma=2", "--json").json
    assert [name for name, kept in changed["reused"].items() if kept] == ["load-panel", "moments"]
    left = {file.name for file in (copy / "figures").iterdir()}
    assert "mine.pdf" in left
    assert "each-targeted-moment-against-gamma.pdf" not in left


def test_a_papers_report_needs_no_data(tmp_path):
    found = firmfit.replicate(
        "lei2023",
        published=True,
        out=tmp_path,
        data=tmp_path / "nothing",
        parameters={"rho": 0.87, "psi0": 0.05, "eta1": 0.04, "s": 0.15},
        search={"restarts": 1},
        experiments=["two-estimates"],
        variant="leverage",
    )
    verdicts = {check.name: check.verdict for check in found.audit}
    assert (verdicts["sd_growth_5y"], verdicts["wage"]) == (audit.REPRODUCED,) * 2
    assert verdicts["sd_leverage"] == audit.NOT_REPRODUCED
    text = text_of(found.report.read_text("utf-8"))
    assert text.index("cannot fit these moments") < text.index("Targeted moments")
    assert "Table D.3" in text
    assert text.index("What not to trust") < text.index("cannot fit these moments")
    files = [f for f in tmp_path.glob("tables/*.tex") if not f.match("glossary-*")]
    assert [f.stem for f in files if "\\_" in f.read_text("utf-8")] == ["settings"]
    assert "SYNTHETIC" not in text
    assert found.to_dict()["parameters"]["sigma"]["se"] is None


def test_a_long_table_continues_and_a_legend_keeps_odd_names():
    tex = latex.table(
        typeset(Table("Long", ("n", "x"), [(n, -0.5) for n in range(50)]), Labels()), "long"
    )
    assert (tex.count(r"\toprule"), tex.count("$-$0.5")) == (2, 50)
    figure = Figure("Two", [Plot("p", "x", "y", [0, 1], {"_hidden": [1, None], "b": [2, 3]})])
    svg = base64.b64decode(charts.render(panels(figure), "").image.partition(",")[2])
    assert b"<!-- _hidden -->" in svg


@needs("pdftotext")
def test_long_numbers_on_narrow_panels_do_not_run_together(tmp_path):
    plot = Plot("p", "x", "", [0, 0.0003, 0.0007], {"y": [-0.0015, 0, 0.0004]})
    pdf = tmp_path / "narrow.pdf"
    pdf.write_bytes(charts.render(panels(Figure("Narrow", [plot] * 8)), "").pdf)
    boxes = subprocess.run(["pdftotext", "-bbox", pdf, "-"], capture_output=True, text=True).stdout
    words = re.findall(r'xMin="(\S+)" yMin="(\S+)" xMax="(\S+)" .*>(.*)</word>', boxes)
    lowest = max(float(y) for _, y, _, word in words if word[0] == "0")
    ticks = sorted((float(a), float(b), word) for a, y, b, word in words if float(y) == lowest)
    assert len(ticks) >= 8
    assert all(re.fullmatch(r"0\.000\d", word) for *_, word in ticks)
    assert all(left[1] < right[0] for left, right in pairwise(ticks))
