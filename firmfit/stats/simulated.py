"""A simulated panel of a model's firms, as each moment observes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from firmfit.stats.definition import Definition, Moment, UndefinedMoment
from firmfit.stats.panel import Panel
from firmfit.stats.patterns import USED, Pattern

Simulate = Callable[[Sequence[str], int, int], tuple[dict[str, np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Observation:
    """A moment with the effects that apply, its panel, and the rows of it that the moment may use.

    path: the simulated path of each row. Paths are independent, so noise is clustered by them.
    """

    moment: Definition
    panel: Panel
    within: np.ndarray | None
    path: np.ndarray


class SimulatedPanel:
    """One simulation for all `moments`. Each sees its `patterns` entry, or else the last `years`.

    simulate: from variables, firms and years to each variable's paths, and where new firms start.
    """

    def __init__(
        self,
        simulate: Simulate,
        moments: Mapping[str, Definition],
        patterns: Mapping[str, Pattern | None],
        firm_years: int,
        years: int,
    ) -> None:
        self.moments, self._patterns, self._observed_years = moments, patterns, years
        self.count, longest = 0, 0
        for name, moment in moments.items():
            count, span = _size(patterns[name], firm_years, years)
            lags = [lag for _, lag in moment.factors] if isinstance(moment, Moment) else [0]
            self.count, longest = max(self.count, count), max(longest, span + max(lags))
        self.years = longest
        names = list(dict.fromkeys(name for m in moments.values() for name in m.variables))
        self.paths, self._new_firm = simulate(names, self.count, self.years)
        self._new_firm[:, 0] = True
        self._custom: dict[Pattern, tuple[Panel, np.ndarray]] = {}

    # These three are made on first use, since paths that are on a GPU may never be needed here.
    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(x, dtype=float).ravel() for name, x in self.paths.items()}

    @cached_property
    def _path(self) -> np.ndarray:
        return np.arange(self.count).repeat(self.years)

    @cached_property
    def _panel(self) -> Panel:
        firm, year = self._new_firm.ravel().cumsum() - 1, np.tile(np.arange(self.years), self.count)
        return Panel(firm, year, self._columns, on_grid=True)

    def last_years_seen(self, name: str) -> int | None:
        """How many years of every path the moment sees, or None if it has a pattern."""
        return self._observed_years if self._patterns[name] is None else None

    def rows_by_year(self, name: str) -> np.ndarray:
        """By (year, firm), the row of the paths that a CustomMoment of one variable sees, or -1.

        Each path must be one firm, as it is without entry.
        """
        pattern, [variable] = self._patterns[name], self.moments[name].variables
        if pattern is None:
            return np.arange(self.count * self.years).reshape(self.count, self.years).T
        layers = _laid_over(pattern, self.count, self.years)
        is_present = dict(zip(pattern.layers[1:], layers[1:], strict=True)).get(variable, 1)
        rows = np.flatnonzero(layers[0] * is_present)
        year = layers[0][rows] - layers[0][rows].min(initial=layers[0].max())
        by_year = np.full((year.max(initial=0) + 1, self.count), -1)
        by_year[year, rows // self.years] = rows
        return by_year

    def observe(self, name: str) -> Observation:
        moment, pattern = self.moments[name], self._patterns[name]
        for variable in moment.variables:
            require_finite(variable, self._columns[variable])
        if isinstance(moment, Moment):  # the panel is cut at its own quantiles, which adds noise
            moment = moment.with_estimated_cutoffs()
        if pattern is None:
            first = self.years - self._observed_years
            within = self._panel.year >= first if first else None
            return Observation(moment, self._panel, within, self._path)
        layers = _laid_over(pattern, self.count, self.years)
        if not isinstance(moment, Moment):
            if pattern not in self._custom:
                self._custom[pattern] = self._custom_panel(pattern, layers)
            panel, path = self._custom[pattern]
            return Observation(moment, panel, None, path)
        # A model that is not trimmed itself loses the rows that the data's trimming loses.
        within = layers[0] > 0 if moment.trim else layers[0] == USED
        groups = {f"group {index}": codes for index, codes in enumerate(layers[1:])}
        effects = ["firm", *groups] if pattern.firm_effects else list(groups)
        panel = self._panel.with_groups(groups)
        return Observation(replace(moment, absorb=effects), panel, within, self._path)

    def _custom_panel(self, pattern: Pattern, layers: np.ndarray) -> tuple[Panel, np.ndarray]:
        """Only the rows that the data have, with their calendar years and their blanks."""
        rows = np.flatnonzero(layers[0])
        columns = {name: values[rows] for name, values in self._columns.items()}
        for name, is_present in zip(pattern.layers[1:], layers[1:], strict=True):
            if name in columns:
                columns[name][is_present[rows] == 0] = np.nan
        firm = np.cumsum(np.diff(self._panel.firm[rows], prepend=-1) > 0) - 1
        return Panel(firm, layers[0][rows], columns, on_grid=True), self._path[rows]


def require_finite(name: str, values: np.ndarray) -> None:
    if np.isinf(values).any():
        raise UndefinedMoment(
            f"the model's {name!r} is infinite for some firms. Make it NaN where it is undefined."
        )


def _size(pattern: Pattern | None, firm_years: int, years: int) -> tuple[int, int]:
    """The firms and the years that one moment needs."""
    count = math.ceil(firm_years / years)
    if pattern is None:
        return count, years
    _, firms, span = pattern.matrices.shape
    if pattern.is_custom:
        count = math.ceil(firm_years * firms / np.count_nonzero(pattern.matrices[0]))
    return max(count, firms) if pattern.groups else count, span


@lru_cache(maxsize=32)
def _laid_over(pattern: Pattern, count: int, years: int) -> np.ndarray:
    """The pattern's layers for each row of a simulated panel of `count` firms."""
    matrices = pattern.matrices
    _, firms, span = matrices.shape
    layers = np.zeros((len(matrices), count, years), dtype=np.int64)
    if pattern.groups:  # whole copies of the sample, each with groups of its own
        for copy in range(count // firms):
            block = layers[:, copy * firms : (copy + 1) * firms, years - span :]
            block[:] = matrices
            block[1:] += copy * int(matrices.max())
    else:  # evenly over the sample's firms, which are sorted by pattern
        layers[:, :, years - span :] = matrices[
            :, (2 * np.arange(count) + 1) * firms // (2 * count)
        ]
    return layers.reshape(len(layers), -1)
