"""The stage that solves a study's model at given parameters."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firmfit.charts import Chart, panels
from firmfit.errors import InputError, ModelError
from firmfit.estimation.space import Space
from firmfit.files import json_numbers, write_document
from firmfit.models.engine.device import using
from firmfit.models.engine.solution import Economy
from firmfit.pipeline import model_frames
from firmfit.pipeline.policy_figures import policy_figures
from firmfit.pipeline.statics import Statics, comparative_statics
from firmfit.results import Columns, Result, records
from firmfit.stats.model import model_variables
from firmfit.studies.edges import edge_warnings
from firmfit.studies.model import ADD_GRIDS, Outcome
from firmfit.studies.moment_function import MomentFunction, simulation_errors
from firmfit.studies.study import Printed, Study, label
from firmfit.tables import Cell, Table, Values

if TYPE_CHECKING:
    import polars as pl

VERSION = 1
_FIRM_YEARS = 1_000_000  # one solve can afford a larger simulation than a search's thousands


@dataclass(frozen=True, repr=False)
class Solved(Result):
    """A solved model.

    noise: the simulation's standard error, for each moment that is not exact.
    seconds: the time taken to solve, to compute moments, to clear markets and to compile.
    diagnostics: Bellman iterations (`sweeps`), the last residual, the share of infeasible states,
        and the share of firms at each edge of the grid.
    skipped: why a moment or an aggregate is left out.
    economy: its `firms` have the value function, the policy and the stationary distribution.
    """

    study: str
    variant: str
    grid: str
    parameters: dict[str, float]
    states: int
    moments: dict[str, float]
    noise: dict[str, float]
    aggregates: dict[str, float]
    seconds: dict[str, float]
    diagnostics: dict[str, Any]
    skipped: dict[str, str]
    printed: Printed
    warnings: list[str]
    economy: Economy | None = field(compare=False)
    _source: Study = field(compare=False)
    _device: str = field(compare=False)

    def simulate(self, firms: int = 1000, years: int = 20, seed: int = 0) -> "pl.DataFrame":
        """A panel of the model's firms, which `estimate` and `moments` take as their `data`.

        Its columns are firm, year, each variable, and `synthetic`, which marks it as such.

        firms, years: its size. Firms start in the stationary distribution. One that exits is
            replaced by an entrant with a new number, so each year has as many.
        seed: of the random draws.
        """
        return model_frames.simulated_panel(self._require_economy(), firms, years, seed)

    def policies(self) -> "pl.DataFrame":
        """Each variable without lags, by the shocks' values and the grids' points.

        It covers the states that firms come back to, each with its `mass` in the stationary
        distribution. Where a state's firms do different things, it has a row for each.
        """
        return model_frames.policies(self._require_economy())

    def distribution(self) -> "pl.DataFrame":
        """Every state of the grid, with the firm's `value` and the `mass` of firms there."""
        return model_frames.distribution(self._require_economy())

    def comparative_statics(self, **values: Sequence[float]) -> Statics:
        """Solve again as each named parameter takes its `values`, as in gamma=[1, 2, 4].

        One parameter moves at a time, and markets clear at each value.
        """

        def solve(changes: Values) -> tuple[Values, list[str]]:
            solved = solve_study(self._source.fixed_at(changes), self._device, timed=False)
            outcomes = dict(solved.moments)
            for name, value in solved.aggregates.items():
                if name != "market_residual":
                    outcomes[f"{name}_aggregate" if name in outcomes else name] = value
            return outcomes, solved.warnings

        return comparative_statics(self._source, values, solve)

    def _require_economy(self) -> Economy:
        if self.economy is None:
            raise InputError(
                "The model returns moments, so it has no firms to show. End it with "
                "`return firms.observe(...)`."
            )
        return self.economy

    def frames(self) -> dict[str, Columns]:
        moments = {
            name: {"value": value, "simulation_se": self.noise.get(name, 0.0)}
            for name, value in self.moments.items()
        }
        return {
            "moments": records("moment", moments),
            "aggregates": {"aggregate": [*self.aggregates], "value": [*self.aggregates.values()]},
            "parameters": {"parameter": [*self.parameters], "value": [*self.parameters.values()]},
        }

    def charts(self) -> dict[str, Chart]:
        figures = policy_figures(self._source, self._require_economy())
        return dict(zip(("policies", "distribution"), map(panels, figures), strict=False))

    def heading(self) -> str:
        return (
            f"{label(self.study, self.variant)} on the {self.grid} grid: "
            f"{self.states:,} states, solved in {self.seconds['solve']:.3f} s"
        )

    def tables(self) -> list[Table]:
        moments = {
            "Model": self.moments,
            "Simulation error": self.noise,
            "Paper's model": self.printed.model,
            "Paper's data": self.printed.data,
        }
        aggregates = {"Model": self.aggregates, "Paper": self.printed.aggregates}
        checks: list[tuple[str, Cell]] = []
        if self.diagnostics:
            checks = [
                ("Bellman iterations", self.diagnostics["sweeps"]),
                ("Relative Bellman residual", self.diagnostics["residual"]),
                ("Share of states with no feasible choice", self.diagnostics["infeasible"]),
                *((f"Share of firms at the {e}", x) for e, x in self.diagnostics["edges"].items()),
            ]
        exact = "A moment without a simulation error is exact on this grid." if self.states else ""
        tables = [
            Table("Parameters", ("Parameter", "Value"), list(self.parameters.items())),
            Table.by_name("Moments", "Moment", list(self.moments), moments, exact),
            Table.by_name("Aggregates", "Aggregate", list(self.aggregates), aggregates),
            Table("Solver", ("Check", "Result"), checks),
            Table("Skipped", ("Moment", "Why"), list(self.skipped.items())),
        ]
        return [table for table in tables if table.rows]

    def to_dict(self) -> dict[str, Any]:
        return {
            "study": self.study,
            "variant": self.variant,
            "grid": self.grid,
            "parameters": json_numbers(self.parameters),
            "states": self.states,
            "moments": {
                name: {
                    "value": value,
                    "simulation_se": self.noise.get(name, 0.0),
                    "published": self.printed.model.get(name),
                }
                for name, value in self.moments.items()
            },
            "aggregates": self.aggregates,
            "seconds": self.seconds,
            "diagnostics": self.diagnostics,
            "skipped": self.skipped,
            "warnings": self.warnings,
        }

    def save(self, path: str | Path) -> None:
        write_document(Path(path), "solution", VERSION, self.to_dict())


