"""Shares and quantiles of firms that are spread over the cells of a grid."""

from collections.abc import Callable

from firmfit.stats.definition import Moment

Share = Callable[[float], float]  # of all firms, on one side of a threshold


def share(moment: Moment, share_above: Share, share_below: Share) -> float:
    over = 1.0 if moment.above is None else share_above(moment.above)
    under = 1.0 if moment.below is None else share_below(moment.below)
    return max(over + under - 1, 0.0)


def quantile(
    level: float,
    near: float,
    ends: tuple[float, float],
    sd: float,
    share_above: Share,
    share_below: Share,
) -> float:
    """near, ends, sd: the quantile, range and standard deviation of whole states' values."""
    from scipy.optimize import brentq

    def excess(threshold: float) -> float:
        return 1 - level - share_above(threshold)

    # Bracket the root of `excess` in growing steps, from the quantile of whole states.
    too_high = excess(near) >= 0
    if too_high and share_below(near) <= level:
        return near  # as where many firms have the very same value
    end = ends[0] if too_high else ends[1]
    step = 0.02 * sd
    while near != end:
        far = max(near - step, end) if too_high else min(near + step, end)
        if (excess(far) >= 0) != too_high:
            # SciPy leaves its function in a reference cycle, which must not hold the economy.
            return float(brentq(lambda x, f: f(x), near, far, args=(excess,), xtol=1e-8 * step))
        near, step = far, 4 * step
    return end
