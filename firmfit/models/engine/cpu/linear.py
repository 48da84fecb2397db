"""Expectations for a state, such as net worth, that may land between the points of its grid."""

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share


@njit(nogil=True, cache=True, error_model="numpy")
def _expect_linear(
    start: int,
    stop: int,
    chance: np.ndarray,
    z: np.ndarray,
    knots: np.ndarray,
    values: np.ndarray,
    kept: np.ndarray,
    output: np.ndarray,
    costs: np.ndarray,
    of_profit: float,
    of_loss: float,
    out: np.ndarray,
) -> None:
    out[start:stop] = 0.0
    slopes, last = np.empty(knots.shape[1]), knots.shape[1] - 1
    for to in range(len(z)):
        x, y, at = knots[to], values[to], 0
        for n in range(last):
            slopes[n] = (y[n + 1] - y[n]) / (x[n + 1] - x[n])
        level, lowest, highest = z[to], x[0], x[last]
        for s in range(start, stop):
            weight, base, made, spent, total = chance[s, to], kept[s], output[s], costs[s], out[s]
            for c in range(len(total)):
                income = level * made[c] - spent[c]
                worth = base[c] + (of_profit if income > 0 else of_loss) * income
                if worth < lowest:
                    later = y[0]
                elif worth >= highest:
                    later = y[last]
                else:
                    # Neighbouring choices land close together, so a walk beats a bisection.
                    while worth >= x[np.uint32(at + 1)]:
                        at += 1
                    while worth < x[np.uint32(at)]:
                        at -= 1
                    here = np.uint32(at)
                    later = slopes[here] * (worth - x[here]) + y[here]
                total[c] += weight * later


def expect_linear(
    chance: np.ndarray,
    z: np.ndarray,
    knots: np.ndarray,
    values: np.ndarray,
    kept: np.ndarray,
    output: np.ndarray,
    costs: np.ndarray,
    of_profit: float,
    of_loss: float,
) -> np.ndarray:
    """By shock and choice, the sum over `to` of chance[shock, to] * V(to, next year's net worth).

    Net worth is kept + income * (of_profit if income > 0 else of_loss), where income is
    z[to] * output - costs, and these three arrays are all [shock, *choices].
    V(to, .) joins the points (knots[to], values[to]), and is flat beyond them. There are two knots
    or more, and they may repeat but never fall.
    """
    out = np.empty(kept.shape)
    *by_choice, flat = (x.reshape(len(chance), -1) for x in (kept, output, costs, out))
    given = chance, z, knots, values, *by_choice, float(of_profit), float(of_loss)
    share(_expect_linear, len(chance), 5.0 * len(z) * out.size, *given, flat)
    return out


@njit(nogil=True, cache=True)
def _gather(
    start: int,
    stop: int,
    weights: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    total = out[start:stop]
    total[:] = 0.0
    for j in range(len(weights)):
        weight, place = weights[j, start:stop], places[j, start:stop]
        for i in range(len(total)):
            total[i] += weight[i] * values[np.uint32(place[i])]


def gather(weights: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each i, the sum over j of weights[j, i] * values[places[j, i]]. `places` is int32."""
    out = np.empty(weights.shape[1])
    share(_gather, len(out), float(weights.size), weights, places, values, out)
    return out
