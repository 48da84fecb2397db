"""RawModule, built by the C++ compiler. A launch is checked against the compiled signature."""

import ctypes
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from cupy.arrays import ndarray, on_device, overrun
from cupy.queue import submit, usage

_COMPILER = [*os.environ.get("CXX", "c++").split(), "-std=c++17", "-O1", "-ffp-contract=off"]
_STRICT = ["-Wall", "-Wextra", "-Wconversion", "-Werror"]


@cache
def _build(code):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernels.so"
        header = ["-include", Path(__file__).with_name("host.hpp")]
        exports = "".join(f"\nEXPORT({name})" for name in re.findall(r"(?m)^KERNEL (\w+)", code))
        command = [*_COMPILER, *_STRICT, *header, "-shared", "-fPIC", "-o", library, "-xc++", "-"]
        built = subprocess.run(command, input=code + exports, text=True, capture_output=True)
        if built.returncode:
            raise RuntimeError(built.stderr)
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, code=None, *, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self._code = code

    def get_function(self, name):
        return RawKernel(_build(self._code), name)


class RawKernel:
    def __init__(self, library, name):
        export, types = library[f"export_{name}"], ctypes.create_string_buffer(256)
        export.restype = ctypes.c_void_p
        address = export(types)
        self.name = name
        self.parameters = [
            (np.dtype(t), use) for t, use in re.findall("(.)(.)", types.value.decode())
        ]
        c_types = [
            np.ctypeslib.as_ctypes_type(dtype) if use == "s" else ctypes.c_void_p
            for dtype, use in self.parameters
        ]
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_uint, ctypes.c_uint, *c_types)(address)

    def __call__(self, grid, block, args):
        if not all(isinstance(each, tuple) for each in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise ValueError("invalid launch configuration")
        pairs = list(zip(args, self.parameters, strict=True))
        raw = [self._raw(given, *wanted) for given, wanted in pairs]

        def run():
            self._run(blocks, threads, *raw)
            usage.launched.add(self.name)
            if any(use == "w" and overrun(given) for given, (_, use) in pairs):
                raise RuntimeError(f"{self.name} wrote outside an array")

        submit(run)

    def _raw(self, given, dtype, use):
        if use == "s":
            # CuPy passes a Python int or float as 64 bits, whatever the kernel takes.
            if isinstance(given, ndarray | np.ndarray) or np.asarray(given).dtype != dtype:
                raise TypeError(f"{self.name} takes a {dtype} scalar, not {type(given)}")
            return np.asarray(given).item()
        data = on_device(given)
        if data.dtype != dtype or not data.flags.c_contiguous:
            raise TypeError(f"{self.name} takes a contiguous {dtype} array")
        return data.ctypes.data
