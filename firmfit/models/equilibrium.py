"""The price at which a market clears."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine.solution import Economy


def clear_market(
    economy: Callable[[float], Economy],
    excess: Callable[[Economy], float],
    guess: float,
    slope: float,
    tolerance: float = 1e-7,
) -> Economy:
    """The economy at the price where `excess` is zero; `slope` is its rate in the log price.

    On a fixed grid demand moves in jumps, and may step over zero. The aggregate
    `market_residual` is what is then left of `excess`.
    """
    log_price, low, high = np.log(guess), -np.inf, np.inf
    best: tuple[float, Economy] | None = None
    for _ in range(60):
        candidate = economy(float(np.exp(log_price)))
        gap = excess(candidate)
        closing_in = best is None or abs(gap) < abs(best[0]) / 2
        if best is None or abs(gap) < abs(best[0]):
            best = gap, candidate
        low, high = (log_price, high) if gap * slope < 0 else (low, log_price)
        if abs(gap) < tolerance or high - low < tolerance:
            return replace(best[1], aggregates={**best[1].aggregates, "market_residual": best[0]})
        step = log_price - np.clip(gap / slope, -0.5, 0.5)
        trusted = np.isinf(high - low) or (closing_in and low < step < high)
        log_price = step if trusted else (low + high) / 2
    raise ModelError(
        "No price clears the market at these parameters. Check them, or use a finer grid.",
        "no equilibrium",
    )
