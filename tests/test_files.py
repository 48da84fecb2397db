"""Replacing a file that another program has open, which Windows refuses."""

from pathlib import Path

import pytest

from firmfit import InputError, files


@pytest.fixture
def held_open(tmp_path, monkeypatch):
    """A file that cannot be replaced in the first so many attempts."""

    def hold(attempts):
        refusals, replace = iter(range(attempts)), Path.replace

        def refusing(self, target):
            if next(refusals, None) is not None:
                raise PermissionError(13, "Access is denied")
            return replace(self, target)

        monkeypatch.setattr(Path, "replace", refusing)
        monkeypatch.setattr(files.time, "sleep", lambda _: None)
        (path := tmp_path / "table.csv").write_text("old")
        return path

    return hold


def test_a_brief_refusal_is_waited_out(held_open):
    with files.replacing(path := held_open(2)) as scratch:
        scratch.write_text("new")
    assert path.read_text() == "new"


def test_a_lasting_one_leaves_the_old_file_and_gives_the_remedy(held_open):
    path = held_open(100)
    with pytest.raises(InputError, match="Close it"), files.replacing(path) as scratch:
        scratch.write_text("new")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
