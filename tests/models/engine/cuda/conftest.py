import sys
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

from firmfit.models.engine import device

STAND_IN = Path(__file__).with_name("standin")
_FAMILIES = ("cupy", "cupyx", "firmfit.models.engine.cuda")


def _unload():
    names = [n for n in sys.modules if any(f"{n}.".startswith(f"{f}.") for f in _FAMILIES)]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def _using_stand_in(modules):
    """Other tests, and a real CuPy, must never meet the stand-in."""
    before = _unload()
    sys.modules.update(modules)
    sys.path.insert(0, str(STAND_IN))
    try:
        yield import_module("cupy")
    finally:
        sys.path.remove(str(STAND_IN))
        modules.update(_unload())
        sys.modules.update(before)


@pytest.fixture(scope="session")
def _stand_in_state():
    """The stand-in's modules and its own check, so that both run once and not for each test."""
    return {}, cache(device._checked_gpu.__wrapped__)


@pytest.fixture
def cupy(_stand_in_state, monkeypatch):
    """The stand-in, which firmfit then takes for CuPy."""
    modules, checked = _stand_in_state
    monkeypatch.setattr(device, "_checked_gpu", checked)
    with _using_stand_in(modules) as module:
        module.usage.reset()
        yield module


@pytest.fixture(params=["stand-in", pytest.param("hardware", marks=pytest.mark.gpu)])
def gpu(request):
    """The CUDA device. Each test that takes it runs behind the stand-in, and on a real GPU."""
    if request.param == "stand-in":
        request.getfixturevalue("cupy")
    elif reason := device.gpu_missing():
        pytest.skip(f"not run on a GPU: {reason.split('. ')[0]}")
    return import_module("firmfit.models.engine.cuda")
