"""The firm's problem with debt of any maturity, whose price depends on what it will choose."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import accuracy, arrays, device, problem
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.candidates import Block, Candidates
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import both_edges, debt_edges, without_limits
from firmfit.models.engine.entry_exit import Exit, ExitRule, entry_and_exit, scale_by_state
from firmfit.models.engine.fixed_point import Anderson
from firmfit.models.engine.mixed_solution import MixedSolution
from firmfit.models.engine.shocks import Shock, Shocks

# On the change in prices, and in values relative to the largest.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-5
_MAX_SEARCHES = 150
_STEPS_PER_SEARCH = 12
_ACCELERATE_BELOW = 1e-3


@dataclass(frozen=True, eq=False)
class LongTermDebtProblem:
    """A firm that chooses capital k and bonds b, and may default on them and close.

    V(shock, k, b) = max(exit value, max over k', b' of payout(dividend) + discount * E[V])
    dividend = resources[shock, k, b] - cost[shock, k, k'] + price * (b' - (1 - 1 / maturity) * b)
    price(shock, k', b') = lender_discount * E[what a bond pays next year]

    A bond pays its coupon, and a share 1 / maturity of it is repaid. The rest is worth the price at
    the firm's next choice (Chatterjee and Eyigungor 2012). In default it pays recovery / b instead.
    Arrays are laid out as in FirmProblem.

    shocks: a Shock, or a list of independent ones.
    resources: cash before investing and borrowing, net of the coupons and principal that are due.
    cost: investment and adjustment costs. np.inf forbids that move.
    debt: the face value b at each point (k, b). It may be negative only if maturity is 1.
    recovery: what all lenders get in default, by (shock, k, b). No bond gets more than 1 + coupon.
    entrants: weights by (shock, k, b) of the firms that replace those which default.
    discount, lender_discount: the discount factors of shareholders and lenders; by default equal.
    maturity: the mean, in years. With 1, this is one-period debt.
    coupon: a year's interest on a unit of face value.
    issuance_cost: the cost per dollar of new equity, as in FirmProblem.
    taste_scale: the scale of Gumbel shocks to each choice's value, by (shock, k, b). With long-term
        debt, prices seldom converge without them (Dvorkin, Sánchez, Sapriza and Yurdagul 2021).
    exit: what shareholders get in default, and the scale of their shock to it.
    limits: as in FirmProblem.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    cost: ArrayLike
    debt: ArrayLike
    recovery: ArrayLike
    entrants: ArrayLike
    discount: float
    maturity: float = 1.0
    coupon: float = 0.0
    lender_discount: float | None = None
    issuance_cost: float = 0.0
    taste_scale: ArrayLike = 0.0
    exit: Exit = field(default_factory=Exit)
    limits: Sequence[str] = ()

    def solve(self) -> "DebtSolution":
        """Iterate on values and prices together, backwards from a last year in which all default.

        Several equilibria may exist. This one is the limit of the finite horizon.
        """
        shocks = Shocks(self.shocks)
        axes = {"capital": problem.points_of_moves("cost", self.cost, "capital")}
        axes["debt"] = np.atleast_1d(self.debt).shape[-1]
        debt = arrays.aligned("`debt`", self.debt, axes)
        arrays.require_finite("`debt`", debt, axes)
        self._check(debt)
        entry, exit = entry_and_exit(self.exit, self.entrants, 0.0, shocks, axes)
        assert exit is not None
        edges = both_edges("capital", 0, axes["capital"]) if axes["capital"] > 1 else []
        edges = without_limits(edges + debt_edges(debt, axis=1), self.limits)
        step, iterations, residual = _solve(_Equations(self, shocks, axes, exit))
        moves, likeliest = step.candidates.moves(step.probability, step.dividend)
        policy = Policy(step.value, likeliest, iterations, residual, step.stay)
        price = device.current().get(step.price).reshape(*shocks.shape, *axes.values())
        return DebtSolution(shocks, axes, policy, edges, entry, moves=moves, price=price)

    def _check(self, debt: np.ndarray) -> None:
        problem.check_discount(self.discount)
        problem.check_discount(self.lender_discount or 0.0)
        if not (1 <= self.maturity < math.inf and self.coupon >= 0):
            raise ModelError("Debt needs a `maturity` of 1 or more, and a `coupon` of 0 or more.")
        if not self.issuance_cost >= 0:
            raise ModelError("`issuance_cost` cannot be negative. Bound it.", "a negative cost")
        if np.any(np.diff(debt) < 0):
            raise ModelError("`debt` falls along its last axis. Order it from low to high.")
        if self.maturity > 1 and debt.min() < 0:
            raise ModelError(
                "`debt` is negative, but cash cannot have the price of a long-term bond. Start its "
                "grid at zero."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class DebtSolution(MixedSolution):
    """A Solution with the `price` of a bond by (shock, k', b'). Firms that default are `exits`."""

    price: np.ndarray


@dataclass(frozen=True, eq=False)
class _Step:
    """A year's values and prices, given next year's, and the choices behind them."""

    value: Array
    price: Array
    stay: Array
    candidates: Candidates
    probability: Array
    dividend: Array


class _Equations:
    """A problem's arrays on the device, by (shock, node)."""

    def __init__(
        self, given: LongTermDebtProblem, shocks: Shocks, axes: dict[str, int], exit: ExitRule
    ) -> None:
        put, (capitals, self.debts) = device.current().put, axes.values()
        self.given, self.shocks, self.exit = given, shocks, exit
        self.resources = put(shocks.by_state("`resources`", given.resources, axes))
        moves = problem.axes_of_moves("capital", capitals)
        cost = shocks.by_state("`cost`", given.cost, moves, allow=[np.inf])
        self.cost = put(cost.reshape(shocks.size, capitals, capitals))
        debt = shocks.by_state("`debt`", given.debt, axes)
        recovery, owed = shocks.by_state("`recovery`", given.recovery, axes), 1 + given.coupon
        # The first unit of debt is repaid in full if there is anything at all to recover.
        share = np.maximum(recovery, 0) / np.maximum(debt, 1e-100)
        self.recovered = put(np.where(debt < 0, owed, np.minimum(share, owed)))
        self.debt, self.outstanding = put(debt), put((1 - 1 / given.maturity) * debt)
        self.scale = scale_by_state("`taste_scale`", given.taste_scale, shocks, axes)
        self.lender_discount = given.lender_discount or given.discount

    def payout(self, dividend: Array) -> Array:
        xp, fee = device.of(dividend).xp, self.given.issuance_cost
        if fee == math.inf:
            return xp.where(dividend < 0, -np.inf, dividend)
        return xp.minimum(dividend, (1 + fee) * dividend) if fee else dividend

    def search(self, value: Array, price: Array) -> "_Budget":
        """Try every choice, given next year's values and this year's prices."""
        xp, nodes = device.current().xp, value.shape[1]
        continuation, raised = self.given.discount * self.shocks.expect(value), price * self.debt

        def objective(block: Block) -> Array:
            shock = block[0]
            dividend = raised[shock, None] - self.outstanding[block][..., None] * price[shock, None]
            cost = self.cost[shock].take(xp.arange(nodes)[block[1]] // self.debts, axis=1)
            by_capital = dividend.reshape(*cost.shape, self.debts)
            by_capital += (self.resources[block][..., None] - cost)[..., None]
            return self.payout(dividend) + continuation[shock, None]

        candidates = Candidates.select(objective, value.shape, self.scale)
        state, target, capitals = candidates.state, candidates.target, self.cost.shape[1]
        move = state // self.debts * capitals + target % nodes // self.debts
        internal = self.resources.take(state) - self.cost.take(move)
        return _Budget(candidates, internal, self.debt.take(target) - self.outstanding.take(state))

    def step(self, budget: "_Budget", value: Array, price: Array) -> _Step:
        given, candidates = self.given, budget.candidates
        continuation = given.discount * self.shocks.expect(value)
        dividend = budget.internal + budget.issued * price.take(candidates.target)
        new, probability = candidates.choose(
            self.payout(dividend) + continuation.take(candidates.target)
        )
        stay, due = self.exit.apply(new), 1 / given.maturity
        repaid = given.coupon + due + (1 - due) * candidates.expect(probability, price)
        paid = stay * repaid + (1 - stay) * self.recovered
        new_price = self.lender_discount * self.shocks.expect(paid)
        return _Step(new, new_price, stay, candidates, probability, dividend)


@dataclass(frozen=True, eq=False)
class _Budget:
    """For each candidate, the dividend before any borrowing, and the face value that it issues."""

    candidates: Candidates
    internal: Array
    issued: Array


def _solve(equations: _Equations) -> tuple[_Step, int, float]:
    """Each search over all choices is followed by cheaper steps over its candidates alone."""
    xp, shocks = device.current().xp, equations.shocks
    tolerance = _ROUGH_TOLERANCE if accuracy.is_rough() else _TOLERANCE
    value = equations.exit.value.copy()
    price = equations.lender_discount * shocks.expect(equations.recovered)
    for searches in range(1, _MAX_SEARCHES + 1):
        budget = equations.search(value, price)
        step = equations.step(budget, value, price)
        size = device.number(abs(step.value).max()) or 1.0
        residual = _change(step, value, price, size)
        if residual <= tolerance:
            return step, searches, residual
        # Far from the solution, acceleration could lead to another equilibrium, or to none.
        anderson = Anderson() if residual < _ACCELERATE_BELOW else None
        for _ in range(_STEPS_PER_SEARCH * (3 if anderson else 1)):
            if anderson:
                old, new = (
                    xp.stack([value / size, price]),
                    xp.stack([step.value / size, step.price]),
                )
                relative_value, price = anderson.next(old, new)
                value = size * relative_value
            else:
                value, price = step.value, step.price
            step = equations.step(budget, value, price)
            if anderson and _change(step, value, price, size) < tolerance / 2:
                break
    raise ModelError(
        f"Bond prices and equity values do not settle: they still move by {residual:.1e}. Raise "
        "`taste_scale`, or the `scale` of Exit, until choices spread over nearby points.",
        "bond prices do not settle",
    )


def _change(step: _Step, value: Array, price: Array, size: float) -> float:
    in_value, in_price = device.read(abs(step.value - value).max(), abs(step.price - price).max())
    return max(float(in_value) / size, float(in_price))
