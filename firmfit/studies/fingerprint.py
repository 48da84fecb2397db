"""Recognises a model that has no file, such as a function defined in a notebook."""

import dis
import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def object_fingerprint(model: Any) -> str:
    """A hash of its code, and of the user's functions, classes, numbers and arrays that it reads.

    It stays the same when a cell is run again or Python restarts. The contents of lists,
    dictionaries and other objects are left out, since those often serve as logs or caches.
    """
    digest = hashlib.sha256()
    for part in _parts(model, seen=set()):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.shape} {value.dtype} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, frozenset):  # whose order differs between processes
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif id(value) not in seen:
        seen.add(id(value))
        yield getattr(value, "__name__", type(value).__name__)
        for name, item in _ingredients(value).items():
            yield name
            yield from _parts(item, seen)


def _ingredients(value: Any) -> Mapping[str, Any]:
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, property):
        return {"function": value.fget}
    if isinstance(value, cached_property):
        return {"function": value.func}
    for wrapped in ("__func__", "__wrapped__", "py_func"):  # a method, a decorator, or numba
        if not inspect.isclass(value) and hasattr(type(value), "__get__"):
            with suppress(AttributeError):
                return {"function": getattr(value, wrapped)}
    if not _is_users(value if inspect.isclass(value) or inspect.isroutine(value) else type(value)):
        return {}
    if isinstance(value, FunctionType):
        defaults = {"defaults": value.__defaults__, **(value.__kwdefaults__ or {})}
        return {"code": value.__code__, **defaults, **_names_read(value)}
    if inspect.isclass(value):
        members = {n: x for n, x in vars(value).items() if callable(x) or not n.startswith("__")}
        return {"bases": value.__bases__, **members}
    return {"class": type(value)}


def _is_users(value: Any) -> bool:
    module = getattr(value, "__module__", None) or ""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_library = module == "builtins" or file.startswith(_LIBRARIES)
    return module == "__main__" or not (is_library or module.partition(".")[0] == "firmfit")


def _names_read(function: FunctionType) -> dict[str, Any]:
    """Its global and enclosing variables, less those that it assigns to, such as a counter."""
    code, outer = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell that is still empty
            outer[name] = cell.cell_contents
    assigned = set()
    for instruction in _instructions(code):
        name = instruction.argval
        if instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(name)
        elif instruction.opname == "LOAD_GLOBAL" and name in function.__globals__:
            outer[name] = function.__globals__[name]
    return {name: value for name, value in outer.items() if name not in assigned}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
