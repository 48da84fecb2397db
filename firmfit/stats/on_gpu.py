"""Plain statistics of variables that are on a GPU, so that only a few sums come back from it.

Each function returns None where the variables are on the host or not all finite, or where the
moment has weights, tails, a subsample or fixed effects. The caller then computes it on the host.
A CustomMoment needs an `on_gpu` of its own.
"""

import math
from collections.abc import Mapping
from functools import reduce
from itertools import product

import numpy as np

from firmfit.stats import cells, statistics
from firmfit.stats.definition import SECOND_ORDER, CustomMoment, Moment
from firmfit.stats.design import LEVEL_TOLERANCE
from firmfit.stats.population import Population
from firmfit.stats.simulated import SimulatedPanel


def exact(firms: Population, moment: Moment, variables: Mapping[str, np.ndarray]) -> float | None:
    """On the stationary distribution, from the variables by state."""
    if not _applies(firms, moment):
        return None
    if moment.stat not in ("share", "quantile"):
        return _from_sums(firms, moment, variables, firms.mass)
    if moment.stat == "quantile" and not firms.has_continuous_choices:
        return None
    values = variables[moment.of]
    return (
        moment.scale * _within_cells(firms, moment, values) if np.isfinite(values).all() else None
    )


def simulated(firms: Population, panel: SimulatedPanel, name: str) -> float | None:
    moment, years = panel.moments[name], panel.last_years_seen(name)
    if not isinstance(moment, Moment):
        return _custom(firms, panel, name, moment)
    if years is None or not _applies(firms, moment):
        return None
    variables = {x: firms.on_device(panel.paths[x])[:, -years:].ravel() for x in moment.variables}
    mass = 0 * variables[moment.of] + 1 / (panel.count * years)
    return _from_sums(firms, moment, variables, mass)


def _custom(
    firms: Population, panel: SimulatedPanel, name: str, moment: CustomMoment
) -> float | None:
    if not firms.is_on_gpu or moment.on_gpu is None:
        return None
    paths = panel.paths[moment.variables[0]]
    if not np.isfinite(paths).all():
        return None
    rows = firms.on_device(panel.rows_by_year(name))
    values = np.where(rows >= 0, firms.on_device(paths).take(rows), np.nan)
    return moment.on_gpu(values, firms.read)


def _applies(firms: Population, moment: Moment) -> bool:
    has_options = moment.weight or moment.tails or moment.partial or moment.where or moment.absorb
    return firms.is_on_gpu and not (has_options or any(lag for _, lag in moment.factors))


def _from_sums(
    firms: Population, moment: Moment, variables: Mapping[str, np.ndarray], mass: np.ndarray
) -> float | None:
    """A mean or a second-order statistic. `mass` sums to one."""
    if moment.stat not in ("mean", *SECOND_ORDER):
        return None
    columns = [
        reduce(np.multiply, [variables[name] for name, _ in term]) for term in moment.columns
    ]
    sums = firms.inner_products((mass, x) for column in columns for x in (column, column * column))
    means, squares = sums.reshape(-1, 2).T
    if not np.isfinite(squares).all():
        return None
    if moment.stat == "mean":
        return moment.scale * float(means[0])
    centred = [x - mean for x, mean in zip(columns, means, strict=True)]
    sums = firms.inner_products(product([mass * x for x in centred], centred))
    covariance = sums.reshape(len(means), -1)
    statistics.check_variation(moment, covariance, squares)
    return float(statistics.from_covariance(moment, covariance, means))


def _within_cells(firms: Population, moment: Moment, values: np.ndarray) -> float:
    """As its namesake in model.py."""
    mass = firms.mass
    values = np.where(mass > 0, values, np.nan)  # a state without firms is no one's neighbour

    def mean(x: np.ndarray) -> float:
        return float(firms.inner_products([(mass, np.where(mass > 0, x, 0.0))])[0])

    def share_above(threshold: float) -> float:
        return mean(firms.above(values, threshold))

    def share_below(threshold: float) -> float:
        return mean(firms.above(-values, -threshold))

    if (level := moment.q) is None:
        return cells.share(moment, share_above, share_below)
    ranked = np.where(mass > 0, values, np.inf)
    up_to, highest = firms.mass_up_to(ranked)[0], float(np.where(mass > 0, values, -np.inf).max())
    reached = up_to >= level * (1 - LEVEL_TOLERANCE), up_to > level * (1 + LEVEL_TOLERANCE)
    near = sum(min(float(np.where(x, ranked, np.inf).min()), highest) for x in reached) / 2
    ends, sd = (float(ranked.min()), highest), math.sqrt(mean((values - mean(values)) ** 2))
    return cells.quantile(level, near, ends, sd, share_above, share_below)
