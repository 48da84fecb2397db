"""Hennessy and Whited (2007): taxes, costly equity, and debt on which the firm may default.

The state is net worth w and the shock z. Choices lie on axes (z, capital, financing).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine import device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.device import Array
from firmfit.models.engine.frontier import FrontierSolution, Menu
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.perpetuity import perpetuity
from firmfit.models.engine.shocks import Shock, Shocks, tauchen
from firmfit.models.engine.solution import Economy, Edge

# Points for capital, and for net worth. The paper's grid has its own points for capital and debt.
# The 15 shock points are part of the model, since each is a threshold of default.
GRIDS = {"fast": (12, 100), "paper": (31, 400), "fine": (30, 400)}
_ROUGH = (6, 40)
_MAX_ROUNDS = 60

DOMAINS = {
    "alpha": domains.INTERIOR,
    "lambda0": domains.NON_NEGATIVE,
    "lambda1": domains.NON_NEGATIVE,
    "lambda2": domains.NON_NEGATIVE,
    "xi": domains.FRACTION,
    "phi": domains.POSITIVE,
    "sigma": domains.POSITIVE,
    "rho": domains.RATE,  # default is a threshold in z only if good times foretell good times
    "debt_fee": domains.RATE,
    "delta": domains.INTERIOR,
    "r": domains.POSITIVE,
    **dict.fromkeys(("tau_profit", "tau_loss", "tau_interest", "tau_payout"), domains.RATE),
}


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


@dataclass(frozen=True)
class Model:
    alpha: float
    lambda0: float  # fixed, linear and quadratic costs of new equity
    lambda1: float
    lambda2: float
    xi: float  # share of capital lost in default
    phi: float  # how fast the marginal tax on distributions rises
    sigma: float
    rho: float
    debt_fee: float = 0.0  # share of each year's borrowing
    delta: float = 0.15
    r: float = 0.025
    tau_profit: float = 0.4
    tau_loss: float = 0.2
    tau_interest: float = 0.29
    tau_payout: float = 0.12
    grid: str = "fast"

    def economy(self) -> Economy:
        """A node is last year's shock and choice, which with this year's shock give net worth."""
        solved, z = self.solve(), self._z[:, None]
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
        edges = self._edges(choices)
        firms = FrontierSolution(
            Shocks(self.shock), (len(k),), policy, edges, choices=choices, picked=picked
        )

        capital, equity, borrowed = firms.today(k), firms.today(value), firms.tomorrow(b)
        sales, owed = firms.today(z * k**self.alpha), firms.today(b + interest)
        flow = (firms.today(worth) - firms.chosen(solved.outlay)) / capital
        distributions = np.maximum(flow, 0)
        variables = {
            "investment": firms.tomorrow(k) / capital - 1 + self.delta,
            "equity_issuance": np.maximum(-flow, 0),
            "distributions": distributions,
            "payout": distributions / firms.mean(sales / capital),
            "income": sales / capital,
            "cash_flow": firms.today(realized) / capital - 1 + self.delta,
            "net_income": firms.today(realized + b - k) / capital,
            "interest": firms.today(interest) / capital,
            "leverage": borrowed / (equity + borrowed),
            "debt": borrowed / capital,
            "q": (equity + owed) / capital,
            "default": firms.today(realized < solved.boundary[:, None]),
            "capital": capital,
            "net_worth": firms.today(worth),
            "sales": sales,
        }
        means = ("investment", "q", "capital", "default")
        return firms.observe({f"mean_{n}": firms.mean(variables[n]) for n in means}, **variables)

    def solve(self) -> Equilibrium:
        """A rough solution shows where firms' net worth lies, and the grid's points go there."""
        if not self.tau_loss <= self.tau_interest <= self.tau_profit:
            raise ModelError(
                "The model needs tau_loss <= tau_interest <= tau_profit, or else borrowing or "
                "saving pays without limit. Change the tax rates.",
                "firm value is infinite",
            )
        rents, size = self._scales
        worth = self._worth_grid(0.25 * size - rents, 0.25 * size, _ROUGH[1])
        self._check_steps(worth, -rents, leeway=30)
        rough = self._solve_on(worth, worth + rents, _ROUGH[0], tolerance=1e-3)
        capitals, points = GRIDS[self.grid]
        worth = self._worth_grid(*self._whereabouts(rough), points)
        self._check_steps(worth, rough.boundary)
        start = _interp(worth, rough.worth, rough.value)
        return self._solve_on(worth, start, capitals, tolerance=1e-7)

    @cached_property
    def shock(self) -> Shock:
        return tauchen(self.rho, self.sigma, points=15, width=4)

    @cached_property
    def payout(self) -> Payout:
        """Equations (3) and (4), and Assumption 4."""
        fees = self.lambda0, self.lambda1, self.lambda2
        return Payout(*fees, tax=self.tau_payout, tax_rise=self.phi)

    @property
    def discount(self) -> float:
        return 1 / (1 + self.r * (1 - self.tau_interest))

    def net_worth(self, k: Array, b: Array, interest: Array, z: Array) -> Array:
        """Equation (6)."""
        income = z * k**self.alpha - self.delta * k - interest
        return k - b + device.of(k).xp.minimum(*(x * income for x in self._after_tax))

    def loans(self, k: Array, b: Array, boundary: Array) -> tuple[Array, Array]:
        """The interest at which lenders break even, and how many shocks then bring default.

        If the j lowest shocks bring default, (20) makes interest linear in debt, up to the debt
        that the next shock just repays. The lowest j that can carry a debt gives its yield.
        """
        xp, put, kept = device.of(b).xp, device.of(b).put, self._after_tax
        z, chance = put(self._z), put(self.shock.transition)[:, None, :]
        recovery = self.net_worth(k, 0, 0, z) - self.xi * (1 - self.delta) * k - boundary
        lost, recovered = (xp.cumsum(x, axis=2) - x for x in (chance, chance * recovery))
        repaid = (1 - self.tau_interest) * xp.maximum(1 - lost, 1e-6)
        slope, relief = (1 / self.discount - 1 + lost) / repaid, recovered / repaid
        earnings = z * k**self.alpha - self.delta * k
        limits = ((k - boundary + x * (earnings + relief)) / (1 + x * slope) for x in kept)
        # A loan that is all but never repaid has no yield that survives rounding.
        most = _running_max(xp.where(lost < 1 - 1e-6, xp.minimum(*limits), -np.inf))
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

    def _solve_on(self, worth: Array, start: Array, capitals: int, tolerance: float) -> Equilibrium:
        """Send a grid to the device, and bring its equilibrium back."""
        kernels, choices = device.current(), self._choices(worth[:, :-1], capitals)
        given = tuple(map(kernels.put, choices)), kernels.put(worth), kernels.put(start)
        fields = vars(self._iterate(self._menu(choices[2]), *given, tolerance)).values()
        array = kernels.xp.ndarray
        return Equilibrium(*(kernels.get(x) if isinstance(x, array) else x for x in fields))

    def _iterate(
        self, menu: Menu, choices: tuple[Array, ...], worth: Array, value: Array, tolerance: float
    ) -> Equilibrium:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        kernels, (k, b, outlay) = device.current(), choices
        size = kernels.put(self._scales[1]) + abs(worth)
        xp, ahead = kernels.xp, kernels.put(self.discount * self.shock.transition)
        z, output, kept, wear = kernels.put(self._z), k**self.alpha, k - b, self.delta * k
        stride, previous = 1.0, xp.zeros_like(value)
        for rounds in range(1, _MAX_ROUNDS + 1):
            boundary = _interp(xp.zeros((len(z), 1)), value, worth).ravel()
            # Along the last axis, capital leaves its first value only where there is no debt.
            interest, defaults = self.loans(k[..., :1], b, boundary)
            equity = xp.maximum(worth, boundary[:, None]), xp.maximum(value, 0)
            books = kept, output, wear + interest, *self._after_tax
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
            # Yields can overreact to values, so the stride shortens whenever it turns back.
            step = (self._policy_value(solved, new, size) - value) / size
            turned = (step * previous).sum() < -0.3 * (previous * previous).sum()
            stride, previous = stride / 2 if turned else min(1.2 * stride, 1.0), step
            value = _running_max(value + stride * step * size)
        raise ModelError(
            f"Bond yields and equity values do not settle: they still move by {gap:.1e} of firm "
            "value. Try another grid, or lower alpha, sigma or rho.",
            "bond yields do not settle",
        )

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
        later = self.net_worth(k, b, interest, kernels.put(self._z[:, None]))
        chance = kernels.put(self.shock.transition.T).take(xp.arange(len(k)) // points, axis=1)
        chance = chance if through_default else chance * (later >= floor)
        place = _interp(xp.maximum(later, floor), solved.worth, [1.0 * xp.arange(points)] * shocks)
        below = xp.minimum(place.astype(int), points - 2)
        upper, state = chance * (place - below), (below + points * rows).astype(np.int32)
        return xp.concatenate([chance - upper, upper]), xp.concatenate([state, state + 1])

    def _whereabouts(self, rough: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
        """The mean and spread of net worth at each shock, after a century."""
        chances, states = (x.T.copy() for x in self._moves(rough, through_default=True))
        mass = np.outer(self.shock.stationary, np.arange(rough.worth.shape[1]) < _ROUGH[1] // 2)
        for _ in range(100):
            moving = chances * mass.reshape(-1, 1)
            mass = np.bincount(states.ravel(), moving.ravel(), mass.size).reshape(mass.shape)
        mass /= mass.sum(axis=1, keepdims=True)
        mean = (mass * rough.worth).sum(axis=1, keepdims=True)
        variance = (mass * (rough.worth - mean) ** 2).sum(axis=1, keepdims=True)
        return mean, np.sqrt(variance + (0.02 * self._scales[1]) ** 2)

    @cached_property
    def _z(self) -> np.ndarray:
        return np.exp(self.shock.values)

    @property
    def _after_tax(self) -> tuple[float, float]:
        """The shares of a profit and of a loss that stay with the firm."""
        return 1 - self.tau_profit, 1 - self.tau_loss

    def _target(self, wedge: np.ndarray | float) -> np.ndarray:
        """By shock, the capital whose expected marginal product is exp(wedge) (r + delta)."""
        expected = self.alpha * (self.shock.transition @ self._z)[:, None]
        return (expected / (self.r + self.delta) / np.exp(wedge)) ** (1 / (1 - self.alpha))

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """By shock, the value of a frictionless firm's rents, and that with its capital.

        With all income taxed as interest is, the rents bound how far net worth can fall.
        """
        k = self._target(0.0)
        rent = (1 - self.tau_interest) * (1 / self.alpha - 1) * (self.r + self.delta) * k
        carry = np.eye(len(k)) - self.discount * self.shock.transition
        rents = np.linalg.solve(carry, self.discount * rent)
        return rents, rents + k

    def _worth_grid(self, centre: np.ndarray, width: np.ndarray, points: int) -> np.ndarray:
        """Densest around `centre`. A last, far point lies beyond any firm's reach."""
        rents, size = self._scales
        top = np.maximum(1.6 * size - rents, centre + 4 * width)
        low, high = (np.arcsinh((end - centre) / width) for end in (-1.02 * rents, top))
        grid = centre + width * np.sinh(low + (high - low) * np.linspace(0, 1, points))
        far = (1 + self.r) * top.max() + self._z[-1] * self._largest_capital() ** self.alpha
        return np.hstack([grid, np.full_like(top, 2 * far)])

    def _check_steps(self, worth: np.ndarray, boundary: np.ndarray, leeway: float = 1) -> None:
        """Where one step of the grid is too dear to raise, the grid sets the debt capacity."""
        step = _interp(boundary.ravel(), worth[:, :-1], np.diff(worth))
        yearly_rent = (1 - self.discount) * self._scales[0].ravel()
        if not self.shock.stationary @ (self.lambda2 * step**2 / yearly_rent) < leeway / 4:
            raise ModelError(
                f"Firms are so large at alpha = {self.alpha:g} that the quadratic cost of equity "
                "rules out an issue of even one step of the grid. Lower alpha or lambda2, or use "
                "a finer grid.",
                "firms are too large for the grid",
            )

    def _largest_capital(self) -> float:
        """Equation (9)."""
        return float((self.alpha * self._z[-1] / self.delta) ** (1 / (1 - self.alpha)))

    def _choices(self, worth: np.ndarray, capitals: int) -> tuple[np.ndarray, ...]:
        """Capital, debt, and the outlay: the part of capital and cash that equity pays for."""
        if self.grid == "paper":
            largest = self._largest_capital()
            most = (1 - self.tau_profit) * largest**self.alpha / self.r
            steps = np.linspace(15, 0, GRIDS["paper"][0])[:, None]
            k, b = largest * (1 - self.delta) ** steps, most * np.arange(-7, 8) / 7
            outlay = k - b + self.debt_fee * np.maximum(b, 0)
        else:
            # Taxes and risk move the cost of capital by a few percent; default moves it far more.
            wedges = 0.01 + 0.012 * np.sinh(np.linspace(4.9, -3.4, capitals))
            outlay = worth[:, None, :]
            k = np.broadcast_to(
                self._target(wedges)[..., None], (len(worth), capitals, worth.shape[1])
            )
            if self.debt_fee:  # its kink makes no debt at all a common choice
                usable = (outlay > k[:, :1]) & (outlay < k[:, -1:])
                k = np.concatenate([k[:, :1], np.where(usable, outlay, k[:, 1:2]), k[:, 1:]], 1)
            b = np.maximum((k - outlay) / (1 - self.debt_fee), k - outlay)
        shape = np.broadcast_shapes((len(worth), 1, 1), k.shape, b.shape)
        return tuple(np.broadcast_to(x, shape).copy() for x in (k, b, outlay))

    def _edges(self, choices: tuple[int, ...]) -> list[Edge]:
        edges = [Edge("lowest capital", 0, 0), Edge("highest capital", 0, choices[0] - 1)]
        if self.grid == "paper":
            return [*edges, Edge("highest cash", 1, 0), Edge("highest debt", 1, choices[1] - 1)]
        return [*edges, Edge("highest cash", 1, choices[1] - 1)]

    def _menu(self, outlay: np.ndarray) -> Menu:
        return Menu.of(outlay, np.arange(len(outlay)), self.payout)


