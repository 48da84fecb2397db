"""Where the engine's arrays live. A device is a module with the functions of `cpu`."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from firmfit.errors import InputError, ModelError, unknown

# A NumPy array on the CPU, a CuPy array on a GPU.
Array = Any
Result = TypeVar("Result")

# Both load on first use, so that building a sample need not wait for numba.
_CPU, _CUDA = "firmfit.models.engine.cpu", "firmfit.models.engine.cuda"
INSTALL = (
    "In firmfit's folder run `pip install '.[cuda13]'`, or `pip install '.[cuda12]'` if "
    "`nvidia-smi` shows CUDA 12"
)
_OR_CPU = "Or use --device cpu."

_import = cache(import_module)
_current: ContextVar[Any] = ContextVar("device", default=None)
shares_gpu: ContextVar[bool] = ContextVar("shares_gpu", default=False)  # with others in a batch
wants_moments_only: ContextVar[bool] = ContextVar("wants_moments_only", default=False)


class OutOfMemoryInBatch(BaseException):
    """The task may fit among fewer. No Exception, so that nothing takes it for a failed solve."""


def current() -> Any:
    return _current.get() or _import(_CPU)


def of(array: Array) -> Any:
    """The device that holds `array`. A solution may outlive the block that it was solved in."""
    return cuda() if on_gpu(array) else _import(_CPU)


def on_gpu(array: Array) -> bool:
    return hasattr(type(array), "__cuda_array_interface__")


def cuda(module: str = "") -> Any:
    """The CUDA device, or one of its modules."""
    return import_module(f"{_CUDA}.{module}" if module else _CUDA)


def read(*arrays: Array) -> Sequence[Any]:
    """The arrays on the host. On a GPU that is one wait, which a whole batch shares.

    `float(array)`, `if array:` and indexing by a mask each make the host wait by themselves.
    """
    return cuda("transfers").read(*arrays) if any(map(on_gpu, arrays)) else arrays


def number(array: Array) -> Any:
    """An array of no dimensions as a Python float, int or bool."""
    return read(array)[0].item()


def flatnonzero(mask: Array) -> Array:
    return cuda("transfers").flatnonzero(mask) if on_gpu(mask) else np.flatnonzero(mask)


def dot(u: Array, v: Array) -> Array:
    """Of two vectors. Neither device calls its BLAS, whose threads are slow to wake on the CPU."""
    return cuda().xp.dot(u, v) if on_gpu(u) else np.einsum("i,i", u, v)


def repeatable(body: Callable[[], Result], like: Array) -> Callable[[], Result]:
    """`body` itself or, if `like` is on a GPU, a `Graph` of it."""
    return cuda("graph").Graph(body) if on_gpu(like) else body


def for_moments_only(evaluate: Callable[[], Result]) -> Result:
    """Run `evaluate`, which returns no solution, so that one on the GPU may keep its firms there.

    A model whose code cannot take a GpuArray, as a function that numba compiles cannot, runs again.
    """
    token = wants_moments_only.set(True)
    try:
        return evaluate()
    except ModelError:
        raise
    except Exception as error:
        if isinstance(error.__cause__ or error, MemoryError):
            raise
    finally:
        wants_moments_only.reset(token)
    result = evaluate()  # a mistake in the model shows here too
    _say_that_models_are_solved_twice()
    return result


@cache
def _say_that_models_are_solved_twice() -> None:
    logging.getLogger("firmfit").warning(
        "Note: the model's code fails on arrays that stay on the GPU, so each point is solved "
        "again with NumPy's. To avoid that, pass what `today` and `tomorrow` return through "
        "np.asarray before compiled code gets it."
    )


def choose_gpu(worker: int) -> None:
    """Give this thread the GPU whose turn it is, if `worker` counts the processes."""
    import cupy

    cupy.cuda.Device(worker % cupy.cuda.runtime.getDeviceCount()).use()


def side_by_side(tasks: Sequence[Callable[[], Result]], width: int) -> Iterator[tuple[int, Result]]:
    """Run tasks on the GPU, `width` at a time. Yields each one's position and result."""
    _checked_gpu()
    yield from cuda("batch").side_by_side(tasks, width)


@contextmanager
def using(name: str) -> Iterator[None]:
    """Solve every model inside the block on the named device, and on no other."""
    if name not in ("cpu", "cuda"):
        raise unknown("device", name, ("cpu", "cuda"))
    with _using_kernels(None if name == "cpu" else _checked_gpu()):
        yield


@contextmanager
def _using_kernels(kernels: Any) -> Iterator[None]:
    """Make `kernels` the current device inside the block. None is the CPU."""
    token = _current.set(kernels)
    try:
        yield
    except MemoryError as error:
        if kernels is None or not isinstance(error, kernels.xp.cuda.memory.OutOfMemoryError):
            raise
        if shares_gpu.get():
            raise OutOfMemoryInBatch from error
        # Not a ModelError: an estimation would take that for a fact about the parameters.
        raise InputError(
            f"The GPU has run out of memory. {error} Use a smaller grid or fewer --workers, and "
            f"see in `nvidia-smi` what else holds its memory. {_OR_CPU}"
        ) from error
    finally:
        _current.reset(token)


@cache
def _checked_gpu() -> Any:
    if reason := gpu_missing():
        raise InputError(f"--device cuda cannot run: {reason}. {_OR_CPU}")
    kernels, check = cuda(), cuda("check")
    with _using_kernels(None):
        expected = check.results()
    with _using_kernels(kernels):
        try:
            actual = check.results()
        except MemoryError:
            raise
        except Exception as error:  # CuPy, NVRTC and the driver each have errors of their own
            raise InputError(
                f"--device cuda failed on a small test problem, with {type(error).__name__}: "
                f"{error}\nCheck in `nvidia-smi` that the GPU is free. If a CUDA library is "
                f"missing: {INSTALL}. {_OR_CPU}"
            ) from error
    if name := check.first_difference(expected, actual):
        raise InputError(
            f"In a small test the GPU and the CPU disagree on the {name}, so firmfit will not use "
            "this GPU. Use --device cpu, and report this with the output of `nvidia-smi`."
        )
    return kernels


def gpu_missing() -> str | None:
    """What is missing for CUDA and how to get it, or None if nothing is."""
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed. {INSTALL}"
        return f"CuPy is installed but does not load ({error.__cause__ or error}). {INSTALL}"
    runtime = cupy.cuda.runtime
    try:
        driver = runtime.driverGetVersion()
        if not driver:
            return "there is no NVIDIA driver. Install one, so that `nvidia-smi` lists your GPU"
        # Versions are 1000 * major + 10 * minor, and a driver serves all of its own major version.
        needed = runtime.runtimeGetVersion() // 1000
        if driver // 1000 < needed:
            return (
                f"the NVIDIA driver supports CUDA {driver // 1000}, and this CuPy needs CUDA "
                f"{needed}. Update the driver, or uninstall CuPy and install firmfit's extra for "
                "the driver's version (cuda12 or cuda13)"
            )
        if runtime.getDeviceCount():
            return None
        detail = ""
    except runtime.CUDARuntimeError as error:
        detail = f" ({error})"
    return (
        f"CUDA finds no GPU to use{detail}. Check that `nvidia-smi` lists one and that "
        "CUDA_VISIBLE_DEVICES does not hide it; on a cluster, ask the scheduler for one"
    )
