"""The prices at which markets clear."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine.solution import Economy

_TOLERANCE = 1e-7
_ACCEPTABLE = 1e-4  # an excess that no step can reduce, as where demand moves in small jumps
_MAX_STEPS = 60
_MAX_STEP, _DIFFERENCE = 0.5, 1e-3  # in a log price


def clear_market(
    economy: Callable[[float], Economy],
    excess: Callable[[Economy], float],
    guess: float,
    derivative: float,
) -> Economy:
    """The economy at the price where `excess` is zero, starting from the price `guess`.

    It takes Newton steps with a fixed `derivative` of `excess` in the log price, and bisects when
    they stall. On a fixed grid demand moves in jumps, and may step over zero. The aggregate
    `market_residual` is what is then left of `excess`.
    """
    log_price, low, high = np.log(guess), -np.inf, np.inf
    best: Economy | None = None
    best_gap = np.inf
    for _ in range(_MAX_STEPS):
        candidate = economy(float(np.exp(log_price)))
        gap = excess(candidate)
        has_halved = best is None or abs(gap) < abs(best_gap) / 2
        if best is None or abs(gap) < abs(best_gap):
            best, best_gap = candidate, gap
        low, high = (log_price, high) if gap * derivative < 0 else (low, log_price)
        if abs(gap) < _TOLERANCE or high - low < _TOLERANCE:
            return replace(best, aggregates={**best.aggregates, "market_residual": best_gap})
        newton = log_price - np.clip(gap / derivative, -_MAX_STEP, _MAX_STEP)
        use_newton = np.isinf(high - low) or (has_halved and low < newton < high)
        log_price = newton if use_newton else (low + high) / 2
    raise ModelError(
        "No price clears the market at these parameters. Check them, or use a finer grid.",
        "no equilibrium",
    )


def clear_markets(
    economy: Callable[..., Economy], excess: Callable[[Economy], ArrayLike], **guesses: float
) -> Economy:
    """The economy at the positive prices where every excess demand is zero.

    It takes Newton steps in the log prices, and updates their Jacobian as Broyden (1965) does. The
    prices join the economy's aggregates, and so does `market_residual`, the largest excess left.

    economy: a function that takes the prices by name, and returns `firms.observe(...)`.
    excess: from that economy, one number for each price. Make each a relative gap, such as
        log(demand / supply), or an entrant's value over the cost of entry, less one.
    guesses: a first value for each price, by name.
    """
    if not guesses or not all(0 < guess < np.inf for guess in guesses.values()):
        raise ModelError("clear_markets needs a positive guess for each price, as in wage=1.0.")

    def solved(log_prices: np.ndarray) -> tuple[Economy, np.ndarray]:
        prices = dict(zip(guesses, np.exp(log_prices).tolist(), strict=True))
        result = economy(**prices)
        result = replace(result, aggregates={**prices, **result.aggregates})
        gaps = np.ravel(excess(result)).astype(float)
        if gaps.shape != log_prices.shape or not np.isfinite(gaps).all():
            raise ModelError(
                f"At {prices}, `excess` gives {gaps.tolist()}. It must give one finite number for "
                "each price.",
                "no equilibrium",
            )
        return result, gaps

    x = np.log(list(guesses.values()))
    (current, gaps), jacobian = solved(x), None
    for _ in range(_MAX_STEPS):
        if abs(gaps).max() < _TOLERANCE:
            break
        if is_fresh := jacobian is None:
            changes = [solved(x + step)[1] - gaps for step in _DIFFERENCE * np.eye(len(x))]
            jacobian = np.column_stack(changes) / _DIFFERENCE
        if better := _line_search(solved, x, gaps, jacobian):
            step, current, new_gaps = better
            jacobian = jacobian + np.outer(new_gaps - gaps - jacobian @ step, step) / (step @ step)
            x, gaps = x + step, new_gaps
        elif is_fresh:
            break
        else:
            jacobian = None
    residual = float(abs(gaps).max())
    if residual > _ACCEPTABLE:
        prices = ", ".join(f"{name} = {current.aggregates[name]:.4g}" for name in guesses)
        raise ModelError(
            f"No prices clear the markets: an excess of {residual:.2g} is left at {prices}. Try "
            "other guesses. If demand jumps, use continuous choices or taste shocks.",
            "no equilibrium",
        )
    return replace(current, aggregates={**current.aggregates, "market_residual": residual})


def _line_search(
    solved: Callable[[np.ndarray], tuple[Economy, np.ndarray]],
    x: np.ndarray,
    gaps: np.ndarray,
    jacobian: np.ndarray,
) -> tuple[np.ndarray, Economy, np.ndarray] | None:
    """The Newton step, halved until the gaps shrink, with the economy and the gaps there."""
    if np.linalg.cond(jacobian) > 1e12 or not jacobian.any():
        return None
    step = -np.linalg.solve(jacobian, gaps)
    step *= min(1.0, _MAX_STEP / abs(step).max())
    for _ in range(6):
        with suppress(ModelError):  # a shorter step may have a solution
            economy, new_gaps = solved(x + step)
            if new_gaps @ new_gaps < gaps @ gaps:
                return step, economy, new_gaps
        step = step / 2
    return None
