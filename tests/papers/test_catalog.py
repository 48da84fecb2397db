"""What it takes to add a paper."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import firmfit


def test_a_paper_needs_only_its_own_files_and_a_line_of_the_catalogue(tmp_path, us):
    """new_paper has the files, laid out as in the package."""
    package = shutil.copytree(Path(firmfit.__file__).parent, tmp_path / "firmfit")
    shutil.copytree(Path(__file__).with_name("new_paper"), package, dirs_exist_ok=True)
    catalog = package / "papers" / "catalog.py"
    catalog.write_text(catalog.read_text().replace("PAPERS = (", 'PAPERS = ("toy2030", '))

    def run(*arguments):
        command = [sys.executable, "-m", "firmfit", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)

    assert "toy2030" in run("solve", "--help").stdout
    result = json.loads(run("replicate", "toy2030", "--data", us, "--out", "out", "--json").stdout)
    # The model's mean investment rate is delta.
    investment = result["moments"]["mean_investment"]["data"]
    assert result["parameters"]["delta"]["value"] == pytest.approx(investment, rel=1e-4)
    assert [check["verdict"] for check in result["audit"]] == ["reproduced"]
    assert "Investment against δ" in (tmp_path / "out" / "report.html").read_text("utf-8")
