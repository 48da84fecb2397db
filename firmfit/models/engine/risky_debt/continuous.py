"""The problem with continuous capital and debt, and with default within a shock's cell.

Net worth is measured from the default boundary, so the grid moves with it and firms that default
land exactly on a point. A firm's outlay, the part of capital and cash that equity pays for, lies on
the same grid. For each outlay the best capital is found first, and then each state's best outlay.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from firmfit.models.engine import accuracy, cells, device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.continuous import ContinuousSearch, Lottery
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge, without_limits
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.frontier import FrontierProblem
from firmfit.models.engine.interpolation import interpolate
from firmfit.models.engine.risky_debt import equations
from firmfit.models.engine.risky_debt.equations import Equations, interpolate_rows, running_max
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution
from firmfit.models.engine.shocks import Shocks

_TOLERANCE = 1e-6  # on the change in equity's value, relative to the firm's size
# With large costs of default, a state near the boundary may cycle for ever between two choices.
# After this many iterations a residual of this size, about the grid error there, is accepted.
_CYCLE_ITERATIONS, _CYCLE_TOLERANCE = 40, 3e-3
_ROUGH_TOLERANCE, _ROUGH_CYCLE_ITERATIONS = 1e-4, 12
# What equity loses on each unit of debt beyond the most that lenders offer. It is dearer than an
# issue, so firms keep to that limit, and yet values stay continuous as it passes a grid point.
_EXCESS_DEBT_PENALTY = 4.0


@dataclass(frozen=True)
class Equilibrium:
    """Equity's value[z, n] at net worth worth[z, n], whose first point is the default boundary.

    capital: the best for each outlay, which lies on the same points.
    optima: by (regime, 3, z, n), each state's value, its outlay's position, and its cash flow.
    The arrays are on the device that solved for them.
    """

    worth: Array
    value: Array
    capital: Array
    optima: Array
    iterations: int
    residual: float

    @property
    def boundary(self) -> Array:
        return self.worth[:, 0]

    def on_host(self) -> "Equilibrium":
        arrays = self.worth, self.value, self.capital, self.optima
        worth, value, capital, optima = device.read(*arrays)
        return replace(self, worth=worth, value=value, capital=capital, optima=optima)


class Continuous(Equations):
    def solve(self) -> Equilibrium:
        return self._solve().on_host()

    def _solve(self) -> Equilibrium:
        boundary, points = -0.85 * self.scales[0].ravel(), self.points
        if self.debt_fee:  # only a solution tells how far above the boundary debt is zero
            rough = self._iterate(self._grid(points // 2, boundary), boundary)
            [boundary] = device.read(rough.boundary)
        offsets = self._grid(points, boundary)
        # An issue may be smaller than a step here, so steps may cost more than on a discrete grid.
        self.check_steps(offsets, np.zeros_like(boundary), allowance=10)
        return self._iterate(offsets, boundary)

    def loans(self, k: Array, b: Array, boundary: Array) -> tuple[Array, Array, Array]:
        """The interest at which lenders break even, the threshold of default, and any excess debt.

        The threshold is a fractional index of shocks. A shock stands for the cell around it, so
        half of its firms default when it leaves equity just at the boundary, and none when the one
        below does. In between, interest is linear in debt. The lowest such threshold applies.
        """
        xp, k = device.of(b).xp, k[..., None]
        limits, p_default, slope, intercept = self.debt_limits(k, boundary, at_threshold=0.5)
        z, rate = device.of(b).put(self.z[:2]), self.r
        earnings = self.earnings(k, z)
        safe = [(k - boundary[:2] + x * earnings) / (1 + x * rate) for x in self.after_tax]
        riskless = xp.minimum(*safe)  # the most debt that is repaid after each of the two shocks
        debts, interests = (xp.empty((*limits.shape[:2], len(self.z) + 1)) for _ in range(2))
        debts[..., 0] = xp.maximum(2 * riskless[..., 0] - riskless[..., 1], 0)
        # A loan that is all but never repaid has no yield that survives rounding.
        debts[..., 1:] = xp.where(p_default < 1 - 1e-6, limits, -np.inf)
        interests[..., 0], interests[..., 1:] = rate * debts[..., 0], slope * limits - intercept
        max_debt = running_max(debts.copy())
        # The less that default costs, the further the peak lies, and without a cost there is none.
        offered = xp.minimum(
            b, _max_loan(debts, interests, steepest=4 / (self._default_loss + 0.004))
        )
        if device.on_gpu(b):  # in two launches; NumPy is slow to sum along a short last axis
            upper = (offered[..., None] > max_debt[..., None, :-1]).sum(axis=-1)
        else:
            upper = sum(
                (offered > x[..., None]).astype(np.int8) for x in np.moveaxis(max_debt, -1, 0)[:-1]
            )
        row = debts.shape[2] * xp.arange(k.size).reshape(k.shape)
        high, low = row + upper, row + xp.maximum(upper - 1, 0)
        start = debts.take(low)
        weight = (offered - start) / xp.where(upper > 0, debts.take(high) - start, np.inf)
        risky = interests.take(low) + weight * (interests.take(high) - interests.take(low))
        return xp.where(upper > 0, risky, rate * b), xp.maximum(upper - 2 + weight, -1), b - offered

    def _grid(self, points: int, boundary: np.ndarray) -> np.ndarray:
        """Net worth above the boundary. Points are densest a few bad years away from it."""
        (rents, size), k = self.scales, self.target_capital
        next_worth = (1 - self.tax) * self.z * self.output(k) + 0.85 * rents.T
        centred = next_worth - (self.shock.transition * next_worth).sum(axis=1, keepdims=True)
        risk = np.sqrt((self.shock.transition * centred**2).sum(axis=1, keepdims=True))
        top = 1.3 * size + 12 * risk
        centres = [(2.5 * risk, 2 * risk)]
        if self.debt_fee:  # its kink makes zero debt a common choice
            centres.append((k - boundary[:, None], 0.3 * k))

        def cdf(x: np.ndarray) -> np.ndarray:
            return np.sum([np.arcsinh((x - centre) / width) for centre, width in centres], axis=0)

        low, high = np.zeros((len(k), points)), top * np.ones(points)
        target = cdf(low) + np.linspace(0, 1, points) * (cdf(high) - cdf(low))
        for _ in range(40):  # bisection
            middle = (low + high) / 2
            too_low = cdf(middle) < target
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return low

    def _iterate(self, offsets: np.ndarray, boundary: np.ndarray) -> Equilibrium:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        kernels = device.current()
        xp, put = kernels.xp, kernels.put
        payouts = FrontierProblem(self.shock, offsets, offsets[:, None], self.discount, self.payout)
        search = ContinuousSearch(payouts.search(Shocks(self.shock)))
        log_k, size, steps = put(np.log(self.capitals)), put(self.scales[1]), put(offsets)
        # The value is zero at the boundary, so the first column holds the boundary instead.
        guess, residual, search_below = (1 - self.payout.tax) * steps, np.inf, np.inf
        guess[:, 0], damping, previous = put(boundary), 1.0, xp.zeros_like(steps)
        tolerance, patience = _TOLERANCE, _CYCLE_ITERATIONS
        if accuracy.is_rough():
            tolerance, patience = _ROUGH_TOLERANCE, _ROUGH_CYCLE_ITERATIONS
        for iterations in range(1, 5 * patience + 1):
            worth, value = guess[:, :1] + steps, guess.copy()
            value[:, 0] = 0.0
            # Capital hardly moves between iterations, and is the slowest part to search for.
            searched = residual <= search_below or iterations % 8 == 0
            if searched:
                capital = self._best_capital(log_k, worth, value)
            new, policy_value = self._bellman_step(search, capital, worth, value)
            errors = abs(new - value) / size
            residual = device.number(errors.max())
            cycles = iterations >= patience and residual < _CYCLE_TOLERANCE
            cycles = cycles and device.number(errors.mean()) < _CYCLE_TOLERANCE / 100
            if searched and (residual <= tolerance or cycles):
                optima = xp.stack([r.results[n] for r in search.regimes for n in (0, 2, 3)])
                optima = optima.reshape(-1, 3, *worth.shape)
                return Equilibrium(worth, new, capital, optima, iterations, residual)
            if searched:
                search_below = max(residual / 30, tolerance / 2)
            result = policy_value - policy_value[:, :1]
            result[:, 0] = worth[:, 0] - policy_value[:, 0]
            step = (result - guess) / size
            damping, previous = equations.next_damping(damping, step, previous), step
            guess = guess + damping * step * size
        raise equations.no_convergence(residual)

    def _bellman_step(
        self, search: ContinuousSearch, capital: Array, worth: Array, value: Array
    ) -> tuple[Array, Array]:
        """The value of the best outlay this year, and approximately that of the policy for ever."""
        kernels, debt = device.of(value), self._debt(capital, worth)
        xp, z = kernels.xp, kernels.put(self.z[:, None])
        continuation, interest = self._continuation(capital, debt[..., None], worth, value)
        new, successor = xp.empty_like(value), xp.empty(value.shape, dtype=np.int32)
        search.maximise(continuation[..., 0] / self.discount, new, successor)
        next_worth = self.net_worth(capital.ravel(), debt.ravel(), interest.ravel(), z)
        # Policy evaluation, which the next iteration checks. What defaulted firms gain goes to
        # lenders, and so comes back in cheaper loans.
        moves = equations.lotteries(next_worth, worth, self.transition_by_state(worth))
        outlay = Lottery.at(search.x, search.y, (1, worth.shape[1]))
        discount, gain = xp.full((1, 1), self.discount), new - value

        def discounted_expectation(flat: Array) -> Array:
            out, expected = xp.zeros_like(gain), kernels.weighted_sum(*moves, flat)
            kernels.lottery_step(out, discount, expected.reshape(gain.shape), outlay, out)
            return out.ravel()

        correction = bicgstab(discounted_expectation, gain.ravel(), tolerance=0.01)
        return new, value + (gain if correction is None else correction.reshape(gain.shape))

    @cached_property
    def _default_loss(self) -> float:
        """The share of a typical firm's capital that default costs."""
        k = self.target_capital
        return float(self.shock.stationary @ (self.default_cost(k) / k).ravel())

    def _best_capital(self, log_k: Array, outlay: Array, value: Array) -> Array:
        """For each outlay, the capital that is worth most from next year on."""
        xp = device.of(value).xp
        k = xp.exp(log_k)

        def best(price_of_debt: float) -> Array:
            b = (k[..., None] - outlay[:, None]) / price_of_debt
            return xp.exp(
                equations.parabola_argmax(log_k, self._continuation(k, b, outlay, value)[0])
            )

        capital = best(1 - self.debt_fee)
        if self.debt_fee:  # between the best capital of a borrower and of a saver, debt is zero
            capital = xp.maximum(capital, xp.minimum(outlay, best(1.0)))
        return capital

    def _debt(self, k: Array, outlay: Array) -> Array:
        return device.of(k).xp.maximum((k - outlay) / (1 - self.debt_fee), k - outlay)

    def _continuation(self, k: Array, b: Array, worth: Array, value: Array) -> tuple[Array, Array]:
        """Equity's discounted value next year and the interest, at k[z, n] and b[z, n, debt]."""
        kernels = device.of(value)
        xp, (interest, _, excess) = kernels.xp, self.loans(k, b, worth[:, 0].copy())
        # A last, far point extends the line along which rich firms pay out.
        knots, values = (xp.empty((len(worth), worth.shape[1] + 1)) for _ in range(2))
        far = 1e3 * float(self.scales[1].max())
        knots[:, :-1], knots[:, -1] = worth, worth[:, -1] + far
        values[:, :-1], values[:, -1] = value, value[:, -1] + (1 - self.payout.tax) * far
        k = k[..., None]
        accounts = k - b + excess, self.output(k) + xp.zeros_like(b), self.costs(k) + interest
        beta_p, z = kernels.put(self.discount * self.shock.transition), kernels.put(self.z)
        expected = kernels.expect_interpolated(beta_p, z, (knots, values), accounts, self.after_tax)
        return expected - _EXCESS_DEBT_PENALTY * excess, interest

    def firms(self) -> RiskyDebtSolution:
        """A node is last year's state and regime, which with this year's shock give net worth."""
        solved = self._solve()
        if device.on_gpu(solved.value) and device.wants_moments_only.get():
            on_gpu: RiskyDebtSolution = device.cuda("risky_debt").firms(self, solved)
            return on_gpu
        solved, shocks, points = solved.on_host(), len(self.z), self.points
        worth = solved.worth
        values = solved.optima[:, 0].reshape(len(solved.optima), -1)
        state, regime, share = cells.regime_shares(values, (points,))
        shock, point = np.divmod(state, points)
        position, flow = (solved.optima[regime, n, shock, point] for n in (1, 2))
        # Debt is interpolated, and not the outlay, so that it stays at zero where firms have none.
        k, b = (
            interpolate(x[:, None], shock, 0 * position, position, linear_in_y=False)
            for x in (solved.capital, self._debt(solved.capital, worth))
        )
        # `loans` takes a row for each shock.
        column = np.arange(len(state)) - np.searchsorted(shock, shock)
        by_shock = np.ones((2, shocks, column.max() + 1))
        by_shock[:, shock, column] = k, b
        offers = self.loans(by_shock[0], by_shock[1, ..., None], solved.boundary)
        interest, threshold, _ = (x[shock, column, 0] for x in offers)

        realized = self.net_worth(k, b, interest, self.z[:, None])
        kernels, equity = device.current(), interpolate_rows(realized, worth, solved.value)
        # Net worth beyond the grid's top is paid out at once.
        extra = np.maximum(realized - worth[:, -1:], 0)
        moves = _lottery_over_nodes(realized, worth, state, share)
        moves = replace(moves, flow=flow.take(moves.y.astype(int)) + extra.take(moves.flat_state))
        successor = kernels.put(moves.likeliest_y().reshape(realized.shape).astype(np.int32))
        policy = Policy(kernels.put(equity), successor, solved.iterations, solved.residual)
        lowest, highest = self.capitals[shock][:, [0, -1]].T
        at_edge = {
            "lowest capital": k <= lowest * (1 + 1e-9),
            "highest capital": k >= highest * (1 - 1e-9),
            "highest cash": position == points - 1,
        }
        return RiskyDebtSolution(
            Shocks(self.shock),
            {"last year's choice": len(state)},
            policy,
            without_limits([Edge(name, 0, 0) for name in at_edge], self.limits),
            moves=moves,
            capital=k,
            debt=b,
            interest=interest,
            net_worth=np.maximum(realized, worth[:, :1]),
            default=np.clip((threshold - np.arange(shocks)[:, None] + 1) / 2, 0, 1),
            equity_parts=((1 - self.payout.tax) * extra, solved.value.take(state)),
            at_edge=at_edge,
        )


