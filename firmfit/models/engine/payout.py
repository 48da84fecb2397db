"""What a cash flow is worth to shareholders: in closed form, or as a table."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine.gpu_array import as_floats


@dataclass(frozen=True)
class Payout:
    """What a cash flow is worth to shareholders, after distribution taxes and issuance costs.

    fixed, linear, quadratic: an issue of x costs fixed + linear * x + quadratic * x**2, as in
        Hennessy and Whited (2007). linear = np.inf forbids issues.
    on_gross: x is what shareholders put in, costs included, and not what the firm needs. A
        quadratic cost then limits what can be raised.
    tax, tax_rise: the marginal tax on a distribution d is tax * (1 - exp(-tax_rise * d)).
    """

    fixed: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    on_gross: bool = False
    tax: float = 0.0
    tax_rise: float = math.inf

    def __post_init__(self) -> None:
        costs = self.fixed, self.quadratic
        if not (all(0 <= cost < math.inf for cost in costs) and self.linear >= 0):
            raise ModelError(
                "Issuance costs cannot be negative, and only the linear one can be infinite. "
                "Bound them.",
                "a negative cost",
            )
        if not (0 <= self.tax < 1 and self.tax_rise > 0):
            raise ModelError("A payout needs 0 <= tax < 1 and tax_rise > 0. Bound them.")

    @property
    def floor(self) -> float:
        """The lowest cash flow that new equity can make up for."""
        if self.linear >= (1 if self.on_gross else math.inf):
            return 0.0
        if self.on_gross and self.quadratic:
            return min(self.fixed - (1 - self.linear) ** 2 / (4 * self.quadratic), 0.0)
        return -math.inf

    def __call__(self, flow: ArrayLike) -> np.ndarray:
        """The worth of each cash flow in `flow`, or -inf where it is below `floor`."""
        cash = as_floats(flow)
        paid, need = np.maximum(cash, 0), np.maximum(-cash, 0)
        if self.tax_rise < math.inf:
            paid = paid - self.tax * (paid + np.expm1(-self.tax_rise * paid) / self.tax_rise)
        else:
            paid = (1 - self.tax) * paid
        if self.floor == 0:
            raised = need
        elif self.on_gross:
            need, net_share = need + self.fixed, 1 - self.linear
            discriminant = np.maximum(net_share**2 - 4 * self.quadratic * need, 0)
            raised = 2 * need / (net_share + np.sqrt(discriminant))
        else:
            raised = need + self.fixed + self.linear * need + self.quadratic * need**2
        return np.where(cash >= 0, paid, np.where(cash >= self.floor, -raised, -np.inf))

    def as_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arrays that the kernels take: terms, table and breaks.

        The terms are the six fields. They apply unless the table holds a PayoutTable's points.
        The payout is concave between breaks, and infeasible below the first.
        """
        terms = [self.fixed, self.linear, self.quadratic, self.on_gross, self.tax, self.tax_rise]
        return np.array(terms, dtype=float), np.empty((2, 0)), np.unique([self.floor, 0, np.inf])


@dataclass(frozen=True, eq=False)
class PayoutTable:
    """Any increasing payout function, by linear interpolation between points.

    flows: cash flows, in rising order. One below the first is infeasible.
    values: what each is worth to shareholders. The last segment is extrapolated.
    """

    flows: ArrayLike
    values: ArrayLike

    def __post_init__(self) -> None:
        flows, values = np.asarray(self.flows, dtype=float), np.asarray(self.values, dtype=float)
        if flows.ndim != 1 or flows.shape != values.shape or len(flows) < 2:
            raise ModelError("A payout table needs two or more flows, and a value for each.")
        rising = (np.diff(flows) > 0).all() and (np.diff(values) >= 0).all()
        if not (rising and np.isfinite([flows, values]).all()):
            raise ModelError(
                "A payout table needs finite flows that rise, and finite values that never fall. "
                "Sort it, and leave out the flows that are infeasible.",
                "the payout is not increasing",
            )

    def __call__(self, flow: ArrayLike) -> np.ndarray:
        flow, (flows, values) = np.asarray(flow, dtype=float), self.as_data()[1]
        slope = (values[-1] - values[-2]) / (flows[-1] - flows[-2])
        return np.interp(flow, flows, values, -np.inf) + slope * np.maximum(flow - flows[-1], 0)

    def as_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arrays that the kernels take, as in `Payout.as_data`."""
        flows, values = table = np.array([self.flows, self.values], dtype=float)
        steeper = np.diff(np.diff(values) / np.diff(flows)) > 0
        return np.zeros(6), table, np.array([flows[0], *flows[1:-1][steeper], np.inf])
