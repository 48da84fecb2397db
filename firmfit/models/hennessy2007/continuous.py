"""The model with continuous capital and debt, and with default within a shock's cell.

Net worth is measured from the default boundary, so the grid moves with it and firms that default
land exactly on a point. A firm's outlay, the part of capital and cash that equity pays for, lies on
the same grid. For each outlay the best capital is found first, and then each state's best outlay.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmfit.models.engine import cells, device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.continuous import ContinuousSearch, Lottery
from firmfit.models.engine.device import Array
from firmfit.models.engine.frontier import FrontierProblem
from firmfit.models.engine.interpolation import interpolate
from firmfit.models.engine.lottery_chain import Kinds, LotteryChain
from firmfit.models.engine.perpetuity import perpetuity
from firmfit.models.engine.shocks import Shocks
from firmfit.models.engine.solution import Solution
from firmfit.models.hennessy2007.equations import (
    Equations,
    Firms,
    damped,
    interpolate_rows,
    lotteries,
    running_max,
    unsettled,
)

_TOLERANCE = 1e-6  # on the change in equity's value, relative to the firm's size
_MAX_ROUNDS = 200
# With large costs of default, a state near the boundary may flip for ever between two choices.
# After this many rounds a residual of this size, about the grid's error there, is accepted.
_PATIENCE, _CYCLE = 40, 3e-3
# What equity loses on each unit of debt beyond the most that lenders offer. It is dearer than an
# issue, so firms keep to that limit, and yet values stay continuous as it passes a grid point.
_BEYOND_THE_LIMIT = 4.0


@dataclass(frozen=True)
class Equilibrium:
    """Equity's value[z, n] at net worth worth[z, n], whose first point is the default boundary.

    capital: the best for each outlay, which lies on the same points.
    found: by (regime, 3, z, n), each state's value, its outlay's position, and its cash flow.
    """

    worth: np.ndarray
    value: np.ndarray
    capital: np.ndarray
    found: np.ndarray
    rounds: int
    residual: float

    @property
    def boundary(self) -> np.ndarray:
        return self.worth[:, 0]


class Continuous(Equations):
    def solve(self, capitals: int, points: int) -> Equilibrium:
        boundary = -0.85 * self.scales[0].ravel()
        if self.debt_fee:  # only a solution tells how far above the boundary debt is zero
            boundary = self._iterate(self._grid(points // 2, boundary), boundary, capitals).boundary
        above = self._grid(points, boundary)
        # An issue may be smaller than a step here, so steps may be dearer than on a discrete grid.
        self.check_steps(above, np.zeros_like(boundary), leeway=10)
        return self._iterate(above, boundary, capitals)

    def loans(self, k: Array, b: Array, boundary: Array) -> tuple[Array, Array, Array]:
        """The interest at which lenders break even, the threshold of default, and any excess debt.

        The threshold is a fractional index of shocks. A shock stands for the cell around it, so
        half of its firms default when it leaves equity just at the boundary, and none when the one
        below does. In between, interest is linear in debt. The lowest threshold that fits holds.
        """
        xp, k = device.of(b).xp, k[..., None]
        limits, lost, slope, relief = self.debt_limits(k, boundary, at_threshold=0.5)
        z, rate = device.of(b).put(self.z[:2]), self.r
        earnings = z * k**self.alpha - self.delta * k
        safe = xp.minimum(
            *((k - boundary[:2] + x * earnings) / (1 + x * rate) for x in self.after_tax)
        )
        debts, interests = (xp.empty((*limits.shape[:2], len(self.z) + 1)) for _ in range(2))
        debts[..., 0] = xp.maximum(2 * safe[..., 0] - safe[..., 1], 0)
        # A loan that is all but never repaid has no yield that survives rounding.
        debts[..., 1:] = xp.where(lost < 1 - 1e-6, limits, -np.inf)
        interests[..., 0], interests[..., 1:] = rate * debts[..., 0], slope * limits - relief
        most = running_max(debts.copy())
        # The less that default costs, the further the peak lies, and without a cost there is none.
        offered = xp.minimum(b, _most_offered(debts, interests, steepest=5 / (self.xi + 0.005)))
        upper = sum((offered > most[..., j, None]).astype(np.int8) for j in range(len(self.z)))
        row = debts.shape[2] * xp.arange(k.size).reshape(k.shape)
        high, low = row + upper, row + xp.maximum(upper - 1, 0)
        start = debts.take(low)
        part = (offered - start) / xp.where(upper > 0, debts.take(high) - start, np.inf)
        risky = interests.take(low) + part * (interests.take(high) - interests.take(low))
        return xp.where(upper > 0, risky, rate * b), xp.maximum(upper - 2 + part, -1), b - offered

    def _grid(self, points: int, boundary: np.ndarray) -> np.ndarray:
        """Net worth above the boundary. Points are densest a few bad years away from it."""
        (rents, size), k = self.scales, self._target(0.0)
        later = (1 - self.tau_profit) * self.z * k**self.alpha + 0.85 * rents.T
        centred = later - (self.shock.transition * later).sum(axis=1, keepdims=True)
        risk = np.sqrt((self.shock.transition * centred**2).sum(axis=1, keepdims=True))
        top = 1.3 * size + 12 * risk
        centres = [(2.5 * risk, 2 * risk)]
        if self.debt_fee:  # its kink makes no debt at all a common choice
            centres.append((k - boundary[:, None], 0.3 * k))

        def rank(x: np.ndarray) -> np.ndarray:
            return np.sum([np.arcsinh((x - centre) / width) for centre, width in centres], axis=0)

        low, high = np.zeros((len(k), points)), top * np.ones(points)
        wanted = rank(low) + np.linspace(0, 1, points) * (rank(high) - rank(low))
        for _ in range(40):
            middle = (low + high) / 2
            short = rank(middle) < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    def _iterate(self, above: np.ndarray, boundary: np.ndarray, capitals: int) -> Equilibrium:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        kernels = device.current()
        xp, put = kernels.xp, kernels.put
        payouts = FrontierProblem(self.shock, above, above[:, None], self.discount, self.payout)
        search = ContinuousSearch(payouts.search(Shocks(self.shock)))
        log_k, size, steps = put(np.log(self._capitals(capitals))), put(self.scales[1]), put(above)
        # The value is zero at the boundary, so the first column holds the boundary instead.
        guess, gap, search_below = (1 - self.tau_payout) * steps, np.inf, np.inf
        guess[:, 0], stride, previous = put(boundary), 1.0, xp.zeros_like(steps)
        for rounds in range(1, _MAX_ROUNDS + 1):
            worth, value = guess[:, :1] + steps, guess.copy()
            value[:, 0] = 0.0
            # Capital hardly moves from round to round, and is the dearest part to search for.
            if searched := gap <= search_below or rounds % 8 == 0:
                capital = self._best_capital(log_k, worth, value)
            new, of_policy = self._round(search, capital, worth, value)
            miss = abs(new - value) / size
            gap = float(miss.max())
            cycles = rounds >= _PATIENCE and gap < _CYCLE and float(miss.mean()) < _CYCLE / 100
            if searched and (gap <= _TOLERANCE or cycles):
                found = [[kernels.get(r.results[n]) for n in (0, 2, 3)] for r in search.regimes]
                worth, new, capital = map(kernels.get, (worth, new, capital))
                return Equilibrium(worth, new, capital, np.array(found), rounds, gap)
            search_below = max(gap / 30, _TOLERANCE / 2) if searched else search_below
            result = of_policy - of_policy[:, :1]
            result[:, 0] = worth[:, 0] - of_policy[:, 0]
            step = (result - guess) / size
            stride, previous = damped(stride, step, previous), step
            guess = guess + stride * step * size
        raise unsettled(gap)

    def _round(
        self, search: ContinuousSearch, capital: Array, worth: Array, value: Array
    ) -> tuple[Array, Array]:
        """The value of the best outlay this year, and about that of keeping to it for ever."""
        kernels, debt = device.of(value), self._debt(capital, worth)
        xp, z = kernels.xp, kernels.put(self.z[:, None])
        continuation, interest = self._continuation(capital, debt[..., None], worth, value)
        new, successor = xp.empty_like(value), xp.empty(value.shape, dtype=np.int32)
        search.sweep(continuation[..., 0] / self.discount, new, successor)
        later = self.net_worth(capital.ravel(), debt.ravel(), interest.ravel(), z)
        return new, value + self._present_value(new - value, search.second, later, worth)

    def _capitals(self, points: int) -> np.ndarray:
        """Taxes and risk move the cost of capital by a few percent; default moves it far more."""
        return self._target(0.01 + 0.012 * np.sinh(np.linspace(4.9, -3.4, points)))

    def _present_value(self, gain: Array, chosen: Array, later: Array, worth: Array) -> Array:
        """About what a yearly `gain` is worth under this policy. The next round checks it.

        States choose outlays at the positions `chosen`, which leave net worth later[z', outlay].
        What defaulted firms gain goes to lenders, and so comes back in cheaper loans.
        """
        kernels, points = device.of(gain), gain.shape[1]
        xp = kernels.xp
        chance = kernels.put(self.shock.transition.T).take(xp.arange(gain.size) // points, axis=1)
        moves = lotteries(later, worth, chance)
        outlay, discount = Lottery.at(chosen, chosen, (1, points)), xp.full((1, 1), self.discount)

        def carry(flat: Array) -> Array:
            out, expected = xp.zeros_like(gain), kernels.gather(*moves, flat).reshape(gain.shape)
            kernels.follow_lottery(out, discount, expected, outlay, out)
            return out.ravel()

        total = perpetuity(carry, gain.ravel(), 0.01)
        return gain if total is None else total.reshape(gain.shape)

    def _best_capital(self, log_k: Array, outlay: Array, value: Array) -> Array:
        """For each outlay, the capital that is worth most from next year on."""
        xp = device.of(value).xp
        k = xp.exp(log_k)

        def best(price_of_debt: float) -> Array:
            b = (k[..., None] - outlay[:, None]) / price_of_debt
            return xp.exp(_vertex(log_k, self._continuation(k, b, outlay, value)[0]))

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
        # A last, far point carries on the line along which rich firms pay out.
        knots, values = (xp.empty((len(worth), worth.shape[1] + 1)) for _ in range(2))
        far = 1e3 * float(self.scales[1].max())
        knots[:, :-1], knots[:, -1] = worth, worth[:, -1] + far
        values[:, :-1], values[:, -1] = value, value[:, -1] + (1 - self.tau_payout) * far
        k, same = k[..., None], xp.zeros_like(b)
        books = k - b + excess, k**self.alpha + same, self.delta * k + interest, *self.after_tax
        ahead, z = kernels.put(self.discount * self.shock.transition), kernels.put(self.z)
        later = kernels.expect_linear(ahead, z, knots, values, *books)
        return later - _BEYOND_THE_LIMIT * excess, interest

    def firms(self, capitals: int, points: int) -> Firms:
        """A node is last year's state and regime, which with this year's shock give net worth."""
        solved, shocks = self.solve(capitals, points), len(self.z)
        worth = solved.worth
        values = solved.found[:, 0].reshape(len(solved.found), -1)
        state, regime, share = cells.regime_shares(values, (points,))
        shock, point = np.divmod(state, points)
        position, flow = (solved.found[regime, n, shock, point] for n in (1, 2))
        # Debt is interpolated, and not the outlay, so that it stays at zero where firms have none.
        k, b = (
            interpolate(x[:, None], shock, 0 * position, position, False)
            for x in (solved.capital, self._debt(solved.capital, worth))
        )
        # `loans` takes a row for each shock.
        column = np.arange(len(state)) - np.searchsorted(shock, shock)
        by_shock = np.ones((2, shocks, column.max() + 1))
        by_shock[:, shock, column] = k, b
        offers = self.loans(by_shock[0], by_shock[1, ..., None], solved.boundary)
        interest, threshold, _ = (x[shock, column, 0] for x in offers)

        realized = self.net_worth(k, b, interest, self.z[:, None])
        place = interpolate_rows(realized, worth, np.broadcast_to(np.arange(points), worth.shape))
        kinds = _lottery_over_nodes(place, state, share, points)
        put, equity = device.current().put, interpolate_rows(realized, worth, solved.value)
        policy = Policy(put(equity), put(place.astype(np.int32)), solved.rounds, solved.residual)
        chain = LotteryChain(Shocks(self.shock), (1, len(state)), kinds, None, policy.value)
        lowest, highest = self._capitals(2)[shock].T
        edges = {
            "lowest capital": k <= lowest * (1 + 1e-9),
            "highest capital": k >= highest * (1 - 1e-9),
            "highest cash": position == points - 1,
        }
        firms = _Solution(chain.shocks, (len(state),), policy, [], given=chain, at_edge=edges)
        # Net worth beyond the grid's top is paid out at once.
        extra = firms.today(np.maximum(realized - worth[:, -1:], 0))
        defaults = np.clip((threshold - np.arange(shocks)[:, None] + 1) / 2, 0, 1)
        return Firms(
            *(firms, k, b, interest),
            worth=firms.today(np.maximum(realized, worth[:, :1])),
            equity=firms.tomorrow(solved.value.take(state)) + (1 - self.tau_payout) * extra,
            flow=firms.tomorrow(flow) + extra,
            default=firms.today(defaults),
        )


def _most_offered(debts: Array, interests: Array, steepest: float) -> Array:
    """The debt at which one more unit adds `steepest` to interest, from both by threshold.

    That is all but the peak of what lenders pay. Unlike the peak, its interest does not jump when
    two thresholds raise nearly the same.
    """
    xp, count = device.of(debts).xp, debts.shape[2]
    score = xp.maximum(debts - interests / steepest, -1e100)
    middle = score.argmax(axis=2)[..., None].clip(1, count - 2)
    low, own, high = (xp.take_along_axis(score, middle + n, axis=2) for n in (-1, 0, 1))
    shift = ((high - low) / xp.maximum(4 * own - 2 * (low + high), 1e-100)).clip(-1, 1)
    here = xp.take_along_axis(debts, middle, axis=2)
    there = xp.take_along_axis(debts, xp.where(shift > 0, middle + 1, middle - 1), axis=2)
    return here + abs(shift) * (xp.maximum(there, 0) - here)


def _vertex(x: Array, y: Array) -> Array:
    """Where y[z, x, outlay] peaks: the vertex of the parabola through the best three x[z, x]."""
    xp, count = device.of(y).xp, x.shape[1]
    middle = y.argmax(axis=1).clip(1, count - 2)
    at = [xp.take_along_axis(x, middle + n, axis=1) for n in (-1, 0, 1)]
    of = [xp.take_along_axis(y, middle[:, None] + n, axis=1)[:, 0] for n in (-1, 0, 1)]
    left, right = ((of[n + 1] - of[n]) / (at[n + 1] - at[n]) for n in (0, 1))
    between = left / xp.maximum(left - right, 1e-100) * (at[2] - at[0]) / 2
    return xp.minimum(xp.maximum((at[0] + at[1]) / 2 + between, at[0]), at[2])


def _lottery_over_nodes(
    place: np.ndarray, state: np.ndarray, share: np.ndarray, points: int
) -> Kinds:
    """Net worth at place[z, node] goes to the two points around it, and so to their nodes."""
    from scipy import sparse

    below = np.minimum(place.astype(int), points - 2)
    upper, first = (
        (place - below).ravel(),
        (below + points * np.arange(len(place))[:, None]).ravel(),
    )
    chances, targets = np.column_stack([1 - upper, upper]), np.column_stack([first, first + 1])
    shape = place.size, len(place) * points
    starts = 2 * np.arange(place.size + 1)
    lotteries = sparse.csr_array((chances.ravel(), targets.ravel(), starts), shape)
    moves = lotteries @ sparse.csr_array((share, (state, np.arange(len(state)))))
    moves.sort_indices()
    source, zero = np.repeat(np.arange(place.size), np.diff(moves.indptr)), np.zeros(moves.nnz)
    return Kinds(source, zero, moves.data, zero, moves.indices.astype(float), zero)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Solution(Solution):
    """Each kind of firm moves to one node, but a state has several kinds."""

    given: LotteryChain
    at_edge: dict[str, np.ndarray]

    @cached_property
    def chain(self) -> LotteryChain:
        return self.given

    @property
    def flat_states(self) -> np.ndarray:
        return self.chain.kinds.state

    @cached_property
    def _next_node(self) -> np.ndarray:
        return self.chain.kinds.y.astype(int)

    def today(self, array: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return np.broadcast_to(array, (self.shocks.size, *self.grid)).ravel().take(self.flat_states)

    def tomorrow(self, array: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return array.take(self._next_node)

    def edge_mass(self) -> dict[str, float]:
        return {name: self.mean(self.tomorrow(at)) for name, at in self.at_edge.items()}
