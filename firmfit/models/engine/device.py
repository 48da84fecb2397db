"""Where the engine's arrays live. A device is a module with the functions of `cpu`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.models.engine import cpu

# A NumPy array on the CPU, a CuPy array on a GPU.
Array = Any

_chosen: ContextVar[Any] = ContextVar("device", default=cpu)


def current() -> Any:
    return _chosen.get()


@contextmanager
def using(name: str) -> Iterator[None]:
    """Solve every model inside the block on the named device."""
    if name not in ("cpu", "cuda"):
        raise unknown("device", name, ("cpu", "cuda"))
    if name == "cuda":
        raise InputError("This firmfit has no CUDA solver. Use --device cpu.")
    token = _chosen.set(cpu)
    try:
        yield
    finally:
        _chosen.reset(token)