def underwriting_fee(lambda1: float, lambda2: float) -> tuple[float, float]:
    """Equation (34) at no proceeds: the marginal fee per million, and its rise per million."""
    return 1e6 * lambda1 / (1 + lambda1), 1e6 * 2 * lambda2 / (1 + lambda1) ** 3


def _interp(at: Array, knots: Array, values: Array) -> Array:
    xp = device.of(at).xp
    return xp.stack([xp.interp(*row) for row in zip(at, knots, values, strict=True)])


def _revised(realized: np.ndarray, boundary: float, grid: np.ndarray) -> np.ndarray:
    """Net worth after any default, at the nearest point where equity is worth keeping.

    Outlays lie on the same points, so a firm can pay out exactly nothing. Left between them, it
    would have to pay out the remainder every year, and issue far more often as a result.
    """
    points = grid[:-1][grid[:-1] >= boundary]
    nearest = points[np.searchsorted((points[:-1] + points[1:]) / 2, realized)]
    return np.where(realized > points[-1], realized, nearest)


def _running_max(x: Array) -> Array:
    """Along the last axis, in place. CuPy has no maximum.accumulate, so the reach doubles."""
    for reach in (2**n for n in range((x.shape[-1] - 1).bit_length())):
        x[..., reach:] = device.of(x).xp.maximum(x[..., reach:], x[..., :-reach])
    return x


def _undominated(outlay: np.ndarray, continuation: np.ndarray) -> np.ndarray:
    """`continuation`, or -inf for a choice that promises no more than a cheaper one."""
    flat = continuation.reshape(len(continuation), -1)
    order = np.lexsort((-flat, outlay.reshape(flat.shape)))
    ranked = np.take_along_axis(flat, order, axis=1)
    ranked[:, 1:][ranked[:, 1:] <= np.maximum.accumulate(ranked, axis=1)[:, :-1]] = -np.inf
    kept = np.empty_like(flat)
    np.put_along_axis(kept, order, ranked, axis=1)
    return kept.reshape(continuation.shape)
