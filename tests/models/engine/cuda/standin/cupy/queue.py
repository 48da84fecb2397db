"""What the host asks of the device, and a count of it.

Work runs as soon as it is queued, except while a graph is captured. A copy to the host that does
not block arrives only at the next synchronisation.
"""

import math
from dataclasses import dataclass, field


@dataclass
class Usage:
    """launches: calls that queue work, be it one of our kernels, an operation on arrays or a
        graph. One that is captured counts too, since the host still makes that call.
    operations: those that the device then runs, with a graph's counted at each replay.
    synchronisations: the times that the host waits for the device.
    uploads, downloads, largest, limit: sizes, as counts of elements.
    """

    launches: int = 0
    operations: int = 0
    synchronisations: int = 0
    bytes_up: int = 0
    bytes_down: int = 0
    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)
    launched: set = field(default_factory=set)
    largest: int = 0
    limit: float = math.inf  # on the size of one array

    def reset(self):
        vars(self).update(vars(Usage()))


@dataclass
class State:
    streams: list = field(default_factory=list)  # of the `with` blocks that are open
    allocators: list = field(default_factory=list)
    captured: list | None = None
    arriving: list = field(default_factory=list)  # a stream, a host array and what it will hold
    device: int = 0


usage, state = Usage(), State()


def submit(work, launches=1):
    usage.launches += launches
    if state.captured is None:
        usage.operations += launches
        work()
    elif state.streams and state.streams[-1].is_capturing():
        state.captured.append((work, launches))
    else:
        raise RuntimeError("Work went to another stream than the one being captured.")


def refuse_in_capture(what):
    if state.captured is not None:
        raise RuntimeError(f"{what} is not allowed while a graph is captured.")


def synchronise(whole_device=False):
    """Wait for the current stream, or for all."""
    refuse_in_capture("Synchronising")
    usage.synchronisations += 1
    waiting, state.arriving = state.arriving, []
    for stream, out, data in waiting:
        if whole_device or stream == state.streams[-1:]:
            out[...] = data
        else:
            state.arriving.append((stream, out, data))
