import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from firmfit.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(capsys):
    """The command line, in this process: a traceback would fail the test."""

    def command(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Ran(ended.value.code, *capsys.readouterr())

    return command


@pytest.fixture(scope="session")
def panel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "panel.csv"
    subprocess.run([sys.executable, EXAMPLES / "simulate.py", path], check=True)
    return path


@pytest.fixture
def project(tmp_path, monkeypatch, panel_file, run):
    """A user's folder: the example study, with two parameters left free, and a loaded panel."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "investment.py", tmp_path)
    shutil.copy(panel_file, tmp_path)
    text = (EXAMPLES / "investment.toml").read_text()
    free = "[parameters]\nalpha = 0.6\nrho = 0.65\ndelta = 0.1\neta = 0.1\n"
    free += "sigma = [0.1, 0.8]\ngamma = [0.2, 8.0]\n"
    free += "[estimation]\nrestarts = 1\npoints = 8\n"
    Path("study.toml").write_text(text[: text.index("[parameters]")] + free)
    assert run("load", "panel", "panel.csv", "--firm", "cusip", "--year", "year").code == 0
    return tmp_path
