"""The README's and the tutorial's examples run as printed, and the links lead somewhere."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import firmfit
from firmfit.papers import catalog

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def follow(tmp_path, monkeypatch, run):
    """Run a page's blocks in a fresh folder. Set-up lines, which need the network, are left out."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")

    def page(name):
        for language, code in blocks(ROOT / name):
            if language == "python":
                Path("block.py").write_text(code)
                runpy.run_path("block.py")
                continue
            for line in code.splitlines():
                words = shlex.split(line, comments=True)
                if words[0] == "python":
                    subprocess.run([sys.executable, *words[1:]], check=True)
                elif "firmfit" in words:
                    ran = run(*words[words.index("firmfit") + 1 :])
                    assert ran.code == 0, (line, ran.err)

    return page


def test_the_readme_and_its_demo(follow):
    follow("README.md")
    found = json.loads(Path("out/demo/estimate.json").read_text())
    assert found["converged"]
    assert found["synthetic"]
    assert list(found["truth"]) == ["rho", "sigma", "psi0", "eta1", "s"]
    for name, truth in found["truth"].items():
        assert abs(found["parameters"][name]["value"] - truth) < 3 * found["parameters"][name]["se"]
    assert "SYNTHETIC DATA" in Path("out/demo/report.html").read_text("utf-8")


def test_the_tutorial(follow):
    follow("docs/tutorial.md")
    found = json.loads(Path("out/tutorial/mine/estimate.json").read_text())["parameters"]
    for name, truth in {"alpha": 0.6, "rho": 0.65, "sigma": 0.3, "gamma": 2, "delta": 0.1}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["se"]
    assert Path("out/tutorial/mine/report.html").is_file()


@pytest.mark.parametrize(
    ("page", "writes"), [("python", "python/statics.pdf"), ("gallery", "mine")]
)
def test_the_other_examples(follow, page, writes):
    follow(f"docs/{page}.md")
    assert Path("out", writes).exists()


def test_the_notebook_recovers_its_truth_and_shows_its_results(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in shown for kind in output.get("data", ())]
    assert (kinds.count("image/png"), kinds.count("text/html")) == (3, 5)
    found = json.loads((tmp_path / "out/notebook/estimate.json").read_text())["parameters"]
    for name, truth in {"rho": 0.7, "sigma": 0.3, "gamma": 0.2, "share": 0.3}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["se"] < 0.2 * truth


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    modules = firmfit, firmfit.models, firmfit.variables
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - set(listed) == {"firmfit.models", "firmfit.variables"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("paper", catalog.PAPERS)
def test_the_items_to_download_are_those_that_a_study_needs(paper):
    text = (ROOT / "docs" / "getting-data.md").read_text("utf-8").lower()
    others = [
        line for line in text.splitlines() if re.match(rf"\| `(?!{paper})[a-z]+\d{{4}}`", line)
    ]
    listed = set(re.findall(r"\w+", "\n".join(set(text.splitlines()) - set(others))))
    needed = {item for items in catalog.built_in(paper).data.items.values() for item in items}
    assert needed - listed == set()
