"""A model's moments, from the same definitions as the data's.

A statistic of one year's variables is computed exactly, on the stationary distribution. So are
second moments of sums of lagged variables, with or without fixed effects, from autocovariances.
The rest is simulated, with random numbers that stay fixed as the parameters change.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from firmfit.errors import InputError, unknown
from firmfit.stats import cells, on_gpu, statistics
from firmfit.stats.covariance import cluster_influence
from firmfit.stats.definition import SECOND_ORDER, Definition, Moment, UndefinedMoment
from firmfit.stats.design import Design, design, quantiles
from firmfit.stats.function import Function
from firmfit.stats.panel import Clusters, Panel
from firmfit.stats.patterns import Pattern, pattern_on_model
from firmfit.stats.population import Population, Term
from firmfit.stats.simulated import SimulatedPanel, require_finite
from firmfit.stats.statistics import Statistic

_JACKKNIFE_BLOCKS = 100  # of simulated firms, for the noise of a user's function


@dataclass(frozen=True)
class Simulation:
    """How a model's firms are observed.

    years: a firm's time in the sample, unless `patterns` gives a moment the data's own.
    firm_years: the size of the simulated panel, for moments that need one.
    exact: False simulates every moment.
    """

    firm_years: int = 200_000
    years: int = 10
    seed: int = 0
    exact: bool = True
    patterns: Mapping[str, Pattern] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, least in (("firm_years", 1000), ("years", 2), ("seed", 0)):
            n = getattr(self, name)
            if type(n) is not int or n < least:
                raise InputError(f"`{name}` must be a whole number, {least} or more, not {n!r}.")
        if not isinstance(self.exact, bool):
            raise InputError(f"`exact` must be true or false, not {self.exact!r}.")

    def pattern_of(self, name: str, moment: Definition) -> Pattern | None:
        """How the model's moment is observed; None if that makes no difference to it."""
        data = self.patterns.get(name)
        if not isinstance(moment, Moment):
            return data if data and data.is_custom else None
        if moment.stat == "mean" or not moment.absorb:
            return None
        return pattern_on_model(tuple(moment.absorb), data, self.years)


@dataclass(frozen=True)
class ModelMoments:
    values: dict[str, float]
    simulated: tuple[str, ...]
    undefined: dict[str, str]  # the reason for each moment that has no value
    noise: np.ndarray | None  # covariance from simulation, in the order of `values`


def model_variables(moment: Definition) -> tuple[str, ...]:
    """The variables that a model must have. The groups of fixed effects come from the data."""
    return _without_effects(moment).variables


def _without_effects(moment: Definition) -> Definition:
    return replace(moment, absorb=()) if isinstance(moment, Moment) and moment.absorb else moment


def model_moments(
    firms: Population, moments: Mapping[str, Definition], settings: Simulation, noise: bool = False
) -> ModelMoments:
    """Compute `moments` on a model and, with `noise`, the covariance of their simulation error."""
    patterns = {name: settings.pattern_of(name, moment) for name, moment in moments.items()}
    moments = {name: _without_effects(moment) for name, moment in moments.items()}
    for name, moment in moments.items():
        for variable in moment.variables:
            if variable not in firms.variables:
                raise unknown("model variable", variable, firms.variables, f"moment {name!r}")
    values, undefined, to_simulate = {}, {}, {}
    covariances: dict[object, Any] = {}  # which a regression's coefficients share
    for name, moment in moments.items():
        try:
            exact = _exact(firms, moment, patterns[name], covariances) if settings.exact else None
            if exact is None:
                to_simulate[name] = moment
            else:
                values[name] = exact
        except UndefinedMoment as error:
            undefined[name] = str(error)

    with_paths: dict[str, tuple[Statistic, np.ndarray]] = {}
    if to_simulate:

        def simulate(names: Sequence[str], count: int, years: int) -> Any:
            return firms.simulate(names, count, years, settings.seed)

        panel = SimulatedPanel(simulate, to_simulate, patterns, settings.firm_years, settings.years)
        for name in to_simulate:
            try:
                if not noise and (value := on_gpu.simulated(firms, panel, name)) is not None:
                    values[name] = value
                    continue
                seen = panel.observe(name)
                values[name] = statistics.value(seen.moment, seen.panel, seen.within)
                if noise:
                    stat = statistics.statistic(seen.moment, seen.panel, seen.within)
                    with_paths[name] = stat, seen.path
            except UndefinedMoment as error:
                undefined[name] = str(error)
            except InputError as error:
                raise InputError(f"Moment {name!r}, on the model: {error}") from error
    undefined |= {name: "it is not finite." for name, x in values.items() if not np.isfinite(x)}
    values = {name: values[name] for name in moments if name not in undefined}
    simulated = tuple(name for name in values if name in to_simulate)
    covariance = np.zeros((len(values), len(values))) if noise else None
    if covariance is not None and simulated:
        positions = [list(values).index(name) for name in simulated]
        block = _simulation_covariance({name: with_paths[name] for name in simulated}, panel.count)
        covariance[np.ix_(positions, positions)] = block
    return ModelMoments(values, simulated, undefined, covariance)


