"""Compiles the kernels, and starts one with arguments that are checked against its signature."""

import math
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
    *("common", "markov", "loops", "interpolation", "firms"),
    *("firm_problem", "two_assets", "frontier", "continuous"),
)
_THREADS = 128  # in a block
_TYPES = {"bool": np.bool_, "int": np.int32, "i64": np.int64, "float": np.float32, "double": float}


def source() -> str:
    folder = resources.files(__package__)
    files = [folder / f"{name}.cu" for name in _FILES]
    return "".join(f'#line 1 "{file.name}"\n{file.read_text("utf-8")}' for file in files)


@cache
def signatures() -> dict[str, list[tuple[str, np.dtype, bool]]]:
    """Each kernel's parameters: the name, the type, and whether it is an array."""
    return {
        kernel: [
            (name, np.dtype(_TYPES[c_type]), bool(star))
            for c_type, star, name in re.findall(r"(\w+)(\*?) (\w+)\s*[,)]", parameters)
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
    parameters, passed = signatures()[kernel], []
    for value, (name, dtype, is_array) in zip((count, *arguments), parameters, strict=True):
        if not is_array:
            passed.append(dtype.type(value))
        elif isinstance(value, cupy.ndarray) and value.dtype == dtype and value.flags.c_contiguous:
            passed.append(value)
        else:
            raise TypeError(f"`{name}` of {kernel} must be a contiguous {dtype} array on the GPU.")
    if count:
        _kernel(kernel)((math.ceil(count / _THREADS),), (_THREADS,), tuple(passed))
