"""Shortens the demo, which is usually a first run, by sharing it with a second process."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

from firmfit import cores
from firmfit.estimation.workers import PairRunner, SerialRunner, process_pool
from firmfit.pipeline.runtime import Runtime


@contextmanager
def second_process() -> Iterator[Executor | None]:
    """None where the run has only one core."""
    if cores.threads() < 2:
        yield None
        return
    pool = process_pool(1)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def sharing_with(
    second: Executor | None, runtime: Runtime, meanwhile: Callable[[], None]
) -> Runtime:
    """Compile the solver in both processes. Returns a runtime in which both evaluate the model.

    meanwhile: work that is needed later anyway, since the second process takes the longer.
    """
    if second is None or runtime.device != "cpu":
        return runtime
    compiled = second.submit(_compile_local_search)
    from firmfit.models.engine import compiling
    from firmfit.models.engine.cpu import ahead

    if not compiling.stores_kernels():  # neither process could use what the other compiles
        return runtime
    ahead.compile_grid_search()
    import_module("pandera.polars")  # which loading needs next
    meanwhile()
    compiled.result()
    has_workers = not isinstance(runtime.runner, SerialRunner)
    return runtime if has_workers else replace(runtime, runner=PairRunner(second))


def _compile_local_search() -> None:
    from firmfit.models.engine import compiling
    from firmfit.models.engine.cpu import ahead

    if compiling.stores_kernels():
        ahead.compile_local_search()
