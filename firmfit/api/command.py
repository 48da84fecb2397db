"""The command line that repeats a call of `replicate`, for the report's provenance."""

import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any


def command_line(arguments: dict[str, Any], defaults: Mapping[str, Any]) -> str:
    """The Python call itself, where an argument such as a frame has no flag."""
    study, paths = arguments["study"], arguments["paths"]
    paths = [paths] if isinstance(paths, str | Path) else paths
    given = {
        name: value
        for name, value in arguments.items()
        if name not in ("study", "paths", "progress")
        and str(value) not in (str(defaults.get(name)), "{}")
    }
    try:
        words = [word for name, value in given.items() for word in _words(name, value)]
        return shlex.join(["firmfit", "replicate", *map(_word, (study, *paths)), *words])
    except TypeError:
        listed = [repr(study), repr(list(paths))] + [
            f"{name}={'...' if hasattr(value, 'columns') else repr(value)}"
            for name, value in given.items()
        ]
        return f"firmfit.replicate({', '.join(listed)})"


def _words(name: str, value: Any) -> Iterator[str]:
    flags = {"parameters": "set", "options": "option", "targets": "target"}
    flag = f"--{(flags | {'experiments': 'experiment'}).get(name, name)}".replace("_", "-")
    if name == "search" and isinstance(value, Mapping):
        yield from (word for pair in value.items() for word in _words(*pair))
    elif name in ("parameters", "options", "series"):
        for key, each in value.items():
            ends = each if isinstance(each, list | tuple) else [each]
            yield from (flag, f"{key}={':'.join(map(_word, ends))}")
    elif name in ("targets", "experiments") and not isinstance(value, str):
        yield from [word for each in value for word in (flag, each)] or ["--no-experiments"]
    else:
        yield from [flag] if value is True else [flag, _word(value)]


def _word(value: Any) -> str:
    if not isinstance(value, str | Path | int | float):
        raise TypeError(value)
    return str(value)
