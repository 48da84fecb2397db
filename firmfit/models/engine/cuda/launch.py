"""Compiles the kernels, and starts one with arguments that are checked against its signature."""

import re
from functools import cache
from importlib import resources
from typing import Any

import cupy
import numpy as np

# A fused multiply-add rounds once where the CPU rounds twice. It could change which choice wins,
# and make a bound disagree with the value that it bounds.
OPTIONS = ("--fmad=false",)

_FILES = (
    "common.cu",
    "markov.cu",
    "kinked.cu",
    "two_assets.cu",
    "frontier.cu",
    "linear.cu",
    "continuous.cu",
    "lottery.cu",
)
_THREADS = 128  # in a block
_TYPES = {"bool": np.bool_, "int": np.int32, "i64": np.int64, "float": np.float32, "double": float}


def source() -> str:
    folder = resources.files(__package__)
    return "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in _FILES)


@cache
def signatures() -> dict[str, list[tuple[str, np.dtype, bool]]]:
    """Each kernel's parameters: the name, the type, and whether it is an array."""
    return {
        kernel: [
            (name, np.dtype(_TYPES[kind]), bool(star))
            for kind, star, name in re.findall(r"(\w+)(\*?) (\w+)\s*[,)]", parameters)
        ]
        for kernel, parameters in re.findall(r"^KERNEL (\w+)\(([^)]*\))", source(), re.MULTILINE)
    }


@cache
def _module() -> Any:
    return cupy.RawModule(code=source(), options=OPTIONS)


@cache
def _kernel(name: str) -> Any:
    return _module().get_function(name)


def launch(kernel: str, count: int, *arguments: Any) -> None:
    """Run `kernel` on `count` threads.

    CuPy hands a kernel bare addresses and bytes. An array of another type, or a view with gaps,
    would give wrong numbers and no error, so each is refused here.
    """
    passed = []
    for given, (name, dtype, is_array) in zip(
        (count, *arguments), signatures()[kernel], strict=True
    ):
        if is_array and not (
            isinstance(given, cupy.ndarray) and given.dtype == dtype and given.flags.c_contiguous
        ):
            raise TypeError(f"`{name}` of {kernel} must be a contiguous {dtype} array on the GPU.")
        passed.append(given if is_array else dtype.type(given))
    if count:
        _kernel(kernel)((-(-count // _THREADS),), (_THREADS,), tuple(passed))
