"""Runs independent tasks, such as a model at several points, side by side on one GPU.

Each task is ordinary code, on a greenlet and a CUDA stream of its own. It runs until it needs a
number back from the GPU, and then gives way to the next. Once all are waiting, one synchronisation
serves them all. So the GPU can work on every task's queue at once, while the host runs one at a
time. No task's arithmetic depends on the others.

Threads would deadlock here: before Python 3.12 all objects share the lock of a `cached_property`,
and a task may wait while it holds one.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import cupy

from firmfit.errors import InputError
from firmfit.models.engine import device
from firmfit.models.engine.cuda import graph, transfers

try:
    from greenlet import greenlet
except ImportError as error:
    raise InputError(f"--device cuda needs greenlet to solve batches. {device.INSTALL}.") from error

Result = TypeVar("Result")


@cache
def _stream(gpu: int, slot: int) -> Any:
    """Streams are reused, because CuPy keeps freed memory for the stream that it came from."""
    return cupy.cuda.Stream()


def side_by_side(tasks: Sequence[Callable[[], Result]], width: int) -> Iterator[tuple[int, Result]]:
    """Each task's position and result, as it ends. At most `width` are under way at once.

    A task that runs out of GPU memory beside others starts again later, among half as many.
    """
    waiting, gpu = deque(range(len(tasks))), cupy.cuda.Device()
    running: dict[int, tuple[int, Any]] = {}  # by slot: a task's position, and its greenlet
    try:
        while waiting or running:
            for slot in range(width):
                if waiting and slot not in running and len(running) < width:
                    position = waiting.popleft()
                    running[slot] = position, _start(tasks[position], is_alone=width == 1)
            ended, crowd = [], len(running)
            for slot, (position, task) in list(running.items()):
                try:
                    with _stream(gpu.id, slot):
                        result = task.switch()
                    if task.dead:
                        ended.append((position, result))
                except device.OutOfMemoryInBatch:
                    waiting.appendleft(position)
                    width = min(width, max(crowd // 2, 1))
                if task.dead:
                    del running[slot]
            with graph.CAPTURING:
                gpu.synchronize()
            yield from ended
    finally:
        if running:
            with graph.CAPTURING:
                gpu.synchronize()  # before memory that copies are on their way to is freed
        for _, task in running.values():
            task.throw()


def _start(task: Callable[[], Result], is_alone: bool) -> Any:
    def run() -> Result:
        transfers.wait.set(started.parent.switch)
        device.shares_gpu.set(not is_alone)
        return task()

    started = greenlet(run)
    started.gr_context = copy_context()
    return started
