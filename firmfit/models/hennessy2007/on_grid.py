"""The paper's discrete problem: its grids of capital and debt, with default shock by shock.

Choices lie on axes (z, capital, debt).
"""

from dataclasses import dataclass

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.device import Array
from firmfit.models.engine.frontier import FrontierSolution, Menu
from firmfit.models.engine.perpetuity import perpetuity
from firmfit.models.engine.shocks import Shocks
from firmfit.models.engine.solution import Edge
from firmfit.models.hennessy2007.equations import (
    Equations,
    Firms,
    damped,
    interpolate_rows,
    lotteries,
    running_max,
    unsettled,
)

_POINTS, _ROUGH_POINTS = 400, 40  # of net worth
_MAX_ROUNDS = 60


@dataclass(frozen=True)
class Equilibrium:
    """Equity's value and the loans on offer, each consistent with the other.

    value[z, n] is at net worth worth[z, n], and is negative below boundary[z], where firms default.
    By choice: `defaults` counts next year's shocks that bring default, and is -1 where no yield
    pays the lender; `interest` is the promised yield times `debt`.
    """

    worth: Array
    value: Array
    boundary: Array
    capital: Array
    debt: Array
    outlay: Array
    interest: Array
    defaults: Array
    continuation: Array
    choice: Array
    rounds: int
    residual: float