def _max_loan(debts: Array, interests: Array, steepest: float) -> Array:
    """The debt at which one more unit adds `steepest` to interest. The arrays are by threshold.

    That is almost the peak of what lenders offer. Unlike the peak, its interest does not jump when
    two thresholds raise nearly the same.
    """
    xp, count = device.of(debts).xp, debts.shape[2]
    score = xp.maximum(debts - interests / steepest, -1e100)
    middle = score.argmax(axis=2)[..., None].clip(1, count - 2)
    low, centre, high = (xp.take_along_axis(score, middle + n, axis=2) for n in (-1, 0, 1))
    shift = ((high - low) / xp.maximum(4 * centre - 2 * (low + high), 1e-100)).clip(-1, 1)
    here = xp.take_along_axis(debts, middle, axis=2)
    there = xp.take_along_axis(debts, xp.where(shift > 0, middle + 1, middle - 1), axis=2)
    return here + abs(shift) * (xp.maximum(there, 0) - here)


def _lottery_over_nodes(
    realized: np.ndarray, worth: np.ndarray, state: np.ndarray, share: np.ndarray
) -> ChainStates:
    """Net worth realized[z, node] goes to the two points around it, and so to their nodes."""
    probabilities, targets = equations.lotteries(realized, worth, 1.0)
    sources = np.tile(np.arange(realized.size), 2)
    shape = realized.size, worth.size
    to_points = sparse.csr_array((probabilities.ravel(), (sources, targets.ravel())), shape)
    moves = to_points @ sparse.csr_array((share, (state, np.arange(len(state)))))
    moves.sort_indices()
    source = np.repeat(np.arange(realized.size), np.diff(moves.indptr))
    return ChainStates.on_grid(source, moves.indices, np.zeros(moves.nnz), moves.data)
