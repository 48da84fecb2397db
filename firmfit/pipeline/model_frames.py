"""A solved model as data frames: its policies, its distribution, and a simulated panel."""

from typing import TYPE_CHECKING

import numpy as np

from firmfit.errors import InputError
from firmfit.models.engine import lags
from firmfit.models.engine.solution import Economy

if TYPE_CHECKING:
    import polars as pl


def policies(economy: Economy) -> "pl.DataFrame":
    """A row for each state and choice that firms come back to, with the variables of one year."""
    firms = economy.firms
    columns = _state_columns(economy, firms.flat_states) | {"mass": economy.mass}
    for name, variable in economy.variables.items():
        if all(lag == 0 for _, lag in lags.arrays_and_lags(variable)):
            values = np.asarray(lags.evaluate(variable, lambda values, _: values), dtype=float)
            while name in columns:
                name += "_variable"
            columns[name] = values
    return _frame(columns)


def distribution(economy: Economy) -> "pl.DataFrame":
    """A row for each state of the grid, with the firm's value and the share of firms there."""
    firms = economy.firms
    mass = np.bincount(firms.flat_states, economy.mass, firms.states)
    columns = _state_columns(economy, np.arange(firms.states))
    return _frame(columns | {"value": firms.value.ravel(), "mass": mass})


def simulated_panel(economy: Economy, firms: int, years: int, seed: int) -> "pl.DataFrame":
    for name, count, least in (("firms", firms, 1), ("years", years, 1), ("seed", seed, 0)):
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < least:
            raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")
    if not economy.variables:
        raise InputError("The model names no variables to simulate. Give some to `observe`.")
    for name in economy.variables.keys() & {"firm", "year", "synthetic"}:
        raise InputError(f"A panel has its own column {name!r}. Rename the model's variable.")
    # A stream of its own, so that the panel never repeats the firms that an estimation simulates.
    own_seed = int(np.random.SeedSequence([seed, 2]).generate_state(1, np.uint64)[0])
    paths, is_new = economy.simulate(list(economy.variables), firms, years, own_seed)
    is_new[:, 0] = True
    keys = {"firm": is_new.cumsum(), "year": np.tile(np.arange(1, years + 1), firms)}
    variables = {name: path.ravel() for name, path in paths.items()}
    return _frame(keys | variables | {"synthetic": np.ones(firms * years, dtype=np.int8)})


def _state_columns(economy: Economy, flat_states: np.ndarray) -> dict[str, np.ndarray]:
    firms = economy.firms
    shock, *points = np.unravel_index(flat_states, (firms.shocks.size, *firms.grid))
    columns = {name: values.take(shock) for name, values in firms.shocks.values.items()}
    names = [f"{axis}_point".replace("'", "").replace(" ", "_") for axis in firms.axes]
    return columns | dict(zip(names, points, strict=True))


def _frame(columns: dict[str, np.ndarray]) -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame(columns, nan_to_null=True)
