from contextlib import contextmanager

from cupy.cuda import memory, runtime
from cupy.queue import refuse_in_capture, state, synchronise, usage

__all__ = ["memory", "runtime"]


class Device:
    def __init__(self, device=None):
        self.id = state.device if device is None else device

    def use(self):
        if not 0 <= self.id < runtime.getDeviceCount():
            raise runtime.CUDARuntimeError("cudaErrorInvalidDevice")
        state.device = self.id

    def synchronize(self):
        synchronise(whole_device=True)


class Graph:
    def __init__(self, captured):
        self._captured = captured

    def launch(self):
        refuse_in_capture("Launching a graph")
        usage.launches += 1
        for work, operations in self._captured:
            usage.operations += operations
            work()


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self._is_null, self._is_capturing = null, False

    def __enter__(self):
        state.streams.append(self)
        return self

    def __exit__(self, *_):
        assert state.streams.pop() is self

    def synchronize(self):
        with self:
            if self._is_null:
                return synchronise(whole_device=True)
            return synchronise()

    def is_capturing(self):
        return self._is_capturing

    def begin_capture(self):
        refuse_in_capture("A second capture")
        if self._is_null:
            raise RuntimeError("cannot capture on the default (legacy) stream")
        state.captured, self._is_capturing = [], True

    def end_capture(self):
        graph = Graph(state.captured)
        state.captured, self._is_capturing = None, False
        return graph


def get_current_stream():
    return state.streams[-1] if state.streams else Stream(null=True)


def get_allocator():
    return state.allocators[-1] if state.allocators else lambda size: memory.MemoryPointer()


@contextmanager
def using_allocator(allocator):
    state.allocators.append(allocator)
    try:
        yield
    finally:
        state.allocators.pop()
