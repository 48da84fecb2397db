"""Evaluates the model at many points: in this process, in local processes, or on a dask cluster."""

import gc
import logging
import multiprocessing
import os
import pickle
import signal
import socket
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib import metadata
from queue import Empty, SimpleQueue
from threading import Lock, Thread, get_ident
from typing import Any, Protocol, TypeVar

import numpy as np

from firmfit import cores
from firmfit.errors import InputError, ModelError
from firmfit.files import code_fingerprint

Item = TypeVar("Item")
Output = TypeVar("Output")
Function = Callable[[Mapping[str, float]], Sequence[float] | np.ndarray]
_THREAD_SETTINGS = (
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_ATTEMPTS = 3  # of a batch whose local workers die
_MOST_DEFAULT_WORKERS = 4
_MOST_WORKERS_ON_WINDOWS = 60  # a process there can wait for only so many others
_FIRST_NOTICE, _LONGEST_SILENCE = 5, 600  # seconds, while a cluster has no workers
_log = logging.getLogger("firmfit")  # which prints warnings even where progress is not shown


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


def _as_completed(
    tasks: Collection[Future[Outcome]], while_waiting: Callable[[], None] = lambda: None
) -> Iterator[Future[Outcome]]:
    """It wakes every second, because on Windows Ctrl-C cannot end a wait that has no limit."""
    done: SimpleQueue[Future[Outcome]] = SimpleQueue()
    for task in tasks:
        task.add_done_callback(done.put)
    remaining = len(tasks)
    while remaining:
        try:
            task = done.get(timeout=1)
        except Empty:
            while_waiting()
        else:
            remaining -= 1
            yield task


def process_pool(workers: int) -> Any:
    """Starts fresh processes, since polars hangs after a fork. Scripts need no __main__ guard."""
    import loky

    settings = dict.fromkeys(_THREAD_SETTINGS, str(max(1, cores.threads() // workers)))
    # loky restarts a worker that grows by 300 MB, with a warning. Kernels and a fine grid do that.
    settings["LOKY_MAX_MEMORY_LEAK_SIZE"] = "2e9"
    return loky.ProcessPoolExecutor(
        workers, env=settings, initializer=_initialise_worker, initargs=(os.getpid(),)
    )


class _ProcessRunner:
    def __init__(self, workers: int) -> None:
        self._workers, self._lock = workers, Lock()
        self._pool = process_pool(workers)

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        pickled, pending = _pickle(function), dict(enumerate(points))
        for _ in range(_ATTEMPTS):
            pool = self._pool
            try:
                tasks = {pool.submit(_evaluate_pickled, pickled, x): i for i, x in pending.items()}
                for task in _as_completed(tasks):
                    yield tasks[task], task.result()
                    del pending[tasks[task]]
                return
            except BrokenExecutor:
                with self._lock:
                    if self._pool is pool:  # unless another thread has replaced it
                        self._pool = process_pool(self._workers)
        raise _workers_died(next(iter(pending.values())))

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


@dataclass(frozen=True)
class PairRunner:
    """This process and a `second` one, which is already started, take every other point."""

    second: Executor

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        pickled = _pickle(function) if len(points) > 1 else b""
        tasks = {
            self.second.submit(_evaluate_pickled, pickled, points[index]): index
            for index in range(1, len(points), 2)
        }
        for index in range(0, len(points), 2):
            yield index, _evaluate(function, points[index])
        for task in _as_completed(tasks):
            yield tasks[task], task.result()


@dataclass(frozen=True)
class SinglePointsHere:
    """A worker has only its share of the cores, so this process takes a point that comes alone.

    Points from other threads than the `main` one go to the `pool`, since those run side by side.
    """

    pool: "Runner"
    main: int = field(default_factory=get_ident)

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        is_alone = len(points) == 1 and get_ident() == self.main
        return (SerialRunner() if is_alone else self.pool).run(function, points)


def _initialise_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that was killed."""

    def watch() -> None:
        if sys.platform == "win32":  # where an orphan keeps its parent's number
            import _winapi

            process = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(process, _winapi.INFINITE)
        else:
            while os.getppid() == parent:
                time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(100_000)  # as on the command line: imports and compiling make little garbage
    os.dup2(2, 1)  # what a model prints must stay out of --json
    Thread(target=watch, daemon=True).start()


def _checking_the_version() -> Callable[[bytes, Mapping[str, float]], Outcome]:
    """`_evaluate_pickled` for another machine, which must have the same source of firmfit.

    A nested function travels whole, so that it can speak where firmfit is older or missing.
    """
    fingerprint = code_fingerprint()
    ours = f"firmfit {metadata.version('firmfit')} (source {fingerprint[:8]})"

    def evaluate(pickled: bytes, values: Mapping[str, float]) -> Any:
        try:
            from firmfit.files import code_fingerprint

            found = code_fingerprint()
        except ImportError:
            found = "unknown"
        if found == fingerprint:
            from firmfit.estimation.workers import _evaluate_pickled

            return _evaluate_pickled(pickled, values)
        try:
            theirs = f"firmfit {metadata.version('firmfit')} (source {found[:8]})"
        except metadata.PackageNotFoundError:
            theirs = "no firmfit installed"
        message = f"This run has {ours}, but a worker on {socket.gethostname()} has {theirs}."
        raise ImportError(message, name="firmfit")

    return evaluate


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
        self._address, self._evaluate, self._lock = address, _checking_the_version(), Lock()
        self._no_workers_since: float | None = None
        self._next_notice = _FIRST_NOTICE

    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        from distributed import KilledWorker

        submit = partial(self._executor.submit, self._evaluate, _pickle(function))
        tasks = {submit(point): index for index, point in enumerate(points)}
        for task in _as_completed(tasks, self._note_if_no_workers):
            self._no_workers_since = None
            try:
                yield tasks[task], task.result()
            except ImportError as error:
                if error.name != "firmfit":
                    raise
                raise InputError(
                    f"{error} Their results could differ. Install the same firmfit everywhere, "
                    "and start the workers again."
                ) from error
            except KilledWorker as error:
                raise _workers_died(points[tasks[task]]) from error
            except CancelledError as error:
                raise InputError(
                    "The connection to the scheduler was lost. Start it again and repeat the "
                    "command, which goes on from the journal."
                ) from error

    def _note_if_no_workers(self) -> None:
        """Say how long the run has had none, each time that wait has grown fourfold."""
        with self._lock:
            try:
                has_workers = self._client.status != "running" or bool(self._client.nthreads())
            except OSError:  # the tasks themselves will report a lost scheduler
                return
            now, since = time.monotonic(), self._no_workers_since
            if has_workers or since is None:
                self._no_workers_since = None if has_workers else now
                self._next_notice = _FIRST_NOTICE
            elif (waited := int(now - since)) >= self._next_notice:
                self._next_notice = min(4 * waited, waited + _LONGEST_SILENCE)
                _log.warning(
                    f"The cluster at {self._address} has no workers, and the run has waited "
                    f"{waited // 60} min {waited % 60} s for one. Its jobs may be queued; if they "
                    "have ended, see their logs and start more."
                )

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close()


class Runner(Protocol):
    def run(self, function: Function, points: NamedPoints) -> Iterator[tuple[int, Outcome]]:
        """Yield each point's position and outcome as soon as it is known."""


def run_each(runner: Runner, task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """[task(item) for item in items], on the workers. A ModelError in one is raised here."""
    if len(items) < 2 or isinstance(runner, SerialRunner):
        return [task(item) for item in items]
    function: Any = partial(_run_item, task, items)
    outcomes: dict[int, Any] = dict(runner.run(function, [{"task": n} for n in range(len(items))]))
    in_order = [outcomes[n] for n in range(len(items))]
    for outcome in in_order:
        if isinstance(outcome, Failure):
            raise ModelError(outcome.message, outcome.reason)
    return [outcome.value for outcome in in_order]


def _run_item(
    task: Callable[[Any], Any], items: Sequence[Any], at: Mapping[str, float]
) -> Returned:
    return Returned(task(items[int(at["task"])]))


def default_workers() -> int:
    """One for each core, up to a number that a laptop's memory holds."""
    try:
        multiprocessing.Semaphore()
    except (ImportError, OSError):  # as in a sandbox without shared memory, where no pool can run
        return 1
    return min(cores.threads(), _MOST_DEFAULT_WORKERS)


@contextmanager
def runner(workers: int = 1, scheduler: str | None = None) -> Iterator[Runner]:
    if workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    if scheduler is not None and workers > 1:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    workers = _within_limits(workers)
    if scheduler is None and workers == 1:
        yield SerialRunner()
    else:
        pool = _ProcessRunner(workers) if scheduler is None else _DaskRunner(scheduler)
        with closing(pool):
            yield pool


def _within_limits(workers: int) -> int:
    """A run that was given only some of a machine's cores starts no more workers than those."""
    if workers == 1:
        return 1
    limit = given if (given := cores.available()) < (os.cpu_count() or 1) else workers
    if sys.platform == "win32":
        limit = min(limit, _MOST_WORKERS_ON_WINDOWS)
    if workers > limit:
        _log.warning(
            f"Note: --workers is lowered from {workers} to {limit}, the number of cores that this "
            "run may use. The result is the same."
        )
    return min(workers, limit)


def describe(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def _workers_died(values: Mapping[str, float]) -> InputError:
    return InputError(
        f"Workers keep dying, most recently near {describe(values)}. They may be out of memory: "
        "use fewer of them or a smaller grid. The same command goes on from the journal."
    )