class OnGrid(Equations):
    def firms(self) -> Firms:
        """A node is last year's shock and choice, which with this year's shock give net worth."""
        solved, z = self.solve(), self.z[:, None]
        continuation = _undominated(solved.outlay, solved.continuation)
        nodes = np.nonzero(continuation > -np.inf)
        k, b, interest = (x[nodes] for x in (solved.capital, solved.debt, solved.interest))
        realized = self.net_worth(k, b, interest, z)
        worth = np.array(list(map(_revised, realized, solved.boundary, solved.worth)))
        value, picked = self._menu(solved.outlay).best(worth, continuation)
        number = (np.cumsum(continuation > -np.inf) - 1).reshape(len(z), -1).astype(np.int32)
        put, choices = device.current().put, continuation.shape[1:]
        successor = np.take_along_axis(number, picked, axis=1)
        policy = Policy(put(value), put(successor), solved.rounds, solved.residual)
        edges = _edges(choices)
        firms = FrontierSolution(
            Shocks(self.shock), (len(k),), policy, edges, choices=choices, picked=picked
        )
        flow = firms.today(worth) - firms.chosen(solved.outlay)
        default = firms.today(realized < solved.boundary[:, None])
        return Firms(firms, k, b, interest, firms.today(worth), firms.today(value), flow, default)

    def solve(self) -> Equilibrium:
        """A rough solution shows where firms' net worth lies, and the grid's points go there."""
        rents, size = self.scales
        worth = self._worth_grid(0.25 * size - rents, 0.25 * size, _ROUGH_POINTS)
        self.check_steps(worth, -rents, leeway=30)
        rough = self._solve_on(worth, worth + rents, tolerance=1e-3)
        worth = self._worth_grid(*self._whereabouts(rough), _POINTS)
        self.check_steps(worth, rough.boundary)
        start = interpolate_rows(worth, rough.worth, rough.value)
        return self._solve_on(worth, start, tolerance=1e-7)

    def loans(self, k: Array, b: Array, boundary: Array) -> tuple[Array, Array]:
        """The interest at which lenders break even, and how many shocks then bring default.

        If the j lowest shocks bring default, (20) makes interest linear in debt, up to the debt
        that the next shock just repays. The lowest j that can carry a debt gives its yield.
        """
        xp, put, kept = device.of(b).xp, device.of(b).put, self.after_tax
        z = put(self.z)
        earnings = z * k**self.alpha - self.delta * k
        limits, lost, slope, relief = self.debt_limits(k, boundary, at_threshold=0.0)
        # A loan that is all but never repaid has no yield that survives rounding.
        most = running_max(xp.where(lost < 1 - 1e-6, limits, -np.inf))
        count = sum((b > most[..., j, None]).astype(np.int8) for j in range(len(z)))
        defaults = xp.where(count == len(z), -1, count).astype(int)
        slope, relief = (xp.take_along_axis(x, defaults, axis=2) for x in (slope, relief))
        # Recoveries are untaxed, so a lender can gain from one more default. Then the yield is that
        # which leaves equity indifferent at that shock, and it defaults just often enough.
        short = boundary[defaults - 1] - k + b
        indifferent = xp.take_along_axis(earnings, defaults - 1, axis=2)
        indifferent -= xp.maximum(short / kept[0], short / kept[1])
        interest = xp.maximum(slope * b - relief, xp.where(defaults > 0, indifferent, -np.inf))
        return xp.where(defaults < 0, 0.0, interest), defaults

    def _solve_on(self, worth: Array, start: Array, tolerance: float) -> Equilibrium:
        """Send a grid to the device, and bring its equilibrium back."""
        kernels, choices = device.current(), self._choices()
        given = tuple(map(kernels.put, choices)), kernels.put(worth), kernels.put(start)
        fields = vars(self._iterate(self._menu(choices[2]), *given, tolerance)).values()
        array = kernels.xp.ndarray
        return Equilibrium(*(kernels.get(x) if isinstance(x, array) else x for x in fields))

    def _iterate(
        self, menu: Menu, choices: tuple[Array, ...], worth: Array, value: Array, tolerance: float
    ) -> Equilibrium:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        kernels, (k, b, outlay) = device.current(), choices
        size = kernels.put(self.scales[1]) + abs(worth)
        xp, ahead = kernels.xp, kernels.put(self.discount * self.shock.transition)
        z, output, kept, wear = kernels.put(self.z), k**self.alpha, k - b, self.delta * k
        stride, previous = 1.0, xp.zeros_like(value)
        for rounds in range(1, _MAX_ROUNDS + 1):
            boundary = interpolate_rows(xp.zeros((len(z), 1)), value, worth).ravel()
            # Along the last axis, capital leaves its first value only where there is no debt.
            interest, defaults = self.loans(k[..., :1], b, boundary)
            equity = xp.maximum(worth, boundary[:, None]), xp.maximum(value, 0)
            books = kept, output, wear + interest, *self.after_tax
            continuation = kernels.expect_linear(ahead, z, *equity, *books)
            continuation = xp.where(defaults < 0, -np.inf, continuation)
            new, choice = menu.best(worth, continuation)
            gap = float(abs((new - value) / size).max())
            offers = k, b, outlay, interest, defaults, continuation
            solved = Equilibrium(worth, value, boundary, *offers, choice, rounds, gap)
            if gap <= tolerance:
                if (value[:, 0] > 0).any():
                    raise ModelError(
                        "Equity is worth something at every net worth on the grid, so there is no "
                        "default boundary. Bring the tax rates closer together.",
                        "no default boundary",
                    )
                return solved
            step = (self._policy_value(solved, new, size) - value) / size
            stride, previous = damped(stride, step, previous), step
            value = running_max(value + stride * step * size)
        raise unsettled(gap)

    def _policy_value(self, solved: Equilibrium, new: Array, size: Array) -> Array:
        """About the value of keeping this policy and these loans. The next round checks it."""
        moves, unit = self._moves(solved, through_default=False), size.ravel()
        gain, gather = (new - solved.value).ravel() / unit, device.of(new).gather
        rise = perpetuity(lambda x: self.discount * gather(*moves, unit * x) / unit, gain, 0.01)
        return new if rise is None else solved.value + size * rise.reshape(size.shape)

    def _moves(self, solved: Equilibrium, through_default: bool) -> tuple[Array, Array]:
        """The policy as lotteries: chances[outcome, state], and the flat states they lead to."""
        kernels, (shocks, points) = device.of(solved.worth), solved.worth.shape
        xp, floor = kernels.xp, solved.boundary[:, None]
        rows = xp.arange(shocks)[:, None]
        chosen = (solved.choice + rows * solved.debt[0].size).ravel()
        k, b, interest = (x.take(chosen) for x in (solved.capital, solved.debt, solved.interest))
        later = self.net_worth(k, b, interest, kernels.put(self.z[:, None]))
        chance = kernels.put(self.shock.transition.T).take(xp.arange(len(k)) // points, axis=1)
        chance = chance if through_default else chance * (later >= floor)
        return lotteries(xp.maximum(later, floor), solved.worth, chance)

    def _whereabouts(self, rough: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
        """The mean and spread of net worth at each shock, after a century."""
        chances, states = (x.T.copy() for x in self._moves(rough, through_default=True))
        mass = np.outer(self.shock.stationary, np.arange(rough.worth.shape[1]) < _ROUGH_POINTS // 2)
        for _ in range(100):
            moving = chances * mass.reshape(-1, 1)
            mass = np.bincount(states.ravel(), moving.ravel(), mass.size).reshape(mass.shape)
        mass /= mass.sum(axis=1, keepdims=True)
        mean = (mass * rough.worth).sum(axis=1, keepdims=True)
        variance = (mass * (rough.worth - mean) ** 2).sum(axis=1, keepdims=True)
        return mean, np.sqrt(variance + (0.02 * self.scales[1]) ** 2)

    def _worth_grid(self, centre: np.ndarray, width: np.ndarray, points: int) -> np.ndarray:
        """Densest around `centre`. A last, far point lies beyond any firm's reach."""
        rents, size = self.scales
        top = np.maximum(1.6 * size - rents, centre + 4 * width)
        low, high = (np.arcsinh((end - centre) / width) for end in (-1.02 * rents, top))
        grid = centre + width * np.sinh(low + (high - low) * np.linspace(0, 1, points))
        far = (1 + self.r) * top.max() + self.z[-1] * self._largest_capital() ** self.alpha
        return np.hstack([grid, np.full_like(top, 2 * far)])

    def _largest_capital(self) -> float:
        """Equation (9)."""
        return float((self.alpha * self.z[-1] / self.delta) ** (1 / (1 - self.alpha)))

    def _choices(self) -> tuple[np.ndarray, ...]:
        """Capital, debt, and the outlay: the part of capital and cash that equity pays for."""
        largest = self._largest_capital()
        most = (1 - self.tau_profit) * largest**self.alpha / self.r
        k = largest * (1 - self.delta) ** np.linspace(15, 0, 31)[:, None]
        b = most * np.arange(-7, 8) / 7
        outlay = k - b + self.debt_fee * np.maximum(b, 0)
        shape = len(self.z), *outlay.shape
        return tuple(np.broadcast_to(x, shape).copy() for x in (k, b, outlay))

    def _menu(self, outlay: np.ndarray) -> Menu:
        return Menu.of(outlay, np.arange(len(outlay)), self.payout)


def _edges(choices: tuple[int, ...]) -> list[Edge]:
    capital = [Edge("lowest capital", 0, 0), Edge("highest capital", 0, choices[0] - 1)]
    return [*capital, Edge("highest cash", 1, 0), Edge("highest debt", 1, choices[1] - 1)]


def _revised(realized: np.ndarray, boundary: float, grid: np.ndarray) -> np.ndarray:
    """Net worth after any default, at the nearest point where equity is worth keeping."""
    points = grid[:-1][grid[:-1] >= boundary]
    nearest = points[np.searchsorted((points[:-1] + points[1:]) / 2, realized)]
    return np.where(realized > points[-1], realized, nearest)


def _undominated(outlay: np.ndarray, continuation: np.ndarray) -> np.ndarray:
    """`continuation`, or -inf for a choice that promises no more than a cheaper one."""
    flat = continuation.reshape(len(continuation), -1)
    order = np.lexsort((-flat, outlay.reshape(flat.shape)))
    ranked = np.take_along_axis(flat, order, axis=1)
    ranked[:, 1:][ranked[:, 1:] <= np.maximum.accumulate(ranked, axis=1)[:, :-1]] = -np.inf
    kept = np.empty_like(flat)
    np.put_along_axis(kept, order, ranked, axis=1)
    return kept.reshape(continuation.shape)
