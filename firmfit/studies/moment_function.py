"""A study's model moments as a function of its parameters, which is what the estimator is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from firmfit.errors import InputError, ModelError, unknown
from firmfit.files import code_fingerprint
from firmfit.models.engine.accuracy import roughly
from firmfit.models.engine.device import for_moments_only, using
from firmfit.models.engine.solution import Economy
from firmfit.stats.definition import Definition
from firmfit.stats.model import ModelMoments, Simulation, model_moments, model_variables
from firmfit.studies.edges import check_edges
from firmfit.studies.model import Model, Outcome
from firmfit.tables import Values

if TYPE_CHECKING:  # workers import this module, and need not wait for the data libraries
    from firmfit.studies.study import Study

_PACKAGES = ("models", "stats", "studies", "papers")  # whose code turns parameters into moments


@dataclass(frozen=True)
class MomentFunction:
    """Called with the free parameters, it returns the moments `names` in order.

    It holds no data and no file, so it can be sent to another machine.
    """

    model: Model
    fixed: Values
    ties: Mapping[str, str]
    grid: str
    names: Sequence[str]
    definitions: Mapping[str, Definition]
    simulation: Simulation
    device: str
    code_hash: str
    is_rough: bool = False  # whether a call solves to loose tolerances

    @classmethod
    def of(
        cls, study: "Study", names: Sequence[str] | None = None, device: str = "cpu"
    ) -> "MomentFunction":
        """For the moments `names`, or else for all that the study defines on its model."""
        names = list(study.model_moments if names is None else names)
        values = study.all_values(dict.fromkeys(study.bounds, 0.0))
        return cls(
            model=study.require_model(),
            fixed={name: value for name, value in values.items() if name not in study.bounds},
            ties=dict(study.ties),
            grid=study.grid,
            names=names,
            definitions={n: study.model_moments[n] for n in names if n in study.model_moments},
            simulation=study.simulation,
            device=device,
            code_hash=code_fingerprint(_PACKAGES),
        )

    def __call__(self, free: Values) -> list[float]:
        with roughly(self.is_rough):
            if self.device == "cuda":
                return for_moments_only(lambda: self.usable_moments(self.economy(free)))
            return self.usable_moments(self.economy(free))

    def identity(self) -> dict[str, object]:
        """Everything that its results depend on, by which a journal or a stage is recognised."""
        return {
            "model code": [self.model.fingerprint, self.code_hash],
            "fixed parameters": [{n: repr(x) for n, x in self.fixed.items()}, self.ties],
            "grid": self.grid,
            "moment definitions": [(n, m.to_dict()) for n, m in self.definitions.items()],
            "simulation settings": repr(self.simulation),
            "device": self.device,
        }

    def all_values(self, free: Values) -> dict[str, float]:
        values = {**self.fixed, **free}
        return values | {name: values[other] for name, other in self.ties.items()}

    def economy(self, free: Values) -> Outcome:
        """The solved model, in partial equilibrium."""
        if self.code_hash != code_fingerprint(_PACKAGES):
            raise InputError(
                "A worker has another version of firmfit than this machine. Install the same one."
            )
        with using(self.device):
            return self.model.economy(self.all_values(free), self.grid)

    def equilibrium(self, free: Values, partial: Outcome | None = None) -> Outcome:
        """The solved model once markets clear. `partial` is economy(free), if that is known."""
        partial = self.economy(free) if partial is None else partial
        with using(self.device):
            return self.model.in_equilibrium(self.all_values(free), self.grid, partial)

    def measure(self, outcome: Outcome, noise: bool = False) -> ModelMoments:
        """The moments of a solved model. With `noise`, also their simulation covariance."""
        if not isinstance(outcome, Economy):
            return _returned_by_model(outcome, self.names, self.model.name)
        for name in self.names:
            if name not in self.definitions:
                raise unknown("moment", name, self.definitions, "[moments] or [model_moments]")
        with using(self.device):
            return model_moments(outcome, self.definitions, self.simulation, noise)

    def measure_available(self, outcome: Outcome, noise: bool = False) -> ModelMoments:
        """Like `measure`, without the moments whose variables the model does not have."""
        if isinstance(outcome, Economy):
            known = outcome.variables.keys()
            names = [n for n, m in self.definitions.items() if known >= set(model_variables(m))]
        else:
            names = list(outcome)
        definitions = {n: m for n, m in self.definitions.items() if n in names}
        return replace(self, names=names, definitions=definitions).measure(outcome, noise)

    def usable_moments(self, outcome: Outcome) -> list[float]:
        """The moments in order, or a ModelError if a search should avoid these parameters."""
        check_edges(outcome)
        moments = self.measure(outcome)
        for name, reason in moments.undefined.items():
            raise ModelError(f"The model has no {name}: {reason}", f"{name} is undefined")
        return [moments.values[name] for name in self.names]

    def simulation_covariance(self, free: Values) -> np.ndarray:
        return np.asarray(self.measure(self.economy(free), noise=True).noise)


def simulation_errors(moments: ModelMoments) -> dict[str, float]:
    """The standard error of each simulated moment. They must have been measured with `noise`."""
    errors = np.sqrt(np.diag(np.asarray(moments.noise))).tolist()
    by_name = dict(zip(moments.values, errors, strict=True))
    return {name: by_name[name] for name in moments.simulated}


def _returned_by_model(moments: Values, names: Sequence[str], model: str) -> ModelMoments:
    """Moments that the user's function computed by itself."""
    for name in names:
        if name not in moments:
            raise unknown("moment", name, moments, f"what {model} returns")
    try:
        values = {name: float(moments[name]) for name in names}
    except (TypeError, ValueError) as error:
        raise InputError(f"Each moment that {model} returns must be one number.") from error
    finite = {name: value for name, value in values.items() if np.isfinite(value)}
    undefined = dict.fromkeys(values.keys() - finite.keys(), "it is not finite.")
    return ModelMoments(finite, (), undefined, np.zeros((len(finite), len(finite))))
