"""Variables that involve earlier years of a firm's life."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from firmfit.errors import ModelError

# coefficient, values by state, and how many years ago
Term = tuple[float, np.ndarray, int]
Fetch = Callable[[np.ndarray, int], np.ndarray]


class Dated(NDArrayOperatorsMixin):
    """A formula in this and earlier years' states, kept unevaluated. It works like an array."""

    def __init__(self, function: Callable[..., Any] | None, *inputs: Any, years: int = 0) -> None:
        self._function, self._inputs, self._years = function, inputs, years

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return Dated(ufunc, *inputs) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        elementwise = function in (np.where, np.clip) and not options
        return Dated(function, *inputs) if elementwise else NotImplemented


Variable = np.ndarray | Dated


def lag(variable: Variable, years: int = 1) -> Dated:
    """The same firm's `variable`, `years` earlier."""
    if not isinstance(years, int) or years < 0:
        raise ModelError(f"A lag is a whole number of years back, not {years!r}.")
    return Dated(None, variable, years=years)


def evaluate(variable: Any, fetch: Fetch, years: int = 0) -> Any:
    """The formula's value, where fetch(values by state, years ago) gives each ingredient."""
    if not isinstance(variable, Dated):
        return fetch(variable, years) if np.ndim(variable) else variable
    inputs = [evaluate(each, fetch, years + variable._years) for each in variable._inputs]
    return inputs[0] if variable._function is None else variable._function(*inputs)


def ingredients(variable: Any, years: int = 0) -> list[tuple[np.ndarray, int]]:
    """Each array in the formula, with how many years ago it is taken."""
    if not isinstance(variable, Dated):
        return [(variable, years)] if np.ndim(variable) else []
    return [x for each in variable._inputs for x in ingredients(each, years + variable._years)]


def linear_terms(variable: Any) -> list[Term] | None:
    """The formula as a sum of lagged functions of the state, or None if it is not one."""
    found = ingredients(variable)
    if not found:
        return None
    if len({years for _, years in found}) == 1:
        return [(1.0, evaluate(variable, lambda values, _: values), found[0][1])]
    function, inputs = variable._function, variable._inputs
    scalar = [not ingredients(each) for each in inputs]
    parts: list[tuple[float, Any]]
    if function is None or function is np.negative:
        parts = [(1.0 if function is None else -1.0, inputs[0])]
    elif function in (np.add, np.subtract) and not any(scalar):
        parts = [(1.0, inputs[0]), (1.0 if function is np.add else -1.0, inputs[1])]
    elif function is np.multiply and any(scalar):
        parts = [(inputs[0], inputs[1]) if scalar[0] else (inputs[1], inputs[0])]
    elif function is np.divide and scalar[1]:
        parts = [(1 / inputs[1], inputs[0])]
    else:
        return None
    terms = []
    for factor, part in parts:
        if (own := linear_terms(part)) is None:
            return None
        terms += [(factor * c, values, years + variable._years) for c, values, years in own]
    return terms