def solve_study(
    study: Study, device: str = "cpu", timed: bool = True, known: Outcome | None = None
) -> Solved:
    """`timed` first runs the kernels once, so that `seconds.solve` leaves out their compilation.

    known: the model in partial equilibrium, if it has been solved already.
    """
    model = study.require_model()
    if study.grid != "fast" and not model.has_grids:
        raise InputError(f"{model.name} has one grid only. {ADD_GRIDS}")
    values, warnings = _parameter_values(study)
    firm_years = max(study.simulation.firm_years, _FIRM_YEARS)
    simulation = replace(study.simulation, firm_years=firm_years)
    study = replace(study, values=values, bounds={}, simulation=simulation)
    function = MomentFunction.of(study, device=device)
    with using(device):
        started = time.perf_counter()
        if timed and model.has_grids:
            with suppress(ModelError):
                model.economy(values, "fast")
        compiled = time.perf_counter()
        outcome = model.economy(values, study.grid, **study.prices) if known is None else known
        distributed = time.perf_counter()
        converged = outcome.firms.finished_at if isinstance(outcome, Economy) else distributed
        outcome = model.in_equilibrium(values, study.grid, outcome)
        cleared = time.perf_counter()
        moments = function.measure_available(outcome, noise=True)
        measured = time.perf_counter()
        economy = outcome if isinstance(outcome, Economy) else None
        diagnostics = _diagnostics(economy) if economy else {}

    aggregates = {name: float(x) for name, x in economy.aggregates.items()} if economy else {}
    finite = {name: x for name, x in aggregates.items() if math.isfinite(x)}
    not_computed = [name for name in function.names if name not in moments.values]
    skipped = {
        name: _why_skipped(study, name, economy) for name in not_computed
    } | moments.undefined
    warnings += [f"The target {n} is skipped: {skipped[n]}" for n in study.targets if n in skipped]
    skipped |= {name: "it is not finite." for name in aggregates if name not in finite}
    is_published = all(
        values[name] == study.printed.parameters.get(name, model.defaults[name])
        for name in {*study.set_by_user, *study.printed.parameters} & values.keys()
    )
    return Solved(
        study=study.name,
        variant=study.variant,
        grid=study.grid,
        parameters=values,
        states=economy.firms.states if economy else 0,
        moments=moments.values,
        noise=simulation_errors(moments),
        aggregates=finite,
        seconds={
            "solve": converged - compiled,
            "moments": (distributed - converged) + (measured - cleared),
            "equilibrium": cleared - distributed,
            "compile": compiled - started,
        },
        diagnostics=diagnostics,
        skipped=skipped,
        printed=study.printed if is_published else Printed(data=study.printed.data),
        warnings=[*study.caveats, *warnings, *edge_warnings(outcome)],
        economy=economy,
        _source=study,
        _device=device,
    )


def _why_skipped(study: Study, name: str, economy: Economy | None) -> str:
    for variable in model_variables(study.model_moments[name]):
        if economy and variable not in economy.variables:
            nearest = get_close_matches(variable, economy.variables, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            return f"the model has no variable {variable!r}.{hint}"
    return "the model does not return it."


def _parameter_values(study: Study) -> tuple[dict[str, float], list[str]]:
    """Every parameter's value, and a warning for those that have only bounds."""
    model = study.require_model()
    unset = {
        name: bounds
        for name, bounds in study.bounds.items()
        if name not in study.values and model.defaults[name] is None
    }
    middles, warnings = {}, []
    if unset:
        middles = Space(unset).values(np.full(len(unset), 0.5))
        warnings.append(
            f"No value is given for {', '.join(unset)}, so the middle of the bounds is used. "
            "Choose one with --set."
        )
    values = study.all_values(middles)
    for name, value in values.items():
        model.check(name, value)
    return values, warnings


def _diagnostics(economy: Economy) -> dict[str, Any]:
    policy = economy.firms.policy
    return {
        "sweeps": policy.iterations,
        "residual": policy.residual,
        "infeasible": float((policy.value == -np.inf).mean()),
        "edges": economy.firms.edge_mass(),
    }
