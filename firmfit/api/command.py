"""The command line that repeats a call of `replicate`, for the report's provenance."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_FLAGS = {
    "parameters": "--set",
    "options": "--option",
    "targets": "--target",
    "constraints": "--constraint",
    "experiments": "--experiment",
}


def command_line(arguments: dict[str, Any], defaults: Mapping[str, Any]) -> str:
    """The shell command, or the Python call where an argument such as a frame has no flag."""
    study, paths = arguments["study"], arguments["paths"]
    paths = [paths] if isinstance(paths, str | Path) else list(paths)
    changed = {
        name: value
        for name, value in arguments.items()
        if name not in ("study", "paths", "progress")
        and str(value) not in (str(defaults.get(name)), "{}", "None")
    }
    try:
        flags = [word for name, value in changed.items() for word in _flag(name, value)]
        return shlex.join(["firmfit", "replicate", *map(_text, (study, *paths)), *flags])
    except TypeError:
        shown = {name: "..." if hasattr(x, "columns") else repr(x) for name, x in changed.items()}
        keywords = ", ".join(f"{name}={text}" for name, text in shown.items())
        return f"firmfit.replicate({study!r}, {paths!r}, {keywords})"


def _flag(name: str, value: Any) -> list[str]:
    """The words that give one argument on the command line."""
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if name == "search":
        return [word for key, setting in value.items() for word in _flag(key, setting)]
    if name in ("parameters", "options", "series"):
        return [word for key, x in value.items() for word in (flag, f"{key}={_setting(x)}")]
    if name in ("targets", "constraints", "experiments") and not isinstance(value, str):
        words = [word for item in value for word in (flag, item)]
        return ["--no-experiments"] if name == "experiments" and not words else words
    return [flag] if value is True else [flag, _text(value)]


def _setting(value: Any) -> str:
    return ":".join(map(_text, value)) if isinstance(value, list | tuple) else _text(value)


def _text(value: Any) -> str:
    if not isinstance(value, str | Path | int | float):
        raise TypeError(value)
    return str(value)