def _simulation_covariance(
    with_paths: Mapping[str, tuple[Statistic, np.ndarray]], paths: int
) -> np.ndarray:
    """Σ ψ ψ' over the simulated paths, or over blocks of them where a jackknife is needed."""
    has_function = any(isinstance(stat, Function) for stat, _ in with_paths.values())
    count = min(paths, _JACKKNIFE_BLOCKS) if has_function else paths
    influence = np.array(
        [
            cluster_influence(name, stat, Clusters("path", path % count, count))
            for name, (stat, path) in with_paths.items()
        ]
    )
    return np.asarray(influence @ influence.T)


def _exact(
    firms: Population, moment: Definition, pattern: Pattern | None, covariances: dict[object, Any]
) -> float | None:
    """The moment's exact value, or None if it has to be simulated."""
    if not isinstance(moment, Moment):
        return None
    terms = {name: firms.linear_terms(name) or [] for name in moment.variables}
    if not all(terms.values()):
        return None
    if pattern is not None:
        value = _from_autocovariances(firms, moment, terms, pattern.lag_weights, covariances)
        if value is not None or pattern.firm_effects or pattern.groups:
            return value
    dates = {ago for variable in terms.values() for _, _, ago in variable}
    has_lags = len(dates) > 1 or any(lag for _, lag in moment.factors)
    # With entry, a lag exists only for survivors, whom the distribution does not single out.
    if has_lags or (firms.has_entry and dates != {0}):
        return _from_autocovariances(firms, moment, terms, (1.0,), covariances)
    variables: dict[str, Any] = {name: sum(c * x for c, x, _ in terms[name]) for name in terms}
    if (value := on_gpu.exact(firms, moment, variables)) is not None:
        return value
    by_state = {name: np.asarray(values, float) for name, values in variables.items()}
    for name, values in by_state.items():
        require_finite(name, values)
    states, share_above = (
        np.arange(len(firms.mass)),
        firms.above if firms.has_continuous_choices else None,
    )
    panel = Panel(
        states, states, by_state, np.asarray(firms.mass), on_grid=True, share_above=share_above
    )
    if firms.has_continuous_choices and moment.stat in ("share", "quantile"):
        return moment.scale * _within_cells(firms, moment, design(moment, panel))
    return statistics.value(moment, panel)


