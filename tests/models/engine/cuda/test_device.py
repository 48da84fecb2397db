"""Choosing the GPU: what is missing, the check on first use, and running out of memory."""

import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from firmfit.cli import main
from firmfit.errors import InputError, ModelError
from firmfit.models.engine import bellman, cpu, device

EXAMPLE = str(Path(__file__).parents[4] / "examples" / "investment.toml")


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([*arguments, "--device", "cuda", "--json"])
    printed = capsys.readouterr()
    assert (stop.value.code, printed.out) == (2, "")
    assert "--device cpu" in printed.err and "Traceback" not in printed.err
    return printed.err


@pytest.fixture
def first_use(cupy):
    device._checked_gpu.cache_clear()


@pytest.fixture
def unsolved(first_use, monkeypatch):
    monkeypatch.setattr(bellman, "iterate", lambda *_: pytest.fail("It fell back to the CPU."))


@pytest.mark.parametrize("command", [["solve"], ["estimate", "--published"]])
def test_without_cupy(cupy, unsolved, monkeypatch, capsys, tmp_path, command):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        message = refusal(capsys, *command, "lei2023")
    assert "CuPy is not installed" in message and "pip install '.[cuda13]'" in message


def test_with_a_cupy_that_does_not_load(cupy, unsolved, monkeypatch, capsys, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.13: no such file')")
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "cupy")
        patch.syspath_prepend(tmp_path)
        assert "does not load (libcudart.so.13" in refusal(capsys, "solve", "lei2023")


@pytest.mark.parametrize(
    ("function", "answer", "words"),
    [
        ("driverGetVersion", 0, "no NVIDIA driver"),
        ("driverGetVersion", 12080, "supports CUDA 12, and this CuPy needs CUDA 13"),
        ("getDeviceCount", 0, "finds no GPU"),
        ("getDeviceCount", None, "finds no GPU to use (cudaErrorNoDevice)"),
    ],
)
def test_without_a_driver_or_a_gpu(cupy, unsolved, monkeypatch, capsys, function, answer, words):
    def ask():
        if answer is None:
            raise cupy.cuda.runtime.CUDARuntimeError("cudaErrorNoDevice")
        return answer

    monkeypatch.setattr(cupy.cuda.runtime, function, ask)
    assert words in refusal(capsys, "solve", "lei2023")


def test_the_gpu_has_every_function_of_the_cpu(gpu):
    assert gpu.__all__ == cpu.__all__
    with device.using("cuda"):
        assert device.current() is gpu
    assert device.current() is cpu


def test_the_first_use_runs_every_kernel_and_the_second_none(cupy, first_use):
    with device.using("cuda"):
        launch = import_module("firmfit.models.engine.cuda.launcher")
        assert cupy.usage.launched == launch.signatures().keys()
    cupy.usage.reset()
    with device.using("cuda"):
        assert not cupy.usage.launched


@pytest.mark.parametrize(
    ("search", "name"),
    [
        ("firm_search", "firm"),
        ("two_asset_search", "two-asset"),
        ("frontier_search", "frontier"),
    ],
)
def test_a_gpu_that_is_slightly_wrong_is_refused(first_use, monkeypatch, capsys, search, name):
    kernels = import_module("firmfit.models.engine.cuda")
    right = getattr(kernels, search)

    def wrong(*arguments):
        right(*arguments)
        arguments[-2][0] += 1e-6

    monkeypatch.setattr(kernels, search, wrong)
    assert f"disagree on the values of the {name} problem" in refusal(capsys, "solve", "lei2023")


@pytest.mark.parametrize(
    ("kernel", "name"),
    [("expect_interpolated", "interpolated values"), ("weighted_sum", "value of a policy")],
)
def test_a_slightly_wrong_expectation_is_refused(first_use, monkeypatch, capsys, kernel, name):
    kernels = import_module("firmfit.models.engine.cuda")
    right = getattr(kernels, kernel)
    monkeypatch.setattr(kernels, kernel, lambda *arguments: (1 + 1e-6) * right(*arguments))
    assert f"disagree on the {name}" in refusal(capsys, "solve", "lei2023")


def test_a_missing_library_is_reported(cupy, first_use, monkeypatch, capsys):
    def cumsum(*_):
        raise ImportError("libnvrtc.so.13: cannot open shared object file")

    monkeypatch.setattr(cupy, "cumsum", cumsum)
    message = refusal(capsys, "solve", "lei2023")
    assert "libnvrtc.so.13" in message and "pip install" in message


@pytest.mark.parametrize("limit", [10, 10_000], ids=["in the check", "in the user's model"])
def test_running_out_of_memory(cupy, first_use, capsys, limit):
    cupy.usage.limit = limit
    message = refusal(capsys, "solve", EXAMPLE, "--grid=fine")
    assert "GPU has run out of memory" in message and "smaller grid" in message


def test_running_out_of_memory_is_no_verdict_on_the_parameters(cupy):
    with pytest.raises(InputError) as caught, device.using("cuda"):
        raise cupy.cuda.memory.OutOfMemoryError
    assert not isinstance(caught.value, ModelError)
    with pytest.raises(MemoryError), device.using("cuda"):
        raise MemoryError  # the host's


def test_a_launch_refuses_arrays_that_the_kernel_would_misread(gpu):
    successor = np.zeros((4, 4), dtype=np.int32)
    assert gpu.get(gpu.mark_successors(gpu.put(successor.T[:, ::2]), 2)).tolist() == [True, False]
    for wrong in (successor, gpu.put(successor)[:, ::2], gpu.put(successor.astype(np.int64))):
        with pytest.raises(
            TypeError, match="`successor` of mark_successors must be a contiguous int32"
        ):
            gpu.mark_successors(wrong, 2)
