"""The discrete problem: on grids of capital and debt, with default shock by shock.

Choices lie on axes (z, capital, debt).
"""

from dataclasses import dataclass

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import both_edges, debt_edges, without_limits
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.frontier import SortedChoices
from firmfit.models.engine.risky_debt import equations
from firmfit.models.engine.risky_debt.equations import Equations, interpolate_rows, running_max
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution
from firmfit.models.engine.shocks import Shocks

_COARSE_POINTS = 40  # of net worth
_MAX_ITERATIONS = 60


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
    iterations: int
    residual: float


class OnGrid(Equations):
    def firms(self) -> RiskyDebtSolution:
        """A node is last year's shock and choice, which with this year's shock give net worth."""
        solved, z = self.solve(), self.z[:, None]
        continuation = _undominated(solved.outlay, solved.continuation)
        is_node = continuation > -np.inf
        k, b, interest = solved.capital[is_node], solved.debt[is_node], solved.interest[is_node]
        realized = self.net_worth(k, b, interest, z)
        worth = np.array(list(map(_worth_after_default, realized, solved.boundary, solved.worth)))
        value, choice = self._sorted(solved.outlay).best(worth, continuation)
        node_of_choice = (np.cumsum(is_node) - 1).reshape(len(z), -1).astype(np.int32)
        successor = np.take_along_axis(node_of_choice, choice, axis=1)
        put, shape = device.current().put, continuation.shape[1:]
        policy = Policy(put(value), put(successor), solved.iterations, solved.residual)
        flow = worth - np.take_along_axis(solved.outlay.reshape(len(z), -1), choice, axis=1)
        edges = both_edges("capital", 0, shape[0]) + debt_edges(solved.debt, axis=1)
        position = np.nonzero(is_node)[1:]
        return RiskyDebtSolution(
            Shocks(self.shock),
            {"last year's choice": len(k)},
            policy,
            without_limits(edges, self.limits),
            moves=ChainStates.on_grid(np.arange(value.size), successor.ravel(), flow.ravel()),
            capital=k,
            debt=b,
            interest=interest,
            net_worth=worth,
            default=realized < solved.boundary[:, None],
            equity_parts=(value, np.zeros(len(k))),
            at_edge={edge.name: position[edge.axis] == edge.index for edge in edges},
        )

    def solve(self) -> Equilibrium:
        """Solve on a coarse grid first, to put the fine grid's points where net worth lies."""
        rents, size = self.scales
        worth = self._worth_grid(0.25 * size - rents, 0.25 * size, _COARSE_POINTS)
        self.check_steps(worth, -rents, allowance=30)
        coarse = self._solve_on(worth, worth + rents, tolerance=1e-3)
        worth = self._worth_grid(*self._net_worth_mean_and_sd(coarse), self.points)
        self.check_steps(worth, coarse.boundary)
        start = interpolate_rows(worth, coarse.worth, coarse.value)
        return self._solve_on(worth, start, tolerance=1e-7)

    def loans(self, k: Array, b: Array, boundary: Array) -> tuple[Array, Array]:
        """The interest at which lenders break even, and how many shocks then bring default.

        If the j lowest shocks bring default, (20) makes interest linear in debt, up to the debt
        that the next shock just repays. The lowest j that can carry a debt gives its yield.
        """
        xp, z = device.of(b).xp, device.of(b).put(self.z)
        earnings = self.earnings(k, z)
        limits, p_default, slope, intercept = self.debt_limits(k, boundary, at_threshold=0.0)
        # A loan that is all but never repaid has no yield that survives rounding.
        max_debt = running_max(xp.where(p_default < 1 - 1e-6, limits, -np.inf))
        count = sum((b > max_debt[..., j, None]).astype(np.int8) for j in range(len(z)))
        defaults = xp.where(count == len(z), -1, count).astype(int)
        slope, intercept = (xp.take_along_axis(x, defaults, axis=2) for x in (slope, intercept))
        # Recoveries are untaxed, so a lender can gain from one more default. Then the yield is that
        # which leaves equity indifferent at that shock, and it defaults just often enough.
        shortfall = boundary[defaults - 1] - k + b
        indifferent = xp.take_along_axis(earnings, defaults - 1, axis=2)
        indifferent -= xp.maximum(shortfall / self.after_tax[0], shortfall / self.after_tax[1])
        interest = xp.maximum(slope * b - intercept, xp.where(defaults > 0, indifferent, -np.inf))
        return xp.where(defaults < 0, 0.0, interest), defaults

    def default_rule(self, worth: Array, value: Array) -> tuple[Array, Array | float]:
        """By shock, the net worth below which firms default, and what equity is then worth."""
        zeros = device.of(value).xp.zeros((len(value), 1))
        return interpolate_rows(zeros, value, worth).ravel(), 0.0

    def _solve_on(self, worth: Array, start: Array, tolerance: float) -> Equilibrium:
        """Send a grid to the device, and bring its equilibrium back."""
        kernels, choices = device.current(), self._choices()
        arrays = tuple(map(kernels.put, choices)), kernels.put(worth), kernels.put(start)
        fields = vars(self._iterate(self._sorted(choices[2]), *arrays, tolerance)).values()
        array = kernels.xp.ndarray
        return Equilibrium(*(kernels.get(x) if isinstance(x, array) else x for x in fields))

    def _iterate(
        self,
        by_cost: SortedChoices,
        choices: tuple[Array, ...],
        worth: Array,
        value: Array,
        tolerance: float,
    ) -> Equilibrium:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        kernels, (k, b, outlay) = device.current(), choices
        size = kernels.put(self.scales[1]) + abs(worth)
        xp, beta_p = kernels.xp, kernels.put(self.discount * self.shock.transition)
        z = kernels.put(self.z)
        output, book_equity, costs = self.output(k), k - b, self.costs(k)
        damping, previous = 1.0, xp.zeros_like(value)
        for iterations in range(1, _MAX_ITERATIONS + 1):
            boundary, value_in_default = self.default_rule(worth, value)
            interest, defaults = self.loans(k[..., :1], b, boundary)
            equity = xp.maximum(worth, boundary[:, None]), xp.maximum(value, value_in_default)
            accounts = book_equity, output, costs + interest
            continuation = kernels.expect_interpolated(beta_p, z, equity, accounts, self.after_tax)
            continuation = xp.where(defaults < 0, -np.inf, continuation)
            new, choice = by_cost.best(worth, continuation)
            residual = device.number(abs((new - value) / size).max())
            offers = k, b, outlay, interest, defaults, continuation
            solved = Equilibrium(worth, value, boundary, *offers, choice, iterations, residual)
            if residual <= tolerance:
                if device.number((value[:, 0] > 0).any()):
                    raise ModelError(
                        "Equity is worth something at every net worth on the grid, so there is no "
                        "default boundary. Bring the tax rates closer together.",
                        "no default boundary",
                    )
                return solved
            step = (self._policy_value(solved, new, size) - value) / size
            damping, previous = equations.next_damping(damping, step, previous), step
            value = running_max(value + damping * step * size)
        raise equations.no_convergence(residual)

    def _policy_value(self, solved: Equilibrium, new: Array, size: Array) -> Array:
        """The approximate value of this policy and these loans. The next iteration checks it."""
        moves, scale = self._lotteries(solved, through_default=False), size.ravel()

        def discounted_expectation(x: Array) -> Array:
            return self.discount * device.of(x).weighted_sum(*moves, scale * x) / scale

        change = bicgstab(discounted_expectation, (new - solved.value).ravel() / scale, 0.01)
        return new if change is None else solved.value + size * change.reshape(size.shape)

    def _lotteries(self, solved: Equilibrium, through_default: bool) -> tuple[Array, Array]:
        """The policy as lotteries: probabilities[outcome, state], and their next flat states."""
        kernels = device.of(solved.worth)
        xp, floor = kernels.xp, solved.boundary[:, None]
        choice = (solved.choice + xp.arange(len(floor))[:, None] * solved.debt[0].size).ravel()
        k, b, interest = (x.take(choice) for x in (solved.capital, solved.debt, solved.interest))
        next_worth = self.net_worth(k, b, interest, kernels.put(self.z[:, None]))
        probability = self.transition_by_state(solved.worth)
        if not through_default:
            probability = probability * (next_worth >= floor)
        return equations.lotteries(xp.maximum(next_worth, floor), solved.worth, probability)

    def _net_worth_mean_and_sd(self, coarse: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of net worth at each shock, after 100 years."""
        probabilities, states = (x.T.copy() for x in self._lotteries(coarse, through_default=True))
        lower_half = np.arange(coarse.worth.shape[1]) < _COARSE_POINTS // 2
        mass = np.outer(self.shock.stationary, lower_half)
        for _ in range(100):
            moving = probabilities * mass.reshape(-1, 1)
            mass = np.bincount(states.ravel(), moving.ravel(), mass.size).reshape(mass.shape)
        mass /= mass.sum(axis=1, keepdims=True)
        mean = (mass * coarse.worth).sum(axis=1, keepdims=True)
        variance = (mass * (coarse.worth - mean) ** 2).sum(axis=1, keepdims=True)
        return mean, np.sqrt(variance + (0.02 * self.scales[1]) ** 2)

    def _worth_grid(self, centre: np.ndarray, width: np.ndarray, points: int) -> np.ndarray:
        """Densest around `centre`. A last, far point lies beyond any firm's reach."""
        rents, size = self.scales
        top = np.maximum(1.6 * size - rents, centre + 4 * width)
        low, high = (np.arcsinh((end - centre) / width) for end in (-1.02 * rents, top))
        grid = centre + width * np.sinh(low + (high - low) * np.linspace(0, 1, points))
        far = (1 + self.r) * top.max() + self.z[-1] * self.output(self.capitals).max()
        return np.hstack([grid, np.full_like(top, 2 * far)])

    def _choices(self) -> tuple[np.ndarray, ...]:
        """Capital, debt, and the outlay: the part of capital and cash that equity pays for."""
        k, b = self.capitals[..., None], np.asarray(self.debt, dtype=float)
        if b.ndim != 1 or not np.all(np.diff(b) > 0):
            raise ModelError('With choices="grid", `debt` must be a rising vector of its points.')
        outlay = k - b + self.debt_fee * np.maximum(b, 0)
        return tuple(np.broadcast_to(x, outlay.shape).copy() for x in (k, b, outlay))

    def _sorted(self, outlay: np.ndarray) -> SortedChoices:
        return SortedChoices.of(outlay, np.arange(len(outlay)), self.payout)


def _worth_after_default(realized: np.ndarray, boundary: float, grid: np.ndarray) -> np.ndarray:
    """Net worth after any default, at the nearest point where equity is worth keeping."""
    points = grid[:-1][grid[:-1] >= boundary]
    nearest = points[np.searchsorted((points[:-1] + points[1:]) / 2, realized)]
    return np.where(realized > points[-1], realized, nearest)


def _undominated(outlay: np.ndarray, continuation: np.ndarray) -> np.ndarray:
    """`continuation`, or -inf for a choice that a cheaper one dominates."""
    flat = continuation.reshape(len(continuation), -1)
    order = np.lexsort((-flat, outlay.reshape(flat.shape)))
    ranked = np.take_along_axis(flat, order, axis=1)
    dominated = ranked[:, 1:] <= np.maximum.accumulate(ranked, axis=1)[:, :-1]
    ranked[:, 1:][dominated] = -np.inf
    result = np.empty_like(flat)
    np.put_along_axis(result, order, ranked, axis=1)
    return result.reshape(continuation.shape)
