"""The stage that plots any model's policy functions and its stationary distribution."""

import numpy as np

from firmfit.models.engine import lags
from firmfit.models.engine.device import using
from firmfit.models.engine.shocks import Types
from firmfit.models.engine.solution import Economy
from firmfit.stats.design import quantiles
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study
from firmfit.tables import Figure, Plot

_MOST_VARIABLES = 6
_BINS = 24
_THIRDS = ("low", "middle", "high")


def study_figures(study: Study, device: str) -> list[Figure]:
    economy = MomentFunction.of(study.fixed_at(), [], device).economy({})
    with using(device):
        return policy_figures(study, economy) if isinstance(economy, Economy) else []


def policy_figures(study: Study, economy: Economy) -> list[Figure]:
    """Policies against the first state, by thirds of the first shock, and their histograms."""
    firms, mass, variables = economy.firms, economy.mass, _variables(study, economy)
    shock, point = np.divmod(firms.flat_states, firms.states // firms.shocks.size)
    first_shock = np.unravel_index(shock, firms.shocks.shape)[0]
    first_grid = np.unravel_index(point, firms.grid or (1,))[0]
    probabilities = firms.shocks.components[0].stationary
    midpoints = probabilities.cumsum() - probabilities / 2
    third = np.minimum(3 * midpoints, 2).astype(int)[first_shock]
    groups = {f"{label} shock": third == index for index, label in enumerate(_THIRDS)}
    is_by_type = isinstance(firms.shocks.components[0], Types)
    if is_by_type:
        groups = {f"type {n + 1}": first_shock == n for n in range(len(probabilities))}

    state = study.state
    if state not in variables:
        state = next((n for n, x in variables.items() if _rises_with(x, first_grid)), None)
    if state is None:
        state = next((name for name in ("net_worth", "capital") if name in variables), None)
    if state is not None:
        position = variables.pop(state)
        if _rises_with(position, first_shock):  # thirds of it would only cut the one curve up
            groups = {"all firms": mass >= 0}
    elif np.ptp(first_grid):
        state, position = "Point of the first grid", first_grid.astype(float)
    else:  # the model has no state but its shocks
        state, groups = "First shock", {"all firms": mass >= 0}
        position = next(iter(firms.shocks.values.values()))[shock]
    shown = dict(list(variables.items())[:_MOST_VARIABLES])
    if not shown or _central_range(position, mass) is None:
        return []

    policies = [_policy(n, x, state, position, mass, groups) for n, x in shown.items()]
    note = "Means over firms at about the same state, under the stationary distribution."
    if len(groups) > 1 and not is_by_type:
        note += " Low, middle and high are thirds of the first shock."
    histograms = [_histogram(n, x, mass) for n, x in {state: position, **shown}.items()]
    tails = "The stationary distribution. The outer bars include the 0.5% of firms beyond them."
    return [
        Figure("Policy functions", policies, note),
        Figure("The distribution of firms", histograms[:_MOST_VARIABLES], tails),
    ]


def _variables(study: Study, economy: Economy) -> dict[str, np.ndarray]:
    """Those that have no lags and differ between firms. Each moment's first variable leads."""
    known = study.model_moments
    moments = [known[name] for name in (*study.targets, *known) if name in known]
    leading = [name for moment in moments for name in moment.variables[:1]]
    variables = {}
    for name in dict.fromkeys([*leading, *economy.variables]):
        variable = economy.variables.get(name)
        if variable is None or any(lag != 0 for _, lag in lags.arrays_and_lags(variable)):
            continue
        values = np.asarray(lags.evaluate(variable, lambda values, _: values), dtype=float)
        if _central_range(values, economy.mass) is not None:
            variables[name] = values
    return variables


def _rises_with(values: np.ndarray, grid_index: np.ndarray) -> bool:
    """Whether the variable rises with the grid's index, and depends on nothing else."""
    _, first, index = np.unique(grid_index, return_index=True, return_inverse=True)
    return np.array_equal(values, values[first][index]) and bool(np.all(np.diff(values[first]) > 0))


def _central_range(values: np.ndarray, mass: np.ndarray) -> np.ndarray | None:
    """The range of all but the outer 1% of firms; None if they are all alike."""
    known = np.isfinite(values) & (mass > 0)
    if not known.any():
        return None
    ends = quantiles(values[known], np.array([0.005, 0.995]), mass[known])
    return ends if ends[1] - ends[0] > 1e-9 * np.abs(ends).max() else None


def _binned(values: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each firm's bin, the bins' middles, and whether they are even in logs."""
    low, high = np.asarray(_central_range(values, mass))
    in_logs = bool(low > 0 and high > 12 * low)
    inside = np.unique(values[(values >= low) & (values <= high)])
    bins = max(2, min(_BINS, len(inside)))
    if 2 < len(inside) <= 2 * _BINS:  # a grid's own points leave no bin empty
        if low > 0 and np.allclose(inside, np.geomspace(low, high, len(inside))):
            bins, in_logs = len(inside), True
        elif np.allclose(inside, np.linspace(low, high, len(inside))):
            bins, in_logs = len(inside), False
    spacing = np.geomspace if in_logs else np.linspace
    points = spacing(low, high, 2 * bins - 1)  # middles and boundaries, in turn
    return np.searchsorted(points[1::2], values), points[::2], in_logs


def _policy(
    name: str,
    values: np.ndarray,
    state: str,
    position: np.ndarray,
    mass: np.ndarray,
    groups: dict[str, np.ndarray],
) -> Plot:
    index, middles, in_logs = _binned(position, mass)
    low, high = np.asarray(_central_range(position, mass))
    known = np.isfinite(values) & (position >= low) & (position <= high)
    curves: dict[str, list[float | None]] = {}
    for label, members in groups.items():
        rows = members & known
        weight = np.bincount(index[rows], mass[rows], len(middles))
        total = np.bincount(index[rows], mass[rows] * values[rows], len(middles))
        if weight.any():
            curves[label] = [
                t / w if w > 1e-6 else None for t, w in zip(total, weight, strict=True)
            ]
    return Plot(name, state, "", middles.tolist(), curves, log_x=in_logs)


def _histogram(name: str, values: np.ndarray, mass: np.ndarray) -> Plot:
    index, middles, in_logs = _binned(values, mass)
    known = np.isfinite(values)
    shares = 100 * np.bincount(index[known], mass[known], len(middles)) / mass[known].sum()
    curve = {"Firms": shares.tolist()}
    return Plot(name, "", "% of firms", middles.tolist(), curve, log_x=in_logs, bars=True)
