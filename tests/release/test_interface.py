"""A program written against a release keeps working: nothing public is removed or renamed."""

import json
from pathlib import Path

import pytest

from firmfit.report import charts
from tests.release import interface

# Defaults that differ from a release's. Only one that can change no result may be listed here.
NEW_DEFAULTS = {("firmfit replicate", "--workers"): {"default": "None"}}


@pytest.fixture(scope="module", params=interface.RELEASES)
def released(request):
    return json.loads((Path(__file__).parent / request.param / "interface.json").read_text())


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:  # no result holds a drawing, and they are slow
        patch.setattr(charts, "render", lambda chart, label: charts.Rendered("", b"", False))
        return interface.results(tmp_path_factory.mktemp("results"))


def breaks(old, new):
    """How a call that suited the signature `old` can fail, or do something else, under `new`."""

    def positional(parameters):
        return [name for name, kind, _ in parameters if "POSITIONAL" in kind]

    defaults = {name: default for name, _, default in new}
    problems = [f"{name} is gone" for name, _, _ in old if name not in defaults]
    for name, _, default in old:
        if default is not None and defaults.get(name, default) != default:
            problems.append(f"{name} has another default")
    if positional(new)[: len(positional(old))] != positional(old):
        problems.append("the positional arguments moved")
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            problems.append(f"{name} is new and required")
    return problems


def missing(old, new):
    """By entry, the names in `old` that `new` lacks."""
    lost = {entry: sorted(set(names) - set(new.get(entry, ()))) for entry, names in old.items()}
    return {entry: names for entry, names in lost.items() if names}


@pytest.mark.parametrize(
    ("changed", "problems"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, b=1, *, renamed=2: 0, ["c is gone"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b, *, c=2: 0, ["b has another default"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["the positional arguments moved"]),
        (lambda a, *, b=1, c=2: 0, ["the positional arguments moved"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_each_kind_of_break_is_noticed(changed, problems):
    old = interface.signature(lambda a, b=1, *, c=2: 0)
    assert breaks(old, interface.signature(changed)) == problems


def test_functions_and_classes(released):
    today = interface.functions()
    assert released["functions"].keys() - today.keys() == set()
    problems = {name: breaks(old, today[name]) for name, old in released["functions"].items()}
    assert {name: found for name, found in problems.items() if found} == {}


def test_commands_and_flags(released):
    today = interface.commands()
    for command, old in released["commands"].items():
        new, count = today[command], len(old["arguments"])
        assert new["arguments"][:count] == old["arguments"], command
        expected = {
            flag: about | NEW_DEFAULTS.get((command, flag), {})
            for flag, about in old["flags"].items()
        }
        assert {flag: new["flags"].get(flag) for flag in old["flags"]} == expected, command
        added = [about for flag, about in new["flags"].items() if flag not in old["flags"]]
        assert not any(about["required"] for about in [*added, *new["arguments"][count:]]), command


def test_variants_options_parameters_and_other_choices(released):
    today = interface.choices()
    assert missing(released["choices"], today) == {}
    for paper in interface.PAPERS:  # the first is the default
        assert today[f"{paper} variants"][0] == released["choices"][f"{paper} variants"][0]


def test_json_keys(released, results):
    today = {name: interface.json_keys(result.to_dict()) for name, result in results.items()}
    assert missing(released["json"], today) == {}


def test_attributes_of_results(released, results):
    today = {name: interface.attributes(result) for name, result in results.items()}
    assert missing(released["attributes"], today) == {}