def _from_autocovariances(
    firms: Population,
    moment: Moment,
    terms: Mapping[str, list[Term]],
    lag_weights: tuple[float, ...],
    covariances: dict[object, Any],
) -> float | None:
    """A mean or a second-order statistic of sums of lagged functions of the state, or None."""
    if firms.has_entry or moment.weight or moment.tails or moment.partial or moment.where:
        return None
    if moment.stat not in ("mean", *SECOND_ORDER) or not lag_weights:
        return None
    columns = []
    for term in moment.columns:
        factors = [[(c, x, ago + lag) for c, x, ago in terms[name]] for name, lag in term]
        dates = {ago for factor in factors for _, _, ago in factor}
        if len(factors) == 1:
            columns.append(factors[0])
        elif len(dates) == 1:  # a product of one year's variables is a function of that state
            values: Any = math.prod(sum(c * x for c, x, _ in factor) for factor in factors)
            columns.append([(1.0, values, dates.pop())])
        else:
            return None
    if not all(np.isfinite(x).all() for column in columns for _, x, _ in column):
        return None
    means = np.array([sum(c * _mean(firms, x) for c, x, _ in column) for column in columns])
    if moment.stat == "mean":
        return moment.scale * float(means[0])
    key = (*moment.columns, lag_weights)
    if key not in covariances:
        covariance = _covariance(firms, columns, lag_weights)
        # Variances here are differences of sums, so they have more rounding error than in a panel.
        size = np.array([sum(c * c * _mean(firms, x * x) for c, x, _ in col) for col in columns])
        covariance[np.diag_indices(len(columns))] *= np.diag(covariance) > 1e-13 * size
        covariances[key] = covariance, size
    covariance, size = covariances[key]
    statistics.check_variation(moment, covariance, size)
    return float(statistics.from_covariance(moment, covariance, means))


def _within_cells(firms: Population, moment: Moment, data: Design) -> float:
    """A share or a quantile, where each state's firms are spread over its grid cell. Counting
    whole states would make either jump whenever a state crossed the threshold."""
    values = np.full(data.panel.rows, np.nan)
    values[data.rows] = data.adjusted

    def share_above(threshold: float) -> float:
        return data.mean(firms.above(values, threshold).take(data.rows))

    def share_below(threshold: float) -> float:
        return data.mean(firms.above(-values, -threshold).take(data.rows))

    if (level := moment.q) is None:
        return cells.share(moment, share_above, share_below)
    near = float(quantiles(data.adjusted, np.array(level), data.weight))
    ends = float(data.adjusted.min()), float(data.adjusted.max())
    sd = np.sqrt(data.mean(data.residuals[0] ** 2))
    return cells.quantile(level, near, ends, sd, share_above, share_below)


def _mean(firms: Population, values: np.ndarray) -> float:
    return float(np.einsum("i,i", firms.mass, values))


def _covariance(
    firms: Population, columns: list[list[Term]], lag_weights: Sequence[float]
) -> np.ndarray:
    """The covariance of the columns net of fixed effects, Σ_h k(|h|) Γ(h), for `lag_weights` k.

    With transition matrix P, centred functions of the state have Γ(h) = Σ_s mass_s (Pʰx)_s y_s.
    """
    arrays = {id(x): x for column in columns for _, x, _ in column}
    position = {key: index for index, key in enumerate(arrays)}
    dates = [ago for column in columns for _, _, ago in column]
    longest = len(lag_weights)
    horizon = max(dates) - min(dates) + longest - 1
    # gamma[horizon + h, i, j] is the covariance of array i with array j of h years before.
    gamma = np.empty((2 * horizon + 1, len(arrays), len(arrays)))
    expected = [firms.on_device(x - _mean(firms, x)) for x in arrays.values()]
    mass = firms.on_device(firms.mass)
    weighted = [x * mass for x in expected]

    def pairs(expected: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from product(expected, weighted)
        for _ in range(horizon):
            expected = [firms.expect_next(x) for x in expected]
            yield from product(expected, weighted)

    gamma[horizon:] = firms.inner_products(pairs(expected)).reshape(-1, *gamma.shape[1:])
    gamma[: horizon + 1] = gamma[horizon:][::-1].swapaxes(1, 2).copy()
    lags = np.arange(1 - longest, longest)
    kernel = np.take(lag_weights, abs(lags))
    covariance = np.zeros((len(columns), len(columns)))
    for i, j in np.ndindex(covariance.shape):
        for (a, x, x_ago), (b, y, y_ago) in product(columns[i], columns[j]):
            by_lag = gamma[horizon + lags + y_ago - x_ago, position[id(x)], position[id(y)]]
            covariance[i, j] += a * b * kernel @ by_lag
    return covariance
