import numpy as np


class Pinned(np.ndarray):
    """Host memory that the device can copy to while the host goes on."""


def empty_pinned(shape, dtype=float):
    return np.empty(shape, dtype).view(Pinned)
