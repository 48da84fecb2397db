"""What the statistics need of a solved model."""

from collections.abc import Collection, Iterable, Sequence
from typing import Protocol

import numpy as np

Term = tuple[float, np.ndarray, int]  # coefficient, values by state, years ago


class Population(Protocol):
    """A model's firms in their stationary distribution, which gives each state a `mass`."""

    @property
    def variables(self) -> Collection[str]: ...

    @property
    def mass(self) -> np.ndarray: ...

    @property
    def has_entry(self) -> bool: ...

    @property
    def has_continuous_choices(self) -> bool:
        """Whether firms choose between grid points, so that a state stands for its whole cell."""

    @property
    def is_on_gpu(self) -> bool:
        """Whether its variables are, so that all but arithmetic would copy them to the host."""

    def above(self, values: np.ndarray, threshold: float) -> np.ndarray:
        """The share of each state's firms whose `values` are above `threshold`."""

    def mass_up_to(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the mass with at most its entry of `values`, and with just that."""

    def linear_terms(self, name: str) -> list[Term] | None:
        """A variable as a sum of lagged functions of the state; None if it is not one."""

    def on_device(self, values: np.ndarray) -> np.ndarray:
        """`values` on the model's device, so that `expect_next` need not copy them each year."""

    def read(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        """Arrays on the model's device, brought to the host with one wait."""

    def inner_products(self, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Those of arrays on the model's device, which a GPU sends back all at once."""

    def expect_next(self, values: np.ndarray) -> np.ndarray:
        """The expectation of next year's `values`, given this year's state."""

    def simulate(
        self, names: Sequence[str], firms: int, years: int, seed: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]: ...
