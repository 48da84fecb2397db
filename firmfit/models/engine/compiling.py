"""How numba compiles the engine's kernels, and what happens where it cannot store them."""

import logging
import multiprocessing
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that Python calls, and store the result for later runs if possible."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(nogil=True, cache=True, **options)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
        _say_that_nothing_is_stored()
        return njit(nogil=True, **options)(function)

    return decorate


def subroutine(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function that only the kernels of its own file call. It is stored with them."""
    options["no_cpython_wrapper"] = True
    return njit(**options)


def stores_kernels() -> bool:
    """Whether the kernels declared so far are all kept for other processes."""
    return _say_that_nothing_is_stored.cache_info().currsize == 0


@cache
def _say_that_nothing_is_stored() -> None:
    if multiprocessing.parent_process() is None:  # a worker would only repeat it
        logging.getLogger("firmfit").warning(
            "Note: firmfit's folder and your home folder are read-only, so the solver's kernels "
            "are compiled anew in every run. To keep them, set NUMBA_CACHE_DIR to a folder that "
            "you can write to."
        )
