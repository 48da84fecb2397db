"""What a run has solved so far, so that its experiments and its audit solve each economy once."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from firmfit.errors import ModelError
from firmfit.models.engine.solution import Economy
from firmfit.studies.model import Outcome
from firmfit.studies.moment_function import MomentFunction

T = TypeVar("T")
# Whole economies are large, so only the latest are kept.
_MOST_ECONOMIES, _MOST_STATES = 16, 2_000_000


def economy_key(function: MomentFunction) -> str:
    model, values = function.model, sorted(function.all_values({}).items())
    floats = [(name, float(value)) for name, value in values]
    # An explanation may swap a built-in model's class, which its fingerprint would not show.
    build = None if model.file else model.build
    return repr((model.fingerprint, build, function.grid, floats))


def moments_key(function: MomentFunction) -> str:
    definitions = [moment.to_dict() for moment in function.definitions.values()]
    return repr((economy_key(function), function.names, definitions, function.simulation))


@dataclass
class Solutions:
    """results: small ones, such as moments, or the error where there is none. All are kept."""

    results: dict[Hashable, Any] = field(default_factory=dict)
    _economies: dict[str, Economy] = field(default_factory=dict)

    def result(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.results:
            try:
                self.results[key] = compute()
            except ModelError as error:
                self.results[key] = ModelError(str(error), error.reason)  # without its arrays
        found: T | ModelError = self.results[key]
        if isinstance(found, ModelError):
            raise ModelError(str(found), found.reason)
        return found

    def economy(self, function: MomentFunction) -> Outcome:
        """In partial equilibrium. It has its own aggregates, to which the caller may add."""
        key, kept = economy_key(function), self._economies
        outcome = kept.pop(key) if key in kept else function.economy({})
        if not isinstance(outcome, Economy):
            return outcome
        kept[key] = outcome
        while (
            len(kept) > _MOST_ECONOMIES or sum(x.firms.states for x in kept.values()) > _MOST_STATES
        ):
            del kept[next(iter(kept))]
        return replace(outcome, aggregates=dict(outcome.aggregates))

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the small results travel to a worker."""
        return Solutions, (self.results,)
