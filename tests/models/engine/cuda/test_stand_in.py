"""The stand-in proves something only while it refuses what CuPy or a GPU would not survive."""

from importlib import import_module

import numpy as np
import pytest


@pytest.mark.parametrize(
    "mistake",
    [
        np.asarray,
        np.unique,
        float,
        lambda x: x + np.ones(3),
        lambda x: np.ones(3) * x,
        lambda x: x + [1, 2, 3],  # noqa: RUF005
        lambda x: x.take(np.arange(2)),
        lambda x: x.__setitem__(..., np.ones(3)),
        lambda x: np.ones(3).__setitem__(..., x),
        lambda x: np.ones(3)[x > 0],
        lambda x: np.einsum("i,i", x, np.ones(3)),
    ],
)
def test_host_and_device_arrays_do_not_mix(cupy, mistake):
    with pytest.raises(TypeError):
        mistake(cupy.ones(3))


def test_kernel_arguments_must_match_the_c_signature(cupy):
    mark = import_module("firmfit.models.engine.cuda.launcher")._kernel("mark_successors")
    successor, chosen = cupy.ones(4, dtype=np.int32), cupy.zeros(2, dtype=bool)
    mark((1,), (32,), (4, successor, chosen))
    assert chosen.get().tolist() == [False, True]
    for arguments in [
        (np.int32(4), successor, chosen),
        (4.0, successor, chosen),
        (4, successor.astype(np.int64), chosen),
        (2, successor[::2], chosen),
        (4, successor.get(), chosen),
        (4, successor),
    ]:
        with pytest.raises((TypeError, ValueError)):
            mark((1,), (32,), arguments)
    with pytest.raises(RuntimeError, match="wrote outside an array"):
        mark((1,), (32,), (4, successor + 1, chosen))


@pytest.mark.parametrize(
    ("operation", "waits"),
    [
        (lambda xp, x: float(x.sum()), 1),
        (lambda xp, x: bool(x[0] > 0), 1),
        (lambda xp, x: x.get(), 1),
        (lambda xp, x: x.get(out=np.empty(3), blocking=False), 1),
        (lambda xp, x: x[x > 0], 1),
        (lambda xp, x: x.__setitem__(x > 0, 0.0), 1),
        (lambda xp, x: xp.flatnonzero(x), 1),
        (lambda xp, x: xp.argsort(x), 1),
        (lambda xp, x: xp.asarray(np.ones(3), blocking=True), 1),
        (lambda xp, x: xp.asarray(np.ones(3)), 0),
        (lambda xp, x: xp.copyto(x, x.max(), where=x > 0), 0),
    ],
)
def test_it_synchronises_where_cupy_does(cupy, operation, waits):
    operation(cupy, cupy.ones(3))
    assert cupy.usage.synchronisations == waits


def test_a_copy_that_does_not_block_arrives_when_its_stream_is_waited_for(cupy):
    out = import_module("cupyx").empty_pinned(3)
    with cupy.cuda.Stream() as stream:
        cupy.ones(3).get(out=out, blocking=False)
    cupy.cuda.Stream().synchronize()
    assert not (out == 1).any()
    stream.synchronize()
    assert (out == 1).all() and cupy.usage.bytes_down == 24


def test_a_graph_runs_only_when_launched_and_needs_its_memory(cupy):
    x = cupy.ones(3)
    graph = import_module("firmfit.models.engine.cuda.graph").Graph(lambda: x.__iadd__(2 * x))
    assert x.get()[0] == 1
    cupy.usage.reset()
    graph()
    assert graph().get()[0] == 9 and (cupy.usage.launches, cupy.usage.operations) == (2, 4)
    graph._memory.clear()
    with pytest.raises(RuntimeError, match="gone back to the pool"):
        graph()
    for mistake in (x.get, lambda: cupy.asarray(np.ones(3))):
        with pytest.raises(RuntimeError, match="not allowed while a graph is captured"):
            type(graph)(mistake)
