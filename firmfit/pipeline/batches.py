"""Runners that solve independent points on a GPU as a batch. engine/cuda/batch.py says how."""

import math
import multiprocessing
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from firmfit.errors import InputError
from firmfit.estimation.workers import (
    Failure,
    Function,
    NamedPoints,
    Outcome,
    Returned,
    Runner,
    SerialRunner,
)
from firmfit.models.engine import device

_SIZE_SETTING, _DEFAULT_SIZE = "FIRMFIT_GPU_BATCH", 16


def in_batches(runner: Runner, workers: int) -> Runner:
    """`runner`, for a GPU. `workers` counts its processes on this machine."""
    size = os.environ.get(_SIZE_SETTING, str(_DEFAULT_SIZE))
    if not (size.isdecimal() and int(size) >= 1):
        raise InputError(f"{_SIZE_SETTING} must be a whole number, 1 or more, not {size!r}.")
    if isinstance(runner, SerialRunner):
        return BatchRunner(int(size))
    return _BatchesOnWorkers(runner, workers, int(size))


@dataclass(frozen=True)
class BatchRunner(SerialRunner):
    """In this process, with up to `size` points under way at once.

    A function whose points share a solved model has a method `prepare`, which solves that first.
    """

    size: int = _DEFAULT_SIZE

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        if len(points) < 2 or self.size == 1:
            return super().run(function, points)
        if prepare := getattr(function, "prepare", None):
            prepare()
        return device.side_by_side([partial(_outcome, function, x) for x in points], self.size)


def _outcome(function: Function, point: Mapping[str, float]) -> Outcome:
    [(_, outcome)] = SerialRunner().run(function, [point])
    return outcome


class _Batch(dict[str, float]):
    """Travels to a worker as one point does. A message about it names the first of its `points`."""

    points: NamedPoints


@dataclass(frozen=True)
class _BatchesOnWorkers:
    pool: Runner
    workers: int
    size: int

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        size = min(self.size, math.ceil(len(points) / self.workers)) or 1
        batches = []
        for first in range(0, len(points), size):
            batches.append(_Batch(points[first]))
            batches[-1].points = points[first : first + size]
        task: Any = partial(_solve_batch, function, self.workers > 1)
        results: Iterator[tuple[int, Any]] = self.pool.run(task, batches)
        for number, result in results:
            if isinstance(result, Failure):  # in what its points share
                result = Returned(enumerate([result] * len(batches[number].points)))
            for position, outcome in result.value:
                yield number * size + position, outcome


def _solve_batch(function: Function, is_local_worker: bool, batch: _Batch) -> Returned:
    if is_local_worker:  # these are numbered as they start, and take the GPUs in turn
        device.choose_gpu(int(multiprocessing.current_process().name.rpartition("-")[2]))
    return Returned(list(BatchRunner(len(batch.points)).run(function, batch.points)))
