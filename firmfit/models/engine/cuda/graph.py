"""Records a loop's body as a CUDA graph, so that each further turn is one launch."""

from collections.abc import Callable
from functools import cache
from threading import Lock
from typing import Any

import cupy

# CUDA forbids waiting for the whole device while any thread captures a graph.
CAPTURING = Lock()


@cache
def _capture_stream(device: int) -> Any:
    """The default stream cannot be captured. Nothing ever runs on this one."""
    return cupy.cuda.Stream(non_blocking=True)


class Graph:
    """Each call does again what `body` asks of the GPU, and overwrites the arrays that it returned.

    `body` runs once, and must copy nothing to or from the host. What one call passes to the next
    must be changed in place.
    """

    def __init__(self, body: Callable[[], Any]) -> None:
        # The graph holds bare addresses. So it keeps the body's arrays and all of its temporary
        # ones alive, or CuPy's pool would hand their memory to others.
        self._body = body
        self._memory: list[Any] = []
        stream, allocate = cupy.cuda.get_current_stream(), cupy.cuda.get_allocator()

        def allocate_and_keep(size: int) -> Any:
            with stream:  # the pool is by stream, and this is where the graph will run
                self._memory.append(allocate(size))
            return self._memory[-1]

        capture = _capture_stream(cupy.cuda.Device().id)
        with CAPTURING, capture, cupy.cuda.using_allocator(allocate_and_keep):
            capture.begin_capture()
            try:
                self._result = body()
            finally:
                self._graph = capture.end_capture()

    def __call__(self) -> Any:
        self._graph.launch()
        return self._result
