"""Evaluates the model at many points: in this process, in local processes, or on a dask cluster."""

import os
import pickle
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from threading import Lock, Thread
from typing import Any, Protocol

import numpy as np

from firmfit.errors import InputError, ModelError

Function = Callable[[Mapping[str, float]], Sequence[float] | np.ndarray]
_THREAD_SETTINGS = (
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_ATTEMPTS = 3  # of a batch whose local workers die


@dataclass(frozen=True)
class Failure:
    reason: str
    message: str


@dataclass(frozen=True)
class Returned:
    """A result that is not a vector of moments. A runner hands it back as it is."""

    value: Any


Outcome = tuple[float, ...] | Failure
NamedPoints = Sequence[Mapping[str, float]]


def _evaluate(function: Function, values: Mapping[str, float]) -> Outcome:
    # Once glibc has freed a block this large, it stops handing smaller arrays back to the system
    # only to fault them in again, which otherwise takes a tenth of each evaluation.
    np.empty(30 << 20, dtype=np.uint8)
    try:
        result: Any = function(values)
        if isinstance(result, Returned):
            return result  # type: ignore[return-value]
        moments = np.asarray(result, dtype=float).ravel()
    except ModelError as error:
        return Failure(error.reason, str(error))
    if not np.isfinite(moments).all():
        return Failure("a moment is not finite", "The model gave a moment that is NaN or infinite.")
    return tuple(moments.tolist())


class SerialRunner:
    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        for index, values in enumerate(points):
            yield index, _evaluate(function, values)


# A function travels to the workers as a pickle, and is never stored as one.
_unpickle = lru_cache(maxsize=4)(pickle.loads)


def _evaluate_pickled(pickled: bytes, values: Mapping[str, float]) -> Outcome:
    return _evaluate(_unpickle(pickled), values)


def _pickle(function: Function) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(function))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to workers ({error}). Keep open files and connections "
            "out of it, or use one worker."
        ) from error


class _ProcessRunner:
    """Starts fresh processes, since polars hangs after a fork. Scripts need no __main__ guard."""

    def __init__(self, workers: int) -> None:
        self._workers, self._lock = workers, Lock()
        self._pool = self._start()

    def _start(self) -> Any:
        import loky

        cores = int(os.environ.get("NUMBA_NUM_THREADS") or loky.cpu_count())
        threads = dict.fromkeys(_THREAD_SETTINGS, str(max(1, cores // self._workers)))
        return loky.ProcessPoolExecutor(self._workers, env=threads, initializer=_initialise_worker)

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        pickled, pending = _pickle(function), dict(enumerate(points))
        for _ in range(_ATTEMPTS):
            pool = self._pool
            try:
                tasks = {pool.submit(_evaluate_pickled, pickled, x): i for i, x in pending.items()}
                for task in as_completed(tasks):
                    yield tasks[task], task.result()
                    del pending[tasks[task]]
                return
            except BrokenExecutor:
                with self._lock:
                    if self._pool is pool:  # unless another thread has replaced it
                        self._pool = self._start()
        raise _workers_died(next(iter(pending.values())))

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _initialise_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that was killed."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # what a model prints must stay out of --json
    Thread(target=watch, args=(os.getppid(),), daemon=True).start()


class _DaskRunner:
    """Runs on a dask cluster, which itself gives a dead worker's tasks to the others."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "--scheduler needs dask. Install firmfit with its `cluster` extra, here and on "
                "the workers."
            ) from error
        try:
            self._client = Client(address, timeout=15, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"No dask scheduler answers at {address} ({error}). Check the address, which "
                "looks like tcp://HOST:8786, and that the scheduler is running."
            ) from error
        self._executor = self._client.get_executor(pure=False)

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        from distributed import KilledWorker

        submit = partial(self._executor.submit, _evaluate_pickled, _pickle(function))
        tasks = {submit(point): index for index, point in enumerate(points)}
        for task in as_completed(tasks):
            try:
                yield tasks[task], task.result()
            except KilledWorker as error:
                raise _workers_died(points[tasks[task]]) from error
            except CancelledError as error:
                raise InputError(
                    "The connection to the scheduler was lost. Start it again and repeat the "
                    "command, which goes on from the journal."
                ) from error

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close()


class Runner(Protocol):
    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        """Yield each point's position and outcome as soon as it is known."""


@contextmanager
def runner(workers: int = 1, scheduler: str | None = None) -> Iterator[Runner]:
    if workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    if scheduler is not None and workers > 1:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    if scheduler is None and workers == 1:
        yield SerialRunner()
    else:
        pool = _ProcessRunner(workers) if scheduler is None else _DaskRunner(scheduler)
        with closing(pool):
            yield pool


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def _workers_died(values: Mapping[str, float]) -> InputError:
    return InputError(
        f"Workers keep dying, most recently near {describe(values)}. They may be out of memory: "
        "use fewer of them or a smaller grid. The same command goes on from the journal."
    )
