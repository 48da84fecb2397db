"""NVIDIA's own compiler builds every kernel. It needs no GPU."""

import re
from importlib import import_module

import pytest

pytest.importorskip("cuda.bindings.nvrtc", reason="needs Linux and `uv sync --group nvrtc`")


@pytest.fixture
def launch(cupy):
    return import_module("firmfit.models.engine.cuda.launcher")


def compiled(source, *options):
    """The cubin and the PTX. CuPy adds -ftz=true to any options that it is given."""
    from cuda.bindings import nvrtc

    def fetch(what, size):
        # NVRTC writes into it, and Python shares bytes objects of length one.
        buffer = bytearray(size(program)[1])
        what(program, buffer)
        return bytes(buffer)

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"firmfit.cu", 0, [], [])
    flags = [option.encode() for option in (*options, "-ftz=true")]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = fetch(nvrtc.nvrtcGetProgramLog, nvrtc.nvrtcGetProgramLogSize).decode().strip("\0 \n")
    assert (status, log) == (nvrtc.nvrtcResult.NVRTC_SUCCESS, "")
    ptx = fetch(nvrtc.nvrtcGetPTX, nvrtc.nvrtcGetPTXSize).decode()
    return fetch(nvrtc.nvrtcGetCUBIN, nvrtc.nvrtcGetCUBINSize), ptx


def fusing(ptx):
    """The kernels with a fused multiply-add, or with arithmetic that the assembler may fuse."""
    entries = re.split(r"\.entry ", ptx)[1:]
    return {e.split("(")[0] for e in entries if re.search(r"\bfma\.|\bmul(\.ftz)?\.f(32|64)", e)}


def test_every_kernel_compiles_to_a_cubin(launch):
    """For the oldest GPUs that CUDA 13 supports, which have the fewest features."""
    cubin, ptx = compiled(launch.source(), *launch.OPTIONS, "-arch=sm_75")
    assert cubin.startswith(b"\x7fELF")
    assert set(re.findall(r"\.entry (\w+)", ptx)) == launch.signatures().keys()
    for name in launch.signatures():
        assert f".text.{name}\0".encode() in cubin
    assert not re.search(r"\b(atom|red|bar|barrier|shfl)\.", ptx)
    # CUDA's exp, log and expm1, which these call, are themselves written with fused operations.
    assert fusing(ptx) == {"frontier_states", "local_search", "logit"}


def test_without_our_options_the_searches_would_fuse(launch):
    _, ptx = compiled(launch.source(), "-arch=compute_75")
    assert fusing(ptx) >= {"firm_best_debt", "two_asset_running_max"}
